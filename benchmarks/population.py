"""Time and memory of playing episodes against the number of agents, each size in a fresh process."""

import time
from argparse import Namespace

import torch

import mfoml_torch as mf
from benchmarks.measuring import built_in, timing
from experiments import harness

GAMES = ["sis(horizon=5)", "building_evacuation()"]
OPTIONS = {"games": GAMES, "agents": [10_000, 100_000, 1_000_000], "episodes": 20}
QUICK = {"games": GAMES[:1], "agents": [10, 100], "episodes": 2}


def run(name: str, n_agents: int, episodes: int) -> tuple[float, float]:
    """Return the least seconds of three rounds of play, and the growth of the peak memory in MiB."""
    game, generator = built_in.build(name), torch.Generator().manual_seed(0)

    def play(env: mf.Population) -> float:
        began = time.perf_counter()
        for done in range(0, episodes, env.max_episodes):  # in batches, as the learner plays
            states = env.reset(min(env.max_episodes, episodes - done), generator)
            for _ in range(game.horizon):
                _, states = env.step(torch.randint(game.n_actions, states.shape, generator=generator))
        return time.perf_counter() - began

    play(mf.Population(game, 2))
    before = harness.peak()
    seconds = min(play(mf.Population(game, n_agents)) for _ in range(3))
    return seconds, harness.peak() - before


def main(options: Namespace) -> None:
    """Measure each size, one at a time."""
    rows = []
    for name in options.games:
        previous = None
        for n_agents in options.agents:
            cost = options.alone(run, name, n_agents, options.episodes)
            growth = timing.growth(previous, cost) if previous else ["", ""]
            rows.append([f"`{name}`", f"{n_agents:,}", f"{cost[0]:.3f}", f"{cost[1]:.0f}", *growth])
            previous = cost
    header = ["game", "agents", "seconds", "MiB", "growth of time", "growth of memory"]
    options.table("population", header, rows)
