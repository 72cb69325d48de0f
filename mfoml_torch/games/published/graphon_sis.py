"""An epidemic on a large network."""

import torch
from torch import Tensor, nn

from mfoml_torch.engine.checks import TensorLike, check_size, whole_number
from mfoml_torch.engine.modes import eager
from mfoml_torch.game.game import Game
from mfoml_torch.games.parts import check_sizes, constant, grid, start


class IllnessAndCare(nn.Module):
    """Being infected has a cost, and so has keeping distance."""

    depends_on = "nothing"
    infected: Tensor
    distancing: Tensor

    def __init__(self, classes: int) -> None:
        super().__init__()
        self.register_buffer("infected", grid(classes, 2)[:, 1:].double())  # [S, 1]
        self.register_buffer("distancing", torch.arange(2).double())  # [A]
        self.infection_cost, self.distancing_cost = constant(2.0), constant(0.5)

    def forward(self, t: Tensor, flow: Tensor) -> Tensor:
        return -(self.infection_cost * self.infected + self.distancing_cost * self.distancing)


class ContagionByClass(nn.Module):
    """Those who go out are infected by their neighbours, and the infected recover. Nobody changes class."""

    goes_out: Tensor

    def __init__(self, classes: int) -> None:
        super().__init__()
        position = torch.linspace(0, 1, classes, dtype=torch.float64)
        self.graphon = constant(1 - torch.maximum(position.unsqueeze(-1), position))  # [classes, classes]
        self.infection_rate, self.recovery_rate = constant(0.8), constant(0.2)
        self.register_buffer("goes_out", torch.tensor([1.0, 0.0], dtype=torch.float64))  # [A]
        self.register_buffer("successors", 2 * grid(classes, 2)[:, :1, None] + torch.arange(2))  # [S, 1, 2]

    def forward(self, t: Tensor, flow: Tensor) -> Tensor:
        exposure = flow[..., 1::2, :].sum(-1) @ self.graphon  # [..., classes]
        falls_ill = exposure.unsqueeze(-1) * (self.infection_rate * self.goes_out)
        stays_ill = (1 - self.recovery_rate).expand_as(falls_ill)
        ill = torch.stack([falls_ill, stays_ill], -2).flatten(-3, -2)  # [..., S, A]
        return torch.stack([1 - ill, ill], -1)


@eager
def graphon_sis(horizon: int = 50, classes: int = 101, *, initial: TensorLike | None = None) -> Game:
    """Go out or keep your distance, in an epidemic where some have far more contacts than others.

    A state is (class, infected). The classes are evenly spaced points of [0, 1], and x meets y with weight
    1 - max(x, y), the uniform-attachment graphon. Half of each class starts infected. Sparse, and not monotone.

    After Cui and Koeppl (2022), with the rates, costs and horizon of their code. The number of classes is chosen
    here. Constants: `reward.infection_cost`, `reward.distancing_cost`, `transition.graphon`,
    `transition.infection_rate`, `transition.recovery_rate`.
    """
    classes = whole_number("classes", classes)
    check_sizes(horizon, 2 * classes, 2)
    check_size("game", (2, classes, classes), "Use fewer classes.")
    return Game(
        IllnessAndCare(classes),
        ContagionByClass(classes),
        start(initial, [classes, 2]),
        horizon,
        n_actions=2,
        state_names=[f"class {k}, {health}" for k in range(classes) for health in ("susceptible", "infected")],
        action_names=("go out", "keep distance"),
    )
