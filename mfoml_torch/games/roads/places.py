"""The states of the routing game."""

import math
from collections import Counter, defaultdict
from collections.abc import Hashable
from typing import NamedTuple

import torch
from torch import Tensor

from mfoml_torch.games.roads.extent import SLACK, check_size
from mfoml_torch.games.roads.network import Network, Way


class Place(NamedTuple):
    """A state: `left` steps before `node`, on a `link`, or at home if it has none."""

    destination: Hashable
    node: Hashable
    left: int = 0
    link: int | None = None

    def after(self) -> "Place":
        """Return the place a step later."""
        return self._replace(left=self.left - 1) if self.left > 1 else Place(self.destination, self.node)


class Places:
    """All S places on a `network`, whose links take at most `longest` steps of `dt`.

    Attributes:
        turns: For each place, the way that each action takes, or None.
        index: The number of each place.
        pairs: Each place with each action's way, in row-major order.
        wanders: Bools `[S, A]`, as in `Network.wanders`.
        step_costs: `[S]`, the time that a step counts for: none at home, and none after arriving.
        rest: `[S]`, the time until arrival on empty roads.
    """

    def __init__(self, network: Network, horizon: int, longest: list[int], dt: float) -> None:
        self.network, self.longest, self.dt = network, longest, dt
        # First come the places at which vehicles choose.
        turns = {Place(*ends): ways for ends, ways in network.turns.items()}
        # The others lie in chains, each given by its far end: one on each link in use, and one before each origin.
        used = dict.fromkeys((p.destination, way[-1]) for p in turns for way in turns[p] if way)
        chains = [Place(goal, network.links[k].target, max(longest[k] - 1, 0), k) for goal, k in used]
        latest = {(x.destination, x.origin): x.departure for x in sorted(network.trips, key=lambda x: x.departure)}
        chains += [Place(*ends, math.ceil(departure / dt - SLACK)) for ends, departure in latest.items()]
        self.n_actions = max(1, *map(len, turns.values()))
        check_size(horizon, len(turns) + sum(chain.left for chain in chains), self.n_actions, dt)
        turns |= {chain._replace(left=left): [] for chain in chains for left in range(1, chain.left + 1)}
        self.turns, self.index = turns, {place: s for s, place in enumerate(turns)}

        rows = [(network.goals[p.destination], network.nodes[p.node], p.left, p.link is not None) for p in self.turns]
        self._goals, self._nodes, left, on_link = torch.tensor(rows).T
        self.wanders = self._table([x is not None and network.wanders(*p[:2], x) for p, x in self.pairs])
        ahead = self.ahead(network.least)
        self.step_costs = dt * (on_link.bool() | ((left == 0) & (ahead > 0))).double()
        self.rest = ahead + dt * (left * on_link).double()

    @property
    def pairs(self) -> list[tuple[Place, Way | None]]:
        padding = [None] * self.n_actions
        return [(place, way) for place, ways in self.turns.items() for way in (*ways, *padding)[: self.n_actions]]

    def ahead(self, distances: Tensor) -> Tensor:
        """Return `[S]`, the entry of `distances` `[G, N]` for each place's destination and next node."""
        return distances[self._goals, self._nodes]

    def allowed(self) -> Tensor:
        """Return bools `[S, A]`: the ways, and action 0 where there is none."""
        allowed = self._table([way is not None for _, way in self.pairs])
        allowed[:, 0] |= ~allowed.any(-1)
        return allowed

    def initial(self) -> list[float]:
        """Return the share of the vehicles that begins at each place. A departure between two steps is split."""
        masses: dict[Place, float] = defaultdict(float)
        for trip in self.network.trips:
            steps, part = divmod(round(trip.departure / self.dt, 9), 1)
            for left, share in ((int(steps), 1 - part), (int(steps) + 1, part)):
                masses[Place(trip.destination, trip.origin, left)] += share * trip.vehicles / self.network.vehicles
        return [masses[place] for place in self.turns]

    def names(self) -> list[str]:
        """Return what each place is called."""
        counts = Counter(link[:2] for link in self.network.links)
        roads = [f"{x[0]}->{x[1]}" + f" (link {k})" * (counts[x[:2]] > 1) for k, x in enumerate(self.network.links)]

        def where(p: Place) -> str:
            if p.link is not None:
                return f"{p.left} left on {roads[p.link]}"
            return f"leaves {p.node} in {p.left}" if p.left else f"at {p.node}"

        return [f"to {place.destination}: {where(place)}" for place in self.turns]

    def _table(self, flags: list[bool]) -> Tensor:
        return torch.tensor(flags).view(-1, self.n_actions)
