"""The default solver on stationary games: Aiyagari's economy, random games, and a large grid. Needs QuantEcon.

Only the economy is set beside QuantEcon, so `--parts random grid` runs without it.
"""

import random
import time
from argparse import Namespace

import numpy as np
import torch
from scipy import optimize, sparse

import mfoml_torch as mf
from benchmarks.measuring import timing
from experiments import harness
from experiments.game_family import member

ECONOMIES = {"aiyagari(100, 12.5)": (100, 12.5), "aiyagari(200, 20)": (200, 20.0)}
DISCOUNTS = (0.5, 0.9, 0.99, 0.999)
CHOICES = {"parts": ["economy", "random", "grid"], "games": list(ECONOMIES)}
OPTIONS = CHOICES | {"repeats": 3, "first": 20_000, "seeds": 200, "side": 100}
QUICK = {"games": ["aiyagari(100, 12.5)"], "repeats": 1, "seeds": 2, "side": 4}


def endless(game: mf.Game, discount: float) -> mf.Game:
    """Return the stationary game that repeats a game's first step."""
    mask = None if game.action_mask is None else game.allowed[0]
    return mf.Game(
        game.reward, game.transition, game.initial, None, game.n_actions, discount=discount, action_mask=mask
    )


def our_capital(n: int, top: float) -> float:
    """Build and solve the game."""
    game = mf.games.aiyagari(n, top)
    return (mf.solve(game, progress=False).flow.sum(-1) @ game.reward.assets).item()


def searched_capital(n: int, top: float) -> float:
    """Clear the capital market by Brent's search, with QuantEcon's sparse `DiscreteDP` for the households."""
    from quantecon.markov import DiscreteDP

    savings = np.linspace(1e-10, top, n)
    assets, incomes = savings.repeat(2), np.tile([0.1, 1.0], n)
    states, actions = np.divmod(np.arange(2 * n * n), n)
    probabilities = np.array([[0.9, 0.1], [0.1, 0.9]])[states % 2].ravel()
    moves = sparse.csr_matrix(
        (probabilities, (np.arange(len(states)).repeat(2), (2 * actions[:, None] + [0, 1]).ravel()))
    )

    def excess(capital: float) -> float:
        interest, wage = 0.33 * capital**-0.67 - 0.05, 0.67 * capital**0.33
        consumption = (wage * incomes + (1 + interest) * assets)[states] - savings[actions]
        enough = consumption.clip(0.01)
        problem = DiscreteDP(np.log(enough) + (consumption - enough) / 0.01, moves, 0.96, states, actions)
        return problem.solve("policy_iteration").mc.stationary_distributions[0] @ assets - capital

    return optimize.brentq(excess, 5, 11, xtol=1e-7)


def economy(name: str, repeats: int) -> list[str]:
    """Run each side once to warm up, and take the least of `repeats` more runs."""
    cells, least = [f"`{name}`"], []
    for side in (searched_capital, our_capital):
        capital = side(*ECONOMIES[name])
        least.append(min(timing.seconds(side, *ECONOMIES[name]) for _ in range(repeats)))
        cells += [f"{capital:.7f}", f"{least[-1]:.2f}"]
    return [*cells, f"{least[1] / least[0]:.2f}"]


def plain_gain(game: mf.Game, policy: torch.Tensor, flow: torch.Tensor) -> tuple[float, float]:
    """Return the exploitability at `flow` by dense policy iteration, and how far that flow is from rest."""
    t, size = torch.tensor(0), (game.n_states, game.n_actions, game.n_states)
    rewards, kernel = game.reward(t, flow).expand(game.shape), game.transition(t, flow)
    if game.successors is not None:
        kernel = kernel.new_zeros(size).scatter_add(-1, game.successors, kernel)

    def values(choices: torch.Tensor) -> torch.Tensor:
        system = torch.eye(game.n_states).double() - game.discount * torch.einsum("sa,san->sn", choices, kernel)
        return torch.linalg.solve(system, (choices * rewards).sum(-1))

    own = best = values(policy)
    for _ in range(50):
        q = (rewards + game.discount * kernel @ best).masked_fill(~game.allowed, -torch.inf)
        best = values(torch.eye(game.n_actions).double()[q.argmax(-1)])
    unrest = (torch.einsum("sa,san->n", flow, kernel) - flow.sum(-1)).abs().max()
    return (flow.sum(-1) @ (best - own)).item(), unrest.item()


def random_game(seed: int) -> tuple[str, int]:
    """Return how a solve at the default tolerance ended, and its steps."""
    finite, scale, *_ = member(seed)
    try:
        game = endless(finite, random.Random(seed).choice(DISCOUNTS))
        solution = mf.solve(game, strict=False, max_seconds=20, progress=False)
    except ValueError:
        return "refused", 0
    gain, unrest = plain_gain(game, solution.policy, solution.flow)
    true = gain <= 1e-8 * scale / (1 - game.discount) and unrest <= 1e-10
    return ("solved" if true else "false claim") if solution.converged else "not solved", solution.steps


def grid(side: int) -> list[str]:
    """Solve a crowd on a grid, in a process of its own."""
    game, began = endless(mf.games.crowd_motion(1, side, side), 0.95), time.process_time()
    solution = mf.solve(game, progress=False)
    peak = harness.peak()
    return [f"{game.n_states:,}", str(solution.steps), f"{time.process_time() - began:.0f}", f"{peak:.0f}"]


def main(options: Namespace) -> None:
    """Write a table for each part. The first seed is one that the solver was not developed on."""
    if "economy" in options.parts:
        header = ["game", "QuantEcon's K", "seconds", "our K", "seconds", "ours over QuantEcon"]
        options.table("aiyagari", header, [economy(name, options.repeats) for name in options.games])
    if "random" in options.parts:
        results = {seed: random_game(seed) for seed in range(options.first, options.first + options.seeds)}
        rows = []
        for end in ("solved", "not solved", "refused", "false claim"):
            steps = {seed: count for seed, (ended, count) in results.items() if ended == end}
            typical = f"{np.median(list(steps.values())):.0f}" if steps else ""
            rows.append([end, str(len(steps)), typical, "" if end == "solved" else " ".join(map(str, steps))])
        options.table("random", ["end", "games", "median steps", "seeds"], rows)
    if "grid" in options.parts:
        header = ["states", "steps", "seconds", "peak MiB"]
        options.table("grid", header, [options.alone(grid, options.side)])
