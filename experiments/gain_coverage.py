"""How often the interval of `deviation_gain` holds the exploitability, how wide it is, and how long it takes."""

import time
from typing import Any

import agent_simulators
import harness
import numpy as np
import play_games
import simulators
import torch
from torch import Tensor

import mfoml_torch as mf


def simulator(name: str) -> tuple[mf.Game, Any]:
    """Return a game, which is for scoring alone, and its environment."""
    if name == "Channel":
        return agent_simulators.channel_game(), agent_simulators.Channel()
    if name == "Servers":
        return agent_simulators.servers_game(), agent_simulators.Servers()
    if name in play_games.SHAPES:
        game, _ = play_games.build(name)
        return game, mf.Population(game, 200, reward_noise=0.5)
    return simulators.job(name)[:2]


def policies(game: mf.Game) -> dict[str, Tensor]:
    """Return an equilibrium, that with a fifth of uniform play, its likeliest actions, and the uniform policy."""
    uniform, solved = mf.policy_from_flow(game.allowed.double()), mf.solve(game, tol=1e-4).policy
    likeliest = torch.nn.functional.one_hot(solved.argmax(-1), game.n_actions).double()
    return {"equilibrium": solved, "blurred": solved.lerp(uniform, 0.2), "deterministic": likeliest, "uniform": uniform}


def main() -> None:
    """Write a row for each simulator, policy and number of episodes. Shares are of the uniform policy's value."""
    kinds = ["equilibrium", "blurred", "deterministic"]
    defaults = {"simulators": ["Channel", "Servers"], "policies": kinds, "episodes": [200, 2000], "seeds": 20}
    options, rows = harness.options(__doc__, "gain_coverage", **defaults), []
    torch.set_num_threads(1)
    for name in options.simulators:
        game, env = simulator(name)
        tables = policies(game)
        scale = mf.exploitability(game, tables["uniform"]).item()
        for kind in options.policies:
            truth = mf.exploitability(game, tables[kind]).item()
            for episodes in options.episodes:
                began = time.process_time()
                gains = [mf.deviation_gain(env, tables[kind], episodes=episodes, seed=s) for s in range(options.seeds)]
                seconds, held = (
                    (time.process_time() - began) / len(gains),
                    sum(x.lower <= truth <= x.upper for x in gains),
                )
                widths = harness.median_and_worst([(x.upper - x.lower) / scale for x in gains], ".1%")
                figures = f"{truth / scale:.1%}", f"{np.median([x.estimate for x in gains]) / scale:.1%}", widths
                rows.append([f"`{name}`", kind, episodes, *figures, f"{held} of {len(gains)}", f"{seconds:.1f}"])
                print(*rows[-1], sep=" | ", flush=True)
    header = ["simulator", "policy", "episodes", "true", "estimate", "width", "held", "seconds"]
    harness.table(options.out / "gain_coverage.md", header, rows)


if __name__ == "__main__":
    main()
