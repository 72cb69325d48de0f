"""The interval for the gain from deviating, against gains that are known."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import mfoml_torch as mf
from experiments.agent_simulators import Channel, channel_game
from tests import random_games, reference
from tests.learning.test_variants import meeting


class Chain:
    """Agents begin in state 0. `rule(t, states, actions, luck)` gives the rewards and the next states."""

    n_agents, n_actions = 100, 2

    def __init__(self, rule, horizon=1, n_states=1, **members):
        self.rule, self.horizon, self.initial = rule, horizon, torch.eye(n_states)[0]
        vars(self).update(members)

    def reset(self, n_episodes, generator):
        self.t, self.generator, self.states = 0, generator, torch.zeros(n_episodes, self.n_agents, dtype=torch.long)
        return self.states

    def step(self, actions):
        luck = torch.rand(actions.shape, generator=self.generator, dtype=torch.float64)
        rewards, self.states = self.rule(self.t, self.states, actions, luck)
        self.t += 1
        return rewards.double(), self.states


def always_first(*shape):
    return torch.tensor([1.0, 0.0]).expand(*shape, 2)


def assert_holds(truth, width, env, policy, episodes=100):
    """A right interval misses twice in three runs less than once in a hundred."""
    gains = [mf.deviation_gain(env, policy, episodes=episodes, seed=seed) for seed in range(3)]
    assert sum(x.lower - 1e-9 <= truth <= x.upper + 1e-9 for x in gains) >= 2, (truth, gains)
    assert sorted(x.upper - x.lower for x in gains)[1] <= width, gains


def test_a_crowd_that_acts_through_the_moves_is_judged_within_a_twentieth():
    game, uniform = channel_game(), torch.full((4, 2, 2), 0.5).double()
    policy = mf.solve(game).policy.lerp(uniform, 0.2)
    truth, scale = (reference.exploitability(game, x) for x in (policy, uniform))
    assert_holds(truth, 0.05 * scale, Channel(), policy, 2000)


def test_explorers_find_a_prize_behind_ten_right_choices_and_until_then_there_is_no_upper_end():
    def lock(t, states, actions, luck):
        opened = (states == t) & (actions == 1)
        return 50 * opened * (t == 9), opened * (states + 1)

    env, policy = Chain(lock, 10, 11), always_first(10, 11)
    assert_holds(50, 50, env, policy, 200)
    hasty = mf.deviation_gain(env, policy, episodes=4)
    assert (hasty.lower, hasty.upper, math.isnan(hasty.estimate)) == (0, math.inf, True)


def test_a_rare_reward_that_only_the_crowd_has_seen_widens_the_interval():
    """Both actions win 100, the first once in 1,000 times and the second three times."""
    env = Chain(lambda t, states, actions, luck: (100 * (luck < 0.001 + 0.002 * actions), states))
    assert_holds(0.2, 10, env, always_first(1, 1))


@pytest.mark.parametrize(
    ("pay", "alone"), [(lambda users: 1 - users / 20, 0.95), (lambda users: 1 / users.clamp(min=1) - 0.3, 0.7)]
)
def test_explorers_who_crowd_an_empty_road_do_not_hide_its_gain(pay, alone):
    env = Chain(lambda t, states, actions, luck: (actions * pay(actions.sum(1, keepdim=True)), states), n_agents=1000)
    assert_holds(alone, 2, env, always_first(1, 1))


def test_few_agents_widen_the_interval_to_hold_their_own_gain_too():
    game = mf.games.congestion(3, 3)
    env, policy = mf.Population(game, 5), mf.solve(game).policy
    own = mf.nash_conv(env, policy).upper
    assert own > 0.05
    assert_holds(own, 1.5, env, policy, 400)


def test_rewards_far_from_zero_change_nothing():
    def paying(level):
        return Chain(lambda t, states, actions, luck: (level + luck + 0.3 * actions, states), 2)

    near, far = (mf.deviation_gain(paying(level), always_first(2, 1), episodes=20) for level in (0, 1e9))
    assert (far.lower, far.upper) == pytest.approx((near.lower, near.upper), abs=1e-4)


def test_a_task_that_ends_is_charged_for_the_prize_that_it_throws_away():
    def task(t, states, actions, luck):
        return actions * (states == 0), torch.ones_like(states)

    assert_holds(1, 0.2, Chain(task, 8, 2, stationary=True, discount=0.9), always_first(2), 40)


def test_a_flow_that_has_not_settled_tells_nothing():
    def drift(t, states, actions, luck):
        return actions, states | (luck < 0.01)

    gain = mf.deviation_gain(Chain(drift, 10, 2, stationary=True, discount=0.9), always_first(2), episodes=20)
    assert (gain.lower, gain.upper) == (0, math.inf)


@pytest.mark.parametrize("horizon", [None, 3])
def test_populations_are_weighed_by_their_shares(horizon):
    game = meeting(horizon, 3)
    policy = torch.full(game.shape, 0.5).double()
    truth = mf.exploitability(game, policy).item()
    assert_holds(truth, 0.2 * truth, mf.Population(game, 300, horizon=horizon or 10), policy, 10)


@pytest.mark.parametrize("reads_the_crowd", [False, True])
def test_a_deviator_sees_the_shocks_so_far(reads_the_crowd):
    def shy(t, mass, shock):
        return (mass.unsqueeze(-1) * torch.tensor([1.0, -1.0, 0.0])).softmax(-1)

    game = mf.games.moving_bar(2)
    policy = shy if reads_the_crowd else torch.full(game.shape, 1 / 3).double()
    truth = mf.exploitability(game, policy).item()
    assert_holds(truth, truth, mf.Population(game, 200), policy, 60)


@settings(max_examples=10)
@given(random_games.games(horizon=3), st.sampled_from([1, 2, 50]), st.sampled_from([1, 3, 8]))
def test_the_ends_are_in_order_and_a_game_needs_no_play(game, n_agents, episodes):
    policy = random_games.policy_for(game)
    gain, exact = (mf.deviation_gain(x, policy, episodes=episodes) for x in (mf.Population(game, n_agents), game))
    assert 0 <= gain.lower <= gain.upper
    assert math.isnan(gain.estimate) or gain.lower <= gain.estimate <= gain.upper
    assert [exact.lower, exact.upper] == pytest.approx([reference.exploitability(game, policy)] * 2, abs=1e-9)


@pytest.mark.parametrize("source", [Channel(), channel_game()])
def test_bad_arguments_are_named(source):
    with pytest.raises(ValueError, match=r"policy: expected one policy \[4, 2, 2\], got \[3, 4, 2, 2\]"):
        mf.deviation_gain(source, always_first(3, 4, 2))
    with pytest.raises(ValueError, match="episodes: must be at least 1"):
        mf.deviation_gain(source, always_first(4, 2), episodes=0)
