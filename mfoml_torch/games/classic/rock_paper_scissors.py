"""Rock, paper, scissors."""

import torch

from mfoml_torch.engine.checks import TensorLike
from mfoml_torch.engine.modes import eager
from mfoml_torch.game.game import Game
from mfoml_torch.games.parts import Deterministic, LinearInMasses, start


@eager
def rock_paper_scissors(horizon: int = 2, *, initial: TensorLike | None = None) -> Game:
    """Pick a hand and play it against the whole population, with uneven stakes.

    At equilibrium the shares are 26/77, 20/77 and 31/77. Not monotone. After Cui and Koeppl (2021), as in
    MFGLib. Constants: `reward.payoffs`.
    """
    hands = ("rock", "paper", "scissors")
    return Game(
        LinearInMasses([[0, 0, 0, 0], [0, 0, -1, 2], [0, 4, 0, -2], [0, -3, 6, 0]]),
        Deterministic(torch.tensor([1, 2, 3]).expand(4, 3)),
        start(initial, [4], [1, 0, 0, 0]),
        horizon,
        n_actions=3,
        state_names=("start", *hands),
        action_names=hands,
    )
