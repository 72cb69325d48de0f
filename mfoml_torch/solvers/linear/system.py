"""Newton's linear system, reduced to the state masses and the values.

With E summing over actions, a change δd of the flow and δV of the values must satisfy, at each step,

    δQ = G δd + P δV' + a                                  how Q follows the flow and the next values
    δd = p δμ + K δQ,   δV = pᵀ δQ − κ δμ                  how agents respond, state by state
    δμ' = H δd + b'                                        how mass moves on

where K = diag(w) − w pᵀ and p = w / Ew. The weights w say how readily mass shifts between actions, and they are all
that differs between the methods. Eliminating δd leaves a system that couples each step to its neighbours only.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from mfoml_torch.solvers.linear import matrices
from mfoml_torch.solvers.linear.conditions import Derivatives
from mfoml_torch.solvers.linear.factorisation import Factorisation, factorise
from mfoml_torch.solvers.linear.matrices import Matrices, apply, earlier, later


@dataclass(frozen=True)
class NewtonSystem:
    """The system with each step's response solved for: given q = P δV' + a and δμ, it is δd and δV."""

    horizon: int
    order: np.ndarray | None
    flow_by_q: Matrices
    flow_by_mass: Matrices
    value_by_q: Matrices
    value_by_mass: Matrices
    moves: Matrices
    transport: Matrices

    @classmethod
    def build(cls, derivatives: Derivatives, weights: np.ndarray, shares: np.ndarray, resistance: np.ndarray) -> Self:
        """Build it from the `weights` w and `shares` p, both `[T, S, A]`, and the `resistance` κ `[T, S]`."""
        feedback, diagonal = derivatives.feedback, np.arange(weights.shape[-1])
        shifts = -weights[..., :, None] * shares[..., None, :]
        shifts[..., diagonal, diagonal] = 0
        shifts[..., diagonal, diagonal] = -shifts.sum(-1)  # w − wp would cancel where one action has all the mass
        blocks = [shifts, shares[..., None], resistance[..., None, None]]
        local = feedback.shape[1] > 1
        if not local:
            blocks, feedback = [matrices.from_states(block, as_sparse=False) for block in blocks], feedback[:, 0]
        shifts, spread, resistance = blocks
        average = spread.swapaxes(-1, -2)

        if derivatives.by_mass:  # shifting mass between actions then leaves Q as it is
            response = [shifts, spread + shifts @ feedback, average, average @ feedback - resistance]
        else:
            n = shifts.shape[-1]
            solved = np.linalg.solve(np.eye(n) - shifts @ feedback, np.concatenate([shifts, spread], -1))
            valued = average @ feedback @ solved
            response = [solved[..., :n], solved[..., n:], average + valued[..., :n], valued[..., n:] - resistance]
        if local:
            response = [matrices.from_states(block, derivatives.order is not None) for block in response]
        return cls(len(weights), derivatives.order, *response, derivatives.moves, derivatives.transport)  # type: ignore[call-arg]

    def transposed(self) -> Self:
        """Return the adjoint: its `solve` maps cotangents of δd and δV to those of a and b."""
        parts = self.flow_by_q, self.value_by_q, self.flow_by_mass, self.value_by_mass, self.transport, self.moves
        return type(self)(self.horizon, self.order, *map(matrices.transposed, parts))

    @cached_property
    def factorisation(self) -> Factorisation:
        """The factors of the system in δμ and δV."""
        return factorise(
            self.horizon,
            self.order,
            self.transport @ self.flow_by_mass,
            self.transport @ (self.flow_by_q @ self.moves),
            self.value_by_mass,
            self.value_by_q @ self.moves,
        )

    def solve(self, q_residual: np.ndarray, mass_residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return δd `[T, S, A]` and δV `[T, S]`, given a `[T, S, A]` and b `[T, S]`."""
        sent = apply(self.transport, apply(self.flow_by_q, q_residual))
        masses, values = self.factorisation.solve(mass_residual + earlier(sent), apply(self.value_by_q, q_residual))
        q = q_residual.reshape(self.horizon, -1) + apply(self.moves, later(values))
        return (apply(self.flow_by_q, q) + apply(self.flow_by_mass, masses)).reshape(q_residual.shape), values
