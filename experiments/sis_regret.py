"""The paper's online experiment: regret on the SIS game for 3, 6 and 20 agents."""

import itertools
import sys

import harness
import numpy as np
from matplotlib.figure import Figure

import mfoml_torch as mf

EPISODES = 20


def run(n_agents: int, seed: int, iterations: int) -> tuple[list[float], list[float]]:
    """Return the regret and the exploitability after each iteration."""
    game = mf.games.sis(horizon=5)
    transition = mf.TabularTransition(history=False)
    learner = mf.MFOML(mf.Population(game, n_agents), episodes=EPISODES, transition=transition, seed=seed)
    monitor = harness.learn(learner, game, iterations)
    return monitor.regrets, monitor.exploitabilities


def main() -> None:
    """Run all seeds, and write the plot and the table."""
    options = harness.options(__doc__, "sis_regret", agents=[3, 6, 20], seeds=10, iterations=50, workers=0)
    cases = itertools.product(options.agents, range(options.seeds), [options.iterations])
    results = harness.in_parallel(run, cases, options.workers)

    figure = Figure(figsize=(9, 3.5), layout="constrained")
    left, right = figure.subplots(1, 2)
    episodes, rows = EPISODES * np.arange(1, options.iterations + 1), []
    for n_agents in options.agents:
        regrets, scores = np.array([result for case, result in results.items() if case[0] == n_agents]).swapaxes(0, 1)
        harness.band(left, episodes, regrets, f"N = {n_agents}")
        harness.band(right, episodes, scores, f"N = {n_agents}")
        rows.append([n_agents, harness.interval(regrets[:, -1]), harness.interval(scores[:, -1], ".2f")])
    left.set(xlabel="episodes", ylabel="regret")
    right.set(xlabel="episodes", ylabel="exploitability", ylim=(0, None))
    left.legend()
    figure.suptitle(f"MF-OML on SIS: mean of {options.seeds} seeds, with 95% bands")
    figure.savefig(options.out / "sis_regret.png", dpi=120)
    harness.table(options.out / "sis_regret.md", ["N", "regret", "last exploitability"], rows)
    print(f"Results are in {options.out}", file=sys.stderr)


if __name__ == "__main__":
    main()
