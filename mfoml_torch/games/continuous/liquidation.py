"""Traders who all have to sell, some with more caution than others."""

import torch
from torch import Tensor, nn

from mfoml_torch.continuous.game import ContinuousGame, Crowd
from mfoml_torch.engine.checks import TensorLike
from mfoml_torch.engine.modes import eager
from mfoml_torch.games.parts import constant, sample

DT = 0.05


class Proceeds(nn.Module):
    """The mean rate of trading moves the price of what one holds. One's own rate costs, and so does holding."""

    def __init__(self) -> None:
        super().__init__()
        self.impact, self.slippage = constant(1.5), constant(0.3)
        self.least_risk, self.risk = constant(0.1), constant(2.0)

    def forward(self, t: Tensor, state: Tensor, action: Tensor, crowd: Crowd) -> Tensor:
        assert crowd.actions is not None
        held, caution = state.unbind(-1)
        drift, aversion = self.impact * crowd.actions.mean(-2), self.least_risk + self.risk * caution
        return DT * (held * drift - self.slippage * action[..., 0] ** 2 - aversion * held**2)


class Trading(nn.Module):
    """A holding changes by the rate of trading, and diffuses. Caution stays as it is."""

    def __init__(self) -> None:
        super().__init__()
        self.volatility = constant(0.1)

    def forward(self, t: Tensor, state: Tensor, action: Tensor, crowd: Crowd, noise: Tensor) -> Tensor:
        held, caution = state.unbind(-1)
        return torch.stack([held + DT * action[..., 0] + self.volatility * DT**0.5 * noise[..., 0], caution], -1)


class Leftover(nn.Module):
    """What is left at the end costs `penalty` times its square."""

    def __init__(self) -> None:
        super().__init__()
        self.penalty = constant(3.0)

    def forward(self, state: Tensor, crowd: Crowd) -> Tensor:
        return -self.penalty * state[..., 0] ** 2


def traders(shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    """Draw holdings that are normal around 1, and cautions that are uniform from 0 to 1."""
    held = 1 + 0.4 * torch.randn(shape, generator=generator, device=generator.device)
    return torch.stack([held, torch.rand(shape, generator=generator, device=generator.device)], -1)


@eager
def liquidation(horizon: int = 20, *, initial: TensorLike | None = None) -> ContinuousGame:
    """Sell a holding at one's own pace, while everyone's sales move the price.

    A state is the holding and the trader's caution. An action is the rate of buying, from -8 to 8. A step lasts 0.05.

    After Cardaliaguet and Lehalle (2018), with their traders of different risk aversion. The steps, the noise in the
    holdings, the bounds and the constants are chosen here. `trade_crowding` has whole lots, and one kind of trader.
    Constants: `reward.impact`, `reward.slippage`, `reward.least_risk`, `reward.risk`, `transition.volatility`,
    `terminal_reward.penalty`.
    """
    first = sample(initial, 2, traders)
    return ContinuousGame(Proceeds(), Trading(), first, horizon, [-8], [8], terminal_reward=Leftover()).float()
