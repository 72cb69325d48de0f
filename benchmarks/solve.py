"""Seconds to an exploitability of 1e-6: `mf.solve(game)` beside MFGLib's best method. Needs MFGLib."""

import math
import time
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import torch
from mfglib.alg import FictitiousPlay, OccupationMeasureInclusion, OnlineMirrorDescent, PriorDescent
from mfglib.scoring import exploitability_score

import mfoml_torch as mf
from benchmarks.measuring import processes
from benchmarks.peers.mfglib_dtype import dtype_for
from benchmarks.peers.mfglib_games import TWINS

TOLERANCE = 1e-6
OMI = OccupationMeasureInclusion
# The peer's best on its slow games, found beforehand, since a search there would take hours.
CHOSEN = {
    "sis()": OMI(0.3),
    "building_evacuation(6, 3, 5, 5)": PriorDescent(3, 1),
    "building_evacuation()": OMI(0.001),
    "crowd_motion()": OnlineMirrorDescent(1),
}
# On the other games all of these are tried, and the fastest counts.
SEARCHED = [
    *(FictitiousPlay(damping) for damping in (1.0, 0.5, 0.1)),
    *(OnlineMirrorDescent(step) for step in (1e4, 100, 10, 3, 1, 0.3)),
    *(OMI(step) for step in (1e3, 100, 10, 3, 1, 0.3, 0.1, 0.03)),
    *(PriorDescent(temperature, inner) for temperature in (1e-3, 0.1, 1, 3, 10) for inner in (1, 10)),
]
SEARCH_SECONDS = 1.5
CHOICES = {"games": list(TWINS)}
OPTIONS = CHOICES | {"limit": 120.0, "repeats": 7}
QUICK = {"games": ["left_right()"], "limit": 0.05, "repeats": 1}


def peer(make: Callable[[], Any], method: Any, limit: float) -> tuple[float, float]:
    """Run the loop of MFGLib's `solve` under a time limit. Return the seconds and the best exploitability."""
    with dtype_for(method):
        env = make()
        began = time.perf_counter()
        state = method.init_state(env, torch.full((env.T + 1, *env.S, *env.A), 1 / env.n_actions))
        best = exploitability_score(env, state.pi)
        while best > TOLERANCE and time.perf_counter() - began < limit:
            state = method.step_next_state(state, None, None)
            best = min(best, exploitability_score(env, state.pi))
    return time.perf_counter() - began, best


def ours(game: mf.Game) -> float:
    """Return the seconds of one whole call of `solve`."""
    began = time.perf_counter()
    mf.solve(game, tol=TOLERANCE, progress=False)
    return time.perf_counter() - began


def fastest(make: Callable[[], Any], limit: float) -> Any:
    """Return the peer's fastest method on a small game, of those that take less than `limit` seconds."""
    winner = SEARCHED[0]
    for method in SEARCHED:
        try:
            seconds, score = peer(make, method, limit)
        except (ValueError, TypeError, RuntimeError):  # a step so large that the peer's QP fails
            continue
        if score <= TOLERANCE and seconds < limit:
            limit, winner = seconds, method
    return winner


@processes.memory_limit(12)
def main(options: Namespace) -> None:
    """Time each game, one after another. Short runs are repeated, and the least time counts on both sides."""
    rows = []
    for name in options.games:
        make_game, make_env = TWINS[name]
        method = CHOSEN.get(name) or fastest(make_env, min(SEARCH_SECONDS, options.limit))
        repeats = 1 if name in CHOSEN else options.repeats
        theirs, score = min(peer(make_env, method, options.limit) for _ in range(repeats))
        seconds = min(ours(make_game()) for _ in range(options.repeats))
        cut = score > TOLERANCE
        setting = f"{type(method).__name__} {', '.join(f'{x:g}' for x in method.parameters.values() if x)}"
        ratio = f"at least {math.floor(theirs / seconds)}" if cut else f"{theirs / seconds:.1f}"
        rows.append([f"`{name}`", setting, f"{theirs:.3g}{f', to {score:.0e}' * cut}", f"{seconds:.3g}", ratio])
    options.table("solve", ["game", "MFGLib's method", "MFGLib, s", "ours, s", "ratio"], rows)
