"""The one loop that steps a method, and owns stopping, history and progress."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from mfoml_torch.engine import checks
from mfoml_torch.engine.deadline import OutOfTime, check_deadline, clock, until
from mfoml_torch.engine.equations import response_to, values_of
from mfoml_torch.engine.evaluation import Evaluation
from mfoml_torch.engine.moves import UNSTEADY
from mfoml_torch.engine.problem import Problem
from mfoml_torch.game.layout import Layout
from mfoml_torch.solvers.advice import advice
from mfoml_torch.solvers.base import Method, State
from mfoml_torch.solvers.goal import Goal
from mfoml_torch.solvers.in_turn import InTurn
from mfoml_torch.solvers.rules import default_rule
from mfoml_torch.solvers.solution import NotConverged, Record, Solution, laid_out

MAX_STEPS, QUIET_SECONDS = 10_000, 2.0


def drive(
    problem: Problem,
    goal: Goal,
    method: Method | None,
    first: Tensor,
    tol: float | None,
    max_steps: int = MAX_STEPS,
    max_seconds: float = math.inf,
    *,
    strict: bool = True,
    progress: bool = True,
    callback: Callable[[int, State], object] | None = None,
    layout: Layout | None = None,
) -> Solution:
    """Step a method from the policy `first` until the goal's error is within `tol`. See `solve` for the rest.

    The solution is flat. One that `NotConverged` carries to a user is put in the `layout`.
    """
    began = clock()
    confirmations = goal.confirmations(by_default=tol is None)
    tol = goal.default_tolerance(problem) if tol is None else tol
    method = method or InTurn(goal, default_rule, tol, max_steps)
    history: list[Record] = []
    errors: list[float] = []
    scored = problem.evaluate(first)
    state, lowest, doubt, ended_by = method._init(problem, scored), math.inf, "", ""
    with _Progress(progress, "error" if goal.temperature else "exploitability") as bar:
        while not ended_by:
            # The default solver keeps its policy while it works on rough flows.
            scored = scored if scored.policy is state.policy else problem.evaluate(_checked(problem, state.policy))
            converged = (error := goal.error(here := scored)) <= tol
            for confirm in confirmations:
                if converged:
                    found = confirm(problem, here, tol)
                    here, doubt, converged = (here, found, False) if isinstance(found, str) else (found, "", True)
            errors.append(error)
            history.append(Record(here.exploitability, clock() - began))
            steps = len(history) - 1
            if not steps or error < lowest or converged:
                best, lowest = here, error
            stop = steps and callback and callback(steps, state)
            ends = {"tol": converged, "callback": stop, "stall": state.stalled, "max_steps": steps == max_steps}
            if ended_by := next((name for name, met in ends.items() if met), ""):
                break
            bar.show(steps, history[-1].seconds, lowest, tol)
            try:
                with until(began + max_seconds):
                    check_deadline()
                    state = method._step(problem, state)
            except OutOfTime:
                check_deadline()  # that of an outer solve, of which this one is a step
                ended_by = "max_seconds"
    if not problem.game.moves.holds_along(best.flow):
        raise ValueError(UNSTEADY)
    solution = _solution(problem, goal, best, ended_by == "tol", history)
    if strict and ended_by not in ("tol", "callback"):
        message = advice(problem, goal, method, state, best, errors, tol, ended_by, doubt)
        raise NotConverged(message, laid_out(solution, layout or Layout()))
    return solution


def _checked(problem: Problem, policy: Tensor) -> Tensor:
    """Return a method's policy without rounding, and refuse one that has broken down."""
    if problem.knows(policy) or checks.are_distributions(policy):
        return policy
    checks.check_distributions("the solver's policy", policy, ("node", "state"), "action")
    return checks.normalised(policy)


def _solution(problem: Problem, goal: Goal, best: Evaluation, converged: bool, history: list[Record]) -> Solution:
    """Fill in a best response where there is no mass, which leaves the flow as it is."""
    q, policy = goal.q_values(best), best.policy
    if not (occupied := best.flow.any(-1, keepdim=True)).all():
        filled = torch.where(occupied, policy, response_to(q, goal.temperature))
        tables = best.inflow, policy, best.flow, best.kernels
        policy = problem.timeline.keeping_flow(*tables, filled, lambda other: problem.evaluate(other).flow)
    score, values = best.score(policy).item(), values_of(q, goal.temperature)
    return Solution(policy.clone(), best.flow, score, converged, len(history) - 1, history, values=values, q_values=q)


class _Progress:
    """A counter on standard error that appears only once a solve has turned out to be long."""

    def __init__(self, enabled: bool, measure: str) -> None:
        self.enabled, self.measure = enabled, measure
        self.bar: Any = None

    def show(self, steps: int, seconds: float, best: float, tol: float) -> None:
        if not self.enabled or seconds < QUIET_SECONDS:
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
