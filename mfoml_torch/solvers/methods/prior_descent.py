"""Prior descent, after Cui and Koeppl (2021)."""

from dataclasses import dataclass

from torch import Tensor

from mfoml_torch.engine import checks
from mfoml_torch.engine.distributions import log_policy, tilted
from mfoml_torch.engine.evaluation import Evaluation
from mfoml_torch.engine.problem import Problem
from mfoml_torch.solvers.base import Method, State


@dataclass(frozen=True)
class PriorState(State):
    """Holds the prior's logarithm and the number of steps taken."""

    log_prior: Tensor
    steps: int = 0


@dataclass(frozen=True)
class PriorDescent(Method[PriorState]):
    """π ∝ prior·exp(Q*/temperature), with Q* the best response's at the policy's flow.

    Args:
        temperature: How far a step may leave the prior: the lower, the further.
        inner_steps: The policy becomes the prior after this many steps. With None, the starting policy stays the
            prior, and the limit is a smoothed equilibrium.
    """

    temperature: float
    inner_steps: int | None = None

    def __post_init__(self) -> None:
        checks.real_number("temperature", self.temperature, above=0)
        if self.inner_steps is not None:
            checks.whole_number("inner_steps", self.inner_steps)

    def _init(self, problem: Problem, start: Evaluation) -> PriorState:
        return PriorState(start.policy, start.flow, log_policy(start.policy))

    def _step(self, problem: Problem, state: PriorState) -> PriorState:
        q = problem.evaluate(state.policy).mdp.optimal_q
        scores, steps = tilted(state.log_prior, q, 1 / self.temperature, problem.allowed), state.steps + 1
        renewed = self.inner_steps is not None and steps % self.inner_steps == 0
        policy = scores.softmax(-1)
        return PriorState(policy, problem.evaluate(policy).flow, scores if renewed else state.log_prior, steps)
