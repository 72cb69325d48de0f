"""A linear-quadratic game on finer and finer grids, beside its closed form.

An agent steers dX = (a + κ(m − X)) dt + σ dW, where m is the crowd's mean. Until the time 1 it pays a²/2 + q(X − m)²/2,
and then c(X − z)²/2. Its least cost is P(x − m)²/2 + r(x − m) + s, where P, r, s and m depend on the time alone.
"""

import math
import sys

import numpy as np
import torch
from scipy.integrate import quad
from torch import Tensor, nn

import mfoml_torch as mf

HERDING, NOISE, STRAYING, MISSING, TARGET = 0.5, 0.3, 1.0, 2.0, 1.0  # κ, σ, q, c, z
START, SPREAD = -0.5, 0.25  # of the first positions, which are normal


class Herd(nn.Module):
    """The rules on `n_states` nodes. Its methods are the game's three functions."""

    def __init__(self, n_steps: int, n_states: int, n_actions: int) -> None:
        super().__init__()
        self.dt, self.x = 1 / n_steps, torch.linspace(-2, 2, n_states, dtype=torch.float64)
        self.a = torch.linspace(-1, 3, n_actions, dtype=torch.float64)

    def gap(self, flow: Tensor) -> Tensor:
        return (flow.sum(-1) @ self.x)[..., None, None] - self.x[:, None]

    def forward(self, t: Tensor, flow: Tensor) -> Tensor:
        return -self.dt * (self.a**2 + STRAYING * self.gap(flow) ** 2) / 2

    def next_state(self, t: Tensor, flow: Tensor) -> Tensor:
        aim = self.x[:, None] + self.dt * (self.a + HERDING * self.gap(flow))
        return (aim[..., None] + NOISE * math.sqrt(self.dt) * torch.tensor([-1, 1]).to(aim))[..., None]


class Miss(nn.Module):
    """The cost of ending away from the target."""

    def __init__(self, x: Tensor) -> None:
        super().__init__()
        self.x = x

    def forward(self, mass: Tensor) -> Tensor:
        return -MISSING * (self.x - TARGET) ** 2 / 2


def in_continuous_time() -> tuple[float, float, float, float, float]:
    """Return P, r and s at the time 0, and the gain and the offset of the first action, −gain·(x − m) − offset.

    The HJB equation gives P' = P² + 2κP − q, r' = κr, m' = −r and s' = −(r² + σ²P)/2.
    """
    high, low = (-HERDING + sign * math.sqrt(HERDING**2 + STRAYING) for sign in (1, -1))

    def p(t: float) -> float:
        ratio = (MISSING - high) / (MISSING - low) * math.exp((high - low) * (t - 1))
        return (high - ratio * low) / (1 - ratio)

    def r(t: float) -> float:
        return last * math.exp(HERDING * (t - 1))

    last = MISSING * (START - TARGET) / (1 - MISSING * math.expm1(-HERDING) / HERDING)  # r(1) = c(m(1) − z)
    s = last**2 / (2 * MISSING) + quad(lambda t: (r(t) ** 2 + NOISE**2 * p(t)) / 2, 0, 1)[0]
    return p(0), r(0), s, p(0), r(0)


def in_steps(n_steps: int) -> tuple[float, float, float, float, float]:
    """Return the same for Euler's steps, with states and actions still continuous, by Riccati's recursion."""
    dt, kept = 1 / n_steps, 1 - HERDING / n_steps
    r = MISSING * (START - TARGET) / (1 + MISSING * (1 - kept**n_steps) / HERDING)
    p, s = MISSING, r**2 / (2 * MISSING)
    for _ in range(n_steps):
        gain, offset = kept * p / (1 + dt * p), r
        p, r, s = dt * STRAYING + kept * gain, kept * r, s + dt * (r**2 + NOISE**2 * p) / 2
    return p, r, s, gain, offset


def errors(n_steps: int, n_states: int, n_actions: int, exact: tuple[float, ...]) -> list[float]:
    """Return the errors of the first step's values and mean actions, as root mean squares over the agents."""
    rules, (p, r, s, gain, offset) = Herd(n_steps, n_states, n_actions), exact
    y = rules.x - START
    initial, moves = (-((y / SPREAD) ** 2) / 2).softmax(0), mf.Dynamics(mf.Grid(rules.x), rules.next_state)
    solution = mf.solve(mf.Game(rules, moves, initial, n_steps, n_actions, terminal_reward=Miss(rules.x)))
    misses = solution.values[0] + p * y**2 / 2 + r * y + s, solution.policy[0] @ rules.a + gain * y + offset
    return [(initial @ miss**2).sqrt().item() for miss in misses]


def main() -> None:
    """Write a table for refining all three grids, and one for refining the states and the actions alone."""
    import harness

    options = harness.options(__doc__, "linear_quadratic", sizes=[4, 8, 16, 32, 64], steps=4)
    for name in ("all_grids", "fixed_steps"):
        sizes = [(n if name == "all_grids" else options.steps, 8 * n + 1, 2 * n + 1) for n in options.sizes]
        exact = in_continuous_time() if name == "all_grids" else in_steps(options.steps)
        found = np.array([errors(*size, exact) for size in sizes])
        orders = -np.polyfit(np.log(options.sizes), np.log(found), 1)[0]
        rows = [[*size, *(f"{x:.2g}" for x in row)] for size, row in zip(sizes, found, strict=True)]
        rows.append(["order", "", "", *(f"{x:.2f}" for x in orders)])
        harness.table(options.out / f"{name}.md", ["steps", "states", "actions", "value", "action"], rows)
    print(f"Results are in {options.out}", file=sys.stderr)


if __name__ == "__main__":
    main()
