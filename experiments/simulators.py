"""Jobs for the learner, as its users bring them: a simulator whose rewards come in lumps, and plain features."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

import mfoml_torch as mf

F64 = torch.float64
MOVES = torch.tensor([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]])


class Simulator:
    """A user's own environment. Each reward is nothing or twice its mean."""

    def __init__(self, game: mf.Game, n_agents: int) -> None:
        self._inner = mf.Population(game, n_agents)
        self.n_agents, self.horizon, self.n_actions = n_agents, game.horizon, game.n_actions
        self.initial, self.action_mask, self.discount = game.initial, game.action_mask, game.discount

    def reset(self, n_episodes: int, generator: torch.Generator) -> Tensor:
        self._generator = generator
        return self._inner.reset(n_episodes, generator)

    def step(self, actions: Tensor) -> tuple[Tensor, Tensor]:
        rewards, states = self._inner.step(actions)
        return rewards * 2 * (torch.rand(rewards.shape, generator=self._generator) < 0.5), states


class Formula(nn.Module):
    """A function as a module. A transition's may come with its `successors`."""

    def __init__(self, function: Callable[..., Tensor], successors: Tensor | None = None) -> None:
        super().__init__()
        self.function = function
        self.register_buffer("successors", successors)

    def forward(self, *arguments: Tensor) -> Tensor:
        return self.function(*arguments)


def _levels(n: int) -> Tensor:
    return torch.arange(n, dtype=F64)


def _grid(*shape: int) -> Tensor:
    return torch.cartesian_prod(*map(torch.arange, shape)).view(-1, len(shape))


def _shares(weights: Tensor) -> Tensor:
    return weights / weights.sum(-1, keepdim=True)


def _mean(flow: Tensor, amounts: Tensor) -> Tensor:
    """Return the agents' mean `[..., 1, 1]` of `amounts` `[S, A]`."""
    return (flow * amounts).sum((-2, -1), keepdim=True)


def _lottery(ends: list[Tensor], probabilities: list[Any], n_states: int, n_actions: int) -> Formula:
    """Return the transition to each of `ends` `[S, A]`, cut off at the edges, with its fixed probability."""
    successors = torch.stack([x.expand(n_states, n_actions) for x in ends], -1).clamp(0, n_states - 1).long()
    table = torch.stack([torch.as_tensor(x, dtype=F64).expand(n_states, n_actions) for x in probabilities], -1)
    return Formula(lambda t, flow: table, successors)


def ride_hailing(rows: int = 10, columns: int = 10, horizon: int = 24, seed: int = 0, trips: bool = False) -> mf.Game:
    """Drivers follow two rush hours through a city. A move fails one time in ten.

    With `trips`, no move fails, but a passenger takes the driver elsewhere. Moves then depend on flow and hour.
    """
    cells, size = _grid(rows, columns), torch.tensor([rows, columns])
    ends = torch.minimum((cells[:, None] + MOVES).clamp(min=0), size - 1) @ torch.tensor([columns, 1])
    centres = 0.15 + 0.7 * torch.rand(3, 2, dtype=F64, generator=torch.Generator().manual_seed(seed))
    places = torch.exp(-((cells / (size - 1))[:, None] - centres).square().sum(-1) / (2 * 0.15**2))
    day = _levels(horizon) / horizon
    rush = torch.stack([3 * torch.exp(-(((day - peak) / 0.15) ** 2)) for peak in (0.3, 0.75)] + [1 + 0 * day], -1)
    requests, fuel = 0.1 + rush @ places.T, 0.05 * MOVES.to(F64).norm(dim=-1)

    def hired(t: Tensor, flow: Tensor) -> Tensor:
        return (requests[t] / (requests[t] + flow.sum(-1) * len(cells) + 0.05)).unsqueeze(-1)

    moves = _lottery([ends, _levels(len(cells))[:, None]], [0.9, 0.1], len(cells), 5)
    if trips:
        cruises, destinations = torch.eye(len(cells), dtype=F64)[ends], _shares(requests.roll(-4, 0))[:, None, None]
        moves = Formula(lambda t, flow: torch.lerp(cruises, destinations[t], hired(t, flow).unsqueeze(-1)))
    fares = Formula(lambda t, flow: 2 * hired(t, flow) - fuel)
    return mf.Game(fares, moves, _shares(torch.ones(len(cells), dtype=F64)), horizon, 5, state_shape=(rows, columns))


