import pickle
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from hypothesis import given, settings

import mfoml_torch as mf
from mfoml_torch.game.policies import uniform_policy
from mfoml_torch.interop import to_gymnasium
from mfoml_torch.interop.agents import against_flow
from tests import random_games
from tests.formulas import F64, Fn
from tests.shocks import plain

gymnasium = pytest.importorskip("gymnasium")
check_env = pytest.importorskip("gymnasium.utils.env_checker").check_env

RICH = plain.make(3, coupled=True, masked=True, terminal=True, discount=0.7, populations=2)


def endless(discount=0.5):
    """Action 1 leads to state 1, which pays 1 less its mass, and action 0 back. All begin in state 0."""
    reward = Fn(lambda m, t, flow: (torch.arange(2) - flow.sum(-1)).unsqueeze(-1))
    return mf.Game(reward, Fn(lambda m, *_: torch.eye(2).expand(2, 2, 2)), [1.0, 0.0], None, 2, discount=discount)


class Walk:
    """A user's simulator. An agent earns the sum of the others' actions, and moves by its own and by chance."""

    n_agents, horizon, n_actions, initial = 4, 3, 2, (0.5, 0.5)

    def reset(self, n_episodes, generator):
        self.generator = generator
        self.states = torch.randint(2, (n_episodes, 4), generator=generator)
        return self.states

    def step(self, actions):
        self.states += actions + torch.randint(2, actions.shape, generator=self.generator)
        self.states %= 2
        return (actions.sum(1, keepdim=True) - actions).double(), self.states


def unpicklable():
    walk = Walk()
    members = {name: getattr(walk, name) for name in ("n_agents", "horizon", "n_actions", "initial", "reset")}
    return SimpleNamespace(**members, step=lambda actions: walk.step(actions), walk=walk)


def through_pettingzoo(population):
    pytest.importorskip("pettingzoo")
    make = lambda: mf.interop.to_pettingzoo(population)  # noqa: E731
    return mf.interop.from_pettingzoo(make, population.horizon, initial=population.initial, ends_early=False)


def episode(view, choose, seed=None, between=lambda: None):
    """Return its observations and rewards, and the flags at its end."""
    observation, info = view.reset(seed=seed)
    seen, rewards, flags = [observation.tolist()], [], [False]
    while not any(flags):
        between()
        observation, reward, *flags, info = view.step(choose(observation, info))
        assert observation in view.observation_space
        seen.append(observation.tolist())
        rewards.append(reward)
    return seen, rewards, flags


def following(game, table):
    """Act by a table, which is looked up from the observation alone."""
    table, rng, several, nodes = table.double().numpy(), np.random.default_rng(0), game.shares is not None, {}

    def choose(observation, info):
        t, state, *rest = observation.tolist()
        if (history := tuple(rest[several:][: t + 1])) and history not in nodes:
            nodes[history] = int(game.tree.path(history[::-1])[-1])
        row = table[*[nodes.get(history, t)] * (game.horizon is not None), *rest[:several], state]
        assert info["action_mask"][row > 0].all()
        return row.cumsum().searchsorted(rng.random() * row.sum(), "right")

    return choose


def assert_earns(view, choose, expected, episodes, slack=1e-6):
    view.reset(seed=0)
    returns = [np.polyval(episode(view, choose)[1][::-1], view.discount) for _ in range(episodes)]
    assert np.mean(returns) == pytest.approx(float(expected), abs=5 * np.std(returns) / episodes**0.5 + slack)


def values(game, policy):
    """Return the best response, its return and that of the policy."""
    flow = mf.induced_flow(game, policy)
    own = (mf.q_values(game, flow, policy).nan_to_num(neginf=0) * flow)[0 if game.horizon else ...].sum()
    return mf.best_response(game, flow), own + mf.exploitability(game, policy), own


@settings(max_examples=10)
@given(random_games.games())
def test_returns_are_those_of_the_exact_values(game):
    view = to_gymnasium(game, policy := random_games.policy_for(game))
    best, most, own = values(game, policy)
    assert_earns(view, following(game, best), most, 400)
    assert_earns(view, following(game, policy), own, 400)


