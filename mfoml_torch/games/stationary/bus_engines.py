"""When to replace the engine of a bus."""

import torch
from torch import Tensor, nn

from mfoml_torch.engine import checks
from mfoml_torch.engine.checks import TensorLike
from mfoml_torch.engine.modes import eager
from mfoml_torch.game.game import Game
from mfoml_torch.games.parts import FixedKernel, check_sizes, constant, start


class RunningCosts(nn.Module):
    """An old engine costs more with each mile, and a new one has its price."""

    depends_on = "nothing"
    mileage: Tensor

    def __init__(self, n: int, replacement_cost: float, maintenance_cost: float) -> None:
        super().__init__()
        self.replacement_cost = constant(replacement_cost).requires_grad_()
        self.maintenance_cost = constant(maintenance_cost).requires_grad_()
        self.register_buffer("mileage", torch.arange(n, dtype=torch.float64))  # [S]

    def forward(self, t: Tensor, flow: Tensor) -> Tensor:
        keeping = 0.001 * self.maintenance_cost * self.mileage
        return -torch.stack([keeping, self.replacement_cost.expand_as(keeping)], -1)


@eager
def bus_engines(
    n: int = 90,
    replacement_cost: float = 5.0,
    maintenance_cost: float = 1.0,
    discount: float = 0.9999,
    *,
    usage: TensorLike = (1682, 2555, 55),
    initial: TensorLike | None = None,
) -> Game:
    """Keep a bus's engine for another month, or pay for a new one.

    Stationary, and no bus feels the others. A state s counts the miles since the last replacement, in `n` bands of
    5,000. Keeping the engine costs 0.001 · `maintenance_cost` · s. Replacing it costs `replacement_cost`, and the bus
    then moves on as from state 0. It gains 0, 1, 2, ... states in proportion to `usage`, and stops at the last.

    After Rust (1987), whose group 4 gives the default `usage`. The game is there to be fitted, so
    `reward.replacement_cost` and `reward.maintenance_cost` are trainable, and their defaults are mere guesses.
    Constants: `transition.kernel`.
    """
    check_sizes(1, checks.whole_number("n", n), 2)
    months = checks.as_floats("usage", usage).double()
    if months.ndim != 1 or not (checks.all_finite(months) and (months >= 0).all() and months.any()):
        raise ValueError(f"usage: expected how often a bus gains 0, 1, 2, ... states in a month, got {usage!r}.")
    costs = {"replacement_cost": replacement_cost, "maintenance_cost": maintenance_cost}
    after_choice = torch.arange(n).unsqueeze(-1) * torch.tensor([1, 0])  # [S, A]
    successors = (after_choice.unsqueeze(-1) + torch.arange(len(months))).clamp(max=n - 1)
    return Game(
        RunningCosts(n, *(checks.real_number(name, cost) for name, cost in costs.items())),
        FixedKernel(months / months.sum(), successors),
        start(initial, [n], [1] + [0] * (n - 1)),
        None,
        n_actions=2,
        discount=discount,
        action_names=("keep", "replace"),
    )
