"""How many games of a random family each solver brings to 1e-8 times the scale of their rewards."""

import itertools

import harness
import numpy as np
from game_family import member

import mfoml_torch as mf

SOLVERS = {
    "default": None,
    "`Newton()`": mf.Newton(),
    "`Newton(damping=1)`": mf.Newton(1),
    "`PathFollowing()`": mf.PathFollowing(),
}
SOLVERS |= {"`ProjectedAscent()`": mf.ProjectedAscent(), "`AcceleratedMirrorDescent()`": mf.AcceleratedMirrorDescent()}


def run(solver: str, seed: int) -> tuple[bool, int]:
    """Return whether the solver converged, and its steps. A single method gets 500."""
    game, scale, *_ = member(seed)
    steps = None if SOLVERS[solver] is None else 500
    solution = mf.solve(game, SOLVERS[solver], tol=1e-8 * scale, max_steps=steps, strict=False, progress=False)
    return solution.converged, solution.steps


def main() -> None:
    """Write a row for each solver. The first seed is one that the solvers were not developed on."""
    options = harness.options(__doc__, "solver_reliability", first=10_000, games=600, workers=0)
    seeds, rows = range(options.first, options.first + options.games), []
    results = harness.in_parallel(run, itertools.product(SOLVERS, seeds), options.workers)
    for solver in SOLVERS:
        rows.append([solver])
        for parity in (0, 1):
            converged, steps = np.array([results[solver, seed] for seed in seeds if seed % 2 == parity]).T
            rows[-1].append(f"{converged.sum()} of {len(converged)}, median {np.median(steps):.0f} steps")
    harness.table(options.out / "reliability.md", ["solver", "monotone games", "other games"], rows)


if __name__ == "__main__":
    main()
