"""Fictitious play, after Perrin et al. (2020)."""

from dataclasses import dataclass

import torch

from mfoml_torch.engine import checks
from mfoml_torch.engine.distributions import proportional
from mfoml_torch.engine.evaluation import Evaluation
from mfoml_torch.engine.problem import Problem
from mfoml_torch.solvers.base import Method, State


@dataclass(frozen=True)
class FictitiousState(State):
    """Counts the steps taken."""

    steps: int = 0


@dataclass(frozen=True)
class FictitiousPlay(Method[FictitiousState]):
    """Average the best response's flow into the policy's, and normalise.

    Args:
        damping: The best response's weight, in (0, 1]. With None it is 1/(k + 1) in step k = 1, 2, ...
    """

    damping: float | None = None

    def __post_init__(self) -> None:
        if self.damping is not None:
            checks.real_number("damping", self.damping, above=0, at_most=1)

    def _init(self, problem: Problem, start: Evaluation) -> FictitiousState:
        return FictitiousState(start.policy, start.flow)

    def _step(self, problem: Problem, state: FictitiousState) -> FictitiousState:
        here, steps = problem.evaluate(state.policy), state.steps + 1
        policy, weight = here.mdp.best_policy(), self.damping or 1 / (steps + 1)
        if weight < 1:
            response = here.mdp.flow(here.inflow, policy)
            policy = proportional(torch.lerp(here.flow, response, weight), problem.allowed)
        return FictitiousState(policy, problem.evaluate(policy).flow, steps)
