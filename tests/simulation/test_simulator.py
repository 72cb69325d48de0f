import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import mfoml_torch as mf
from mfoml_torch.simulation.sampling import draw
from tests import random_games, reference


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


@given(st.lists(st.integers(0, 3), min_size=1, max_size=9).filter(any))
def test_draws_follow_their_row_and_never_hit_a_zero(weights):
    table = torch.tensor([weights, weights[::-1]], dtype=torch.float64) / sum(weights)
    drawn = draw(table, torch.arange(2).expand(20_000, 2), seeded())
    shares = torch.nn.functional.one_hot(drawn, len(weights)).double().mean(0)
    torch.testing.assert_close(shares, table, atol=0.02, rtol=0)
    assert not shares[table == 0].any()


@given(random_games.games())
def test_a_large_population_follows_the_mean_field(game):
    env, policy, generator = mf.Population(game, 30_000), random_games.policy_for(game), seeded()
    states = env.reset(1, generator)
    for t, expected in enumerate(reference.flow_of(game, policy)):
        shares = np.bincount(states[0], minlength=game.n_states) / env.n_agents
        np.testing.assert_allclose(shares, expected.sum(1), atol=0.02)
        _, states = env.step(torch.multinomial(policy[t, states[0]], 1, generator=generator).T)


def test_rewards_use_each_episodes_own_flow_with_the_agent_in_it():
    env = mf.Population(mf.games.left_right(), 4)
    env.reset(2, seeded())
    env.step([[0, 0, 0, 1], [0, 1, 1, 1]])
    rewards, _ = env.step(np.zeros((2, 4), dtype=np.int32))
    assert rewards.tolist() == [[-0.75, -0.75, -0.75, -0.5], [-0.25, -1.5, -1.5, -1.5]]


def test_transitions_use_each_episodes_own_flow():
    env = mf.Population(mf.games.sis(), 2)
    before = env.reset(40_000, seeded())
    _, after = env.step(torch.zeros_like(before))
    exposed = (before[:, 0] == 0) & (before[:, 1] == 1)
    assert after[exposed, 0].double().mean().item() == pytest.approx(0.81 / 2, abs=0.015)
    assert not after[before.sum(1) == 0].any()


def test_a_fixed_profile_is_the_initial_distribution():
    env = mf.Population(mf.games.sis(), 4, initial_states=[0, 1, 1, 1])
    assert env.initial.tolist() == [0.25, 0.75]
    assert env.reset(2, seeded()).tolist() == [[0, 1, 1, 1]] * 2


def test_reward_noise_is_a_standard_deviation():
    env = mf.Population(mf.games.left_right(), 100, reward_noise=0.5)
    rewards, _ = env.step(env.reset(100, seeded()))
    assert rewards.std().item() == pytest.approx(0.5, abs=0.02)


def test_no_tensor_is_as_large_as_agents_times_states():
    game, n_agents = mf.games.congestion(horizon=2, n=200), 100_000
    env = mf.Population(game, n_agents)
    with torch.profiler.profile(profile_memory=True, acc_events=True) as profile:
        env.step(torch.zeros_like(env.reset(1, seeded())))
    assert 0 < max(event.cpu_memory_usage for event in profile.events()) < 8 * n_agents * 10


def test_bad_use_is_named():
    game = random_games.make(0, masked=True)
    env = mf.Population(game, 50)
    with pytest.raises(RuntimeError, match="call reset"):
        env.step([[0] * 50])
    states = env.reset(1, seeded())
    with pytest.raises(ValueError, match=r"actions: 2 at episode 0, agent 0 is outside 0\.\.1"):
        env.step([[2] * 50])
    with pytest.raises(ValueError, match=r"actions: expected shape \[E, N\] = \[1, 50\]"):
        env.step([0] * 50)
    with pytest.raises(ValueError, match="is forbidden by action_mask at t=0"):
        env.step(game.allowed[0].byte().argmin(-1)[states])
    with pytest.raises(ValueError, match=r"initial_states: 3 at agent 1 is outside 0\.\.2"):
        mf.Population(game, 2, initial_states=[0, 3])


def test_a_population_that_has_played_can_be_sent_to_a_spawned_process():
    env = mf.Population(mf.games.left_right(), 4)
    env.reset(1, torch.Generator())
    process = torch.multiprocessing.get_context("spawn").Process(target=len, args=([env],))
    process.start()
    process.join()
    assert process.exitcode == 0
    assert env.step([[0, 0, 0, 1]])[1].tolist() == [[1, 1, 1, 2]]  # its own episode goes on


def test_episodes_whose_flows_would_not_fit_are_refused_at_once():
    env = mf.Population(mf.games.congestion(2, 100), 2)
    with pytest.raises(ValueError, match=r"n_episodes: needs .* Play max_episodes at a time"):
        env.reset(10**6, torch.Generator())
