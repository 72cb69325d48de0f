"""An epidemic in which a more catching strain may arrive."""

import torch
from torch import Tensor, nn

from mfoml_torch.engine.checks import TensorLike
from mfoml_torch.engine.modes import eager
from mfoml_torch.game.game import Game
from mfoml_torch.game.shocks import Shocks
from mfoml_torch.games.parts import constant, start


class Costs(nn.Module):
    """Being infected has a cost, and so has each contact that is given up, ever more steeply."""

    depends_on = "nothing"
    contact: Tensor

    def __init__(self, contact: Tensor) -> None:
        super().__init__()
        self.register_buffer("contact", contact)  # [A]
        self.infection_cost, self.distancing_cost = constant([[0.0], [1.0]]), constant(0.6)

    def forward(self, t: Tensor, flow: Tensor, shock: Tensor) -> Tensor:
        return -self.infection_cost - self.distancing_cost * (1 - self.contact) ** 2


class Contagion(nn.Module):
    """The risk is the strain's rate, times one's own contact, times that of the infected."""

    contact: Tensor

    def __init__(self, contact: Tensor) -> None:
        super().__init__()
        self.register_buffer("contact", contact)
        self.infection_rates, self.recovery_rate = constant([0.45, 0.9]), constant(0.3)

    def forward(self, t: Tensor, flow: Tensor, shock: Tensor) -> Tensor:
        risk = (self.infection_rates[shock] * (flow[..., 1, :] @ self.contact)).unsqueeze(-1) * self.contact
        infected = torch.stack([risk, (1 - self.recovery_rate).expand_as(risk)], -2)  # [..., S, A]
        return torch.stack([1 - infected, infected], -1)


@eager
def new_strain(horizon: int = 30, *, initial: TensorLike | None = None) -> Game:
    """Choose how many people to meet, while a strain that is twice as catching may arrive.

    It arrives with a probability of 0.1 in each step and then stays, so the tree has only T(T + 1)/2 nodes. The
    discount is 0.97. The transitions depend on the flow, so the game is not monotone.

    It is `sis` with six levels of contact and a shock, and has no published source. Constants: `reward.infection_cost`,
    `reward.distancing_cost`, `transition.infection_rates`, `transition.recovery_rate`.
    """
    contact = torch.linspace(0, 1, 6, dtype=torch.float64)
    return Game(
        Costs(contact),
        Contagion(contact),
        start(initial, [2], [0.9, 0.1]),
        horizon,
        n_actions=len(contact),
        discount=0.97,
        state_names=("susceptible", "infected"),
        action_names=[f"{level:g}" for level in contact.tolist()],
        shocks=Shocks([1, 0], [[0.9, 0.1], [0, 1]]),
    )