def oil_wells(horizon: int = 20, n: int = 40) -> mf.Game:
    """Producers draw down a reserve, at a price that falls with their mean output."""
    reserve, output = _levels(n)[:, None], _levels(5)
    profit = Formula(lambda t, flow: output * (6 / (1 + 0.6 * _mean(flow, output)) - 0.2 * output - 1 / (1 + reserve)))
    moves = _lottery([reserve - output, reserve - output + 2], [0.9, 0.1], n, 5)
    initial = _shares(torch.exp(-(((reserve[:, 0] - 28) / 8) ** 2)))
    return mf.Game(profit, moves, initial, horizon, 5, discount=0.95, action_mask=output <= reserve)


def batteries(horizon: int = 24, n: int = 13) -> mf.Game:
    """Batteries buy and sell against a daily curve of demand, and their net purchases move the price."""
    charge, bought = _levels(n)[:, None], _levels(5) - 2
    demand = 1 + 0.5 * torch.sin(2 * math.pi * _levels(horizon) / 12)[:, None, None]
    bill = Formula(lambda t, flow: -bought * 20 * torch.exp(demand[t] - 1 + 0.3 * _mean(flow, bought)) - bought**2)
    rules = {"action_mask": (charge + bought >= 0) & (charge + bought < n)}
    rules["terminal_reward"] = Formula(lambda mass: 18 * charge[:, 0].expand_as(mass))
    return mf.Game(bill, _lottery([charge + bought], [1], n, 5), _shares(charge[:, 0] * 0 + 1), horizon, 5, **rules)


def distancing(horizon: int = 30) -> mf.Game:
    """The healthy, the ill and the recovered choose their contacts. Those of the ill set the risk."""
    contacts, eye = torch.linspace(0.2, 1, 4, dtype=F64), torch.eye(3, dtype=F64)

    def moves(t: Tensor, flow: Tensor) -> Tensor:
        onward = eye[:, :1] * 0.9 * contacts * _mean(flow, eye[:, 1:2] * contacts) + 0.15 * eye[:, 1:2]
        return torch.lerp(eye[:, None], eye.roll(-1, 0)[:, None], (onward + 0.03 * eye[:, 2:]).unsqueeze(-1))

    utility = contacts.log() - contacts + 1 - 3 * eye[:, 1:2]
    return mf.Game(Formula(lambda t, flow: utility), Formula(moves), [0.95, 0.05, 0], horizon, 4)


def quality_ladder(horizon: int = 20, n: int = 15) -> mf.Game:
    """Firms invest to climb a ladder, and share a market in proportion to their appeal."""
    quality, effort = _levels(n)[:, None], _levels(4)
    appeal, rises = torch.exp(0.25 * quality), effort / (1.5 + effort)
    profit = Formula(lambda t, flow: 3 * appeal / (1 + _mean(flow, appeal)) - 0.35 * effort)
    ends, probabilities = [quality + 1, quality, quality - 1], [0.7 * rises, 0.7 - 0.4 * rises, 0.3 * (1 - rises)]
    initial = _shares(torch.exp(-quality[:, 0] / 3))
    return mf.Game(profit, _lottery(ends, probabilities, n, 4), initial, horizon, 4, discount=0.95)


def warehouses(horizon: int = 16, n: int = 20) -> mf.Game:
    """Shops order ahead of a season, from a supplier whose price rises with the mean order."""
    stock, order = _levels(n)[:, None], _levels(6)
    season = 3 + 2 * torch.exp(-(((_levels(horizon) - 10) / 3) ** 2))[:, None, None]
    sold = sum(stock.clamp(max=demand) for demand in (0, 2, 4)) / 3

    def profit(t: Tensor, flow: Tensor) -> Tensor:
        return season[t] * sold - order * (1 + 0.15 * _mean(flow, order) ** 2) - 0.1 * stock - 0.5 * (order > 0)

    moves = _lottery([(stock - demand).clamp(min=0) + order for demand in (0, 2, 4)], [1 / 3] * 3, n, 6)
    return mf.Game(Formula(profit), moves, _shares((stock[:, 0] < 6).to(F64)), horizon, 6)


def vaccination(horizon: int = 25) -> mf.Game:
    """The healthy, exposed, ill and immune carry on, shield, or get a vaccine whose cost rises with the queue."""
    eye, (shields, queues) = torch.eye(4, dtype=F64), torch.eye(3, dtype=F64)[1:]
    healthy, ill = eye[:, :1], eye[:, 2:3]

    def moves(t: Tensor, flow: Tensor) -> Tensor:
        risk = 1 - torch.exp(-1.2 * _mean(flow, ill) * (1 - 0.7 * shields))
        onward = healthy * risk + torch.tensor([[0], [0.5], [0.25], [0.05]], dtype=F64)
        course = torch.lerp(eye[:, None], eye.roll(-1, 0)[:, None], onward.unsqueeze(-1))
        return torch.lerp(course, eye[3], 0.8 * (healthy * queues).unsqueeze(-1))

    cost = Formula(lambda t, flow: -2 * ill - 0.3 * shields - queues * (1 + 8 * _mean(flow, queues)))
    return mf.Game(cost, Formula(moves), [0.9, 0.05, 0.05, 0], horizon, 3)


