"""The cost of an implicit gradient, beside a cold solve and beside FBS unrolled through qpth. Needs qpth."""

import time
from argparse import Namespace

import qpth  # noqa: F401  (without it, fail before any timing)
from torch import Tensor

import mfoml_torch as mf
from benchmarks.measuring import built_in, processes

ACCURACY = 1e-4
# The parameter of each game's reward that the gradient is for.
PARAMETERS = {
    "congestion(10, 17)": "crowding",
    "building_evacuation()": "aversion",
    "random_linear()": "bias",
    "congestion(3, 3)": "crowding",
}
OPTIONS = {"games": list(PARAMETERS)[:-1], "repeats": 5, "trials": 15, "max_steps": 320}
QUICK = {"games": ["congestion(3, 3)"], "repeats": 1, "trials": 2, "max_steps": 5}
CHOICES = {"games": list(PARAMETERS)}


def loss(flow: Tensor) -> Tensor:
    """Return a measure of how bunched up the crowd is."""
    return flow.sum(-1).square().sum()


def implicit(name: str) -> tuple[float, float, Tensor]:
    """Return the seconds of a cold forward pass and of the backward pass, and the gradient."""
    game = built_in.build(name)
    parameter, began = getattr(game.reward, PARAMETERS[name]).requires_grad_(), time.perf_counter()
    value = loss(mf.EquilibriumLayer(game)().flow)
    middle = time.perf_counter()
    value.backward()
    return middle - began, time.perf_counter() - middle, parameter.grad


def unrolled(name: str, step_size: float, steps: int) -> tuple[float, Tensor]:
    """Return the seconds of both passes through `steps` steps of FBS, and the gradient."""
    game, solver = built_in.build(name), mf.FBS(step_size, projection="qpth")
    parameter, began = getattr(game.reward, PARAMETERS[name]).requires_grad_(), time.perf_counter()
    state = solver.init(game)
    for _ in range(steps):
        state = solver.step(game, state)
    loss(state.flow).backward()
    return time.perf_counter() - began, parameter.grad


@processes.memory_limit(12)
def main(options: Namespace) -> None:
    """Time the layer on each game. On the first, double the unrolled steps until their gradient is as good."""
    runs = {
        name: min((implicit(name) for _ in range(options.repeats)), key=lambda run: run[0] + run[1])
        for name in options.games
    }
    rows = [[f"`{name}`", f"{one:.3f}", f"{two:.4f}", f"{two / one:.2f}"] for name, (one, two, _) in runs.items()]
    options.table("layer", ["game", "cold forward, s", "backward, s", "their ratio"], rows)

    name, rows, steps = options.games[0], [], 5
    forward, backward, gradient = runs[name]
    step_size = mf.tune(built_in.build(name), mf.FBS, {"step_size": (0.01, 1.0)}, trials=options.trials).step_size
    while steps <= options.max_steps:
        seconds, found = unrolled(name, step_size, steps)
        error = ((found - gradient).norm() / gradient.norm()).item()
        rows.append([steps, f"{error:.0e}", f"{seconds:.1f}", f"{seconds / (forward + backward):.0f}"])
        steps = 2 * (steps if error > ACCURACY else options.max_steps)
    header = [f"steps of FBS({step_size:.2g})", "relative error", "seconds", "times the layer's"]
    options.table("unrolled", header, rows)
