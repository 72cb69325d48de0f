"""Mirror descent on advantages that were counted in play, with a step size that finds itself."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from mfoml_torch.engine.distributions import log_policy, tilted
from mfoml_torch.engine.evaluation import Evaluation
from mfoml_torch.engine.problem import Problem
from mfoml_torch.solvers.base import Method, State
from mfoml_torch.solvers.methods.step_size import products

# The root mean square of the first step in the logits, and of any other at most.
_LONGEST = 0.5
# The step size grows by this factor after two steps that agree, and shrinks by it after opposite ones.
_GROWTH = 1.6
# No logit moves further in one step, so that a lucky sample of a rare action can be undone.
_FARTHEST = 4.0


@dataclass(frozen=True)
class SampledState(State):
    """Holds log π, the last step size and advantages, and any that a learner has `counted` for the next step.

    Those come with each pair's visits. All are flat tables `[N, S, A]`.
    """

    scores: Tensor
    step_size: float | None = None
    advantages: Tensor | None = None
    counted: tuple[Tensor, Tensor] | None = None


@dataclass(frozen=True)
class SampledMirrorDescent(Method[SampledState]):
    """Mirror descent with nothing to tune, which `MFOML` steps on counts from its latest episodes and not on its model.

    The first step has a root mean square of 0.5 in the logits, and no later one has more. The step size is multiplied
    by 1.6^c, where c is the cosine between a step's advantages and the last ones. Outside a learner they are exact.
    """

    def _init(self, problem: Problem, start: Evaluation) -> SampledState:
        return SampledState(start.policy, start.flow, log_policy(start.policy))

    @torch.no_grad()
    def _step(self, problem: Problem, state: SampledState) -> SampledState:
        policy, step_size = state.policy, state.step_size
        advantages, visits = state.counted or ((here := problem.evaluate(policy)).q, here.flow)
        tried = (visits > 0) if state.counted else problem.allowed
        advantages = tried * (advantages - (policy * advantages).sum(-1, keepdim=True))
        # Explorers go on taking bad actions, whose advantages always agree. So the policy weighs the actions.
        roots = (policy * visits.sum(-1, keepdim=True) / visits.sum()).sqrt()
        both, new, old = products(
            roots * advantages, roots * (advantages if state.advantages is None else state.advantages)
        )
        if new:
            cosine = both / new**0.5 / old**0.5 if old else 0
            step_size = min((step_size or math.inf) * _GROWTH**cosine, _LONGEST / new**0.5)
        scores = tilted(
            state.scores,
            (advantages.double() * (step_size or 0)).clamp(-_FARTHEST, _FARTHEST).to(policy),
            1,
            problem.allowed,
        )
        policy = scores.softmax(-1)
        return SampledState(policy, problem.evaluate(policy).flow, scores, step_size, advantages)
