"""Routing on Sioux Falls: OpenSpiel's game under its mirror descent, beside ours. Needs OpenSpiel.

Each side is scored in its own game. OpenSpiel rounds a link's time down to whole steps, charges a trip its time of
arrival, or the horizon and one step, and has links for origins and destinations. Ours splits the time between two
steps, and charges the duration, with the rest on empty roads.
"""

import signal
import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from open_spiel.python.games.dynamic_routing_data import SIOUX_FALLS_DUMMY_OD_DEMAND as DEMANDS
from open_spiel.python.games.dynamic_routing_data import SIOUX_FALLS_NETWORK as NETWORK
from open_spiel.python.mfg.algorithms.mirror_descent import MirrorDescent
from open_spiel.python.mfg.algorithms.nash_conv import NashConv
from open_spiel.python.mfg.games.dynamic_routing import MeanFieldRoutingGame

import mfoml_torch as mf

DURATION = 40  # OpenSpiel's own setting is this, in steps of 0.5
OPTIONS = {"dt": [2.0, 0.5], "limit": 90.0, "tol": 1e-3, "rate": 0.1, "max_slowdown": 2.0}
QUICK = {"dt": [2.0], "limit": 0.6}


@contextmanager
def at_most(seconds: float) -> Iterator[None]:
    """Leave the block after this much processor time, since one step of the peer may take minutes."""

    def stop(*_: object) -> None:
        raise TimeoutError

    previous = signal.signal(signal.SIGPROF, stop)
    with suppress(TimeoutError):
        try:
            signal.setitimer(signal.ITIMER_PROF, seconds)
            yield
        finally:
            signal.setitimer(signal.ITIMER_PROF, 0)
            signal.signal(signal.SIGPROF, previous)


def peer(horizon: int, dt: float, options: Namespace) -> list[object]:
    """Take the steps that fit in the limit. Setting up and scoring are not counted, and each has that limit too."""
    settings = {"max_num_time_step": horizon, "time_step_length": dt}
    game, method, ends = MeanFieldRoutingGame(settings, NETWORK, DEMANDS, perform_sanity_checks=False), None, []
    with at_most(options.limit):
        method = MirrorDescent(game, lr=options.rate)
    if method is None:
        return [0, "", "not set up in time"]
    began, score = time.process_time(), "not scored in time"
    with at_most(options.limit):
        while not ends or ends[-1] * (1 + 1.5 / len(ends)) < options.limit:
            method.iteration()
            ends.append(time.process_time() - began)
    if not ends:
        return [0, f"over {options.limit:g}", ""]
    with at_most(options.limit):
        score = f"{NashConv(game, method.get_policy()).nash_conv():.2g}"
    return [len(ends), f"{ends[-1] / len(ends):.3g}", score]


def ours(horizon: int, dt: float, options: Namespace) -> list[object]:
    """Solve the same roads. The peer enters and leaves them by links that take no time, which we have no need of."""
    columns = NETWORK._free_flow_travel_time, NETWORK._capacity, NETWORK._a, NETWORK._b
    links = [(*link.split("->"), *(column[link] for column in columns)) for link in NETWORK.links() if columns[0][link]]
    demands = [(x.origin.split("->")[1], x.destination.split("->")[0], x.counts, x.departure_time) for x in DEMANDS]
    game = mf.games.dynamic_routing(links, demands, horizon, dt, max_slowdown=options.max_slowdown)
    began = time.process_time()
    solution = mf.solve(
        game,
        tol=options.tol,
        strict=False,
        progress=False,
        callback=lambda *_: time.process_time() - began > options.limit,
    )
    spent = time.process_time() - began
    return [
        solution.steps,
        f"{spent / max(solution.steps, 1):.2g}",
        f"{solution.exploitability:.1e}",
        f"{spent:.1f}",
        f"{-mf.social_welfare(game, solution.policy):.2f}" if solution.converged else "",
        f"{(game.transition.times(solution.flow) / game.transition.time).max():.2f}",
    ]


def main(options: Namespace) -> None:
    """Give each side the limit at each length of a step. Each is scored in its own game."""
    header = ["dt", "OpenSpiel: steps", "s per step", "exploitability", "ours: steps", "s per step", "exploitability"]
    rows = [[dt, *(x for side in (peer, ours) for x in side(int(DURATION / dt) + 1, dt, options))] for dt in options.dt]
    options.table("routing", [*header, "s in all", "mean trip", "worst slowdown"], rows)
