"""CPU seconds to a NashConv of 1e-6: OpenSpiel's mirror descent, beside converting and solving. Needs OpenSpiel."""

import time
import warnings
from argparse import Namespace

import open_spiel.python.mfg.games  # noqa: F401  (it registers the games written in Python)
import pyspiel
from open_spiel.python.mfg.algorithms.mirror_descent import MirrorDescent
from open_spiel.python.mfg.algorithms.nash_conv import NashConv

import mfoml_torch as mf

TOLERANCE = 1e-6
GAMES = [
    "mfg_crowd_modelling",
    "mfg_crowd_modelling_2d",
    "mfg_garnet",
    "python_mfg_predator_prey",
    "python_mfg_crowd_avoidance",
]
RATES = (0.03, 0.1, 0.3, 1.0, 3.0)
OPTIONS = {"games": GAMES, "limit": 60.0}
QUICK = {"games": ["mfg_crowd_modelling(size=4,horizon=3)"], "limit": 0.05}


def peer(game: pyspiel.Game, rate: float, limit: float) -> tuple[float, float]:
    """Return the best NashConv and the seconds of the iterations. Scoring, every tenth one, is not counted."""
    method, best, spent = MirrorDescent(game, lr=rate), float("inf"), 0.0
    while best > TOLERANCE and spent < limit:
        began = time.process_time()
        for _ in range(10):
            method.iteration()
        spent += time.process_time() - began
        best = min(best, NashConv(game, method.get_policy()).nash_conv())
    return best, spent


def main(options: Namespace) -> None:
    """Pick the peer's rate on runs a tenth as long, and then time both sides."""
    warnings.filterwarnings("ignore", "from_openspiel")
    rows = []
    for name in options.games:
        theirs = pyspiel.load_game(name)
        rate = min(RATES, key=lambda rate: peer(theirs, rate, options.limit / 10)[0])
        score, spent = peer(theirs, rate, options.limit)
        began = time.process_time()
        game = mf.interop.from_openspiel(theirs)
        tol = TOLERANCE / theirs.num_players()  # NashConv adds up the populations' gains, where we take their mean
        policy = mf.interop.to_openspiel(game, mf.solve(game, tol=tol, progress=False).policy)
        ours, cut = time.process_time() - began, bool(score > TOLERANCE)
        scored = f"{NashConv(theirs, policy).nash_conv():.0e}"
        rows.append(
            [
                f"`{name}`",
                rate,
                f"{spent:.3g}, to {score:.0e}",
                f"{ours:.2f}, to {scored}",
                f"{'at least ' * cut}{spent / ours:.0f}",
            ]
        )
    options.table("openspiel", ["game", "its best rate", "OpenSpiel, s", "ours, s", "ratio"], rows)
