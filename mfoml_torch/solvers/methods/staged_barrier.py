"""Newton's method with a barrier on the policy, which each step of the game lowers at its own pace."""

from dataclasses import dataclass, replace

import numpy as np

from mfoml_torch.engine.distributions import proportional
from mfoml_torch.engine.evaluation import Evaluation
from mfoml_torch.engine.linear.derivatives import Derivatives, differentiate
from mfoml_torch.engine.linear.response import Response
from mfoml_torch.engine.linear.system import NewtonSystem
from mfoml_torch.engine.matrices import as_array, ratio
from mfoml_torch.engine.problem import Problem
from mfoml_torch.solvers.base import Method, State
from mfoml_torch.solvers.methods.interior.in_flow import centred
from mfoml_torch.solvers.methods.path_following import attempting

# These come from a search on random games with cyclic rewards and coupled transitions.
# An error keeps the barrier up around it, fading by this factor per step toward the future and toward the past.
_ONWARD, _BACKWARD = 0.9, 0.3
# The barrier follows the error, between this share of the gap and all of it. The damping is a share of both.
_FASTEST, _DAMPING = 0.5, 0.3
# An entry falls to no less than this share of itself: the first where the error is small, the second where it is large.
_FAR, _NEAR = 0.2, 0.8
# Steps are short, so on rough flows the modules' derivatives serve for this many.
_REUSED = 5


@dataclass(frozen=True)
class BarrierState(State):
    """Holds the game in float64 at a policy inside the bounds, with guesses of the values and the slacks.

    It also holds the latest `derivatives`, and counts its `steps`.
    """

    here: Evaluation
    values: np.ndarray
    slacks: np.ndarray
    derivatives: Derivatives | None = None
    steps: int = 0


@dataclass(frozen=True)
class StagedBarrier(Method[BarrierState]):
    """It looks for a policy π and slacks z = V − Q with π∘z = τ_t, and takes each step's barrier τ_t toward 0.

    In a long game that is not monotone, each stretch of steps has folds of its own, and one barrier for all would have
    to pass them all at once. Here a stretch's barrier falls when its equations hold, and otherwise keeps moving until
    they do. So the game settles from its start on. Nothing is divided by a mass. The state serves one problem.
    """

    def _init(self, problem: Problem, start: Evaluation) -> BarrierState:
        return BarrierState(start.policy, start.flow, *centred(problem, start.policy))

    def _step(self, problem: Problem, state: BarrierState) -> BarrierState:
        with attempting():
            policy, values, slacks, derivatives = _advanced(problem, state)
            inside = problem.as_tensor(policy)
            outside = proportional(problem.as_own(inside), problem.allowed)
            exact = outside.dtype == inside.dtype
            here = problem.evaluate_double(outside) if exact else Evaluation(problem.game, inside)
            return BarrierState(outside, problem.as_own(here.flow), here, values, slacks, derivatives, state.steps + 1)
        return replace(state, stalled=True)


def _advanced(problem: Problem, state: BarrierState) -> tuple[np.ndarray, np.ndarray, np.ndarray, Derivatives]:
    """Return the next policy, values and slacks, and the derivatives that led there."""
    values, slacks = state.values, state.slacks
    policy, flow = as_array(state.here.policy), as_array(state.here.flow)
    point, masses = problem.at(flow, flow > 0), flow.sum(-1, keepdims=True)
    q, arrivals = problem.at_once(point, values)
    residual = (q - values[..., None] + slacks) * problem.mask
    gaps, errors = ((flow * table).sum((1, 2), keepdims=True) for table in (slacks, abs(residual)))
    times = as_array(problem.timeline.times(state.here.flow))
    nearby = _spread(errors, times)
    met = problem.share_met(point)

    # From z δπ + π δz = τ − πz and δz = δV − δQ − residual, δπ = w (δQ + a − δV) with w = π/z. Damping adds to z.
    barrier = np.clip(nearby, _FASTEST * gaps, gaps).clip(1e-15 * met * problem.structure.size)
    shortfall = ratio(barrier / (masses * problem.mask).sum((1, 2), keepdims=True) - policy * slacks, policy)
    weights = policy / (slacks + met * problem.least_curvature + _DAMPING * _spread(gaps + errors, times))
    least_diagonal = problem.regularisation(masses[..., 0])
    each = Response(weights, weights / weights.sum(-1, keepdims=True), policy, -least_diagonal)
    if state.derivatives is None or not state.here.rough or state.steps % _REUSED == 0:
        derivatives = differentiate(problem, point, values)
    else:
        derivatives = replace(state.derivatives, moves=point.moves, transport=point.moves)
    system = NewtonSystem.build(derivatives, replace(each, weights=masses * weights))
    step = system.solve(residual + shortfall, arrivals - masses[..., 0] if state.here.rough else np.zeros_like(values))
    policy_change = each.shifted(step.q + derivatives.crowded(step.flow))
    slack_change = shortfall - slacks * ratio(policy_change, policy)

    least = np.clip(nearby / (2 * gaps), _FAR, _NEAR)
    policy = np.clip(policy + policy_change, least * policy, policy / least**6)
    slacks = np.clip(slacks + slack_change, least * slacks, slacks / least**3)
    return policy / policy.sum(-1, keepdims=True), values + step.values, slacks, derivatives


def _spread(by_step: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return for each step the largest of all steps' amounts `[T, 1, 1]`, each faded by its distance in time."""

    def onward(amounts: np.ndarray, fading: float) -> np.ndarray:
        slope = np.log(fading) * np.arange(len(amounts)).reshape(-1, 1, 1)
        return np.exp(np.maximum.accumulate(np.log(amounts.clip(1e-300)) - slope) + slope)

    by_time = np.maximum.reduceat(by_step, np.flatnonzero(np.diff(times, prepend=-1)))
    return np.maximum(onward(by_time, _ONWARD), onward(by_time[::-1], _BACKWARD)[::-1])[times]
