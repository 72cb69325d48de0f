"""What a learner takes from the counts of its latest episodes: a whole step, or the corrections of a model."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn

import mfoml_torch as mf
from experiments.agent_simulators import Channel, channel_game
from mfoml_torch.estimators.errors import Errors
from tests.training import Crowding, differences, fit

GAME = mf.games.congestion(3, 4)
KINDS = {
    "masked and discounted": lambda: mf.Game(
        GAME.reward, GAME.transition, GAME.initial, 3, 3, discount=0.8, action_mask=[False, True, True]
    ),
    "stationary": lambda: mf.Game(GAME.reward, GAME.transition, GAME.initial, None, 3, discount=0.7),
    "populations": lambda: mf.games.predator_prey(3, 2),
    "shocks": lambda: mf.games.moving_bar(3, 3),
}


class Nothing(nn.Module):
    def forward(self, t, flow, *shock):
        return torch.zeros_like(flow)


class Anywhere(nn.Module):
    def forward(self, t, flow, *shock):
        return flow.new_full((1, 1, flow.shape[-2]), 1 / flow.shape[-2])


def shares_left(learner, game, iterations):
    fit(learner, iterations, monitor := mf.RegretMonitor(game))
    return torch.tensor(monitor.exploitabilities) / (monitor.regrets[0] / learner.episodes)


@pytest.mark.parametrize("kind", KINDS)
def test_the_baseline_learns_each_kind_of_game(kind):
    env = mf.Population(game := KINDS[kind](), 300, horizon=game.horizon or 10)
    assert shares_left(mf.MFOML.model_free(env), game, 20)[-4:].min() < 0.25


def test_its_first_step_is_half_a_logit_and_ignores_the_rewards_unit():
    def policy(scale, shift):
        rewards = scale * torch.tensor([[0.0, 1.0]]) + shift
        game = mf.Game.from_functions(lambda t, flow: rewards, lambda t, flow: [[[1.0], [1.0]]], [1.0], 1, 2)
        fit(learner := mf.MFOML.model_free(mf.Population(game, 500)), 1)
        return learner.policy.flatten().tolist()

    for unit in ((1, 0), (1e4, -3e4)):
        assert policy(*unit) == pytest.approx(torch.tensor([-0.5, 0.5]).softmax(0).tolist(), abs=1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_estimators_that_know_nothing_are_put_right(kind):
    env = mf.Population(game := KINDS[kind](), 300, horizon=game.horizon or 10)
    learner = mf.MFOML.model_based(env, reward=Nothing(), transition=Anywhere())
    assert shares_left(learner, game, 12)[-4:].min() < 0.25


def test_a_jammed_channel_is_thinned_without_a_rush():
    shares = shares_left(mf.MFOML.model_based(Channel(20)), channel_game(20), 14)
    assert shares.max() < 3
    assert shares[-4:].min() < 0.2


@pytest.mark.filterwarnings("ignore:Checkpoint directory", "ignore:Be aware that when using `ckpt_path`")
@pytest.mark.parametrize(("name", "step"), [("model_free", 3), ("model_based", 6), ("model_based", 7)])
def test_a_run_resumes_exactly_and_opens(name, step, tmp_path):
    def own():
        return {"reward": Crowding(2, 2), "fit_steps": 2} if name == "model_based" else {}

    def run(**options):
        saver = ModelCheckpoint(tmp_path, "{step}", every_n_train_steps=1, save_top_k=-1)
        learner = getattr(mf.MFOML, name)(Channel(), episodes=4, **own())
        fit(learner, 5, *[saver] * (not options), enable_checkpointing=not options, **options)
        return learner

    unbroken, path = run(), tmp_path / f"step={step}.ckpt"
    resumed = run(ckpt_path=path, max_steps=unbroken.trainer.global_step)
    assert differences(resumed.state_dict(), unbroken.state_dict()) == []
    opened = mf.MFOML.load_from_checkpoint(path, env=Channel(), **own())
    assert (opened.solver, opened.correct) == (unbroken.solver, name == "model_based")
    assert torch.equal(opened.policy, mf.load_policy(path))


@settings(max_examples=10)
@given(st.integers(0, 2**31), st.sampled_from([2, 8]), st.sampled_from([1, 5, 200]))
def test_noise_is_left_out_and_a_real_error_is_kept(seed, width, visits):
    counts = torch.zeros(500, width, dtype=torch.float64)
    draws = torch.randint(width, (500, visits), generator=torch.Generator().manual_seed(seed))
    seen = counts.scatter_add(1, draws, torch.ones_like(draws).double()) / visits
    n, seen[0] = torch.full((500,), float(visits)).double(), torch.eye(width)[0]
    n[0] = 1000
    shares = Errors(seen - 1 / width, n, n * torch.inf, (seen + 1 / width) / 2).real_share()
    assert shares[0] > 0.9
    assert shares[1:].mean() < 0.15
