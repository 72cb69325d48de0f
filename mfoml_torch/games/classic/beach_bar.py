"""A bar on a beach."""

import torch
from torch import Tensor, nn

from mfoml_torch.engine.checks import TensorLike, whole_number
from mfoml_torch.engine.modes import eager
from mfoml_torch.game.game import Game
from mfoml_torch.games.parts import LINE_MOVE_NAMES, LINE_MOVES, NoisyWalk, check_sizes, constant, start


class NearTheBar(nn.Module):
    """Distance to the bar, effort and company all cost."""

    depends_on = "own state"

    def __init__(self, n: int, bar: int) -> None:
        super().__init__()
        offset = (torch.arange(n) - bar).abs()
        self.distance = constant(torch.minimum(offset, n - offset).unsqueeze(-1))  # [S, 1]
        self.move_cost = constant([1 / n, 0, 1 / n])  # [A]
        self.aversion = constant(1.0)

    def forward(self, t: Tensor, flow: Tensor) -> Tensor:
        return -self.distance - self.move_cost - self.aversion * (flow.sum(-1, keepdim=True) + 1e-20).log()


@eager
def beach_bar(
    horizon: int = 3, n: int = 4, bar: int = 2, p_still: float = 0.5, *, initial: TensorLike | None = None
) -> Game:
    """Find a spot near the bar but away from the crowd.

    Monotone. After Perrin et al. (2020), as in MFGLib: the distance to the bar is measured around a ring of
    `n` spots, while moves stop at its two ends. With probability 1 - `p_still` a move is off by one.
    Constants: `reward.distance`, `reward.move_cost`, `reward.aversion`, `transition.p_still`.
    """
    if whole_number("bar", bar, 0) >= whole_number("n", n):
        raise ValueError(f"bar: must be one of the spots 0..{n - 1}, got {bar}.")
    check_sizes(horizon, n, 3, dense=6)
    walk = NoisyWalk([n], LINE_MOVES, p_still)
    return Game(NearTheBar(n, bar), walk, start(initial, [n]), horizon, 3, action_names=LINE_MOVE_NAMES)
