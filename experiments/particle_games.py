"""Games of real states and actions as plain functions, and a simulator that hides them.

`x` `[..., N, D]` and `a` `[..., N, K]` are the agents asked about, and `X` and `A` a sample of the population. `t` is a
number, or a tensor `[..., 1]`. The learner was developed on the games of `MAIN` and on `spread`.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

import mfoml_torch as mf


@dataclass
class Spec:
    """A game. The scorer takes it for linear-quadratic, unless a `box` has (low, high, nodes) for each of two axes."""

    horizon: int
    n_actions: int
    initial: Callable[..., Tensor]  # (shape, generator)
    reward: Callable[..., Tensor]  # (t, x, a, X, A)
    move: Callable[..., Tensor]  # (t, x, a, X, A, noise)
    terminal: Callable[..., Tensor]  # (x, X)
    low: float
    high: float
    box: list[tuple[float, float, int]] | None = None
    noisy: tuple[int, ...] = ()  # the axes of the box whose noise `move` reads

    def game(self) -> mf.ContinuousGame:
        """Return it as a known game."""
        return mf.ContinuousGame(
            lambda t, x, a, crowd: self.reward(t[..., None], x, a, *crowd),
            lambda t, x, a, crowd, noise: self.move(t[..., None], x, a, *crowd, noise),
            self.initial,
            self.horizon,
            [self.low] * self.n_actions,
            [self.high] * self.n_actions,
            terminal_reward=lambda x, crowd: self.terminal(x, crowd.states),
        )


class Simulator:
    """Plays a game with N agents, and adds noise to the rewards. The last reward holds the terminal one."""

    def __init__(self, spec: Spec, n_agents: int, reward_noise: float) -> None:
        env = mf.Population(spec.game(), n_agents, reward_noise=reward_noise)
        self.n_agents, self.horizon, self.reset, self.step = n_agents, spec.horizon, env.reset, env.step
        self.action_low, self.action_high = [spec.low] * spec.n_actions, [spec.high] * spec.n_actions


def _mean(x: Tensor) -> Tensor:
    return x.mean(-2, keepdim=True)


def _square(x: Tensor) -> Tensor:
    return (x * x).sum(-1)


def _density(x: Tensor, others: Tensor, width: float) -> Tensor:
    """Return the mean of a Gaussian kernel over the first thousand others."""
    return (-torch.cdist(x, others[..., :1000, :]).square() / (2 * width**2)).clamp(min=-30).exp().mean(-1)


def _normal(shape: tuple[int, ...], size: int, generator: torch.Generator) -> Tensor:
    return torch.randn(*shape, size, generator=generator)


def _uniform(shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    return torch.rand(*shape, 1, generator=generator)


def _pair(one: Tensor, two: Tensor) -> Tensor:
    return torch.stack(torch.broadcast_tensors(one, two), -1)


def systemic_risk(d: int = 10) -> Spec:
    """Banks borrow toward the mean reserve, in d currencies."""
    dt = 0.025
    return Spec(
        20,
        d,
        lambda shape, g: 1 + _normal(shape, d, g),
        lambda t, x, a, X, A: -dt * (a**2 / 2 - 0.5 * a * (_mean(X) - x) + 0.375 * (_mean(X) - x) ** 2).sum(-1),
        lambda t, x, a, X, A, noise: x + dt * (_mean(X) - x + a) + 0.5 * dt**0.5 * noise,
        lambda x, X: -0.5 * _square(_mean(X) - x),
        -6,
        6,
    )


def flock(d: int = 3) -> Spec:
    """Birds steer to match the flock's place and speed, and to end at a roost."""
    dt, roost = 0.1, torch.linspace(1, -1, d)
    return Spec(
        20,
        d,
        lambda shape, g: 0.7 * _normal(shape, 2 * d, g),
        lambda t, x, a, X, A: -dt * (_square(a) + _square(x - _mean(X)) + _square((x - _mean(X))[..., d:])) / 2,
        lambda t, x, a, X, A, noise: x + torch.cat([dt * x[..., d:], dt * a + 0.3 * dt**0.5 * noise[..., d:]], -1),
        lambda x, X: -2 * _square(x[..., :d] - roost),
        -6,
        6,
    )


def detour() -> Spec:
    """Walkers cross a square with a hill in the middle, and dislike a dense crowd around them."""
    dt, start = 0.1, torch.tensor([-1.0, 0.0])
    return Spec(
        15,
        2,
        lambda shape, g: start + 0.2 * _normal(shape, 2, g),
        lambda t, x, a, X, A: -dt * (_square(a) / 2 + 4 * _density(x, X, 0.3) + 3 * (-_square(x) / 0.18).exp()),
        lambda t, x, a, X, A, noise: x + dt * a + 0.15 * dt**0.5 * noise,
        lambda x, X: -2 * _square(x + start),
        -3,
        3,
        [(-2, 2, 61), (-2, 2, 61)],
        (0, 1),
    )


