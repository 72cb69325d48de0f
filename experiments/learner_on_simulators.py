"""`model_based` on the jobs of simulators.py, with and without their features, for 20 episodes per iteration."""

import itertools
import time
from typing import NamedTuple

import harness
import numpy as np
import simulators
from matplotlib.figure import Figure

import mfoml_torch as mf


class Run(NamedTuple):
    """Each policy's exploitability as a share of the first, and what the run cost."""

    shares: np.ndarray
    seconds: float
    peak: float


def run(name: str, features: str, seed: int, iterations: int) -> Run:
    """Learn one job."""
    game, env, given = simulators.job(name, seed)
    make, began = mf.MFOML.model_based, time.process_time()
    learner = make(env, seed=seed, **(given if features == "with" else {}))
    monitor = harness.learn(learner, game, iterations)
    first = monitor.regrets[0] / learner.episodes
    shares = np.array([first, *monitor.exploitabilities]) / first
    return Run(shares, time.process_time() - began, harness.peak())


def row(runs: list[Run]) -> list[str]:
    """Return each figure as its median over the runs, with the worst in brackets."""
    columns = [
        ([x.shares[-1] for x in runs], ".1%"),
        ([x.shares[:-1].sum() for x in runs], ".2f"),
        ([x.shares[1:].max() for x in runs], ".2f"),
        ([x.seconds for x in runs], ".0f"),
    ]
    return [harness.median_and_worst(*column) for column in columns]


def main() -> None:
    """Write a row for each job and choice of features, and draw the median curves."""
    defaults = {"jobs": list(simulators.MAIN), "features": ["with", "without"], "seeds": 3, "iterations": 20}
    options = harness.options(__doc__, "learner_on_simulators", **defaults, workers=1)
    groups = list(itertools.product(options.jobs, options.features))
    cases = [(*group, seed, options.iterations) for group in groups for seed in range(options.seeds)]
    results = harness.in_parallel(run, cases, options.workers)
    runs = {group: [one for case, one in results.items() if case[:2] == group] for group in groups}
    rows = [[f"`{name}`", features, *row(runs[name, features])] for name, features in groups]
    header = ["job", "features", "left", "regret", "worst policy", "seconds"]
    harness.table(options.out / "simulators.md", header, rows)
    print(f"The largest process peaked at {max(x.peak for x in results.values()):.0f} MiB.")

    figure = Figure(figsize=(4.5 * len(options.features), 3.4), layout="constrained")
    panels = figure.subplots(1, len(options.features), sharey=True, squeeze=False)[0]
    for axes, features in zip(panels, options.features, strict=True):
        for name in options.jobs:
            axes.plot(np.median([x.shares for x in runs[name, features]], 0), label=name)
        axes.set(title=f"{features} features", xlabel="iterations", yscale="log")
        axes.xaxis.get_major_locator().set_params(integer=True)
        axes.grid(visible=True, alpha=0.3)
    panels[0].set(ylabel="share of the first exploitability")
    panels[-1].legend()
    figure.savefig(options.out / "simulators.png", dpi=110)


if __name__ == "__main__":
    main()
