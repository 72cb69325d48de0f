"""Two threads beside one, for a first-order step and for `mf.exploitability` on the largest games.

Times are by the wall clock, so both cores must be idle.
"""

import statistics
import time
from argparse import Namespace
from operator import call

import torch

import mfoml_torch as mf
from benchmarks import first_order_step
from benchmarks.measuring import built_in, processes, timing

GAMES = ["nonlocal_aversion", "crowd_motion(20, 100, 100)", "congested_crowd", "aiyagari_path"]
OPTIONS = {"games": GAMES, "threads": 2, "steps": 20, "passes": 5, "repeats": 3}
QUICK = {"games": ["kuramoto(5)"], "steps": 2, "passes": 1, "repeats": 1}


def per_step(name: str, steps: int) -> float:
    """Return the seconds of a step of `AcceleratedMirrorDescent`."""
    return first_order_step.per_step(name, steps, time.perf_counter)[0]


@torch.no_grad()
def per_pass(name: str, passes: int) -> float:
    """Return the median seconds of scoring the uniform policy. The first call on a game is left out."""
    game = built_in.build(name)
    policy = built_in.uniform(game)
    times = [timing.seconds(mf.exploitability, game, policy, clock=time.perf_counter) for _ in range(1 + passes)]
    return statistics.median(times[1:])


def main(options: Namespace) -> None:
    """Time a process of one thread and one of several in turn, after a warm-up of each."""
    rows, unknowns = [], {name: built_in.unknowns(name) for name in options.games}
    tasks = {"a step": (per_step, options.steps), "`exploitability`": (per_pass, options.passes)}
    with processes.worker() as one, processes.worker(**processes.threads(options.threads)) as many:
        for name in options.games:
            timing.in_turn(call, (one, many), 1, per_step, name, first_order_step.WARM_UP_STEPS)
            for task, (measure, count) in tasks.items():
                times = timing.in_turn(call, (one, many), options.repeats, measure, name, count)
                rows.append([f"`{name}`", unknowns[name], task, *timing.compared(*times)])
        used = many(torch.get_num_threads)  # torch may take no more threads than there are cores
    header = ["game", "unknowns", "task", "1 thread, ms", f"{used} threads, ms", f"{used} over 1"]
    options.table("threads", header, rows)
