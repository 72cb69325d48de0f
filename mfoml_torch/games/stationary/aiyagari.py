"""Households that save against a bad spell, for ever."""

import torch
from torch import Tensor, nn

from mfoml_torch.engine import checks
from mfoml_torch.engine.checks import TensorLike
from mfoml_torch.engine.modes import eager
from mfoml_torch.game.game import Game
from mfoml_torch.game.results import Result
from mfoml_torch.games.parts import FixedKernel, check_sizes, constant, start

# Below this consumption the logarithm goes on along its tangent, so that every choice has a finite reward.
_SUBSISTENCE = 0.01
_CAPITAL_SHARE, _DEPRECIATION = 0.33, 0.05
# Capital is about 1% too low where this share of the households would save past the top.
_HELD_BACK = 0.02


class LogConsumption(nn.Module):
    """Firms pay capital and labour their marginal products, and a household consumes what it does not save."""

    savings: Tensor
    assets: Tensor
    incomes: Tensor

    def __init__(self, savings: Tensor, incomes: Tensor) -> None:
        super().__init__()
        self.capital_share, self.depreciation = constant(_CAPITAL_SHARE), constant(_DEPRECIATION)
        self.register_buffer("savings", savings)  # [A]
        self.register_buffer("assets", savings.repeat_interleave(len(incomes)))  # [S]
        self.register_buffer("incomes", incomes.repeat(len(savings)))  # [S]

    def forward(self, t: Tensor, flow: Tensor) -> Tensor:
        return self.utility(flow, self.savings)

    def utility(self, flow: Tensor, savings: Tensor) -> Tensor:
        """Return `[..., S, A]`, that of each state with each of `savings` `[A]`."""
        capital, share = (flow.sum(-1) @ self.assets).unsqueeze(-1), self.capital_share
        interest, wage = share * capital ** (share - 1) - self.depreciation, (1 - share) * capital**share
        consumption = (wage * self.incomes + (1 + interest) * self.assets).unsqueeze(-1) - savings
        enough = consumption.clamp(min=_SUBSISTENCE)
        return enough.log() + (consumption - enough) / _SUBSISTENCE


class WithoutACap(LogConsumption):
    """Its highest level of assets is only where the grid ends."""

    def check_result(self, result: Result) -> None:
        """Refuse a result in which households would save a level more, if their future values went on in a line."""
        below, top = self.savings[-2:]
        utilities = self.utility(result.flow.to(top), torch.stack([below, top, 2 * top - below]))
        later = result.q_values[:, -2:] - utilities[:, :2]
        held = utilities[:, 2] + 2 * later[:, 1] - later[:, 0] > result.q_values.amax(-1)
        if (share := result.flow[held, -1].sum().item()) > _HELD_BACK:
            raise ValueError(
                f"aiyagari: {share:.0%} of the households would save past the top of the grid, {top.item():.3g}. "
                "Pass a higher top."
            )


@eager
def aiyagari(
    n: int = 100, top: float | None = None, discount: float = 0.96, *, initial: TensorLike | None = None
) -> Game:
    """Save against a spell of low income, at the interest that everyone's savings leave.

    Stationary. A state is (assets, income), and the action is the next of `n` levels of assets. The income is 0.1 or 1
    times the wage, and stays as it is with probability 0.9. Capital is the mean of the assets. A `top` caps each
    household's savings. By default there is no cap, and the levels end where nobody goes: near 27 at this discount.
    With fewer than about 30 levels, a step up costs more than a household can save, and most stay where they begin.

    After Aiyagari (1994), with the numbers of QuantEcon's lecture on it, which has `top=12.5`. Constants:
    `reward.capital_share`, `reward.depreciation`, `transition.kernel`.
    """
    n, reward = checks.whole_number("n", n, 2), WithoutACap if top is None else LogConsumption
    top = (
        _roomy_top(checks.real_number("discount", discount, above=0, at_most=1))
        if top is None
        else checks.real_number("top", top, above=0)
    )
    check_sizes(1, 2 * n, n)
    savings, incomes = torch.linspace(1e-10, top, n, dtype=torch.float64), torch.tensor([0.1, 1], dtype=torch.float64)
    probabilities = torch.tensor([[0.9, 0.1], [0.1, 0.9]], dtype=torch.float64).repeat(n, 1).unsqueeze(1)  # [S, 1, 2]
    return Game(
        reward(savings, incomes),
        FixedKernel(probabilities, successors=torch.arange(2 * n).view(1, n, 2)),
        start(initial, (n, 2)),
        None,
        n_actions=n,
        discount=discount,
        state_shape=(n, 2),
    )


def _roomy_top(discount: float) -> float:
    """Return four times the capital at which the interest just makes up for the discount."""
    return 4 * (_CAPITAL_SHARE / (1 / discount - 1 + _DEPRECIATION)) ** (1 / (1 - _CAPITAL_SHARE))
