import itertools

import numpy as np
import pytest
import torch
from gymnasium import spaces
from pettingzoo import ParallelEnv
from pettingzoo.test import parallel_api_test, parallel_seed_test

import mfoml_torch as mf
from mfoml_torch.interop.pettingzoo_spaces import Numbering
from tests import random_games, reference, test_populations
from tests.training import fit

MASKED = random_games.make(0, masked=True)


@pytest.mark.parametrize("game", [mf.games.sis(5), MASKED, random_games.make(1, horizon=1)])
def test_a_population_passes_pettingzoos_own_tests(game):
    population = mf.Population(game, 5, reward_noise=0.1)
    parallel_api_test(mf.interop.to_pettingzoo(population))
    parallel_seed_test(lambda: mf.interop.to_pettingzoo(population))


def test_the_rewards_are_those_of_the_empirical_flow():
    env = mf.interop.to_pettingzoo(mf.Population(mf.games.left_right(), 4))
    env.reset(seed=0)
    observations = env.step(dict(zip(env.agents, [0, 0, 0, 1], strict=True)))[0]
    _, rewards, terminated, *_ = env.step(dict.fromkeys(env.agents, 0))
    assert (list(observations.values()), list(rewards.values())) == ([1, 1, 1, 2], [-0.75, -0.75, -0.75, -0.5])
    assert all(terminated.values())


class Roads(ParallelEnv):
    """Agents pick road 1 or 2, and then pay their road's number times its share. Spaces start at 1."""

    def __init__(self, observations=None, actions=None, leaver=None):
        self.possible_agents, self.leaver = [f"car {i}" for i in range(20)], leaver
        self.observation_space = observations or (lambda _: spaces.Discrete(3, start=1))
        self.action_space = actions or (lambda _: spaces.Discrete(2, start=1))

    def reset(self, seed=None, options=None):
        self.agents, self.at = self.possible_agents, dict.fromkeys(self.possible_agents, 3)
        return self.at, {}

    def step(self, actions):
        roads = list(self.at.values())
        rewards = {car: -road * roads.count(road) / 20 * (road < 3) for car, road in self.at.items()}
        self.at = actions
        return self.at, rewards, {car: car == self.leaver for car in self.agents}, {}, {}


def test_the_learner_finds_the_equilibrium_of_a_pettingzoo_environment():
    env = mf.interop.from_pettingzoo(Roads, 2, resets=2)
    assert env.initial.tolist() == [0, 0, 1]
    fit(learner := mf.MFOML.model_based(env), 2)
    assert learner.policy[0, 2].tolist() == pytest.approx([2 / 3, 1 / 3], abs=0.01)


