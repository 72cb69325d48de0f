"""The time of a pass, of a first-order step and of a small solve: beside the release, SciPy, or a second thread.

A pass is one call of `mf.exploitability`, and a step is one of `AcceleratedMirrorDescent` with its scoring. Times are
by the wall clock, so both cores must be idle.
"""

import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from operator import call

import numpy as np
import torch
from scipy import sparse

import mfoml_torch as mf
from benchmarks.measuring import built_in, processes, release, timing

SMALL = ["left_right", "rock_paper_scissors", "beach_bar", "congestion", "random_linear", "sis(5)", "sis"]
LARGE = ["congested_crowd", "crowd_motion(20, 100, 100)", "nonlocal_aversion", "aiyagari_path"]
# For each thing to compare with, the games of each task. `--games` takes the place of all these.
CASES = {
    "release": {"solve": SMALL, "step": built_in.LITERATURE},
    "SciPy": {"pass": [*LARGE, "trade_crowding", "ev_charging"]},
    "two-threads": {"pass": LARGE, "step": LARGE},
}
CHOICES = {"beside": list(CASES)}
OPTIONS = CHOICES | {"games": [""], "count": 20, "repeats": 5, "release": release.COMMIT}
QUICK = {"games": ["trade_crowding(6, 30, 50, 2)"], "count": 2, "repeats": 1, "release": release.at_hand()}


def scipy_loops(game: mf.Game, policy: torch.Tensor) -> Callable[[], float]:
    """Return a function that scores `policy` `[T, S, A]` with no checks. Its matrices are built beforehand."""
    horizon, n_states, n_actions = game.shape
    steps, choices, initial = torch.arange(horizon), policy.numpy(), game.initial.numpy()
    probabilities = game.transition(steps[0], policy[0] / n_states).expand(game.successors.shape)
    pairs = np.arange(n_states * n_actions).repeat(probabilities.shape[-1])
    entries = probabilities.numpy().ravel(), (pairs.astype(np.int32), game.successors.int().numpy().ravel())
    kernel = sparse.csr_array(entries, shape=(n_states * n_actions, n_states))
    transpose = kernel.T.tocsr()
    barrier = None if game.action_mask is None else np.where(game.allowed, 0, -np.inf)

    def score() -> float:
        flow, mass = np.empty_like(choices), initial
        for t in range(horizon):
            mass = transpose @ np.multiply(mass[:, None], choices[t], out=flow[t]).ravel()
        rewards = game.reward(steps, torch.from_numpy(flow)).expand(game.shape).numpy()
        values = 0 * mass if game.terminal_reward is None else game.terminal_reward(torch.from_numpy(mass)).numpy()
        earned = mass @ values
        for t in reversed(range(horizon)):
            q = rewards[t] + (kernel @ (game.discount * values)).reshape(n_states, n_actions)
            # NumPy's own maximum over a short last axis is several times slower, and would flatter the library.
            values = torch.from_numpy(q if barrier is None else q + barrier[t]).amax(-1).numpy()
            earned = np.vdot(flow[t], rewards[t]) + game.discount * earned
        return initial @ values - earned

    return score


@torch.no_grad()
def per_pass(name: str, count: int, by_scipy: bool = False) -> float:
    """Return the median seconds of scoring the uniform policy."""
    policy = built_in.uniform(game := built_in.build(name))
    score = scipy_loops(game, policy) if by_scipy else partial(mf.exploitability, game, policy)
    np.testing.assert_allclose(score(), mf.exploitability(game, policy), rtol=1e-9)
    return float(np.median([timing.seconds(score, clock=time.perf_counter) for _ in range(count)]))


def per_step(name: str, count: int) -> float:
    """Return the mean seconds of the steps after the first, which holds the set-up."""
    options = {"tol": 0, "max_steps": 1 + count, "strict": False, "progress": False}
    history = mf.solve(built_in.build(name), mf.AcceleratedMirrorDescent(), **options).history
    if len(history) < 3:
        raise SystemExit(f"{name}: the solve ended within a step, so there is none to time.")
    return (history[-1].seconds - history[1].seconds) / (len(history) - 2)


def per_solve(name: str, _: int) -> float:
    """Return the seconds of a default solve. The game is new, so that nothing is known of it from an earlier turn."""
    return timing.seconds(partial(mf.solve, built_in.build(name), progress=False), clock=time.perf_counter)


TASKS = {"pass": per_pass, "step": per_step, "solve": per_solve}


@contextmanager
def sides(beside: str, commit: str) -> Iterator[tuple[processes.Worker, processes.Worker]]:
    """Give what runs a task for the other side, and what runs it for the checkout on one thread."""
    if beside == "release":
        with release.workers(commit) as workers:
            yield workers
    elif beside == "SciPy":
        with processes.worker() as ours:
            yield (lambda *case: ours(*case, True)), ours
    else:
        with processes.worker(**processes.threads(2)) as two, processes.worker() as ours:
            yield two, ours


def main(options: Namespace) -> None:
    """Time the two sides in turn, after a warm-up of each."""
    rows = []
    for beside in options.beside:
        with sides(beside, options.release) as workers:
            for task, names in CASES[beside].items():
                for name in options.games if any(options.games) else names:
                    runs = timing.in_turn(call, workers, 1 + options.repeats, TASKS[task], name, options.count)
                    times = timing.compared(*(side[1:] for side in runs))
                    rows.append([f"`{name}`", built_in.unknowns(name), task, beside, *times])
    options.table("steps", ["game", "unknowns", "task", "beside", "theirs, ms", "ours, ms", "ours over theirs"], rows)