@settings(max_examples=8)
@given(plain.games())
def test_with_shocks_and_populations_a_best_response_gains_the_exploitability(game):
    gain, own, _ = plain.score(game, plain.from_module(policy := plain.reader(game)))
    best = mf.best_response(game, mf.induced_flow(game, policy))
    assert_earns(to_gymnasium(game, policy), following(game, best), own + gain, 500)


def test_without_the_tree_each_episode_has_the_rewards_of_its_history(monkeypatch):
    def rewards_by_path(view, episodes):
        played = (episode(view, lambda *_: 1, seed) for seed in range(episodes))
        return {str(seen): rewards for seen, rewards, _ in played}

    on_tree = rewards_by_path(to_gymnasium(RICH, plain.reader(RICH)), 2000)
    monkeypatch.setattr(against_flow, "_TREE_ENTRIES", 0)
    without = rewards_by_path(to_gymnasium(RICH, plain.reader(RICH)), 15)
    assert len(shared := without.keys() & on_tree.keys()) > 8
    assert np.array([without[x] for x in shared]) == pytest.approx(np.array([on_tree[x] for x in shared]))


@pytest.mark.parametrize("master", [False, True])
def test_in_a_large_crowd_each_step_pays_about_what_it_does_against_the_flow(master):
    policy = plain.reader(RICH) if master else random_games.policy_for(RICH)
    view, crowd = to_gymnasium(RICH, policy), to_gymnasium(mf.Population(RICH, 20_000), policy)
    exact = {str(seen): paid for seen, paid, _ in (episode(view, lambda *_: 1, seed) for seed in range(2000))}
    played = [
        (exact[str(x)], paid) for x, paid, _ in (episode(crowd, lambda *_: 1, s) for s in range(8)) if str(x) in exact
    ]
    assert len(played) > 4
    np.testing.assert_allclose(*zip(*played, strict=True), atol=0.3)


def test_the_others_follow_the_policy_as_it_was_and_the_agent_is_any_of_them():
    view = to_gymnasium(Walk(), policy := torch.eye(2, dtype=F64)[[1, 0, 1], None].repeat(1, 2, 1))
    policy.fill_(0.5)
    assert episode(view, lambda *_: 0)[1:] == ([3, 0, 3], [True, False])
    view = to_gymnasium(mf.Population(endless(), 2, initial_states=[0, 1], horizon=2), policy[0])
    assert {view.reset(seed=seed)[0][1] for seed in range(20)} == {0, 1}


def test_a_stationary_game_begins_in_the_long_run_and_is_truncated():
    view = to_gymnasium(game := endless(), policy := torch.tensor([[0.0, 1], [0, 1]]))
    assert episode(view, lambda *_: 0) == ([[0, 1]] + [[0, 0]] * 10, [0] * 10, [False, True])
    view = to_gymnasium(game, policy := torch.tensor([[0.9, 0.1], [0.5, 0.5]]))
    best, most, _ = values(game, policy)
    assert_earns(view, following(game, best), most, 400, slack=2e-3)


@pytest.mark.parametrize("wrap", [lambda x: x, through_pettingzoo])
def test_a_stationary_environment_is_truncated_in_the_state_that_was_reached(wrap):
    view = to_gymnasium(wrap(mf.Population(endless(), 4, horizon=2)), [[1.0, 0], [1, 0]])
    assert episode(view, lambda *_: 1) == ([[0, 0], [0, 1], [0, 1]], [-1, 0.75], [False, True])


@pytest.mark.parametrize("source", [RICH, mf.Population(RICH, 6)])
def test_a_forbidden_action_is_played_as_the_first_allowed_one(source):
    view, masks = to_gymnasium(source, uniform_policy(RICH)), []

    def allowed(observation, info):
        t, state, population = observation[:3]
        masks.append(info["action_mask"].tolist())
        assert masks[-1] == RICH.action_mask[t, population, state].tolist()
        return 1 if masks[-1][1] else 0

    assert [episode(view, lambda *_: 1, x) for x in range(8)] == [episode(view, allowed, x) for x in range(8)]
    assert [1, 0] in masks


