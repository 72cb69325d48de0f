"""Households that save against their own bad luck and against recessions."""

import math

import torch
from numpy.polynomial import Polynomial
from torch import Tensor, nn

from mfoml_torch.engine.checks import TensorLike, whole_number
from mfoml_torch.engine.modes import eager
from mfoml_torch.game.game import Game
from mfoml_torch.game.grid import Grid
from mfoml_torch.game.shocks import Shocks
from mfoml_torch.games.parts import check_sizes, constant, start


class Budget(nn.Module):
    """Capital and labour earn their marginal products, which rise with the productivity of the time."""

    spent: Tensor

    def __init__(self, states: Grid, n_actions: int, productivity: Tensor) -> None:
        super().__init__()
        self.states, self.productivity, self.capital_share = states, constant(productivity), constant(0.36)
        self.register_buffer("spent", (torch.arange(n_actions, dtype=torch.float64) + 0.5) / n_actions)

    def forward(self, flow: Tensor, shock: Tensor | int) -> Tensor:
        """Return what each state has to spend, `[..., S, 1]`."""
        supplies = flow.sum(-1) @ self.states.points  # capital and labour
        shares = torch.stack([self.capital_share, 1 - self.capital_share])
        prices = (self.productivity[shock] * (supplies**shares).prod(-1)).unsqueeze(-1) * shares / supplies
        return (self.states.points[:, 0] + prices @ self.states.points.T).unsqueeze(-1)


class Utility(nn.Module):
    """It is -1/c of the consumption c. At the `last` step all is spent."""

    def __init__(self, budget: Budget, last: int) -> None:
        super().__init__()
        self.budget, self.last = budget, last

    def forward(self, t: Tensor, flow: Tensor, shock: Tensor | int = 0) -> Tensor:
        return -1 / (self.budget(flow, shock) * torch.where((t == self.last)[..., None, None], 1, self.budget.spent))


class Savings(nn.Module):
    """What is left becomes wealth, up to a cap, and income moves a level up or down one time in ten each."""

    next_income: Tensor

    def __init__(self, budget: Budget) -> None:
        super().__init__()
        (n, self.levels), self.budget = budget.states.shape, budget
        self.wealth, self.income_chances = Grid(budget.states.axes[0]), constant([0.1, 0.8, 0.1])
        moved = (torch.arange(self.levels).unsqueeze(-1) + torch.arange(-1, 2)).clamp(0, self.levels - 1)
        self.register_buffer("next_income", moved.repeat(n, 1)[:, None, None])  # [S, 1, 1, 3]

    def forward(self, t: Tensor, flow: Tensor, shock: Tensor | int = 0) -> tuple[Tensor, Tensor]:
        saved = (self.budget(flow, shock) * (1 - self.budget.spent)).clamp(max=self.wealth.axes[0][-1])
        nodes, weights = self.wealth.locate(saved.unsqueeze(-1))
        successors = self.levels * nodes.unsqueeze(-1) + self.next_income
        return successors.flatten(-2), (weights.unsqueeze(-1) * self.income_chances).flatten(-2)


@eager
def economy(
    horizon: int = 128, n: int = 200, n_actions: int = 20, n_shocks: int = 7, *, initial: TensorLike | None = None
) -> Game:
    """Choose what share of your cash to spend, while productivity rises and falls for all.

    A state is (wealth, income), with `n` levels of wealth from 0 to a cap of 99, and five of income. Everyone's wealth
    sets the interest rate and the wage. Log productivity has a persistence of 0.9 and innovations of deviation 0.03, as
    a chain with `n_shocks` values; with 0 the game has no shocks. The discount is 0.95. Its successors move, and it is
    not monotone. At the default size it has no tree that fits, and is a game for `MasterLearner`.

    After the Krusell-Smith economy of MFAX (Wibault et al., 2026), whose shock is continuous. Constants:
    `reward.budget.productivity`, `reward.budget.capital_share`, `transition.income_chances`.
    """
    n, n_actions, count = (
        whole_number("n", n, 2),
        whole_number("n_actions", n_actions),
        whole_number("n_shocks", n_shocks, 0),
    )
    check_sizes(horizon, 5 * n, n_actions)
    states, (logs, chain) = Grid(_geometric(0, 99, n), _geometric(0.1, 2, 5)), _rouwenhorst(count or 1, 0.9, 0.03)
    budget = Budget(states, n_actions, logs.exp())
    return Game(
        Utility(budget, horizon - 1),
        Savings(budget),
        start(initial, states.shape),
        horizon,
        n_actions,
        discount=0.95,
        state_shape=states.shape,
        action_names=[f"{share:g}" for share in budget.spent.tolist()],
        shocks=Shocks(torch.eye(count, dtype=torch.float64)[count // 2], chain) if count else None,
    )


def _geometric(low: float, high: float, count: int) -> Tensor:
    """Return nodes that lie closer together at the low end."""
    logs = torch.linspace(math.log(low + 0.25), math.log(high + 0.25), count, dtype=torch.float64)
    return (logs.exp() - 0.25).clamp(min=low)


def _rouwenhorst(count: int, persistence: float, deviation: float) -> tuple[Tensor, Tensor]:
    """Return values `[Z]` and a chain `[Z, Z]` with the variance and the persistence of an AR(1).

    Value z is the number of Z − 1 switches that are on, each of which stays as it is with the same probability.
    """
    stay = (1 + persistence) / 2
    was_on, was_off = Polynomial([1 - stay, stay]), Polynomial([stay, 1 - stay])  # generating functions
    chain = torch.tensor(
        [(was_on**on * was_off ** (count - 1 - on)).coef.tolist() for on in range(count)], dtype=torch.float64
    )
    width = deviation * math.sqrt((count - 1) / (1 - persistence**2))
    return width * torch.linspace(-1, 1, count, dtype=torch.float64), chain
