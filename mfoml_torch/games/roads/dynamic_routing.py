"""Route choice on a road network."""

from collections.abc import Iterable
from typing import Any

from mfoml_torch.engine.checks import TensorLike, real_number, whole_number
from mfoml_torch.engine.modes import eager
from mfoml_torch.game.game import Game
from mfoml_torch.games import parts
from mfoml_torch.games.roads.extent import extent
from mfoml_torch.games.roads.network import Network
from mfoml_torch.games.roads.places import Places
from mfoml_torch.games.roads.step_length import step_length
from mfoml_torch.games.roads.tables import Link, read_demands, read_links
from mfoml_torch.games.roads.traffic import TimeOnTheRoad, Traffic

BRAESS = (
    Link("A", "B", 1, 1, 1, 1),
    Link("A", "C", 2, 1, 0, 1),
    Link("B", "C", 0.25, 1, 0, 1),
    Link("B", "D", 2, 1, 0, 1),
    Link("C", "D", 1, 1, 1, 1),
)


@eager
def dynamic_routing(
    links: Iterable[Any] | None = None,
    demands: Iterable[Any] | None = None,
    horizon: int | None = None,
    dt: float | None = None,
    *,
    max_slowdown: float | None = None,
    initial: TensorLike | None = None,
) -> Game:
    """Drive to a destination in the least time, on roads that slow down as they fill.

    A vehicle that enters a link needs time·(1 + alpha·(volume / capacity)^beta) for it, where the volume counts the
    vehicles that are on the link or enter with it. That time is split between the two nearest whole steps. A link of
    time 0 is passed at once. A return is minus the time from departure to arrival. Not monotone.

    A result is refused if `horizon`, `max_slowdown` or a link shorter than `dt` changes a trip's time by 0.01%, also
    after the constants have changed. A policy that drives in circles is still scored: at the horizon, its vehicles pay
    for the shortest way on.

    A platoon that is split between two steps congests the next link less. With up to 100 demands, a result is refused
    if that changes the trips' times by 1%, or by 5% if the policy divides a trip among routes. Then there may be no
    step that fits, so a `dt` that you give stands, unless a fraction of it is exact.

    A state is a destination with a node, or with the steps left on a link or until departure. At a node, "exit k" takes
    the k-th of the `links` that leave it, counted from 0, and is allowed if the destination can be reached that way. A
    link of time 0 stands for those that follow it. Elsewhere only "exit 0" is allowed, and it means going on.
    `game.transition.volumes(flow)` and `game.transition.times(flow)` give `[T, L]`, for the L links in their order.

    After Cabannes et al. (2022). The default is Braess's network, with OpenSpiel's numbers. Constants:
    `transition.time`, `transition.capacity`, `transition.alpha`, `transition.beta`, `transition.vehicles`.

    Args:
        links: One-way roads, as rows (source, target, time, capacity, alpha=0.15, beta=4) in a list, an array or a
            tensor. Or dicts or a DataFrame with those names or TNTP's, in any case, beside any other columns. A
            capacity is in vehicles on the link at once. A node is anything hashable. To keep through traffic out of
            a zone, give it one name as an origin and another as a destination.
        demands: Likewise, rows (origin, destination, vehicles, departure=0). A departure is a time, not a step.
        horizon: The number of steps. By default everyone can arrive even if all links are at their slowest.
        dt: The length of a step. By default it is the least time above 0 of a link that leads to a destination. Without
            a `horizon`, a small network gets a fraction of that, if vehicles would otherwise reach links between steps.
        max_slowdown: There is room for each link to take this multiple of its time. By default there is room for all
            vehicles at once, or in a large game without a `horizon` for twice the time at a static equilibrium. Give
            less for fewer states, or more to leave room for changing the constants. A gradient in `time` or `alpha`
            needs it if a link never congests and takes one step, as Braess's shortcut does. A time of 0 stays 0.
        initial: A distribution `[S]`, in place of that of the demands.
    """
    if demands is None and links is not None:
        raise ValueError("demands: are needed with links, as rows (origin, destination, vehicles).")
    horizon = None if horizon is None else whole_number("horizon", horizon)
    dt = None if dt is None else real_number("dt", dt, above=0)
    max_slowdown = None if max_slowdown is None else real_number("max_slowdown", max_slowdown, at_least=1)
    network = Network(
        read_links(BRAESS if links is None else links), read_demands([("A", "D", 1)] if demands is None else demands)
    )
    is_dt_given, dt = dt is not None, dt or step_length(network, horizon)
    horizon, longest = extent(network, dt, horizon, max_slowdown)
    places = Places(network, horizon, longest, dt)
    return Game(
        TimeOnTheRoad(places.step_costs[:, None].clone()),
        Traffic(places, is_dt_given),
        parts.start(initial, [len(places.turns)], places.initial()),
        horizon,
        places.n_actions,
        terminal_reward=parts.FinalCost(places.rest),
        action_mask=places.allowed(),
        state_names=places.names(),
        action_names=[f"exit {k}" for k in range(places.n_actions)],
    )