SOURCES = {
    "one step": lambda: (game := random_games.make(0, 1), uniform_policy(game)),
    "float32": lambda: (game := random_games.make(0, masked=True).float(), uniform_policy(game).numpy()),
    "two axes": lambda: (game := mf.games.crowd_motion(horizon=2), uniform_policy(game)),
    "stationary": lambda: (endless(1e-9), torch.eye(2)),
    "no tree": lambda: (game := plain.make(0, 24, 3), plain.reader(game)),
    "crowd": lambda: (mf.Population(RICH, 5, reward_noise=1), plain.reader(RICH)),
    "own": lambda: (Walk(), torch.ones(3, 2, 2) / 2),
    "unpicklable": lambda: (unpicklable(), torch.ones(3, 2, 2) / 2),
    "pettingzoo": lambda: (through_pettingzoo(mf.Population(mf.games.sis(horizon=3), 4)), torch.ones(3, 2, 2) / 2),
}


@pytest.mark.parametrize("name", SOURCES)
def test_it_passes_gymnasiums_checker_without_a_warning(name):
    check_env(to_gymnasium(*SOURCES[name]()))


@pytest.mark.parametrize("name", ["crowd", "own", "unpicklable", "pettingzoo"])
def test_views_of_one_environment_play_side_by_side_as_they_would_alone(name):
    view = to_gymnasium(*(arguments := SOURCES[name]()))
    alone = [episode(view, lambda *_: 1, seed)[1] for seed in range(3)]
    makers = [lambda: view, lambda: to_gymnasium(*arguments), view.spec.make]
    (vector := gymnasium.vector.SyncVectorEnv(makers)).reset(seed=0)
    assert np.stack([vector.step([1, 1, 1])[1] for _ in range(3)], 1).tolist() == alone


@pytest.mark.parametrize("name", ["crowd", "own", "pettingzoo"])
def test_others_may_use_the_environment_meanwhile(name):
    view, (source, policy) = to_gymnasium(*(arguments := SOURCES[name]())), arguments
    before = torch.get_rng_state()
    assert episode(view, lambda *_: 1, 0, lambda: mf.play(source, policy)) == episode(view, lambda *_: 1, 0)
    assert torch.equal(before, torch.get_rng_state())


def test_a_shared_environment_that_cannot_repeat_an_episode_is_refused():
    source, counter = unpicklable(), iter(range(9))
    source.step = lambda actions: (torch.full(actions.shape, float(next(counter))), actions)
    one, two = (to_gymnasium(source, torch.ones(3, 2, 2) / 2) for _ in range(2))
    with pytest.raises(RuntimeError, match="Build an environment for each view"):
        episode(one, lambda *_: 0, between=two.reset)


@pytest.mark.parametrize("name", ["float32", "own"])
def test_a_pickled_view_goes_on_with_its_episode(name):
    (view := to_gymnasium(*SOURCES[name]())).reset(seed=0)
    view.step(0)
    assert pickle.loads(pickle.dumps(view)).step(1)[1] == view.step(1)[1]


def test_faults_are_named(monkeypatch):
    view = to_gymnasium(game := endless(), policy := torch.eye(2))
    with pytest.raises(gymnasium.error.ResetNeeded):
        view.step(0)
    view.reset()
    for call, message in [
        (lambda: view.step(2), r"action: 2 is outside 0\.\.1"),
        (lambda: view.step(-1), "action: must be at least 0"),
        (lambda: view.step(0.5), "action: expected a whole number"),
        (lambda: to_gymnasium(game, policy.expand(3, 2, 2)), "policy: expected one policy"),
        (lambda: to_gymnasium(Walk(), policy), "policy: expected shape"),
        (lambda: to_gymnasium(game, None), "policy"),
        (lambda: to_gymnasium("sis", policy), "lacks n_agents"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            call()
    monkeypatch.setitem(sys.modules, "gymnasium", None)
    with pytest.raises(ImportError, match=r"pip install \"\.\[gymnasium\]\""):
        to_gymnasium(game, policy)