def liquidation() -> Spec:
    """Traders sell a holding, and their mean rate moves the price. The state is the holding and a trader's caution."""
    dt = 0.05

    def reward(t: Tensor, x: Tensor, a: Tensor, X: Tensor, A: Tensor) -> Tensor:
        held, caution = x.unbind(-1)
        return dt * (1.5 * held * _mean(A)[..., 0] - 0.3 * a[..., 0] ** 2 - (0.1 + 2 * caution) * held**2)

    return Spec(
        20,
        1,
        lambda shape, g: torch.cat([1 + 0.4 * _normal(shape, 1, g), _uniform(shape, g)], -1),
        reward,
        lambda t, x, a, X, A, noise: _pair(x[..., 0] + dt * a[..., 0] + 0.1 * dt**0.5 * noise[..., 0], x[..., 1]),
        lambda x, X: -3 * x[..., 0] ** 2,
        -8,
        8,
        [(-1.5, 3, 226), (0, 1, 11)],
        (0,),
    )


def savings() -> Spec:
    """Households save a share of their cash, and mean wealth sets the prices. The state is wealth and log income."""

    def cash(x: Tensor, X: Tensor) -> Tensor:
        capital = _mean(X)[..., 0].clamp(min=0.2)
        return (0.9 + 0.36 * capital**-0.64) * x[..., 0].clamp(min=0) + 0.64 * capital**0.36 * x[..., 1].exp()

    return Spec(
        15,
        1,
        lambda shape, g: torch.cat([0.5 + 2 * _uniform(shape, g), 0.3 * _normal(shape, 1, g)], -1),
        lambda t, x, a, X, A: 0.95**t * ((1 - a[..., 0]) * cash(x, X)).log(),
        lambda t, x, a, X, A, noise: _pair(a[..., 0] * cash(x, X), 0.8 * x[..., 1] + 0.2 * noise[..., 1]),
        lambda x, X: 0.95**15 * 3 * (1 + x[..., 0].clamp(min=0)).log(),
        0,
        0.95,
        [(0, 16, 161), (-1.4, 1.4, 15)],
        (1,),
    )


def spread() -> Spec:
    """All start at one point and nothing is random, so agents who want room must mix."""
    return Spec(
        5,
        2,
        lambda shape, g: torch.zeros(*shape, 2),
        lambda t, x, a, X, A: -0.2 * (_square(a) / 2 + 3 * _density(x, X, 0.3)),
        lambda t, x, a, X, A, noise: x + 0.2 * a,
        lambda x, X: -0.5 * _square(x) - 2 * _density(x, X, 0.3),
        -3,
        3,
        [(-2, 2, 81), (-2, 2, 81)],
    )


def traffic() -> Spec:
    """Drivers of unlike haste go 2,500 metres, under a speed limit that binds. A crowd only slows them."""

    def move(t: Tensor, x: Tensor, a: Tensor, X: Tensor, A: Tensor, noise: Tensor) -> Tensor:
        speed = a[..., 0] / (1 + 3 * _density(x[..., :1], X[..., :1], 150))
        return _pair(x[..., 0] + 12 * speed + 20 * noise[..., 0], x[..., 1])

    return Spec(
        12,
        1,
        lambda shape, g: torch.cat([200 * _normal(shape, 1, g), _uniform(shape, g)], -1),
        lambda t, x, a, X, A: -((a[..., 0] / 30) ** 2) - (0.2 + 3 * x[..., 1]) * (1 - x[..., 0] / 2500) ** 2,
        move,
        lambda x, X: -((2.5 - x[..., 0] / 1000) ** 2),
        0,
        30,
        [(-1000, 4500, 221), (0, 1, 11)],
        (0,),
    )


def supply_chain() -> Spec:
    """An order passes three stocks on its way to the shelf, and the others' orders hold it up. It has one action."""

    def move(t: Tensor, x: Tensor, a: Tensor, X: Tensor, A: Tensor, noise: Tensor) -> Tensor:
        return 0.5 * (x + torch.cat([a - 0.6 * _mean(A), x[..., :-1]], -1)) + 0.002 * noise

    return Spec(
        16,
        1,
        lambda shape, g: 0.01 * _normal(shape, 4, g),
        lambda t, x, a, X, A: -300 * (x[..., -1] - 0.03) ** 2 - 30 * a[..., 0] ** 2,
        move,
        lambda x, X: -100 * _square(x),
        -0.2,
        0.2,
    )


MAIN = ["systemic_risk", "flock", "detour", "liquidation", "savings"]
GAMES = {f.__name__: f for f in (systemic_risk, flock, detour, liquidation, savings, spread, traffic, supply_chain)}