def hiring(horizon: int = 15, sizes: int = 12) -> mf.Game:
    """Firms hire and fire, at a wage that rises with employment. A state is (productivity, size)."""
    (level, size), hired = _grid(3, sizes).to(F64).T[..., None], _levels(5) - 2
    after = (size + hired).clamp(0, sizes - 1)
    profit = Formula(lambda t, flow: (1 + level) * size**0.7 - 0.25 * _mean(flow, size) * size - 0.15 * hired**2)
    ends = [(level + change).clamp(0, 2) * sizes + after for change in (-1, 0, 1)]
    moves, initial = _lottery(ends, [0.1, 0.8, 0.1], 3 * sizes, 5), _shares((size[:, 0] < 3).to(F64))
    return mf.Game(profit, moves, initial, horizon, 5, action_mask=after == size + hired, state_shape=(3, sizes))


def price_war(horizon: int = 12, n: int = 16) -> mf.Game:
    """Sellers of a perishable stock post prices, and sell more often the further they undercut the mean price."""
    stock, price = _levels(n)[:, None], 1 + _levels(8)

    def sells(flow: Tensor) -> Tensor:
        return (stock > 0) * torch.sigmoid(1.5 + 0.5 * _mean(flow, price) - 0.8 * price)

    successors = torch.stack([(stock - 1).clamp(min=0), stock], -1).expand(n, 8, 2).long()
    moves = Formula(lambda t, flow: torch.stack([sells(flow), 1 - sells(flow)], -1), successors)
    return mf.Game(Formula(lambda t, flow: price * sells(flow)), moves, _shares(stock[:, 0]), horizon, 8)


class Job(NamedTuple):
    """How to make the game of a seed, how many agents play it, and its actions' features if those are no grid."""

    make: Callable[[int], mf.Game]
    n_agents: int = 1000
    action_features: Tensor | None = None


MAIN = {
    "ride_hailing": Job(lambda seed: ride_hailing(seed=seed), 2000, MOVES),
    "taxi_trips": Job(lambda seed: ride_hailing(6, 6, 12, seed, trips=True), 1000, MOVES),
    "ev_charging": Job(lambda _: mf.games.ev_charging(24, 31, 5)),
    "trade_crowding": Job(lambda _: mf.games.trade_crowding(20, 0, 60, 4)),
    "ad_auction": Job(lambda _: mf.games.ad_auction(15, 14)),
}
# Neither those nor these are held out.
FURTHER = {
    "oil_wells": Job(lambda _: oil_wells()),
    "batteries": Job(lambda _: batteries()),
    "distancing": Job(lambda _: distancing()),
    "quality_ladder": Job(lambda _: quality_ladder()),
    "aiyagari_path": Job(lambda _: mf.games.aiyagari_path(15, 12)),
    "equilibrium_price": Job(lambda _: mf.games.equilibrium_price(10, 6)),
    "kuramoto": Job(lambda _: mf.games.kuramoto(20, 16, 5, 0.3)),
    "congested_crowd": Job(lambda _: mf.games.congested_crowd(15, 7), 1000, MOVES),
}
# Nothing in the learner is tuned on these.
HELD_OUT = {
    "warehouses": Job(lambda _: warehouses()),
    "vaccination": Job(lambda _: vaccination()),
    "hiring": Job(lambda _: hiring()),
    "price_war": Job(lambda _: price_war()),
    "graphon_sis": Job(lambda _: mf.games.graphon_sis(20, 6)),
    "nonlocal_aversion": Job(lambda _: mf.games.nonlocal_aversion(15, 8, 0.15), 1000, MOVES),
    "bottleneck": Job(lambda _: mf.games.bottleneck(24, 8, 16)),
    "garnet": Job(lambda seed: mf.games.garnet(15, seed=seed)),
}
JOBS = MAIN | FURTHER | HELD_OUT | {"city": Job(lambda seed: ride_hailing(30, 30, seed=seed), 20_000, MOVES)}


def job(name: str, seed: int = 0) -> tuple[mf.Game, Simulator, dict[str, Tensor]]:
    """Return the true game, which is for scoring alone, its simulator, and the features that a user would give."""
    make, n_agents, actions = JOBS[name]
    game = make(seed)
    states, actions = _grid(*game.state_labels.shape), _grid(*game.action_labels.shape) if actions is None else actions
    return game, Simulator(game, n_agents), {"state_features": states.to(F64), "action_features": actions.to(F64)}
