"""`model_based` on a game large enough for its network, whose epochs change their length."""

import lzma
from pathlib import Path

import pytest
import torch
from lightning.pytorch.callbacks import EMAWeightAveraging, ModelCheckpoint
from torch import nn

import mfoml_torch as mf
from tests.training import differences, fit

GAME = mf.games.graphon_sis(2, 7)


def small(kind=mf.MFOML, **options):
    return kind.model_based(mf.Population(GAME, 30, reward_noise=0.1), episodes=2, fit_steps=4, **options)


def test_it_is_trained_alike_inside_a_module_of_ones_own():
    class Wrapped(nn.Module):
        def __init__(self):
            super().__init__()
            self.inner = mf.AdaptiveReward()

        def forward(self, t, flow):
            return self.inner(t, flow) + 0

    bare, wrapped = small(reward=mf.AdaptiveReward()), small(reward=Wrapped())
    for learner in (bare, wrapped):
        fit(learner, 1)
    assert differences(wrapped.model.reward.inner.state_dict(), bare.model.reward.state_dict()) == []


@pytest.mark.parametrize(("limit", "steps"), [(2, 2), (0.5, 2), (9, 4)])
def test_a_limit_shortens_the_fitting_and_every_iteration_ends_and_is_validated(limit, steps):
    class Alternating(mf.MLPReward):
        def pace(self, iteration):
            return 1.0 - iteration % 2

    class Validating(mf.MFOML):
        def validation_step(self, *_):
            validated.append(self.global_step)

    validated = []
    learner = small(Validating, reward=Alternating())
    trainer = fit(learner, 3, limit_train_batches=limit, num_sanity_val_steps=0)
    assert (validated, learner.iteration) == ([1, 1 + steps, 2 + steps], 3)
    assert trainer.limit_train_batches == limit


def test_weights_alone_from_within_an_iteration_can_be_trained_on(tmp_path):
    saver = ModelCheckpoint(tmp_path, "{step}", every_n_train_steps=1, save_top_k=-1, save_weights_only=True)
    fit(learner := small(), 1, saver, enable_checkpointing=True)
    with pytest.warns(UserWarning, match="leaves out what was played"):
        fit(loaded := mf.MFOML.load_from_checkpoint(tmp_path / "step=1.ckpt", env=learner.env), 1)
    assert loaded.iteration == 1


def test_more_agents_may_split_into_populations_differently(tmp_path):
    game = mf.games.predator_prey(2, 2)
    fit(mf.MFOML(mf.Population(game, 4)), 1).save_checkpoint(tmp_path / "run.ckpt", weights_only=False)
    loaded = mf.MFOML.load_from_checkpoint(tmp_path / "run.ckpt", env=mf.Population(game, 300))
    assert loaded.model.shares.tolist() == pytest.approx([1 / 3] * 3)


def test_a_run_with_features_from_format_2_goes_on_under_weight_averaging(tmp_path):
    packed, path = Path(__file__).parents[1] / "stored/model_based_2/features.ckpt.xz", tmp_path / "old.ckpt"
    path.write_bytes(lzma.decompress(packed.read_bytes()))
    env = mf.Population(mf.games.congestion(2, 201), 10)
    learner = mf.MFOML.model_based(env, episodes=2, fit_steps=2, state_features=torch.arange(201.0))
    with pytest.warns(UserWarning, match="not created with WeightAveraging"):
        fit(learner, 3, EMAWeightAveraging(), ckpt_path=path)
    assert (learner.iteration, type(learner.model.reward)) == (3, mf.NearbyReward)
