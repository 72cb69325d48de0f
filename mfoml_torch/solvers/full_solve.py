"""A whole solve as one step, for a learner whose game changes between steps."""

import math
from dataclasses import dataclass, replace
from functools import cache
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor, nn

from mfoml_torch.engine import checks
from mfoml_torch.engine.deadline import check_deadline
from mfoml_torch.engine.distributions import followed_by
from mfoml_torch.engine.evaluation import Evaluation
from mfoml_torch.engine.modes import constant
from mfoml_torch.engine.problem import Problem
from mfoml_torch.game.game import Game, replaced
from mfoml_torch.solvers.base import Method, State
from mfoml_torch.solvers.driver import drive
from mfoml_torch.solvers.goal import Goal
from mfoml_torch.solvers.methods.accelerated_mirror_descent import AcceleratedMirrorDescent
from mfoml_torch.solvers.methods.newton import Newton
from mfoml_torch.solvers.solution import Solution

# What one solve may spend on Newton's steps: entries of flows that pass through the modules for their derivatives, and
# operations of factorisation. Each takes about a second, the former with a small network.
_ENTRIES, _FLOPS = 1.5e6, 1.5e10
# Newton's method needs up to about this many steps, and is not begun unless they are affordable.
_NEWTON_STEPS = 30
# The tolerance is a share of the last policy's exploitability, between two shares of a typical difference in return.
# First-order steps gain digits slowly, so they stop sooner.
_OF_LAST, _OF_LAST_FIRST_ORDER, _TIGHTEST, _LOOSEST = 0.02, 0.15, 1e-7, 3e-3
# The way to the edge of the trust region takes at least so many steps, or it would be a leap and not a descent.
_STRIDES = 3
# The mean of the descent's flows is tried once in so many steps.
_AVERAGED = 10

_exploitability = attrgetter("exploitability")


@dataclass(frozen=True)
class FullSolveState(State):
    """Counts the solves, since the radius shrinks with them, and tells whether the last one went that far."""

    solves: int = 0
    at_edge: bool = False


@dataclass(frozen=True)
class FullSolve(Method[FullSolveState]):
    """Each step solves the game anew, from the last policy, with a bounded amount of work.

    It stops at a small share of that policy's exploitability: a game that has just moved so far is known no better.
    It tries damped `Newton` and then the default solver, and `AcceleratedMirrorDescent` if they fail or are costly.
    Work is counted from the game's sizes and not by the clock, so runs repeat. If the reward has a method
    `extrapolation_cost(flow)`, that is taken off the reward, which keeps the policy near an estimator's data.

    With a `radius`, solve number k stops at a distance of about radius/√k. Let x and y be the shares of n states at one
    step, before and after. Their divergence is Σ (x − y) · log((x + 1/n) / (y + 1/n)), in which emptying a place counts
    as much as crowding one. The distance is the root of the worst step's divergence for the states, plus the worst
    step's for the actions.

    Args:
        max_steps: The most steps of each solve.
        radius: A trust region, for a game that is known only near the flows that were played. Solve number k moves the
            flow by about `radius`/√k at most. An even crowd that gathers on half of the states has moved by 0.74.
            By default there is no limit.
    """

    max_steps: int = 200
    radius: float | None = None

    def __post_init__(self) -> None:
        checks.whole_number("max_steps", self.max_steps)
        if self.radius is not None:
            checks.real_number("radius", self.radius, above=0)

    def _init(self, problem: Problem, start: Evaluation) -> FullSolveState:
        return FullSolveState(start.policy, start.flow)

    def step(self, game: Game, state: FullSolveState) -> FullSolveState:
        is_cautious = hasattr(getattr(game, "reward", None), "extrapolation_cost")
        return super().step(replaced(game, reward=_Cautious(game.reward)) if is_cautious else game, state)

    @constant
    def _step(self, problem: Problem, state: FullSolveState) -> FullSolveState:
        start, solves = problem.evaluate(state.policy), getattr(state, "solves", 0) + 1
        radius, typical = (
            (self.radius or math.inf) / math.sqrt(solves),
            problem.structure.duration * problem.structure.scale,
        )

        def tolerance(share: float) -> float:
            return min(max(share * start.exploitability, _TIGHTEST * typical), _LOOSEST * typical)

        def attempt(solver: Method | None, steps: int) -> Solution:
            limits = tolerance(_OF_LAST), min(steps, self.max_steps)
            return drive(problem, Goal(), solver, state.policy, *limits, strict=False, progress=False)

        @cache
        def descent() -> Evaluation:
            return _descended(problem, start, tolerance(_OF_LAST_FIRST_ORDER), self.max_steps, radius)

        def ending_at(end: Evaluation) -> FullSolveState:
            return FullSolveState(end.policy, end.flow, solves, distance(end.flow, start.flow) > radius)

        # After a solve that ended at the edge, the next one is likely to, and Newton's would be wasted.
        if not (steps := _newton_steps(problem)) or (getattr(state, "at_edge", False) and ending_at(descent()).at_edge):
            return ending_at(descent())
        # A fitted game may have false equilibria far from the data, and the default's first move would jump to one.
        if not (best := attempt(Newton(damping=1), steps)).converged:
            best = min(best, attempt(None, steps - best.steps), key=_exploitability)
        if (far := distance(best.flow, start.flow)) <= radius and best.converged:
            return FullSolveState(best.policy, best.flow, solves)
        found = problem.evaluate(best.policy)
        if far > radius:
            found = _following(problem, torch.lerp(start.flow, best.flow, radius / far), best.policy)
        return ending_at(min(found, descent(), key=_exploitability))


