"""Learning the games of play_games.py with 200 agents and noise 0.5, and what play alone tells of the result."""

import itertools
import time
from typing import Any, NamedTuple

import harness
import numpy as np
import play_games
import torch
from lightning.pytorch.callbacks import LambdaCallback
from torch import Tensor, nn

import mfoml_torch as mf


class OwnNetwork(nn.Module):
    """A network such as a user may write, with nothing but `forward`."""

    def __init__(self, n_states: int, n_actions: int) -> None:
        super().__init__()
        self.net = nn.Sequential(nn.Linear(n_states, 64), nn.Tanh(), nn.Linear(64, n_states * n_actions))
        self.slope = nn.Parameter(torch.zeros(()))

    def forward(self, t: Tensor, flow: Tensor) -> Tensor:
        crowd = flow.shape[-2] * flow.sum(-1) - 1
        return self.net(crowd / 10).view_as(flow) + self.slope * crowd.unsqueeze(-1)


LEARNERS = {
    "features": lambda game, places: {"state_features": places},
    "default": lambda game, places: {},
    "linear": lambda game, places: {"reward": mf.LinearReward(), "solver": mf.FullSolve(100)},
    "own": lambda game, places: {"reward": OwnNetwork(game.n_states, game.n_actions)},
}


class Run(NamedTuple):
    """What each iteration's policy scored, as a share of the first exploitability, and what the run cost."""

    true: np.ndarray  # it has one more entry than the others, for the last policy, which was not played
    in_play: np.ndarray
    seconds: np.ndarray


def run(name: str, learner: str, seed: int, iterations: int, landscape: int = 0) -> Run:
    """Learn one game."""
    game, places = play_games.build(name, landscape)
    torch.manual_seed(seed)
    env, logged, times = mf.Population(game, 200, reward_noise=0.5), [], [time.process_time()]

    def note(trainer: Any, _: Any) -> None:
        logged.append(trainer.callback_metrics["deviation_gain"].item())
        times.append(time.process_time())

    module = mf.MFOML.model_based(env, seed=seed, **LEARNERS[learner](game, places))
    monitor = harness.learn(module, game, iterations, LambdaCallback(on_train_epoch_end=note))
    first = monitor.regrets[0] / module.episodes
    return Run(np.array([first, *monitor.exploitabilities]) / first, np.array(logged) / first, np.diff(times))


def row(runs: list[Run]) -> list[str]:
    """Return each figure as its median over the runs, with the worst in brackets."""
    columns = [
        ([x.true[:-1].sum() for x in runs], ".2f"),
        ([x.true[len(x.seconds) * 2 // 3] for x in runs], ".1%"),
        ([x.true[-1] for x in runs], ".1%"),
        ([x.seconds.sum() for x in runs], ".0f"),
        ([x.seconds[1:].max() / np.median(x.seconds) for x in runs], ".1f"),
        ([x.in_play[-1] for x in runs], ".1%"),
    ]
    return [harness.median_and_worst(*column) for column in columns]


def main() -> None:
    """Write a row for each game and learner."""
    defaults = {"games": list(play_games.SHAPES), "learners": ["features", "default"], "seeds": 5, "iterations": 30}
    options = harness.options(__doc__, "learner_on_walks", **defaults, landscape=0)
    torch.set_num_threads(1)
    rows, runs = [], {}
    for name, learner in itertools.product(options.games, options.learners):
        runs[name, learner] = [
            run(name, learner, seed, options.iterations, options.landscape) for seed in range(options.seeds)
        ]
        rows.append([f"`{name}`", learner, *row(runs[name, learner])])
        print(*rows[-1], sep=" | ", flush=True)
    header = ["game", "learner", "regret", f"left after {options.iterations * 2 // 3}", "left at the end", "seconds"]
    harness.table(options.out / "play.md", [*header, "slowest iteration", "last deviation_gain"], rows)


if __name__ == "__main__":
    main()
