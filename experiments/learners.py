"""The regret of some learners on one set of games, and the share of the first exploitability that they leave."""

import argparse
import itertools
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import agent_simulators
import crowded_moves
import game_family
import harness
import numpy as np
import play_games
import simulators
import variant_games
from lightning.pytorch.callbacks import LambdaCallback
from matplotlib.figure import Figure
from torch import Tensor

import mfoml_torch as mf

EPISODES = 20
# The true game, which is for scoring alone, the environment, and the features that a user would give.
Job = tuple[mf.Game, Any, Mapping[str, Tensor]]
# Each game with its number of agents and its reward noise.
SMALL = {
    "congestion()": (mf.games.congestion, 200, 0.5),
    "beach_bar(6, 8)": (lambda: mf.games.beach_bar(6, 8), 200, 0.5),
    **{f"sis(5), N = {n}": (lambda: mf.games.sis(5), n, 0.0) for n in (3, 6, 20)},
}


def small(name: str, seed: int) -> Job:
    """Return a built-in game."""
    make, n_agents, noise = SMALL[name]
    game = make()
    return game, mf.Population(game, n_agents, reward_noise=noise), {}


def is_small(number: int) -> bool:
    """Tell whether a member of the family of random games is small, and has monotone rewards."""
    game = game_family.member(number).game
    return 3 <= game.horizon <= 6 and 3 <= game.n_states <= 6 and game.reward.kind in game_family.MONOTONE_REWARDS


def member(name: str, seed: int) -> Job:
    """Return the family's game of that number."""
    game = game_family.member(int(name)).game
    game.reward.scale = 1  # so that the noise means the same in all games
    return game, mf.Population(game, 100, reward_noise=0.5), {}


def walk(name: str, seed: int) -> Job:
    """Return a game that no linear model fits."""
    game, places = play_games.build(name)
    return game, mf.Population(game, 200, reward_noise=0.5), {"state_features": places}


def variant(name: str, seed: int) -> Job:
    """Return a game that is stationary or has several populations. A random one is new for each seed."""
    game = variant_games.GAMES[name](seed)
    n_agents = 300 if game.shares is None else max(300, 30 * len(game.shares))
    return game, mf.Population(game, n_agents, reward_noise=0.5, horizon=game.horizon or 30), {}


def crowded(name: str, seed: int) -> Job:
    """Return a game of 500 agents whose moves read the flow."""
    if name == "servers":
        return agent_simulators.servers_game(), agent_simulators.Servers(), {}
    if name.startswith("channel"):
        load = int(name.removeprefix("channel"))
        return agent_simulators.channel_game(load), agent_simulators.Channel(load), {}
    game = (crowded_moves.GAMES | crowded_moves.HELD_OUT)[name]()
    return game, mf.Population(game, 500), {}


class GameSet(NamedTuple):
    """How to make a job from a name and a seed, and the defaults of the options."""

    job: Callable[[str, int], Job]
    games: Iterable[str]
    learners: list[str]
    seeds: int
    iterations: int
    steps: Sequence[float] = (0.003, 0.01, 0.02, 0.05, 0.1, 0.3)  # the step sizes that the paper's learner tries


HELD_OUT_MEMBERS = map(str, itertools.islice(filter(is_small, itertools.count(30_000)), 10))
CROWDED = ["channel8", "channel20", "servers", *crowded_moves.GAMES, *crowded_moves.HELD_OUT]
BOTH = ["model_free", "model_based"]
SETS = {
    "small": GameSet(small, SMALL, ["paper", *BOTH], 10, 50),
    "random": GameSet(member, HELD_OUT_MEMBERS, ["paper", *BOTH], 3, 50, (0.005, 0.02, 0.1)),
    "moves": GameSet(crowded, CROWDED, BOTH, 3, 20),
    "simulators": GameSet(simulators.job, simulators.MAIN, [*BOTH, "features"], 3, 20),
    "walks": GameSet(walk, play_games.SHAPES, [*BOTH, "features"], 5, 20),
    "variants": GameSet(variant, variant_games.GAMES, ["untuned", *BOTH], 5, 20),
}


class Run(NamedTuple):
    """The regret, the exploitability and the seconds of CPU after each iteration."""

    regrets: list[float]
    exploitabilities: list[float]
    seconds: list[float]


