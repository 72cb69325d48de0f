"""What "converged" means, and what a solve says when it falls short. Expected values are closed forms or NumPy's."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings

import mfoml_torch as mf
from tests import random_games
from tests.formulas import F64, Fn, crowding, fixed, go_there, one_state


@pytest.mark.parametrize("solved", [mf.solve, lambda game: mf.EquilibriumLayer(game)()], ids=["solve", "the layer"])
def test_a_stationary_policy_does_not_walk_into_a_pit(solved):
    """Staying earns at least 0.9 a step, and the pit at most 0. In the long run, nobody is left to show the loss."""
    kernel = [[[1, 0], [0, 1]], [[0, 1], [0, 1]]]  # state 0: stay, or fall into state 1 for ever
    reward = Fn(lambda m, t, f: torch.tensor([[1.0], [0.0]]) - 0.1 * f.sum(-1, keepdim=True))
    assert solved(mf.Game(reward, fixed(kernel), [1.0, 0.0], None, 2, discount=0.9)).policy[0, 0] > 0.999


def test_costs_that_the_solution_never_meets_do_not_loosen_the_tolerance():
    """A random policy jams the three narrow roads, at a cost of 1e11."""
    capacity, free = np.array([1, 1, 1e-4, 1e-4, 1e-4]), np.array([1, 1.05, 0.5, 0.5, 0.5])
    game = one_state(Fn(lambda m, t, f: -torch.tensor(free) * (1 + 0.15 * (f / torch.tensor(capacity)) ** 4)), 5)
    x = mf.solve(game).flow.numpy().ravel()
    cost = free * (1 + 0.15 * (x / capacity) ** 4)
    assert x @ cost - cost.min() < 1e-6


def test_rounding_is_no_excuse_for_a_useless_answer():
    game = one_state(fixed([[101.0, 100.0]]), 2, horizon=None, dtype=torch.float32, discount=0.9999)
    assert mf.solve(game).policy[0, 0] > 0.99


@pytest.mark.parametrize(("dtype", "share"), [(torch.float32, 1e-6), (F64, 1e-11)])
def test_a_tiny_population_counts(dtype, share):
    reward = Fn(lambda m, t, f: torch.tensor([[[0.0], [0.0]], [[0.7], [0.0]]]) - 2 * f.sum(-1, keepdim=True))
    game = mf.Game(reward, go_there(), torch.tensor([0.5, 0.5], dtype=dtype), 3, 2, shares=[1 - share, share])
    assert mf.solve(game).flow[1, 1, 0].sum().item() == pytest.approx(0.675, abs=1e-2)
    with pytest.raises(mf.NotConverged, match=r"no equilibrium\. It loses .* population 1"):
        mf.solve(game, max_steps=0)
    assert mf.solve(game, tol=1e-3).steps == 0


@settings(max_examples=10)
@given(random_games.games(horizon=3))
def test_the_default_policy_is_a_best_response_in_every_state(game):
    solution = mf.solve(game)
    losses = (solution.values.unsqueeze(-1) - solution.q_values).nan_to_num(posinf=0)
    assert (solution.policy * losses).sum(-1).max() < 1e-4


def test_a_state_with_a_trace_of_mass_gets_a_best_response():
    table = torch.tensor([[0.7, 0.7, 0.7], [0, 0, 0], [-3, -2.9, -3]], dtype=F64)
    solution = mf.solve(
        mf.Game(Fn(lambda m, t, f: table - 2 * f.sum(-1, keepdim=True)), go_there(3), [0.5, 0.5, 0], 3, 3)
    )
    assert solution.flow[-1, 2].sum() < 1e-10
    assert solution.policy[-1, 2, 1] > 0.999  # at the last step, Q is the reward


def test_a_flow_that_rests_on_next_to_no_chance_is_named():
    kernel = [[[1.0, 0], [0, 1]], [[0, 1], [1, 0]]]  # stay, or switch at a cost of 0.5
    reward = Fn(lambda m, t, f: torch.tensor([[0.7, 0.2], [0, -0.5]], dtype=F64) - 2 * f.sum(-1, keepdim=True))
    with pytest.warns(UserWarning, match="will not come near it"):
        mf.solve(mf.Game(reward, fixed(kernel), [0.1, 0.9], None, 2, discount=0.9))


@pytest.mark.parametrize(("dtype", "seed"), [(torch.float32, 1e-4), (torch.float32, 1e-9), (F64, 1e-12), (F64, 1e-40)])
def test_a_stationary_epidemic_grows_from_a_small_seed(dtype, seed):
    """With R0 = 2, it ends with a share of 1 - 1/R0 infected."""

    def moves(m, t, f):
        caught = 0.2 * f.sum(-1)[..., 1]
        cured = torch.full_like(caught, 0.1)
        rows = torch.stack([1 - caught, caught], -1), torch.stack([cured, 1 - cured], -1)
        return torch.stack(rows, -2).unsqueeze(-2)

    game = mf.Game(crowding(), Fn(moves), torch.tensor([1 - seed, seed], dtype=dtype), None, 1, discount=0.9)
    assert mf.induced_flow(game, torch.ones(2, 1))[1].item() == pytest.approx(0.5, abs=1e-3)


@pytest.mark.filterwarnings("ignore:solve. .* will not come near")
@pytest.mark.parametrize("shape", [(300,), (1000,), (3, 20), (12, 20)], ids=str)
def test_crowds_on_a_ring_that_trade_only_a_trickle_are_solved(shape):
    n, table = shape[-1], torch.rand(*shape, 3, dtype=F64, generator=torch.Generator().manual_seed(0))
    moves, steps = fixed([0.8, 0.1, 0.1]), torch.arange(3)[:, None] - 1 + torch.tensor([0, 1, -1])
    moves.register_buffer("successors", (torch.arange(n)[:, None, None] + steps) % n)
    reward = Fn(lambda m, t, f: table - n / 5 * (f.mean(-3, keepdim=True) if shape[1:] else f).sum(-1, keepdim=True))
    game = mf.Game(reward, moves, torch.full(shape, 1 / n, dtype=F64), None, 3, discount=0.95)
    solution = mf.solve(game, max_steps=100)
    flow = solution.flow.view(-1, n, 3)
    arriving = torch.zeros_like(flow[..., 0]).index_add(
        1, moves.successors.flatten(), (flow[..., None] * torch.tensor([0.8, 0.1, 0.1], dtype=F64)).flatten(1)
    )
    assert (arriving - flow.sum(-1)).abs().max() < 1e-14
    rewards, values = reward(None, solution.flow).view(-1, n, 3), torch.zeros_like(arriving)
    for _ in range(600):
        q = rewards + 0.95 * values[:, moves.successors] @ torch.tensor([0.8, 0.1, 0.1], dtype=F64)
        values = q.amax(-1)
    assert (flow * (values[..., None] - q)).sum() < 1e-9


@pytest.mark.parametrize(("limit", "other"), [("max_steps", "max_seconds"), ("max_seconds", "max_steps")])
def test_the_limit_that_ended_a_solve_is_named(limit, other):
    with pytest.raises(mf.NotConverged, match=limit) as caught:
        mf.solve(mf.games.sis(), tol=0, **{limit: 30 if limit == "max_steps" else 0})
    assert other not in str(caught.value)


def test_a_temperature_gives_the_logit_equilibrium():
    """The share x of the first road solves x = sigmoid((1 - 2x + 2(1 - x)) / 0.5)."""
    solution = mf.solve(one_state(Fn(lambda m, t, f: torch.tensor([1.0, 0]) - 2 * f), 2), temperature=0.5)
    x = solution.flow[0, 0, 0]
    assert x.item() == pytest.approx(torch.sigmoid((3 - 4 * x) / 0.5).item(), abs=1e-9)


@pytest.mark.parametrize("solver", [None, mf.MirrorDescent(0.1)])
def test_a_callback_sees_each_step_in_the_games_axes_and_may_end_the_solve(solver):
    def callback(step, state):
        seen.append((step, state.policy.shape, state.flow.sum().item()))
        return step == 3

    game, seen = mf.games.predator_prey(3, 3), []
    solution = mf.solve(game, solver, callback=callback)
    assert seen == [(step, game.shape, pytest.approx(9)) for step in (1, 2, 3)]
    assert (solution.steps, solution.converged) == (3, False)


def test_a_game_that_ignores_the_flow_reaches_its_logit_equilibrium_in_one_step():
    solution = mf.solve(one_state(fixed([[1.0, 0.0]]), 2), temperature=0.5, max_steps=1)
    assert solution.policy[0, 0, 0].item() == pytest.approx(1 / (1 + np.exp(-2)))
