"""Following the logit equilibria from a high temperature down."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mfoml_torch.core.checks import NotFiniteError, TensorLike
from mfoml_torch.core.evaluation import evaluate, remembered
from mfoml_torch.core.game import Game
from mfoml_torch.core.policies import proportional, uniform_policy
from mfoml_torch.solvers.base import Solver, State, starting_point
from mfoml_torch.solvers.linear.conditions import Conditions, as_array
from mfoml_torch.solvers.linear.logit import LogitChange, LogitPoint

_SHORTEST_STEP, _LONGEST_STEP = 1e-7, 3.0
_CORRECTIONS = 5


@dataclass(frozen=True)
class PathState(State):
    """Holds a point of the path in float64, once there is one, with the way ahead."""

    log_prior: Tensor
    q: Tensor | None = None
    masses: Tensor | None = None
    temperature: float = math.inf
    heading: Tensor | None = None
    length: float = 0.5


@dataclass(frozen=True)
class PathFollowing(Solver[PathState]):
    """Follow the equilibria of π ∝ prior·exp(Q/τ) by arc length, from a high temperature τ toward 0.

    The prior is the starting policy. The path may fold back, and needs no monotonicity: in a generic smooth game it
    ends at an equilibrium, stable or not. It is slower than `Newton`, and the more so the longer the horizon.
    """

    def init(self, game: Game, policy: TensorLike | None = None) -> PathState:
        policy, flow = starting_point(game, policy)
        prior = torch.lerp(policy, uniform_policy(game), 1e-3).detach().double()
        return PathState(policy, flow, (prior / prior.amax(-1, keepdim=True)).log())

    @torch.no_grad()
    def step(self, game: Game, state: PathState) -> PathState:
        conditions = remembered(game, Conditions)
        conditions.check_size("PathFollowing")
        reached = advance(conditions, self._position(conditions, state))
        if reached is None:
            return replace(state, stalled=True)
        point, heading, length = reached
        q, masses, flow, policy = map(conditions.as_tensor, (point.q, point.masses, point.flow, point.policy))
        policy = proportional(policy.to(game.initial), game.allowed)
        too_cold = point.temperature < 1e-14 * conditions.probe.size
        ahead = conditions.as_tensor(heading)
        return PathState(
            policy, flow.to(policy), state.log_prior, q, masses, point.temperature, ahead, length, stalled=too_cold
        )

    def _position(self, conditions: Conditions, state: PathState) -> "Position":
        log_prior = as_array(state.log_prior)
        if not (state.stalled or state.q is None or state.masses is None or state.heading is None):
            point = LogitPoint(conditions, log_prior, as_array(state.q), as_array(state.masses), state.temperature)
            return Position(point, as_array(state.heading), state.length)
        return hot_start(conditions, log_prior)


class Position(NamedTuple):
    """A point on the path, the direction in which the path reached it, and the length of the next step."""

    point: LogitPoint
    heading: np.ndarray
    length: float


def hot_start(conditions: Conditions, log_prior: np.ndarray) -> Position:
    """Return the start of the path: a temperature at which agents all but follow the prior `[T, S, A]`."""
    game = conditions.probe.game
    here = evaluate(game, conditions.as_tensor(log_prior).softmax(-1))
    q, masses = as_array(here.mdp.policy_q(here.policy)), as_array(here.flow.sum(-1))
    spread = np.ptp(q, axis=-1, keepdims=True)[masses > 0].max()
    temperature = 10 * max(float(spread), conditions.probe.spread, 1e-9 * conditions.probe.size)
    for _ in range(8):
        soft = LogitPoint.responding_to(conditions, log_prior, here.mdp, masses, temperature)
        if (point := corrected(soft, None, 1.0)) is not None:
            break
        temperature *= 10
    heading = np.zeros(q.size + masses.size + 1)
    heading[-1] = -1
    return Position(soft if point is None else point, heading, 0.5)


def advance(conditions: Conditions, position: Position, lowest: float = 0.0) -> Position | None:
    """Take one step along the path, not below the temperature `lowest`. Return None if no step succeeds."""
    point, heading, length = position
    try:
        tangent = point.tangent
    except np.linalg.LinAlgError:
        return None
    ahead = point.measure(tangent)
    per_length = math.copysign(1 / np.linalg.norm(ahead), ahead @ heading)
    ahead *= per_length
    while length >= _SHORTEST_STEP:
        # Near 0, Q is linear in the temperature itself, and so the prediction is too.
        temperature = max(point.temperature * math.exp(length * per_length), lowest)
        guess = point.moved(tangent.times(temperature / point.temperature - 1), temperature)
        if (reached := corrected(guess, None if temperature == lowest else ahead, length / 2)) is not None:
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
    tolerance = min(1e-3, radius / 30, max(math.sqrt(point.temperature / point.conditions.probe.size), 1e-5))
    try:
        with np.errstate(over="raise", invalid="raise", divide="raise"):
            for _ in range(_CORRECTIONS):
                change: LogitChange = point.correction
                if ahead is not None:
                    change = change.plus(
                        point.tangent.times(-(ahead @ point.measure(change)) / (ahead @ point.measure(point.tangent)))
                    )
                size = float(np.linalg.norm(point.measure(change)))
                if not size <= limit:
                    return None
                before, point = point, point.moved(change, point.temperature * math.exp(change.log_temperature))
                moved = float(np.linalg.norm(point.coordinates - before.coordinates))
                if max(size, moved) < tolerance:
                    return point
                limit = 0.7 * max(size, moved)
    except (np.linalg.LinAlgError, FloatingPointError, NotFiniteError):
        pass
    return None
