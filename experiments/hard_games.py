"""A seeded family of small games of the literature's kinds, many of which Newton's method alone does not solve."""

import math
import random
from collections.abc import Callable

import torch
from torch import Tensor, nn

import mfoml_torch as mf

F64 = torch.float64
MOVES = torch.tensor([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]])


class Formula(nn.Module):
    """A reward or a transition that is a function of the flow alone."""

    def __init__(self, function: Callable[[Tensor], Tensor], successors: Tensor | None = None) -> None:
        super().__init__()
        self.function = function
        if successors is not None:
            self.register_buffer("successors", successors)

    def forward(self, t: Tensor, flow: Tensor) -> Tensor:
        return self.function(flow)


class Dice(random.Random):
    """Random numbers and tensors from one seed."""

    def scale(self, low: float, high: float) -> float:
        """Draw a number whose logarithm is uniform."""
        return low * (high / low) ** self.random()

    def table(self, *shape: int) -> Tensor:
        """Draw entries that are uniform between 0 and 1."""
        return torch.tensor([self.random() for _ in range(math.prod(shape))], dtype=F64).view(shape)

    def distribution(self, *shape: int) -> Tensor:
        """Draw uneven distributions over the last axis."""
        weights = self.table(*shape) ** 3 + 1e-3
        return weights / weights.sum(-1, keepdim=True)


def ring_walk(n: int, slip: float) -> Formula:
    """Step left, stay or step right on a ring, and then slip to either side with a probability of `slip`."""
    steps, probabilities = torch.arange(3) - 1, torch.tensor([slip, 1 - 2 * slip, slip], dtype=F64)
    return Formula(lambda flow: probabilities, (torch.arange(n)[:, None, None] + steps[:, None] + steps) % n)


def grid_walk(open_cells: Tensor, noise: float) -> tuple[Tensor, Formula]:
    """Return the open cells `[S, 2]` of a square, and a walk in which a random move replaces a share `noise`."""
    cells = open_cells.nonzero()
    hits = ((cells[:, None] + MOVES)[:, :, None] == cells).all(-1)  # [S, A, S]
    reached = torch.where(hits.any(-1), hits.long().argmax(-1), torch.arange(len(cells))[:, None])
    probabilities = (1 - noise) * torch.eye(5, dtype=F64) + noise / 5
    return cells.to(F64), Formula(lambda flow: probabilities, reached[:, None].repeat(1, 5, 1))


def circling(dice: Dice) -> mf.Game:
    """Skew rewards and transitions that depend on the flow, over a long horizon."""
    return mf.games.garnet(dice.randint(20, 70), dice.randint(4, 8), dice.randint(3, 5), 3, dice.randrange(2**31))


def herding(dice: Dice) -> mf.Game:
    """Agents on a ring are drawn to a crowd, or to a point ahead of it, so that they may chase each other."""
    n, pull, lead = dice.randint(8, 24), dice.scale(0.5, 5), dice.uniform(0, 1.5)
    angle, aversion = 2 * math.pi * torch.arange(n, dtype=F64) / n, dice.choice([0, dice.scale(0.02, 0.5)])
    matrix = pull * (angle - angle[:, None] - lead).cos() - aversion * n * torch.eye(n)
    table = 0.3 * dice.table(n, 1) - dice.scale(0.1, 2) * torch.tensor([1, 0, 1])
    reward = Formula(lambda flow: table + (flow.sum(-1) @ matrix).unsqueeze(-1))
    return mf.Game(reward, ring_walk(n, dice.uniform(0.02, 0.25)), dice.distribution(n), dice.randint(15, 60), 3)


