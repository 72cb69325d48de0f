"""The default solver on large games of each kind, beside the release. Each solve has a fresh process and 4 GiB."""

import time
import warnings
from argparse import Namespace
from contextlib import nullcontext
from functools import partial

import numpy as np
import torch
from torch import Tensor, nn

import mfoml_torch as mf
from benchmarks.measuring import built_in, processes, release, timing
from experiments import harness
from mfoml_torch.games.parts import FixedKernel

# A game, and the share of the uniform policy's exploitability that is asked of it.
GAMES = {
    "building_evacuation(31)": 1e-8,
    "crowd_motion(20, 100, 100)": 1e-5,
    "economy(n_shocks=0)": 1e-7,
    "moving_bar": 1e-8,
    "new_strain": 1e-8,
    "graphon_sis": 1e-8,
    "graphon_by_populations(101)": 1e-8,
    "ring(1, 3000)": 1e-8,
    "ring(30, 20)": 1e-8,
}
OPTIONS = {"games": list(GAMES), "limit": 120.0, "release": release.COMMIT}
QUICK = {"games": ["graphon_by_populations(3)", "ring(2, 5)"], "limit": 0.2, "release": ""}


class Crowded(nn.Module):
    """Each pair has a random appeal, less a multiple of all populations' mass in the state."""

    def __init__(self, n_populations: int, n: int) -> None:
        super().__init__()
        generator, self.aversion = torch.Generator().manual_seed(100), n / 5
        self.register_buffer("appeal", torch.rand(n_populations, n, 3, generator=generator, dtype=torch.float64))

    def forward(self, t: Tensor, flow: Tensor) -> Tensor:
        return self.appeal - self.aversion * flow.sum(-1, keepdim=True).mean(-3, keepdim=True)


def ring(n_populations: int, n: int) -> mf.Game:
    """Return a stationary game in which agents step left, stay or step right, and slip a fifth of the time."""
    successors = (torch.arange(n)[:, None, None] + torch.arange(-1, 2)[:, None] + torch.tensor([0, 1, -1])) % n
    moves = FixedKernel(torch.tensor([0.8, 0.1, 0.1], dtype=torch.float64), successors)
    return mf.Game(Crowded(n_populations, n), moves, np.full((n_populations, n), 1 / n), None, 3, discount=0.95)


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


def graphon_by_populations(classes: int) -> mf.Game:
    """Return `graphon_sis` with a population for each class, where the built-in game stacks them by hand."""
    stacked = mf.games.graphon_sis(classes=classes)
    return mf.Game(IllnessAndCare(), Contagion(stacked.transition), np.full((classes, 2), 0.5), stacked.horizon, 2)


def solved(name: str, share: float, limit: float) -> tuple[int, float, int, float, float, float]:
    """Return the unknowns, the share that is left, the steps, the seconds of the solve and of a pass, and the MiB."""
    mf.solve(mf.games.crowd_motion(2, 3, 3), progress=False)  # the compiled loops are loaded
    game = built_in.build(name, ring=ring, graphon_by_populations=graphon_by_populations)
    score = partial(mf.exploitability, game, built_in.uniform(game))
    first, one_pass, began = score().item(), min(timing.seconds(score) for _ in range(3)), time.process_time()
    with warnings.catch_warnings(action="ignore"):  # that agents are slow to reach a stationary flow
        solution = mf.solve(game, tol=share * first, max_seconds=limit, strict=False, progress=False)
    seconds = time.process_time() - began
    return game.allowed.numel(), solution.exploitability / first, solution.steps, seconds, one_pass, harness.peak()


@processes.memory_limit(4)
def main(options: Namespace) -> None:
    """Solve each game in the checkout and then, unless `--release ""` is given, in the release."""
    rows = []
    with release.sources(options.release) if options.release else nullcontext() as folders:
        for name in options.games:
            case = name, GAMES.get(name, 1e-8), options.limit
            size, left, steps, seconds, one_pass, peak = options.alone(solved, *case)
            rows.append(
                [f"`{name}`", f"{size:,}", f"{left:.0e}", steps, f"{seconds:.1f}", f"{seconds / one_pass:,.0f}"]
            )
            rows[-1] += [f"{peak:.0f}", ""]
            if folders:
                with processes.worker(folders[0]) as earlier:
                    rows[-1][-1] = f"{seconds / earlier(solved, *case)[3]:.2f}"
    header = ["game", "unknowns", "share left", "steps", "seconds", "passes", "peak MiB", "time over the release's"]
    options.table("large", header, rows)
