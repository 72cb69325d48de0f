"""Whether a limit of the routing game has shaped a result.

The game holds a link's time between one step and a bound, and charges the links that lie ahead at the horizon as empty
ones. The time that each of these leaves out is added in turn, for the policy and for a best response to its flow.
Last, the result's platoons are driven in continuous time.
"""

import math
from collections.abc import Hashable, Iterator
from typing import TYPE_CHECKING

import torch
from torch import Tensor, nn

from mfoml_torch.engine.kernels import SparseKernel
from mfoml_torch.game.results import Result
from mfoml_torch.games.roads.network import Way
from mfoml_torch.games.roads.places import Place
from mfoml_torch.games.roads.platoons import FEW, MANY_TRIPS, Platoon, Platoons
from mfoml_torch.games.roads.tables import Demand, Link

if TYPE_CHECKING:
    from mfoml_torch.games.roads.traffic import Traffic

_NOTICEABLE = 1e-4  # of a trip's time
_MOST_STEPS = 2000  # each link has about as many states
_ENDLESS = 1e30  # a time that float32 can still add up


class Limits:
    """Checks one `result` of a game that has this `traffic`."""

    def __init__(self, traffic: "Traffic", result: Result) -> None:
        self.traffic, self.places, self.result, self.flow = traffic, traffic.places, result, result.flow
        self.step_costs, self.rest = self.places.step_costs.to(self.flow), self.places.rest.to(self.flow)
        self.successors, self.probabilities = traffic(torch.arange(len(self.flow)), self.flow)  # [T, S, A, 2]
        self.true = self._true_times(traffic.volumes(self.flow))  # [T, L]
        self.last = self._pushed(-1, self.flow[-1])  # [S]
        self.mean_trip = self.flow.sum((0, 2)) @ self.step_costs + self.last @ self.rest

    def check(self) -> None:
        """Raise a `ValueError` that names the limit and the way out."""
        missing = self.true - self.traffic.times(self.flow)
        self._check_links(missing.clamp(min=0))
        self._check_links(missing.clamp(max=0))
        self._check_horizon()
        self._check_step()

    def _check_links(self, missing: Tensor) -> None:
        """Refuse if it matters that `missing` `[T, L]` has not been added to the links' times."""
        if not missing.any():
            return
        traffic, dt, horizon = self.traffic, self.places.dt, len(self.flow)
        by_pair = (missing[:, traffic.link * traffic.enters] * traffic.enters).flatten(1)
        by_pair = by_pair.index_add(1, traffic.passes[0], missing[:, traffic.passes[1]]).view_as(self.flow)
        is_noticeable = (self.flow * by_pair).sum().abs() > _NOTICEABLE * self.mean_trip
        if (affected := self.flow if is_noticeable else self._misled(by_pair, 0 * self.rest)) is None:
            return
        entering = traffic.volumes(affected * (by_pair != 0))
        t, k = divmod(int((entering * missing.abs()).argmax()), missing.shape[-1])
        time, link, most = float(self.true[t, k]), self.places.network.links[k], self.places.longest[k]
        takes = f"the link {link.source}->{link.target} takes {time:.4g} at t={t}"
        if not most:
            raise ValueError(f"links: {takes}, but had the time 0 when the game was built. Build it with the new time.")
        if missing[t, k] < 0:
            raise ValueError(
                f"dt: {takes}, but counts as a whole step of {dt:g}, which changes the trips. Build the game with "
                f"dt={min(link.time, time) or dt:.6g} or less, or with the time 0 for a link that is as good as free."
            )
        slowdowns = (self.true / self.places.network.empty.to(self.true))[(entering > 0) & (traffic.longest > 0)]
        steps = max(t + math.ceil(time / dt), horizon)
        advice = (
            f"Build it with max_slowdown={math.ceil(slowdowns.max())}, horizon={steps} and dt={dt:.12g}."
            if steps <= _MOST_STEPS
            else "No game has room for such a jam. Check that link's capacity, or send fewer vehicles there."
        )
        raise ValueError(
            f"{'horizon' if most > horizon else 'max_slowdown'}: {takes}, but the game has room for only "
            f"{most * dt:g}. {advice}"
        )

    def _check_horizon(self) -> None:
        """Refuse if it matters that whoever has links ahead at the end is charged for them as for empty ones."""
        traffic, places, horizon = self.traffic, self.places, len(self.flow)
        empty = places.ahead(places.network.least)
        unfinished = (empty > 0).to(self.flow.device)
        on_links = traffic.volumes(
            nn.functional.pad(self.last[:, None], (0, places.n_actions - 1)) * (1 - traffic.enters)
        )
        # At worst, all those vehicles meet on each link.
        loaded = self._true_times(on_links + traffic.vehicles * self.last[unfinished].sum())
        missing = (places.ahead(places.network.distances(loaded.to(empty))) - empty).to(self.flow)
        if not missing.any():
            return
        # One who wanders could have arrived, and is charged for the shortest way on from where that choice has led.
        direct = self._driven(self.result.policy * ~places.wanders.to(self.flow.device))[-1]
        is_noticeable = self._pushed(-1, direct) @ missing.abs() > _NOTICEABLE * self.mean_trip
        if is_noticeable or self._misled(torch.zeros_like(self.flow), missing) is not None:
            raise ValueError(
                f"horizon: ends after {horizon} steps of {places.dt:g}, while vehicles still have links ahead whose "
                f"times are not known. Build the game with a longer one, such as {2 * horizon}."
            )

    def _check_step(self) -> None:
        """Refuse if it matters that steps split the result's platoons, or join them."""
        traffic, trips = self.traffic, self._trips()
        if len(trips) > MANY_TRIPS:
            return
        constants = torch.stack([traffic.time, traffic.capacity, traffic.alpha, traffic.beta], -1).tolist()
        links = [Link(x.source, x.target, *row) for x, row in zip(self.places.network.links, constants, strict=True)]
        Platoons(links, [list(self._platoons(trip)) for trip in trips]).check(traffic.dt, traffic.is_dt_given)

    def _trips(self) -> list[Demand]:
        """Return the demands as they now are, or those that another initial distribution stands for."""
        network, start, vehicles = self.places.network, self.flow[0].sum(-1), float(self.traffic.vehicles)
        if torch.allclose(start, start.new_tensor(self.places.initial()), atol=1e-6):
            return [x._replace(vehicles=x.vehicles * vehicles / network.vehicles) for x in network.trips]
        masses = zip(self.places.turns, start.tolist(), strict=True)
        return [Demand(x.node, x.destination, mass * vehicles, x.left * self.places.dt) for x, mass in masses if mass]

    def _platoons(self, trip: Demand) -> Iterator[Platoon]:
        """Follow a `trip` as the policy divides it. A small platoon is followed only to where it is divided again."""
        network, dt, few = self.places.network, self.places.dt, FEW * float(self.traffic.vehicles)
        ahead: list[tuple[Hashable, float, float, Way]] = [(trip.origin, trip.departure, trip.vehicles, ())]
        while ahead:
            node, time, vehicles, route = ahead.pop()
            t, place = round(time / dt), Place(trip.destination, node)
            shares = self.result.policy[t, self.places.index[place]].tolist() if t < len(self.flow) else []
            exits = {way: x for way, x in zip(self.places.turns[place], shares, strict=False) if way and x >= FEW}
            if not exits or (len(exits) > 1 and vehicles < few):
                yield Platoon(trip.departure, vehicles, route)
                continue
            for way, share in exits.items():
                arrival = time + max(float(self.true[t, way[-1]]), dt)
                ahead.append((network.end(way), arrival, vehicles * share / sum(exits.values()), route + way))

    def _misled(self, by_pair: Tensor, at_end: Tensor) -> Tensor | None:
        """If further costs `[T, S, A]` and `[S]` change the time of a best trip, return the flow of such trips."""
        costs = torch.where(self.result.q_values.isneginf(), math.inf, self.step_costs[:, None])
        costs, times = torch.stack([costs, costs + by_pair], 1), torch.stack([self.rest, self.rest + at_end])
        choices = []
        for t in reversed(range(len(self.flow))):  # without those costs and with them, side by side
            times, choice = (costs[t] + (times[:, self.successors[t]] * self.probabilities[t]).sum(-1)).min(-1)
            choices.append(choice)
        change = (times[1] - times[0]) * (self.flow[0].sum(-1) > 0)
        if (change.abs() <= _NOTICEABLE * times[0]).all():
            return None
        # Added time lies on the route that was best before, and saved time on the one that is best now.
        best = torch.stack(choices[::-1])[:, int(change.sum() < 0)]
        return self._driven(nn.functional.one_hot(best, self.places.n_actions))

    def _driven(self, policy: Tensor) -> Tensor:
        """Return the flow of vehicles that follow a `policy` in the result's traffic."""
        flow = [self.flow[0].sum(-1, keepdim=True) * policy[0]]
        for t in range(len(policy) - 1):
            flow.append(self._pushed(t, flow[-1])[:, None] * policy[t + 1])
        return torch.stack(flow)

    def _pushed(self, t: int, flow: Tensor) -> Tensor:
        return SparseKernel(self.probabilities[t], self.successors[t]).push_forward(flow)

    def _true_times(self, volumes: Tensor) -> Tensor:
        return self.traffic.true_times(volumes).nan_to_num().clamp(0, _ENDLESS)
