"""`ContinuousLearner` in known games and from play, beside a small PPO on as many episodes, as medians over seeds.

A share is an exploitability over that of the idle policy. Policies are scored after iterations 1, 2, 3, 5, 8, 13 and so
on, and last. The regret is the sum of the played policies' shares, with straight lines between those.
"""

import copy
import time
from functools import cache, partial

import harness
import lightning
import numpy as np
import particle_ppo
import torch
from particle_games import GAMES, MAIN, Simulator, Spec
from particle_scoring import Policy, exploitability, idle

import mfoml_torch as mf

SCORED = 1, 2, 3, 5, 8, 13, 21, 34
EPISODES, REWARD_NOISE = 4, 0.02


def spec_of(name: str) -> Spec:
    """Return the game of a name, or of a call such as `systemic_risk(100)`."""
    return eval(name if "(" in name else f"{name}()", dict(GAMES))


@cache
def idling(name: str, sample: int) -> float:
    """Return the idle policy's exploitability."""
    return exploitability(spec := spec_of(name), idle(spec), sample)


class Copies(lightning.Callback):
    """Keeps the policy after each epoch."""

    def __init__(self) -> None:
        self.policies: list[Policy] = []

    def on_train_epoch_end(self, trainer: lightning.Trainer, learner: mf.ContinuousLearner) -> None:
        self.policies.append(partial(mf.act, copy.deepcopy(learner.policy), generator=torch.Generator().manual_seed(0)))


def run(name: str, method: str, seed: int, iterations: int, agents: int, sample: int) -> list[float]:
    """Return the last share, the seconds, the peak MiB, the regret and the worst share after the first policy."""
    spec, began = spec_of(name), time.process_time()
    env = Simulator(spec, agents, REWARD_NOISE)
    if method == "ppo":
        policies = list(particle_ppo.policies(env, iterations, EPISODES, seed))
    else:
        learner = mf.ContinuousLearner(spec.game() if method == "known" else env, episodes=EPISODES, seed=seed)
        harness.fit(learner, iterations, copies := Copies())
        policies = copies.policies
    seconds, peak = time.process_time() - began, harness.peak()
    last = exploitability(spec, policies[-1], sample) / idling(name, sample)
    steps = [step for step in SCORED if step < iterations and method != "known"]
    shares = [exploitability(spec, policies[step - 1], sample // 4) / idling(name, sample) for step in steps] + [last]
    regret = np.interp(range(iterations), [0, *steps, iterations], [1, *shares]).sum()
    print(f"{name}, {method}, seed {seed}: {last:.2%} in {seconds:.0f} s", flush=True)
    return [last, seconds, peak, regret, max(shares)]


def judged(name: str, agents: int, sample: int) -> list[str]:
    """Write the lower end of the idle policy's `deviation_gain` over the scorer's figure, in the game and by play."""
    spec = spec_of(name)
    sources, policy = (spec.game(), Simulator(spec, agents, REWARD_NOISE)), lambda t, x, noise: idle(spec)(t, x)
    return [
        f"`{name}`",
        *(f"{mf.deviation_gain(source, policy).lower / idling(name, sample):.0%}" for source in sources),
    ]


def main() -> None:
    """Run each method on each game."""
    sizes = {"iterations": 20, "agents": 500, "sample": 4000}
    defaults = {"games": MAIN, "methods": ["known", "play", "ppo", "gain"], "seeds": 3, "workers": 0}
    options = harness.options(__doc__, "continuous_learner", **defaults, **sizes)
    methods, settings = [x for x in options.methods if x != "gain"], [getattr(options, name) for name in sizes]
    cases = [(x, method, seed, *settings) for seed in range(options.seeds) for x in options.games for method in methods]
    results, rows = harness.in_parallel(run, cases, options.workers) if cases else {}, []
    for name, method in dict.fromkeys(case[:2] for case in cases):
        own = np.array([result for case, result in results.items() if case[:2] == (name, method)])
        (_, seconds, _, regret, _), (_, _, peak, _, worst) = np.median(own, 0), own.max(0)
        played = ["", ""] if method == "known" else [f"{regret:.2f}", f"{worst:.2f}"]
        rows.append(
            [f"`{name}`", method, harness.median_and_worst(own[:, 0], ".2%"), f"{seconds:.0f}", f"{peak:.0f}", *played]
        )
    header = ["game", "method", "last share (worst)", "seconds", "peak MiB", "regret", "worst later share"]
    harness.table(options.out / "learners.md", header, rows)
    if "gain" in options.methods:
        rows = [judged(name, options.agents, options.sample) for name in options.games]
        harness.table(options.out / "gains.md", ["game", "in the game", "by play"], rows)


if __name__ == "__main__":
    main()
