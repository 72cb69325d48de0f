"""The first solve of a small game in a new process, beside the release, with an empty and with a warm compile cache.

Each worker imports this file before its clock starts, so torch and the library are imported only in what is timed.
"""

import tempfile
import time
from argparse import Namespace
from pathlib import Path

from benchmarks.measuring import processes, release, timing

OPTIONS = {"games": ["sis(5)"], "repeats": 3, "release": release.COMMIT}
QUICK = {"games": ["left_right"], "repeats": 1, "release": release.at_hand()}


def from_import(name: str) -> dict[str, float]:
    """Return the seconds that a user waits, with and without importing the library and building the game."""
    began = time.perf_counter()
    import mfoml_torch as mf
    from benchmarks.measuring import built_in

    game = built_in.build(name)
    solving = timing.seconds(lambda: mf.solve(game, progress=False), clock=time.perf_counter)
    return {"import and solve": time.perf_counter() - began, "solve": solving}


def two_processes(source: Path, name: str) -> dict[tuple[str, str], float]:
    """Return the seconds by cache and by span. The first process finds the cache empty, and fills it for the second."""
    times = {}
    with tempfile.TemporaryDirectory() as folder:
        for cache in ("empty", "warm"):
            with processes.worker(source, NUMBA_CACHE_DIR=folder) as new:
                times |= {(cache, span): seconds for span, seconds in new(from_import, name).items()}
    return times


def main(options: Namespace) -> None:
    """Time both sides in turn."""
    rows = []
    with release.sources(options.release) as sides:
        for name in options.games:
            runs = timing.in_turn(two_processes, sides, options.repeats, name)
            for key in runs[0][0]:
                rows.append([f"`{name}`", *key, *timing.compared(*([run[key] for run in side] for side in runs))])
    options.table("first_solve", ["game", "cache", "what is timed", *release.COLUMNS], rows)
