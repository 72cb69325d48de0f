"""Newton's system by GMRES. Small games are sent that way by lowering what the plan expects it to cost."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import mfoml_torch as mf
from benchmarks.measuring import crowd_games
from mfoml_torch.engine import checks, plan
from mfoml_torch.engine.kernels import SparseKernel
from mfoml_torch.engine.linear import iterative, preconditioner
from mfoml_torch.engine.linear.coupling import Coupling
from mfoml_torch.engine.linear.derivatives import differentiate
from mfoml_torch.engine.linear.response import Response
from mfoml_torch.engine.linear.system import NewtonSystem
from mfoml_torch.engine.problem import Problem
from mfoml_torch.engine.sparsity import Sparsity
from mfoml_torch.game.game import lowered
from tests import random_games, reference


class Rain(nn.Module):
    def __init__(self, dry):
        super().__init__()
        self.dry = dry

    def forward(self, t, flow, shock):
        return self.dry(t, flow) * (1 + shock[..., None, None])


class Unmoved(nn.Module):
    def __init__(self, moves):
        super().__init__()
        self.moves = moves
        self.register_buffer("successors", moves.successors)

    def forward(self, t, flow, shock):
        return self.moves(t, flow)


class Roads(nn.Module):
    """An action costs the more, the more agents take it there and in the next state."""

    def __init__(self, spill):
        super().__init__()
        self.spill = spill

    def forward(self, t, flow):
        return torch.arange(5) / 10 - 20 * (flow + self.spill * flow.roll(1, -2) if self.spill else flow)


def rainy():
    dry, chain = crowd_games.city(4, 3), mf.Shocks([0.3, 0.7], [[0.8, 0.2], [0.4, 0.6]])
    return mf.Game(Rain(dry.reward), Unmoved(dry.transition), dry.initial, 3, 5, shocks=chain, discount=0.9)


def on_a_grid(reward):
    grid = crowd_games.city(4, 4)
    return mf.Game(reward, grid.transition, grid.initial, 4, 5)


GAMES = {
    "local, with empty states": lambda: crowd_games.maze(8, 4),
    "neighbours": lambda: crowd_games.city(5, 4),
    "modes": lambda: mf.games.nonlocal_aversion(4, 8, 0.5),
    "mask, discount and terminal reward": lambda: crowd_games.stadium(5, 4),
    "populations": lambda: crowd_games.crossing(4, 4),
    "moves that follow the step": lambda: crowd_games.swarm(3, 4),
    "dense kernel": lambda: mf.games.beach_bar(4, 30),
    "costs of moving": lambda: mf.games.congested_crowd(4, 5),
    "own pairs": lambda: on_a_grid(Roads(0)),
    "other pairs": lambda: on_a_grid(Roads(0.3)),
    "shocks": rainy,
}


@pytest.fixture
def no_factors(monkeypatch):
    """No factorisation fits."""
    monkeypatch.setattr(plan.Plan, "_size", lambda self, k: (1e20, checks.MAX_BYTES))


def uniform(game):
    return game.allowed / game.allowed.sum(-1, keepdim=True, dtype=torch.float64)


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("name", GAMES)
def test_it_agrees_with_the_factorisation(name, transposed):
    problem, random = Problem(lowered(GAMES[name]())[0]), np.random.default_rng(0)
    here = problem.structure.at
    flow, policy = here.flow.numpy(), here.policy.numpy()
    masses = flow.sum(-1)
    response = Response(3 * flow, policy, policy, 0 * masses)
    a, b = random.normal(size=flow.shape), masses * random.normal(size=masses.shape)
    b -= masses * b.sum(-1, keepdims=True)
    vars(problem.plan)["order"] = None  # a band would need a diagonal

    systems = (
        NewtonSystem.build(differentiate(problem, problem.at(flow, flow > 0), 0 * masses), response),
        iterative.IterativeSystem.build(problem, Coupling.at(problem, flow), response, masses),
    )
    if name == "populations" or transposed:  # differences are taken among distributions, and autograd's are not
        b = 0 * b
    expected, found = ((x.transposed() if transposed else x).solve(a, b) for x in systems)
    np.testing.assert_allclose(found.flow, expected.flow, atol=1e-3 * abs(expected.flow).max())


@given(st.integers(0, 1000), st.integers(2, 30), st.integers(1, 4), st.integers(1, 3), st.sampled_from([1e-3, 1, 1e4]))
def test_a_factor_inverts_its_matrix_up_to_what_it_drops(seed, n_states, n_actions, width, weight):
    random = np.random.default_rng(seed)
    targets = random.integers(n_states, size=(n_states, n_actions, width))
    kernel = SparseKernel(torch.tensor(random.dirichlet([1] * width, targets.shape[:2])), torch.tensor(targets))
    sparsity, shares = Sparsity.of([kernel], 10**6), random.dirichlet([1] * n_actions, n_states)
    weights, scale = weight * random.random((n_states, 1)) * shares, random.uniform(0.5, 2, n_states)
    rows = kernel.dense().numpy()
    rows = (rows - np.einsum("sa,san->sn", shares, rows)[:, None]) * scale
    matrix = np.eye(n_states) + np.einsum("sa,san,sam->nm", weights, rows, rows)

    factor = preconditioner._factor(sparsity, 0, weights, shares, scale[sparsity.order], np.empty((n_states, 0)))
    inverse = np.stack([-factor.values(column / scale) / scale for column in np.eye(n_states)])
    assert abs(np.linalg.inv(inverse) - matrix).max() <= 0.01 * (n_states + n_states * n_actions)
    assert np.linalg.eigvalsh(inverse).min() > 0


@pytest.mark.usefixtures("no_factors")
@pytest.mark.parametrize("name", [name for name in GAMES if "pairs" not in name])
def test_newton_solves_a_game_that_it_cannot_factorise(name):
    game = GAMES[name]()
    solution = mf.solve(game, mf.Newton(), tol=1e-8, max_steps=60)
    plain = game.shocks is None and name not in ("populations", "modes", "costs of moving")
    assert (reference.exploitability if plain else mf.exploitability)(game, solution.policy) < 2e-8


@pytest.mark.usefixtures("no_factors")
def test_the_default_hands_over_from_mirror_descent_also_in_float32_and_inference_mode():
    with torch.inference_mode():
        game = crowd_games.city(8, 8).float()
        first, tried = mf.exploitability(game, uniform(game).float()), []
        mf.solve(game, tol=1e-6 * first.item(), max_steps=150, callback=lambda _, state: tried.append(state.tried[-1]))
    assert tried[-1] == "IterativeNewton"


@pytest.mark.usefixtures("no_factors")
def test_steps_by_hand_and_on_two_threads_are_those_of_a_solve():
    game, solver = crowd_games.stadium(5, 4), mf.Newton()
    expected = mf.solve(game, solver, max_steps=4, strict=False).history[-1].exploitability
    torch.set_num_threads(2)
    try:
        state = solver.init(game)
        for _ in range(4):
            state = solver.step(game, state)
    finally:
        torch.set_num_threads(1)
    assert mf.exploitability(game, state.policy).item() == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(("name", "temperature"), [*((name, 0.05) for name in GAMES), ("neighbours", 0), ("shocks", 0)])
def test_the_gradient_is_that_of_the_factorisation(name, temperature, request):
    def gradient():
        game = GAMES[name]()
        game.discount = tensor = torch.tensor(0.9, dtype=torch.float64, requires_grad=True)
        masses = mf.EquilibriumLayer(game, temperature=temperature)().flow.sum(-1)
        return torch.autograd.grad(masses.square().sum(), tensor)[0]

    expected = gradient()
    request.getfixturevalue("no_factors")
    torch.testing.assert_close(gradient(), expected, rtol=0, atol=1e-6 * expected.abs().max().item())


@pytest.mark.parametrize("settings", [{"solver": mf.Newton()}, {"temperature": 0.01}, {}])
def test_the_factorisation_takes_over_where_gmres_stalls(settings, monkeypatch):
    calls = []

    def useless(operator, right, **_):
        calls.append(right)
        return 1e3 * np.cos(np.arange(len(right))), 1

    monkeypatch.setattr(iterative, "gmres", useless)
    monkeypatch.setattr(plan.Plan, "cost", 200.0)
    monkeypatch.setattr(plan.Plan, "iterative_cost", 4.0)
    assert mf.solve(crowd_games.city(5, 4), **settings).converged
    assert calls


@pytest.mark.usefixtures("no_factors")
@pytest.mark.parametrize("make", [lambda: mf.games.graphon_sis(3, 20), lambda: random_games.make(0, 2, 80, 2)])
def test_moves_that_read_the_flow_or_lead_everywhere_are_still_refused(make):
    with pytest.raises(ValueError, match=r"Newton: needs .* GiB"):
        mf.solve(make(), mf.Newton())
