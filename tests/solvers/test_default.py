import re
import time

import numpy as np
import pytest
import torch
from hypothesis import given
from scipy.optimize import brentq

import mfoml_torch as mf
from experiments.game_family import member
from experiments.hard_games import KINDS, hard_game
from experiments.plain_pass import plain_exploitability
from mfoml_torch.engine import plan
from mfoml_torch.solvers.goal import Goal
from mfoml_torch.solvers.in_turn import InTurn
from mfoml_torch.solvers.methods.switching import Switching
from mfoml_torch.solvers.rules import default_rule
from tests import random_games, reference
from tests.games.small import PLAIN, small


def choice(reward, n=3, horizon=2, initial=None):
    """Action a leads to state a, and `reward` maps the state masses [S] to rewards [S] after the first step."""
    move = torch.eye(n, dtype=torch.float64).expand(n, n, n)

    def rewards(t, flow):
        return torch.as_tensor(reward(flow.sum(-1))).unsqueeze(-1) if t else torch.zeros(n, 1)

    return mf.Game.from_functions(rewards, lambda t, flow: move, initial or [1] + [0] * (n - 1), horizon, n)


APPEAL = torch.tensor([0.0, 0.3, 1.0], dtype=torch.float64)


@pytest.mark.parametrize("name", PLAIN)
def test_it_reaches_1e_8_on_every_built_in_game(name):
    game = small(name)
    assert plain_exploitability(game, mf.solve(game).policy) <= 1e-8


@pytest.mark.parametrize(("parity", "allowed_failures"), [(0, 0), (1, 5)], ids=["monotone", "others"])
def test_it_solves_a_family_of_random_games_and_reports_truly(parity, allowed_failures):
    failures = 0
    for seed in range(2000 + parity, 2200, 2):
        game, scale, *_ = member(seed)
        solution = mf.solve(game, tol=1e-8 * scale, strict=False, progress=False)
        assert solution.exploitability == pytest.approx(
            reference.exploitability(game, solution.policy), abs=1e-11 * scale
        )
        assert solution.converged == (solution.exploitability <= 1e-8 * scale)
        failures += not solution.converged
    assert failures <= allowed_failures


@pytest.mark.parametrize("kind", ["circling", "herding", "epidemic", "network_epidemic", "maze", "congested", "city"])
def test_it_solves_most_games_of_a_hard_kind(kind):
    first, solved = 5000 + [each.__name__ for each in KINDS].index(kind), 0
    for game in map(hard_game, range(first, first + 4 * len(KINDS), len(KINDS))):
        tol = 1e-6 * plain_exploitability(game, torch.full(game.shape, 1 / game.n_actions, dtype=torch.float64))
        solution = mf.solve(game, tol=tol, max_steps=1000, strict=False, progress=False)
        assert solution.converged == (plain_exploitability(game, solution.policy) <= tol)
        if (solved := solved + solution.converged) == 2:
            break
    assert solved == 2


@pytest.mark.parametrize("narrow", [1e-3, 1e-4, 1e-5])
@pytest.mark.parametrize("power", [4, 6])
def test_very_narrow_roads_fill_until_they_take_as_long_as_the_wide_ones(narrow, power):
    capacity, free = np.array([1, 1, narrow, narrow, 2 * narrow]), np.array([1, 1.05, 0.5, 0.6, 0.7])

    def volumes(time):
        return capacity * ((time / free - 1).clip(0) / 0.15) ** (1 / power)

    def reward(t, flow):
        return -torch.tensor(free) * (1 + 0.15 * (flow / torch.tensor(capacity)) ** power)

    game = mf.Game.from_functions(reward, lambda t, flow: torch.ones(1, 5, 1), [1.0], 1, 5)
    expected = volumes(brentq(lambda time: volumes(time).sum() - 1, 1, 2, xtol=1e-15))
    np.testing.assert_allclose(mf.solve(game, max_steps=1000, progress=False).flow.ravel(), expected, rtol=1e-3)


@given(random_games.games())
def test_the_result_is_an_equilibrium_with_its_own_flow(game):
    solution = mf.solve(game)
    assert reference.exploitability(game, solution.policy) <= 1e-8
    np.testing.assert_allclose(solution.flow, reference.flow_of(game, solution.policy), atol=1e-12)
    assert not solution.policy[~game.allowed].any()


