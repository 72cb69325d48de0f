"""Banks that lend to each other."""

import torch
from torch import Tensor, nn

from mfoml_torch.continuous.game import ContinuousGame, Crowd
from mfoml_torch.engine.checks import TensorLike
from mfoml_torch.engine.modes import eager
from mfoml_torch.games.parts import NormalStart, constant, coordinates, sample

DT = 0.025


def shortfall(state: Tensor, crowd: Crowd) -> Tensor:
    """Return how far each bank's reserves are below the mean, `[..., N, D]`."""
    return crowd.states.mean(-2, keepdim=True) - state


class BorrowingCost(nn.Module):
    """Borrowing a with a shortfall g costs a²/2 − `incentive` · a · g + `penalty` · g²/2 in a unit of time."""

    def __init__(self) -> None:
        super().__init__()
        self.incentive, self.penalty = constant(0.5), constant(0.75)

    def forward(self, t: Tensor, state: Tensor, action: Tensor, crowd: Crowd) -> Tensor:
        gap = shortfall(state, crowd)
        return -DT * (action**2 / 2 - self.incentive * action * gap + self.penalty * gap**2 / 2).sum(-1)


class Lending(nn.Module):
    """Reserves revert to the mean through loans between banks, grow by what is borrowed, and diffuse."""

    def __init__(self) -> None:
        super().__init__()
        self.reversion, self.volatility = constant(1.0), constant(0.5)

    def forward(self, t: Tensor, state: Tensor, action: Tensor, crowd: Crowd, noise: Tensor) -> Tensor:
        return state + DT * (self.reversion * shortfall(state, crowd) + action) + self.volatility * DT**0.5 * noise


class FinalShortfall(nn.Module):
    """Ending with a shortfall g costs `penalty` · g²/2."""

    def __init__(self) -> None:
        super().__init__()
        self.penalty = constant(1.0)

    def forward(self, state: Tensor, crowd: Crowd) -> Tensor:
        return -self.penalty * shortfall(state, crowd).square().sum(-1) / 2


@eager
def systemic_risk(d: int = 10, horizon: int = 20, *, initial: TensorLike | None = None) -> ContinuousGame:
    """Borrow from a central bank, or lend to it, to keep one's reserves near the mean of all banks.

    A state is the log reserves in `d` currencies, which start normal around 1. An action is the rate of borrowing in
    each, from -6 to 6. A step lasts 0.025. Linear-quadratic, but for those bounds.

    After Carmona, Fouque and Sun (2015), who have one currency, continuous time and also a common noise. The bounds,
    the start and the constants are chosen here. Constants: `reward.incentive`, `reward.penalty`,
    `transition.reversion`, `transition.volatility`, `terminal_reward.penalty`.
    """
    bound = torch.full((d := coordinates(d),), 6.0)
    first = sample(initial, d, NormalStart(d, mean=1, deviation=1))
    return ContinuousGame(
        BorrowingCost(), Lending(), first, horizon, -bound, bound, terminal_reward=FinalShortfall()
    ).float()
