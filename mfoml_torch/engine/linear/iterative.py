"""Newton's linear system for a large game with fixed sparse moves, solved by GMRES.

With the rewards' derivative J, and otherwise as in `system`, it is

    δQ = J δd + γP δV' + a,        δd = K δQ + s δμ,        δV = p·δQ,        δμ' = Pᵀ δd + b'.

A sweep back and forth with the preconditioner's guess meets all but the first equation, whatever a is. So GMRES looks
for the addition to a at which the first holds too. That has one column for each state unless J tells actions apart.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from mfoml_torch.engine import compiled
from mfoml_torch.engine.deadline import check_deadline
from mfoml_torch.engine.linear.coupling import Coupling
from mfoml_torch.engine.linear.preconditioner import Factor, factorise
from mfoml_torch.engine.linear.response import Response
from mfoml_torch.engine.linear.system import Step
from mfoml_torch.engine.plan import Plan
from mfoml_torch.engine.problem import Problem
from mfoml_torch.engine.sparsity import Walk
from mfoml_torch.engine.timelines import Timeline
from mfoml_torch.engine.timelines.links import Links

# GMRES holds this many vectors. An exact solve restarts it a few times, and aims at a share of its first residual.
_VECTORS, _CYCLES, _AIM = 40, 6, 1e-5
# An empty state's residual counts as if it held this share of an even crowd.
_LIGHT = 1e-3


class Sweep(NamedTuple):
    """δμ, δV and what is `sent` on `[N, S]`, K δQ `[N, S, A]`, and the `error` of the first equation."""

    masses: np.ndarray
    values: np.ndarray
    sent: np.ndarray
    shifts: np.ndarray
    error: np.ndarray


class Stalled(np.linalg.LinAlgError):
    """GMRES has not reached its aim."""


@dataclass(frozen=True)
class IterativeSystem:
    """The `response` has p = w / Σw, and its slope is left out. `sizes` `[N, S, 1]` weigh the residual.

    The values are discounted by the first of the `discounts` and the masses by the second. They trade places in the
    transposed system, whose unknowns are divided by the nodes' probabilities, as in `NewtonSystem`.
    """

    plan: Plan
    links: Links
    coupling: Coupling
    response: Response
    factors: list[Factor]
    sizes: np.ndarray
    discounts: tuple[float, float]
    weights: np.ndarray | None = None

    @cached_property
    def shifts(self) -> np.ndarray:
        """The table `[N, S, A]` into which each sweep writes K δQ. It is slow to touch a new one."""
        return np.empty_like(self.response.shares)

    @classmethod
    def build(cls, problem: Problem, coupling: Coupling, response: Response, masses: np.ndarray) -> Self:
        """Build it from the game's part and the agents', at the state `masses` `[N, S]`."""
        timeline, sparsity = problem.timeline, problem.plan.sparsity
        assert sparsity
        assert timeline.ancestry
        factors, sizes = factorise(problem, sparsity, coupling, response, masses), importance(timeline, masses) ** 0.5
        discounts = timeline.plain_discount, 1.0
        return cls(problem.plan, timeline.ancestry, coupling, response, factors, sizes[..., None], discounts)

    def transposed(self) -> Self:
        """Return the adjoint, for a response with s = p. The factors are symmetric, and serve both."""
        weights = self.plan.timeline.probabilities
        return replace(self, coupling=self.coupling.transposed(), discounts=self.discounts[::-1], weights=weights)

    def solve(self, q_residual: np.ndarray, mass_residual: np.ndarray) -> Step:
        """Return the solution for a `[N, S, A]` and b `[N, S]`, or raise `Stalled`."""
        weights = np.ones((1, 1)) if self.weights is None else self.weights
        a, b = q_residual / weights[..., None], mass_residual / weights
        addition, reached = self.addition(a, b, 0, _AIM, _CYCLES)
        if not reached:
            self.plan.stop_iterating()
            raise Stalled("GMRES has stalled on Newton's system.")
        masses, values, sent, shifts, _ = self.sweep(a, b, addition)
        flow, timeline = shifts + self.response.spread * masses[..., None], self.plan.timeline
        q = a + self._coupled(masses, shifts)
        for node, later in enumerate(self.discounts[0] * timeline.children_mean(values)[: timeline.n_moves]):
            rows, probabilities, targets = self.walk(node)
            q[node] += np.einsum("rk,rk->r", probabilities, later[targets])[rows]
        return Step(flow * weights[..., None], q * weights[..., None], values * weights, sent * weights)

    def addition(
        self, a: np.ndarray, b: np.ndarray, atol: float, rtol: float = 0.0, cycles: int = 1
    ) -> tuple[np.ndarray, bool]:
        """Return the best addition to a `[N, S, A or 1]` that GMRES finds, and whether it is within a tolerance."""
        right, none = self.sizes * self.sweep(a, b).error, np.zeros_like(b)

        def product(x: np.ndarray) -> np.ndarray:
            return -(self.sizes * self.sweep(0.0, none, x.reshape(right.shape) / self.sizes).error).ravel()

        operator = LinearOperator((right.size, right.size), product, dtype=float)
        x, unfinished = gmres(operator, right.ravel(), rtol=rtol, atol=atol, restart=_VECTORS, maxiter=cycles)
        return x.reshape(right.shape) / self.sizes, not unfinished

    def walk(self, node: int) -> Walk:
        """Return a node's kernel. A leaf meets values of 0 and sends to nobody, so any will do."""
        return self.factors[node if node < len(self.factors) else 0].walk

    def backward(self, a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return δV `[N, S]` if no change of mass came from earlier nodes, which is y, and the children's mean."""
        response, links, (back, forth) = self.response, self.links, self.discounts
        offsets = np.einsum("nsa,nsa->ns", response.shares, a) if a.shape[-1] > 1 else a[..., 0].copy()
        sent, later = links.children_mean(b), np.zeros_like(b)  # that mean of y, until it is replaced
        scratch = np.empty_like(response.shares[0]), np.empty_like(b[0])
        for node in reversed(range(len(b))):
            if node < len(self.factors):
                walk, shares = self.walk(node), response.shares[node]
                if a.shape[-1] > 1:
                    alone = np.zeros_like(b[0]), a[node], response.weights[node], shares
                    sent[node] += forth * compiled.responses.shifted(*alone, *walk, *scratch)
                later[node] = self.factors[node].values(sent[node], later[node])
                offsets[node] += back * compiled.responses.expected(later[node], shares, *walk)
            if (parent := links.parents[node]) >= 0:
                later[parent] += links.probabilities[node] * offsets[node]
        return offsets, later

    def sweep(self, a: np.ndarray | float, b: np.ndarray, addition: np.ndarray | float = 0.0) -> Sweep:
        """Sweep back and forth for the right sides a + `addition` and b."""
        check_deadline()
        response, links, (back, forth) = self.response, self.links, self.discounts
        total = np.ascontiguousarray(a + addition)
        offsets, later = self.backward(total, b)
        masses, means, shifts = b.copy(), np.empty_like(b), self.shifts
        sent = np.empty_like(b)
        for node, parent in enumerate(links.parents):
            if parent >= 0:
                masses[node] += sent[parent]
            walk, carried = self.walk(node), 0.0
            if node < len(self.factors):
                carried = compiled.responses.carried(masses[node], response.spread[node], *walk)
                later[node] += self.factors[node].values(forth * carried)
            felt = back * later[node], total[node], response.weights[node], response.shares[node]
            sent[node] = forth * (carried + compiled.responses.shifted(*felt, *walk, shifts[node], means[node]))
        values = self.values(offsets, later, means)
        error = self._coupled(masses, shifts) - addition - (values - means)[..., None]
        return Sweep(masses, values, sent, shifts, error)

    def values(self, offsets: np.ndarray, later: np.ndarray, at_roots: np.ndarray) -> np.ndarray:
        """Return δV `[N, S]`, from each node's y and its children's mean δV."""
        links = self.links
        values = offsets + links.of_parents(later - links.children_mean(offsets))
        values[: links.n_roots] = at_roots[: links.n_roots]
        return values

    def _coupled(self, masses: np.ndarray, shifts: np.ndarray) -> np.ndarray:
        """Return J δd."""
        masses = masses[..., None]
        return self.coupling.times(masses if self.coupling.reads == 1 else shifts + self.response.spread * masses)


def importance(timeline: Timeline, masses: np.ndarray) -> np.ndarray:
    """Return what the states `[N, S]` count in a mean over a game: their masses, and a little even where none is."""
    probabilities = 1 if timeline.probabilities is None else timeline.probabilities
    return (masses + _LIGHT / masses.shape[1]) * probabilities / (timeline.depth * len(timeline.games))
