"""A whole solve as one step, for a learner whose game changes between steps."""

from dataclasses import dataclass

from mfoml_torch.core import checks
from mfoml_torch.core.checks import TensorLike
from mfoml_torch.core.evaluation import evaluate, held_still, remembered
from mfoml_torch.core.game import Game
from mfoml_torch.solvers.accelerated_mirror_descent import AcceleratedMirrorDescent
from mfoml_torch.solvers.base import Solver, State, starting_point
from mfoml_torch.solvers.driver import solve
from mfoml_torch.solvers.linear.conditions import Conditions

# Above this, a dense factorisation in every iteration would outweigh the rest of a run.
_CHEAP_FLOPS = 5e8
# The tolerance is a share of the last policy's exploitability, or of a typical difference in return if that is more.
_OF_LAST, _OF_RETURN = 0.02, 1e-7


@dataclass(frozen=True)
class FullSolve(Solver[State]):
    """Each step solves the game anew, from the last policy, and keeps the best policy met.

    It stops at a fiftieth of that policy's exploitability: a game that has just moved so far is known no better. It
    uses the default solver, or `AcceleratedMirrorDescent` where that one's steps are dear.

    Args:
        max_steps: The most steps of each solve.
    """

    max_steps: int = 200

    def __post_init__(self) -> None:
        checks.whole_number("max_steps", self.max_steps)

    def init(self, game: Game, policy: TensorLike | None = None) -> State:
        return State(*starting_point(game, policy))

    def step(self, game: Game, state: State) -> State:
        game = held_still(game)
        conditions, last = remembered(game, Conditions), evaluate(game, state.policy).exploitability
        cheap = conditions.flops <= _CHEAP_FLOPS or (conditions.order is not None and conditions.affordable)
        solution = solve(
            game,
            None if cheap else AcceleratedMirrorDescent(),
            tol=max(_OF_LAST * last, _OF_RETURN * game.horizon * conditions.probe.scale),
            max_steps=self.max_steps,
            initial_policy=state.policy,
            strict=False,
            progress=False,
        )
        return State(solution.policy, solution.flow)
