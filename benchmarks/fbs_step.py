"""Seconds per step of FBS on `building_evacuation()`, beside MFGLib's. Needs MFGLib."""

import time
from argparse import Namespace

import torch
from mfglib.alg import OccupationMeasureInclusion

import mfoml_torch as mf
from benchmarks.peers.mfglib_games import TWINS

STEP_SIZE = 0.001
OPTIONS = {"game": "building_evacuation()", "steps": 20}
QUICK = {"game": "beach_bar()", "steps": 2}
CHOICES = {"game": list(TWINS)}


def main(options: Namespace) -> None:
    """Time the same steps in both libraries, set-up included and exploitability left out."""
    game, env = (make() for make in TWINS[options.game])

    began, solver = time.perf_counter(), mf.FBS(STEP_SIZE)
    ours = solver.init(game)
    for _ in range(options.steps):
        ours = solver.step(game, ours)
    our_seconds = (time.perf_counter() - began) / options.steps

    began, peer = time.perf_counter(), OccupationMeasureInclusion(alpha=STEP_SIZE)
    theirs = peer.init_state(env, torch.full((env.T + 1, *env.S, *env.A), 1 / env.n_actions))
    for _ in range(options.steps):
        theirs = peer.step_next_state(theirs, None, None)
    their_seconds = (time.perf_counter() - began) / options.steps

    difference = (ours.flow - theirs.d.view(game.shape)).abs().max()
    row = [f"{our_seconds:.4f}", f"{their_seconds:.3f}", f"{their_seconds / our_seconds:.0f}", f"{difference:.0e}"]
    options.table("fbs_step", ["ours, s", "MFGLib, s", "ratio", "largest difference in flow"], [row])
