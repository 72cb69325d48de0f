"""A crowd that is slow where it is dense."""

from torch import Tensor, nn

from mfoml_torch.engine.checks import TensorLike, whole_number
from mfoml_torch.engine.modes import eager
from mfoml_torch.game.game import Game
from mfoml_torch.games.parts import (
    PLANE_MOVE_NAMES,
    PLANE_MOVES,
    FinalCost,
    cell_centres,
    check_sizes,
    constant,
    start,
    walk_on_square,
)


class Jostling(nn.Module):
    """A move costs in proportion to (1 + density)^(3/4), and the density itself costs a little."""

    depends_on = "own state"

    def __init__(self) -> None:
        super().__init__()
        self.move_cost = constant(0.02 * PLANE_MOVES.double().square().sum(-1))  # [A]
        self.aversion = constant(0.002)

    def forward(self, t: Tensor, flow: Tensor) -> Tensor:
        density = flow.sum(-1, keepdim=True) * flow.shape[-2]  # 1 if the crowd is spread evenly
        return -self.move_cost * (1 + density) ** 0.75 - self.aversion * density


@eager
def congested_crowd(horizon: int = 100, n: int = 50, *, initial: TensorLike | None = None) -> Game:
    """Cross a square with a crowd, where moving costs more the denser it is.

    A state is a cell (i, j) of the unit square, cut into `n` by `n`. The crowd starts in the corner below 0.3, and
    pays at the end for its distance from (0.8, 0.8). One time in five, a random step is added to a move. Sparse, and
    not monotone.

    After the models of congestion of Achdou and Porretta (2018); see also Achdou and Laurière (2020). The square,
    the walk and the constants are chosen here. Constants: `reward.move_cost`, `reward.aversion`, `transition.kernel`,
    `terminal_reward.cost`.
    """
    n = whole_number("n", n, 2)
    check_sizes(horizon, n * n, 5)
    centres = cell_centres(n)
    corner = (centres < 0.3).all(-1).double()
    return Game(
        Jostling(),
        walk_on_square(n),
        start(initial, (n, n), corner / corner.sum()),
        horizon,
        n_actions=5,
        terminal_reward=FinalCost(15 * (centres - 0.8).norm(dim=-1)),
        state_shape=(n, n),
        action_names=PLANE_MOVE_NAMES,
    )
