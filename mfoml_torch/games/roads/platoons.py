"""What steps do to platoons.

A time between two steps splits a platoon, and its first part then finds the next link emptier than it is. How much that
matters is found by driving the platoons twice, in continuous time and in steps.
"""

import heapq
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mfoml_torch.games.roads.tables import Link

MANY_TRIPS = 100  # with more, their platoons blur into a stream
FEW = 0.01  # a share of vehicles that is not followed on a route of its own
# Shares of the trips' time. Where a trip is divided among routes, its times move with the policy, and no step fits all.
_NEGLIGIBLE, _NOTICEABLE, _NOTICEABLE_IF_DIVIDED = 1e-4, 1e-2, 5e-2
# A step is divided until the trips take so many. Each number is tried if the one before leaves a noticeable error.
_FEW_STEPS, _MANY_STEPS, _MOST_STEPS = 100, 500, 1000
_MOST_PARTS = 200


class Platoon(NamedTuple):
    """Vehicles that leave together, and take the links whose numbers are in `route`."""

    departure: float
    vehicles: float
    route: tuple[int, ...]


class Platoons:
    """The platoons of each of some `trips` on the `links`."""

    def __init__(self, links: Sequence[Link], trips: Sequence[Sequence[Platoon]]) -> None:
        self.links, self.sizes = links, np.array([len(trip) for trip in trips])
        self.platoons = [x._replace(route=tuple(k for k in x.route if links[k].time)) for trip in trips for x in trip]
        self.is_divided = self.sizes.max() > 1
        self.tolerance = _NOTICEABLE_IF_DIVIDED if self.is_divided else _NOTICEABLE
        self.exact, self.end = self._driven(None)

    def check(self, dt: float, is_given: bool) -> None:
        """Refuse steps of `dt` that change the times. With divided trips, a given `dt` stands unless one is exact."""
        if (error := self.error(dt)) <= self.tolerance:
            return
        may_stand = is_given and self.is_divided
        step = self.fitting_step(dt, _MANY_STEPS if may_stand else _MOST_STEPS)
        if may_stand and (step is None or self.error(step) > _NEGLIGIBLE):
            return
        if step:
            advice = f"Build the game with dt={step:.12g}, and {round(dt / step)} times any horizon that you gave."
        elif self.is_divided:
            advice = f"No step fits all their routes. Give dt={dt:.12g} to accept that error as part of the model."
        else:
            advice = "No step fits all their links. Spread each demand over many departures, a step apart."
        raise ValueError(
            f"dt: steps of {dt:g} change the trips' times by about {error:.0%}, since vehicles that travel together "
            f"reach a link between two steps. {advice}"
        )

    def error(self, dt: float) -> float:
        """Return the share of the platoons' time by which steps of `dt` change it."""
        lost = np.add.reduceat(self.exact - self._driven(dt)[0], self.sizes.cumsum() - self.sizes)  # for each trip
        # Routes that take equally long meet again. Only rounding parts them in continuous time, and makes them quicker.
        return float(np.where(self.sizes > 1, lost.clip(min=0), abs(lost)).sum() / (self.exact.sum() or 1))

    def fitting_step(self, whole: float, most_steps: int = _MANY_STEPS) -> float | None:
        """Return the longest fraction of `whole` with about the least error, or None if it is noticeable with all."""
        errors: list[float] = []
        for steps in sorted({_FEW_STEPS, _MANY_STEPS, most_steps}):
            parts = min(max(int(steps * whole / max(self.end, whole)), 1), _MOST_PARTS)
            while len(errors) < parts and min(errors, default=1) > _NEGLIGIBLE:
                errors.append(self.error(whole / (len(errors) + 1)))
            if min(errors) <= self.tolerance:
                enough = min(max(_NEGLIGIBLE, 2 * min(errors)), self.tolerance)
                return next(whole / n for n, error in enumerate(errors, 1) if error <= enough)
        return None

    def _driven(self, dt: float | None) -> tuple[np.ndarray, float]:
        """Return the time that each platoon's vehicles spend together, in steps of `dt` or in none, and the end."""
        due: dict[float, dict[tuple[int, int], float]] = {}  # for each time, each platoon's vehicles that begin a leg
        times: list[float] = []
        on_link: dict[int, list[tuple[float, float]]] = defaultdict(list)  # when vehicles leave it, and how many
        routes, spent, now = [x.route for x in self.platoons], np.zeros(len(self.platoons)), 0.0

        def expect(time: float, trip: int, leg: int, vehicles: float) -> None:
            steps, part = (time, 0.0) if dt is None else divmod(round(time / dt, 6), 1)
            for whole, share in ((steps, 1 - part), (steps + 1, part))[: 1 + (part > 0)]:
                if (when := float(f"{whole * (dt or 1):.12g}")) not in due:
                    heapq.heappush(times, when)
                due.setdefault(when, defaultdict(float))[trip, leg] += share * vehicles
                if leg:
                    on_link[routes[trip][leg - 1]].append((when, share * vehicles))

        for trip, platoon in enumerate(self.platoons):
            expect(platoon.departure, trip, 0, platoon.vehicles)
        while times:
            entering = defaultdict(list)
            for (trip, leg), vehicles in due.pop(now := heapq.heappop(times)).items():
                if leg < len(routes[trip]):
                    entering[routes[trip][leg]].append((trip, leg, vehicles))
            for k, parts in entering.items():
                on_link[k] = [x for x in on_link[k] if x[0] > now]
                time = max(_time(self.links[k], sum(x[-1] for x in (*on_link[k], *parts))), dt or 0)
                for trip, leg, vehicles in parts:
                    spent[trip] += vehicles * time
                    expect(now + time, trip, leg + 1, vehicles)
        return spent, now


def _time(link: Link, volume: float) -> float:
    load = min(volume / link.capacity, 1e30 ** (1 / max(link.beta, 1)))  # Python's power raises where it overflows
    return link.time * (1 + link.alpha * load**link.beta)
