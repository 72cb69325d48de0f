"""The exploitability of a policy of real states, by a best response that needs no learning.

Sampling and the grid leave an error of about a thousandth of the idle policy's figure. A policy here is `policy(t, x)`.
"""

import itertools
from collections.abc import Callable

import torch
from particle_games import Spec
from torch import Tensor

Policy = Callable[[int, Tensor], Tensor]
Crowds = list[tuple[Tensor, ...]]


def idle(spec: Spec) -> Policy:
    """Return the policy that takes the middle action."""
    return lambda t, x: x.new_full((*x.shape[:-1], spec.n_actions), (spec.low + spec.high) / 2)


def exploitability(spec: Spec, policy: Policy, n: int = 4000) -> float:
    """Return what the best response gains, with the same noise for both, amid n agents who follow the policy."""
    crowds = _roll_out(spec, policy, n, seed=1)[1]
    response = (_on_a_grid if spec.box else _by_riccati)(spec, crowds)
    return _roll_out(spec, response, n, 2, crowds)[0] - _roll_out(spec, policy, n, 2, crowds)[0]


@torch.no_grad()
def _roll_out(spec: Spec, policy: Policy, n: int, seed: int, crowds: Crowds | None = None) -> tuple[float, Crowds]:
    """Return the mean return of n agents, and their states and actions. They are the population, without `crowds`."""
    generator = torch.Generator().manual_seed(seed)
    x, total, seen = spec.initial((n,), generator), 0, []
    for t in range(spec.horizon):
        seen.append((x, a := policy(t, x).to(x).clamp(spec.low, spec.high)))
        total = total + spec.reward(t, x, a, *(crowds or seen)[t]).double()
        x = spec.move(t, x, a, *(crowds or seen)[t], torch.randn(x.shape, generator=generator))
    seen.append((x,))
    return float((total + spec.terminal(x, *(crowds or seen)[-1])).mean()), seen


def _by_riccati(spec: Spec, crowds: Crowds) -> Policy:
    """Return the best response in a linear-quadratic game, whose matrices are read off by autograd."""
    size, rules = crowds[0][0].shape[-1], []

    def terms(function: Callable[[Tensor], Tensor], count: int) -> tuple[Tensor, Tensor]:
        return torch.func.hessian(function)(torch.zeros(count)), torch.func.grad(function)(torch.zeros(count))

    later = terms(lambda x: spec.terminal(x[None], *crowds[-1])[0], size)
    for t in reversed(range(spec.horizon)):

        def q(pair: Tensor, t: int = t, later: tuple[Tensor, Tensor] = later) -> Tensor:
            x, a = pair[None, :size], pair[None, size:]
            y = spec.move(t, x, a, *crowds[t], torch.zeros(1, size))[0]
            return spec.reward(t, x, a, *crowds[t])[0] + y @ later[0] @ y / 2 + later[1] @ y

        square, slope = terms(q, size + spec.n_actions)
        gain, shift = (-torch.linalg.solve(square[size:, size:], x) for x in (square[size:, :size], slope[size:]))
        later = square[:size, :size] + square[:size, size:] @ gain, slope[:size] + square[:size, size:] @ shift
        rules.insert(0, (gain, shift))
    return lambda t, x: x @ rules[t][0].T + rules[t][1]


def _on_a_grid(spec: Spec, crowds: Crowds) -> Policy:
    """Return the best response in two dimensions, by dynamic programming and a search that narrows three times."""
    low, high = (torch.tensor([float(axis[end]) for axis in spec.box]) for end in (0, 1))
    nodes = torch.cartesian_prod(*(torch.linspace(*axis) for axis in spec.box))

    def at(table: Tensor, x: Tensor) -> Tensor:
        image = table.T.reshape(1, -1, spec.box[0][2], spec.box[1][2])
        where = (2 * (x - low) / (high - low) - 1).flip(-1).reshape(1, 1, -1, 2)
        found = torch.nn.functional.grid_sample(image, where, "bicubic", "border", align_corners=True)
        return found[0, :, 0].T.reshape(*x.shape[:-1], -1)

    signs = itertools.product(*([-1.0, 1.0] if axis in spec.noisy else [0.0] for axis in range(2)))
    noises, width = torch.tensor(list(signs)), 9 if spec.n_actions == 2 else 17
    offsets = torch.cartesian_prod(*[torch.linspace(-1, 1, width)] * spec.n_actions).view(-1, 1, spec.n_actions)
    values, tables = spec.terminal(nodes, *crowds[-1])[:, None], []
    for t in reversed(range(spec.horizon)):
        best, reach = idle(spec)(t, nodes), (spec.high - spec.low) / 2
        for _ in range(3):
            a = (best + reach * offsets).clamp(spec.low, spec.high)
            ahead = sum(at(values, spec.move(t, nodes, a, *crowds[t], x.expand_as(nodes)))[..., 0] for x in noises)
            top, index = (spec.reward(t, nodes, a, *crowds[t]) + ahead / len(noises)).max(0)
            best, reach = a[index, torch.arange(len(nodes))], 2 * reach / (width - 1)
        values = top[:, None]
        tables.insert(0, best)
    return lambda t, x: at(tables[t], x)
