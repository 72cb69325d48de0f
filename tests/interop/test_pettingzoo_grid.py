"""Simulators with continuous observations, played through a grid."""

import numpy as np
import pytest
import torch
from gymnasium import spaces
from pettingzoo import ParallelEnv

import mfoml_torch as mf
from tests.formulas import F64, Fn
from tests.training import fit


class Beach(ParallelEnv):
    """Walkers on [0, 1] like the bar at 0.7, and dislike those near them."""

    possible_agents = tuple(range(100))

    def observation_space(self, agent):
        return spaces.Box(0, 1, (1,), np.float64)

    def action_space(self, agent):
        return spaces.Discrete(3, start=-1)

    def reset(self, seed=None, options=None):
        self.agents, self.rng = list(self.possible_agents), np.random.default_rng(seed)
        self.x = self.rng.uniform(size=(100, 1))
        return dict(enumerate(self.x)), {}

    def step(self, actions):
        moves = np.array([[actions[agent]] for agent in self.agents])
        crowd = np.exp(-(((self.x - self.x.T) / 0.1) ** 2)).mean(1, keepdims=True)
        rewards = -abs(self.x - 0.7) - crowd - 0.05 * moves**2
        self.x = (self.x + 0.15 * moves + self.rng.normal(0, 0.04, (100, 1))).clip(0, 1)
        return dict(enumerate(self.x)), dict(enumerate(rewards[:, 0])), {}, {}, {}


def stated_beach(n=200):
    """The same game by its formulas, on a fine grid, which is returned too."""
    grid, moves = mf.Grid(x := torch.linspace(0, 1, n, dtype=F64)), torch.tensor([-1, 0, 1], dtype=F64)
    noise, weights = map(torch.from_numpy, np.polynomial.hermite_e.hermegauss(9))
    arrivals = (x[:, None, None] + 0.15 * moves[:, None] + 0.04 * noise).clamp(0, 1).unsqueeze(-1)
    near = (-(((x[:, None] - x) / 0.1) ** 2)).exp()
    reward = Fn(lambda m, t, f: -((x - 0.7).abs() + f.sum(-1) @ near).unsqueeze(-1) - 0.05 * moves**2)
    transition = mf.Dynamics(grid, lambda t, f: arrivals, weights / weights.sum())
    return mf.Game(reward, transition, torch.full_like(x, 1 / n), 5, 3), grid


def test_a_policy_learnt_on_a_coarse_grid_serves_in_the_continuous_game():
    grid, (game, fine) = mf.Grid(torch.linspace(0, 1, 15)), stated_beach()
    env = mf.interop.from_pettingzoo(Beach, 5, grid=grid, resets=100, ends_early=False)
    assert env.initial.tolist() == pytest.approx([1 / 28, *[1 / 14] * 13, 1 / 28], abs=0.015)  # five standard errors
    fit(learner := mf.MFOML.model_based(env, episodes=5, state_features=grid.points), 2)
    uniform = mf.exploitability(game, torch.ones(game.shape) / 3)
    assert mf.exploitability(game, learner.policy[:, grid.nearest(fine.points)]) < 0.1 * uniform
    assert mf.act(learner.policy, 0, grid.nearest(np.full((100, 1), 0.137))).double().mean() > 1.8  # to the bar


class Still(ParallelEnv):
    """Agents see what they are given. The first `leavers` end at once."""

    def __init__(self, space, seen, leavers=0):
        self.possible_agents, self.seen, self.leavers = list(range(len(seen))), dict(enumerate(seen)), leavers
        self.observation_space, self.action_space = lambda _: space, lambda _: spaces.Discrete(2)

    def reset(self, seed=None, options=None):
        return self.seen, {}

    def step(self, actions):
        return self.seen, dict.fromkeys(actions, 0), {agent: agent < self.leavers for agent in actions}, {}, {}


