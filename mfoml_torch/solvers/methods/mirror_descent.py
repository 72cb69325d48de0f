"""Online mirror descent, after Pérolat et al. (2021)."""

from dataclasses import dataclass

from torch import Tensor

from mfoml_torch.engine import checks
from mfoml_torch.engine.distributions import log_policy, tilted
from mfoml_torch.engine.evaluation import Evaluation
from mfoml_torch.engine.problem import Problem
from mfoml_torch.solvers.base import Method, State


@dataclass(frozen=True)
class MirrorState(State):
    """Holds log π, which goes on falling after a probability has rounded to 0."""

    scores: Tensor


@dataclass(frozen=True)
class MirrorDescent(Method[MirrorState]):
    """y ← y + αQ, with Q that of the policy at its own flow, and π = softmax(y).

    Args:
        step_size: α.
    """

    step_size: float

    def __post_init__(self) -> None:
        checks.real_number("step_size", self.step_size, above=0)

    def _init(self, problem: Problem, start: Evaluation) -> MirrorState:
        return MirrorState(start.policy, start.flow, log_policy(start.policy))

    def _step(self, problem: Problem, state: MirrorState) -> MirrorState:
        q = problem.evaluate(state.policy).q
        scores = tilted(state.scores, q, self.step_size, problem.allowed)
        policy = scores.softmax(-1)
        return MirrorState(policy, problem.evaluate(policy, with_q=True).flow, scores)
