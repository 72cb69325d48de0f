"""`solve`: it checks the arguments, lowers the game, has the driver work on that, and maps the result back."""

import math
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

from mfoml_torch.engine import checks
from mfoml_torch.engine.checks import TensorLike
from mfoml_torch.engine.evaluation import Evaluation
from mfoml_torch.engine.modes import constant
from mfoml_torch.engine.problem import Problem
from mfoml_torch.game.game import Game
from mfoml_torch.game.layout import Layout
from mfoml_torch.game.policies import as_policy, first_policy
from mfoml_torch.game.results import final_results
from mfoml_torch.solvers.base import Method, Solver, State, check_solver, lending, problem_of, public_state
from mfoml_torch.solvers.driver import MAX_STEPS, drive
from mfoml_torch.solvers.goal import Goal
from mfoml_torch.solvers.solution import Solution, laid_out


@constant
def solve(
    game: Game,
    solver: Solver | None = None,
    *,
    tol: float | None = None,
    max_steps: int | None = None,
    max_seconds: float | None = None,
    initial_policy: TensorLike | None = None,
    strict: bool = True,
    progress: bool = True,
    temperature: float = 0.0,
    callback: Callable[[int, Any], object] | None = None,
) -> Solution:
    """Find an equilibrium of `game`. In a state without mass, the policy is a best response.

    With an explicit `tol`, only the exploitability counts. The default one is tighter where the policy meets rewards
    far smaller than the others. In float32 it is the rounding error, but at most a thousandth of the returns' scale. A
    discount or a small mass can hide a gap. So with the default solver and `tol`, each step's gap must be that small
    too, and each state's within 10,000 times `tol`. It warns if a stationary flow is reached only by actions with a
    probability below 1e-10.

    Args:
        game: The game.
        solver: By default the library's best, which has nothing to tune.
        tol: The most exploitability that the returned policy may have. By default about 1e-10 of a typical
            difference in return, or what the game's dtype can resolve, and less if the rewards that the policy meets
            are far smaller. The default solver then also brings each step's own gap, undiscounted, within that, and
            makes the policy a best response in every state, however little mass it has.
        max_steps: By default 10,000.
        max_seconds: A step that is under way then is given up. Compiling does not count. By default there is no limit.
        initial_policy: A warm start, in the shape `game.shape`. By default uniform.
        strict: Whether to raise when `tol` is not reached, or to return the best policy met.
        progress: Whether a solve that takes over two seconds shows its progress on standard error.
        temperature: τ. Above 0, the aim is the logit equilibrium, π = softmax(Q/τ) with soft values, and `tol` bounds
            |π − softmax(Q/τ)|.
        callback: Called as `callback(step, state)` after each step, counted from 1. `state` has a `policy` and a
            `flow` in the game's shape. If it returns True, the solve ends with the best policy met, and does not raise.

    Raises:
        NotConverged: With the best policy met as its `solution`.
        ValueError: If the equilibrium meets a limit of the model, such as the edge of a grid.
    """
    goal = Goal(checks.real_number("temperature", temperature, at_least=0), every_step=tol is None and solver is None)
    if not (callback is None or callable(callback)):
        raise TypeError(f"callback: expected a function of the step and the state, got {callback!r}.")
    if solver is not None:
        check_solver(solver)
    max_steps = MAX_STEPS if max_steps is None else checks.whole_number("max_steps", max_steps, 0)
    max_seconds = math.inf if max_seconds is None else checks.real_number("max_seconds", max_seconds, at_least=0)
    tol = None if tol is None else checks.real_number("tol", tol, at_least=0)
    with final_results(game) as checker, problem_of(game) as (problem, layout), ExitStack() as stack:
        if initial_policy is None:
            first = problem.game.uniform()
        else:
            first = problem.adopted(first_policy("initial_policy", game, initial_policy))
        method = None
        if solver is not None:
            method = _as_method(solver, stack.enter_context(lending(game, problem, layout)), layout)

        def show(step: int, state: State) -> object:
            return callback and callback(step, state.own if isinstance(state, _Own) else public_state(layout, state))

        options: dict[str, Any] = {
            "strict": strict,
            "progress": progress,
            "callback": callback and show,
            "layout": layout,
        }
        solution = drive(problem, goal, method, first, tol, max_steps, max_seconds, **options)
        if solution.converged:
            checker.check(solution.policy, solution.flow, temperature=goal.temperature)
            if tol is None and not goal.temperature:
                _warn_of_slow_mixing(problem, solution)
        return laid_out(solution, layout)


def _as_method(solver: Solver, game: Game, layout: Layout) -> Method:
    """A user's solver gets the user's game. The library's are spared the way there and back."""
    if isinstance(solver, Method) and all(getattr(type(solver), x) is getattr(Method, x) for x in ("init", "step")):
        solver._check(game)
        return solver
    return _OnTheGame(solver, game, layout)


@dataclass(frozen=True)
class _Own(State):
    """Holds the state of a user's solver. The driver reads only its policy, which is checked and flat."""

    own: Any


@dataclass(frozen=True, repr=False)
class _OnTheGame(Method[_Own]):
    """A `solver` that works on the `game` itself."""

    solver: Solver
    game: Game
    layout: Layout

    def __repr__(self) -> str:
        return repr(self.solver)

    def _init(self, problem: Problem, start: Evaluation) -> _Own:
        return self._taken(problem, self.solver.init(self.game, self.layout.public(start.policy).clone()))

    def _step(self, problem: Problem, state: _Own) -> _Own:
        return self._taken(problem, self.solver.step(self.game, state.own))

    def _taken(self, problem: Problem, own: Any) -> _Own:
        policy = problem.adopted(as_policy("the solver's policy", self.game, own.policy))
        return _Own(policy, problem.evaluate(policy).flow, own, stalled=getattr(own, "stalled", False))


def _warn_of_slow_mixing(problem: Problem, solution: Solution) -> None:
    share = problem.timeline.slowly_reached(
        solution.policy, solution.flow, lambda policy: problem.evaluate(policy).flow
    )
    if share > 0.01:
        warnings.warn(
            f"solve: {share:.0%} of the agents get from initial to this flow only by actions whose probability is "
            f"below {checks.NOISE:g}. The flow is stationary, but agents who play the policy from initial will not "
            "come near it. Use a finite horizon for the way there, or start from the solution's masses.",
            stacklevel=5,
        )
