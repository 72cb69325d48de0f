"""The equations of a game in standard form, in NumPy.

NumPy serves because Newton's method on a small game is bound by the overhead of each operation.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from mfoml_torch.core.evaluation import kernels_along
from mfoml_torch.core.kernels import Kernel
from mfoml_torch.core.matrices import Matrices
from mfoml_torch.core.modules import step_numbers
from mfoml_torch.core.structure import Structure
from mfoml_torch.solvers.linear.plan import Plan

# The least mass to divide by: the product of two reciprocals must stay within float64.
NO_MASS = 1e-150
# The rewards that a policy meets may be this many times smaller than typical ones, before floors and tolerances follow.
SLACK = 100


@dataclass(frozen=True)
class Point:
    """A game at one flow `[T, S, A]`: its rewards `[T, S, A]`, its kernels, and those as matrices P."""

    flow: np.ndarray
    rewards: np.ndarray
    kernels: Kernel
    moves: Matrices


class Conditions:
    """A game as Newton's method sees it."""

    def __init__(self, structure: Structure) -> None:
        self.structure, self.probe, game = structure, structure.probe, structure.game
        self.shape, self.plan = game.shape, Plan(structure)
        self.timeline = structure.modules.timeline
        self.allowed = as_array(game.allowed)
        self._fixed: tuple[Kernel, Matrices] | None = None
        self._last: Point | None = None

    @property
    def least_curvature(self) -> float:
        """The smallest change of Q per relative change of mass that the derivatives can tell from their own error."""
        return 10 * self.structure.noise ** (2 / 3) * self.probe.size

    def share_met(self, point: Point) -> float:
        """Return the factor, at most 1, on floors that follow a random policy's rewards. Steep costs make it small."""
        return min(1, SLACK * np.vdot(point.flow, abs(point.rewards)) / len(point.flow) / self.probe.size) or 1

    def least_resistance(self, masses: np.ndarray) -> np.ndarray:
        """Return the least κ `[T, S]` that the system needs. A sparse one divides by it where crowding is free."""
        if self.plan.order is None or self.timeline.long_run:
            return np.zeros_like(masses)
        return ratio(1e-8 * self.probe.size, masses)

    def at(self, flow: np.ndarray, needed: np.ndarray) -> Point:
        """Evaluate the game at a flow. Rewards must be finite at the pairs that are `needed`."""
        if self._last is None or not np.array_equal(self._last.flow, flow):
            self._last = self._evaluate(flow, needed)
        return self._last

    def at_once(self, point: Point, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return Q `[T, S, A]` and the arriving masses `[T, S]`, from each step's `values` `[T, S]`."""
        modules, (flow, later, rewards) = self.probe.modules, map(self.as_tensor, (point.flow, values, point.rewards))
        q, arrivals = modules.timeline.at_once(modules.initial, flow, later, rewards, point.kernels, None)
        return as_array(q), as_array(arrivals)

    def _evaluate(self, flow: np.ndarray, needed: np.ndarray) -> Point:
        modules, tensor = self.probe.modules, self.as_tensor(flow)
        rewards = as_array(modules.reward(step_numbers(tensor), tensor))
        if not np.isfinite(rewards).all():
            rewards = as_array(modules.finite_reward(step_numbers(tensor), tensor, self.as_tensor(needed)))
        if self._fixed is not None:
            return Point(flow, rewards, *self._fixed)
        kernels = kernels_along(modules, tensor)
        moves = kernels, kernels.matrices(modules.timeline.n_moves, len(flow), self.plan.sparse)
        if not self.structure.coupled:
            self._fixed = moves
        return Point(flow, rewards, *moves)

    def as_tensor(self, array: np.ndarray) -> Tensor:
        """Return an array as a tensor on the game's device."""
        return torch.from_numpy(array).to(self.probe.game.initial.device)


def ratio(numerator: np.ndarray | float, masses: np.ndarray) -> np.ndarray:
    """Divide by masses or probabilities, and return 0 where there are none to speak of."""
    shape = np.broadcast_shapes(np.shape(numerator), masses.shape)
    return np.divide(numerator, masses, out=np.zeros(shape), where=masses > NO_MASS)


def as_array(tensor: Tensor) -> np.ndarray:
    """Return a tensor as an array, without a copy where possible."""
    return tensor.numpy(force=True)
