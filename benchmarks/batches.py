"""Variants of a game through the layer, forward and back: as one batch, beside a loop over them.

The gain is on the loop of an earlier commit, which `--release` names.
"""

import statistics
import time
from argparse import Namespace
from operator import call

import torch

import mfoml_torch as mf
from benchmarks.measuring import built_in, release, timing

# The tensor that varies in each game. Each of its entries is multiplied by a factor between 0.5 and 1.5.
VARIED = {
    "congestion(8, 13)": "reward.crowding",
    "congestion()": "initial",
    "beach_bar()": "transition.p_still",
    "equilibrium_price()": "reward.demand",
    # With this loss, the next has a gradient only at a temperature.
    "ev_charging(12, 15, 3)": "terminal_reward.cost",
    "random_linear()": "reward.bias",
    "sis(10)": "transition.recovery_rate",
    "garnet(10)": "reward.base",
    "linear_quadratic()": "initial",
    "predator_prey(5, 3)": "reward.aversion",
    "building_evacuation(4, 2, 4, 4)": "reward.aversion",
    "aiyagari(20, 12.5)": "reward.depreciation",
    "congestion(3, 3)": "reward.crowding",
}
EARLIER = "9cf0568"
OPTIONS = {"games": list(VARIED)[:4], "temperatures": [0.0, 0.1], "size": 64, "repeats": 3, "release": EARLIER}
QUICK = {"games": ["congestion(3, 3)"], "size": 5, "repeats": 1, "release": release.at_hand()}
CHOICES = {"games": list(VARIED)}


def both_passes(name: str, temperature: float, size: int, batched: bool) -> tuple[float, list[float]]:
    """Return the processor time and the gradient. The layer is new, so that its first solve is cold."""
    game, varied = built_in.build(name), VARIED[name]
    layer, own = mf.EquilibriumLayer(game, temperature=temperature), game.state_dict()[varied]
    factors = 0.5 + torch.rand(size, *own.shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    values = own * factors.requires_grad_()
    if varied == "initial":
        values = values / values.sum(-1, keepdim=True)
    began = time.process_time()
    flows = (
        layer({varied: values}, batched=True).flow
        if batched
        else torch.stack([layer({varied: x}).flow for x in values])
    )
    flows.sum(-1).square().sum().backward()
    return time.process_time() - began, factors.grad.flatten().tolist()


def main(options: Namespace) -> None:
    """Time the earlier loop, the checkout's loop and its batch in turn, after a small run of each."""
    rows = []
    with release.workers(options.release) as (before, now):
        sides = [
            lambda *case: before(both_passes, *case, False),
            lambda *case: now(both_passes, *case, False),
            lambda *case: now(both_passes, *case, True),
        ]
        for name in options.games:
            for temperature in options.temperatures:
                timing.in_turn(call, sides, 1, name, temperature, 5)
                runs = timing.in_turn(call, sides, options.repeats, name, temperature, options.size)
                seconds = [statistics.median(x for x, _ in side) for side in runs]
                looped, batched = (torch.tensor(side[-1][1], dtype=torch.float64) for side in runs[1:])
                figures = [*(f"{x:.2f}" for x in seconds), f"{seconds[0] / seconds[2]:.1f}"]
                error = (batched - looped).abs().max() / looped.abs().max().clamp(min=1)
                rows.append([f"`{name}`", f"`{VARIED[name]}`", f"{temperature:g}", *figures, f"{error:.0e}"])
    header = [
        "game",
        "varied",
        "τ",
        "earlier loop, s",
        "loop, s",
        "batch, s",
        "gain on the earlier loop",
        "gradients differ by",
    ]
    options.table("batches", header, rows)
