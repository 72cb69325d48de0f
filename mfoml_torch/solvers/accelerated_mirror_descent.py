"""Mirror descent with momentum and a step size that adapts, for games too large to factorise."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mfoml_torch.core.evaluation import Evaluation
from mfoml_torch.core.policies import proportional
from mfoml_torch.core.tables import row_sums
from mfoml_torch.solvers.base import Method, State
from mfoml_torch.solvers.problem import Problem
from mfoml_torch.solvers.step_size import StepRule

_RULE = StepRule(agree=0.9, growth=1.03, turn=0.5, cut=0.7)
_MOMENTUM = 0.98
# The share of the last change of the advantages that a step anticipates. It damps the circling of skew games.
_OPTIMISM = 0.3
# Actions are sped up by 1 / (probability + this), since a rare one moves little mass.
_RARE = 0.03
# No probability falls below this, so that an action can come back and a logarithm stays finite.
_FLOOR = 1e-13


@dataclass(frozen=True)
class AcceleratedState(State):
    """Remembers the step size, the last advantages, the last change of log π, and the steps since a restart."""

    step_size: float | None = None
    advantages: Tensor | None = None
    velocity: Tensor | None = None
    run: int = 0


@dataclass(frozen=True)
class AcceleratedMirrorDescent(Method[AcceleratedState]):
    """Mirror descent with nothing to tune. A step costs a few passes over the game, and holds no matrix.

    Its momentum restarts whenever it points downhill.
    """

    def _init(self, problem: Problem, start: Evaluation) -> AcceleratedState:
        return AcceleratedState(start.policy, start.flow)

    @torch.no_grad()
    def _step(self, problem: Problem, state: AcceleratedState) -> AcceleratedState:
        here, policy = problem.evaluate(state.policy), state.policy
        speeds = (policy + _RARE).reciprocal_()
        q, weights = here.mdp.policy_q(policy), policy * speeds
        advantages = q - row_sums(weights * q).div_(row_sums(weights)).unsqueeze(-1)

        last = advantages if state.advantages is None else state.advantages
        velocity = torch.zeros_like(q) if state.velocity is None else state.velocity
        metric = (here.flow * speeds).sqrt_()
        step_size = _RULE.next(problem, state.step_size, metric * advantages, metric.mul_(last))
        run = state.run + 1 if torch.vdot((here.flow * advantages).flatten(), velocity.flatten()) > 0 else 0
        momentum = min(_MOMENTUM, run / (run + 3))
        pull = torch.lerp(advantages, last, -_OPTIMISM * momentum).mul_(speeds)
        velocity = pull.mul_(step_size).add_(velocity, alpha=momentum).clamp_(-1, 1)

        policy = proportional(velocity.exp().mul_(policy).clamp_(min=_FLOOR), problem.allowed)
        return AcceleratedState(policy, problem.evaluate(policy).flow, step_size, advantages, velocity, run)
