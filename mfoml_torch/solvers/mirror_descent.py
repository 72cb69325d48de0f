"""Online mirror descent, after Pérolat et al. (2021)."""

from dataclasses import dataclass

from torch import Tensor

from mfoml_torch.core import checks
from mfoml_torch.core.checks import TensorLike
from mfoml_torch.core.evaluation import evaluate
from mfoml_torch.core.game import Game
from mfoml_torch.core.policies import log_policy, tilted
from mfoml_torch.solvers.base import Solver, State, starting_point


@dataclass(frozen=True)
class MirrorState(State):
    """Holds log π, which goes on falling after a probability has rounded to 0."""

    scores: Tensor


@dataclass(frozen=True)
class MirrorDescent(Solver[MirrorState]):
    """y ← y + αQ, with Q that of the policy at its own flow, and π = softmax(y).

    Args:
        step_size: α.
    """

    step_size: float

    def __post_init__(self) -> None:
        checks.real_number("step_size", self.step_size, above=0)

    def init(self, game: Game, policy: TensorLike | None = None) -> MirrorState:
        policy, flow = starting_point(game, policy)
        return MirrorState(policy, flow, log_policy(policy))

    def step(self, game: Game, state: MirrorState) -> MirrorState:
        q = evaluate(game, state.policy).mdp.policy_q(state.policy)
        scores = tilted(state.scores, q, self.step_size, game.allowed)
        policy = scores.softmax(-1)
        return MirrorState(policy, evaluate(game, policy).flow, scores)
