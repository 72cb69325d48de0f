"""NashConv of the mean-field equilibrium against N, beside the paper's bound, and the true Nash regret on SIS."""

import itertools
import math
import sys

import harness
import numpy as np
from matplotlib.figure import Figure

import mfoml_torch as mf

EPISODES = 20


def sis_regrets(n_agents: int, seed: int, iterations: int) -> list[list[float]]:
    """Return the mean-field regret, and the two ends of the Nash regret, after each iteration of the paper's run."""
    game = mf.games.sis(horizon=5)
    transition = mf.TabularTransition(history=False)
    learner = mf.MFOML(mf.Population(game, n_agents), episodes=EPISODES, transition=transition, seed=seed)
    monitor = harness.learn(learner, game, iterations, nash=True)
    return [monitor.regrets, *map(list, zip(*monitor.nash_regrets, strict=True))]


def main() -> None:
    """Write the plot and both tables."""
    sizes = [2, 3, 5, 10, 30, 100, 300, 1000, 3000, 10_000]
    options = harness.options(__doc__, "nash_gap", agents=sizes, players=[3, 6, 20], seeds=10, iterations=50, workers=0)
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2)

    game = mf.games.congestion()
    policy, constant = mf.solve(game).policy, 2 * game.reward.crowding.item() * math.prod(game.shape)
    results = [mf.nash_conv(mf.Population(game, n), policy) for n in options.agents]
    bounds = [constant * (math.sqrt(math.pi / (2 * n)) + 1 / n) for n in options.agents]
    left.loglog(options.agents, bounds, "k--", label="the paper's bound")
    left.loglog(options.agents, [result.upper for result in results], "o-", label="NashConv")
    left.set(title="congestion(): the mean-field equilibrium", xlabel="agents, N", ylabel="gain from deviating")
    left.legend()
    rows = [[n, f"{x.upper:.3g}", x.exact, f"{y:.3g}"] for n, x, y in zip(options.agents, results, bounds, strict=True)]
    harness.table(options.out / "congestion.md", ["N", "NashConv", "exact", "the paper's bound"], rows)

    cases = itertools.product(options.players, range(options.seeds), [options.iterations])
    runs, rows = harness.in_parallel(sis_regrets, cases, options.workers), []
    for n in options.players:
        mean_field, lower, upper = np.array([run for case, run in runs.items() if case[0] == n]).swapaxes(0, 1)
        harness.band(right, EPISODES * np.arange(1, options.iterations + 1), upper, f"N = {n}")
        rows.append([n, harness.interval(mean_field[:, -1]), harness.interval(upper[:, -1]), (lower == upper).all()])
    right.set(title="The paper's learner on SIS, with 95% bands", xlabel="episodes", ylabel="Nash regret")
    right.legend()
    harness.table(options.out / "sis.md", ["N", "mean-field regret", "Nash regret", "exact"], rows)
    figure.savefig(options.out / "nash_gap.png", dpi=110)
    print(f"Results are in {options.out}", file=sys.stderr)


if __name__ == "__main__":
    main()
