"""`graphon_sis` written as 101 populations of 2 states, beside the built-in game, which stacks them by hand."""

from argparse import Namespace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

import mfoml_torch as mf
from benchmarks.measuring import timing

OPTIONS = {"classes": 101, "steps": 50, "repeats": 5}
QUICK = {"classes": 3, "steps": 2, "repeats": 1}


class IllnessAndCare(nn.Module):
    """All populations have the same costs."""

    depends_on = "nothing"

    def __init__(self) -> None:
        super().__init__()
        self.infection_cost, self.distancing_cost = 2.0, 0.5
        self.register_buffer("binary", torch.arange(2).double())

    def forward(self, t: Tensor, flow: Tensor) -> Tensor:
        return -(self.infection_cost * self.binary.unsqueeze(-1) + self.distancing_cost * self.binary)


class Contagion(nn.Module):
    """The built-in game's transition, operation for operation, with an axis for the populations."""

    def __init__(self, stacked: nn.Module) -> None:
        super().__init__()
        self.register_buffer("graphon", stacked.graphon / len(stacked.graphon))  # each population has mass 1
        self.register_buffer("goes_out", stacked.goes_out)
        self.infection_rate, self.recovery_rate = stacked.infection_rate, stacked.recovery_rate

    def forward(self, t: Tensor, flow: Tensor) -> Tensor:
        exposure = flow[..., 1, :].sum(-1) @ self.graphon  # [..., P]
        falls_ill = exposure.unsqueeze(-1) * (self.infection_rate * self.goes_out)
        ill = torch.stack([falls_ill, (1 - self.recovery_rate).expand_as(falls_ill)], -2)  # [..., P, S, A]
        return torch.stack([1 - ill, ill], -1)


def one_pass(game: mf.Game) -> float:
    """Score the uniform policy."""
    return mf.exploitability(game, torch.full(game.shape, 0.5, dtype=torch.float64)).item()


def steps(solver: Any, count: int, game: mf.Game) -> float:
    """Take `count` steps."""
    return mf.solve(game, solver, max_steps=count, strict=False, progress=False).exploitability


def main(options: Namespace) -> None:
    """Time the two forms in turn, and take the median of each."""
    stacked = mf.games.graphon_sis(classes=options.classes)
    initial = torch.full((options.classes, 2), 0.5, dtype=torch.float64)
    games = stacked, mf.Game(IllnessAndCare(), Contagion(stacked.transition), initial, stacked.horizon, 2)
    tasks = {
        "a pass": (one_pass, 20 * options.repeats),
        f"{options.steps} steps of `MirrorDescent`": (
            partial(steps, mf.MirrorDescent(1.0), options.steps),
            options.repeats,
        ),
        f"{options.steps} steps of the default solver": (partial(steps, None, options.steps), options.repeats),
    }
    rows = []
    for name, (task, repeats) in tasks.items():
        scores = [f"{task(game):.6g}" for game in games]
        times = np.median(timing.in_turn(partial(timing.seconds, task), games, repeats), 1)
        rows.append([name, *(f"{1e3 * x:.3g}" for x in times), f"{times[1] / times[0]:.2f}", " and ".join(scores)])
    options.table("graphon", ["task", "stacked, ms", "populations, ms", "ratio", "reached"], rows)
