"""`solve`: the one loop that owns stopping, history and progress."""

import math
import time
from typing import Any

import torch
from tqdm import tqdm

from mfoml_torch.core import checks
from mfoml_torch.core.calling import evaluating
from mfoml_torch.core.checks import TensorLike
from mfoml_torch.core.evaluation import evaluate, held_still
from mfoml_torch.core.game import Game, check_game
from mfoml_torch.core.policies import as_policy, first_policy
from mfoml_torch.solvers.base import Solver, check_solver
from mfoml_torch.solvers.default import Default
from mfoml_torch.solvers.probing import default_tolerance
from mfoml_torch.solvers.solution import NotConverged, Record, Solution

_DEFAULT_MAX_STEPS = 10_000
_QUIET_SECONDS = 2.0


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
) -> Solution:
    """Find an equilibrium of `game`.

    Args:
        game: The game.
        solver: By default the library's best, which has nothing to tune.
        tol: The most exploitability that the returned policy may have. By default about 1e-10 of a typical
            difference in return, or what the game's dtype can resolve.
        max_steps: By default 10,000.
        max_seconds: No step begins later than this. By default there is no limit.
        initial_policy: `[T, S, A]`, a warm start. By default uniform.
        strict: Whether to raise when `tol` is not reached, or to return the best policy met.
        progress: Whether a solve that takes over two seconds shows its progress on standard error.

    Raises:
        NotConverged: With the best policy met as its `solution`.
    """
    began = time.perf_counter()
    check_game(game)
    solver = Default() if solver is None else solver
    check_solver(solver)
    max_steps = _DEFAULT_MAX_STEPS if max_steps is None else checks.whole_number("max_steps", max_steps, 0)
    deadline = math.inf if max_seconds is None else checks.real_number("max_seconds", max_seconds, at_least=0)
    history: list[Record] = []
    with torch.no_grad(), evaluating(game), _Progress(progress) as bar:
        game = held_still(game)
        tol = default_tolerance(game) if tol is None else checks.real_number("tol", tol, at_least=0)
        state = solver.init(game, first_policy("initial_policy", game, initial_policy))
        best = None
        while True:
            here = evaluate(game, as_policy("the solver's policy", game, state.policy))
            history.append(Record(here.exploitability, time.perf_counter() - began))
            if best is None or here.exploitability < best[2]:
                best = here.policy.clone(), here.flow, here.exploitability
            steps, stalled = len(history) - 1, getattr(state, "stalled", False)
            if best[2] <= tol or steps == max_steps or stalled or history[-1].seconds > deadline:
                break
            bar.show(steps, history[-1].seconds, best[2], tol)
            state = solver.step(game, state)
    solution = Solution(*best, converged=best[2] <= tol, steps=steps, history=history)
    if strict and not solution.converged:
        raise NotConverged(_advice(solver, state, solution, tol), solution)
    return solution


def _advice(solver: Solver, state: Any, solution: Solution, tol: float) -> str:
    recent = solution.history[-1 - solution.steps // 10 :]
    if getattr(state, "stalled", False):
        remedy = (
            "It sees no way to improve. Try another initial_policy or a larger tol, and check that the reward and "
            "the transition are continuous in the flow: without that there may be no equilibrium."
        )
    elif min(record.exploitability for record in recent) <= solution.exploitability:
        remedy = "It was still improving: raise max_steps or max_seconds, or pass a larger tol."
    else:
        other = (
            "raise max_steps or max_seconds"
            if isinstance(solver, Default)
            else "try a smaller step size or solver=None"
        )
        remedy = f"It was no longer improving: {other}, or pass a larger tol."
    if trouble := getattr(state, "trouble", ""):
        remedy += f" On the way it met this: {trouble}"
    return (
        f"{solver!r} reached an exploitability of {solution.exploitability:.3g} in {solution.steps} steps, "
        f"short of tol={tol:.3g}. {remedy} With strict=False, solve returns the best policy met."
    )


class _Progress:
    """A counter on standard error that appears only once a solve has turned out to be long."""

    def __init__(self, enabled: bool) -> None:
        self.enabled = enabled
        self.bar: Any = None

    def show(self, steps: int, seconds: float, best: float, tol: float) -> None:
        if not self.enabled or seconds < _QUIET_SECONDS:
            return
        text = f"Solving: step {steps}, exploitability {best:.2e} (tol {tol:.1e}), {seconds:.0f} s"
        if self.bar is None:
            self.bar = tqdm(desc=text, bar_format="{desc}", leave=False, mininterval=0.5)
        self.bar.set_description_str(text, refresh=False)
        self.bar.update()

    def __enter__(self) -> "_Progress":
        return self

    def __exit__(self, *error: object) -> None:
        if self.bar is not None:
            self.bar.close()
