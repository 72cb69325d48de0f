"""What exact NashConv costs as N grows, and how often a sampled interval covers the exact value."""

import copy
import time
from argparse import Namespace

import numpy as np
import torch

import mfoml_torch as mf
from benchmarks.measuring import built_in, timing

OPTIONS = {"agents": [100, 1000, 10_000, 100_000], "seeds": 100}
QUICK = {"agents": [100], "seeds": 1}


def seconds(env: mf.Population, policy: torch.Tensor) -> float:
    """Return the least time of three calls."""
    return min(timing.seconds(mf.nash_conv, env, policy, clock=time.perf_counter) for _ in range(3))


def coverage(name: str, game: mf.Game, n_agents: int, mixing: float, seeds: int) -> list[object]:
    """Return a table row for a policy that is `mixing` of the way from the equilibrium to the uniform one."""
    policy = torch.lerp(mf.solve(game).policy, built_in.uniform(game), mixing)
    exact = mf.nash_conv(mf.Population(game, n_agents), policy)
    hidden = copy.deepcopy(game)
    hidden.reward.depends_on = hidden.transition.depends_on = "flow"
    # Policies that differ in their last digits make each agent a kind of its own, which rules out the chain.
    tilts = 1 + 1e-13 * torch.rand(
        n_agents, *game.shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64
    )
    results = [mf.nash_conv(mf.Population(hidden, n_agents), policy * tilts, seed=seed) for seed in range(seeds)]
    covered = sum(result.lower <= exact.upper <= result.upper for result in results)
    lower, upper = np.mean([(result.lower, result.upper) for result in results], 0)
    methods = f"{exact.method}, {results[0].method}"
    return [f"`{name}`", n_agents, mixing, f"{exact.upper:.3g}", f"{lower:.3g} to {upper:.3g}", covered, methods]


def main(options: Namespace) -> None:
    """Write both tables."""
    game = mf.games.congestion()
    policy = mf.solve(game).policy
    rows = [[n, f"{seconds(mf.Population(game, n), policy):.3f}"] for n in options.agents]
    options.table("cost", ["N", "seconds"], rows)
    cases = [("beach_bar()", mf.games.beach_bar(), 50), ("sis(5)", mf.games.sis(5), 20)]
    rows = [coverage(*case, mixing, options.seeds) for case in cases for mixing in (0.02, 0.5)]
    header = ["game", "N", "mixing", "exact", "mean interval", f"covered, of {options.seeds}", "methods"]
    options.table("coverage", header, rows)
