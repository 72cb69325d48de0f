"""Birds that fly to a roost together."""

import torch
from torch import Tensor, nn

from mfoml_torch.continuous.game import ContinuousGame, Crowd
from mfoml_torch.engine.checks import TensorLike
from mfoml_torch.engine.modes import eager
from mfoml_torch.games.parts import NormalStart, constant, coordinates, sample

DT = 0.1


class Straying(nn.Module):
    """Accelerating costs half its square. So do the gaps to the flock's mean place and velocity, by their weights."""

    def __init__(self) -> None:
        super().__init__()
        self.cohesion, self.alignment = constant(1.0), constant(2.0)

    def forward(self, t: Tensor, state: Tensor, action: Tensor, crowd: Crowd) -> Tensor:
        place, velocity = (state - crowd.states.mean(-2, keepdim=True)).chunk(2, -1)
        return -DT * (action**2 + self.cohesion * place**2 + self.alignment * velocity**2).sum(-1) / 2


class Flight(nn.Module):
    """The velocity changes the place. The action and `gusts` change the velocity."""

    def __init__(self) -> None:
        super().__init__()
        self.gusts = constant(0.3)

    def forward(self, t: Tensor, state: Tensor, action: Tensor, crowd: Crowd, noise: Tensor) -> Tensor:
        (place, velocity), (_, gust) = state.chunk(2, -1), noise.chunk(2, -1)
        return torch.cat([place + DT * velocity, velocity + DT * action + self.gusts * DT**0.5 * gust], -1)


class Roosting(nn.Module):
    """Ending away from the `roost` `[d]` costs `penalty` times the squared distance."""

    def __init__(self, roost: Tensor) -> None:
        super().__init__()
        self.roost, self.penalty = constant(roost), constant(2.0)

    def forward(self, state: Tensor, crowd: Crowd) -> Tensor:
        place, _ = state.chunk(2, -1)
        return -self.penalty * (place - self.roost).square().sum(-1)


@eager
def flock(d: int = 3, horizon: int = 20, *, initial: TensorLike | None = None) -> ContinuousGame:
    """Steer to match the flock's place and velocity, and to end at a roost.

    A state is a place and then a velocity, of `d` coordinates each, which start normal around 0. An action is an
    acceleration, from -6 to 6 in each coordinate. A step lasts 0.1. Linear-quadratic, but for those bounds.

    After Perrin et al. (2021), whose birds match the velocity of their neighbours, and may meet obstacles. Ours follow
    the whole flock. The pull to its place, the roost and the constants are chosen here. Constants: `reward.cohesion`,
    `reward.alignment`, `transition.gusts`, `terminal_reward.roost`, `terminal_reward.penalty`.
    """
    bound = torch.full((d := coordinates(d),), 6.0)
    first, ending = (
        sample(initial, 2 * d, NormalStart(2 * d, mean=0, deviation=0.7)),
        Roosting(torch.linspace(1, -1, d)),
    )
    return ContinuousGame(Straying(), Flight(), first, horizon, -bound, bound, terminal_reward=ending).float()
