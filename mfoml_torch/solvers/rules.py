"""Which methods the default solver tries, and in what order. A rule counts work, and never reads the clock."""

from collections.abc import Iterator

import torch
from torch import Tensor

from mfoml_torch.core.policies import proportional, uniform_policy
from mfoml_torch.solvers.accelerated_mirror_descent import AcceleratedMirrorDescent
from mfoml_torch.solvers.conditional_gradient import ConditionalGradient
from mfoml_torch.solvers.cooling import Cooling
from mfoml_torch.solvers.fictitious_play import FictitiousPlay
from mfoml_torch.solvers.goal import Goal
from mfoml_torch.solvers.in_turn import Attempt
from mfoml_torch.solvers.logit import DampedResponse, LogitNewton
from mfoml_torch.solvers.newton import Newton
from mfoml_torch.solvers.path_following import PathDownTo, PathFollowing
from mfoml_torch.solvers.problem import Problem
from mfoml_torch.solvers.projected_ascent import ProjectedAscent
from mfoml_torch.solvers.switching import Switching

_RESTARTS = 3
# Newton's method takes some 20 steps where first-order ones take 200 or more. It goes first if its steps cost less.
_COSTLY = 10
# From this share of the first error, it takes only a few.
_NEARLY = 1e-5
# Methods that gain no digit at all are circling. Averaging, which is too slow to gain many, then gains the first.
_LOST = 0.1


def default_rule(problem: Problem, goal: Goal, first: Tensor) -> Iterator[Attempt]:
    """Yield what to try, starting from the policy `first`. The game is probed only as far as the rule is read."""
    return _logit(problem, goal.temperature, first) if goal.temperature else _nash(problem, first)


def finishing_rule(problem: Problem, goal: Goal, first: Tensor) -> Iterator[Attempt]:
    """Yield what takes a policy that is nearly at the goal on to rounding."""
    yield Attempt(LogitNewton(goal.temperature), first, 1, 0.5) if goal.temperature else Attempt(Newton(), first, 30)


def _nash(problem: Problem, first: Tensor) -> Iterator[Attempt]:
    # News travels one step of the game per step of a method, so patience grows with the horizon.
    slow, plan = 50 + 4 * problem.shape[0], problem.conditions.plan
    for attempt in _first_order(problem, first, slow):
        yield attempt
        if isinstance(attempt.method, ProjectedAscent) and problem.structure.coupled:
            yield Attempt(Switching(), None, patience=15)
        if plan.affordable:
            yield Attempt(Newton(), None, patience=15, below=_NEARLY)
    if not plan.feasible:
        yield Attempt(ProjectedAscent(), None, patience=slow)
        return
    if not plan.affordable or plan.cost > _COSTLY:
        yield Attempt(Newton(), None, patience=15, above=_NEARLY * plan.affordable)
    generator, start = torch.Generator().manual_seed(0), first
    for _ in range(1 + _RESTARTS):
        yield Attempt(Newton(), start, patience=15)  # the end, for a monotone game
        yield Attempt(ProjectedAscent(), start, patience=25, share=0.9)
        yield Attempt(AcceleratedMirrorDescent(), start, patience=15, share=0.9)
        yield Attempt(FictitiousPlay(), start, patience=slow // 4, above=_LOST)
        yield Attempt(Cooling(), start, patience=slow // 2)
        yield Attempt(PathFollowing(), start, patience=slow)
        yield Attempt(Newton(), None, patience=10)
        start = proportional(torch.rand(problem.shape, generator=generator).to(first) ** 4 + 1e-3, problem.allowed)


def _first_order(problem: Problem, first: Tensor, slow: int) -> Iterator[Attempt]:
    """Yield what goes before Newton's method: best responses, and more where its steps are costly."""
    yield Attempt(ConditionalGradient(), first, patience=1, share=0.5)
    if (plan := problem.conditions.plan).affordable and plan.cost <= _COSTLY:
        return
    # Newton's method takes over once it would halve the error for less. A step of it about quarters the error of a
    # local game, and halves that of another. Where transitions read the flow, it may well stall.
    coupled = problem.structure.coupled
    if not plan.local:
        yield Attempt(ProjectedAscent(), first, patience=slow // 2 if coupled else 8, share=0.95)
    if plan.affordable and not coupled:
        yield Attempt(AcceleratedMirrorDescent(), first, round(plan.cost / (2 if plan.local else 1)), share=0.5)
    elif plan.affordable:
        yield Attempt(AcceleratedMirrorDescent(), first, patience=slow, share=0.9)
    else:  # Newton's method is a last resort, or none, so a long plateau is worth sitting out
        yield Attempt(AcceleratedMirrorDescent(), first, patience=5 * slow, share=0.5 if plan.feasible else 0.9)


def _logit(problem: Problem, temperature: float, first: Tensor) -> Iterator[Attempt]:
    """Yield what to try for a logit equilibrium: from a warm start, and else down from a high temperature."""
    problem.conditions.plan.check_size("temperature")
    if not torch.equal(first, uniform := uniform_policy(problem.flat)):
        yield Attempt(LogitNewton(temperature), first, patience=4, share=0.5)
    yield Attempt(PathDownTo(temperature), uniform, patience=2000, hands_on_best=False)
    yield Attempt(LogitNewton(temperature), None, patience=4, share=0.5)
    for share in (0.1, 0.01):  # the path can end at a kink of the game
        yield Attempt(DampedResponse(temperature, share), None, patience=round(5 / share))
        yield Attempt(LogitNewton(temperature), None, patience=4, share=0.5)
