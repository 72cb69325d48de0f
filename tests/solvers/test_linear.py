import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

import mfoml_torch as mf
from mfoml_torch.engine.linear.derivatives import differentiate
from mfoml_torch.engine.linear.response import Response
from mfoml_torch.engine.linear.system import NewtonSystem
from mfoml_torch.engine.problem import Problem
from mfoml_torch.engine.structure import Structure
from mfoml_torch.engine.timelines.links import Links
from mfoml_torch.engine.timelines.sweeps import Sweep
from mfoml_torch.game.game import lowered
from tests import random_games


class RowReward(nn.Module):
    """Each state's rewards read its own row of the flow, through a matrix that is not symmetric."""

    def forward(self, t, flow):
        return -(30 * flow + 20 * flow.roll(1, -1)).square()


class Priced(nn.Module):
    """A price follows the mean action, and a crowd may cost too."""

    def __init__(self, crowding=0):
        super().__init__()
        self.crowding = crowding

    def forward(self, t, flow):
        amounts = torch.arange(flow.shape[-1])
        price = (flow * amounts).sum((-2, -1), keepdim=True) ** 2
        return amounts * (3 - price) - self.crowding * flow.sum(-1, keepdim=True).log()


def on_a_grid(reward):
    grid = mf.games.crowd_motion(3, 2, 25)
    return mf.Game(reward, grid.transition, grid.initial, 3, 5)


GAMES = {
    "dense": lambda: random_games.make(0, coupled=True),
    "sparse kernel": lambda: random_games.make(0, coupled=True, sparse=True),
    "discounted": lambda: random_games.make(0, coupled=True, discount=0.6),
    "by mass": lambda: mf.games.sis(4),
    "by mass, sparse": lambda: mf.games.graphon_sis(3, 20),
    "aggregates, sparse": lambda: on_a_grid(Priced()),
    "aggregates, dense": lambda: mf.games.kuramoto(3, 16, 5),
    "aggregates, coupled": lambda: mf.games.ad_auction(3, 9),
    "aggregates and masses": lambda: on_a_grid(Priced(crowding=1)),
    "one step": lambda: random_games.make(0, horizon=1),
    "local, dense kernel": lambda: mf.games.congestion(3, 22),
    "local, symmetric": lambda: mf.games.crowd_motion(3, 2, 25),
    "local, by step": lambda: mf.games.building_evacuation(8, 1, 4, 4),
    "local, not symmetric": lambda: on_a_grid(RowReward()),
}


def literal_system(game, flow, values, weights):
    """The Jacobian of (d/w + V - Q, masses - arrivals), by autograd."""
    T, S, A = game.shape

    def residuals(unknowns):
        d, v = unknowns[: flow.numel()].view(T, S, A), unknowns[flow.numel() :].view(T, S)
        q, arrivals = [], [torch.zeros(S)]
        for t in range(T):
            q.append(game.reward(torch.tensor(t), d[t]).expand(S, A))
            if t < T - 1:
                kernel = game.transition(torch.tensor(t), d[t])
                if game.successors is not None:
                    kernel = torch.zeros(S, A, S, dtype=d.dtype).scatter_add(-1, game.successors, kernel)
                q[t] = q[t] + game.discount * kernel @ v[t + 1]
                arrivals.append(torch.einsum("sa,san->n", d[t], kernel))
        first, second = d / weights + v[..., None] - torch.stack(q), d.sum(-1) - torch.stack(arrivals)
        return torch.cat([first.flatten(), second.flatten()])

    return torch.func.jacrev(residuals)(torch.cat([flow.flatten(), values.flatten()])).numpy()


@pytest.mark.parametrize("name", GAMES)
def test_the_reduced_system_solves_the_literal_one(name):
    game, random = GAMES[name](), np.random.default_rng(0)
    flow = mf.induced_flow(game, random_games.policy_for(game)).numpy()
    values, weights = random.normal(size=game.shape[:2]), flow * random.uniform(0.1, 1, game.shape)
    a, b = random.normal(size=game.shape), random.normal(size=game.shape[:2])
    b -= b.mean(-1, keepdims=True)  # the derivatives are taken among distributions

    problem = Problem(lowered(game)[0])
    derivatives = differentiate(problem, problem.at(flow, flow > 0), values)
    shares = weights / weights.sum(-1, keepdims=True)
    system = NewtonSystem.build(derivatives, Response(weights, shares, shares, -1 / weights.sum(-1)))
    assert (problem.plan.order is not None) == (name.startswith("local") and "dense" not in name)
    assert problem.plan.by_aggregates == name.startswith("aggregates")

    matrix = literal_system(game, *map(torch.from_numpy, (flow, values, weights)))
    expected = np.linalg.solve(matrix, np.concatenate([a.ravel(), b.ravel()]))
    solved = np.concatenate([x.ravel() for x in system.solve(a, b)[::2]])
    np.testing.assert_allclose(solved, expected, atol=1e-6 * abs(expected).max())

    c, e = random.normal(size=a.shape), random.normal(size=b.shape)
    adjoint = np.concatenate([x.ravel() for x in system.transposed().solve(c, e)[::2]])
    assert adjoint @ np.concatenate([a.ravel(), b.ravel()]) == pytest.approx(
        solved @ np.concatenate([c.ravel(), e.ravel()])
    )


