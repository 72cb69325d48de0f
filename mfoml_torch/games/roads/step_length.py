"""The default length of a step. It rests on a guess at the routes, and `Limits` checks it on those of a result."""

from collections import defaultdict

from mfoml_torch.games.roads.network import Network
from mfoml_torch.games.roads.platoons import FEW, MANY_TRIPS, Platoon, Platoons


def step_length(network: Network, horizon: int | None) -> float:
    """Return the least time of a link, in which a `horizon` counts, or a fraction that keeps platoons together."""
    least = min((time for time in network.empty[network.usable.any(0)].tolist() if time), default=1.0)
    if horizon is not None or len(network.trips) > MANY_TRIPS:
        return least
    return Platoons(network.links, _likely_platoons(network)).fitting_step(least) or least


def _likely_platoons(network: Network) -> list[list[Platoon]]:
    """Return each trip's platoons in a static equilibrium."""
    trips: list[dict[tuple[int, ...], float]] = [defaultdict(float) for _ in network.trips]
    for share, times in network.assignment(network.trips)[1]:
        table = network.next_links(times).numpy()
        for shares, (node, goal, *_) in zip(trips, network.trips, strict=True):
            route = []
            while node != goal:
                route.append(int(table[network.goals[goal], network.nodes[node]]))
                node = network.links[route[-1]].target
            shares[tuple(route)] += share
    return [
        [Platoon(x.departure, share * x.vehicles, route) for route, share in shares.items() if share >= FEW]
        for shares, x in zip(trips, network.trips, strict=True)
    ]
