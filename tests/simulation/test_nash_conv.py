import copy
import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import mfoml_torch as mf
from mfoml_torch.simulation.nash import chain
from tests import random_games, reference
from tests.formulas import F64, Fn
from tests.training import fit


def undeclared(game):
    game = copy.deepcopy(game)
    game.reward.depends_on = game.transition.depends_on = "flow"
    return game


def against_brute_force(game, n_agents, shared, fixed):
    policy = random_games.policy_for(game, batch=() if shared else (n_agents,))
    states = [i % 3 % game.n_states for i in range(n_agents)] if fixed else None
    initials = np.eye(game.n_states)[states] if fixed else [game.initial.numpy()] * n_agents
    result = mf.nash_conv(mf.Population(game, n_agents, initial_states=states, reward_noise=1), policy)
    assert result.exact
    expected = reference.nash_conv(game, policy.expand(n_agents, *game.shape), initials)
    assert result.lower == result.upper == pytest.approx(expected, abs=1e-9)
    return result.method


@settings(max_examples=40)
@given(random_games.games(horizon=3, n_states=2, n_actions=2), st.integers(1, 4), st.booleans(), st.booleans())
def test_any_small_game_equals_brute_force(game, n_agents, shared, fixed):
    assert against_brute_force(game, n_agents, shared, fixed) == "chain"


@pytest.mark.parametrize("shape", [(1, 2, 2), (2, 3, 2), (3, 1, 3), (3, 2, 1), (5, 2, 2)])
def test_other_shapes_equal_brute_force(shape):
    against_brute_force(random_games.make(0, *shape, coupled=True), 3, False, False)


class OwnCrowd(torch.nn.Module):
    def __init__(self, depends_on):
        super().__init__()
        self.depends_on = depends_on

    def forward(self, t, flow):
        crowds = {
            "own state": flow.sum(-1, True),
            "own action": flow.sum(-2, True),
            "own pair": flow,
            "nothing": 0 * flow,
        }
        crowd = crowds.get(self.depends_on, flow.flip(-1, -2) + flow)
        return torch.tensor([[0.0, 0.3], [0.2, -0.1]]).double() * (t[..., None, None] + 1) + (5 * crowd).sin()


@pytest.mark.parametrize("reads", ["nothing", "own state", "own action", "own pair", "flow"])
@pytest.mark.parametrize(("n_agents", "shared", "fixed"), [(1, True, False), (4, True, True), (3, False, False)])
def test_declared_structure_equals_brute_force(reads, n_agents, shared, fixed):
    base = random_games.make(5, 3, 2, 2, masked=True)
    base.transition.depends_on = "nothing"
    game = mf.Game(OwnCrowd(reads), base.transition, base.initial, 3, 2, action_mask=base.action_mask)
    assert against_brute_force(game, n_agents, shared, fixed) == "independent"


def test_a_linear_crowd_of_a_thousand_matches_its_closed_form():
    # The others' mean share is (N - 1) / N of the mean field's, and the agent's own 1 / N costs the same everywhere.
    game, n = mf.games.congestion(), 1000
    policy = random_games.policy_for(game)
    expected = reference.exploitability(mf.games.congestion(crowding=4 * (n - 1) / n), policy)
    for given_policy in (policy, policy + 1e-14 * random_games.policy_for(game, batch=(n,))):
        result = mf.nash_conv(mf.Population(game, n), given_policy)
        assert result.exact
        assert result.upper == pytest.approx(expected, abs=1e-9)


def test_fixed_states_shift_a_linear_crowd_by_the_deviators_own_path():
    game, states = mf.games.congestion(3, 3), [0] * 100 + [2] * 300
    policy, gains = random_games.policy_for(game), []
    paths = [reference.flow_of(mf.games.congestion(3, 3, initial=start), policy) for start in np.eye(3)[[0, 2]]]
    for start, path in zip(np.eye(3)[[0, 2]], paths, strict=True):
        others = torch.tensor(100 * paths[0] + 300 * paths[1] - path) / 400
        frozen = mf.Game.from_functions(lambda t, _, x=others: game.reward(t, x[t]), game.transition, start, 3, 3)
        gains.append(reference.exploitability(frozen, policy))
    result = mf.nash_conv(mf.Population(game, 400, initial_states=states), policy)
    assert result.upper == pytest.approx(0.25 * gains[0] + 0.75 * gains[1], abs=1e-9)