def distance(one: Tensor, other: Tensor) -> float:
    """Return how far two flows `[T, S, A]` are apart: in their states and in their actions, at the worst step of each.

    It is the root of the Jeffreys divergence Σ (x − y) log(x / y), so emptying a place counts as much as crowding one.
    An even share is added to x and y, so that the first few agents in a new place do not count for everything.
    """
    total = 0.0
    for x, y in ((one.sum(axis), other.sum(axis)) for axis in (-1, -2)):
        even = 1 / x.shape[-1]
        total += ((x - y) * ((x + even) / (y + even)).log()).sum(-1).max().item()
    return math.sqrt(max(total, 0))


def _descended(problem: Problem, start: Evaluation, tol: float, max_steps: int, radius: float) -> Evaluation:
    """Follow mirror descent, and return its best policy up to the first one past the edge of the trust region.

    If none of those is better than `start` but a later one is far better, the way leads over a hill, so it takes that
    first one all the same.
    """
    method, best, edge = AcceleratedMirrorDescent(), start, None
    state, mean = method._init(problem, start), start.flow
    for step in range(1, max_steps + 1):
        if best.exploitability <= tol:
            break
        check_deadline()
        moved = method._step(problem, state)
        if distance(moved.flow, state.flow) > radius / _STRIDES:
            state = replace(state, step_size=(moved.step_size or 0) / _STRIDES, velocity=None, run=0)
            continue
        state, here, mean = moved, problem.evaluate(moved.policy), torch.lerp(mean, moved.flow, 2 / (step + 1))
        if step % _AVERAGED == 0 and here.exploitability > best.exploitability:  # the iterates may circle their mean
            here = min(here, _following(problem, mean, here.policy), key=_exploitability)
        if (inside := distance(here.flow, start.flow) <= radius) or not edge:
            best, edge = min(best, here, key=_exploitability), edge if inside else here
        if edge and not inside and here.exploitability < start.exploitability / 2:
            return edge if best is start else best
    return best


def _following(problem: Problem, flow: Tensor, policy: Tensor) -> Evaluation:
    """Evaluate the policy of a mixture of flows, which is `policy` in the states that have no mass."""
    return problem.evaluate(followed_by(flow, policy, problem.allowed))


def _newton_steps(problem: Problem) -> int:
    """Return how many of Newton's steps the budget allows, or 0 if they are too few."""
    (horizon, n_states, n_actions), plan = problem.shape, problem.plan
    # A derivative takes up to a flow for each pair, or for each action if a state reads only its own row.
    steps = _ENTRIES / (horizon * n_states * n_actions**2 * (1 if plan.local else n_states))
    if plan.order is not None and plan.affordable:  # a step on a band costs a few passes, however large the game
        return max(int(steps), _NEWTON_STEPS)
    if steps >= _NEWTON_STEPS:
        steps = min(steps, _FLOPS / plan.flops)
    return int(steps) if steps >= _NEWTON_STEPS else 0


class _Cautious(nn.Module):
    """An estimated reward, less its cost of extrapolation."""

    def __init__(self, reward: nn.Module) -> None:
        super().__init__()
        self.reward: Any = reward

    def forward(self, t: Tensor, flow: Tensor, *shock: Tensor) -> Tensor:
        return self.reward(t, flow, *shock) - self.reward.extrapolation_cost(flow, *shock)