@pytest.mark.parametrize(
    ("reward", "accuracy"),
    [
        (lambda m: APPEAL - m.log(), 1e-8),
        (lambda m: APPEAL.numpy() - np.log(m.numpy() + 1e-30), 1e-8),
        (lambda m: APPEAL - (m + 1e-30).log().detach(), 1e-8),
        (lambda m: APPEAL.float() - (m.float() + 1e-30).log(), 1e-4),
        (lambda m: (APPEAL - (m + 1e-30).log()).round(decimals=7), 1e-4),
        (lambda m: 1e6 + APPEAL - m.log(), 1e-5),
        (lambda m: 1e-9 * (APPEAL - m.log()), 1e-8),
    ],
    ids=["bare log", "numpy", "detached", "float32", "rounded", "offset", "tiny"],
)
def test_awkward_rewards_give_the_softmax_of_the_appeal(reward, accuracy):
    solution = mf.solve(choice(reward, horizon=3))
    torch.testing.assert_close(solution.flow[2].sum(-1), APPEAL.softmax(0), atol=accuracy, rtol=0)


def test_a_huge_penalty_does_not_loosen_the_default_tolerance():
    game = choice(lambda m: torch.tensor([0, 0.3, 0.1, 0.2, -1e9]) - m, n=5)
    assert reference.exploitability(game, mf.solve(game).policy) < 1e-8


def test_a_game_without_an_equilibrium_ends_with_the_best_policy_met():
    game = choice(lambda m: torch.stack([1.0 - 2 * (m[0] > 0.3), 0 * m[0]]), n=2)
    with pytest.raises(mf.NotConverged, match="continuous in the flow") as caught:
        mf.solve(game, progress=False)
    solution = caught.value.solution
    assert solution.exploitability == min(record.exploitability for record in solution.history)
    assert solution.steps < 1000
    assert 0.3 <= solution.exploitability < 0.35  # just above 0.3 in state 0, who each lose 1


def test_a_reward_that_is_not_finite_near_the_equilibrium_is_named():
    game = choice(lambda m: torch.stack([1 + (0.9 - m[0]).sqrt(), 0 * m[0]]), n=2)
    with pytest.raises(mf.NotConverged, match="reward: the value at t=1, state 0, action 0 is nan"):
        mf.solve(game, progress=False)


def test_a_warm_start_saves_steps():
    before, after = mf.games.congestion(), mf.games.congestion(crowding=4.01)
    assert mf.solve(after, initial_policy=mf.solve(before).policy).steps < mf.solve(after).steps - 2


def test_a_game_too_large_to_factorise_takes_the_first_order_path(monkeypatch):
    monkeypatch.setattr(plan, "_AFFORDABLE_FLOPS", 0)
    monkeypatch.setattr(mf.Newton, "_step", None)
    game = mf.games.crowd_motion(6, 7, 7)
    assert reference.exploitability(game, mf.solve(game, tol=1e-5).policy) <= 1e-5


def test_with_no_newton_to_follow_the_first_order_path_sits_out_a_plateau(monkeypatch):
    monkeypatch.setattr(plan, "_AFFORDABLE_FLOPS", 0)
    game = mf.games.crowd_motion(3, 30, 30)
    alone = mf.solve(game, mf.AcceleratedMirrorDescent(), max_steps=1000, strict=False, progress=False)
    solution = mf.solve(game, tol=alone.exploitability, max_steps=2000, progress=False)
    assert plain_exploitability(game, solution.policy) <= 1.01 * alone.exploitability


def test_newton_is_the_last_resort_where_it_takes_more_memory_than_the_game_deserves(monkeypatch):
    for room in ("_AFFORDABLE_ENTRIES", "_PER_UNKNOWN"):
        monkeypatch.setattr(plan, room, 0)
    game = mf.games.crowd_motion(3, 14, 14)
    solution = mf.solve(game, progress=False)
    assert plain_exploitability(game, solution.policy) < 1e-8
    assert not mf.solve(game, mf.AcceleratedMirrorDescent(), max_steps=solution.steps, strict=False).converged


