"""Whole default solves of small games in a warm process, beside the release."""

import time
from argparse import Namespace
from operator import call

import mfoml_torch as mf
from benchmarks.measuring import built_in, release, timing

GAMES = ["left_right", "rock_paper_scissors", "beach_bar", "congestion", "random_linear", "sis(5)", "sis"]
OPTIONS = {"games": GAMES, "repeats": 7, "release": release.COMMIT}
QUICK = {"games": ["left_right"], "repeats": 1, "release": release.at_hand()}


def whole_solve(name: str) -> tuple[float, int]:
    """Return the processor time and the steps. The game is new, so that nothing is known of it from an earlier turn."""
    game, began = built_in.build(name), time.process_time()
    steps = mf.solve(game, progress=False).steps
    return time.process_time() - began, steps


def main(options: Namespace) -> None:
    """Time both sides in turn, after one solve on each."""
    rows, unknowns = [], {name: built_in.unknowns(name) for name in options.games}
    with release.workers(options.release) as sides:
        for name in options.games:
            runs = timing.in_turn(call, sides, 1 + options.repeats, whole_solve, name)
            times = timing.compared(*([seconds for seconds, _ in side[1:]] for side in runs))
            steps = " and ".join(str(side[-1][1]) for side in runs)
            rows.append([f"`{name}`", unknowns[name], *times, steps])
    options.table("small_solves", ["game", "unknowns", *release.COLUMNS, "steps"], rows)
