"""Populations that each chase one of the others and flee another."""

import torch
from torch import Tensor, nn

from mfoml_torch.engine import checks
from mfoml_torch.engine.checks import TensorLike, whole_number
from mfoml_torch.engine.modes import eager
from mfoml_torch.game.game import Game
from mfoml_torch.games.parts import (
    PLANE_MOVE_NAMES,
    PLANE_MOVES,
    FixedKernel,
    cell_index,
    check_sizes,
    constant,
    grid,
)

# It keeps the logarithm finite in an empty cell. The value is OpenSpiel's.
_TRACE = 1e-25


class Chase(nn.Module):
    """Meeting prey pays, meeting a predator costs, and so does a crowd of one's own kind."""

    def __init__(self, populations: int) -> None:
        super().__init__()
        hunts = torch.eye(populations).roll(-1, 1)
        self.payoffs, self.aversion = constant(hunts - hunts.T), constant(1.0)  # [P, P], []

    def forward(self, t: Tensor, flow: Tensor) -> Tensor:
        mass = flow.sum(-1)  # [..., P, S]
        return (self.payoffs @ mass - self.aversion * (mass + _TRACE).log()).unsqueeze(-1)


@eager
def predator_prey(
    horizon: int = 10, n: int = 5, populations: int = 3, noise: float = 0.8, *, initial: TensorLike | None = None
) -> Game:
    """Chase your prey and flee your predator, without bunching up with your own kind.

    A state is a cell (i, j) of `n` by `n`. Population p hunts p - 1, and the first hunts the last. With probability
    `noise` a random step follows a move. The populations start in the corners in turn, or at `initial` `[P, S]`.
    Monotone, since what a predator gains its prey loses, and sparse.

    After Pérolat et al. (2021), with the numbers of OpenSpiel's `python_mfg_predator_prey`. Constants:
    `reward.payoffs`, `reward.aversion`, `transition.kernel`.
    """
    n, populations = whole_number("n", n), whole_number("populations", populations, 3)
    noise = checks.real_number("noise", noise, at_least=0, at_most=1)
    check_sizes(horizon, populations * n * n, 5)
    checks.check_size("game", (populations, populations), "Use fewer populations.")
    if initial is None:
        corners = torch.tensor([0, n - 1, n * (n - 1), n * n - 1])
        initial = nn.functional.one_hot(corners[torch.arange(populations) % 4], n * n)
    initial = checks.as_floats("initial", initial).double()
    if initial.shape not in ((populations, n * n), (populations, n, n)):
        raise ValueError(f"initial: expected shape [P, S] = {[populations, n * n]}, got {list(initial.shape)}.")
    moved = cell_index(grid(n, n).unsqueeze(1) + PLANE_MOVES, (n, n))  # [S, A]; a wall stops each of the two steps
    return Game(
        Chase(populations),
        FixedKernel([1 - noise, *[noise / 4] * 4], successors=moved[moved]),
        initial.flatten(1),
        horizon,
        n_actions=5,
        state_shape=(n, n),
        action_names=PLANE_MOVE_NAMES,
    )