@pytest.mark.parametrize("seed", [10_022, 10_062, 10_102, 10_552, 30_124])
def test_newton_keeps_its_last_digits_where_its_system_is_nearly_singular(seed):
    game, scale, *_ = member(seed)
    assert reference.exploitability(game, mf.solve(game, mf.Newton(), tol=1e-10 * scale).policy) <= 1.01e-10 * scale


@pytest.mark.parametrize("make", [mf.games.congestion, mf.games.random_linear, lambda: mf.games.crowd_motion(3, 6, 6)])
def test_float32_games_and_inference_mode_work(make):
    with torch.inference_mode():
        solution = mf.solve(make().float())
    assert solution.policy.dtype == solution.flow.dtype == torch.float32
    assert reference.exploitability(make(), solution.policy.double()) < 2e-4


def test_a_solve_leaves_no_trace_in_the_game():
    game = mf.games.left_right()
    mf.solve(game)
    game.reward.payoffs[2, 2] = -3
    assert mf.solve(game).policy[0, 0, 0].item() == pytest.approx(3 / 4)


def test_a_long_cyclic_game_settles_where_newton_stalls():
    game = mf.games.garnet(12)
    assert not mf.solve(game, mf.Newton(), strict=False).converged
    assert reference.exploitability(game, mf.solve(game, tol=1e-8, max_steps=1000).policy) <= 1e-8


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_switching_ends_the_circling_of_ascent_among_many_classes(dtype):
    game = mf.games.graphon_sis(40, 80).to(dtype)
    near = mf.solve(game, mf.ProjectedAscent(), tol=1e-4)
    assert near.exploitability > 1e-6
    solution = mf.solve(game, Switching(), initial_policy=near.policy, tol=1e-9, max_steps=5)
    assert plain_exploitability(game.double(), solution.policy.double()) < 1e-9


@given(random_games.games())
def test_switching_keeps_to_allowed_actions_and_reports_truly(game):
    solution = mf.solve(game, Switching(), strict=False, max_steps=2)
    assert solution.exploitability == pytest.approx(reference.exploitability(game, solution.policy), abs=1e-12)
    assert not solution.policy[~game.allowed].any()


def test_switching_leaves_a_mixed_equilibrium_to_other_methods():
    game = mf.games.left_right()
    near = mf.solve(game, mf.MirrorDescent(1.0), tol=1e-3).policy
    assert Switching().step(game, Switching().init(game, near)).stalled


def test_a_state_of_the_default_solver_is_data_that_can_be_stepped_twice():
    game, states = mf.games.garnet(8), []
    mf.solve(game, callback=lambda step, state: states.append(state) or step == 4)
    again = [InTurn(Goal(every_step=True), default_rule).step(game, states[2]) for _ in range(2)]
    for state in again:
        torch.testing.assert_close(state.policy, states[3].policy)


def test_a_solve_repeats_to_the_last_digit():
    one, two = (mf.solve(mf.games.ad_auction(6, 9)) for _ in range(2))
    assert one.steps == two.steps
    assert torch.equal(one.policy, two.policy)


def test_giving_up_says_what_was_tried_and_found():
    with pytest.raises(mf.NotConverged, match=r"It tried .*Newton.*transitions read the flow"):
        mf.solve(mf.games.garnet(20), max_steps=12)


def test_the_time_limit_ends_a_newton_step_that_is_under_way(monkeypatch):
    game, calls = mf.games.graphon_sis(20, 60), []
    game.transition.register_forward_hook(lambda *_: calls.append(None))
    monkeypatch.setattr(time, "perf_counter", lambda: len(calls))  # a clock that ticks with each call of the module
    mf.solve(game, mf.Newton(), tol=0, max_steps=1, strict=False, progress=False)
    whole = len(calls)
    calls.clear()
    solution = mf.solve(game, mf.Newton(), tol=0, max_seconds=whole - 26, strict=False, progress=False)
    assert solution.steps == 0
    assert len(calls) <= whole - 24


def test_a_shortfall_names_only_what_a_user_can_find():
    with pytest.raises(mf.NotConverged, match="It tried") as error:
        mf.solve(mf.games.aiyagari(30), max_steps=8)
    assert [name for name in re.findall(r"\b(?:[A-Z][a-z]+){2,}\b", str(error.value)) if not hasattr(mf, name)] == []
    assert "late step" not in str(error.value)
