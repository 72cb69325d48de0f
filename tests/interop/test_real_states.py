"""Gymnasium and PettingZoo, with real states and actions."""

import numpy as np
import pytest
import torch

import mfoml_torch as mf
from mfoml_torch.interop import from_pettingzoo, to_gymnasium, to_pettingzoo
from tests.particles import market
from tests.training import fit

gymnasium, pettingzoo = pytest.importorskip("gymnasium"), pytest.importorskip("pettingzoo")
check_env = pytest.importorskip("gymnasium.utils.env_checker").check_env
Box = gymnasium.spaces.Box


def buy_one(t, state, noise):
    return 1 + 0 * noise


def unpicklable():
    env = market.Simulator()
    env.hook = lambda: None
    return env


class Carts(pettingzoo.ParallelEnv):
    """Each cart is moved by the sum of its action, and earns its own number less the mean place."""

    possible_agents = (0, 1, 2)

    def __init__(self, high=1.0, leaves=None, size=1):
        self.high, self.leaves, self.size = high, leaves, size

    def observation_space(self, agent):
        return Box(-np.inf, np.inf, (1,))

    def action_space(self, agent):
        return Box(-1, self.high, (2, 1))

    def reset(self, seed=None, options=None):
        self.t, self.places = 0, np.arange(3.0)[:, None]
        return dict(enumerate(self.places)), {}

    def step(self, actions):
        assert all(self.action_space(agent).contains(action) for agent, action in actions.items())
        self.t, self.places = self.t + 1, self.places + [[actions[agent].sum()] for agent in range(3)]
        observations = dict(enumerate(self.places.repeat(self.size, 1))) if self.t < 2 else {}
        return observations, dict(enumerate(np.arange(3) - self.places.mean())), {1: self.t == self.leaves}, {}, {}


@pytest.mark.filterwarnings("ignore:.*(infinity|symmetric and normalized)")
@pytest.mark.parametrize(
    "source",
    [market.game, lambda: mf.Population(market.game(), 3), market.Simulator, lambda: from_pettingzoo(Carts, 2)],
)
def test_a_view_passes_gymnasiums_checker(source):
    check_env(to_gymnasium(source(), lambda t, state, noise: noise))


@pytest.mark.parametrize(("n_agents", "mean"), [(None, 1), (4, 5 / 4)])
def test_a_clipped_action_counts_in_an_environments_crowd_and_not_in_a_games(n_agents, mean):
    game = market.game(initial=[[0.25]], discount=0.5)
    view = to_gymnasium(game if n_agents is None else mf.Population(game, n_agents), buy_one)
    assert view.reset(seed=0)[0].tolist() == [0, 0.25]
    assert (view.action_space, view.discount) == (Box(-2, 2, (1,)), 0.5)
    (t, held), reward, *ends, _ = view.step([9.0])
    assert (t, held, reward, ends) == (1, pytest.approx(2.25, abs=0.6), pytest.approx(-2 - 2 * mean), [False, False])
    for action, message in (([np.nan], "action: .* is nan"), ([0, 0], r"action: expected shape \[K\]")):
        with pytest.raises(ValueError, match=message):
            view.step(action)
    assert view.step([0.0])[1:4] == (pytest.approx(-((held - 1) ** 2) / 4), True, False)


def test_views_that_share_a_simulator_take_turns():
    alone, view = to_gymnasium(market.Simulator(), buy_one), to_gymnasium(env := unpicklable(), buy_one)
    for own in (alone, view):
        own.reset(seed=1)
        own.step([0.5])
    to_gymnasium(env, buy_one)  # which resets it
    assert view.step([0.3])[1] == alone.step([0.3])[1]


def test_boxes_give_an_environment_for_the_learner():
    env = from_pettingzoo(Carts, 2, discount=0.9)
    assert env.reset(2, torch.Generator()).tolist() == [[[0], [1], [2]]] * 2
    rewards, states = env.step(torch.tensor([[0.5, 1], [0, 0]])[:, None].expand(2, 3, 2))
    assert rewards.tolist() == [[-2.5, -1.5, -0.5], [-1, 0, 1]]
    assert states[..., 0].tolist() == [[1.5, 2.5, 3.5], [0, 1, 2]]
    fit(learner := mf.ContinuousLearner(env), 1, limit_train_batches=2)
    assert (learner.episodes_played, learner.model.discount) == (4, 0.9)


@pytest.mark.parametrize(
    ("make", "options", "message"),
    [
        (lambda: Carts(high=np.inf), {}, "env.action_high: .* is inf"),
        (lambda: Carts(leaves=1), {}, "agent 1 leaves early, after 1 of"),
        (lambda: Carts(size=2), {}, "agent 0 observes .* at t=1"),
        (Carts, {"stationary": True}, "stationary: needs finitely many actions"),
        (Carts, {"grid": mf.Grid(torch.arange(3.0))}, "grid: needs finitely many actions"),
    ],
)
def test_what_does_not_fit_is_named(make, options, message):
    with pytest.raises(ValueError, match=message):
        mf.play(from_pettingzoo(make, 2, **options), buy_one)


def test_to_pettingzoo_refuses_them():
    with pytest.raises(TypeError, match="has real states and actions"):
        to_pettingzoo(mf.Population(market.game(), 3))
