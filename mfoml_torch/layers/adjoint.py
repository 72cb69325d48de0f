"""The transposed linear system of an equilibrium.

Its unknowns are the cotangents α of Q and β of the arriving masses. With g_d and g_V the cotangents of the flow and the
values that these and the loss give, p the agents' shares of each action and E a sum over actions, it reads

    p (g_d − β) = (τ / μ) (α − p Eα),        g_V = Eα.

Newton's system solves this nearly: its derivatives are finite differences, and at τ = 0, where it may be singular, it
is given a small temperature. A Krylov iteration on autograd's exact derivatives removes both errors.
"""

from functools import cached_property

import numpy as np

from mfoml_torch.layers.recursions import Jacobian, NoGradient
from mfoml_torch.layers.support import newton_system
from mfoml_torch.solvers.linear.conditions import Conditions, as_array
from mfoml_torch.solvers.linear.system import NewtonSystem

_NO_MASS = 1e-12
_AIM, _ENOUGH = 1e-10, 1e-6
_MAX_STEPS = 100


class Adjoint:
    """The system at a `flow` `[T, S, A]` with its `values` `[T, S]`. Its vectors are α and β as `[T, S, A + 1]`.

    `shares` `[T, S, A]` is p, and agents respond only in the states with `masses` `[T, S]` above 0.
    """

    def __init__(
        self,
        conditions: Conditions,
        jacobian: Jacobian,
        flow: np.ndarray,
        values: np.ndarray,
        shares: np.ndarray,
        masses: np.ndarray,
        temperature: float,
    ) -> None:
        self.conditions, self.jacobian, self.shares, self.temperature = conditions, jacobian, shares, temperature
        self.masses, self.scale = masses[..., None], conditions.probe.scale
        # Taken now, since the game may have changed by the time of the backward pass.
        self.derivatives = conditions.derivatives(conditions.at(flow, flow > 0), values)

    @cached_property
    def system(self) -> NewtonSystem:
        """The transpose of Newton's system."""
        parts = self.conditions, self.derivatives, self.masses[..., 0], self.shares, self.temperature
        return newton_system(*parts).transposed()

    def solve(
        self, of_flow: np.ndarray, of_q: np.ndarray, everywhere: bool, start: np.ndarray | None = None
    ) -> np.ndarray:
        """Return α and β from the loss's cotangents, both `[T, S, A]`. Among many solutions, it is one near `start`.

        β is 0 at empty states, unless it is needed `everywhere`.
        """
        direct = np.concatenate([of_q, np.zeros_like(self.masses)], -1)
        right = self._residual(np.zeros_like(direct), direct, of_flow)
        x = np.zeros_like(direct) if start is None else start - direct
        x[..., -1:] *= self.masses > 0
        residual = right if start is None else self._residual(x, x + direct, of_flow)
        size = max(float(np.linalg.norm(part)) for part in (right, residual, self.scale * of_q))
        basis: list[tuple[np.ndarray, np.ndarray]] = []
        for _ in range(_MAX_STEPS):  # the generalised conjugate residual method
            if (left := np.linalg.norm(residual)) <= _AIM * size:
                break
            step = self._nearly_solved(residual)
            image = -self._residual(step, step, 0.0)
            for earlier_step, earlier_image in basis:
                overlap = np.vdot(earlier_image, image)
                step, image = step - overlap * earlier_step, image - overlap * earlier_image
            if not (length := np.linalg.norm(image)) > 1e-4 * left:
                break  # no step changes what is left
            basis.append((step / length, image / length))
            amount = np.vdot(image, residual) / length**2
            x, residual = x + amount * step, residual - amount * image
        if not np.linalg.norm(self._residual(x, x + direct, of_flow)) <= _ENOUGH * size:
            raise NoGradient(
                "The loss reads a part of the flow or the policy that the equilibrium does not fix, such as the split "
                "between two actions with one effect, or the equilibrium is about to branch. Use a temperature above "
                "0 or another one, or a loss of the state masses, flow.sum(-1)."
            )
        return self._with_empty_states(x + direct, of_flow) if everywhere else x + direct

    def _with_empty_states(self, x: np.ndarray, of_flow: np.ndarray) -> np.ndarray:
        """Fill in what mass would be worth where there is none. Nothing else depends on it, and it may be huge."""
        empty = self.masses[..., 0] == 0
        for _ in range(len(x) if empty.any() else 0):
            worth = np.where(self.shares > 0, self._pulled_back(x)[0] + of_flow, 0) * self.shares
            if np.array_equal(x[empty, -1], worth.sum(-1)[empty]):
                break
            x[empty, -1] = worth.sum(-1)[empty]
        return x

    def _pulled_back(self, x: np.ndarray) -> list[np.ndarray]:
        pulled = self.jacobian.transposed(*map(self.conditions.as_tensor, (x[..., :-1], x[..., -1])))
        return [as_array(part) for part in pulled]

    def _residual(self, x: np.ndarray, total: np.ndarray, of_flow: np.ndarray | float) -> np.ndarray:
        """Return both equations' errors. `total` is `x` with the loss's own cotangent of Q."""
        alpha, beta, shares = x[..., :-1], x[..., -1:], self.shares
        (by_flow, by_values), summed = self._pulled_back(total), alpha.sum(-1, keepdims=True)
        gains = np.where(shares * self.masses > 0, by_flow + of_flow - beta, 0) * shares
        if not np.isfinite(gains).all():
            raise NoGradient("The derivative of a reward or a transition in the flow is not finite at the equilibrium.")
        resisted = gains - self.temperature * (alpha - shares * summed) / np.maximum(self.masses, _NO_MASS)
        gains = np.where(self.masses > _NO_MASS, resisted, shares * gains.sum(-1, keepdims=True))
        return np.concatenate([gains, self.scale * (by_values[..., None] - summed)], -1)

    def _nearly_solved(self, residual: np.ndarray) -> np.ndarray:
        gains = np.divide(residual[..., :-1], self.shares, out=np.zeros_like(self.shares), where=self.shares > 1e-200)
        try:
            alpha, beta = self.system.solve(gains, residual[..., -1] / self.scale)
        except np.linalg.LinAlgError as error:
            raise NoGradient("The equilibrium is about to branch. Try another temperature.") from error
        # At τ = 0 nothing reaches an empty state, and rounding there would meet the slope of a logarithm.
        return np.concatenate(
            [alpha * ((self.masses > 0) | (self.temperature > 0)), beta[..., None] * (self.masses > 0)], -1
        )