LINKS = [
    Links(np.array([-1]), np.ones(1), (1,)),
    Links(np.array([-1, -1, 0, 1, 2, 3]), np.array([0.5, 0.5, 1, 1, 1, 1]), (2, 2, 2)),
    Links(np.array([-1, 0, 0, 1, 2, 2]), np.array([1, 0.3, 0.7, 1, 0.4, 0.6]), (1, 2, 3)),
]


@given(st.sampled_from(LINKS), st.sampled_from([1, 2, 7, 24, 25]), st.integers(0, 100))
def test_a_sweep_of_small_or_large_blocks_meets_its_equations(links, size, seed):
    random, count, parents = np.random.default_rng(seed), len(links.parents), links.parents
    blocks = random.normal(size=(4, count, size, size)) * (random.random((4, count, size, size)) < 0.7) / size**0.5
    f, g = random.normal(size=(2, count, size))
    masses, values = (x[..., None] for x in Sweep(links, *blocks.copy()).solve(f, g))
    alpha, beta, gamma, epsilon = blocks
    later = np.einsum("pc,cs->ps", (parents == np.arange(count)[:, None]) * links.probabilities, values[..., 0])[
        ..., None
    ]
    sent = np.where(parents[:, None, None] >= 0, (alpha @ masses + beta @ later)[parents], 0)
    found = masses - sent, values - gamma @ masses - epsilon @ later
    np.testing.assert_allclose(np.squeeze(found, -1), (f, g), atol=1e-8 * abs(values).max())


@pytest.mark.parametrize("size", [2, 25])
def test_a_sweep_refuses_a_singular_system(size):
    with pytest.raises(np.linalg.LinAlgError, match="singular"):
        Sweep(LINKS[1], *np.tile(np.eye(size), (4, 6, 1, 1)))


@pytest.mark.parametrize(
    ("make", "coupled", "by_mass", "local"),
    [
        (mf.games.sis, True, True, False),
        (lambda: mf.games.sis(2), True, True, False),
        (mf.games.crowd_motion, False, True, True),
        (mf.games.equilibrium_price, False, False, False),
        (mf.games.rock_paper_scissors, False, True, False),
        (mf.games.treasure_hunting, True, False, False),
        (lambda: on_a_grid(RowReward()), False, False, True),
    ],
)
def test_probing_finds_the_structure(make, coupled, by_mass, local):
    probe = Structure(lowered(make())[0])
    assert (probe.coupled, probe.by_mass, probe.local) == (coupled, by_mass, local)


def test_probing_finds_a_single_link_between_two_states():
    class Linked(nn.Module):
        def forward(self, t, flow):
            return -flow - (torch.arange(50) == 17)[:, None] * flow[..., 49:, :1]

    assert not Structure(lowered(on_a_grid(Linked()))[0]).local


class InNumPy(Priced):
    def forward(self, t, flow):
        return super().forward(t, torch.from_numpy(flow.numpy()))


class HalfDetached(Priced):
    def forward(self, t, flow):
        return super().forward(t, (flow + flow.detach()) / 2)


@pytest.mark.parametrize(
    ("make", "count"),
    [
        (lambda: mf.games.ev_charging(6, 20, 4), 1),  # the load
        (lambda: mf.games.kuramoto(3, 24, 3), 3),  # the total mass, and the means of the cosine and the sine
        (lambda: on_a_grid(Priced()), 1),
        (lambda: on_a_grid(Priced(crowding=1)), 51),  # the price, and fifty masses
        (lambda: on_a_grid(InNumPy()), None),
        (lambda: on_a_grid(HalfDetached()), None),
    ],
)
def test_probing_counts_the_aggregates_where_autograd_can_be_trusted(make, count):
    with torch.no_grad():
        assert Structure(lowered(make())[0]).n_aggregates == count


@pytest.mark.parametrize("reward", [InNumPy, HalfDetached])
def test_differences_find_the_equilibrium_that_autograd_does(reward):
    exact, other = (mf.solve(on_a_grid(kind(crowding=1)), mf.Newton(), tol=1e-8) for kind in (Priced, reward))
    torch.testing.assert_close(other.flow.sum(-1), exact.flow.sum(-1), atol=1e-4, rtol=0)
