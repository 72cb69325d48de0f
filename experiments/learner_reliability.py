"""`model_based` beside the paper's learner at its best step size, on small random games: 100 agents, noise 0.5."""

import itertools

import harness
import numpy as np
from game_family import MONOTONE_REWARDS, member

import mfoml_torch as mf

STEP_SIZES = (0.005, 0.02, 0.1)


def is_small(number: int) -> bool:
    """Tell whether a member of the family is small, and has crowds that repel."""
    game = member(number).game
    return 3 <= game.horizon <= 6 and 3 <= game.n_states <= 6 and game.reward.kind in MONOTONE_REWARDS


def run(number: int, step_size: float | None, seed: int, iterations: int) -> tuple[float, float]:
    """Return the regret, and that of the first iteration. No step size stands for `model_based`."""
    game = member(number).game
    game.reward.scale = 1  # so that the noise means the same in all games
    env = mf.Population(game, 100, reward_noise=0.5)
    learner = mf.MFOML(env, mf.FBS(step_size), seed=seed) if step_size else mf.MFOML.model_based(env, seed=seed)
    monitor = harness.learn(learner, game, iterations)
    return monitor.regret, monitor.regrets[0]


def main() -> None:
    """Write a row for each game. The first number is one that the learner was not developed on."""
    options = harness.options(
        __doc__, "learner_reliability", first=30_000, games=10, seeds=10, iterations=50, workers=0
    )
    numbers = list(itertools.islice(filter(is_small, itertools.count(options.first)), options.games))
    cases = itertools.product(numbers, (None, *STEP_SIZES), range(options.seeds), [options.iterations])
    results, rows = harness.in_parallel(run, cases, options.workers), []
    for number in numbers:
        (ours, floor), *others = (
            np.mean([x for case, x in results.items() if case[:2] == (number, step)], 0) for step in (None, *STEP_SIZES)
        )
        paper = min(regret for regret, _ in others)
        figures = f"{floor:.0f}", f"{paper:.0f}", f"{ours:.0f}", f"{paper / ours:.1f}", f"{paper / floor:.1f}"
        rows.append([member(number).description, *figures])
    header = ["game", "floor", "the paper's", "`model_based`", "times less", "the most that the floor allows"]
    harness.table(options.out / "random_games.md", header, rows)


if __name__ == "__main__":
    main()
