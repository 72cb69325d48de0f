"""A step of `AcceleratedMirrorDescent` inside `mf.solve`, beside the release, on the games from the literature."""

from argparse import Namespace
from operator import call

import mfoml_torch as mf
from benchmarks.measuring import built_in, release, timing

OPTIONS = {"games": built_in.LITERATURE, "steps": 30, "repeats": 3, "release": release.COMMIT}
QUICK = {"games": ["kuramoto(5)"], "steps": 2, "repeats": 1, "release": release.at_hand()}
WARM_UP_STEPS = 3


def per_step(name: str, steps: int) -> tuple[float, float]:
    """Return the seconds of a step with its scoring, by the solve's own clock, and the last exploitability."""
    game, solver = built_in.build(name), mf.AcceleratedMirrorDescent()
    first, *later = mf.solve(game, solver, tol=0, max_steps=steps, strict=False, progress=False).history
    if not later:
        raise SystemExit(f"{name}: the solve took no step, so there is none to time.")
    return (later[-1].seconds - first.seconds) / len(later), later[-1].exploitability


def main(options: Namespace) -> None:
    """Time both sides in turn, after a few steps on each. What they reach shows whether they do the same work."""
    rows, unknowns = [], {name: built_in.unknowns(name) for name in options.games}
    with release.workers(options.release) as sides:
        for name in options.games:
            timing.in_turn(call, sides, 1, per_step, name, WARM_UP_STEPS)
            runs = timing.in_turn(call, sides, options.repeats, per_step, name, options.steps)
            times = timing.compared(*([seconds for seconds, _ in side] for side in runs))
            reached = " and ".join(f"{side[-1][1]:.3g}" for side in runs)
            rows.append([f"`{name}`", unknowns[name], *times, reached])
    options.table("first_order_step", ["game", "unknowns", *release.COLUMNS, "reached"], rows)
