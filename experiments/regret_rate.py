"""The paper's main theorem where its assumptions hold: `congestion()`, with k³ episodes in iteration k.

For a monotone game it bounds the regret after M episodes by O(M / N^(1/6) + M^(11/12)), up to logarithms, given
its own step size and perturbation. Those are tried beside the step size of the paper's experiment.
"""

import itertools
import sys

import harness
import numpy as np
from matplotlib.figure import Figure

import mfoml_torch as mf

STEPS = {"theorem": "the theorem's step", "experiment": "step 0.02"}
CROWDING = 4.0  # also the rewards' Lipschitz constant


def cubed(iteration: int) -> int:
    """Return the episodes of an iteration."""
    return iteration**3


def run(step: str, n_agents: int, seed: int, iterations: int) -> tuple[list[float], list[float]]:
    """Return the regret and the exploitability after each iteration."""
    game = mf.games.congestion(crowding=CROWDING)
    total = sum(map(cubed, range(1, iterations + 1)))
    theory = mf.FBS.from_theory(game, CROWDING, n_agents=n_agents, episodes=total)
    solver = theory if step == "theorem" else mf.FBS(0.02)
    learner = mf.MFOML(mf.Population(game, n_agents), solver, episodes=cubed, seed=seed)
    monitor = harness.learn(learner, game, iterations)
    return monitor.regrets, monitor.exploitabilities


def exponent(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the slope of log y `[seeds, len(x)]` against log x, for each seed."""
    return np.polyfit(np.log(x), np.log(y).T, 1)[0]


def main() -> None:
    """Run all cases, and write the plot and the tables."""
    options = harness.options(__doc__, "regret_rate", agents=[3, 10, 30, 100], seeds=5, iterations=24, workers=0)
    seeds, iterations = range(options.seeds), options.iterations
    results = harness.in_parallel(run, itertools.product(STEPS, options.agents, seeds, [iterations]), options.workers)
    episodes, late = np.cumsum(np.arange(1, iterations + 1) ** 3), slice(iterations // 2, None)

    figure = Figure(figsize=(12, 3.7), layout="constrained")
    *panels, by_agents = figure.subplots(1, 3)
    rows, slopes = [], []
    for axes, (step, title) in zip(panels, STEPS.items(), strict=True):
        runs = np.array([[results[step, n, seed, iterations] for seed in seeds] for n in options.agents])
        for n_agents, (regrets, scores) in zip(options.agents, runs.swapaxes(1, 2), strict=True):
            harness.band(axes, episodes, regrets, f"N = {n_agents}")
            rate = harness.interval(exponent(episodes[late], regrets[:, late]), ".2f")
            rows.append([title, n_agents, harness.interval(regrets[:, -1]), f"{scores[:, -1].mean():.3f}", rate])
        axes.plot(episodes, runs[0, 0, 0, 0] * episodes ** (11 / 12), "k--", linewidth=1, label="slope 11/12")
        axes.set(xscale="log", yscale="log", xlabel="episodes, M", ylabel="regret", title=title)
        axes.legend()
        totals = runs[:, :, 0, -1].T
        harness.band(by_agents, options.agents, totals, title)
        slopes.append([title, harness.interval(exponent(np.array(options.agents), totals), ".2f")])
    by_agents.set(
        xscale="log",
        yscale="log",
        xlabel="agents, N",
        ylabel="regret",
        title=f"after {episodes[-1]:,} episodes",
    )
    by_agents.legend()
    figure.savefig(options.out / "regret_rate.png", dpi=120)
    header = ["solver", "N", "regret", "last exploitability", "exponent in M (theorem: 0.92)"]
    harness.table(options.out / "by_episodes.md", header, rows)
    harness.table(options.out / "by_agents.md", ["solver", "exponent in N (theorem: -0.17)"], slopes)
    print(f"Results are in {options.out}", file=sys.stderr)


if __name__ == "__main__":
    main()
