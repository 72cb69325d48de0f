"""Electric cars that share a grid."""

import math

import torch
from torch import Tensor, nn

from mfoml_torch.engine.checks import TensorLike, whole_number
from mfoml_torch.engine.modes import eager
from mfoml_torch.game.game import Game
from mfoml_torch.games.parts import Deterministic, FinalCost, check_sizes, constant, start


class ChargingBill(nn.Module):
    """The price is the load to the power 3/2, where the load is other demand plus the cars'. Fast charging wears."""

    rates: Tensor

    def __init__(self, horizon: int, rates: int) -> None:
        super().__init__()
        hour = 12 + 24 * torch.arange(horizon, dtype=torch.float64) / horizon
        self.demand = constant(0.75 + 0.2 * torch.cos(2 * math.pi * (hour - 16) / 24))  # [T]
        self.register_buffer("rates", torch.arange(rates).double())  # [A]
        self.fleet, self.wear = constant(0.2), constant(0.003)

    def forward(self, t: Tensor, flow: Tensor) -> Tensor:
        load = self.demand[t] + self.fleet * (flow.sum(-2) @ self.rates)  # as a share of the grid's capacity
        price = load.clamp(min=0) ** 1.5
        return -self.rates * (price[..., None, None] + self.wear * self.rates)


@eager
def ev_charging(horizon: int = 48, levels: int = 61, rates: int = 7, *, initial: TensorLike | None = None) -> Game:
    """Charge a car by tomorrow noon, at a price that rises with the load on the grid.

    A state is the charge, and an action adds 0..`rates`-1 to it, but never more than fits. The steps span 24 hours
    from noon, and other demand peaks at 16:00. Batteries start at most half full. Monotone and sparse.

    After Ma, Callaway and Hiskens (2013). The levels, the curve of demand, the wear and the final cost of missing
    charge are chosen here. Constants: `reward.demand`, `reward.fleet`, `reward.wear`, `terminal_reward.cost`.
    """
    levels, rates = whole_number("levels", levels), whole_number("rates", rates)
    check_sizes(horizon, levels, rates)
    charge = torch.arange(levels)
    after = charge.unsqueeze(-1) + torch.arange(rates)
    missing, low = (levels - 1 - charge).double(), (charge <= levels // 2).double()
    return Game(
        ChargingBill(horizon, rates),
        Deterministic(after.clamp(max=levels - 1), sparse=True),
        start(initial, [levels], low / low.sum()),
        horizon,
        n_actions=rates,
        terminal_reward=FinalCost(0.5 * missing + 0.05 * missing**2),
        action_mask=after < levels,
        state_names=[f"charge {level}" for level in range(levels)],
        action_names=[f"add {rate}" for rate in range(rates)],
    )
