"""Time and memory of learning: a crowd of 1,000 on a 10 x 10 grid, and a long run whose store of episodes is full."""

import time
from argparse import Namespace

from lightning.pytorch.callbacks import LambdaCallback

import mfoml_torch as mf
from experiments import harness

LEARNERS = ["explorer 0.0003", "all 0.001", "all 0.003", "all 0.01", "all 0.03", "model_free", "linear", "neural"]
OPTIONS = {"learners": LEARNERS, "side": 10, "iterations": 50, "long": 1000}
QUICK = {"learners": ["all 0.01", "neural"], "side": 3, "iterations": 1, "long": 2}
CHOICES = {"learners": LEARNERS}


def crowd(kind: str, side: int, iterations: int) -> list[str]:
    """Return a table row for one learner. A tabular one is named by whom it observes and its step size."""
    game = mf.games.crowd_motion(length=side, width=side)
    env, began = mf.Population(game, 1000, reward_noise=0.5), time.perf_counter()
    if kind == "model_free":
        learner = mf.MFOML.model_free(env)
    elif kind in ("linear", "neural"):
        networks = {"reward": mf.MLPReward(), "transition": mf.MLPTransition()} if kind == "neural" else {}
        learner = mf.MFOML.model_based(env, **networks)
    else:
        observe, step_size = kind.split()
        learner, kind = (
            mf.MFOML(env, mf.FBS(float(step_size)), observe=observe),
            f"tabular, {observe}, step {step_size}",
        )
    monitor = harness.learn(learner, game, iterations)
    figures = f"{monitor.regret:.0f}", f"{monitor.exploitabilities[-1]:.2g}", f"{time.perf_counter() - began:.0f}"
    return [kind, *figures, f"{harness.peak():.0f}"]


def long_run(iterations: int) -> list[list[object]]:
    """Return the peak memory at four points of a run whose store fills in 50 iterations."""
    game, peaks = mf.games.congestion(), []
    env = mf.Population(game, 200, reward_noise=0.5)
    learner = mf.MFOML.model_based(env, reward=mf.MLPReward(), fit_steps=5)
    harness.learn(learner, game, iterations, LambdaCallback(on_train_epoch_end=lambda *_: peaks.append(harness.peak())))
    return [[k, f"{peaks[k - 1]:.0f}"] for k in (iterations // part for part in (10, 4, 2, 1)) if k]


def main(options: Namespace) -> None:
    """Run each case in a fresh process, one after another."""
    rows = [options.alone(crowd, kind, options.side, options.iterations) for kind in options.learners]
    options.table("crowd", ["learner", "regret", "last exploitability", "seconds", "peak MiB"], rows)
    options.table("long_run", ["iterations", "peak MiB"], options.alone(long_run, options.long))
