"""`mf.estimate` on simulated logs of `congestion()`: its accuracy, and its time and memory as the rows grow."""

import resource
import tempfile
import time
from pathlib import Path

import harness
import torch

import mfoml_torch as mf

GAME, N_AGENTS = mf.games.congestion(), 50


def written(path: Path, episodes: int, seed: int) -> None:
    """Write a log in which each of up to 1,000 episodes has a random policy of its own."""
    scores = torch.randn(min(episodes, 1000), *GAME.shape, generator=torch.Generator().manual_seed(seed))
    mf.write_log(
        mf.Population(GAME, N_AGENTS, reward_noise=0.5), path, scores.softmax(-1), episodes=episodes, seed=seed
    )


def measured(path: Path) -> tuple[float, float, float]:
    """Return the seconds, the growth of the peak memory in MiB, and the share of exploitability that is left."""
    estimate, before, began = mf.estimate, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.perf_counter()
    found = estimate(path)
    seconds, grown = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before
    policy = found.solution.policy[..., [list(found.game.action_labels).index(name) for name in GAME.action_labels]]
    ours, uniform = mf.exploitability(GAME, torch.stack([policy, torch.full_like(policy, 1 / 3)]))
    return seconds, grown / 1024, (ours / uniform).item()


def main() -> None:
    """Write and read each log in fresh processes, one after another."""
    options = harness.options(__doc__, "benchmark_logs", episodes=[200, 3334, 33_334], seeds=10)
    rows = []
    for episodes in options.episodes:
        runs = []
        for seed in range(options.seeds if episodes == options.episodes[0] else 1):
            with tempfile.TemporaryDirectory() as folder:
                harness.alone(written, Path(folder, "log.csv"), episodes, seed)
                runs.append(harness.alone(measured, Path(folder, "log.csv")))
        seconds, memory, left = map(max, zip(*runs, strict=True))
        rows.append(
            [f"{episodes * GAME.horizon * N_AGENTS:,}", len(runs), f"{seconds:.1f}", f"{memory:.0f}", f"{left:.2%}"]
        )
    header = ["rows", "seeds", "most seconds", "most MiB", "worst exploitability, of the uniform policy's"]
    harness.table(options.out / "logs.md", header, rows)


if __name__ == "__main__":
    main()
