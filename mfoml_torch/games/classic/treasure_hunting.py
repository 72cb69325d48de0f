"""Digging together."""

import torch
from torch import Tensor, nn

from mfoml_torch.engine.checks import TensorLike, whole_number
from mfoml_torch.engine.modes import eager
from mfoml_torch.game.game import Game
from mfoml_torch.games.parts import check_sizes, constant, start


def _disunity(flow: Tensor) -> Tensor:
    """Return `[..., S, 1]`, the squared distance of the flow from everyone staying at that site."""
    return flow.square().sum((-2, -1), keepdim=True) - 2 * flow.diagonal(0, -2, -1).unsqueeze(-1) + 1


class Treasure(nn.Module):
    """After the first step, staying at a site pays, and most when everyone stays there."""

    def __init__(self, n: int) -> None:
        super().__init__()
        self.treasure = constant([1.0] * n)

    def forward(self, t: Tensor, flow: Tensor) -> Tensor:
        return (t > 0)[..., None, None] * self.treasure.diag() * (1 - _disunity(flow) / 2)


class Confusion(nn.Module):
    """After the first step, an agent goes astray the more often, the less the population is united at its site."""

    aim: Tensor

    def __init__(self, n: int) -> None:
        super().__init__()
        self.register_buffer("aim", torch.eye(n, dtype=torch.float64))  # [A, S]

    def forward(self, t: Tensor, flow: Tensor) -> Tensor:
        astray = ((t > 0)[..., None, None] * _disunity(flow)).unsqueeze(-1)  # [..., S, 1, 1]
        return (astray + self.aim) / (1 + len(self.aim) * astray)


@eager
def treasure_hunting(horizon: int = 6, n: int = 3, *, initial: TensorLike | None = None) -> Game:
    """Pick a site and dig, which pays best when everyone digs at the same one.

    Not monotone, with several equilibria. After Guo et al. (2022), as in MFGLib.
    Constants: `reward.treasure`.
    """
    check_sizes(horizon, whole_number("n", n), n, dense=whole_number("horizon", horizon))
    return Game(Treasure(n), Confusion(n), start(initial, [n]), horizon, n)
