"""Large crowds, beside the release and on two threads, and the gradient of one. Each run has a fresh process and 4 GiB.

The release is stopped once it has taken `--patience` times as long as the checkout.
"""

import statistics
import time
from argparse import Namespace
from contextlib import nullcontext

import torch

import mfoml_torch as mf
from benchmarks.measuring import built_in, crowd_games, processes, release
from experiments import harness

# A game, and after a colon the share of the uniform policy's exploitability that is asked of it.
CASES = [
    *(f"{name}:1e-6" for name in ("nonlocal_aversion", "crowd_motion(20, 100, 100)", *crowd_games.GAMES)),
    "nonlocal_aversion:1e-8",
    "crowd_motion(20, 100, 100):1e-5",
]
OPTIONS = {
    "cases": CASES,
    "threads": ["crowd_motion(20, 100, 100):1e-5", "maze:1e-6"],
    "gradients": ["crowd_motion(20, 100, 100):0.1"],
    "patience": 7.0,
    "release": release.COMMIT,
}
QUICK = {
    "cases": ["city(4, 3):1e-3"],
    "threads": ["city(4, 3):1e-3"],
    "gradients": ["crowd_motion(2, 3, 3):1"],
    "release": "",
}


def solved(case: str, limit: float, warm: bool) -> tuple[int, float, float, float]:
    """Return the unknowns, the share that is left, the seconds, and the peak MiB."""
    name, share = case.split(":")
    if warm:  # the compiled loops are loaded
        mf.solve(mf.games.nonlocal_aversion(20, 16, 0.2), max_steps=120, strict=False, progress=False)
    game = built_in.build(name, **crowd_games.GAMES)
    clock = time.process_time if torch.get_num_threads() == 1 else time.perf_counter
    first, began = mf.exploitability(game, built_in.uniform(game)).item(), clock()
    solution = mf.solve(game, tol=float(share) * first, max_seconds=limit, strict=False, progress=False)
    return game.allowed.numel(), solution.exploitability / first, clock() - began, harness.peak()


def differentiated(case: str) -> list[str]:
    """Write the seconds of the layer at a temperature, forward and back, and the peak MiB."""
    name, temperature = case.split(":")
    game, began = built_in.build(name), time.perf_counter()
    game.reward.aversion.requires_grad_()
    masses = mf.EquilibriumLayer(game, temperature=float(temperature), progress=False)().flow.sum(-1)
    forward = time.perf_counter() - began
    torch.autograd.grad(masses.square().sum(), game.reward.aversion)
    seconds = f"{forward:.1f}", f"{time.perf_counter() - began - forward:.1f}"
    return [f"`{name}`", f"{game.allowed.numel():,}", temperature, *seconds, f"{harness.peak():.0f}"]


@processes.memory_limit(4)
def main(options: Namespace) -> None:
    """Solve each case in the checkout and then, unless `--release ""` is given, in the release."""
    rows, ratios = [], []
    with release.sources(options.release) if options.release else nullcontext() as folders:
        for case in options.cases:
            size, left, seconds, peak = options.alone(solved, case, 600, bool(folders))
            row = [f"`{case}`", f"{size:,}", f"{left:.0e}", f"{seconds:.1f}", f"{peak:.0f}", "", "", "", ""]
            if case in options.threads:
                with processes.worker(**processes.threads(2)) as both:
                    row[5] = f"{both(solved, case, 600, True)[2]:.1f}"
            if folders:
                with processes.worker(folders[0]) as earlier:
                    _, left, before, _ = earlier(solved, case, options.patience * seconds, True)
                ratios.append(before / seconds)
                row[6:] = (
                    f"{left:.0e}",
                    f"{before:.1f}",
                    f"{'over ' * (left > float(case.split(':')[1]))}{ratios[-1]:.1f}",
                )
            rows.append(row)
            print(*row, flush=True)
    ours = ["game and aim", "unknowns", "share left", "seconds", "peak MiB", "on two threads"]
    options.table("crowds", [*ours, "the release's share", "its seconds", "ratio"], rows)
    if ratios:
        print(f"The median ratio is {statistics.median(ratios):.1f}.\n")
    header = ["game", "unknowns", "temperature", "forward, s", "backward, s", "peak MiB"]
    options.table("gradients", header, [options.alone(differentiated, case) for case in options.gradients])
