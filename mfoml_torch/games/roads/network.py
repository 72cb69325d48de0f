"""The roads as a graph: shortest routes, the ways on from a node, and a static assignment."""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property

import numpy as np
import torch
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import connected_components, dijkstra
from torch import Tensor

from mfoml_torch.engine import checks
from mfoml_torch.games.roads.tables import Demand, Link

# The links that a vehicle enters in one step: any of time 0, and then one that takes time, unless it has arrived.
Way = tuple[int, ...]
_FRANK_WOLFE_STEPS, _BISECTIONS = 50, 30


def link_times(volumes: Tensor, time: Tensor, capacity: Tensor, alpha: Tensor, beta: Tensor) -> Tensor:
    """Return `[..., L]`, the time of each link at `volumes` `[..., L]`."""
    load = volumes.clamp(min=0) / capacity
    load = torch.where(beta < 1, load.clamp(min=torch.finfo(load.dtype).tiny ** 0.5), load)  # for a finite derivative
    return time * (1 + alpha * load**beta)


class Network:
    """L links between N nodes, and the trips on them, to G destinations.

    Attributes:
        nodes, goals: The number of each node, and of each destination.
        trips: The demands that have vehicles.
        constants: `[4, L]`, the links' time, capacity, alpha and beta.
        empty: `[L]`, their times on empty roads.
        least: `[G, N]`, the time to each destination on empty roads, which is infinite without a route.
    """

    def __init__(self, links: list[Link], demands: list[Demand]) -> None:
        self.links, self.trips = links, [trip for trip in demands if trip.vehicles]
        self.nodes = {node: n for n, node in enumerate(dict.fromkeys(node for link in links for node in link[:2]))}
        self.goals = {goal: g for g, goal in enumerate(dict.fromkeys(trip.destination for trip in self.trips))}
        for k, trip in enumerate(demands):
            for node in trip[:2]:
                if node not in self.nodes:
                    raise ValueError(f"demands: row {k} has the node {node!r}, which is on no link.")
        checks.check_size("demands", (len(self.goals), len(links)), "Use fewer destinations.")
        self.sources, self.targets = torch.tensor([[self.nodes[node] for node in link[:2]] for link in links]).T
        self.constants = torch.tensor([link[2:] for link in links], dtype=torch.float64).T
        self.vehicles = sum(trip.vehicles for trip in self.trips)
        self.empty = self.times(0)
        self.least = self.distances(self.empty)
        for k, (trip, time) in enumerate(zip(demands, self.along(self.least, demands).tolist(), strict=True)):
            if trip.vehicles and time == math.inf:
                raise ValueError(
                    f"demands: row {k} has no route from {trip.origin!r} to {trip.destination!r}. Links are one-way."
                )
        self._exits = defaultdict(list)
        for k, link in enumerate(links):
            self._exits[link.source].append(k)

    def times(self, volumes: Tensor | float) -> Tensor:
        """Return `[L]`, the links' times at `volumes`."""
        return link_times(torch.as_tensor(volumes, dtype=torch.float64), *self.constants).nan_to_num(0, 1e300)

    def distances(self, times: Tensor) -> Tensor:
        """Return `[G, N]`, the least sum of `times` `[L]` from each node to each destination."""
        return torch.from_numpy(dijkstra(self._reversed(times), indices=[self.nodes[goal] for goal in self.goals]))

    def along(self, table: Tensor, trips: Sequence[Demand]) -> Tensor:
        """Return the entry of a `table` `[G, N]` for each trip's destination and origin."""
        return table[[self.goals.get(x.destination, 0) for x in trips], [self.nodes[x.origin] for x in trips]]

    @cached_property
    def usable(self) -> Tensor:
        """Bools `[G, L]`: whether a link may be taken to a destination."""
        goals = torch.tensor([self.nodes[goal] for goal in self.goals])
        return self.least[:, self.targets].isfinite() & (self.sources != goals[:, None])

    @cached_property
    def turns(self) -> dict[tuple[Hashable, Hashable], list[Way | None]]:
        """For each destination and node with a route to it, the way that each action takes, or None."""
        ways = {node: list(self._ways(node, (), {node})) for node in self.nodes}
        turns: dict[tuple[Hashable, Hashable], list[Way | None]] = {}
        for goal, row in zip(self.goals, self.least.tolist(), strict=True):
            least = dict(zip(self.nodes, row, strict=True))
            for node in (node for node in self.nodes if least[node] < math.inf):
                onward = [way for way in ways[node] if self.links[way[-1]].time]
                free = [way for way in ways[node] if not self.links[way[-1]].time and self.end(way) == goal]
                allowed = [way if node != goal and least[self.end(way)] < math.inf else None for way in onward]
                turns[goal, node] = [*free] if free else allowed
        return turns

    def end(self, way: Way) -> Hashable:
        """Return the node that a way leads to."""
        return self.links[way[-1]].target

    def wanders(self, goal: Hashable, node: Hashable, way: Way) -> bool:
        """Tell whether a way leads no nearer to `goal`, and could be part of a circle. Other ways make no circle."""
        least, here, there = self.least.numpy()[self.goals[goal]], self.nodes[node], self.nodes[self.end(way)]
        return bool(self._components[here] == self._components[there] and least[there] >= least[here] > 0)

    def next_links(self, times: Tensor) -> Tensor:
        """Return `[G, N]`, the link by which a shortest route at `times` `[L]` leaves each node, or L if none does."""
        times = times + 1e-9 * times.clamp(max=1e3 * self.empty.max()).max().clamp(min=1e-9)  # no circle is free
        best, count = self.distances(times), len(self.links)
        is_best = self.usable & (times + best[:, self.targets] <= best[:, self.sources])
        numbers = torch.where(is_best, torch.arange(count), count)
        return torch.full(best.shape, count).scatter_reduce(1, self.sources.expand_as(numbers), numbers, "amin")

    def assignment(self, trips: Sequence[Demand]) -> tuple[Tensor, list[tuple[float, Tensor]]]:
        """Return `[L]`, about the volumes at Wardrop's equilibrium of all `trips` at once, by Frank and Wolfe.

        With them come shares of the vehicles, each with the times `[L]` at which its routes are the shortest.
        """
        volumes, shares = self._all_or_nothing(trips, self.empty), [(1.0, self.empty)]
        for _ in range(_FRANK_WOLFE_STEPS):
            change, low, high = self._all_or_nothing(trips, self.times(volumes)) - volumes, 0.0, 1.0
            if not change.any():
                break
            for _ in range(_BISECTIONS):
                middle = (low + high) / 2
                low, high = (middle, high) if self.times(volumes + middle * change) @ change < 0 else (low, middle)
            shares = [*((share * (1 - high), times) for share, times in shares), (high, self.times(volumes))]
            volumes = volumes + high * change
        return volumes, shares

    def _all_or_nothing(self, trips: Sequence[Demand], times: Tensor) -> Tensor:
        """Return `[L]`, the volumes if each trip takes a route that is shortest at `times`."""
        table, volumes = self.next_links(times), times.new_zeros(len(times))
        rows = torch.tensor(
            [(self.goals[x.destination], self.nodes[x.origin], x.vehicles) for x in trips], dtype=times.dtype
        )
        goals, nodes, vehicles = rows[:, 0].long(), rows[:, 1].long(), rows[:, 2]
        for _ in self.nodes:
            links = table[goals, nodes]
            if not (driving := links < len(times)).any():
                break
            goals, nodes, vehicles = goals[driving], self.targets[links[driving]], vehicles[driving]
            volumes.index_add_(0, links[driving], vehicles)
        return volumes

    def _ways(self, node: Hashable, before: Way, met: set[Hashable]) -> Iterator[Way]:
        """Yield a way for each link from `node`, and after one of time 0 those from its target, if not yet `met`."""
        for k in self._exits[node]:
            link = self.links[k]
            if link.time:
                yield *before, k
            elif link.target not in met:
                met.add(link.target)
                yield *before, k
                yield from self._ways(link.target, (*before, k), met)

    @cached_property
    def _components(self) -> np.ndarray:
        return connected_components(self._reversed(self.empty), connection="strong")[1]

    def _reversed(self, times: Tensor) -> csr_matrix:
        """Return the graph `[N, N]` with each link turned round. To SciPy, a stored 0 is a link like any other."""
        order, size = times.argsort(), len(self.nodes)
        # Of parallel links only the quickest is kept, since SciPy would add their times.
        pairs, first = np.unique((self.targets * size + self.sources)[order].numpy(), return_index=True)
        return csr_matrix((times[order].numpy()[first], np.divmod(pairs, size)), (size, size))
