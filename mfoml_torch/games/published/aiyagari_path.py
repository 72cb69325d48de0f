"""Households that save against bad luck."""

import torch
from torch import Tensor, nn

from mfoml_torch.engine.checks import TensorLike, whole_number
from mfoml_torch.engine.modes import eager
from mfoml_torch.game.game import Game
from mfoml_torch.games.parts import FixedKernel, check_sizes, constant, start

# Prices and utility have poles at 0, and these keep them finite for every flow and every action.
LEAST_CAPITAL, LEAST_CONSUMPTION = 0.1, 0.05


class Consumption(nn.Module):
    """What is not saved is consumed, with utility -1/c. Capital and labour earn their marginal products."""

    assets: Tensor
    labour: Tensor
    savings: Tensor

    def __init__(self, assets: Tensor, labour: Tensor, savings: Tensor) -> None:
        super().__init__()
        self.register_buffer("assets", assets)  # [S]
        self.register_buffer("labour", labour)  # [S]
        self.register_buffer("savings", savings)  # [A]
        self.capital_share, self.depreciation = constant(0.36), constant(0.08)

    def forward(self, t: Tensor, flow: Tensor) -> Tensor:
        capital = (flow.sum(-1) @ self.assets).clamp(min=LEAST_CAPITAL).unsqueeze(-1)
        output = capital**self.capital_share  # with a supply of labour of 1
        interest = self.capital_share * output / capital - self.depreciation
        wage = (1 - self.capital_share) * output
        cash = (1 + interest) * self.assets + wage * self.labour
        return (self.savings - cash.unsqueeze(-1)).clamp(max=-LEAST_CONSUMPTION).reciprocal()  # -1 / c


@eager
def aiyagari_path(horizon: int = 100, n: int = 200, *, initial: TensorLike | None = None) -> Game:
    """Save against a loss of income, while everyone's savings set the interest rate and the wage.

    A state is (assets, income), with `n` levels of assets from 0 to 20, and an action is the next level. A household's
    labour is 0.5 or 1.5, and switches one time in ten. The discount is 0.96. Consumption counts as at least 0.05, so
    saving more than one has is allowed, at a utility of -20. Sparse, and not monotone.

    After Aiyagari (1994), who studies the steady state. The path from a low stock of capital, the grid, the two
    incomes and the utility are chosen here. Constants: `reward.capital_share`, `reward.depreciation`,
    `transition.kernel`.
    """
    n = whole_number("n", n, 2)
    check_sizes(horizon, 2 * n, n)
    levels = torch.linspace(0, 20, n, dtype=torch.float64)
    assets, labour = levels.repeat_interleave(2), torch.tensor([0.5, 1.5], dtype=torch.float64).repeat(n)
    next_income = torch.tensor([[0.9, 0.1], [0.1, 0.9]], dtype=torch.float64).repeat(n, 1).unsqueeze(1)  # [S, 1, 2]
    return Game(
        Consumption(assets, labour, levels),
        FixedKernel(next_income, successors=torch.arange(2 * n).view(n, 2)),
        start(initial, (n, 2), (-assets / 3).softmax(0)),
        horizon,
        n_actions=n,
        discount=0.96,
        state_names=[f"assets {level:.5g}, {income} income" for level in levels.tolist() for income in ("low", "high")],
        action_names=[f"save {level:.5g}" for level in levels.tolist()],
    )