def epidemic(dice: Dice) -> mf.Game:
    """The susceptible, exposed, infectious and recovered choose how many contacts to have."""
    contacts = torch.linspace(1, dice.uniform(0, 0.3), dice.randint(2, 6), dtype=F64)
    spread, rates = (
        dice.uniform(0.4, 0.95),
        [dice.uniform(0.2, 0.5), dice.uniform(0.08, 0.25), dice.choice([0, dice.uniform(0, 0.1)])],
    )
    onward, illness = torch.tensor([0, *rates], dtype=F64), torch.tensor([0, 0, dice.scale(2, 30), 0], dtype=F64)
    table, susceptible = -illness[:, None] - (1 - contacts) ** dice.choice([1, 2]), torch.eye(4, dtype=F64)[:, :1]

    def moves(flow: Tensor) -> Tensor:
        leaves = onward[:, None] + susceptible * spread * contacts * (flow[..., 2, :] @ contacts)[..., None, None]
        return torch.stack([1 - leaves, leaves], -1)

    successors, ill = (torch.arange(4)[:, None, None] + torch.arange(2)) % 4, dice.scale(0.003, 0.05)
    initial = torch.tensor([1 - 2 * ill, ill, ill, 0], dtype=F64)
    horizon = dice.choice([50, 100])
    return mf.Game(Formula(lambda flow: table), Formula(moves, successors), initial, horizon, len(contacts))


