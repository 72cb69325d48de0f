"""A line with a crowded middle."""

import torch
from torch import Tensor, nn

from mfoml_torch.engine.checks import TensorLike, real_number, whole_number
from mfoml_torch.engine.modes import eager
from mfoml_torch.game.game import Game
from mfoml_torch.games.parts import LINE_MOVE_NAMES, LINE_MOVES, NoisyWalk, check_sizes, constant, start


class CrowdAversion(nn.Module):
    """Each place has its appeal, which falls with the share of agents there."""

    depends_on = "own state"

    def __init__(self, n: int, crowding: float) -> None:
        super().__init__()
        self.appeal = constant(-(torch.arange(n) - n // 2).abs().unsqueeze(-1) / 2)  # [S, 1]
        self.move_cost = constant([0.1, 0, 0.1])  # [A]
        self.crowding = constant(crowding)

    def forward(self, t: Tensor, flow: Tensor) -> Tensor:
        return self.appeal - self.move_cost - self.crowding * flow.sum(-1, keepdim=True)


@eager
def congestion(horizon: int = 6, n: int = 6, crowding: float = 4.0, *, initial: TensorLike | None = None) -> Game:
    """Head for the middle of a line of places, at a cost that grows with the crowd.

    Monotone for `crowding` ≥ 0, with bounded, Lipschitz rewards, so the paper's theorems apply. Our own game.
    Constants: `reward.appeal`, `reward.move_cost`, `reward.crowding`, `transition.p_still`.
    """
    check_sizes(horizon, whole_number("n", n), 3, dense=6)
    reward = CrowdAversion(n, real_number("crowding", crowding))
    walk = NoisyWalk([n], LINE_MOVES, p_still=0.8)
    return Game(reward, walk, start(initial, [n]), horizon, 3, action_names=LINE_MOVE_NAMES)
