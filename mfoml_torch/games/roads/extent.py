"""The horizon, and the most steps that each link may take: large enough not to bind, and few enough to solve."""

import graphlib
import math
from collections import defaultdict
from collections.abc import Hashable

import numpy as np
from torch import Tensor

from mfoml_torch.engine import checks
from mfoml_torch.games.roads.network import Network
from mfoml_torch.games.roads.tables import Demand

SLACK = 1e-9  # so that 0.3 / 0.1 is three steps
# Up to this T x S, the game has room for all vehicles on any link. Beyond, for a multiple of the equilibrium's times.
_SMALL, _MARGIN = 50_000, 2
# So many states and steps cost little, and let a policy be scored that takes far longer than it need.
_SPARE_STATES, _SPARE_STEPS = 400, 200


def extent(network: Network, dt: float, horizon: int | None, max_slowdown: float | None) -> tuple[int, list[int]]:
    """Return the horizon, and for each link the most steps that it may take."""
    chains = network.usable.sum(0)  # [L]: each destination has states of its own on a link

    def steps(times: Tensor) -> Tensor:
        return (times / dt - SLACK).ceil().clamp(1, 1e15) * (network.empty > 0)

    def states(slowest: Tensor, horizon: int) -> int:
        return int((chains * (slowest.clamp(max=horizon + 1) - 1).clamp(min=0)).sum() + network.least.isfinite().sum())

    needed = _arrival(network, network.empty / dt, dt)
    if horizon is not None and needed > horizon:
        raise ValueError(f"horizon: is {horizon:,} steps of {dt:g}, but a trip needs {needed:,} even on empty roads.")
    check_size(horizon or needed, states(steps(network.empty), horizon or needed), 1, dt)
    slowest = steps(network.times(network.vehicles) if max_slowdown is None else max_slowdown * network.empty)
    if horizon is not None:
        # One step past the horizon, so that a link whose time is cut is still worse than any route that arrives.
        return horizon, slowest.clamp(max=horizon + 1).long().tolist()
    horizon, spare = _arrival(network, slowest, dt), _SPARE_STATES // max(int(chains.sum()), 1)
    if max_slowdown is None and horizon * states(slowest, horizon) > _SMALL:
        likely = slowest.minimum(steps(_MARGIN * _equilibrium_times(network)))
        horizon, slowest = _arrival(network, likely, dt), slowest.minimum(likely.clamp(min=spare))
    longest = slowest.clamp(max=max(horizon + 1, spare)).long().tolist()
    if horizon < _SPARE_STEPS and _SPARE_STEPS * states(slowest, max(horizon, spare)) <= 2 * _SMALL:
        horizon = max(horizon, min(_last_turn(network, longest, dt) + 1, _SPARE_STEPS))
    return horizon, longest


def check_size(horizon: int, n_states: int, n_actions: int, dt: float) -> None:
    """Refuse a game that is too large, before any of it is made."""
    try:
        checks.check_game_size(horizon, n_states, n_actions)
    except ValueError as error:
        raise ValueError(
            f"{error} Here, give a larger dt than {dt:g}, and the time 0 to links far shorter than that; or fewer "
            "destinations; or a horizon and a max_slowdown that just hold the traffic."
        ) from None


def _arrival(network: Network, steps: Tensor, dt: float) -> int:
    """Return the step by which all can arrive, if links take `steps` `[L]`."""
    departures = steps.new_tensor([trip.departure for trip in network.trips]) / dt
    return max(1, math.ceil((departures + network.along(network.distances(steps), network.trips)).max() - SLACK))


def _last_turn(network: Network, longest: list[int], dt: float) -> int:
    """Return the last step at which a vehicle that does not wander may still enter a link."""
    onward = {
        (goal, node): [
            (way[-1], (goal, network.end(way))) for way in ways if way and not network.wanders(goal, node, way)
        ]
        for (goal, node), ways in network.turns.items()
    }
    last: dict[tuple[Hashable, Hashable], float] = {}
    for place in graphlib.TopologicalSorter({x: [end for _, end in ways] for x, ways in onward.items()}).static_order():
        last[place] = max((max(0, longest[k] + last[end]) for k, end in onward[place]), default=-math.inf)
    return math.ceil(max(0, *(x.departure / dt + last[x.destination, x.origin] - SLACK for x in network.trips)))


def _equilibrium_times(network: Network) -> Tensor:
    """Return `[L]`, the links' times in a static equilibrium of as many vehicles as can be under way together."""
    by_ends = defaultdict(list)
    for trip in sorted(network.trips, key=lambda trip: trip.departure):
        by_ends[trip[:2]].append((trip.departure, trip.vehicles))

    def most_within(duration: float, departures: np.ndarray, vehicles: np.ndarray) -> float:
        gone = np.append(0, vehicles.cumsum())
        return (gone[departures.searchsorted(departures + duration, "right")] - gone[:-1]).max()

    times, peak, duration = network.empty, None, 0.0
    while True:  # slower trips overlap more, which slows them further
        duration = max(duration, float(network.along(network.distances(times), network.trips).max()))
        trips = [Demand(*ends, most_within(duration, *np.array(rows).T)) for ends, rows in by_ends.items()]
        if trips == peak:
            return times
        times, peak = network.times(network.assignment(trips)[0]), trips
