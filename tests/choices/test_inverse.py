import functools
import math

import lightning
import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import mfoml_torch as mf
from tests.choices.examples import expected_counts, freed, logit
from tests.choices.test_trust import herd
from tests.training import fit


def coin(kind=mf.InverseGame, **options):
    """One choice between two actions, whose one weight is the log odds."""
    return kind(logit([[[0], [1]]]), [[[30, 10]]], held_out=[[[1, 1]]], **options)


def test_a_plain_trainer_draws_both_curves_and_leaves_a_checkpoint_that_resumes(tmp_path):
    def trained(epochs, **options):
        module = coin(temperature=2)
        lightning.Trainer(max_epochs=epochs, default_root_dir=tmp_path).fit(module, **options)
        return module.game.reward.weights.item()

    weight, folder = trained(3), tmp_path / "lightning_logs" / "version_0"
    events, chance = EventAccumulator(str(folder)).Reload(), 1 / (1 + math.exp(-weight / 2))
    for name, share in {"train": 0.25, "held_out": 0.5}.items():
        curve = events.Scalars(f"log_likelihood/{name}")
        assert [point.step for point in curve] == [0, 1, 2]
        assert curve[-1].value == pytest.approx(share * math.log(chance) + (1 - share) * math.log(1 - chance))

    (path,) = folder.glob("checkpoints/*.ckpt")
    with pytest.warns(UserWarning, match="dirpath has changed"):
        assert trained(5, ckpt_path=path) == trained(5) != weight
    loaded = mf.InverseGame.load_from_checkpoint(path, game=logit([[[0], [1]]]), counts=[[[1, 1]]], weights_only=True)
    assert loaded().exp()[0, 0, 1].item() == pytest.approx(chance)


def test_it_finds_the_crowding_through_the_equilibrium():
    make = functools.partial(mf.games.congestion, 2, 3, initial=[1, 0, 0])
    counts, guess = expected_counts(make()), freed(make(), reward__crowding=3)
    optimizer = functools.partial(torch.optim.LBFGS, tolerance_change=1e-13, max_iter=8)
    fit(mf.InverseGame(guess, counts, optimizer=optimizer), 1)
    assert guess.reward.crowding.item() == pytest.approx(4, 1e-3)


def test_validation_scores_the_game_that_the_module_holds_now():
    module = coin()
    module.game = logit([[[0], [1]]], [math.log(3)])
    (scores,) = lightning.Trainer(logger=False, enable_progress_bar=False).validate(module, verbose=False)
    assert scores["log_likelihood/held_out"] == pytest.approx(math.log(0.75 * 0.25) / 2)


def test_counts_may_be_an_array():
    module = mf.InverseGame(logit([[[0], [1]]]), np.array([[[25.0, 75.0]]]), held_out=np.ones((1, 1, 2)))
    assert module.training_step().item() == pytest.approx(math.log(2))


def test_a_checkpoint_keeps_its_temperature_and_says_what_it_holds(tmp_path):
    fit(coin(temperature=2), 1).save_checkpoint(path := tmp_path / "run.ckpt", weights_only=False)
    with pytest.raises(ValueError, match=r"at temperature 2.*Pass temperature=2"):
        fit(coin(), 2, ckpt_path=path)
    for load in (mf.load_policy, mf.load_model):
        with pytest.raises(ValueError, match=r"InverseGame\.load_from_checkpoint"):
            load(path)


def test_a_compiled_reward_and_an_expanded_buffer_resume(tmp_path):
    def make(compiled):
        module = coin()
        module.game.transition.register_buffer("table", torch.zeros(1).expand(3))
        module.game.reward = torch.compile(module.game.reward, backend="eager") if compiled else module.game.reward
        return module

    fit(make(compiled=True), 2).save_checkpoint(tmp_path / "run.ckpt", weights_only=False)
    fit(resumed := make(compiled=False), 3, ckpt_path=tmp_path / "run.ckpt")
    fit(whole := make(compiled=False), 3)
    assert resumed.game.reward.weights == whole.game.reward.weights


def test_it_stays_with_the_equilibrium_next_to_the_counts():
    assert mf.InverseGame(herd(1.5), [[[90, 10]]])().exp()[0, 0, 0].item() == pytest.approx(0.9, abs=0.001)
