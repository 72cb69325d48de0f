"""Following the logit equilibria from a high temperature down."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mfoml_torch.engine.distributions import proportional
from mfoml_torch.engine.evaluation import Evaluation
from mfoml_torch.engine.linear.logit import LogitPoint
from mfoml_torch.engine.matrices import as_array
from mfoml_torch.engine.problem import Problem
from mfoml_torch.solvers.base import Method, State

_SHORTEST_STEP, _LONGEST_STEP = 1e-7, 3.0
# Games side by side share their temperature, and so cannot pass a fold of one of them. They give up early.
_SHORTEST_SHARED = 0.02
_CORRECTIONS = 5


@dataclass(frozen=True)
class PathState(State):
    """Holds a point of the path in float64, once there is one, with the way ahead."""

    log_prior: Tensor
    point: tuple[Tensor, ...] = ()
    temperature: float = math.inf
    heading: Tensor | None = None
    length: float = 0.5


@dataclass(frozen=True)
class PathFollowing(Method[PathState]):
    """Follow the equilibria of π ∝ prior·exp(Q/τ) by arc length, from a high temperature τ toward 0.

    The prior is the starting policy. The path may fold back, and needs no monotonicity: in a generic smooth game it
    ends at an equilibrium, stable or not. It is slower than `Newton`, and the more so the longer the horizon.
    """

    def _init(self, problem: Problem, start: Evaluation) -> PathState:
        prior = torch.lerp(start.policy.detach().double(), problem.game.uniform(torch.float64), 1e-3)
        return PathState(start.policy, start.flow, (prior / prior.amax(-1, keepdim=True)).log())

    @torch.no_grad()
    def _step(self, problem: Problem, state: PathState) -> PathState:
        problem.plan.check_size("PathFollowing")
        reached = advance(problem, self._position(problem, state), self._lowest)
        if reached is None:
            return replace(state, stalled=True)
        point, heading, length = reached
        policy = proportional(problem.as_own(point.policy), problem.allowed)
        return PathState(
            policy,
            problem.as_own(point.flow),
            state.log_prior,
            tuple(map(problem.as_tensor, (point.level, point.advantages, point.masses))),
            point.temperature,
            problem.as_tensor(heading),
            length,
            stalled=point.temperature <= (self._lowest or 1e-14 * problem.structure.size),
        )

    @property
    def _lowest(self) -> float:
        return 0.0

    def _position(self, problem: Problem, state: PathState) -> "Position":
        log_prior = as_array(state.log_prior)
        if state.stalled or state.heading is None:
            return first_position(problem, log_prior, self._lowest)
        level, advantages, masses = map(as_array, state.point)
        point = LogitPoint(problem, log_prior, level, advantages, masses, state.temperature)
        return Position(point, as_array(state.heading), state.length)


@dataclass(frozen=True)
class PathDownTo(PathFollowing):
    """Stalls once it has reached a `temperature`."""

    temperature: float

    @property
    def _lowest(self) -> float:
        return self.temperature


class Position(NamedTuple):
    """A point on the path, the direction in which the path reached it, and the length of the next step."""

    point: LogitPoint
    heading: np.ndarray
    length: float


def first_position(problem: Problem, log_prior: np.ndarray, lowest: float) -> Position:
    """Return the start of the path: a temperature at which rewards barely count beside the prior `[T, S, A]`."""
    here = Evaluation(problem.game, problem.as_tensor(log_prior).softmax(-1))
    q, masses = as_array(here.mdp.policy_q(here.policy)), as_array(here.flow.sum(-1))
    spread = np.ptp(q, axis=-1, keepdims=True)[masses > 0].max()
    temperature = 10 * max(float(spread), problem.structure.spread, 1e-9 * problem.structure.size, lowest)
    for _ in range(8):
        # At any temperature, agents favour states that leave them more actions, so the masses are not the prior's.
        policy = LogitPoint.responding_to(problem, log_prior, here.mdp, masses, temperature).policy
        here = Evaluation(problem.game, problem.as_tensor(policy))
        masses = as_array(here.flow.sum(-1))
        soft = LogitPoint.responding_to(problem, log_prior, here.mdp, masses, temperature)
        if (point := corrected(soft, None, 1.0)) is not None:
            break
        temperature *= 10
    heading = np.zeros(q.size + masses.size + 1)
    heading[-1] = -1
    return Position(soft if point is None else point, heading, 0.5)


def advance(problem: Problem, position: Position, lowest: float) -> Position | None:
    """Take one step along the path, not below the temperature `lowest`. Return None if no step succeeds."""
    point, heading, length = position
    while length >= (_SHORTEST_STEP if len(problem.timeline.games) == 1 else _SHORTEST_SHARED):
        with attempting():
            ahead = point.measure(point.tangent)
            per_length = math.copysign(1 / np.linalg.norm(ahead), ahead @ heading)
            ahead *= per_length
            # Near 0, Q is linear in the temperature itself, and so the prediction is too.
            temperature = max(point.temperature * math.exp(length * per_length), lowest)
            guess = point.moved(point.tangent.times(temperature / point.temperature - 1), temperature)
            reached = corrected(guess, None if temperature == lowest else ahead, length / 2)
            if reached is not None and reached.temperature >= lowest:
                easy = np.linalg.norm(reached.coordinates - guess.coordinates) < length / 8
                return Position(reached, ahead, min(length * (1.8 if easy else 1), _LONGEST_STEP))
        length /= 2.5
    return None


def corrected(point: LogitPoint, ahead: np.ndarray | None, radius: float) -> LogitPoint | None:
    """Return to the path by Newton's method, at right angles to `ahead` or else at a fixed temperature.

    Return None if that does not settle quickly within `radius`, since it might land on another branch.
    """
    limit = max(radius, 1e-3)
    # The error left after a Newton step is about that step's square, and must stay below the temperature's own bias.
    tolerance = min(1e-3, radius / 30, max(math.sqrt(point.temperature / point.problem.structure.size), 1e-5))
    with attempting():
        for _ in range(_CORRECTIONS):
            change = point.correction
            if ahead is not None:
                along = (ahead @ point.measure(change)) / (ahead @ point.measure(point.tangent))
                change = change.plus(point.tangent.times(-along))
            size = float(np.linalg.norm(point.measure(change)))
            if not size <= limit:
                return None
            before, point = point, point.moved(change, point.temperature * math.exp(change.log_temperature))
            size = max(size, float(np.linalg.norm(point.coordinates - before.coordinates)))
            if size < tolerance:
                return point
            limit = 0.7 * size
    return None


@contextmanager
def attempting() -> Iterator[None]:
    """End the block quietly at a singular system or an overflow, which a shorter step may avoid."""
    with suppress(np.linalg.LinAlgError, ArithmeticError), np.errstate(over="raise", invalid="raise", divide="raise"):
        yield
