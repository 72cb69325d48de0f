"""The cost of an implicit gradient, beside a cold solve and beside FBS unrolled through qpth. Needs `[qpth]`."""

import resource
import time

import harness
import torch
from torch import Tensor

import mfoml_torch as mf

ACCURACY = 1e-4
GAMES = {
    "congestion(10, 17)": (lambda: mf.games.congestion(10, 17), "crowding"),
    "building_evacuation()": (mf.games.building_evacuation, "aversion"),
    "random_linear()": (mf.games.random_linear, "bias"),
}


def loss(flow: Tensor) -> Tensor:
    """Return a measure of how bunched up the crowd is."""
    return flow.sum(-1).square().sum()


def implicit(name: str) -> tuple[float, float, Tensor]:
    """Return the seconds of a cold forward pass and of the backward pass, and the gradient."""
    game = GAMES[name][0]()
    parameter, began = getattr(game.reward, GAMES[name][1]).requires_grad_(), time.perf_counter()
    value = loss(mf.EquilibriumLayer(game)().flow)
    middle = time.perf_counter()
    value.backward()
    return middle - began, time.perf_counter() - middle, parameter.grad


def unrolled(name: str, step_size: float, steps: int) -> tuple[float, Tensor]:
    """Return the seconds of both passes through `steps` steps of FBS, and the gradient."""
    game, solver = GAMES[name][0](), mf.FBS(step_size, projection="qpth")
    parameter, began = getattr(game.reward, GAMES[name][1]).requires_grad_(), time.perf_counter()
    state = solver.init(game)
    for _ in range(steps):
        state = solver.step(game, state)
    loss(state.flow).backward()
    return time.perf_counter() - began, parameter.grad


def main() -> None:
    """Time the layer on each game. On the first, double the unrolled steps until their gradient is as good."""
    options = harness.options(__doc__, "benchmark_gradients", max_steps=320)
    resource.setrlimit(resource.RLIMIT_DATA, (12 * 2**30, 12 * 2**30))
    torch.set_num_threads(1)
    runs = {name: min((implicit(name) for _ in range(5)), key=lambda run: run[0] + run[1]) for name in GAMES}
    rows = [[f"`{name}`", f"{one:.3f}", f"{two:.4f}", f"{two / one:.2f}"] for name, (one, two, _) in runs.items()]
    harness.table(options.out / "layer.md", ["game", "cold forward, s", "backward, s", "their ratio"], rows)

    name, rows, steps = next(iter(GAMES)), [], 5
    forward, backward, gradient = runs[name]
    step_size = mf.tune(GAMES[name][0](), mf.FBS, {"step_size": (0.01, 1.0)}, trials=15).step_size
    while steps <= options.max_steps:
        seconds, found = unrolled(name, step_size, steps)
        error = abs(found / gradient - 1).item()
        rows.append([steps, f"{error:.0e}", f"{seconds:.1f}", f"{seconds / (forward + backward):.0f}"])
        steps = 2 * (steps if error > ACCURACY else options.max_steps)
    header = [f"steps of FBS({step_size:.2g})", "relative error", "seconds", "times the layer's"]
    harness.table(options.out / "unrolled.md", header, rows)


if __name__ == "__main__":
    main()
