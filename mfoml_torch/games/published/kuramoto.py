"""Oscillators that fall into step."""

import math

import torch
from torch import Tensor, nn

from mfoml_torch.engine.checks import TensorLike, real_number, whole_number
from mfoml_torch.engine.modes import eager
from mfoml_torch.game.game import Game
from mfoml_torch.games.parts import FixedKernel, check_sizes, constant, start


class Misalignment(nn.Module):
    """Each unit of time costs `coupling` times the mean of 2 sin²(gap / 2) to the others, plus half the drift²."""

    mismatch: Tensor
    effort: Tensor

    def __init__(self, phases: Tensor, drifts: Tensor, dt: float, coupling: float) -> None:
        super().__init__()
        self.register_buffer("mismatch", 2 * torch.sin((phases.unsqueeze(-1) - phases) / 2) ** 2)  # [S, S]
        self.register_buffer("effort", drifts**2 / 2)  # [A]
        self.dt, self.coupling = dt, constant(coupling)

    def forward(self, t: Tensor, flow: Tensor) -> Tensor:
        apart = flow.sum(-1) @ self.mismatch
        return -self.dt * (self.coupling * apart.unsqueeze(-1) + self.effort)


@eager
def kuramoto(
    horizon: int = 100,
    n: int = 64,
    n_drifts: int = 11,
    dt: float = 0.1,
    coupling: float = 2.0,
    *,
    initial: TensorLike | None = None,
) -> Game:
    """Steer a noisy oscillator into step with all the others.

    A state is one of `n` phases on a circle, and an action is one of `n_drifts` drifts from -2.5 to 2.5. A step lasts
    `dt`, adds noise of variance `dt` and discounts by exp(-`dt` / 2). A weak `coupling` lets the phases spread evenly,
    and the default one gathers them. Not monotone for `coupling` > 0.

    After Carmona, Cormier and Soner (2022), whose time is continuous and endless. The horizon, the grids, the start
    and the constants are chosen here. Constants: `reward.coupling`, `transition.kernel`.
    """
    n, n_drifts = whole_number("n", n), whole_number("n_drifts", n_drifts, 2)
    dt, coupling = real_number("dt", dt, above=0), real_number("coupling", coupling)
    check_sizes(horizon, n, n_drifts, dense=4)
    phases = 2 * math.pi * torch.arange(n, dtype=torch.float64) / n
    drifts = torch.linspace(-2.5, 2.5, n_drifts, dtype=torch.float64)
    aims = phases.unsqueeze(-1) + dt * drifts  # [S, A]
    gaps = (phases - aims.unsqueeze(-1) + math.pi) % (2 * math.pi) - math.pi  # the shorter way around
    bumps = 1 + 0.5 * torch.cos(phases - 1) + 0.4 * torch.cos(2 * phases)
    return Game(
        Misalignment(phases, drifts, dt, coupling),
        FixedKernel((-(gaps**2) / (2 * dt)).softmax(-1)),
        start(initial, [n], bumps / bumps.sum()),
        horizon,
        n_actions=n_drifts,
        discount=math.exp(-0.5 * dt),
        state_names=[f"{360 * k / n:.5g}°" for k in range(n)],
        action_names=[f"drift {drift:+z.3f}" for drift in drifts.tolist()],
    )
