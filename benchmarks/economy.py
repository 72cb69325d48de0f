"""Time and memory of the default solver on an economy whose successors follow the flow, beside a plain pass."""

import math
import time
from argparse import Namespace

import torch
from torch import Tensor, nn

import mfoml_torch as mf
from benchmarks.measuring import built_in, timing
from experiments import harness
from experiments.plain_pass import plain_exploitability

OPTIONS = {"horizon": 128, "nodes": 200, "actions": 20, "tol": 1e-5}
QUICK = {"horizon": 4, "nodes": 10, "actions": 3}


def geometric(low: float, high: float, count: int) -> Tensor:
    """Return nodes that lie closer together at the low end."""
    return torch.linspace(math.log(low + 0.25), math.log(high + 0.25), count, dtype=torch.float64).exp() - 0.25


class Households(nn.Module):
    """A state is (wealth, income), and an action the share of cash that is spent. All wealth sets the prices."""

    def __init__(self, horizon: int, nodes: int, actions: int) -> None:
        super().__init__()
        self.wealth, self.last = mf.Grid(geometric(0, 99, nodes)), horizon - 1
        self.points = mf.Grid(*self.wealth.axes, geometric(0.1, 2, 5)).points
        self.spent = (torch.arange(actions, dtype=torch.float64) + 0.5) / actions

    def cash(self, flow: Tensor) -> Tensor:
        capital, labour = (flow.sum(-1) @ self.points).unsqueeze(-2).unbind(-1)
        interest, wage = 0.36 * (capital / labour) ** -0.64, 0.64 * (capital / labour) ** 0.36
        return ((1 + interest) * self.points[:, 0] + wage * self.points[:, 1]).unsqueeze(-1)


class Utility(Households):
    """-1 over consumption. All is spent at the last step."""

    def forward(self, t: Tensor, flow: Tensor) -> Tensor:
        return -1 / (self.cash(flow) * torch.where((t == self.last)[..., None, None], 1, self.spent))


class Savings(Households):
    """What is left becomes wealth, and income moves a level up or down one time in ten each."""

    def forward(self, t: Tensor, flow: Tensor) -> tuple[Tensor, Tensor]:
        nodes, weights = self.wealth.locate((self.cash(flow) * (1 - self.spent)).unsqueeze(-1))
        incomes = (torch.arange(len(self.points))[:, None, None, None] % 5 + torch.arange(-1, 2)).clamp(0, 4)
        chances = weights.unsqueeze(-1) * flow.new_tensor([0.1, 0.8, 0.1])
        return (5 * nodes.unsqueeze(-1) + incomes).flatten(-2), chances.flatten(-2)


def run(horizon: int, nodes: int, actions: int, tol: float) -> list[str]:
    """Solve in a process of its own. The plain pass scores the result."""
    sizes, initial = (horizon, nodes, actions), torch.full((5 * nodes,), 1 / (5 * nodes), dtype=torch.float64)
    game = mf.Game(Utility(*sizes), Savings(*sizes), initial, horizon, actions, discount=0.95)
    unit, began = timing.seconds(plain_exploitability, game, built_in.uniform(game)), time.process_time()
    solution = mf.solve(game, tol=tol, progress=False)
    seconds, peak, score = time.process_time() - began, harness.peak(), plain_exploitability(game, solution.policy)
    figures = f"{score:.1e}", str(solution.steps), f"{seconds:.1f}", f"{seconds / unit:.0f}", f"{peak:.0f}"
    return [f"{solution.policy.numel():,}", *figures]


def main(options: Namespace) -> None:
    """Write one row."""
    row = options.alone(run, options.horizon, options.nodes, options.actions, options.tol)
    options.table("economy", ["unknowns", "exploitability", "steps", "seconds", "plain passes", "peak MiB"], [row])
