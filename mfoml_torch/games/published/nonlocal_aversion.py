"""Pedestrians who want room around them."""

import math

import torch
from torch import Tensor, nn

from mfoml_torch.engine.checks import TensorLike, check_size, real_number, whole_number
from mfoml_torch.engine.modes import eager
from mfoml_torch.game.game import Game
from mfoml_torch.games.parts import (
    PLANE_MOVE_NAMES,
    PLANE_MOVES,
    cell_centres,
    check_sizes,
    constant,
    start,
    walk_on_square,
)


class PersonalSpace(nn.Module):
    """Distance to the goal and effort cost, and so does the crowd, blurred by a Gaussian of the given `width`."""

    blur: Tensor

    def __init__(self, centres: Tensor, width: float) -> None:
        super().__init__()
        squares = (centres.unsqueeze(1) - centres).square().sum(-1)
        self.register_buffer("blur", torch.exp(-squares / (2 * width**2)) / (2 * math.pi * width**2))  # [S, S]
        self.distance = constant((centres - 0.7).norm(dim=-1))  # [S]
        self.move_cost = constant(0.05 * PLANE_MOVES.double().square().sum(-1))  # [A]
        self.aversion = constant(0.05)

    def forward(self, t: Tensor, flow: Tensor) -> Tensor:
        crowding = flow.sum(-1) @ self.blur
        return -(self.distance + self.aversion * crowding).unsqueeze(-1) - self.move_cost


@eager
def nonlocal_aversion(
    horizon: int = 60, n: int = 30, width: float = 0.08, *, initial: TensorLike | None = None
) -> Game:
    """Head for a spot while avoiding the people around you, and not just those in your cell.

    A state is a cell (i, j) of the unit square, cut into `n` by `n`. The crowd starts around (0.2, 0.2) and heads for
    (0.7, 0.7). One time in five, a random step is added to a move. Monotone and sparse.

    The aversion is after Aurell and Djehiche (2018). Theirs is a game between whole crowds, each steered as one;
    here each pedestrian decides alone. The Gaussian, the square, the walk and the constants are chosen here.
    Constants: `reward.distance`, `reward.move_cost`, `reward.aversion`, `transition.kernel`.
    """
    n, width = whole_number("n", n), real_number("width", width, above=0)
    check_sizes(horizon, n * n, 5)
    check_size("game", (4, n * n, n * n), "Every cell feels every other: use a smaller n.")
    centres = cell_centres(n)
    return Game(
        PersonalSpace(centres, width),
        walk_on_square(n),
        start(initial, (n, n), (-(centres - 0.2).square().sum(-1) / (2 * 0.1**2)).softmax(0)),
        horizon,
        n_actions=5,
        state_shape=(n, n),
        action_names=PLANE_MOVE_NAMES,
    )
