"""A flat game with all that has been found out about it, while one algorithm works on it."""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, cached_property, partial

import numpy as np
import torch
from torch import Tensor

from mfoml_torch.engine import checks
from mfoml_torch.engine.evaluation import Evaluation
from mfoml_torch.engine.flat import FlatGame
from mfoml_torch.engine.kernels import Kernel
from mfoml_torch.engine.matrices import Matrices, apply, as_array, ratio
from mfoml_torch.engine.modes import is_plain
from mfoml_torch.engine.plan import Plan
from mfoml_torch.engine.structure import Structure
from mfoml_torch.engine.tables import node_numbers

# The rewards that a policy meets may be this many times smaller than typical ones, before floors and tolerances follow.
SLACK = 100
# Rough flows pay from this many levels on, up to kernels with so many entries in a level, and so many in all.
_DEEP, _ENTRIES_PER_CALL, _MOST_ENTRIES = 8, 2**15, 2**22


@dataclass(frozen=True)
class Point:
    """A game at one flow `[N, S, A]`: its rewards `[N, S, A]`, its kernels, and those as matrices P on demand."""

    flow: np.ndarray
    rewards: np.ndarray
    kernels: Kernel
    matrices: Callable[[], Matrices]

    @property
    def moves(self) -> Matrices:
        """P. GMRES does without it."""
        return self.matrices()


class Problem:
    """It evaluates policies in torch, and the points of Newton's method in NumPy, and keeps the last of each.

    Newton's method works in float64, and on a small game it is bound by the overhead of each operation.

    Attributes:
        game: The game.
        structure: What that reads of the flow, and the size of its rewards.
        plan: The form of Newton's system.
    """

    def __init__(self, game: FlatGame) -> None:
        self.game, self.timeline, self.shape, self.allowed = game, game.timeline, game.shape, game.allowed
        self.structure = Structure(game)
        self.plan = Plan(self.structure)
        self._evaluated: Evaluation | None = None
        self._point: Point | None = None
        self._rough = False

    @cached_property
    def parts(self) -> list["Problem"]:
        """The problem for each game that its timeline holds, with the sizes of that game's own rewards."""
        parts = [copy.copy(self) for _ in self.timeline.games]
        for part, nodes in zip(parts, self.timeline.games, strict=True):
            part.structure = self.structure.of_nodes(nodes)
        return parts

    def evaluate(self, policy: Tensor, with_q: bool = False, guess: Tensor | None = None) -> Evaluation:
        """Evaluate a checked policy `[N, S, A]`, which nobody changes in place.

        The driver and the solver ask in turn. A method that will want the policy's own Q says so, since that costs less
        before the driver has scored it. A `guess` of the flow serves only `roughly`.
        """
        if (last := self._evaluated) is None or not self.knows(policy):
            last = last.swept_to(policy, guess) if last and self._rough else Evaluation(self.game, policy)
            self._evaluated = last
        if with_q:
            _ = last.q
        return last

    @property
    def rough_pays(self) -> bool:
        """Whether an exact flow takes many calls of the transition, each too small to hide the cost of calling."""
        moves, depth = self.game.moves, self.timeline.depth
        if depth < _DEEP or moves.fixed() is not None:
            return False
        entries = self.timeline.n_moves * self.shape[1] * self.shape[2] * moves.width
        return entries <= min(_ENTRIES_PER_CALL * depth, _MOST_ENTRIES)

    @contextmanager
    def roughly(self, last: Evaluation) -> Iterator[None]:
        """Let `evaluate` give rough flows for a while, and keep none of them afterwards.

        Each is swept from the one before, and the first from `last`. So they catch up as a method settles.
        """
        exact, self._evaluated, self._rough = self._evaluated, last, True
        try:
            yield
        finally:
            self._evaluated, self._rough = exact, False

    def knows(self, policy: Tensor) -> bool:
        """Tell whether this is the last policy that was evaluated."""
        return self._evaluated is not None and self._evaluated.policy is policy

    def adopted(self, policy: Tensor) -> Tensor:
        """Return a copy of a user's policy `[N, S, A]`, or the last one that was evaluated, if that is the same."""
        policy, last = self.game.padded(policy), self._evaluated
        if last is not None and is_plain(policy) and torch.equal(last.policy, policy):
            return last.policy
        return policy.clone()

    def evaluate_double(self, policy: Tensor) -> Evaluation:
        """Evaluate a checked policy `[N, S, A]` in float64."""
        if policy.dtype == torch.float64:
            return self.evaluate(policy)
        return Evaluation(self.game, checks.normalised(policy.double()))

    def at(self, flow: np.ndarray, needed: np.ndarray) -> Point:
        """Evaluate the game at a flow. Rewards must be finite at the pairs that are `needed`."""
        if (last := self._point) is None or not np.array_equal(last.flow, flow):
            tensor = self.as_tensor(flow)
            rewards = as_array(self.game.finite_reward(node_numbers(tensor), tensor, self.as_tensor(needed)))
            if last is None or self.structure.coupled:
                kernels = self.game.moves.along(tensor)
                moves: Callable[[], Matrices] = cache(
                    partial(kernels.matrices, self.timeline.n_moves, len(flow), self.plan.sparse)
                )
            else:
                kernels, moves = last.kernels, last.matrices
            self._point = last = Point(flow, rewards, kernels, moves)
        return last

    def at_once(self, point: Point, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return Q `[N, S, A]` and the arriving masses `[N, S]`, from each node's `values` `[N, S]`."""
        timeline = self.timeline
        later = apply(point.moves, timeline.plain_discount * timeline.children_mean(values)).reshape(self.shape)
        return point.rewards + later, timeline.arrivals(self.game.inflow, point.flow, point.kernels, point.moves)

    def rescaled(self, table: np.ndarray) -> np.ndarray:
        """Return a positive table `[..., S, A]` as a flow of the right mass."""
        return as_array(self.game.rescaled(self.as_tensor(table)))

    @cached_property
    def mask(self) -> np.ndarray:
        """`allowed`, as an array."""
        return as_array(self.allowed)

    @property
    def least_curvature(self) -> float:
        """The smallest change of Q per relative change of mass that the derivatives can tell from their own error."""
        return 10 * self.structure.noise ** (2 / 3) * self.structure.size

    def share_met(self, point: Point) -> float:
        """Return the factor, at most 1, on floors that follow a random policy's rewards. Steep costs make it small."""
        return min(1, SLACK * np.vdot(point.flow, abs(point.rewards)) / len(point.flow) / self.structure.size) or 1

    def regularisation(self, masses: np.ndarray) -> np.ndarray:
        """Return the least diagonal `[N, S]` that the system needs. A band divides by it where crowding is free."""
        if self.plan.order is None:
            return np.zeros_like(masses)
        return ratio(self.timeline.least_regularisation * self.structure.size, masses)

    def as_tensor(self, array: np.ndarray) -> Tensor:
        """Return an array as a tensor on the game's device."""
        return torch.from_numpy(array).to(self.game.inflow.device)

    def as_own(self, table: np.ndarray | Tensor) -> Tensor:
        """Return a table in the game's dtype, and on its device."""
        return torch.as_tensor(table).to(self.game.inflow)
