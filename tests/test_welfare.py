import itertools
import math
import runpy
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given, settings

import mfoml_torch as mf
from tests import random_games, reference
from tests.formulas import F64, Fn


@given(random_games.games())
def test_welfare_is_the_mean_return(game):
    policies = random_games.policy_for(game, batch=(2,))
    assert mf.social_welfare(game, policies).tolist() == pytest.approx([reference.welfare(game, p) for p in policies])


def test_braess_costs_92_alone_and_83_with_a_planner(monkeypatch):
    folder = Path(__file__).parents[1] / "experiments"
    monkeypatch.syspath_prepend(folder)
    script = runpy.run_path(str(folder / "tolls.py"))
    game = script["braess"]()
    assert mf.social_optimum(game).welfare == pytest.approx(-83)
    assert mf.price_of_anarchy(game) == pytest.approx(92 / 83)
    assert script["learn_tolls"](game, game.shape, 0.3, 25)[-1] == pytest.approx(-83, abs=0.05 * 9)


def test_the_planner_beats_a_grid_of_policies_where_transitions_follow_the_flow():
    game, best = mf.games.sis(4), -np.inf
    for shares in itertools.product(np.linspace(0, 1, 9), repeat=3):  # only the healthy gain by keeping distance
        policy = np.tile([1.0, 0.0], (4, 2, 1))
        policy[:3, 0] = np.stack([1 - np.array(shares), shares], -1)
        best = max(best, reference.welfare(game, policy))
    optimum = mf.social_optimum(game)
    assert optimum.welfare == pytest.approx(reference.welfare(game, optimum.policy))
    assert best - 1e-9 <= optimum.welfare < best + 0.01
    assert (optimum.converged, optimum.upper) == (False, math.inf)
    with pytest.raises(ValueError, match=r"its transition reads the flow.*lower bound on the price"):
        mf.price_of_anarchy(game)


@given(random_games.games(horizon=2))
@settings(max_examples=8)
def test_no_equilibrium_and_no_nearby_policy_beats_the_planner(game):
    optimum = mf.social_optimum(game)
    nearby = torch.lerp(optimum.policy, random_games.policy_for(game, batch=(20,)), 0.01)
    assert mf.social_welfare(game, torch.cat([nearby, mf.solve(game).policy[None]])).max() <= optimum.welfare + 1e-7
    assert mf.social_welfare(game, random_games.policy_for(game, batch=(50,))).max() <= optimum.upper + 1e-12


def test_a_ratio_across_zero_is_refused():
    pigou = mf.Game.from_functions(
        lambda t, flow: 0.9 - torch.stack([flow[:, 0], torch.ones(1)], -1), lambda t, flow: [[[1], [1]]], [1], 1, 2
    )
    with pytest.raises(ValueError, match=r"-0\.1\d* at the equilibrium and 0\.15 at the optimum"):
        mf.price_of_anarchy(pigou)


def test_pigous_four_thirds_from_nested_lists_in_inference_mode():
    pigou = mf.Game.from_functions(lambda t, flow: [[-flow[0, 0], -1.0]], lambda t, flow: [[[1], [1]]], [1], 1, 2)
    with torch.inference_mode():
        assert mf.price_of_anarchy(pigou) == pytest.approx(4 / 3, rel=1e-4)


def one_state(reward, n_actions, horizon=1):
    return mf.Game(Fn(lambda m, t, flow: reward(flow)), Fn(lambda *_: torch.ones(1, 1, 1)), [1.0], horizon, n_actions)


def on_last(values, others):
    """Rewards `[..., 1, A]` that are `others`, except for the last action."""
    return torch.cat([others[..., :-1], values[..., -1:]], -1)


@pytest.mark.parametrize(
    ("reward", "n_actions", "best"),
    [
        (lambda x: on_last(2 * x**2, 1 + 0 * x), 5, 2),  # convex
        (lambda x: -x, 50, -1 / 50),
        (lambda x: -x.clamp(min=1e-20).log(), 7, math.log(7)),
        (lambda x: on_last(-(x.clamp(min=0) ** 4), 0 * x - 1), 2, 0.8 * 0.2**0.25 - 1),  # Pigou's, of degree 4
    ],
)
def test_an_optimum_is_proved_where_the_welfare_is_concave_or_convex(reward, n_actions, best):
    optimum = mf.social_optimum(one_state(reward, n_actions, horizon=2))
    assert optimum.converged
    assert (optimum.welfare, optimum.upper) == pytest.approx((2 * best, 2 * best), abs=1e-6)


