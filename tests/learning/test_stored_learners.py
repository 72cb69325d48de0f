"""Checkpoints of format 3, from each kind of learner. The figures are those of the release that wrote them."""

import json
import lzma
from pathlib import Path

import pytest
import torch

import mfoml_torch as mf
from mfoml_torch.continuous.game import Crowd
from tests.particles import market
from tests.training import fit

STORED = Path(__file__).parents[1] / "stored/learners_3"
FIGURES = json.loads((STORED / "figures.json").read_text())


@pytest.fixture
def stored(tmp_path):
    def unpacked(name):
        (path := tmp_path / f"{name}.ckpt").write_bytes(lzma.decompress((STORED / f"{name}.ckpt.xz").read_bytes()))
        return path

    return unpacked


@pytest.mark.parametrize("name", ["shocks", "within_an_iteration"])
def test_the_policy_and_the_uniform_one_score_as_they_did_in_the_learnt_game(name, stored):
    model, policy = mf.load_model(stored(name)), mf.load_policy(stored(name))
    scores = mf.exploitability(model, torch.stack([policy, torch.full_like(policy, 1 / model.n_actions)]))
    assert scores.tolist() == pytest.approx(FIGURES[name]["exploitability"], rel=1e-4)


def test_a_learner_with_shocks_loads_and_resumes(stored):
    env = mf.Population(game := mf.games.moving_bar(2, 3), 6)
    assert mf.MFOML.load_from_checkpoint(stored("shocks"), env=env).iteration == 2
    learner, monitor = mf.MFOML.model_based(env, episodes=3, fit_steps=2, capacity=10), mf.RegretMonitor(game)
    fit(learner, 3, monitor, ckpt_path=stored("shocks"))
    assert (learner.iteration, learner.episodes_played, len(monitor.regrets)) == (3, 9, 3)


def test_a_run_resumes_from_within_an_iteration(stored):
    env = mf.Population(game := mf.games.sis(3), 4)
    learner = mf.MFOML(env, mf.MirrorDescent(0.1), reward=mf.MLPReward(4), observe="all", episodes=3, fit_steps=4)
    fit(learner, 3, monitor := mf.RegretMonitor(game), ckpt_path=stored("within_an_iteration"))
    assert (learner.iteration, learner.episodes_played) == (3, 9)
    assert monitor.regret == pytest.approx(FIGURES["within_an_iteration"]["regret_after_three_iterations"], rel=0.01)


def test_a_master_learner_loads_and_resumes(stored):
    game, starts = mf.games.moving_bar(2, 4), torch.eye(4)[:2]
    loaded = mf.MasterLearner.load_from_checkpoint(stored("master"), game=game)
    assert (loaded.seed, loaded.starts.tolist()) == (3, starts.tolist())
    for policy in (loaded.policy, mf.load_policy(stored("master"))):
        assert mf.exploitability(game, policy).item() == pytest.approx(FIGURES["master"]["exploitability"], rel=1e-4)
    trainer = fit(mf.MasterLearner(game, starts=starts), 2, limit_train_batches=10, ckpt_path=stored("master"))
    assert trainer.global_step == 20
    assert trainer.optimizers[0].param_groups[0]["step"] == 21  # its first only fills the state


def test_an_inverse_game_loads_and_resumes(stored):
    def arguments():
        return {"game": mf.games.bus_engines(4, discount=0.9), "counts": [[50, 1], [40, 2], [30, 4], [10, 5]]}

    loaded = mf.InverseGame.load_from_checkpoint(stored("inverse"), **arguments())
    assert loaded.game.reward.replacement_cost.item() == FIGURES["inverse"]["replacement_cost"]
    fit(resumed := mf.InverseGame(**arguments(), temperature=2.0), 5, ckpt_path=stored("inverse"))
    assert resumed.game.reward.replacement_cost.item() == pytest.approx(FIGURES["inverse"]["after_five_epochs"])


def test_a_continuous_learner_opens_alone_and_resumes(stored):
    policy, model = mf.load_policy(stored("continuous")), mf.load_model(stored("continuous"))
    t, state, action = torch.tensor(0), torch.tensor([[-0.5], [0.5]]), torch.tensor([[1.0], [0.0]])
    crowd, noise = Crowd(state, action), torch.ones(2, 1)
    found = {
        "actions": policy(t, state, noise),
        "rewards": model.reward(t, state, action, crowd),
        "next_states": model.transition(t, state, action, crowd, noise),
        "terminal_rewards": model.terminal_reward(state, Crowd(state)),
    }
    for name, expected in FIGURES["continuous"].items():
        assert found[name].flatten().tolist() == pytest.approx(expected, abs=1e-5)
    fit(learner := mf.ContinuousLearner(market.Simulator()), 2, limit_train_batches=3, ckpt_path=stored("continuous"))
    assert (learner.seed, learner.iteration, learner.episodes_played) == (3, 2, 8)
