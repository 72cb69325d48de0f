import pickle

import numpy as np
import pytest
import torch

import mfoml_torch as mf
from mfoml_torch.solvers import driver
from tests import random_games, reference
from tests.formulas import fixed, one_state


class Scripted:
    """Sends the given shares of the population left, one after another, and claims a flow that is false."""

    def __init__(self, *shares):
        self.shares = iter(shares)

    def init(self, game, policy):
        return mf.State(policy, torch.zeros_like(policy))

    def step(self, game, state):
        share = next(self.shares)
        return mf.State(torch.tensor([share, 1 - share], dtype=torch.float64).expand(2, 3, 2), state.flow)


def test_short_of_the_tolerance_it_raises_with_the_best_policy_met():
    with pytest.raises(mf.NotConverged, match=r"0\.08 in 3 steps.*strict=False") as caught:
        mf.solve(mf.games.left_right(), Scripted(1, 0.6, 0), max_steps=3)
    solution = pickle.loads(pickle.dumps(caught.value)).solution
    assert [record.exploitability for record in solution.history] == pytest.approx([0.25, 1, 0.08, 2])
    assert solution.flow[1].sum(-1).tolist() == pytest.approx([0, 0.6, 0.4])
    assert (solution.converged, solution.steps) == (False, 3)


def test_it_stops_at_the_tolerance():
    solution = mf.solve(mf.games.left_right(), Scripted(1, 0.6, 0), tol=0.1)
    assert (solution.converged, solution.steps) == (True, 2)


def test_an_equilibrium_as_warm_start_needs_no_step():
    solution = mf.solve(mf.games.left_right(), initial_policy=np.broadcast_to([2 / 3, 1 / 3], (2, 3, 2)))
    assert (solution.converged, solution.steps) == (True, 0)


def test_a_solver_that_returns_no_policy_is_caught():
    with pytest.raises(ValueError, match="the solver's policy"):
        mf.solve(mf.games.left_right(), Scripted(2))


@pytest.mark.parametrize("shape", [(1, 3, 2), (3, 1, 2), (3, 3, 1), (1, 1, 1)])
def test_sizes_of_one_work(shape):
    game = random_games.make(0, *shape)
    assert reference.exploitability(game, mf.solve(game).policy) < 1e-8


def test_a_float32_game_gets_a_tolerance_that_it_can_reach():
    solution = mf.solve(mf.games.left_right().float())
    assert solution.policy.dtype == torch.float32
    assert solution.policy[0, 0, 0].item() == pytest.approx(2 / 3, abs=1e-4)


def test_only_a_long_solve_shows_progress(capsys, monkeypatch):
    mf.solve(mf.games.left_right())
    assert capsys.readouterr() == ("", "")
    monkeypatch.setattr(driver, "QUIET_SECONDS", 0)
    mf.solve(mf.games.left_right())
    assert "exploitability" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"solver": mf.FBS}, TypeError, "solver: expected an object with init and step"),
        ({"tol": -1}, ValueError, "tol: must be at least 0"),
        ({"max_steps": 1.5}, TypeError, "max_steps: expected a whole number"),
        ({"initial_policy": torch.full((4, 2, 3, 2), 0.5)}, ValueError, "initial_policy: expected one policy"),
    ],
)
def test_bad_arguments_are_named(arguments, error, message):
    with pytest.raises(error, match=message):
        mf.solve(mf.games.left_right(), **arguments)


def test_a_users_solver_gets_its_own_kind_of_game_and_may_change_a_policy_in_place():
    class Labelled(mf.Game):
        share = 2 / 3

    class InPlace:
        def init(self, game, policy):
            return mf.MirrorDescent(1).init(game, policy)

        def step(self, game, state):
            assert isinstance(game, Labelled)
            state.policy[..., 0], state.policy[..., 1] = game.share, 1 - game.share
            return state

    plain = mf.games.left_right()
    with torch.inference_mode():
        solution = mf.solve(Labelled(plain.reward, plain.transition, plain.initial, 2, 2), InPlace(), max_steps=1)
    assert [record.exploitability for record in solution.history] == pytest.approx([0.25, 0])


def test_a_solution_is_not_the_users_own_tensor():
    game = one_state(fixed([[1.0, 0.0]]), 2)
    start = torch.full(game.shape, 0.5, dtype=torch.float64)
    solution = mf.solve(game, initial_policy=start, max_steps=0, strict=False)
    start.zero_()
    assert solution.policy.min() > 0


def test_a_change_in_place_is_seen_after_a_solve_within_a_step():
    class Spoiling:
        def init(self, game, policy=None):
            return mf.State(policy, mf.induced_flow(game, policy))

        def step(self, game, state):
            state = mf.FullSolve().step(game, state)
            found = mf.MirrorDescent(0.1).init(game, state.policy)
            found.policy.fill_(1 / game.n_actions)
            return found

    game = mf.games.congestion()
    history = mf.solve(game, Spoiling(), max_steps=1, strict=False).history
    assert history[1].exploitability == pytest.approx(history[0].exploitability)
