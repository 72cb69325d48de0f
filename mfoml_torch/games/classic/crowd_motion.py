"""A crowd that follows a moving target."""

import torch
from torch import Tensor, nn

from mfoml_torch.engine import checks
from mfoml_torch.engine.checks import TensorLike, whole_number
from mfoml_torch.engine.modes import eager
from mfoml_torch.game.game import Game
from mfoml_torch.games.parts import NoisyWalk, check_sizes, constant, grid, start


class NearTheTarget(nn.Module):
    """Closeness to the step's target pays, and a crowd costs."""

    depends_on = "own state"
    closeness: Tensor

    def __init__(self, sizes: tuple[int, int], targets: Tensor) -> None:
        super().__init__()
        distances = (grid(*sizes) - targets.double().unsqueeze(1)).abs().sum(-1, keepdim=True)
        self.register_buffer("closeness", 1 - distances / sum(sizes))  # [T, S, 1]
        self.attraction, self.aversion = constant(10.0), constant(1.0)

    def forward(self, t: Tensor, flow: Tensor) -> Tensor:
        return self.attraction * self.closeness[t] - self.aversion * (flow.sum(-1, keepdim=True) + 1e-10).log()


@eager
def crowd_motion(
    horizon: int = 4,
    length: int = 20,
    width: int = 20,
    p_still: float = 0.5,
    targets: TensorLike | None = None,
    *,
    initial: TensorLike | None = None,
) -> Game:
    """Follow a target across a grid without bunching up.

    A state is (i, j). With probability 1 - `p_still` a random step is added to a move. `targets` `[T, 2]` is by
    default the centre for two steps, then the cell at (-1, +1) from it for two, and so on in turn. Monotone and
    sparse. After Pérolat et al. (2021), as in MFGLib, whose target walks at random and agrees with this one at
    the default horizon. Constants: `reward.attraction`, `reward.aversion`, `transition.p_still`.
    """
    sizes = whole_number("length", length), whole_number("width", width)
    check_sizes(horizon, length * width, 5)
    steps = torch.arange(horizon).unsqueeze(-1)
    if targets is None:
        targets = torch.tensor([length // 2, width // 2]) + steps // 2 % 2 * torch.tensor([-1, 1])
    targets = checks.as_floats("targets", targets)
    if targets.shape != (horizon, 2):
        raise ValueError(f"targets: expected shape [T, 2] = [{horizon}, 2], got {list(targets.shape)}.")
    moves = torch.tensor([[1, 0], [-1, 0], [0, 1], [0, -1], [0, 0]])
    return Game(
        NearTheTarget(sizes, targets),
        NoisyWalk(sizes, moves, p_still, sparse=True),
        start(initial, sizes),
        horizon,
        n_actions=5,
        state_shape=sizes,
        action_names=("i+1", "i-1", "j+1", "j-1", "stay"),
    )