def test_a_masked_game_survives_the_round_trip():
    def make():
        return mf.interop.to_pettingzoo(mf.Population(MASKED, 30))

    env = mf.interop.from_pettingzoo(make, 3, action_mask=MASKED.action_mask, resets=200)
    assert torch.allclose(env.initial, MASKED.initial, atol=0.03)
    fit(learner := mf.MFOML.model_based(env), 3)
    assert reference.exploitability(MASKED, learner.policy) < 0.05
    with pytest.raises(ValueError, match=r"forbids action.*action_mask="):
        fit(mf.MFOML(mf.interop.from_pettingzoo(make, 3, resets=1)), 1)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Roads(actions=lambda car: spaces.Discrete(2 + (car == "car 3"))), "unlike.*'car 3'"),
        (lambda: Roads(observations=lambda _: spaces.Box(0, 1, (2,))), "observation space is continuous"),
        (lambda: Roads(leaver="car 5"), "'car 5' leaves early, after 1 of horizon=2.*ends_early=True"),
        (lambda: Roads(observations=lambda _: spaces.Discrete(2)), "observation 3 is outside its space"),
        (lambda: Roads(observations=lambda _: spaces.Box(0, 255, (84, 84), np.uint8)), "over 4 billion values"),
        (Roads(), "expected a function"),
        (lambda one=Roads(): one, "the same environment twice"),  # noqa: B008
    ],
)
def test_an_environment_that_does_not_fit_is_told_why(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit(mf.MFOML(mf.interop.from_pettingzoo(make, 2, resets=1, ends_early=False)), 1)


class Small(ParallelEnv):
    """Four agents, for each of whom `rule(state, action)` is (state, reward, done)."""

    def __init__(self, observed, chosen, start, rule, truncates=False):
        self.possible_agents, self.start, self.rule, self.truncates = list("abcd"), start, rule, truncates
        self.observation_space, self.action_space = lambda _: observed, lambda _: chosen

    def reset(self, seed=None, options=None):
        self.agents, self.states = list(self.possible_agents), dict.fromkeys(self.possible_agents, self.start)
        return dict(self.states), {}

    def step(self, actions):
        assert set(actions) == set(self.agents) != set(), "only those who are still there may act"
        assert all(self.action_space(agent).contains(action) for agent, action in actions.items())
        results = {agent: self.rule(self.states[agent], actions[agent]) for agent in self.agents}
        self.states, rewards, done = ({agent: x[i] for agent, x in results.items()} for i in range(3))
        self.agents = [agent for agent in self.agents if not done[agent]]
        flags = [done, dict.fromkeys(done, False)][:: -1 if self.truncates else 1]
        return dict(self.states), rewards, *flags, {}


def test_a_multi_discrete_observation_is_a_state_for_each_combination():
    def rule(cell, action):  # action 0 changes the row and action 1 the column; only column 2 pays
        row, column = cell
        return np.array([row, (column + 1) % 3] if action else [1 - row, column]), float(column == 2), False

    grid = spaces.MultiDiscrete([2, 3])
    env = mf.interop.from_pettingzoo(lambda: Small(grid, spaces.Discrete(2), np.array([1, 0]), rule), 3, resets=5)
    fit(learner := mf.MFOML.model_based(env), 5)
    assert (env.initial.tolist(), learner.model.state_labels[3]) == ([0, 0, 0, 1, 0, 0], "(1, 0)")
    assert learner.policy[0, 3, 1] > 0.99


@pytest.mark.parametrize(
    ("space", "digits", "flat"),
    [
        (spaces.MultiDiscrete([[2, 1], [1, 3]], start=[[-1, 0], [5, 1]]), [(-1, 0), [0], [5], (1, 2, 3)], np.ravel),
        (spaces.MultiBinary(2), [(0, 1)] * 2, list),
        (spaces.Box(1, 2, (2,), np.int32), [(1, 2)] * 2, list),
        (
            spaces.Dict(a=spaces.Tuple([spaces.Discrete(2), spaces.Discrete(3)]), b=spaces.MultiBinary(1)),
            [(0, 1), (0, 1, 2), (0, 1)],
            lambda x: [*x["a"], *x["b"]],
        ),
    ],
)
def test_any_finite_space_is_numbered_in_row_major_order(space, digits, flat):
    played, values = [], list(itertools.product(*digits))

    def rule(_, action):
        played.append(tuple(flat(action)))
        return action, 0, False

    env = mf.interop.from_pettingzoo(lambda: Small(space, space, space.sample(), rule), 2, resets=1)
    actions = torch.arange(len(values))[:, None].expand(-1, 4)
    env.reset(len(values), torch.Generator())
    played.clear()
    assert torch.equal(env.step(actions)[1], actions)
    assert (played[::4], env.n_actions, len(env.initial)) == (values, len(values), len(values))


def test_a_mask_for_each_part_of_an_action_is_obeyed():
    seen = spaces.Dict(observation=spaces.Discrete(1), action_mask=spaces.MultiBinary(5))
    start = {"observation": 0, "action_mask": (np.int8([1, 1]), np.int8([1, 0, 1]))}
    make = lambda: Small(seen, spaces.MultiDiscrete([2, 3]), start, lambda x, _: (x, 0, False))  # noqa: E731
    env = mf.interop.from_pettingzoo(make, 2, resets=1)
    env.reset(1, torch.Generator())
    env.step(torch.tensor([[0, 2, 3, 5]]))
    with pytest.raises(ValueError, match="forbids action 4 to 'c'"):
        env.step(torch.tensor([[0, 2, 4, 5]]))


@pytest.mark.parametrize(
    ("space", "mask"),
    [
        (spaces.MultiBinary(3), np.int8([0, 2, 1])),
        (spaces.MultiBinary([2, 2]), np.int8([[2, 1], [0, 2]])),
        (spaces.Dict(a=spaces.Discrete(2), b=spaces.Discrete(3)), {"b": np.int8([1, 0, 1]), "a": None}),
        (spaces.Tuple([spaces.Discrete(2), spaces.MultiBinary(2)]), (np.int8([0, 1]), np.int8([2, 0]))),
        (spaces.Tuple([spaces.Dict(a=spaces.Discrete(2)), spaces.Discrete(2)]), ({"a": np.int8([1, 0])}, None)),
    ],
)
def test_a_mask_allows_what_gymnasium_samples_with_it(space, mask):
    space.seed(0)
    numbering = Numbering("action", {"a": space})
    assert set(numbering.allowed(mask).nonzero()[0]) == {numbering.index(space.sample(mask)) for _ in range(200)}


@pytest.mark.parametrize("truncates", [False, True])
def test_an_agent_who_ends_early_acts_and_earns_no_more(truncates):
    def make():  # staying pays 0.6 and leaving pays 1, so it is best to leave at the last step
        return Small(spaces.Discrete(1), spaces.Discrete(2), 0, lambda _, a: (0, 1.0 if a else 0.6, a == 1), truncates)

    env = mf.interop.from_pettingzoo(make, 3, resets=5)
    fit(learner := mf.MFOML.model_based(env), 3)
    assert list(learner.model.state_labels) == ["0", "ended"]
    assert learner.policy[:, 0, 1].tolist() == pytest.approx([0, 0, 1], abs=0.01)


def test_an_end_that_lies_many_like_steps_away_is_found():
    def make():
        return Small(spaces.Discrete(13), spaces.Discrete(4), 0, lambda x, a: ((x + 1) * (a == 3), 0, x == 11))

    assert len(mf.interop.from_pettingzoo(make, 14, resets=1).initial) == 13 + 1


def test_seeds_that_differ_only_in_their_high_bits_give_other_episodes():
    env = mf.interop.to_pettingzoo(mf.Population(MASKED, 50))
    starts = [tuple(env.reset(seed=seed)[0].values()) for seed in (1, 1 + 2**32, 1 + 2**33, 1 + 2**64, -1, 2**32 - 1)]
    assert len(set(starts)) == 6
    assert tuple(env.reset(seed=1 + 2**32)[0].values()) == starts[1]


@pytest.mark.parametrize("horizon", [2, None])
def test_populations_and_a_stationary_game_survive_the_round_trip(horizon):
    game = test_populations.make(horizon=horizon, n_states=3, masked=True)

    def make():
        return mf.interop.to_pettingzoo(mf.Population(game, 20, horizon=horizon or 6))

    parallel_api_test(make())
    env = mf.interop.from_pettingzoo(make, horizon or 6, action_mask=game.action_mask, resets=100)
    assert torch.allclose(env.initial, game.initial, atol=0.06)
    learner = mf.MFOML(env, reward=game.reward, transition=game.transition, observe="all", episodes=2)
    assert fit(learner, 1).callback_metrics["reward_loss/fresh"] < 1e-12  # the true game explains all that was played
    assert (learner.model.shape, learner.model.discount) == (game.shape, game.discount)


def test_each_declared_population_learns_when_to_end():
    class Unlike(Small):
        def step(self, actions):  # for the last agent, staying costs what it pays the others
            states, rewards, *rest = super().step(actions)
            return states, rewards | ({"d": -0.6} if actions.get("d") == 0 else {}), *rest

    def make():
        return Unlike(spaces.Discrete(1), spaces.Discrete(2), 0, lambda _, a: (0, 1.0 if a else 0.6, a == 1))

    env = mf.interop.from_pettingzoo(make, 2, resets=1, populations=[0, 0, 0, 1])
    fit(learner := mf.MFOML.model_based(env), 3)
    assert learner.policy[0, :, 0, 1].tolist() == pytest.approx([0, 1], abs=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"stationary": True}, "discount: a stationary environment needs one below 1"),
        ({"stationary": True, "discount": 0.9}, "'car 5' leaves early.*no agent may end early"),
        ({"stationary": True, "discount": 0.9, "ends_early": True}, "no agent may end early"),
        ({"populations": [0, 1]}, r"populations: expected shape \[N\] = \[20\]"),
        ({"populations": [0, 2] * 10}, "no agent belongs to population 1"),
        ({"initial": [[0, 0, 1]] * 2}, r"initial: .* shape \[3\], got \[2, 3\]"),
    ],
)
def test_what_is_declared_of_an_environment_must_fit_it(options, message):
    with pytest.raises(ValueError, match=message):
        mf.interop.from_pettingzoo(lambda: Roads(leaver="car 5"), 2, resets=1, **options)


def test_shocks_are_not_lost_on_the_way_there_and_back():
    with pytest.raises(ValueError, match="common shocks"):
        mf.interop.from_pettingzoo(lambda: mf.interop.to_pettingzoo(mf.Population(mf.games.new_strain(3), 2)), 3)