def test_sis_is_exact_for_twenty_agents_and_near_the_mean_field():
    game = mf.games.sis(5)
    policy = random_games.policy_for(game)
    result = mf.nash_conv(mf.Population(game, 20), policy)
    assert result.exact
    assert result.upper == pytest.approx(reference.exploitability(game, policy), abs=0.1)


def test_a_search_that_is_cut_short_brackets_the_exact_value(monkeypatch):
    env = mf.Population(mf.games.sis(8), 3)
    policy = mf.solve(env.game).policy
    exact = mf.nash_conv(env, policy)
    monkeypatch.setattr(chain, "_SEARCH_WORK", 1)
    cut = mf.nash_conv(env, policy)
    assert (exact.exact, cut.exact) == (True, False)
    assert cut.lower - 1e-12 <= exact.upper <= cut.upper


@pytest.mark.parametrize("game", [mf.games.beach_bar(), mf.games.sis(4)], ids=["free", "coupled"])
def test_sampled_intervals_cover_the_exact_value(game, monkeypatch):
    states = [0, 1, 1] * 3
    policy = torch.lerp(mf.solve(game).policy, random_games.policy_for(game), 0.1)
    exact = mf.nash_conv(mf.Population(game, 9, initial_states=states), policy).upper
    monkeypatch.setattr(chain, "_MAX_WORK", 0)
    env = mf.Population(undeclared(game), 9, initial_states=states)
    results = [mf.nash_conv(env, policy, seed=seed, episodes=320) for seed in range(20)]
    assert {(result.method, result.exact) for result in results} == {("sampled", False)}
    assert sum(result.lower <= exact <= result.upper for result in results) >= 18
    assert np.mean([result.upper - result.lower for result in results]) < 0.3
    assert results[3] == mf.nash_conv(env, policy, seed=3, episodes=320)


def bridge(capacity, declared):
    """Action 0 crosses a bridge, which leads to a prize unless it is overloaded. The other two lead nowhere."""

    def transition(t, flow):
        prize = float(flow[0, 0] <= capacity)
        return torch.tensor([[1 - prize, prize], [1.0, 0], [1, 0]]).expand(2, 3, 2)

    def reward(t, flow):
        return torch.tensor([[0.0], [1.0 if flow[1].sum() <= capacity else -1.0]])

    def free(t, flow):
        return torch.tensor([[0.0, 1], [1, 0], [1, 0]]).expand(2, 3, 2)

    reward.depends_on, free.depends_on = "own state", "nothing"
    return mf.Game.from_functions(reward, free if declared else transition, [1, 0], 2, 3)


def test_a_threshold_that_only_finite_crowds_cross_is_found_by_sampling(monkeypatch):
    env, policy = mf.Population(bridge(0.61, False), 6), torch.tensor([0.5, 0.25, 0.25]).expand(2, 2, 3)
    monkeypatch.setattr(chain, "_MAX_WORK", 0)
    result = mf.nash_conv(env, policy, episodes=400)
    assert result.lower <= 0.5 * (1 + 5 + 10) / 32 <= result.upper < 0.4  # at most 2 of the 5 others cross


@pytest.mark.parametrize("inside", [23, 46, 92])
def test_a_crowd_exactly_at_capacity_is_within_it(inside):
    policy = torch.eye(3)[[0] * inside + [1] * (100 - inside)].view(100, 1, 1, 3).expand(100, 2, 2, 3)
    assert mf.nash_conv(mf.Population(bridge(inside / 100, True), 100), policy).upper == pytest.approx(0, abs=1e-12)


def el_farol(fits, n_states, n_agents=10, reads="flow", moves="nothing", **options):
    """Going pays 1 if the share who go `fits`, and else -1."""
    reward = Fn(lambda m, t, flow: torch.where(fits(flow.sum(-2, keepdim=True)), 1.0, -1.0) * torch.tensor([1, 0]))
    stay = Fn(lambda *_: torch.eye(n_states, dtype=F64)[:, None])
    reward.depends_on, stay.depends_on = reads, moves
    return mf.Population(mf.Game(reward, stay, [1 / n_states] * n_states, 2, 2, **options), n_agents)


def going(env, chance):
    return torch.tensor([chance, 1 - chance], dtype=F64).expand(env.game.shape)


@pytest.mark.parametrize(
    "env",
    [
        el_farol(lambda x: x <= 0.6, 1),
        el_farol(lambda x: x < 0.7, 1, moves="flow"),
        el_farol(lambda x: x <= 0.6, 2, reads="own action"),
        el_farol(lambda x: x < (6 + 0.5) / 10, 2),
        el_farol(lambda x: x <= 0.75, 2, 8),
    ],
)
def test_a_threshold_that_rounding_cannot_decide_is_exact(env):
    others = env.n_agents - 1
    pay = 2 * sum(math.comb(others, k) for k in range(6)) / 2**others - 1  # there are six seats
    assert mf.nash_conv(env, going(env, 0.5)).upper == pytest.approx(pay)