def run(game_set: str, name: str, learner: str, step_size: float | None, seed: int, iterations: int) -> Run:
    """Learn one job. Only the learner "paper" takes a step size."""
    game, env, features = SETS[game_set].job(name, seed)
    make, options = {
        "paper": (mf.MFOML, {"solver": step_size and mf.FBS(step_size)}),
        "untuned": (mf.MFOML, {}),
        "model_free": (mf.MFOML.model_free, {}),
        "model_based": (mf.MFOML.model_based, {}),
        "features": (mf.MFOML.model_based, features),
        "neural": (mf.MFOML.model_based, {"reward": mf.MLPReward(), "transition": mf.MLPTransition()}),
    }[learner]
    began, seconds = time.process_time(), []
    clock = LambdaCallback(on_train_epoch_end=lambda *_: seconds.append(time.process_time() - began))
    monitor = harness.learn(make(env, episodes=EPISODES, seed=seed, **options), game, iterations, clock)
    return Run(monitor.regrets, monitor.exploitabilities, seconds)


def row(runs: list[Run]) -> list[str]:
    """Return the figures of a learner's runs on one game. The floor is the first iteration's regret."""
    return [
        f"{np.mean([x.regrets[0] for x in runs]):.1f}",
        harness.interval([x.regrets[-1] for x in runs], ".1f"),
        harness.median_and_worst([EPISODES * x.exploitabilities[-1] / x.regrets[0] for x in runs], ".2%"),
        harness.median_and_worst([x.seconds[-1] for x in runs], ".1f"),
    ]


def picture(games: Mapping[str, Mapping[str, list[Run]]]) -> Figure:
    """Draw each learner's regret, and its exploitability by episodes and by seconds, with a row for each game."""
    figure = Figure(figsize=(11, 6), layout="constrained")
    for (left, middle, right), name in zip(figure.subplots(len(games), 3, squeeze=False), games, strict=True):
        for label, runs in games[name].items():
            episodes, scores = EPISODES * np.arange(1, len(runs[0].regrets) + 1), [x.exploitabilities for x in runs]
            harness.band(left, episodes, [x.regrets for x in runs], label)
            harness.band(middle, episodes, scores, label)
            harness.band(right, np.median([x.seconds for x in runs], 0), scores, label)
        left.set(xlabel="episodes", ylabel="regret", yscale="log")
        middle.set(title=name, xlabel="episodes", ylabel="exploitability", yscale="log", ylim=(1e-3, None))
        right.set(xlabel="seconds of CPU", xscale="log", yscale="log", ylim=middle.get_ylim())
    figure.legend(*left.get_legend_handles_labels(), loc="outside lower center", ncols=len(games[name]))
    figure.suptitle(f"Mean of {len(runs)} seeds, with 95% bands")
    return figure


def main() -> None:
    """Write a row for each game and learner, and draw the first two games. The paper's learner gets its best step."""
    parser = argparse.ArgumentParser(add_help=False)
    parser.add_argument("--set", choices=SETS, default="small")
    game_set = parser.parse_known_args()[0].set
    _, games, learners, seeds, iterations, step_sizes = SETS[game_set]
    defaults = {"set": game_set, "games": list(games), "learners": learners, "seeds": seeds, "iterations": iterations}
    options = harness.options(f"{__doc__} The sets are {', '.join(SETS)}.", "learners", **defaults, workers=0)
    steps = {learner: step_sizes if learner == "paper" else [None] for learner in options.learners}
    groups = [(game_set, name, learner, step) for name in options.games for learner in steps for step in steps[learner]]
    cases = [(*group, seed, options.iterations) for group in groups for seed in range(options.seeds)]
    results = harness.in_parallel(run, cases, options.workers)
    runs = {group[1:]: [x for case, x in results.items() if case[:4] == group] for group in groups}

    best: dict[str, dict[str, list[Run]]] = {name: {} for name in options.games}
    for name, learner in itertools.product(options.games, steps):
        step = min(steps[learner], key=lambda step: sum(x.regrets[-1] for x in runs[name, learner, step]))
        best[name]["the paper's, tuned" if step else learner] = runs[name, learner, step]
    rows = [[f"`{name}`", label, *row(x)] for name in best for label, x in best[name].items()]
    harness.table(options.out / "learners.md", ["game", "learner", "floor", "regret", "left", "seconds"], rows)
    picture({name: best[name] for name in options.games[:2]}).savefig(options.out / "learner_comparison.png", dpi=110)


if __name__ == "__main__":
    main()
