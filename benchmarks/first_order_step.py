"""A step of `AcceleratedMirrorDescent` inside `mf.solve`, beside the release, on the games from the literature."""

import time
from argparse import Namespace
from collections.abc import Callable
from operator import call

import mfoml_torch as mf
from benchmarks.measuring import built_in, release, timing

OPTIONS = {"games": built_in.LITERATURE, "steps": 30, "repeats": 5, "release": release.COMMIT}
QUICK = {"games": ["kuramoto(5)"], "steps": 2, "repeats": 1, "release": release.at_hand()}
WARM_UP_STEPS = 3


def per_step(name: str, steps: int, clock: Callable[[], float] = time.process_time) -> tuple[float, float]:
    """Return the mean seconds of `steps` steps with their scoring, and the last exploitability.

    The time of a solve of one step is taken off, which leaves out the set-up and the making of the result.
    """
    times, solver = [], mf.AcceleratedMirrorDescent()
    for max_steps in (1, 1 + steps):
        game, began = built_in.build(name), clock()
        history = mf.solve(game, solver, tol=0, max_steps=max_steps, strict=False, progress=False).history
        times.append(clock() - began)
    if (further := len(history) - 2) < 1:
        raise SystemExit(f"{name}: the solve ended within a step, so there is none to time.")
    return (times[1] - times[0]) / further, history[-1].exploitability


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