@pytest.mark.parametrize(
    "env",
    [
        el_farol(lambda x: x <= 0.6, 2),  # 0.2 + 0.4 is above 0.6
        el_farol(lambda x: x <= 0.6, 2, moves="flow"),
        el_farol(lambda x: x <= 0.5, 5, 100),  # sampled
        el_farol(lambda x: 100 * x <= 7, 1, 100, "own action"),  # 100 * 0.07 is above 7
        el_farol(lambda x: x <= torch.tensor([0.7]), 1, reads="own action"),  # and 0.7 is above its float32
        el_farol(lambda x: x <= 0.6, 1, shares=[0.5, 0.5]),
    ],
)
def test_a_jump_that_rounding_would_decide_is_refused(env):
    with pytest.raises(ValueError, match=r"reward: its value at t=0.*jumps at a share that \d+ agents can hit"):
        mf.nash_conv(env, going(env, 0.5))


def test_a_sampled_interval_allows_for_a_jump_that_no_episode_shows():
    env = el_farol(lambda x: x > 0.705, 5, 100)  # going pays only in a crowd that comes one time in 40,000
    env.game.reward.register_forward_hook(lambda _, arguments, pay: pay.clamp(min=0))
    result, chance = (
        mf.nash_conv(env, going(env, 0.5), episodes=320),
        sum(math.comb(99, k) for k in range(70, 100)) / 2**99,
    )
    assert result.method == "sampled"
    assert result.lower <= chance <= result.upper < 0.05


def test_a_module_is_asked_of_the_policy():
    def refuse(result):
        raise ValueError(f"{result.flow[0, 0, 0]:.0%} go.")

    (env := el_farol(lambda x: x < 0.65, 1)).game.reward.check_result = refuse
    with pytest.raises(ValueError, match="30% go"):
        mf.nash_conv(env, going(env, 0.3))


def test_structure_that_is_not_declared_is_never_called_exact():
    game = undeclared(mf.games.congestion())
    assert not mf.nash_conv(mf.Population(game, 1000), random_games.policy_for(game), episodes=32).exact


@pytest.mark.parametrize(("name", "claim"), [("reward", "own state"), ("transition", "nothing"), ("reward", "all")])
def test_a_false_declaration_is_refused(name, claim):
    game = random_games.make(0, coupled=True)
    getattr(game, name).depends_on = claim
    with pytest.raises(ValueError, match=f"{name}.depends_on"):
        mf.nash_conv(mf.Population(game, 2), random_games.policy_for(game))


def test_policies_for_another_number_of_agents_are_refused():
    game = mf.games.sis(3)
    with pytest.raises(ValueError, match=r"\[4, 3, 2, 2\], got \[5, 3, 2, 2\]"):
        mf.nash_conv(mf.Population(game, 4), random_games.policy_for(game, batch=(5,)))


def test_nash_regret_charges_each_episode_the_profile_with_its_explorer():
    game, states = mf.games.sis(3), [0, 1, 1]
    first, monitor = random_games.policy_for(game), mf.RegretMonitor(game, nash=True)
    learner = mf.MFOML(mf.Population(game, 3, initial_states=states), episodes=7, initial_policy=first)
    logged = fit(learner, 1, monitor).callback_metrics
    profiles = [[np.full(game.shape, 0.5) if i == explorer else first for i in range(3)] for explorer in range(3)]
    expected = np.mean([reference.nash_conv(game, profile, np.eye(2)[states]) for profile in profiles])
    assert monitor.nash_regret == logged["nash_regret_lower"].item() == pytest.approx(7 * expected)
    assert logged["nash_conv"].item() == pytest.approx(
        reference.nash_conv(game, [learner.policy] * 3, np.eye(2)[states])
    )


def test_a_rare_move_that_reads_the_flow_refutes_a_declaration():
    def transition(t, flow):
        rare = 1e-5 * flow[0, 0]
        return torch.stack([1 - rare, rare]).expand(2, 2, 2)

    transition.depends_on = "nothing"
    game = mf.Game.from_functions(lambda t, flow: -flow, transition, [0.5, 0.5], 3, 2)
    with pytest.raises(ValueError, match=r"transition\.depends_on"):
        mf.nash_conv(mf.Population(game, 3), torch.full(game.shape, 0.5))
