"""Leaving a building."""

import torch
from torch import Tensor, nn

from mfoml_torch.engine.checks import TensorLike, whole_number
from mfoml_torch.engine.modes import eager
from mfoml_torch.game.game import Game
from mfoml_torch.games.parts import Deterministic, cell_index, check_sizes, constant, grid, start


class GroundFloor(nn.Module):
    """The ground floor pays, and a crowd costs anywhere."""

    depends_on = "own state"
    on_ground: Tensor

    def __init__(self, on_ground: Tensor) -> None:
        super().__init__()
        self.register_buffer("on_ground", on_ground.double().unsqueeze(-1))  # [S, 1]
        self.safety, self.aversion = constant(10.0), constant(1.0)

    def forward(self, t: Tensor, flow: Tensor) -> Tensor:
        return self.safety * self.on_ground - self.aversion * flow.sum(-1, keepdim=True).clamp(min=1e-20).log()


@eager
def building_evacuation(
    horizon: int = 4, floors: int = 5, length: int = 10, width: int = 10, *, initial: TensorLike | None = None
) -> Game:
    """Get down to the ground floor while keeping away from others.

    A state is (floor, i, j). The stairs down are at (0, 0) and the stairs up in the opposite corner. Monotone
    and sparse. After Pérolat et al. (2021), as in MFGLib. Constants: `reward.safety`, `reward.aversion`.
    """
    sizes = whole_number("floors", floors), whole_number("length", length), whole_number("width", width)
    check_sizes(horizon, floors * length * width, 6)
    cells = grid(*sizes)
    moves = torch.tensor([[0, 1, 0], [0, -1, 0], [0, 0, -1], [0, 0, 1], [-1, 0, 0], [1, 0, 0]])
    possible = torch.ones(len(cells), 6, 1, dtype=torch.bool)
    possible[:, 4, 0] = (cells[:, 1] == 0) & (cells[:, 2] == 0)
    possible[:, 5, 0] = (cells[:, 1] == length - 1) & (cells[:, 2] == width - 1)
    return Game(
        GroundFloor(cells[:, 0] == 0),
        Deterministic(cell_index(cells.unsqueeze(1) + moves * possible, sizes), sparse=True),
        start(initial, sizes),
        horizon,
        n_actions=6,
        state_shape=sizes,
        action_names=("i+1", "i-1", "j-1", "j+1", "down", "up"),
    )
