"""The length of a step.

A time between two steps splits a platoon, and its first part then finds the next link emptier than it is. How much that
matters is found by driving the trips' shortest routes twice, in continuous time and in steps.
"""

import heapq
import math
from collections import defaultdict

import numpy as np

from mfoml_torch.games.roads.network import Network
from mfoml_torch.games.roads.tables import Link

# Shares of the trips' time: the default step is divided until its error is negligible, and a noticeable one is refused.
_NEGLIGIBLE, _NOTICEABLE = 1e-4, 1e-2
# It is divided while all trips are over within so many steps. With more trips, their platoons blur into a stream.
_FEW_STEPS, _MANY_STEPS, _MANY_TRIPS = 100, 2000, 100


def step_length(network: Network, dt: float | None, horizon: int | None) -> float:
    """Return the default length of a step, or check the user's `dt`. A `horizon` counts in the least link time."""
    least = min((time for time in network.empty[network.usable.any(0)].tolist() if time), default=1.0)
    given = least if dt is None and horizon is not None else dt
    if len(network.trips) > _MANY_TRIPS:
        return given or least
    routes = _routes(network)
    exact, end = _driven(network, routes, None)
    if not exact.any() or end > _MANY_STEPS * (given or least):
        return given or least

    def error(step: float) -> float:
        return abs(_driven(network, routes, step)[0] - exact).sum() / exact.sum()

    if given and (made := error(given)) <= _NOTICEABLE:
        return given
    errors = {}
    for parts in range(1, max(int(_FEW_STEPS * least / end), 1) + 1):
        errors[least / parts] = error(least / parts)
        if errors[least / parts] <= _NEGLIGIBLE:
            break
    enough = max(_NEGLIGIBLE, 2 * min(errors.values()))
    default = next(step for step in errors if errors[step] <= enough)
    if given and made > 2 * errors[default]:
        raise ValueError(
            f"dt: steps of {given:g} would change the trips' times by about {made:.0%}, since links are shorter than "
            f"a step, or vehicles reach them between steps. Give dt={default:.12g}"
            + ("." if horizon is None else f" and horizon={math.ceil(horizon * given / default - 1e-9)}.")
        )
    return given or default


def _routes(network: Network) -> list[list[int]]:
    """Return each trip's links on empty roads. With a choice of routes, it is known only until they can congest."""
    table, routes = network.next_links(network.empty), []
    for origin, goal, *_ in network.trips:
        route, node, has_choice = [], origin, False
        while node != goal:
            ways = [way for way in network.turns[goal, node] if way and not network.wanders(goal, node, way)]
            has_choice |= len(ways) > 1
            route.append(int(table[network.goals[goal], network.nodes[node]]))
            node = network.links[route[-1]].target
        congesting = [i for i, k in enumerate(route) if has_choice and network.links[k].congests]
        routes.append([k for k in route[: congesting[0] + 1 if congesting else None] if network.links[k].time])
    return routes


def _driven(network: Network, routes: list[list[int]], dt: float | None) -> tuple[np.ndarray, float]:
    """Return the time that each trip's vehicles spend together, in steps of `dt` or in none, and when the last ends."""
    due: dict[float, dict[tuple[int, int], float]] = {}  # for each time, the vehicles of each trip that begin each leg
    times: list[float] = []
    on_link: dict[int, list[tuple[float, float]]] = defaultdict(list)  # when vehicles leave it, and how many
    spent, now = np.zeros(len(routes)), 0.0

    def expect(time: float, trip: int, leg: int, vehicles: float) -> None:
        steps, part = (time, 0.0) if dt is None else divmod(round(time / dt, 6), 1)
        for whole, share in ((steps, 1 - part), (steps + 1, part))[: 1 + (part > 0)]:
            if (when := float(f"{whole * (dt or 1):.12g}")) not in due:
                heapq.heappush(times, when)
            due.setdefault(when, defaultdict(float))[trip, leg] += share * vehicles
            if leg:
                on_link[routes[trip][leg - 1]].append((when, share * vehicles))

    for trip, demand in enumerate(network.trips):
        expect(demand.departure, trip, 0, demand.vehicles)
    while times:
        entering = defaultdict(list)
        for (trip, leg), vehicles in due.pop(now := heapq.heappop(times)).items():
            if leg < len(routes[trip]):
                entering[routes[trip][leg]].append((trip, leg, vehicles))
        for k, platoons in entering.items():
            on_link[k] = [x for x in on_link[k] if x[0] > now]
            time = max(_time(network.links[k], sum(x[-1] for x in (*on_link[k], *platoons))), dt or 0)
            for trip, leg, vehicles in platoons:
                spent[trip] += vehicles * time
                expect(now + time, trip, leg + 1, vehicles)
    return spent, now


def _time(link: Link, volume: float) -> float:
    load = min(volume / link.capacity, 1e30 ** (1 / max(link.beta, 1)))  # Python's power raises where it overflows
    return link.time * (1 + link.alpha * load**link.beta)
