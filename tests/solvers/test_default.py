import numpy as np
import pytest
import torch
from hypothesis import given

import mfoml_torch as mf
from experiments.game_family import member
from mfoml_torch.solvers.linear import conditions
from tests import random_games, reference


def choice(reward, n=3, horizon=2, initial=None):
    """Action a leads to state a, and `reward` maps the state masses [S] to rewards [S] after the first step."""
    move = torch.eye(n, dtype=torch.float64).expand(n, n, n)

    def rewards(t, flow):
        return torch.as_tensor(reward(flow.sum(-1))).unsqueeze(-1) if t else torch.zeros(n, 1)

    return mf.Game.from_functions(rewards, lambda t, flow: move, initial or [1] + [0] * (n - 1), horizon, n)


APPEAL = torch.tensor([0.0, 0.3, 1.0], dtype=torch.float64)


@pytest.mark.parametrize("name", mf.games.__all__)
def test_it_reaches_1e_8_on_every_built_in_game(name):
    game = getattr(mf.games, name)()
    assert reference.exploitability(game, mf.solve(game).policy) <= 1e-8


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
    assert 0.3 <= solution.exploitability < 0.35  # just above 0.3 in state 0, who each lose 1


def test_a_reward_that_is_not_finite_near_the_equilibrium_is_named():
    game = choice(lambda m: torch.stack([1 + (0.9 - m[0]).sqrt(), 0 * m[0]]), n=2)
    with pytest.raises(mf.NotConverged, match="reward: the value at t=1, state 0, action 0 is nan"):
        mf.solve(game, progress=False)


def test_a_warm_start_saves_steps():
    before, after = mf.games.congestion(), mf.games.congestion(crowding=4.01)
    assert mf.solve(after, initial_policy=mf.solve(before).policy).steps < mf.solve(after).steps - 2


def test_a_game_too_large_to_factorise_takes_the_first_order_path(monkeypatch):
    monkeypatch.setattr(conditions, "_AFFORDABLE_FLOPS", 0)
    monkeypatch.setattr(conditions.Conditions, "derivatives", None)
    game = mf.games.crowd_motion(6, 7, 7)
    assert reference.exploitability(game, mf.solve(game, tol=1e-5).policy) <= 1e-5


def test_newton_refuses_a_game_that_would_not_fit():
    with pytest.raises(ValueError, match="AcceleratedMirrorDescent needs no factorisation"):
        mf.solve(mf.games.crowd_motion(20, 100, 100), mf.Newton())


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
