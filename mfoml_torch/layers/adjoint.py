"""The linear system of an equilibrium, and its transpose.

Let J be the derivative of Q and the arriving masses in the flow d and the values V, p the agents' shares of each
action, μ the masses and E a sum over actions. A change of the parameters moves Q by a and the arrivals by b. Agents
answer so that π = softmax(Q/τ) keeps holding, or at τ = 0 so that the actions in use stay equally good:

    (δQ, δμ) = J (δd, δV) + (a, b),        p (δQ − δV) = (τ / μ) (δd − p Eδd),        δμ = Eδd.

The agents' answer is symmetric, so the transpose has the same form with Jᵀ for J. There a is the loss's cotangent of
the flow, and the unknowns are the cotangents of Q and of the arrivals.

Newton's system solves this nearly: its derivatives may be finite differences, and at τ = 0, where it may be singular,
it is given a small temperature. A Krylov iteration on autograd's exact derivatives removes both errors.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from torch import Tensor

from mfoml_torch.engine.jacobian import Jacobian
from mfoml_torch.engine.linear.choice import System
from mfoml_torch.engine.linear.coupling import Coupling
from mfoml_torch.engine.linear.derivatives import Derivatives
from mfoml_torch.engine.linear.iterative import Stalled
from mfoml_torch.engine.matrices import as_array, ratio
from mfoml_torch.engine.modes import NoGradient
from mfoml_torch.engine.problem import Problem
from mfoml_torch.layers.support import newton_system

# The relative residual that is aimed at, and the most that is accepted.
_AIM, _ENOUGH = 1e-10, 1e-6
# The split of less mass than this changes no result by as much as that aim.
_LIGHT = _AIM / 100
_MAX_STEPS = 100


@dataclass(frozen=True)
class Tangent:
    """The system itself. Its vectors are δd and δV, as `[T, S, A + 1]`.

    `shares` `[T, S, A]` is p, and agents respond only in the states with `masses` `[T, S, 1]` above 0.
    """

    problem: Problem
    jacobian: Jacobian
    derivatives: Derivatives | Coupling
    shares: np.ndarray
    masses: np.ndarray
    temperature: float

    UNSOLVABLE: ClassVar[str] = (
        "The equilibrium has a kink here, since the change breaks a tie between actions, or it is about to branch. "
        "Use a temperature above 0 or another one, or move the parameters a little."
    )

    @cached_property
    def system(self) -> System:
        """Newton's system."""
        return self._newton_system()

    @property
    def scale(self) -> float:
        """That of the rewards, which gives both equations one unit."""
        return self.problem.structure.scale

    def product(self, x: np.ndarray) -> list[np.ndarray]:
        """Return the two parts of J x."""
        return [as_array(part) for part in self._multiply(*map(self.problem.as_tensor, (x[..., :-1], x[..., -1])))]

    def solve(
        self, a: np.ndarray, b: np.ndarray, everywhere: bool, start: np.ndarray | None = None, size: Any = 0.0
    ) -> np.ndarray:
        """Return a solution for `a` `[T, S, A]` and `b` `[T, S]`. Among many, it is one near `start`.

        Its last column is 0 at empty states, unless it is needed `everywhere`. Where a and b are what is left of
        terms that cancel, `size` is the `norm` of those. Each game of the timeline has an iteration of its own.
        """
        x = np.zeros((*b.shape, a.shape[-1] + 1))
        residual = right = self._residual(x, a, b)
        if start is not None:
            x = np.concatenate([start[..., :-1], start[..., -1:] * (self.masses > 0)], -1)
            residual = self._residual(x, a, b)
        size = np.maximum(size, np.maximum(self.norm(right), self.norm(residual)))
        # Rounding in an empty state would meet the slope of a logarithm, so it is cut off unless something comes there.
        reached = (self.masses > 0) | (self.temperature > 0) | (self._dot(b != 0, self.masses[..., 0] == 0) > 0)
        going = np.ones_like(size, dtype=bool)
        basis: list[tuple[np.ndarray, np.ndarray]] = []
        for _ in range(_MAX_STEPS):  # the generalised conjugate residual method
            going &= (left := self.norm(residual)) > _AIM * size
            if not going.any():
                break
            step = self._nearly_solved(residual) * np.append(np.broadcast_to(reached, a.shape), self.masses > 0, -1)
            image = -self._residual(step, 0.0, 0.0)
            for earlier_step, earlier_image in basis:
                overlap = self._dot(earlier_image, image)
                step, image = step - overlap * earlier_step, image - overlap * earlier_image
            going &= (length := self.norm(image)) > 1e-4 * left  # or else no step changes what is left
            step, image = (np.divide(part, length, out=np.zeros_like(part), where=going) for part in (step, image))
            basis.append((step, image))
            amount = self._dot(image, residual)
            x, residual = x + amount * step, residual - amount * image
        if not (self.norm(self._residual(x, a, b)) <= _ENOUGH * size).all():
            raise NoGradient(self.UNSOLVABLE)
        return self._with_empty_states(x, a) if everywhere else x

    def norm(self, x: np.ndarray) -> np.ndarray:
        """Return `[T, 1, 1]`: for each step, the norm of its own game's part of `x` `[T, ...]`."""
        return np.sqrt(self._dot(x, x))

    def _dot(self, one: np.ndarray, two: np.ndarray) -> np.ndarray:
        return self.problem.timeline.per_node(self.problem.timeline.per_game(one * two, np.sum))

    def _multiply(self, *x: Tensor) -> tuple[Tensor, ...]:
        return self.jacobian.times(*x)

    def _newton_system(self) -> System:
        return newton_system(self.problem, self.derivatives, self.masses[..., 0], self.shares, self.temperature)

    def _with_empty_states(self, x: np.ndarray, a: np.ndarray) -> np.ndarray:
        """Fill in what mass would be worth where there is none. Nothing else depends on it, and it may be huge."""
        empty = self.masses[..., 0] == 0
        for _ in range(self.problem.timeline.memory if empty.any() else 0):
            worth = np.where(self.shares > 0, self.product(x)[0] + a, 0) * self.shares
            if np.allclose(x[empty, -1], worth.sum(-1)[empty], rtol=_AIM, atol=0):
                break
            x[empty, -1] = worth.sum(-1)[empty]
        return x

    def _residual(self, x: np.ndarray, a: np.ndarray | float, b: np.ndarray | float) -> np.ndarray:
        """Return both equations' errors."""
        flow, values, shares = x[..., :-1], x[..., -1:], self.shares
        (q, arrivals), summed = self.product(x), flow.sum(-1, keepdims=True)
        gains = np.where(shares * self.masses > 0, q + a - values, 0) * shares
        if not (np.isfinite(gains).all() and np.isfinite(arrivals).all()):
            raise NoGradient("The derivative of a reward or a transition in the flow is not finite at the equilibrium.")
        resisted = gains - self.temperature * (flow - shares * summed) / np.maximum(self.masses, _LIGHT)
        gains = np.where(self.masses > _LIGHT, resisted, shares * gains.sum(-1, keepdims=True))
        return np.concatenate([gains, self.scale * ((arrivals + b)[..., None] - summed)], -1)

    def _nearly_solved(self, residual: np.ndarray) -> np.ndarray:
        gains = ratio(residual[..., :-1], self.shares)
        try:
            step = self.system.solve(gains, residual[..., -1] / self.scale)
        except Stalled as error:
            raise NoGradient(
                "The game is too large to factorise, and GMRES has stalled on it. Use a higher temperature, or fewer "
                "steps or states."
            ) from error
        except np.linalg.LinAlgError as error:
            raise NoGradient("The equilibrium is about to branch. Try another temperature.") from error
        return np.concatenate([step.flow, step.values[..., None]], -1)


class Adjoint(Tangent):
    """The transposed system. Its vectors are the cotangents of Q and of the arrivals, as `[T, S, A + 1]`."""

    UNSOLVABLE = (
        "The loss reads a part of the flow or the policy that the equilibrium does not fix, such as the split between "
        "two actions with one effect, or the equilibrium is about to branch. Use a temperature above 0 or another one, "
        "or a loss of the state masses, flow.sum(-1)."
    )

    def _multiply(self, *x: Tensor) -> tuple[Tensor, ...]:
        return self.jacobian.transposed(*x)

    def _newton_system(self) -> System:
        return super()._newton_system().transposed()
