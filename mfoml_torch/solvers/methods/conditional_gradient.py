"""Best responses, with a step back where one overshoots."""

from dataclasses import dataclass

import torch

from mfoml_torch.engine.distributions import followed_by
from mfoml_torch.engine.evaluation import Evaluation
from mfoml_torch.engine.problem import Problem
from mfoml_torch.solvers.base import Method, State


@dataclass(frozen=True)
class ConditionalGradient(Method[State]):
    """Move agents to the best response until it is no better than their policy (Frank and Wolfe, 1956).

    Its lead over the policy is known with no agent moved and with all moved, and is taken as linear in between. That
    settles a game whose agents barely compete, or compete over one choice, without probing or factorising it.
    """

    def _init(self, problem: Problem, start: Evaluation) -> State:
        return State(start.policy, start.flow)

    def _step(self, problem: Problem, state: State) -> State:
        here = problem.evaluate(state.policy)
        there = problem.evaluate(here.mdp.best_policy())
        if there.exploitability > here.exploitability / 2:
            lead = there.mdp.gap(there.mdp.flow(here.inflow, here.policy)).item() - there.exploitability
            if lead < 0:
                share = here.exploitability / (here.exploitability - lead)
                flow = torch.lerp(here.flow, there.flow, share)
                there = problem.evaluate(followed_by(flow, there.policy, problem.allowed))
        return State(there.policy, there.flow)
