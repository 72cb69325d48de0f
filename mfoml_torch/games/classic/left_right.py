"""Left or right."""

import torch

from mfoml_torch.engine.checks import TensorLike
from mfoml_torch.engine.modes import eager
from mfoml_torch.game.game import Game
from mfoml_torch.games.parts import Deterministic, LinearInMasses, start


@eager
def left_right(*, initial: TensorLike | None = None) -> Game:
    """Go left or right, where a crowd is twice as unpleasant on the right.

    At equilibrium 2/3 go left. Monotone. After Cui and Koeppl (2021), as in MFGLib.
    Constants: `reward.payoffs`.
    """
    return Game(
        LinearInMasses([[0, 0, 0], [0, -1, 0], [0, 0, -2]]),
        Deterministic(torch.tensor([1, 2]).expand(3, 2)),
        start(initial, [3], [1, 0, 0]),
        horizon=2,
        n_actions=2,
        state_names=("start", "left", "right"),
        action_names=("left", "right"),
    )
