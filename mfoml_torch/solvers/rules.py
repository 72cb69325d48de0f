"""Which methods the default solver tries, and in what order. A rule counts work, and never reads the clock.

A part belongs in a rule only if games that it was not tuned on are lost without it. The manual has the counts.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from mfoml_torch.engine.monotonicity import breaks_monotonicity
from mfoml_torch.engine.problem import Problem
from mfoml_torch.solvers.goal import Goal
from mfoml_torch.solvers.in_turn import Attempt, Hurry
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
# So many steps on rough flows go by between two exact ones.
_STRIDE = 32
# Up to this size, a step of Newton's takes little more than the overhead of one.
_TINY_FLOPS = 2e7
# What a last resort may spend on steps that leave it as far off as it was.
_LAST_RESORT_FLOPS = 1e10


def default_rule(problem: Problem, goal: Goal, first: Tensor) -> Iterator[Attempt]:
    """Yield what to try, starting from the policy `first`. The game is probed only as far as the rule is read."""
    return _logit(problem, goal.temperature, first) if goal.temperature else _nash(problem, first)


def finishing_rule(problem: Problem, goal: Goal, first: Tensor) -> Iterator[Attempt]:
    """Yield what takes a policy that is nearly at the goal on to rounding."""
    yield Attempt(LogitNewton(goal.temperature), first, 1, 0.5) if goal.temperature else Attempt(Newton(), first, 30)


def _nash(problem: Problem, first: Tensor) -> Iterator[Attempt]:
    stride = _STRIDE if problem.rough_pays else 1
    # A rough flow may lag a step behind a best response.
    yield Attempt(ConditionalGradient(), first, patience=min(stride, 2), share=0.5, stride=stride)
    coupled, plan, depth = problem.structure.coupled, problem.plan, problem.timeline.depth
    # News travels one step of the game per step of a method, so patience grows with the horizon.
    slow, stride, cheap = 50 + 4 * depth, stride if coupled else 1, plan.cost <= _COSTLY
    newton = Attempt(Newton(), first, patience=15, stride=stride if cheap else 1)
    finish, switching = newton._replace(start=None), Attempt(Switching(), None, patience=3)
    # Where transitions read the flow, ascent crosses long plateaus on its way to a pure equilibrium.
    ascent = Attempt(ProjectedAscent(), first, slow // 2, 0.9, stride)
    if stride > 1:
        yield from _on_rough_flows(problem, newton, ascent, switching)
    elif cheap:  # Newton's method is the end, for a monotone game
        yield from (newton, ascent._replace(patience=25), *[switching] * coupled)
    else:
        yield from (ascent, switching) if coupled else (ascent._replace(patience=8, share=0.5),)
    # Mirror descent goes on while it gains as fast as Newton's method, whose step about quarters the error.
    descent = Attempt(AcceleratedMirrorDescent(), first, round(min(plan.cost / 2, 5 * slow)), 0.5, stride)
    if not plan.feasible:  # it sits out a plateau, unless that comes early in a game that is not monotone
        early = _share(problem, 3e-3) if breaks_monotonicity(problem.structure) else math.inf
        yield descent._replace(share=0.9, hurry=Hurry(early, math.inf, max(125, depth), 0.8))
        yield Attempt(ProjectedAscent(), None, slow, stride=stride, hurry=Hurry(early, math.inf, 25, 0.8))
        return
    if not (cheap or plan.pass_flops):  # or else it needs factorisations too
        yield descent
    yield from (finish,) if cheap else (finish, newton)
    # The last resorts take hundreds of steps. If those are costly, they must show that they get somewhere.
    affordable = max(30, round(_LAST_RESORT_FLOPS / plan.work))
    hurry, within = Hurry(_share(problem, 0.1), math.inf, affordable, 0.8), _share(problem, 0.01)
    yield from (Attempt(StagedBarrier(), first, slow, stride=newton.stride, hurry=hurry), finish)
    yield Attempt(PathFollowing(), first, slow, within=within if stride > 1 and 10 * affordable < slow else math.inf)
    yield finish


def _on_rough_flows(problem: Problem, newton: Attempt, ascent: Attempt, switching: Attempt) -> Iterator[Attempt]:
    """Yield the first attempts where ascent's steps cost far less than Newton's. Once it is near, others finish."""
    plan, near = problem.plan, _share(problem, 0.01)
    tiny, switching = not plan.large and plan.work <= _TINY_FLOPS, switching._replace(within=near)
    ascent = ascent if plan.large else ascent._replace(patience=25 + round(2 * problem.structure.duration))
    yield from [newton] * tiny
    yield ascent._replace(hurry=Hurry(0, _share(problem, 3e-4), 36 if plan.large else 12, 0.5))
    yield from [switching] * plan.large
    yield from [newton._replace(start=None)] * (plan.cost <= 5 * _COSTLY)
    yield from (ascent._replace(start=None, within=near), switching)
    yield from [newton] * (plan.cost <= _COSTLY and not tiny)


def _share(problem: Problem, share: float) -> float:
    """Return a share of a random policy's exploitability."""
    return share * problem.structure.at.exploitability


def _logit(problem: Problem, temperature: float, first: Tensor) -> Iterator[Attempt]:
    """Yield what to try for a logit equilibrium: from a warm start, and else down from a high temperature."""
    newton = Attempt(LogitNewton(temperature), None, patience=4, share=0.5)
    if cold := torch.equal(first, uniform := problem.game.uniform()):  # the end, if agents barely compete
        yield Attempt(DampedResponse(temperature, 1), first, patience=1, share=0.5)
    problem.plan.check_size("temperature", "Use fewer steps or states, or solve without a temperature.")
    if not cold:
        yield newton
    stride = _STRIDE if problem.rough_pays and problem.structure.coupled else 1
    yield from (Attempt(PathDownTo(temperature), uniform, patience=2000, stride=stride), newton)
    for share in (0.1, 0.01):  # the path can end at a kink of the game
        yield from (Attempt(DampedResponse(temperature, share), None, patience=round(5 / share)), newton)
