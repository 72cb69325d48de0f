"""How many games of a seeded family each solver solves.

A game of the family `random` counts at 1e-8 times the scale of its rewards, and one of `hard` at the default tolerance.
"""

import itertools

import harness
import numpy as np
from game_family import member
from hard_games import KINDS, hard_game

import mfoml_torch as mf

SOLVERS = {
    "default": None,
    "Newton()": mf.Newton(),
    "Newton(damping=1)": mf.Newton(1),
    "PathFollowing()": mf.PathFollowing(),
    "ProjectedAscent()": mf.ProjectedAscent(),
    "AcceleratedMirrorDescent()": mf.AcceleratedMirrorDescent(),
}
# Each family's kinds of games, which its seeds give in turn.
FAMILIES = {"random": ["monotone games", "other games"], "hard": [kind.__name__ for kind in KINDS]}


def run(solver: str, seed: int, family: str, seconds: float) -> tuple[bool, int]:
    """Return whether the solver converged, and its steps. A single method gets 500."""
    if family == "hard":
        game, tol = hard_game(seed), None
    else:
        game, scale, *_ = member(seed)
        tol = 1e-8 * scale
    limits = {"max_steps": None if SOLVERS[solver] is None else 500, "max_seconds": seconds}
    solution = mf.solve(game, SOLVERS[solver], tol=tol, strict=False, progress=False, **limits)
    return solution.converged, solution.steps


def main() -> None:
    """Write a row for each solver. The default seeds are held out."""
    defaults = {"family": "random", "solvers": list(SOLVERS), "first": 10_000, "games": 600, "seconds": 15.0}
    options = harness.options(__doc__, "solver_reliability", workers=0, **defaults)
    for option, given, known in (("family", [options.family], FAMILIES), ("solvers", options.solvers, SOLVERS)):
        if unknown := set(given) - set(known):
            raise SystemExit(f"--{option}: expected one of {', '.join(known)}, got {', '.join(sorted(unknown))}.")
    seeds, kinds = range(options.first, options.first + options.games), FAMILIES[options.family]
    cases = itertools.product(options.solvers, seeds, [options.family], [options.seconds])
    results = {case[:2]: result for case, result in harness.in_parallel(run, cases, options.workers).items()}
    rows = []
    for solver in options.solvers:
        rows.append([solver if SOLVERS[solver] is None else f"`{solver}`"])
        for kind in range(len(kinds)):
            runs = np.array([results[solver, seed] for seed in seeds if seed % len(kinds) == kind]).reshape(-1, 2)
            typical = f", median {np.median(runs[:, 1]):.0f} steps" if len(runs) else ""
            rows[-1].append(f"{runs[:, 0].sum():.0f} of {len(runs)}{typical}")
        print(solver, "left the seeds", [seed for seed in seeds if not results[solver, seed][0]])
    harness.table(options.out / "reliability.md", ["solver", *kinds], rows)


if __name__ == "__main__":
    main()
