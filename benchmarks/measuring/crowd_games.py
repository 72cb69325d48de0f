"""Large crowds with fixed moves. They use only what the release has, so that both sides can build them."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

import mfoml_torch as mf


class Moves(nn.Module):
    """Fixed `probabilities` of the `successors`: `[S, A, K]`, or `[T, S, A, K]` if they follow the step."""

    def __init__(self, successors: Tensor, probabilities: Tensor) -> None:
        super().__init__()
        self.register_buffer("successors", successors)
        self.register_buffer("probabilities", probabilities)

    def forward(self, t: Tensor, flow: Tensor) -> Tensor:
        return self.probabilities[t] if self.probabilities.ndim == 4 else self.probabilities


class Crowding(nn.Module):
    """The `appeal` of a pair, less `cost(density)`. The density is 1 where a crowd is spread evenly."""

    def __init__(self, appeal: Tensor, cost: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.register_buffer("appeal", appeal)
        self.cost = cost

    def forward(self, t: Tensor, flow: Tensor) -> Tensor:
        return self.appeal - self.cost(flow.sum(-1) * flow.shape[-2]).unsqueeze(-1)


class Distance(nn.Module):
    """A terminal cost for each state."""

    def __init__(self, cost: Tensor) -> None:
        super().__init__()
        self.register_buffer("cost", cost)

    def forward(self, masses: Tensor) -> Tensor:
        return -self.cost.expand_as(masses)


def _lattice(*sizes: int, walls: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Return the cells' places `[S, D]` in the unit cube, and their neighbours `[S, 1 + 2 D]`, themselves first."""
    cells, top = torch.cartesian_prod(*map(torch.arange, sizes)), torch.tensor(sizes)
    axes = torch.eye(len(sizes), dtype=torch.long)
    near = (cells[:, None] + torch.cat([0 * axes[:1], axes, -axes])).clamp(0 * top, top - 1)
    near = torch.arange(len(cells)).view(sizes)[near.unbind(-1)]
    return (cells + 0.5).double() / top, near if walls is None else torch.where(walls[near], near[:, :1], near)


def _slipping(near: Tensor, slip: float) -> Moves:
    """An action leads to one neighbour, or with probability `slip` to any."""
    count = near.shape[1]
    probabilities = (1 - slip) * torch.eye(count, dtype=torch.float64) + slip / count
    return Moves(near[:, None].expand(-1, count, -1).contiguous(), probabilities.expand(len(near), -1, -1).contiguous())


def _appeal(places: Tensor, goal: tuple[float, ...], effort: float) -> Tensor:
    moving = torch.arange(1 + 2 * places.shape[1]).clamp(max=1)
    return -(places - places.new_tensor(goal)).norm(dim=-1, keepdim=True) - effort * moving.double()


def _around(places: Tensor, centre: tuple[float, ...], width: float) -> Tensor:
    return (-(places - places.new_tensor(centre)).square().sum(-1) / (2 * width**2)).softmax(0)


def maze(n: int = 50, horizon: int = 80) -> mf.Game:
    """Four rooms with doors, and a cost of log(density)."""
    i, j = torch.cartesian_prod(torch.arange(n), torch.arange(n)).T
    walls = ((i == n // 2) & (j % (n // 2) // 3 != 1)) | ((j == n // 2) & (i % (n // 2) // 3 != 1))
    places, near = _lattice(n, n, walls=walls)
    initial = ((places < 0.3).all(-1) & ~walls).double()
    reward = Crowding(5 * _appeal(places, (0.8, 0.8), 0.02), lambda density: 0.5 * (density + 1e-6).log())
    return mf.Game(reward, _slipping(near, 0.2), initial / initial.sum(), horizon, 5)


def city(n: int = 60, horizon: int = 40) -> mf.Game:
    """Rents rise with the density in a cell and in those next to it."""
    places, near = _lattice(n, n)
    reward = Crowding(_appeal(places, (0.6, 0.4), 0.05), lambda x: 0.05 * x + 0.05 * x[..., near].mean(-1))
    return mf.Game(reward, _slipping(near, 0.1), _around(places, (0.3, 0.7), 0.2), horizon, 5)


def stadium(n: int = 64, horizon: int = 50) -> mf.Game:
    """One-way aisles, a quadratic cost, a discount, and a cost of being far from the exit at the end."""
    places, near = _lattice(n, n)
    mask = torch.ones(n * n, 5, dtype=torch.bool)
    mask[::4, 3], mask[2::4, 1] = False, False
    reward = Crowding(0.3 * _appeal(places, (0.9, 0.5), 0.1), lambda x: 0.02 * x + 0.002 * x**2)
    ending = Distance(3 * (places - places.new_tensor([0.9, 0.5])).norm(dim=-1))
    initial = _around(places, (0.4, 0.5), 0.25)
    return mf.Game(
        reward, _slipping(near, 0.15), initial, horizon, 5, action_mask=mask, discount=0.97, terminal_reward=ending
    )


def crossing(n: int = 40, horizon: int = 50) -> mf.Game:
    """Two populations cross a square. Each minds its own density, and half as much the other's."""
    places, near = _lattice(n, n)
    appeal = torch.stack([_appeal(places, goal, 0.03) for goal in ((0.8, 0.5), (0.5, 0.8))])
    initial = torch.stack([_around(places, centre, 0.15) for centre in ((0.2, 0.5), (0.5, 0.2))])
    return mf.Game(Crowding(appeal, lambda x: 0.02 * (x + x.sum(-2, True))), _slipping(near, 0.2), initial, horizon, 5)


def streets(n: int = 4000, horizon: int = 40) -> mf.Game:
    """Random places, each with a road to the five nearest. Nobody slips, and the cost is the root of the density."""
    places = torch.rand(n, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    lengths, near = torch.cdist(places, places).topk(6, largest=False)
    appeal = -(places - 0.5).norm(dim=-1, keepdim=True) - 2 * lengths
    moves = Moves(near[..., None], torch.ones(n, 6, 1, dtype=torch.float64))
    return mf.Game(Crowding(appeal, lambda x: 0.2 * (x + 0.1).sqrt()), moves, places.new_full([n], 1 / n), horizon, 6)


def swarm(n: int = 14, horizon: int = 30) -> mf.Game:
    """Drones in a cube, whose moves are the less sure the later it is."""
    places, near = _lattice(n, n, n)
    calm, rough = _slipping(near, 0.05), _slipping(near, 0.4)
    late = torch.linspace(0, 1, horizon, dtype=torch.float64).view(-1, 1, 1, 1)
    moves = Moves(calm.successors, torch.lerp(calm.probabilities, rough.probabilities, late))
    reward = Crowding(_appeal(places, (0.7, 0.7, 0.5), 0.02), lambda x: 0.05 * x)
    return mf.Game(reward, moves, _around(places, (0.3, 0.3, 0.5), 0.2), horizon, 7)


GAMES = {game.__name__: game for game in (maze, city, stadium, crossing, streets, swarm)}
