"""The regret of the paper's learner at its best step size, beside the linear and the neural ones."""

import itertools
import sys

import harness
import numpy as np
from matplotlib.figure import Figure

import mfoml_torch as mf

EPISODES = 20
# Each game with its number of agents and its reward noise.
GAMES = {
    "congestion()": (mf.games.congestion, 200, 0.5),
    "beach_bar(6, 8)": (lambda: mf.games.beach_bar(6, 8), 200, 0.5),
    "sis(5), N = 3": (lambda: mf.games.sis(5), 3, 0.0),
    "sis(5), N = 6": (lambda: mf.games.sis(5), 6, 0.0),
    "sis(5), N = 20": (lambda: mf.games.sis(5), 20, 0.0),
}
STEP_SIZES = (0.003, 0.01, 0.02, 0.05, 0.1, 0.3)


def run(name: str, learner: str | float, seed: int, iterations: int) -> tuple[list[float], list[float]]:
    """Return the regret and the exploitability after each iteration. A number stands for the paper's learner."""
    make, n_agents, noise = GAMES[name]
    game = make()
    env = mf.Population(game, n_agents, reward_noise=noise)
    if isinstance(learner, float):
        module = mf.MFOML(env, mf.FBS(learner), episodes=EPISODES, seed=seed)
    else:
        networks = {"reward": mf.MLPReward(), "transition": mf.MLPTransition()} if learner == "neural" else {}
        module = mf.MFOML.model_based(env, episodes=EPISODES, seed=seed, **networks)
    monitor = harness.learn(module, game, iterations)
    return monitor.regrets, monitor.exploitabilities


def main() -> None:
    """Run all seeds, and write the plot and the table. The first two games also get the neural learner and a plot."""
    options = harness.options(__doc__, "learner_comparison", games=list(GAMES), seeds=10, iterations=50, workers=0)
    plotted = options.games[:2]
    learners = {name: [*STEP_SIZES, "linear", *["neural"] * (name in plotted)] for name in options.games}
    pairs = [(name, learner) for name in options.games for learner in learners[name]]
    cases = [(*pair, seed, options.iterations) for pair, seed in itertools.product(pairs, range(options.seeds))]
    results = harness.in_parallel(run, cases, options.workers)
    curves = {pair: np.array([x for case, x in results.items() if case[:2] == pair]).swapaxes(0, 1) for pair in pairs}

    figure, rows = Figure(figsize=(9, 6), layout="constrained"), []
    grid, episodes = figure.subplots(2, len(plotted), squeeze=False), EPISODES * np.arange(1, options.iterations + 1)
    for name in options.games:
        best = min(STEP_SIZES, key=lambda step: curves[name, step][0][:, -1].mean())
        for learner in [best, *learners[name][len(STEP_SIZES) :]]:
            regrets, scores = curves[name, learner]
            label, uniform = f"the paper's, step {best}" if learner == best else learner, regrets[0, 0] / EPISODES
            ratio = curves[name, best][0][:, -1].mean() / regrets[:, -1].mean()
            cells = harness.interval(regrets[:, -1], ".1f"), f"{ratio:.1f}", f"{scores[:, -1].mean() / uniform:.2%}"
            rows.append([f"`{name}`", f"{regrets[0, 0]:.1f}", label, *cells])
            if name in plotted:
                top, bottom = grid[:, plotted.index(name)]
                harness.band(top, episodes, regrets, label)
                harness.band(bottom, episodes, scores, label)
                top.set(title=name, ylabel="regret", yscale="log")
                bottom.set(xlabel="episodes", ylabel="exploitability", yscale="log", ylim=(1e-3, None))
                top.legend(loc="center right")
    figure.suptitle(f"Mean of {options.seeds} seeds, with 95% bands")
    figure.savefig(options.out / "learner_comparison.png", dpi=110)
    header = ["game", "floor", "learner", "regret", "times less", "last exploitability, of the uniform policy's"]
    harness.table(options.out / "learners.md", header, rows)
    print(f"Results are in {options.out}", file=sys.stderr)


if __name__ == "__main__":
    main()
