"""Which methods the default solver tries, and in what order. A rule counts work, and never reads the clock.

A part belongs in a rule only if games that it was not tuned on are lost without it. The manual has the counts.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from mfoml_torch.engine.problem import Problem
from mfoml_torch.solvers.goal import Goal
from mfoml_torch.solvers.in_turn import Attempt
from mfoml_torch.solvers.methods.accelerated_mirror_descent import AcceleratedMirrorDescent
from mfoml_torch.solvers.methods.conditional_gradient import ConditionalGradient
from mfoml_torch.solvers.methods.logit import DampedResponse, LogitNewton
from mfoml_torch.solvers.methods.newton import Newton
from mfoml_torch.solvers.methods.path_following import PathDownTo, PathFollowing
from mfoml_torch.solvers.methods.projected_ascent import ProjectedAscent
from mfoml_torch.solvers.methods.staged_barrier import StagedBarrier
from mfoml_torch.solvers.methods.switching import Switching

# Newton's method takes some 20 steps where first-order ones take 200 or more. It goes first if its steps cost less.
_COSTLY = 10


def default_rule(problem: Problem, goal: Goal, first: Tensor) -> Iterator[Attempt]:
    """Yield what to try, starting from the policy `first`. The game is probed only as far as the rule is read."""
    return _logit(problem, goal.temperature, first) if goal.temperature else _nash(problem, first)


def finishing_rule(problem: Problem, goal: Goal, first: Tensor) -> Iterator[Attempt]:
    """Yield what takes a policy that is nearly at the goal on to rounding."""
    yield Attempt(LogitNewton(goal.temperature), first, 1, 0.5) if goal.temperature else Attempt(Newton(), first, 30)


def _nash(problem: Problem, first: Tensor) -> Iterator[Attempt]:
    yield Attempt(ConditionalGradient(), first, patience=1, share=0.5)
    # News travels one step of the game per step of a method, so patience grows with the horizon.
    slow, plan = 50 + 4 * problem.timeline.depth, problem.plan
    newton, finish = Attempt(Newton(), first, patience=15), Attempt(Newton(), None, patience=15)
    if plan.cost <= _COSTLY:  # Newton's method is the end, for a monotone game
        yield from (newton, Attempt(ProjectedAscent(), first, patience=25, share=0.9))
    elif problem.structure.coupled:  # ascent then crosses long plateaus on its way to a pure equilibrium
        yield Attempt(ProjectedAscent(), first, patience=slow // 2, share=0.9)
    else:
        yield Attempt(ProjectedAscent(), first, patience=8, share=0.5)
    if problem.structure.coupled:
        yield Attempt(Switching(), None, patience=3)
    # Mirror descent goes on while it gains as fast as Newton's method, whose step about quarters the error.
    descent = Attempt(AcceleratedMirrorDescent(), first, patience=round(min(plan.cost / 2, 5 * slow)), share=0.5)
    if not plan.feasible:
        yield from (descent._replace(share=0.9), Attempt(ProjectedAscent(), None, slow))
        return
    if plan.cost > _COSTLY and not plan.pass_flops:  # or else it needs factorisations too
        yield descent
    yield from (finish, newton) if plan.cost > _COSTLY else (finish,)
    yield from (Attempt(StagedBarrier(), first, patience=slow), finish)
    yield from (Attempt(PathFollowing(), first, patience=slow), finish)


def _logit(problem: Problem, temperature: float, first: Tensor) -> Iterator[Attempt]:
    """Yield what to try for a logit equilibrium: from a warm start, and else down from a high temperature."""
    newton = Attempt(LogitNewton(temperature), None, patience=4, share=0.5)
    if cold := torch.equal(first, uniform := problem.game.uniform()):  # the end, if agents barely compete
        yield Attempt(DampedResponse(temperature, 1), first, patience=1, share=0.5)
    problem.plan.check_size("temperature", "Use fewer steps or states, or solve without a temperature.")
    if not cold:
        yield newton
    yield from (Attempt(PathDownTo(temperature), uniform, patience=2000), newton)
    for share in (0.1, 0.01):  # the path can end at a kink of the game
        yield from (Attempt(DampedResponse(temperature, share), None, patience=round(5 / share)), newton)
