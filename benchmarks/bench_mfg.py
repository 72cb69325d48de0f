"""Bench-MFG's stationary games: the best of its own solvers, beside `mf.solve`. Needs Bench-MFG.

Its other games are left out: three have transitions that jump with the flow, and one does not run.

We score both sides, since its own score is off by up to 20. Our seconds include the conversion, and its own leave out
compiling.
"""

import contextlib
import io
import time
from argparse import Namespace
from typing import Any, NamedTuple

import benchmfg
import numpy as np
import torch
from torch import Tensor, nn

import mfoml_torch as mf

TOLERANCE = 1e-8
GAMES = [
    "contraction_game",
    "four_rooms_obstacles",
    "lasry_lions_chain",
    "multiple_equilibria",
    "no_interaction_game",
    "rock_paper_scissors",
]
# Each of its methods and their variants, and the rates of its README's sweep. All else is as it comes.
METHODS = {
    **{f"mirror descent, {rate}": ("omd", f"omd.learning_rate={rate}") for rate in (0.005, 0.05, 0.5)},
    "fixed point": ("damped_fixed_point", "dampedfp.lambda_schedule=pure"),
    "damped fixed point": ("damped_fixed_point", "dampedfp.lambda_schedule=damped"),
    "fictitious play": ("damped_fixed_point", "dampedfp.lambda_schedule=fictitious_play"),
    "policy iteration": ("pi", "pi.variant=policy_iteration"),
    "smooth policy iteration": ("pi", "pi.variant=smooth_policy_iteration"),
    "Boltzmann policy iteration": ("pi", "pi.variant=boltzmann_policy_iteration"),
    "particle swarm": ("pso",),
}
OPTIONS = CHOICES = {"games": GAMES, "methods": list(METHODS)}
QUICK = {"games": ["no_interaction_game"], "methods": ["fixed point"]}


class Moves(nn.Module):
    """An environment's transitions, tabulated once."""

    def __init__(self, env: Any) -> None:
        super().__init__()
        shape, masses = (env.N_states, env.N_actions, env.N_noises), env.stationary_mean_field
        targets = [env.transition(masses, *index) for index in np.ndindex(shape)]
        self.register_buffer("successors", torch.tensor(targets).view(shape))
        self.register_buffer("probabilities", torch.tensor(env.noise_prob, dtype=torch.float64))

    def forward(self, t: Tensor, flow: Tensor) -> Tensor:
        return self.probabilities


def converted(env: Any, initial: np.ndarray) -> mf.Game:
    """Return a game that calls the environment's own reward, one entry at a time."""

    def reward(t: int, flow: Tensor) -> np.ndarray:
        masses = flow.sum(-1).numpy(force=True)
        return np.reshape([env.reward(masses, *pair) for pair in np.ndindex(flow.shape)], flow.shape)

    return mf.Game.from_functions(reward, Moves(env), initial, None, env.N_actions, discount=env.gamma)


class Run(NamedTuple):
    """The exact exploitability of a run's last policy, the peer's own figure for it, and the seconds to that figure."""

    exact: float
    own: float
    seconds: float


class Stopwatch(list):
    """The peer's logger: it keeps the processor time of each iteration."""

    def log_iteration(self, iteration: int, exploitability: float, *_: Any) -> None:
        self.append((exploitability, time.process_time()))

    def __bool__(self) -> bool:
        return True


def peer(name: str, method: str, env: Any, policy: np.ndarray, game: mf.Game) -> Run:
    """Run one method. Its clock stops when it first comes within 1%, or float32's rounding, of its last figure."""
    algorithm, *settings = METHODS[method]
    overrides = [f"environment={name}", f"algorithm={algorithm}", *(f"algorithm.{each}" for each in settings)]
    env.stationary_mean_field = game.initial.numpy().copy()  # each run overwrites it
    np.random.seed(0)  # the peer draws from the global generator
    solver, watch = benchmfg.make_solver(overrides, environment=env, initial_policy=policy), Stopwatch()
    began = time.process_time()
    with contextlib.redirect_stderr(io.StringIO()):
        last = np.reshape(solver.eval(logger=watch)[0], game.shape).astype(float)
    own = float(watch[-1][0])
    seconds = next(clock for figure, clock in watch if figure <= max(1.01 * own, 1e-6)) - began
    return Run(mf.exploitability(game, last / last.sum(-1, keepdims=True)).item(), own, seconds)


def ours(env: Any, initial: np.ndarray, policy: np.ndarray, tol: float) -> tuple[float, float]:
    """Return the exploitability and the seconds, with the conversion, from the peer's first policy."""
    began = time.process_time()
    solution = mf.solve(converted(env, initial), tol=tol, initial_policy=policy, strict=False, progress=False)
    return solution.exploitability, time.process_time() - began


def compare(name: str, methods: list[str]) -> list[str]:
    """Find the peer's best method, the quickest among equals, and time both sides on a second, warm run."""
    np.random.seed(0)
    env, policy = benchmfg.make_environment([f"environment={name}"])
    initial = np.array(env.stationary_mean_field, dtype=float)
    game = converted(env, initial)
    reached, _ = ours(env, initial, policy, TOLERANCE)
    scores = {method: max(peer(name, method, env, policy, game).exact, TOLERANCE) for method in methods}
    mark = min(scores.values())
    runs = {method: peer(name, method, env, policy, game) for method in methods if scores[method] == mark}
    best = min(runs, key=lambda method: runs[method].seconds)
    run, to_mark, to_end = runs[best], ours(env, initial, policy, mark)[1], ours(env, initial, policy, TOLERANCE)[1]
    theirs = [best, f"{run.exact:.0e}", f"{run.own:.0e}", f"{run.seconds:.2g}"]
    return [f"`{name}`", *theirs, f"{to_mark:.2g}", f"{run.seconds / to_mark:.2g}", f"{to_end:.2g}, to {reached:.0e}"]


def main(options: Namespace) -> None:
    """Write a row for each game."""
    header = ["game", "its best", "ends at", "by its own score", "its s", "ours to that, s", "ratio", "ours to 1e-8, s"]
    options.table("bench_mfg", header, [compare(name, options.methods) for name in options.games])
