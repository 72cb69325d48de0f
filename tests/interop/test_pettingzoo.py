import pytest
import torch
from gymnasium import spaces
from pettingzoo import ParallelEnv
from pettingzoo.test import parallel_api_test, parallel_seed_test

import mfoml_torch as mf
from tests import random_games, reference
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
        (lambda: Roads(leaver="car 5"), "'car 5' leaves early, after 1 of horizon=2"),
        (Roads(), "expected a function"),
        (lambda one=Roads(): one, "the same environment twice"),  # noqa: B008
    ],
)
def test_an_environment_that_does_not_fit_is_told_why(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit(mf.MFOML(mf.interop.from_pettingzoo(make, 2, resets=1)), 1)
