"""Many stationary crowds: the default solver on rings, and the layer on populations beside soft value iteration."""

import time
import warnings
from argparse import Namespace

import numpy as np
import torch
from torch import Tensor, nn

import mfoml_torch as mf
from benchmarks.measuring import timing
from mfoml_torch.games.parts import FixedKernel

OPTIONS = {"states": 3000, "populations": 30, "seeds": 5, "loners": 2000, "repeats": 5}
QUICK = {"states": 20, "populations": 2, "seeds": 1, "loners": 3, "repeats": 1}
DISCOUNT = 0.9


class Appeal(nn.Module):
    """A table `[P, S, A]`, less a multiple of all populations' mass in the state."""

    def __init__(self, table: Tensor, aversion: float) -> None:
        super().__init__()
        self.table, self.aversion = nn.Parameter(table), aversion

    def forward(self, t: Tensor, flow: Tensor) -> Tensor:
        return self.table - self.aversion * flow.sum(-1, keepdim=True).mean(-3, True) if self.aversion else self.table


def draw(seed: int, *shape: int) -> Tensor:
    """Return uniform numbers."""
    return torch.rand(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def ring(n_populations: int, n: int, seeds: int) -> list[str]:
    """Solve rings on which agents step left, stay or step right, and slip by one place a fifth of the time."""
    successors = (torch.arange(n)[:, None, None] + torch.arange(-1, 2)[:, None] + torch.tensor([0, 1, -1])) % n
    moves, runs = FixedKernel(torch.tensor([0.8, 0.1, 0.1], dtype=torch.float64), successors), []
    for seed in range(100, 100 + seeds):
        reward, began = Appeal(draw(seed, n_populations, n, 3), n / 5), time.process_time()
        game = mf.Game(reward, moves, np.full((n_populations, n), 1 / n), None, 3, discount=0.95)
        with warnings.catch_warnings(action="ignore"):  # that agents are slow to reach such a flow
            solution = mf.solve(game, strict=False, max_seconds=30, progress=False)
        runs.append((solution.converged, solution.steps, time.process_time() - began))
    steps, seconds = np.median(runs, 0)[1:]
    return [str(n_populations), f"{n:,}", f"{sum(run[0] for run in runs)} of {seeds}", f"{steps:.0f}", f"{seconds:.1f}"]


def loners(count: int, horizon: int | None, repeats: int) -> list[str]:
    """Time a likelihood and its gradient, for populations of ten states that ignore the flow."""
    kernel, reward = draw(0, 10, 3, 10).softmax(-1), Appeal(draw(1, count, 10, 3), 0)
    game = mf.Game(reward, FixedKernel(kernel), np.full((count, 10), 0.1), horizon, 3, discount=DISCOUNT)

    def plain() -> Tensor:
        values, steps = torch.zeros_like(game.initial), []
        for _ in range(horizon or round(np.log(1e-10) / np.log(DISCOUNT))):
            steps.append(reward.table + DISCOUNT * (values @ kernel.flatten(0, 1).T).view(reward.table.shape))
            values = steps[-1].logsumexp(-1)
        return (torch.stack(steps) if horizon else steps[-1]).softmax(-1)

    policies = plain, lambda: mf.EquilibriumLayer(game, temperature=1)().policy
    calls = [
        lambda policy=policy: torch.autograd.grad(policy()[..., 0].log().sum(), reward.table) for policy in policies
    ]
    torch.testing.assert_close(calls[1](), calls[0]())
    return [str(horizon), *timing.compared(*timing.in_turn(timing.seconds, calls, repeats))]


def main(options: Namespace) -> None:
    """The rings' seeds are ones that the solver was not developed on."""
    rows = [ring(1, options.states, options.seeds), ring(options.populations, 20, options.seeds)]
    options.table("rings", ["populations", "states", "solved", "median steps", "median seconds"], rows)
    rows = [loners(options.loners, horizon, options.repeats) for horizon in (None, 10)]
    options.table("loners", ["horizon", "plain, ms", "the layer, ms", "the layer over plain"], rows)
