import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback

import mfoml_torch as mf
from tests import random_games, reference
from tests.training import Recording, fit


def papers_iterates(env, observed, step_size, history, default):
    """The paper's algorithm, line by line, on recorded episodes. `observed(steps, episode)` lists agents."""
    T, S, A = env.horizon, len(env.initial), env.n_actions
    flow = np.array([np.outer(env.initial if t == 0 else default, np.ones(A) / A) for t in range(T)])
    moves = np.zeros((T, S, A, S))
    for steps in env.batches:
        rewards, visits, moves = np.zeros((T, S, A)), np.zeros((T, S, A)), moves * history
        for episode in range(len(steps[0][0])):
            for agent in observed(steps, episode):
                for t, step in enumerate(steps):
                    state, action, reward, following = (x[episode, agent].item() for x in step)
                    rewards[t, state, action] += reward
                    visits[t, state, action] += 1
                    moves[t, state, action, following] += 1
        kernels = np.zeros_like(moves)
        for pair in np.ndindex(T, S, A):
            rewards[pair] = rewards[pair] / visits[pair] if visits[pair] else 0
            kernels[pair] = moves[pair] / moves[pair].sum() if moves[pair].any() else default
        flow = reference.project(flow + step_size * rewards, kernels, env.initial.numpy())
        yield flow


def flows_of(learner, iterations):
    flows = []
    fit(learner, iterations, LambdaCallback(on_train_epoch_end=lambda _, learner: flows.append(learner.flow)))
    return np.array(flows)


def test_the_defaults_are_the_papers_algorithm(monkeypatch):
    env, explorers, randint = Recording(mf.Population(mf.games.sis(horizon=4), 5)), {}, torch.randint

    def spy(*arguments, **options):  # the explorers are picked just before each reset
        return explorers.setdefault(len(env.batches), randint(*arguments, **options))

    monkeypatch.setattr(torch, "randint", spy)
    flows = flows_of(mf.MFOML(env), 6)
    picked = {id(steps): explorers[k] for k, steps in enumerate(env.batches)}
    expected = papers_iterates(env, lambda steps, e: picked[id(steps)][e].tolist(), 0.02, True, [0.5, 0.5])
    np.testing.assert_allclose(flows, list(expected), atol=1e-6)


@pytest.mark.parametrize("n_agents", [1, 3, 30])
def test_all_agents_one_iteration_alone_and_another_default_row(n_agents):
    env = Recording(mf.Population(random_games.make(0, coupled=True), n_agents, reward_noise=0.1))
    transition = mf.TabularTransition(history=False, default=[0.2, 0.8, 0])
    flows = flows_of(mf.MFOML(env, mf.FBS(0.1), episodes=3, observe="all", transition=transition), 4)
    expected = papers_iterates(env, lambda *_: range(n_agents), 0.1, False, [0.2, 0.8, 0])
    np.testing.assert_allclose(flows, list(expected), atol=1e-6)


def test_one_random_agent_explores_uniformly_and_it_alone_is_observed():
    env = Recording(mf.Population(random_games.make(0, 1, 1, 4), 5))
    learner = mf.MFOML(env, episodes=4000, initial_policy=[[[1, 0, 0, 0]]])
    fit(learner, 1)
    _, actions, rewards, _ = env.batches[0][0]
    assert (actions != 0).sum(1).max() == 1
    assert (actions != 0).double().mean(0).tolist() == pytest.approx([0.75 / 5] * 5, abs=0.02)
    assert learner.model.reward.means[0, 0, 0].item() == pytest.approx(rewards[actions.sum(1) == 0].mean().item())


def test_regret_on_sis_is_near_an_independent_prototypes():
    game, regrets = mf.games.sis(horizon=5), []
    for seed in range(5):
        learner = mf.MFOML(mf.Population(game, 6), transition=mf.TabularTransition(history=False), seed=seed)
        fit(learner, 50, monitor := mf.RegretMonitor(game))
        regrets.append(monitor.regret)
    assert np.mean(regrets) == pytest.approx(595, abs=70)


def test_one_seed_gives_one_result():
    env = mf.Population(mf.games.congestion(), 5, reward_noise=0.1)
    first, again, other = (flows_of(mf.MFOML(env, seed=seed), 3) for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.allclose(first, other)


def test_it_plays_exactly_the_scheduled_episodes_within_the_environments_limit():
    env = Recording(mf.Population(mf.games.sis(horizon=2), 2))
    env.max_episodes = 10
    learner = mf.MFOML(env, episodes=lambda k: k**3)
    fit(learner, 3)
    assert [len(steps[0][0]) for steps in env.batches] == [1, 8, 10, 10, 7]
    assert learner.episodes_played == 36


def test_nobody_plays_a_forbidden_action():
    game = random_games.make(0, masked=True, sparse=True, holes=True)
    env = Recording(mf.Population(game, 4))
    env.action_mask = game.action_mask
    learner = mf.MFOML(env)
    fit(learner, 3)
    assert all(game.allowed[t, s, a].all() for steps in env.batches for t, (s, a, *_) in enumerate(steps))
    assert not learner.policy[~game.allowed].any()


@pytest.mark.parametrize("shape", [(1, 3, 2), (3, 1, 2), (3, 3, 1)])
def test_sizes_of_one_work(shape):
    game = random_games.make(0, *shape)
    learner = mf.MFOML(mf.Population(game, 1))
    fit(learner, 2, monitor := mf.RegretMonitor(game))
    assert monitor.exploitabilities[-1] == pytest.approx(reference.exploitability(game, learner.policy), abs=1e-12)


def test_an_environment_may_use_numpy_and_reuse_its_arrays():
    class InPlace(Recording):
        def reset(self, n_episodes, generator):
            self.shared = super().reset(n_episodes, generator).numpy().astype(np.int32)
            return self.shared

        def step(self, actions):
            rewards, self.shared[:] = super().step(actions)
            return rewards.tolist(), self.shared

    population = mf.Population(mf.games.sis(horizon=3), 4)
    plain, in_place = (flows_of(mf.MFOML(env, observe="all"), 2) for env in (population, InPlace(population)))
    assert np.array_equal(plain, in_place)


@pytest.mark.parametrize(
    ("spoil", "error", "message"),
    [
        (lambda r, s: (r, s + 2), ValueError, r"next states at t=0: \d at episode 0, agent 0 is outside 0..1"),
        (lambda r, s: (r, s.double()), TypeError, "next states at t=0: expected whole numbers"),
        (lambda r, s: (r.T, s), ValueError, r"rewards at t=0: expected shape \[E, N\] = \[20, 3\]"),
        (lambda r, s: (r * torch.nan, s), ValueError, "rewards at t=0: the value at episode 0, agent 0 is nan"),
        (lambda r, s: r, TypeError, r"expected \(rewards, next states\)"),
    ],
)
def test_a_faulty_environment_is_named(spoil, error, message):
    env = Recording(mf.Population(mf.games.sis(horizon=2), 3))
    env.step = lambda actions, step=env.step: spoil(*step(actions))
    with pytest.raises(error, match=message):
        fit(mf.MFOML(env), 1)


def test_bad_arguments_are_named():
    game = mf.games.sis(horizon=2)
    with pytest.raises(TypeError, match=r"env: Game lacks n_agents, reset, step.*Population"):
        mf.MFOML(game)
    with pytest.raises(ValueError, match="observe: expected one of"):
        mf.MFOML(mf.Population(game, 2), observe="everyone")
    with pytest.raises(ValueError, match=r"episodes\(1\): must be at least 1"):
        fit(mf.MFOML(mf.Population(game, 2), episodes=lambda k: k - 1), 1)
