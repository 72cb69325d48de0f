"""How far a learner may follow a game that it knows only near the flows that were played."""

import math

import torch
from torch import Tensor

from mfoml_torch.engine.distributions import proportional
from mfoml_torch.engine.evaluation import Evaluation
from mfoml_torch.engine.problem import Problem

# Trust is multiplied by these after a move that was too short, one that was too long, and one that did harm.
_GROWTH, _CUT, _DEEP_CUT = 1.3, 0.65, 0.4
# A move has done harm if the exploitability has grown by this factor.
_HARM = 1.5
_LEAST = 0.05
# A state counts as reached once it holds this share of an even crowd.
_REACHED = 0.25
# A game hardly shows the crowd's effect if it leaves a move this share of its gain once everybody has made it.
# Where the crowd acts through the moves, less is enough the fewer states are reached.
_UNAFFECTED = 0.75
# The least trust in a jam, and the solves that it takes to thin one.
_JAMMED, _THINNING = 0.35, 2
# The most probability that is kept for the sake of exploring, over all of a state's actions.
_EXPLORING = 0.1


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


def revised(trust: float, before: float, now: float, at_aim: float | None) -> float:
    """Return the share of the way to go next, from the exploitabilities `before` the last move and `now`.

    `at_aim` is what the game now gives the policy that the move was headed for, unless it went all the way.
    """
    if now > _HARM * before and (at_aim is None or at_aim > now / _HARM):
        return max(trust * _DEEP_CUT, _LEAST)
    too_short = now < before if at_aim is None else at_aim < now
    return min(max(trust * (_GROWTH if too_short else _CUT), _LEAST), 1)


def while_jammed(problem: Problem, start: Evaluation, end: Evaluation, solves: int) -> float:
    """Return the most trust for a move in a game that may be jammed, and otherwise 1.

    Where a crowd blocks its own way, play reaches few states and shows no effect of the crowd, until that has thinned.
    If the moves still show none after the first `solves`, the other states are merely out of reach.
    """
    if solves > _THINNING and not problem.structure.coupled:
        return 1.0
    masses = torch.maximum(start.flow, problem.structure.at.flow).sum(-1).amax(0)
    if (reached := (masses * len(masses) / _REACHED).clamp(max=1).mean().item()) == 1:
        return 1.0
    move = start.flow.sum(-1, keepdim=True) * (end.policy - start.policy)
    alone, together = ((move * x.mdp.policy_q(start.policy)).sum().item() for x in (start, end))
    unaffected = _UNAFFECTED * (reached if problem.structure.coupled else 1)
    return max(reached**2, _JAMMED) if together > unaffected * alone else 1.0


def exploring(problem: Problem, end: Evaluation, budget: float) -> Evaluation:
    """Return a policy that still tries every action, at a cost of about `budget`, or `end` if that would cost more.

    A game that wrongs an unused action is never put right otherwise. As with a barrier, each pair gets the same cost.
    """
    q, mass = end.mdp.optimal_q, end.flow.sum(-1, keepdim=True)
    costs = (mass * (q.amax(-1, keepdim=True) - q)).nan_to_num(0, 0) * problem.timeline.weights(q).view(-1, 1, 1)
    least = (budget / costs.count_nonzero().clamp(min=1) / costs).nan_to_num().clamp(max=_EXPLORING / q.shape[-1])
    wider = problem.evaluate(proportional(torch.maximum(end.policy, least), problem.allowed))
    return wider if wider.exploitability <= end.exploitability + 2 * budget else end
