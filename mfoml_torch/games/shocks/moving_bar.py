"""A bar on a beach that moves with the weather."""

import torch
from torch import Tensor, nn

from mfoml_torch.engine.checks import TensorLike, whole_number
from mfoml_torch.engine.modes import eager
from mfoml_torch.game.game import Game
from mfoml_torch.game.shocks import Shocks
from mfoml_torch.games.parts import LINE_MOVE_NAMES, LINE_MOVES, FixedKernel, check_sizes, constant, start, two_moves


class NearTodaysBar(nn.Module):
    """Distance to where the bar is now, effort and company all cost."""

    depends_on = "own state"

    def __init__(self, n: int, bars: Tensor) -> None:
        super().__init__()
        self.distance = constant(0.15 * (torch.arange(n) - bars.unsqueeze(-1)).abs().double())  # [Z, S]
        self.move_cost, self.aversion = constant([0.1, 0, 0.1]), constant(8.0)

    def forward(self, t: Tensor, flow: Tensor, shock: Tensor) -> Tensor:
        return -(self.distance[shock] + self.aversion * flow.sum(-1)).unsqueeze(-1) - self.move_cost


@eager
def moving_bar(
    horizon: int = 12, n: int = 30, chain: TensorLike = ((0.8, 0.2), (0.3, 0.7)), *, initial: TensorLike | None = None
) -> Game:
    """Keep near a bar that moves with the weather, but away from the crowd.

    The weather follows `chain` `[Z, Z]` from its first value. The bar has a place for each value, evenly spread over
    the middle third of `n` spots. One time in five a move is off by one. Sparse and monotone.

    After the beach bar of MFAX (Wibault et al., 2026), which may close. Here it moves instead, and the constants are
    our own: `reward.distance`, `reward.move_cost`, `reward.aversion`, `transition.kernel`.
    """
    check_sizes(horizon, whole_number("n", n), 3)
    shocks = Shocks(torch.eye(len(chain), dtype=torch.float64)[0], chain)
    bars = torch.linspace(n // 3, n - 1 - n // 3, shocks.n_shocks).round()
    return Game(
        NearTodaysBar(n, bars),
        FixedKernel([0.1, 0.8, 0.1], two_moves([n], LINE_MOVES)),
        start(initial, [n], (-((torch.arange(n).double() - n / 2) ** 2) / (n**2 / 15)).softmax(0)),
        horizon,
        n_actions=3,
        action_names=LINE_MOVE_NAMES,
        shocks=shocks,
    )
