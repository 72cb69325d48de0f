"""Newton's linear system, reduced to the state masses and the values.

A game reads the flow through k aggregates per step. A change δd of the flow and δV of the values must satisfy

    y = Uᵀ δd                                      the aggregates: a price, say, or all masses, or all pairs
    δQ = G y + γP δV' + a                          how Q follows them and the next values
    δd = K δQ + s δμ,   δV = p·δQ + c δμ           how agents respond, which is all that differs between methods
    δμ' = H y + Pᵀ δd + b'                         how mass moves on

Eliminating δd and y leaves a system that couples each step to its neighbours only.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from mfoml_torch.engine import matrices
from mfoml_torch.engine.linear.derivatives import Derivatives
from mfoml_torch.engine.linear.response import Response
from mfoml_torch.engine.matrices import Inverse, Matrices, apply, row_sums, transposed
from mfoml_torch.engine.timelines import Timeline
from mfoml_torch.engine.timelines.base import Factorisation


class Side(NamedTuple):
    """What reads δd, (P, U, Hᵀ), or what moves Q, (γP, G, 0). The two trade places in the transposed system."""

    moves: Matrices
    aggregates: np.ndarray | None
    direct: np.ndarray | None = None


class Step(NamedTuple):
    """What comes out of each step: δd and δQ `[T, S, A]`, and δV and the next step's δμ `[T, S]`."""

    flow: np.ndarray
    q: np.ndarray
    values: np.ndarray
    sent: np.ndarray


@dataclass(frozen=True)
class NewtonSystem:
    """Without G the game is local, and `response` holds its crowding. Without U the aggregates are the masses.

    Where steps branch, the transposed system has the same form only in unknowns that are divided by the steps'
    probabilities. Those are its `weights` `[T, 1]`.
    """

    timeline: Timeline
    response: Response
    reading: Side
    moving: Side
    order: np.ndarray | None
    weights: np.ndarray | None = None

    @classmethod
    def build(cls, derivatives: Derivatives, response: Response) -> Self:
        """Build it from the game's part and the agents'."""
        moves, as_sparse = derivatives.moves, not isinstance(derivatives.moves, np.ndarray)
        if derivatives.crowding is not None:
            response = response.feeling(derivatives.crowding, as_sparse, len(derivatives.timeline.games) > 1)
        reading = Side(derivatives.transport, derivatives.aggregates, derivatives.diversion)
        discount = derivatives.timeline.plain_discount
        moving = Side(moves if discount == 1 else discount * moves, derivatives.feedback)
        return cls(derivatives.timeline, response, reading, moving, derivatives.order)

    def transposed(self) -> Self:
        """Return the adjoint: its `solve` maps cotangents of δd and δV to those of a and b."""
        reading = self.reading
        if reading.aggregates is None and self.moving.aggregates is not None:
            ones = np.ones((*self.response.spread.shape, 1))
            reading = reading._replace(aggregates=matrices.from_states(ones, as_sparse=False))
        response, weights = self.response.transposed(), self.timeline.probabilities
        return replace(self, response=response, reading=self.moving, moving=reading, weights=weights)

    def solve(self, q_residual: np.ndarray, mass_residual: np.ndarray) -> Step:
        """Return the solution for a `[T, S, A]` and b `[T, S]`. Its δQ includes a, and leaves out local crowding."""
        if (weights := self.weights) is None:
            return self._solve(q_residual, mass_residual)
        flow, q, values, sent = self._solve(q_residual / weights[..., None], mass_residual / weights)
        return Step(flow * weights[..., None], q * weights[..., None], values * weights, sent * weights)

    def _solve(self, q_residual: np.ndarray, mass_residual: np.ndarray) -> Step:
        alone = self._step(q_residual, np.zeros(mass_residual.shape), None)
        masses, values = self._factorisation.solve(mass_residual + self.timeline.of_parents(alone.sent), alone.values)
        flow, q, _, sent = self._step(q_residual, masses, self.timeline.children_mean(values))
        return Step(flow, q, values, sent)

    def _step(self, q: np.ndarray, masses: np.ndarray, next_values: np.ndarray | None) -> Step:
        """Solve each step by itself, given a, δμ and δV'."""
        response, reading, moving = self.response, self.reading, self.moving
        spread, y = response.spread * masses[..., None], masses
        if next_values is not None:
            q = q + apply(moving.moves, next_values).reshape(q.shape)
        if reading.aggregates is not None:
            y = apply(transposed(reading.aggregates), response.shifted(q) + spread)
            if moving.direct is not None and next_values is not None:
                y += apply(moving.direct, next_values)
            y = self._loop(y[..., None])[..., 0]
        if moving.aggregates is not None:
            q = q + apply(moving.aggregates, y).reshape(q.shape)
        flow = response.shifted(q) + spread
        sent = apply(self._transport, flow)
        if reading.direct is not None:
            sent += apply(transposed(reading.direct), y)
        return Step(flow, q, row_sums(response.shares * q) + response.slope * masses, sent)

    @cached_property
    def _transport(self) -> Matrices:
        """Pᵀ, which SciPy takes longer to make than to apply."""
        return transposed(self.reading.moves)

    @cached_property
    def _loop(self) -> Inverse:
        """The inverse of I − UᵀKG `[T, k, k]`: the aggregates move Q, which moves the aggregates."""
        around = self.response.between(self.reading.aggregates, self.moving.aggregates)
        return matrices.inverse(np.eye(around.shape[-1]) - around)

    @cached_property
    def _factorisation(self) -> Factorisation:
        """Factorise the matrices of `_step`: δμ' = α δμ + β δV' and δV = γ δμ + ε δV'."""
        response, reading, moving, horizon = self.response, self.reading, self.moving, self.timeline.n_nodes
        alpha = transposed(matrices.summed(response.spread, reading.moves))
        beta = response.between(reading.moves, moving.moves)
        gamma = matrices.from_states(response.slope[..., None, None], self.order is not None)
        epsilon = matrices.summed(response.shares, moving.moves)
        if self.order is None:
            alpha, beta, gamma, epsilon = (matrices.dense(x, horizon) for x in (alpha, beta, gamma, epsilon))
        if moving.aggregates is None:
            return self.timeline.factorise(self.order, alpha, beta, gamma, epsilon)
        sent = response.between(reading.moves, moving.aggregates)
        sent += 0 if reading.direct is None else transposed(reading.direct)
        valued = matrices.summed(response.shares, moving.aggregates)
        if reading.aggregates is None:
            return self.timeline.factorise(None, alpha + sent, beta, gamma + valued, epsilon)
        by_values = response.between(reading.aggregates, moving.moves) + (0 if moving.direct is None else moving.direct)
        by_masses = transposed(matrices.summed(response.spread, reading.aggregates))
        by_masses, by_values = np.split(self._loop(np.concatenate([by_masses, by_values], -1)), 2, -1)
        alpha, beta = alpha + sent @ by_masses, beta + sent @ by_values
        return self.timeline.factorise(None, alpha, beta, gamma + valued @ by_masses, epsilon + valued @ by_values)