def network_epidemic(dice: Dice) -> mf.Game:
    """Classes of agents infect each other along a weighted graph, unless they pay for care."""
    n, recovery, care = dice.randint(10, 80), dice.uniform(0.1, 0.3), torch.tensor([0, 1], dtype=F64)
    x = dice.table(n)
    graph = dice.choice([1 - torch.maximum(x[:, None], x), 1 - x[:, None] * x, x[:, None] * x, dice.table(n, n)])
    graph, table = dice.uniform(0.6, 1) * graph, -dice.uniform(1, 3) * care.repeat(n)[:, None] - 0.5 * care

    def moves(flow: Tensor) -> Tensor:
        caught = (flow.sum(-1)[..., 1::2] @ graph).unsqueeze(-1) * (1 - care)
        ill = torch.stack([caught, torch.full_like(caught, 1 - recovery)], -2).flatten(-3, -2)
        return torch.stack([1 - ill, ill], -1)

    successors = (torch.arange(2 * n) // 2 * 2)[:, None, None] + torch.arange(2)
    initial = torch.full((2 * n,), 0.5 / n, dtype=F64)
    return mf.Game(Formula(lambda flow: table), Formula(moves, successors), initial, dice.randint(20, 50), 2)


def maze(dice: Dice) -> mf.Game:
    """A crowd starts in one corner, heads for the other, and pays the logarithm of its mass."""
    n = dice.randint(6, 11)
    open_cells = dice.table(n, n) > 0.25
    open_cells[0] = open_cells[:, -1] = True
    cells, walk = grid_walk(open_cells, dice.choice([0, 0.1]))
    distance, aversion = (cells - cells[-1]).abs().sum(-1, keepdim=True), dice.scale(0.1, 2)
    toll = dice.choice([0, 3]) * MOVES.abs().sum(-1)

    def reward(flow: Tensor) -> Tensor:
        mass = flow.sum(-1, keepdim=True)
        return -distance - toll * mass - aversion * (mass + 1e-20).log()

    return mf.Game(Formula(reward), walk, torch.eye(len(cells), dtype=F64)[0], dice.randint(15, 40), 5)


def congested(dice: Dice) -> mf.Game:
    """A crowd crosses a square, and moving costs more where it is dense."""
    n = dice.randint(5, 9)
    cells, walk = grid_walk(torch.ones(n, n, dtype=torch.bool), 0.2)
    distance, power = (cells / n - dice.table(2)).norm(dim=-1, keepdim=True), dice.uniform(0.5, 1.5)
    effort, aversion = dice.scale(0.02, 0.2) * MOVES.abs().sum(-1).to(F64), dice.scale(0.002, 0.05)

    def reward(flow: Tensor) -> Tensor:
        density = n * n * flow.sum(-1, keepdim=True)
        return -distance - effort * (1 + density) ** power - aversion * density

    corner = (cells < 2).all(-1).to(F64)
    return mf.Game(Formula(reward), walk, corner / corner.sum(), dice.randint(10, 25), 5)


def city(dice: Dice) -> mf.Game:
    """Households pay to move. Wages rise with the people nearby, and rents with those in the same place."""
    n = dice.randint(8, 20)
    places = dice.table(n, 2)
    distance = (places[:, None] - places).norm(dim=-1)
    nearby, table = (-distance / dice.uniform(0.1, 0.4)).exp(), dice.table(n, 1) / 2 - dice.scale(0.5, 5) * distance
    spillover, rent, power = dice.scale(2, 10), dice.scale(0.1, 1), dice.choice([0.5, 1, 2])

    def reward(flow: Tensor) -> Tensor:
        mass = flow.sum(-1)
        return table + (spillover * (mass @ nearby).sqrt() - rent * (n * mass + 0.01) ** power).unsqueeze(-1)

    moves = 0.95 * torch.eye(n, dtype=F64) + 0.05 / n
    return mf.Game(
        Formula(reward), Formula(lambda flow: moves[None]), dice.distribution(n), dice.randint(10, 30), n, discount=0.95
    )


def stationary(dice: Dice) -> mf.Game:
    """A crowd on a ring, with no last step. It avoids its own place, and may like the next ones."""
    n = dice.randint(10, 80)
    table, aversion, liking = dice.table(n, 3), n * dice.scale(0.05, 1), dice.choice([0, dice.uniform(0, 0.6)])

    def reward(flow: Tensor) -> Tensor:
        mass = flow.sum(-1, keepdim=True)
        return table - aversion * (mass - liking * (mass.roll(1, -2) + mass.roll(-1, -2)))

    walk, discount = ring_walk(n, dice.uniform(0.05, 0.25)), dice.choice([0.9, 0.95, 0.99])
    return mf.Game(Formula(reward), walk, dice.distribution(n), None, 3, discount=discount)


def populations(dice: Dice) -> mf.Game:
    """Populations seek or shun each other on a ring. One may have a tiny share."""
    count, n = dice.randint(2, 4), dice.randint(5, 12)
    matrix = n * (dice.scale(0.5, 2) * (2 * dice.table(count, count) - 1) - dice.scale(0.2, 1) * torch.eye(count))
    table = dice.table(count, n, 1) - 0.2 * torch.tensor([1, 0, 1])
    reward = Formula(lambda flow: table + (matrix @ flow.sum(-1)).unsqueeze(-1))
    initial, walk = dice.distribution(count, n), ring_walk(n, dice.uniform(0.02, 0.2))
    horizon, shares = dice.randint(8, 25), dice.distribution(count)
    shares[0] *= dice.choice([1, 1, 1e-11])
    return mf.Game(reward, walk, initial, horizon, 3, shares=shares / shares.sum())


def roads(dice: Dice) -> mf.Game:
    """Parallel roads, whose times rise with a power of volume over capacity. Some are very narrow."""
    n, power, narrowest = dice.randint(3, 12), dice.choice([2, 4, 4, 6]), dice.scale(1e-5, 1e-2)
    capacity, free = narrowest * 10 ** dice.table(n), 0.5 + dice.table(n)
    capacity[:2] = 1
    reward = Formula(lambda flow: -free * (1 + 0.15 * (flow / capacity) ** power))
    return mf.Game(reward, Formula(lambda flow: flow.new_ones(1, 1, 1)), torch.ones(1, dtype=F64), 1, n)


KINDS = (circling, herding, epidemic, network_epidemic, maze, congested, city, stationary, populations, roads)


def hard_game(seed: int) -> mf.Game:
    """Return the family's game for a seed, whose last digit picks one of the ten `KINDS`."""
    return KINDS[seed % len(KINDS)](Dice(seed))
