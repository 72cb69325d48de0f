"""Transitions that read the flow: the default solver works on rough flows, and reports exact ones."""

import numpy as np
import pytest
import torch
from hypothesis import given

import mfoml_torch as mf
from experiments import coupled_games
from experiments.hard_games import Formula
from experiments.plain_pass import plain_exploitability
from mfoml_torch.engine import plan
from mfoml_torch.engine.evaluation import Evaluation
from mfoml_torch.engine.monotonicity import breaks_monotonicity
from mfoml_torch.solvers.base import problem_of
from tests import random_games, reference


@given(random_games.games())
def test_as_many_sweeps_as_there_are_levels_give_the_exact_flow(game):
    policy = random_games.policy_for(game)
    with torch.no_grad(), problem_of(game) as (problem, layout):
        here = problem.evaluate(problem.game.uniform())
        for _ in range(problem.timeline.depth):
            here = Evaluation(problem.game, policy, guess=here.flow)
        assert here.rough
        np.testing.assert_allclose(layout.public_flow(here.flow), reference.flow_of(game, policy), atol=1e-12)
        assert here.exploitability == pytest.approx(reference.exploitability(game, policy), abs=1e-10)


@pytest.mark.parametrize(
    "make",
    [
        lambda: mf.games.sis(25),
        lambda: mf.games.sis(25).float(),
        lambda: mf.games.graphon_sis(30, 20),
        lambda: mf.games.new_strain(9),
        coupled_games.age_groups,
    ],
    ids=["dense", "float32", "sparse", "shocks", "populations"],
)
def test_all_that_a_solve_reports_is_scored_on_the_exact_flow(make):
    game, states = make(), []
    solution = mf.solve(game, callback=lambda _, state: states.append(state))
    accuracy = 1000 * torch.finfo(solution.flow.dtype).eps
    scores = [record.exploitability for record in solution.history[1:]]
    for score, state in [*dict(zip(scores, states, strict=True)).items(), (solution.exploitability, solution)]:
        assert score == pytest.approx(mf.exploitability(game, state.policy).item(), abs=accuracy)
        torch.testing.assert_close(state.flow, mf.induced_flow(game, state.policy), atol=accuracy, rtol=0)


def test_a_step_calls_the_transition_far_less_than_once_for_each_level():
    game, calls = mf.games.sis(), []
    game.transition.register_forward_hook(lambda *_: calls.append(None))
    solution = mf.solve(game)
    assert len(calls) < solution.steps * game.horizon / 5
    assert reference.exploitability(game, solution.policy) < 1e-9


def test_steps_on_rough_flows_count_when_max_steps_comes_between_two_exact_ones():
    game = mf.games.graphon_sis(30, 20)
    early, late = (mf.solve(game, max_steps=steps, strict=False) for steps in (10, 25))
    assert (early.steps, late.steps) == (10, 25)
    assert late.exploitability < early.exploitability


def test_a_transition_that_refuses_a_guess_is_called_level_by_level():
    plain = mf.games.sis(12)

    def moves(flow):
        return plain.transition(None, flow) * (torch.nan if flow[..., 1, :].sum(-1).max() > 0.99 else 1)

    game = mf.Game(plain.reward, Formula(moves), plain.initial, 12, 2)
    with problem_of(game) as (problem, _):
        all_ill = torch.tensor([[0, 0], [0.5, 0.5]], dtype=torch.float64).expand(12, 2, 2)
        here = Evaluation(problem.game, problem.game.uniform(), guess=all_ill)
    assert not here.rough
    np.testing.assert_allclose(here.flow, reference.flow_of(plain, here.policy), atol=1e-12)


@pytest.mark.parametrize("name", ["cyber_security", "distancing", "corruption", "random_access"])
def test_it_solves_games_of_the_literatures_kinds(name):
    game = coupled_games.GAMES[name]()
    assert plain_exploitability(game, mf.solve(game).policy) < 1e-7


def test_a_gate_that_jams_is_given_up_with_the_reason():
    """Rushing gets through for sure until three in ten do it, and then never. Walking does half of the time."""

    def moves(flow):
        rushes = (flow[..., 0].sum(-1) <= 0.3).double()
        through = torch.stack([rushes, torch.full_like(rushes, 0.5)], -1).unsqueeze(-2)
        return torch.stack([1 - through, through], -1)

    game = mf.Game(Formula(lambda flow: flow.new_tensor([[0], [1]])), Formula(moves), [1.0, 0.0], 8, 2)
    with pytest.raises(mf.NotConverged, match=r"no way to improve.*read the flow.*No method came near") as caught:
        mf.solve(game, progress=False)
    assert caught.value.solution.steps < 1000


def test_a_congested_crowd_that_is_too_large_for_newton_is_told_why(monkeypatch):
    monkeypatch.setattr(plan, "_AFFORDABLE_FLOPS", 0)
    with pytest.raises(mf.NotConverged, match=r"not monotone.*moving costs more"):
        mf.solve(mf.games.congested_crowd(20, 10), max_steps=30, progress=False)


@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (lambda: mf.games.congested_crowd(5, 4), True),
        (lambda: mf.games.congested_crowd(5, 4).float(), True),
        (lambda: mf.games.crowd_motion(3, 5, 5), False),
        (mf.games.beach_bar, False),
        (mf.games.congestion, False),
        (lambda: mf.games.congestion().float(), False),
    ],
)
def test_crowding_that_hits_some_actions_harder_is_found_not_to_be_monotone(make, expected):
    with torch.no_grad(), problem_of(make()) as (problem, _):
        assert breaks_monotonicity(problem.structure) == expected
