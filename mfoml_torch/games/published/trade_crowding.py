"""Traders who all have to sell."""

import torch
from torch import Tensor, nn

from mfoml_torch.engine.checks import MAX_UNKNOWNS, TensorLike, whole_number
from mfoml_torch.engine.modes import eager
from mfoml_torch.game.game import Game
from mfoml_torch.games.parts import Deterministic, FinalCost, check_sizes, constant, start


class TradingProfit(nn.Module):
    """The mean rate of trading moves the price of what one holds. One's own rate costs, and so does holding."""

    inventory: Tensor
    rates: Tensor

    def __init__(self, inventory: Tensor, rates: Tensor) -> None:
        super().__init__()
        self.register_buffer("inventory", inventory.double().unsqueeze(-1))  # [S, 1]
        self.register_buffer("rates", rates.double())  # [A]
        self.impact, self.slippage, self.risk = constant(0.01), constant(0.05), constant(2e-4)

    def forward(self, t: Tensor, flow: Tensor) -> Tensor:
        drift = self.impact * (flow.sum(-2) @ self.rates)[..., None, None]
        return self.inventory * (drift - self.risk * self.inventory) - self.slippage * self.rates**2


@eager
def trade_crowding(
    horizon: int = 50, low: int = -20, high: int = 80, fastest: int = 7, *, initial: TensorLike | None = None
) -> Game:
    """Unwind a position while everyone else's trades move the price.

    A state is the inventory, from `low` to `high`. An action buys or sells up to `fastest`, and must stay within
    those bounds. Inventories start around 40, and what is left at the end costs its square. Sparse, and not monotone.

    After Cardaliaguet and Lehalle (2018). The whole steps and lots, the bounds and the constants are chosen here.
    Constants: `reward.impact`, `reward.slippage`, `reward.risk`, `terminal_reward.cost`.
    """
    low = whole_number("low", low, -MAX_UNKNOWNS)
    high, fastest = whole_number("high", high, low), whole_number("fastest", fastest, 0)
    check_sizes(horizon, high - low + 1, 2 * fastest + 1)
    inventory, rates = torch.arange(low, high + 1), torch.arange(-fastest, fastest + 1)
    after = inventory.unsqueeze(-1) + rates
    return Game(
        TradingProfit(inventory, rates),
        Deterministic(after.clamp(low, high) - low, sparse=True),
        start(initial, [len(inventory)], (-((inventory.double() - 40) ** 2) / (2 * 15**2)).softmax(0)),
        horizon,
        n_actions=len(rates),
        terminal_reward=FinalCost(0.05 * inventory.double() ** 2),
        action_mask=(low <= after) & (after <= high),
        state_names=[f"hold {amount}" for amount in inventory.tolist()],
        action_names=[f"trade {rate:+d}" for rate in rates.tolist()],
    )
