"""A whole solve as one step, for a learner whose game changes between steps."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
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
from mfoml_torch.solvers.trust import distance, exploring, revised, while_jammed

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
# A game that has been fitted k times has just moved by about 1/√k of its own error, so later solves may be rougher.
# Their share grows by this each time, up to a limit, and after the first few their steps fall as 1/k.
_LOOSENING, _MOST_LOOSENING, _FULL_SOLVES, _FEWEST_STEPS = 0.03, 0.15, 3, 20
# From then on, this share of the last exploitability is spent on trying the actions that are out of use.
# A solve that leaves more than the second share could not win that back, and spends nothing.
_EXPLORING, _SOLVED = 0.3, 0.25

_exploitability = attrgetter("exploitability")


@dataclass(frozen=True)
class FullSolveState(State):
    """What the last solve leaves to the next.

    Attributes:
        solves: How many there were, since the radius shrinks with them.
        at_edge: Whether it went that far.
        trust: The share of the way to its solution that it took.
        aim: That solution `[N, S, A]`, unless it went all the way.
        before: The exploitability at its start.
        step_size: That of its mirror descent, if this got anywhere.
    """

    solves: int = 0
    at_edge: bool = False
    trust: float = 1.0
    aim: Tensor | None = None
    before: float = math.inf
    step_size: float | None = None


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

    With a `radius`, it also goes only a share of the way to its solution. That share shrinks when the next game shows
    that the move went too far, and grows when it shows that more would have been better. Later solves are rougher,
    and keep a trace of every action.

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
        return super().step(cautious(game), state)

    @constant
    def _step(self, problem: Problem, state: FullSolveState) -> FullSolveState:
        last = state if isinstance(state, FullSolveState) else FullSolveState(state.policy, state.flow)
        start, solves = problem.evaluate(last.policy), last.solves + 1
        if self.radius is None:
            end = _Search(problem, start, start, self.max_steps).solved(at_edge=False)
            return FullSolveState(end.policy, end.flow, solves)
        now = start.exploitability
        aim = start if last.aim is None else problem.evaluate(last.aim.to(start.policy))
        trust = revised(last.trust, last.before, now, None if aim is start else aim.exploitability)
        max_steps = min(max(self.max_steps * _FULL_SOLVES // solves, _FEWEST_STEPS), self.max_steps)
        radius, loosening = self.radius / math.sqrt(solves), min(_LOOSENING * last.solves, _MOST_LOOSENING)
        search = _Search(
            problem, start, min(start, aim, key=_exploitability), max_steps, radius, loosening, last.step_size
        )
        end = aim = search.solved(last.at_edge)
        share = min(trust, while_jammed(problem, start, aim, solves))
        trust = share if problem.structure.coupled else trust  # a mere suspicion does not last
        if (fall := now - aim.exploitability) > share * now:  # a solve that fell short has damped itself
            end = _following(problem, torch.lerp(start.flow, aim.flow, share * now / fall), aim.policy)
        whole = end is aim
        if solves > _FULL_SOLVES and aim.exploitability < _SOLVED * now:
            end = exploring(problem, end, _EXPLORING * now)
        kept = trust, None if whole else aim.policy, now, search.step_size
        return FullSolveState(end.policy, end.flow, solves, search.is_outside(aim), *kept)


@dataclass
class _Search:
    """One solve, within a `radius` around the flow of `start`. Its methods set out from `first`."""

    problem: Problem
    start: Evaluation
    first: Evaluation
    max_steps: int
    radius: float = math.inf
    loosening: float = 0.0
    step_size: float | None = None

    def solved(self, at_edge: bool) -> Evaluation:
        """Return where it ends. After a solve that ended `at_edge`, it is likely to, and Newton's would be wasted."""
        if self.first.exploitability <= self._tolerance(_OF_LAST):
            return self.first
        if (at_edge and self.is_outside(self._descent)) or not (steps := _newton_steps(self.problem)):
            return self._descent
        # A fitted game may have false equilibria far from the data, and the default's first move would jump to one.
        if not (best := self._attempt(Newton(damping=1), steps)).converged:
            best = min(best, self._attempt(None, steps - best.steps), key=_exploitability)
        found = self.problem.evaluate(best.policy)
        if (far := distance(best.flow, self.start.flow)) <= self.radius and best.converged:
            return found
        if far > self.radius:
            found = _following(self.problem, torch.lerp(self.start.flow, best.flow, self.radius / far), best.policy)
        return min(found, self._descent, key=_exploitability)

    def is_outside(self, end: Evaluation) -> bool:
        """Tell whether a policy's flow is past the edge of the trust region."""
        return distance(end.flow, self.start.flow) > self.radius

    def _tolerance(self, share: float) -> float:
        typical = self.problem.structure.duration * self.problem.structure.scale
        return min(max((share + self.loosening) * self.start.exploitability, _TIGHTEST * typical), _LOOSEST * typical)

    def _attempt(self, solver: Method | None, steps: int) -> Solution:
        limits = self._tolerance(_OF_LAST), min(steps, self.max_steps)
        return drive(self.problem, Goal(), solver, self.first.policy, *limits, strict=False, progress=False)

    @cached_property
    def _descent(self) -> Evaluation:
        """The best policy of mirror descent, up to the first one past the edge of the trust region.

        If none of those is better than `first` but a later one is far better, the way leads over a hill, so it takes
        that first one past the edge all the same.
        """
        problem, first, tol = self.problem, self.first, self._tolerance(_OF_LAST_FIRST_ORDER)
        method, best, edge = AcceleratedMirrorDescent(), first, None
        state, mean = replace(method._init(problem, first), step_size=self.step_size), first.flow
        for step in range(1, self.max_steps + 1):
            if best.exploitability <= tol:
                break
            check_deadline()
            moved = method._step(problem, state)
            if distance(moved.flow, state.flow) > self.radius / _STRIDES:
                state = replace(state, step_size=(moved.step_size or 0) / _STRIDES, velocity=None, run=0)
                continue
            state, here, mean = moved, problem.evaluate(moved.policy), torch.lerp(mean, moved.flow, 2 / (step + 1))
            if step % _AVERAGED == 0 and here.exploitability > best.exploitability:  # it may circle its mean
                here = min(here, _following(problem, mean, here.policy), key=_exploitability)
            if not (outside := self.is_outside(here)) or not edge:
                best, edge = min(best, here, key=_exploitability), here if outside else edge
            if edge and outside and (best is not first or here.exploitability < first.exploitability / 2):
                best = edge if best is first else best
                break
        self.step_size = state.step_size if best.exploitability < first.exploitability / 2 else None
        return best


def cautious(game: Game) -> Game:
    """Return a game with its reward's `extrapolation_cost` taken off, if that has one."""
    has_cost = hasattr(getattr(game, "reward", None), "extrapolation_cost")
    return replaced(game, reward=_Cautious(game.reward)) if has_cost else game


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
