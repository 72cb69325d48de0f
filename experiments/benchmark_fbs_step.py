"""Seconds per step of FBS on `building_evacuation()`, beside MFGLib's, on one thread. Needs MFGLib."""

import time

import harness
import torch
from mfglib.alg import OccupationMeasureInclusion
from mfglib_games import TWINS

import mfoml_torch as mf

STEP_SIZE = 0.001


def main() -> None:
    """Time the same steps in both libraries, set-up included and exploitability left out."""
    options = harness.options(__doc__, "benchmark_fbs_step", steps=20)
    torch.set_num_threads(1)
    game, env = (make() for make in TWINS["building_evacuation()"])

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
    harness.table(options.out / "fbs_step.md", ["ours, s", "MFGLib, s", "ratio", "largest difference in flow"], [row])


if __name__ == "__main__":
    main()
