"""Mirror descent with momentum and a step size that adapts, for games too large to factorise."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mfoml_torch.engine import compiled
from mfoml_torch.engine.distributions import proportional
from mfoml_torch.engine.evaluation import Evaluation
from mfoml_torch.engine.problem import Problem
from mfoml_torch.engine.tables import row_sums
from mfoml_torch.solvers.base import Method, State
from mfoml_torch.solvers.methods.step_size import StepRule, products

_RULE = StepRule(agree=0.9, growth=1.03, turn=0.5, cut=0.7)
# The share of the last change of the advantages that a step anticipates. It damps the circling of skew games.
_OPTIMISM = 0.3
# Actions are sped up by 1 / (probability + this), since a rare one moves little mass.
_RARE = 0.03
# No probability falls below this, so that an action can come back and a logarithm stays finite.
_FLOOR = 1e-20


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
        here, policy = problem.evaluate(state.policy), state.policy.contiguous()
        velocity = torch.zeros_like(policy) if state.velocity is None else state.velocity
        advantages, (*turning, uphill) = _advantages(here.q.contiguous(), policy, here.flow, state.advantages, velocity)
        last = advantages if state.advantages is None else state.advantages
        step_size, run = _RULE.next(problem, state.step_size, turning), state.run + 1 if uphill > 0 else 0
        momentum = run / (run + 3)  # Nesterov's
        velocity, policy = _moved(policy, advantages, last, velocity, problem.allowed, step_size, momentum)
        return AcceleratedState(
            policy, problem.evaluate(policy, with_q=True).flow, step_size, advantages, velocity, run
        )


def _advantages(
    q: Tensor, policy: Tensor, flow: Tensor, last: Tensor | None, velocity: Tensor
) -> tuple[Tensor, list[float]]:
    """Return Q less a mean. Also its `products` with the `last` in the steps' metric, and that with `velocity`."""
    if compiled.suits(q, policy, flow, last, velocity):
        advantages, sums = compiled.empty(q.shape, q), q.new_empty(len(q), 4, dtype=torch.float64)
        last = advantages if last is None else last
        compiled.rows.advantages(q, policy, flow.contiguous(), last, velocity, _RARE, advantages, sums)
        return advantages, sums.numpy().sum(0).tolist()
    speeds = (policy + _RARE).reciprocal()
    advantages = q - (row_sums(policy * speeds * q) / row_sums(policy * speeds)).unsqueeze(-1)
    moves = ((flow * speeds).sqrt() * x for x in (advantages, advantages if last is None else last))
    return advantages, [*products(*moves), (flow * advantages * velocity).sum().item()]


def _moved(
    policy: Tensor,
    advantages: Tensor,
    last: Tensor,
    velocity: Tensor,
    allowed: Tensor,
    step_size: float,
    momentum: float,
) -> tuple[Tensor, Tensor]:
    """Return the next velocity and the next policy."""
    if compiled.suits(policy, advantages, last, velocity):
        results = compiled.empty(policy.shape, policy), compiled.empty(policy.shape, policy)
        settings = step_size, momentum, _OPTIMISM * momentum, _RARE, _FLOOR
        compiled.rows.accelerate(policy, advantages, last, velocity, allowed, settings, *results)
        return results
    pull = torch.lerp(advantages, last, -_OPTIMISM * momentum) / (policy + _RARE)
    velocity = (step_size * pull + momentum * velocity).clamp(-1, 1)
    return velocity, proportional((policy * velocity.exp()).clamp(min=_FLOOR), allowed)
