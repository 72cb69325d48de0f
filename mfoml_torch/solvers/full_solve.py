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
from mfoml_torch.solvers.newton import Newton

# Above this, a dense factorisation in every iteration would outweigh the rest of a run.
_CHEAP_FLOPS = 5e8
# The tolerance is a share of the last policy's exploitability, between two shares of a typical difference in return.
_OF_LAST, _TIGHTEST, _LOOSEST = 0.02, 1e-7, 3e-3


@dataclass(frozen=True)
class FullSolve(Solver[State]):
    """Each step solves the game anew, from the last policy, and keeps the best policy met.

    It stops at a fiftieth of that policy's exploitability: a game that has just moved so far is known no better. It
    tries damped `Newton` and then the default solver, or `AcceleratedMirrorDescent` where their steps are dear.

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
        typical = game.horizon * conditions.probe.scale
        tol = min(max(_OF_LAST * last, _TIGHTEST * typical), _LOOSEST * typical)
        # A fitted game may have false equilibria far from the data, and the default's first move would jump to one.
        for solver in (Newton(damping=1), None) if cheap else (AcceleratedMirrorDescent(),):
            solution = solve(
                game,
                solver,
                tol=tol,
                max_steps=self.max_steps,
                initial_policy=state.policy,
                strict=False,
                progress=False,
            )
            if solution.converged:
                break
        return State(solution.policy, solution.flow)
