"""Staying close to the mean, on a line."""

import math

import torch
from torch import Tensor, nn

from mfoml_torch.engine.checks import TensorLike, real_number, whole_number
from mfoml_torch.engine.modes import eager
from mfoml_torch.game.game import Game
from mfoml_torch.games.parts import check_sizes, constant, start

TIME_STEP = 0.1


class OnALine(nn.Module):
    """Holds the positions `[S, 1]` and the pushes `[A]`."""

    positions: Tensor
    pushes: Tensor

    def __init__(self, radius: int, max_push: int) -> None:
        super().__init__()
        self.register_buffer("positions", torch.arange(-radius, radius + 1).double().unsqueeze(-1))
        self.register_buffer("pushes", torch.arange(-max_push, max_push + 1).double())

    def to_mean(self, flow: Tensor) -> Tensor:
        """Return `[..., S, 1]`, the mean position less each position."""
        return (flow * self.positions).sum((-2, -1), keepdim=True) - self.positions


class QuadraticCosts(OnALine):
    """Pushing costs, and so does distance from the mean, most of all at the end."""

    def __init__(self, radius: int, max_push: int, horizon: int) -> None:
        super().__init__(radius, max_push)
        self.last_step = horizon - 1
        self.incentive, self.distance_cost, self.final_cost = constant(0.01), constant(0.25), constant(0.5)

    def forward(self, t: Tensor, flow: Tensor) -> Tensor:
        gap = self.to_mean(flow)
        running = -(self.pushes**2) / 2 + self.incentive * self.pushes * gap - self.distance_cost * gap**2
        return torch.where((t == self.last_step)[..., None, None], -self.final_cost * gap**2, TIME_STEP * running)


class DriftToMean(OnALine):
    """A drift toward the mean, plus the push and noise. Mass between two cells is shared linearly."""

    shocks: Tensor

    def __init__(self, radius: int, max_push: int, sigma: float) -> None:
        super().__init__(radius, max_push)
        self.radius, self.sigma = radius, constant(sigma)
        self.register_buffer("shocks", torch.arange(-3, 4).double())

    def forward(self, t: Tensor, flow: Tensor) -> Tensor:
        centre = self.positions + TIME_STEP * (self.to_mean(flow) + self.pushes)
        arrival = centre.unsqueeze(-1) + self.sigma * math.sqrt(TIME_STEP) * self.shocks  # [..., S, A, 7]
        offset = arrival.clamp(-self.radius, self.radius) + self.radius
        below = offset.detach().floor()
        above = (below + 1).clamp(max=2 * self.radius)
        weights = (-(self.shocks**2) / 2).softmax(0)
        kernel = centre.new_zeros(*centre.shape, len(self.positions))
        kernel = kernel.scatter_add(-1, below.long(), weights * (1 - (offset - below)))
        return kernel.scatter_add(-1, above.long(), weights * (offset - below))


@eager
def linear_quadratic(
    horizon: int = 4,
    radius: int = 5,
    max_push: int = 2,
    sigma: float = 3.0,
    *,
    initial: TensorLike | None = None,
) -> Game:
    """Push against noise to stay near the population's mean position.

    Positions run from -`radius` to `radius`. Not monotone. After Perrin et al. (2020). MFGLib's game of this
    name has other noise and rounds to a cell, so that its transitions jump with the mean; these do not.
    Constants: `reward.incentive`, `reward.distance_cost`, `reward.final_cost`, `transition.sigma`.
    """
    radius, max_push = whole_number("radius", radius, 0), whole_number("max_push", max_push, 0)
    check_sizes(horizon, 2 * radius + 1, 2 * max_push + 1, dense=whole_number("horizon", horizon))
    return Game(
        QuadraticCosts(radius, max_push, horizon),
        DriftToMean(radius, max_push, real_number("sigma", sigma, at_least=0)),
        start(initial, [2 * radius + 1]),
        horizon,
        n_actions=2 * max_push + 1,
        state_names=[str(position) for position in range(-radius, radius + 1)],
        action_names=[f"push {push:+d}" for push in range(-max_push, max_push + 1)],
    )
