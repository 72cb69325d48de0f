"""The default solver on large games, and its cost per step against the horizon. Each case has a fresh process."""

import cProfile
import pstats
import time
import timeit
from argparse import Namespace

import torch

import mfoml_torch as mf
from benchmarks.measuring import built_in, processes, timing
from experiments import harness

PARTS = {"factorising": "factorise", "derivatives": "differentiate", "scoring and passes": "evaluate|q_values"}
CHOICES = {"parts": ["exact", "million", "horizon"]}
OPTIONS = CHOICES | {
    "games": ["building_evacuation(horizon=31)", "crowd_motion(horizon=21)"],
    "side": 100,
    "steps": 2000,
    "horizon": 20,
    "longer": 200,
}
QUICK = {"games": ["crowd_motion(2, 5, 5)"], "side": 3, "steps": 2, "horizon": 2, "longer": 3}


def one_pass(game: mf.Game) -> tuple[float, float]:
    """Return the uniform policy's exploitability, and the seconds that it takes."""
    uniform = built_in.uniform(game)
    seconds = min(timeit.repeat(lambda: mf.exploitability(game, uniform), number=1, repeat=10))
    return mf.exploitability(game, uniform).item(), seconds


def exact(name: str) -> list[str]:
    """Solve to 1e-8, and say where the time goes."""
    game = built_in.build(name)
    solution = min((mf.solve(game, tol=1e-8, progress=False) for _ in range(2)), key=lambda s: s.history[-1].seconds)
    seconds, profile = solution.history[-1].seconds, cProfile.Profile()
    profile.runcall(mf.solve, game, tol=1e-8, progress=False)
    calls = pstats.Stats(profile).stats
    total = max(entry[3] for entry in calls.values())
    shares = [
        f"{sum(entry[3] for key, entry in calls.items() if key[2] in functions.split('|')) / total:.0%} {part}"
        for part, functions in PARTS.items()
    ]
    size, passes = f"{torch.Size(game.shape).numel():,}", f"{seconds / one_pass(game)[1]:,.0f}"
    return [f"`{name}`", size, f"{seconds:.1f}", passes, ", ".join(shares)]


def million(side: int, steps: int) -> list[list[str]]:
    """Say when each share of the uniform policy's exploitability is passed. A side of 100 makes a million unknowns."""
    game = mf.games.crowd_motion(horizon=20, length=side, width=side)
    start, seconds = one_pass(game)
    history = mf.solve(game, tol=1e-6 * start, max_steps=steps, strict=False, progress=False).history
    best, rows = min(record.exploitability for record in history) / start, []
    for share in [*(share for share in (1e-3, 1e-4, 1e-5) if share > best), max(best, 1e-6)]:
        step, record = next((k, r) for k, r in enumerate(history) if r.exploitability / start <= share)
        rows.append(
            [f"{share:.1e}", step, f"{record.seconds:.0f}", f"{record.seconds / seconds:,.0f}", f"{harness.peak():.0f}"]
        )
    return rows


def per_step(solver: str, horizon: int) -> tuple[float, float]:
    """Return the seconds per step and the growth of the peak memory, on a 20 by 20 crowd."""
    mf.solve(mf.games.crowd_motion(2, 5, 5), getattr(mf, solver)(), max_steps=2, strict=False)
    before, game, steps = harness.peak(), mf.games.crowd_motion(horizon), 5 if solver == "Newton" else 100
    began = time.perf_counter()
    mf.solve(game, getattr(mf, solver)(), max_steps=steps, strict=False, progress=False)
    return (time.perf_counter() - began) / steps, harness.peak() - before


@processes.memory_limit(4)
def main(options: Namespace) -> None:
    """Run the cases one at a time."""
    if "exact" in options.parts:
        header = ["game", "unknowns", "seconds", "passes", "where the time goes"]
        options.table("exact", header, [options.alone(exact, name) for name in options.games])
    if "million" in options.parts:
        header = ["share of the uniform policy's", "steps", "seconds", "passes", "peak MiB"]
        options.table("million", header, options.alone(million, options.side, options.steps))
    if "horizon" in options.parts:
        rows, horizons = [], (options.horizon, options.longer)
        for solver in ("Newton", "AcceleratedMirrorDescent"):
            short, long = (options.alone(per_step, solver, horizon) for horizon in horizons)
            costs = [f"{1000 * seconds:.0f} ms, {memory:.0f} MiB" for seconds, memory in (short, long)]
            rows.append([f"`{solver}`", *costs, *timing.growth(short, long)])
        header = ["per step", *(f"horizon {horizon}" for horizon in horizons), "growth of time", "growth of memory"]
        options.table("horizon", header, rows)