@pytest.mark.parametrize(
    ("reward", "n_actions", "found"),
    [
        (lambda x: on_last(3 * x**200 - x, -x), 40, 2),  # at one vertex of many
        (lambda x: on_last(x - 0.9, -x), 60, 0.1),  # one rising direction of many
        (lambda x: -x + 2 * (-(((x[..., :1] - 0.9) / 0.003) ** 2)).exp(), 2, 1.17),
        (lambda x: -x + 9 * (-(((x[..., :1] - 0.123) / 1e-8) ** 2)).exp(), 2, -0.5),  # no search finds these
        (lambda x: -x + 9 * ((x[..., :1] - 0.123).abs() < 1e-8), 2, -0.5),
        (lambda x: -x + 9 * (1 - (x[..., :1] - 0.123).abs() / 1e-8).clamp(min=0), 2, -0.5),
    ],
)
def test_a_hidden_peak_is_searched_for_and_no_optimum_is_claimed(reward, n_actions, found):
    optimum = mf.social_optimum(game := one_state(reward, n_actions))
    assert optimum.welfare >= found - 1e-6
    assert (optimum.converged, optimum.upper) == (False, math.inf)
    with pytest.raises(ValueError, match="local one"):
        mf.price_of_anarchy(game, optimum.policy)


@pytest.mark.parametrize("penalty", [lambda share: 1e9 * share, lambda share: 1e12 + 0 * share])
def test_a_huge_penalty_on_another_action_hides_no_optimum(penalty):
    def reward(flow):
        return torch.cat([1 + 0 * flow[..., :4], 2 * flow[..., 4:5] ** 2, -penalty(flow[..., 5:])], -1)

    optimum = mf.social_optimum(one_state(reward, 6))
    assert optimum.welfare == pytest.approx(2)


def test_of_several_equilibria_the_worst_must_be_named():
    standards = one_state(lambda x: x * torch.tensor([2, 1]), 2)  # the equilibria earn 2, 1 and 2/3
    spillover = one_state(lambda x: 1 + x[..., :1], 2)  # monotone, but every policy is an equilibrium
    for game, worst, price in [(standards, [1 / 3, 2 / 3], 3), (spillover, [0, 1], 2)]:
        with pytest.raises(ValueError, match=r"not strictly monotone.*pass the worst as policy"):
            mf.price_of_anarchy(game)
        assert mf.price_of_anarchy(game, [[worst]]) == pytest.approx(price)


def stationary(rewards, targets):
    """From state 0, each pair earns its reward and leads to its target."""
    moves = torch.eye(len(targets), dtype=F64)[torch.tensor(targets)]
    reward = Fn(lambda *_: torch.tensor(rewards, dtype=F64))
    return mf.Game(reward, Fn(lambda *_: moves), torch.eye(len(targets))[0], None, 2, discount=0.9)


@pytest.mark.parametrize(
    ("rewards", "targets", "earned"),
    [
        ([[10, 0], [0, 0]], [[1, 1], [1, 1]], 10),
        ([[10, 0], [1, 1]], [[1, 0], [1, 1]], 19),  # with a pension
        ([[-3, 0], [0, 0], [0, 0]], [[1, 2], [2, 2], [1, 1]], -3),  # the end is a cycle
    ],
)
def test_a_task_that_ends_gets_its_return_from_a_horizon(rewards, targets, earned):
    game, policy = stationary(rewards, targets), torch.tensor([[1.0, 0]] * len(targets))
    with pytest.raises(ValueError, match=r"task that ends.*policy.expand"):
        mf.social_welfare(game, policy.expand(2, -1, -1))
    finite = mf.Game(game.reward, game.transition, game.initial, 200, 2, discount=0.9)
    assert mf.social_welfare(finite, policy.expand(200, *policy.shape)).item() == pytest.approx(earned)


def test_a_task_whose_only_cost_is_the_crowd_on_the_way_is_refused_too():
    moves, crowding = (
        stationary([[0, 0]] * 2, [[1, 1]] * 2).transition,
        Fn(lambda m, t, flow: -flow * torch.eye(2)[0, :, None]),
    )
    with pytest.raises(ValueError, match="task that ends"):
        mf.social_welfare(mf.Game(crowding, moves, [1, 0], None, 2, discount=0.9), [[1.0, 0]] * 2)


def test_a_crowd_that_moves_to_its_best_place_keeps_its_long_run_welfare():
    for best in (0, 2):
        game = stationary([[-1, -1], [best, best]], [[1, 0], [1, 0]])
        assert mf.social_welfare(game, [[1.0, 0]] * 2).item() == pytest.approx(10 * best)


@pytest.mark.parametrize("use", [mf.social_optimum, mf.price_of_anarchy, lambda x: mf.social_welfare(x, [[[0.5] * 2]])])
def test_a_module_is_asked_of_the_final_result_alone(use):
    game, seen = one_state(lambda x: -x, 2), []
    game.reward.check_result = lambda result: seen.append(result.flow)
    use(game)
    assert 1 <= len(seen) <= 3
    torch.testing.assert_close(torch.cat(seen), torch.full((len(seen), 1, 2), 0.5, dtype=F64))
