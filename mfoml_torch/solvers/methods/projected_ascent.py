"""Projected gradient ascent on the policy, with a step size that adapts."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from mfoml_torch.engine.distributions import nearest_distribution
from mfoml_torch.engine.evaluation import Evaluation
from mfoml_torch.engine.problem import Problem
from mfoml_torch.engine.tables import row_sums
from mfoml_torch.solvers.base import Method, State
from mfoml_torch.solvers.methods.step_size import StepRule, products

_RULE = StepRule(agree=0.2, growth=1.5, turn=-0.2, cut=0.6)
# Moves that keep turning show a mixed equilibrium, which wants a steady step size and momentum. So each turn keeps
# this share of the rule's growth, down to the least, and momentum sets in after so many turns.
_CALMING, _LEAST_GROWTH = 0.7, 0.03
_TURNS, _MOMENTUM = 5, 0.9


@dataclass(frozen=True)
class AscentState(State):
    """Remembers the step size, the last move and the last change of π, the turns, and the steps since a restart."""

    step_size: float | None = None
    move: Tensor | None = None
    velocity: Tensor | None = None
    turns: int = 0
    run: int = 0


@dataclass(frozen=True)
class ProjectedAscent(Method[AscentState]):
    """π ← Proj(π + αQ), state by state, where α grows until the steps begin to turn. Then it takes on momentum.

    It slides away from unstable equilibria and lands exactly on pure ones, so it suits games with herding or
    contagion, where Newton's method stalls. It empties actions, so rewards must be finite at zero mass.
    """

    def _init(self, problem: Problem, start: Evaluation) -> AscentState:
        return AscentState(start.policy, start.flow)

    def _step(self, problem: Problem, state: AscentState) -> AscentState:
        here = problem.evaluate(state.policy)
        step_size = state.step_size or _RULE.next(problem, None)
        q = here.q.masked_fill(~problem.allowed, -torch.inf)
        aim = state.policy + step_size * (q - q.amax(-1, keepdim=True))
        # Empty states count once all others are still, since agents may pass them on the way to a long run.
        root = row_sums(here.flow).unsqueeze(-1).detach().clamp(min=torch.finfo(q.dtype).eps ** 2).sqrt()
        policy = nearest_distribution(aim)
        move, run = (policy - state.policy) * root, 0
        if state.turns >= _TURNS and state.velocity is not None and (move * root * state.velocity).sum() > 0:
            run = state.run + 1
            policy = nearest_distribution(aim + min(_MOMENTUM, run / (run + 3)) * state.velocity)
        rule = replace(_RULE, growth=1 + max((_RULE.growth - 1) * _CALMING**state.turns, _LEAST_GROWTH))
        next_size = step_size if state.move is None else rule.next(problem, step_size, products(move, state.move))
        turns = state.turns + (next_size < step_size)
        return AscentState(
            policy, problem.evaluate(policy, with_q=True).flow, next_size, move, policy - state.policy, turns, run
        )
