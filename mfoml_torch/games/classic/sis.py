"""An epidemic in which the recovered can fall ill again."""

import torch
from torch import Tensor, nn

from mfoml_torch.engine.checks import TensorLike
from mfoml_torch.engine.modes import eager
from mfoml_torch.game.game import Game
from mfoml_torch.games.parts import constant, start


class Costs(nn.Module):
    """Being infected has a cost, and so has keeping distance."""

    depends_on = "nothing"
    second: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.infection_cost, self.distancing_cost = constant(1.0), constant(0.5)
        self.register_buffer("second", torch.tensor([0.0, 1.0], dtype=torch.float64))

    def forward(self, t: Tensor, flow: Tensor) -> Tensor:
        return -self.infection_cost * self.second.unsqueeze(-1) - self.distancing_cost * self.second


class Contagion(nn.Module):
    """Those who go out are infected in proportion to the infected share. The infected recover at a fixed rate."""

    stay: Tensor
    infect: Tensor
    recover: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.infection_rate, self.recovery_rate = constant(0.81), constant(0.3)
        stay, infect, recover = torch.zeros(3, 2, 2, 2, dtype=torch.float64)  # each [S, A, S]
        stay[0, :, 0] = stay[1, :, 1] = 1
        infect[0, 0] = torch.tensor([-1, 1])
        recover[1, :] = torch.tensor([1, -1])
        for name, kernel in (("stay", stay), ("infect", infect), ("recover", recover)):
            self.register_buffer(name, kernel.clone())

    def forward(self, t: Tensor, flow: Tensor) -> Tensor:
        infected = flow[..., 1:, :, None].sum(-2, keepdim=True)  # [..., 1, 1, 1]
        return self.stay + self.recovery_rate * self.recover + self.infection_rate * infected * self.infect


@eager
def sis(horizon: int = 51, *, initial: TensorLike | None = None) -> Game:
    """Go out and risk infection, or pay to keep your distance.

    The transitions depend on the flow, so the game is not monotone. After Cui and Koeppl (2021), as in MFGLib.
    Constants: `reward.infection_cost`, `reward.distancing_cost`, `transition.infection_rate`,
    `transition.recovery_rate`.
    """
    return Game(
        Costs(),
        Contagion(),
        start(initial, [2], [0.4, 0.6]),
        horizon,
        n_actions=2,
        state_names=("susceptible", "infected"),
        action_names=("go out", "keep distance"),
    )
