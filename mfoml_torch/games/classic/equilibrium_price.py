"""Firms that sell into one market."""

import torch
from torch import Tensor, nn

from mfoml_torch.engine.checks import TensorLike, whole_number
from mfoml_torch.engine.modes import eager
from mfoml_torch.game.game import Game
from mfoml_torch.games.parts import Deterministic, check_sizes, constant, grid, start


class Profit(nn.Module):
    """Sales at a price that falls with the mean output, less the costs of making, ordering and storing."""

    output: Tensor

    def __init__(self, stock: Tensor, output: Tensor, order: Tensor) -> None:
        super().__init__()
        self.register_buffer("output", output.double())  # [A]
        self.demand = constant(1.0)
        self.costs = constant(output + output**2 + order + 2 * (output - stock).clamp(min=0) + stock)  # [S, A]

    def forward(self, t: Tensor, flow: Tensor) -> Tensor:
        price = self.demand / (1 + (flow * self.output).sum((-2, -1), keepdim=True))
        return price * self.output - self.costs


@eager
def equilibrium_price(
    horizon: int = 5,
    max_stock: int = 3,
    max_output: int = 2,
    max_order: int = 2,
    *,
    initial: TensorLike | None = None,
) -> Game:
    """Choose how much to make and how much raw material to order, while total output sets the price.

    A state is the stock and an action is (output, order). Monotone. After Guo et al. (2022), as in MFGLib.
    Constants: `reward.demand`, `reward.costs`.
    """
    sizes = whole_number("max_output", max_output, 0) + 1, whole_number("max_order", max_order, 0) + 1
    check_sizes(horizon, whole_number("max_stock", max_stock, 0) + 1, sizes[0] * sizes[1], dense=2)
    stock = torch.arange(max_stock + 1).unsqueeze(-1)
    output, order = grid(*sizes).unbind(-1)
    return Game(
        Profit(stock, output, order),
        Deterministic(((stock - output).clamp(min=0) + order).clamp(max=max_stock)),
        start(initial, [len(stock)]),
        horizon,
        n_actions=len(output),
        action_shape=sizes,
        state_names=[f"stock {amount}" for amount in range(len(stock))],
        action_names=[f"make {made}, order {ordered}" for made, ordered in grid(*sizes).tolist()],
    )