PLANE, GRID = spaces.Box(-np.inf, np.inf, (2,)), mf.Grid([0, 1, 3], [0, 10, 20, 30], periodic=[False, True])
POINTS, NODES = np.array([[0.4, 14], [1.9, 38], [3.9, 26]], np.float32), [1, 4, 11]


def still(space=PLANE, seen=POINTS, leavers=0, grid=GRID, **options):
    return mf.interop.from_pettingzoo(lambda: Still(space, seen, leavers), 3, grid=grid, resets=1, **options)


@pytest.mark.parametrize(
    ("space", "seen"),
    [
        (PLANE, POINTS),
        (spaces.Box(0, 40, (2, 1)), POINTS[..., None]),
        (
            spaces.Dict(observation=PLANE, action_mask=spaces.MultiBinary(2)),
            [{"observation": point, "action_mask": np.ones(2, np.int8)} for point in POINTS],
        ),
    ],
)
def test_the_state_is_the_nearest_node(space, seen):
    env = still(space, seen)
    assert env.reset(2, torch.Generator()).tolist() == [NODES, NODES]
    assert mf.MFOML(env).model.state_labels.shape == (3, 4)


@pytest.mark.parametrize(("leavers", "states"), [(1, [12, 4, 11]), (3, [12, 12, 12])])
def test_agents_who_end_follow_the_nodes(leavers, states):
    env = still(leavers=leavers)
    env.reset(1, torch.Generator())
    assert [env.step(torch.zeros(1, 3).long())[1].tolist() for _ in range(2)] == [[states]] * 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"grid": None}, r"observation space is continuous.*grid="),
        ({"grid": mf.Grid([0, 1])}, "grid: has D = 1 axes, and needs 2"),
        ({"grid": [[0, 1], [0, 1]]}, "grid: expected a Grid"),
        ({"space": spaces.Box(0, 9, (2,), int)}, "grid: needs observations in a Box of floats"),
        ({"space": spaces.Tuple([PLANE])}, "grid: needs observations in a Box of floats"),
        ({"seen": [[0, 0], [np.nan, 0]]}, r"agent 1 observes \[nan, 0\]"),
        ({"seen": [[0.5]]}, r"agent 0 observes \[0.5\]"),
    ],
)
def test_what_does_not_fit_a_grid_is_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        still(**options)


class Drifting(Still):
    """Agents begin at what they are given, and action 1 moves them by `move`."""

    def __init__(self, seen, move):
        super().__init__(spaces.Box(-np.inf, np.inf, (1,)), seen)
        self.move = move

    def step(self, actions):
        seen = {agent: self.seen[agent] + self.move * action for agent, action in actions.items()}
        return seen, dict.fromkeys(actions, 0), {}, {}, {}


def drifting(places, move=0):
    seen = np.array(places)[:, None]
    return mf.interop.from_pettingzoo(lambda: Drifting(seen, move), 3, grid=mf.Grid([0, 0.5, 1]), resets=2)


@pytest.mark.parametrize("places", [[5.0], [0.5] * 99 + [-30], [0.5] * 90 + [1.3] * 10], ids=["all", "far", "many"])
def test_first_observations_outside_the_grid_are_refused(places):
    with pytest.raises(ValueError, match=rf"grid: spans \[0, 1\], but at t=0 .* such as \[{places[-1]}"):
        drifting(places)


def test_later_observations_outside_the_grid_are_refused_if_they_are_played():
    env = drifting([0.5, 0.5], move=2)
    env.reset(1, torch.Generator())
    assert env.step(torch.zeros(1, 2).long())[1].tolist() == [[1, 1]]
    with pytest.raises(ValueError, match=r"at t=2 agents observe points outside it, such as \[2.5\]"):
        env.step(torch.ones(1, 2).long())


def test_the_outer_half_cells_and_a_thin_tail_count_as_the_edge():
    assert drifting([-0.25] * 100 + [1.2] * 99 + [1.4]).initial.tolist() == [0.5, 0, 0.5]
