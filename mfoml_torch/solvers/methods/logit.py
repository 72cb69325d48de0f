"""Methods for the logit equilibrium at one temperature."""

import sys
from dataclasses import dataclass, replace

import numpy as np
import torch

from mfoml_torch.engine.distributions import proportional
from mfoml_torch.engine.equations import response_to, values_of
from mfoml_torch.engine.evaluation import Evaluation
from mfoml_torch.engine.linear.logit import LogitPoint
from mfoml_torch.engine.matrices import as_array
from mfoml_torch.engine.problem import Problem
from mfoml_torch.solvers.base import Method, State
from mfoml_torch.solvers.methods.path_following import attempting


@dataclass(frozen=True)
class LogitState(State):
    """Holds the guess of Q and the masses."""

    point: LogitPoint


@dataclass(frozen=True)
class LogitNewton(Method[LogitState]):
    """Full steps, which converge from a policy near the logit equilibrium. Its state serves one problem."""

    temperature: float

    def _init(self, problem: Problem, start: Evaluation) -> LogitState:
        here = problem.evaluate_double(start.policy)
        values = values_of(here.mdp.soft_q(self.temperature), self.temperature)
        # The advantages that this policy answers. An action that it never takes gets the least that can be told.
        advantages = self.temperature * here.policy.clamp(min=sys.float_info.min).log()
        level, gains, masses = map(as_array, (values, advantages, here.flow.sum(-1)))
        point = LogitPoint(problem, np.where(problem.mask, 0, -np.inf), level, gains, masses, self.temperature)
        return LogitState(start.policy, start.flow, point)

    def _step(self, problem: Problem, state: LogitState) -> LogitState:
        with attempting():
            point = state.point.moved(state.point.correction, self.temperature)
            policy, flow = (problem.as_own(x) for x in (point.policy, point.flow))
            return LogitState(policy, flow, point)
        return replace(state, stalled=True)


@dataclass(frozen=True)
class DampedResponse(Method[State]):
    """Move log π a `share` of the way to the soft best response. It needs no derivative, so a kink does not stop it."""

    temperature: float
    share: float

    def _init(self, problem: Problem, start: Evaluation) -> State:
        return State(start.policy, start.flow)

    def _step(self, problem: Problem, state: State) -> State:
        response = response_to(problem.evaluate(state.policy).mdp.soft_q(self.temperature), self.temperature)
        kept, taken = (x.clamp(min=torch.finfo(x.dtype).tiny) for x in (state.policy, response))
        policy = proportional(kept ** (1 - self.share) * taken**self.share, problem.allowed)
        return State(policy, problem.evaluate(policy).flow)
