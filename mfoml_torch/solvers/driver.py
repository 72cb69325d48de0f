"""`solve`: the one loop that owns stopping, history and progress."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from mfoml_torch.core import checks
from mfoml_torch.core.checks import TensorLike
from mfoml_torch.core.deadline import OutOfTime, check_deadline, clock, until
from mfoml_torch.core.equations import response_to, values_of
from mfoml_torch.core.evaluation import Evaluation
from mfoml_torch.core.game import Game
from mfoml_torch.core.modes import constant
from mfoml_torch.core.policies import as_policy, first_policy
from mfoml_torch.core.results import final_results
from mfoml_torch.solvers.advice import advice
from mfoml_torch.solvers.base import Method, Solver, check_solver, public_state
from mfoml_torch.solvers.goal import Goal
from mfoml_torch.solvers.in_turn import InTurn
from mfoml_torch.solvers.long_run import keeping_flow, right_on_the_way, warn_of_creeping
from mfoml_torch.solvers.problem import Problem, problem_of
from mfoml_torch.solvers.rules import default_rule
from mfoml_torch.solvers.solution import NotConverged, Record, Solution, laid_out

_DEFAULT_MAX_STEPS = 10_000
_QUIET_SECONDS = 2.0

Callback = Callable[[int, Any], object]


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
    callback: Callback | None = None,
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
    max_steps = _DEFAULT_MAX_STEPS if max_steps is None else checks.whole_number("max_steps", max_steps, 0)
    max_seconds = math.inf if max_seconds is None else checks.real_number("max_seconds", max_seconds, at_least=0)
    tol = None if tol is None else checks.real_number("tol", tol, at_least=0)
    with final_results(game) as checker, problem_of(game) as inner:
        first = first_policy("initial_policy", game, initial_policy)
        limits = tol, max_steps, max_seconds
        options: dict[str, Any] = {"strict": strict, "progress": progress, "callback": callback}
        solution = drive(inner, goal, solver, first, *limits, public=True, **options)
        if solution.converged:
            policy, flow = game.layout.flat(solution.policy), game.layout.flat_flow(solution.flow)
            checker.check(policy, flow, temperature=goal.temperature)
            if inner.timeline.long_run and not goal.temperature and tol is None:
                warn_of_creeping(inner, policy, flow)
        return solution


def drive(
    problem: Problem,
    goal: Goal,
    solver: Solver | None,
    first: Tensor,
    tol: float | None,
    max_steps: int = _DEFAULT_MAX_STEPS,
    max_seconds: float = math.inf,
    *,
    strict: bool = True,
    progress: bool = True,
    public: bool = False,
    callback: Callback | None = None,
) -> Solution:
    """Step a solver from the flat policy `first` until the goal's error is within `tol`. See `solve` for the rest.

    The solution is flat, unless it is to be `public`.
    """
    began, solver = clock(), InTurn(goal, default_rule) if solver is None else solver
    confirmations, layout = [goal.confirmed] if tol is None and not goal.temperature else [], problem.game.layout
    if problem.timeline.long_run and not (goal.temperature or goal.every_step):
        confirmations.append(right_on_the_way)
    tol = goal.default_tolerance(problem) if tol is None else tol
    history: list[Record] = []
    errors: list[float] = []
    # A user's solver gets the user's game. The library's are spared the way there and back.
    own: Any = solver if all(getattr(type(solver), x, None) is getattr(Method, x) for x in ("init", "step")) else None
    state = own._init(problem, problem.evaluate(first)) if own else solver.init(problem.game, layout.public(first))
    lowest, doubt, ended_by = math.inf, "", ""
    bar = _Progress(progress, "error" if goal.temperature else "exploitability")
    with bar, problem.exposing(own is None or callback is not None):
        while not ended_by:
            played = state.policy
            if problem.exposed or not problem.knows(played):
                played = as_policy("the solver's policy", problem.flat if own else problem.game, played)
            here = problem.evaluate(played)
            converged = (error := goal.error(here)) <= tol
            for confirm in confirmations:
                if converged:
                    found = confirm(problem, here, tol)
                    here, doubt, converged = (here, found, False) if isinstance(found, str) else (found, "", True)
            errors.append(error)
            history.append(Record(here.exploitability, clock() - began))
            steps = len(history) - 1
            if not steps or error < lowest or converged:
                best, policy, lowest = here, problem.kept(here.policy), error
            stop = steps and callback and callback(steps, public_state(layout, state) if own else state)
            ends = {
                "tol": converged,
                "callback": stop,
                "stall": getattr(state, "stalled", False),
                "max_steps": steps == max_steps,
            }
            if ended_by := next((name for name, met in ends.items() if met), ""):
                break
            bar.show(steps, history[-1].seconds, lowest, tol)
            try:
                with until(began + max_seconds):
                    check_deadline()
                    state = own._step(problem, state) if own else solver.step(problem.game, state)
            except OutOfTime:
                check_deadline()  # that of an outer solve, of which this one is a step
                ended_by = "max_seconds"
    if not problem.modules.holds_along(best.flow):
        raise ValueError(
            "transition: returns one kernel for a whole batch at some flows, and not at others. Keep its leading axes "
            "whenever it may depend on t or on the flow."
        )
    solution = _solution(problem, goal, best, policy.clone(), ended_by == "tol", history)
    solution = laid_out(solution, layout) if public else solution
    if strict and ended_by not in ("tol", "callback"):
        raise NotConverged(advice(problem, goal, solver, state, best, errors, tol, ended_by, doubt), solution)
    return solution


def _solution(
    problem: Problem, goal: Goal, best: Evaluation, policy: Tensor, converged: bool, history: list[Record]
) -> Solution:
    """Fill in a best response where there is no mass, which leaves the flow as it is."""
    q = goal.q_values(best)
    if not (occupied := best.flow.any(-1, keepdim=True)).all():
        filled = torch.where(occupied, policy, response_to(q, goal.temperature))
        policy = keeping_flow(problem, best, filled) if problem.timeline.long_run else filled
    score = best.exploitability
    if (scored := problem.timeline.scored(best.modules.initial, policy, best.flow, best.kernels)) is not best.flow:
        score = best.mdp.gap(scored).item()
    values = values_of(q, goal.temperature)
    return Solution(policy, best.flow, score, converged, len(history) - 1, history, values=values, q_values=q)


class _Progress:
    """A counter on standard error that appears only once a solve has turned out to be long."""

    def __init__(self, enabled: bool, measure: str) -> None:
        self.enabled, self.measure = enabled, measure
        self.bar: Any = None

    def show(self, steps: int, seconds: float, best: float, tol: float) -> None:
        if not self.enabled or seconds < _QUIET_SECONDS:
            return
        text = f"Solving: step {steps}, {self.measure} {best:.2e} (tol {tol:.1e}), {seconds:.0f} s"
        if self.bar is None:
            self.bar = tqdm(desc=text, bar_format="{desc}", leave=False, mininterval=0.5)
        self.bar.set_description_str(text, refresh=False)
        self.bar.update()

    def __enter__(self) -> "_Progress":
        return self

    def __exit__(self, *error: object) -> None:
        if self.bar is not None:
            self.bar.close()
