"""`mf.estimate` and `mf.read_counts` on simulated logs of `congestion()`: time, memory and accuracy as rows grow."""

import tempfile
import time
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

import mfoml_torch as mf
from experiments import harness

GAME, N_AGENTS = mf.games.congestion(), 50
OPTIONS = {"episodes": [200, 3334, 10_000, 33_334], "seeds": 10}
QUICK = {"episodes": [30], "seeds": 1}


def written(path: Path, episodes: int, seed: int) -> None:
    """Write a log in which each of up to 1,000 episodes has a random policy of its own."""
    scores = torch.randn(min(episodes, 1000), *GAME.shape, generator=torch.Generator().manual_seed(seed))
    mf.write_log(
        mf.Population(GAME, N_AGENTS, reward_noise=0.5), path, scores.softmax(-1), episodes=episodes, seed=seed
    )


def measured(read: Callable[..., Any], *arguments: Any) -> tuple[Any, float, float]:
    """Return the result, the seconds of CPU, and the peak memory of the whole process in MiB."""
    began = time.process_time()
    result = read(*arguments)
    return result, time.process_time() - began, harness.peak()


def counted(path: Path, rows: int) -> tuple[float, float]:
    """Return the seconds and the MiB."""
    counts, seconds, memory = measured(mf.read_counts, path, GAME)
    assert counts.sum() == rows
    return seconds, memory


def estimated(path: Path) -> tuple[float, float, float]:
    """Return the seconds, the MiB, and the share of the uniform policy's exploitability that is left."""
    found, seconds, memory = measured(mf.estimate, path)
    policy = found.solution.policy[..., [list(found.game.action_labels).index(name) for name in GAME.action_labels]]
    ours, uniform = mf.exploitability(GAME, torch.stack([policy, torch.full_like(policy, 1 / 3)]))
    return seconds, memory, (ours / uniform).item()


def main(options: Namespace) -> None:
    """Write and read each log in fresh processes, one after another."""
    rows = []
    for episodes in options.episodes:
        runs, n_rows = [], episodes * GAME.horizon * N_AGENTS
        for seed in range(options.seeds if episodes == options.episodes[0] else 1):
            with tempfile.TemporaryDirectory() as folder:
                options.alone(written, path := Path(folder, "log.csv"), episodes, seed)
                runs.append(options.alone(counted, path, n_rows) + options.alone(estimated, path))
        worst = map(max, zip(*runs, strict=True))
        rows.append([f"{n_rows:,}", len(runs), *map(format, worst, (".2f", ".0f", ".1f", ".0f", ".2%"))])
    header = ["rows", "seeds", "read_counts: seconds", "MiB", "estimate: seconds", "MiB", "exploitability left"]
    options.table("logs", header, rows)
