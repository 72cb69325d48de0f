"""The paper's comparison of solvers on its three games, each tuned, with our default, and its two side claims."""

import itertools
import sys
import time
from typing import Any

import harness
import numpy as np
import torch
from matplotlib.figure import Figure

import mfoml_torch as mf

TOLERANCE = 1e-6
GAMES = {
    "building_evacuation(6, 3, 5, 5)": lambda: mf.games.building_evacuation(6, 3, 5, 5),
    "random_linear()": mf.games.random_linear,
    "sis()": mf.games.sis,
}
SPACES: dict[str, dict[str, Any]] = {
    "FBS": {"step_size": (1e-4, 100.0)},
    "MirrorDescent": {"step_size": (1e-3, 100.0)},
    "FictitiousPlay": {"damping": [None, 1.0, 0.5, 0.2, 0.1, 0.05, 0.02, 0.01]},
    "PriorDescent": {"temperature": (1e-2, 100.0), "inner_steps": (1, 30)},
    "MFOMO": {"step_size": (1e-4, 1.0)},
    "default": {},
}


def tuned_run(name: str, method: str, trials: int, steps: int) -> tuple[Any, list[tuple[float, float]]]:
    """Tune a method on short runs, and return it with the history of a run five times as long."""
    game, solver = GAMES[name](), None
    if method != "default":
        solver = mf.tune(game, getattr(mf, method), SPACES[method], tol=TOLERANCE, max_steps=steps, trials=trials)
    return solver, mf.solve(game, solver, tol=TOLERANCE, max_steps=5 * steps, strict=False, progress=False).history


class ColdProjection(mf.OSQPProjection):
    """Sets OSQP up afresh for each point."""

    def forward(self, *arguments: Any, **options: Any) -> torch.Tensor:
        self.reset()
        return super().forward(*arguments, **options)


def side_claims(name: str, step_size: float, steps: int) -> list[str]:
    """Return FBS's best exploitability for several perturbations, and what warm starts save per step."""
    game, cells = GAMES[name](), []
    for perturbation in (0, 1e-3, 0.1):
        solver = mf.FBS(step_size, perturbation)
        solution = mf.solve(game, solver, tol=TOLERANCE, max_steps=5 * steps, strict=False, progress=False)
        cells.append(f"{solution.exploitability:.0e} in {solution.steps} steps")
    seconds = []
    for projection in (mf.OSQPProjection(), ColdProjection()):
        solver, began = mf.FBS(step_size, projection=projection), time.perf_counter()
        state = solver.init(game)
        for _ in range(steps):
            state = solver.step(game, state)
        seconds.append(time.perf_counter() - began)
    return [f"`{name}`", *cells, f"{seconds[1] / seconds[0]:.1f}"]


def main() -> None:
    """Tune and run everything, and write the plot and the tables."""
    options = harness.options(__doc__, "solver_comparison", games=list(GAMES), trials=20, steps=200, workers=1)
    cases = itertools.product(options.games, SPACES, [options.trials], [options.steps])
    results = harness.in_parallel(tuned_run, cases, options.workers)

    figure, rows, claims = Figure(figsize=(4 * len(options.games), 6.5), layout="constrained"), [], []
    grid = figure.subplots(2, len(options.games), squeeze=False)
    for (name, method, *_), (solver, history) in results.items():
        scores, seconds = np.array(history).T
        by_steps, by_seconds = grid[:, options.games.index(name)]
        style = {"color": "black", "linewidth": 2} if solver is None else {"linewidth": 1}
        by_steps.loglog(1 + np.arange(len(scores)), scores.clip(min=TOLERANCE / 10), label=method, **style)
        by_seconds.loglog(seconds, scores.clip(min=TOLERANCE / 10), **style)
        by_steps.set(title=name, xlabel="steps + 1", ylabel="exploitability")
        by_seconds.set(xlabel="seconds", ylabel="exploitability")
        settings = ", ".join(f"{getattr(solver, key) or 0:.3g}" for key in SPACES[method])
        rows.append([f"`{name}`", f"{method} {settings}", f"{scores.min():.0e}", len(scores) - 1, f"{seconds[-1]:.2g}"])
        if method == "FBS":
            claims.append(side_claims(name, solver.step_size, options.steps))
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=6)
    figure.savefig(options.out / "solver_comparison.png", dpi=110)
    harness.table(options.out / "solvers.md", ["game", "solver", "best exploitability", "steps", "seconds"], rows)
    header = ["game", "η = 0", "η = 0.001", "η = 0.1", "cold start's time over warm start's"]
    harness.table(options.out / "side_claims.md", header, claims)
    print(f"Results are in {options.out}", file=sys.stderr)


if __name__ == "__main__":
    main()
