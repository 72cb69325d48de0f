"""How agents respond, state by state, to a change of their Q and of their state's mass:

    δd = K δQ + s δμ,        δV = p·δQ + c δμ.

Agents alone have K = diag(w) − w pᵀ and p = w / Σw. The weights w say how readily mass shifts between actions.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from mfoml_torch.engine import compiled, matrices
from mfoml_torch.engine.deadline import check_deadline
from mfoml_torch.engine.matrices import Matrices, row_sums


@dataclass(frozen=True)
class Response:
    """The `weights` w, the `shares` p and the `spread` s, all `[T, S, A]`, and the `slope` c `[T, S]`."""

    weights: np.ndarray
    shares: np.ndarray
    spread: np.ndarray
    slope: np.ndarray

    def shifted(self, q: np.ndarray) -> np.ndarray:
        """Return K δQ `[T, S, A]`, or that of each column of `[T, S·A, k]`."""
        weights, mean, heaviest = self._by_state
        shifts = np.array(q, float, order="C")
        compiled.newton.shift(shifts.reshape(*weights.shape, -1), weights, mean, heaviest)
        return shifts

    def between(self, left: Matrices, right: Matrices) -> Matrices:
        """Return leftᵀ K right, without K itself, which has A² entries in each state."""
        check_deadline()
        if isinstance(right, np.ndarray):
            return matrices.inner(matrices.relative_to(self._heaviest, left), self.shifted(right))
        left, right = (matrices.relative_to(self._heaviest, side) for side in (left, right))
        mixed, mean = (
            matrices.dense(matrices.summed(*pair), len(self.weights))
            for pair in ((self.weights, left), (self._mean, right))
        )
        direct = matrices.inner(left, matrices.weighted(self.weights, right))
        return matrices.dense(direct, len(self.weights)) - matrices.inner(mixed, mean)

    def transposed(self) -> Self:
        """Return the adjoint."""
        return replace(self, shares=self.spread, spread=self.shares)

    def feeling(self, crowding: np.ndarray, as_sparse: bool, many: bool = False) -> "Response":
        """Return the response of agents whose Q also moves by `crowding` `[T, S, A, A or 1]` times their state's δd.

        It goes with moves that are held `as_sparse` or not, of one game or of `many`.
        """
        if crowding.shape[-1] == 1 and not as_sparse:  # K stays, as below
            slope = self.slope + row_sums(self.shares * crowding[..., 0])
            return replace(self, spread=self.spread + self.shifted(crowding[..., 0]), slope=slope)
        diagonal = np.arange(self.weights.shape[-1])
        shifts = -self.weights[..., :, None] * self._mean[..., None, :]
        shifts[..., diagonal, diagonal] = 0
        shifts[..., diagonal, diagonal] = -shifts.sum(-1)
        spread, felt = self.spread[..., None], self.shares[..., None, :] @ crowding
        if crowding.shape[-1] == 1:  # only the mass counts, which a shift between actions leaves as it is
            spread, shares, slope = spread + shifts @ crowding, self.shares, felt
        else:
            solved = np.linalg.solve(np.eye(len(diagonal)) - shifts @ crowding, np.concatenate([shifts, spread], -1))
            shifts, spread = solved[..., :-1], solved[..., -1:]
            shares, slope = self.shares + (felt @ shifts)[..., 0, :], felt @ spread
        blocks = matrices.from_states(shifts, as_sparse or many)
        return _Crowded(self.weights, shares, spread[..., 0], self.slope + slope[..., 0, 0], blocks)

    @cached_property
    def _heaviest(self) -> np.ndarray:
        """Each state's action of most weight. All is measured from it, since w − wp would cancel there."""
        return self.weights.argmax(-1)

    @cached_property
    def _by_state(self) -> tuple[np.ndarray, ...]:
        shape = self.slope.size, -1
        return *(
            np.array(x, float, order="C").reshape(shape) for x in (self.weights, self._mean)
        ), self._heaviest.ravel()

    @cached_property
    def _mean(self) -> np.ndarray:
        totals = row_sums(self.weights)[..., None]
        return self.weights / np.where(totals > 0, totals, 1)


@dataclass(frozen=True)
class _Crowded(Response):
    """Its K has a general block for each state."""

    blocks: Matrices

    def shifted(self, q: np.ndarray) -> np.ndarray:
        return matrices.apply(self.blocks, q).reshape(q.shape)

    def between(self, left: Matrices, right: Matrices) -> Matrices:
        return matrices.inner(left, matrices.product(self.blocks, right))

    def transposed(self) -> Self:
        return replace(super().transposed(), blocks=matrices.transposed(self.blocks))
