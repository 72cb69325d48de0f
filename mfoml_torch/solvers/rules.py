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
from mfoml_torch.solvers.methods.newton import IterativeNewton, Newton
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
    coupled, plan = problem.structure.coupled, problem.plan
    slow, stride, cheap = _slow(problem), stride if coupled else 1, plan.cost <= _COSTLY
    newton = Attempt(Newton(), first, patience=15, stride=stride if cheap else 1)
    finish, switching = newton._replace(start=None), Attempt(Switching(), None, patience=3)
    # Where transitions read the flow, ascent crosses long plateaus on its way to a pure equilibrium.
    ascent = Attempt(ProjectedAscent(), first, slow // 2, 0.9, stride)
    if plan.iterative_cost < math.inf and problem.structure.by_mass:
        yield from _by_gmres(problem, first)
    if stride > 1:
        yield from _on_rough_flows(problem, newton, ascent, switching)
    elif cheap:  # Newton's method is the end, for a monotone game
        yield from (newton, ascent._replace(patience=25))
        if coupled:
            yield switching
    else:
        yield from (ascent, switching) if coupled else (ascent._replace(patience=8, share=0.5),)
    # Mirror descent goes on while it gains as fast as Newton's method, whose step about quarters the error.
    descent = Attempt(AcceleratedMirrorDescent(), first, round(min(plan.cost / 2, 5 * slow)), 0.5, stride)
    if not plan.feasible:
        yield from _without_factors(problem, descent)
        return
    if not (cheap or plan.pass_flops):  # or else it needs factorisations too
        yield descent
    yield from (finish,) if cheap else (finish, newton)
    yield from _last_resorts(problem, first, finish, rough=stride > 1)


def _by_gmres(problem: Problem, first: Tensor) -> Iterator[Attempt]:
    """Yield what a large crowd gets first. The first-order methods go on only while they gain as fast as Newton's."""
    yield Attempt(ProjectedAscent(), first, patience=3, share=0.3)
    yield Attempt(AcceleratedMirrorDescent(), first, patience=round(problem.plan.iterative_cost / 2), share=0.5)
    yield Attempt(IterativeNewton(), None, patience=15, within=_hopeful(problem))


def _on_rough_flows(problem: Problem, newton: Attempt, ascent: Attempt, switching: Attempt) -> Iterator[Attempt]:
    """Yield the first attempts where ascent's steps cost far less than Newton's. Once it is near, others finish."""
    plan, near = problem.plan, _share(problem, 0.01)
    tiny, switching = not plan.large and plan.work <= _TINY_FLOPS, switching._replace(within=near)
    ascent = ascent if plan.large else ascent._replace(patience=25 + round(2 * problem.structure.duration))
    if tiny:
        yield newton
    yield ascent._replace(hurry=Hurry(0, _share(problem, 3e-4), 36 if plan.large else 12, 0.5))
    if plan.large:
        yield switching
    if plan.cost <= 5 * _COSTLY:
        yield newton._replace(start=None)
    yield from (ascent._replace(start=None, within=near), switching)
    if plan.cost <= _COSTLY and not tiny:
        yield newton


def _without_factors(problem: Problem, descent: Attempt) -> Iterator[Attempt]:
    """Yield the first-order methods. They sit out a plateau, unless that is too high to leave any hope."""
    high = _hopeful(problem)
    yield descent._replace(share=0.9, hurry=Hurry(high, math.inf, max(125, problem.timeline.depth), 0.8))
    yield Attempt(ProjectedAscent(), None, _slow(problem), stride=descent.stride, hurry=Hurry(high, math.inf, 25, 0.8))


def _last_resorts(problem: Problem, first: Tensor, finish: Attempt, rough: bool) -> Iterator[Attempt]:
    """Yield the methods that take hundreds of steps. If those are costly, they must show that they get somewhere."""
    slow, affordable = _slow(problem), max(30, round(_LAST_RESORT_FLOPS / problem.plan.work))
    hurry = Hurry(_share(problem, 0.1), math.inf, affordable, 0.8)
    yield from (Attempt(StagedBarrier(), first, slow, stride=finish.stride, hurry=hurry), finish)
    within = _share(problem, 0.01) if rough and 10 * affordable < slow else math.inf
    yield from (Attempt(PathFollowing(), first, slow, within=within), finish)


def _slow(problem: Problem) -> int:
    """Return the patience for a slow method. News travels one step of the game in each of its steps."""
    return 50 + 4 * problem.timeline.depth


def _hopeful(problem: Problem) -> float:
    """Return the error up to which a plateau is worth more work: any, unless the game is seen not to be monotone."""
    return _share(problem, 3e-3) if breaks_monotonicity(problem.structure) else math.inf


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
    if problem.plan.iterative_cost < math.inf:
        yield from (Attempt(IterativeNewton(temperature=temperature), first, patience=100), newton)
    if problem.plan.fits:
        stride = _STRIDE if problem.rough_pays and problem.structure.coupled else 1
        yield from (Attempt(PathDownTo(temperature), uniform, patience=2000, stride=stride), newton)
    for share in (0.1, 0.01):  # the path can end at a kink of the game
        yield from (Attempt(DampedResponse(temperature, share), None, patience=round(5 / share)), newton)
