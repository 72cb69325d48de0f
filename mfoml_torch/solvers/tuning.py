"""Choosing a solver's settings with Optuna."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

from mfoml_torch.engine import checks
from mfoml_torch.game.game import Game, check_listed
from mfoml_torch.solvers.base import Solver
from mfoml_torch.solvers.projection.polytope import ProjectionError
from mfoml_torch.solvers.solve import solve

SolverT = TypeVar("SolverT", bound=Solver)


def tune(
    games: Game | Sequence[Game],
    make: Callable[..., SolverT],
    space: Mapping[str, Any],
    *,
    tol: float = 1e-6,
    max_steps: int = 200,
    trials: int = 30,
    seed: int = 0,
) -> SolverT:
    """Return the solver that reaches `tol` in the fewest steps or, failing that, comes closest. Needs `[tune]`.

    Args:
        games: One game, or several whose costs are added.
        make: A solver's class, or any function from settings to a solver.
        space: For each setting, a tuple (low, high), a list of choices, or a fixed value. A range is searched on a
            log scale if it is positive, and in whole numbers if both ends are.
        tol: That of each trial's `solve`.
        max_steps: Likewise.
        trials: How many settings to try.
        seed: That of the search.
    """
    optuna = checks.import_extra("optuna", "tune")
    check_listed("games", games)
    games = [games] if isinstance(games, Game) else list(games)
    tol, failures = checks.real_number("tol", tol, above=0), []

    def cost(trial: Any) -> float:
        solver, total = make(**{name: _suggest(trial, name, values) for name, values in space.items()}), 0.0
        for game in games:
            try:
                solution = solve(game, solver, tol=tol, max_steps=max_steps, strict=False, progress=False)
            except (ProjectionError, checks.NotFiniteError) as error:
                failures.append(error)
                return math.inf
            shortfall = math.log10(max(solution.exploitability / tol, 1))
            total += solution.steps if solution.converged else max_steps * (1 + shortfall)
        return total

    verbosity = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    try:
        study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed))
        study.optimize(cost, n_trials=checks.whole_number("trials", trials))
    finally:
        optuna.logging.set_verbosity(verbosity)
    if math.isinf(study.best_value):
        raise ValueError(f"space: every setting tried failed. The last error was: {failures[-1]}")
    best = optuna.trial.FixedTrial(study.best_params)
    return make(**{name: _suggest(best, name, values) for name, values in space.items()})


def _suggest(trial: Any, name: str, values: Any) -> Any:
    if isinstance(values, list) and values:
        return values[trial.suggest_categorical(name, range(len(values)))]
    if not isinstance(values, tuple | list):
        return values
    if len(values) != 2 or not values[0] <= values[1]:
        raise ValueError(f"space[{name!r}]: expected a tuple (low, high) or a list of choices, got {values!r}.")
    suggest = trial.suggest_int if all(isinstance(end, int) for end in values) else trial.suggest_float
    return suggest(name, *values, log=values[0] > 0)
