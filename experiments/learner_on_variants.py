"""Learning stationary games and several populations: the share of the first exploitability that is left."""

import statistics
import time

import harness
import torch
from torch import Tensor, nn

import mfoml_torch as mf
from mfoml_torch.games.parts import FixedKernel


class Rivalry(nn.Module):
    """Each pair has its appeal, which falls with one's own crowd, and rises or falls with the others' in that state."""

    def __init__(self, appeal: Tensor, feelings: Tensor) -> None:
        super().__init__()
        self.appeal, self.feelings = nn.Parameter(appeal, False), nn.Parameter(feelings, False)  # [P, S, A], [P, P]

    def forward(self, t: Tensor, flow: Tensor) -> Tensor:
        crowds = flow.shape[-2] * flow.sum(-1)
        met = self.feelings @ crowds if self.appeal.ndim == 3 else self.feelings[0] * crowds
        return self.appeal + met.unsqueeze(-1)


class Drift(nn.Module):
    """Chances whose logits are linear in the masses of one's own population."""

    def __init__(self, logits: Tensor, slopes: Tensor) -> None:
        super().__init__()
        self.logits, self.slopes = nn.Parameter(logits, False), nn.Parameter(slopes, False)

    def forward(self, t: Tensor, flow: Tensor) -> Tensor:
        return (self.logits + torch.einsum("...m,msan->...san", flow.sum(-1), self.slopes)).softmax(-1)


def random_game(seed: int, stationary: bool, count: int, n_states: int = 5, coupled: bool = False) -> mf.Game:
    """Return a game with 3 actions and `count` populations. A finite one has 10 steps."""
    generator = torch.Generator().manual_seed(seed)

    def normal(*shape: int) -> Tensor:
        return torch.randn(shape, generator=generator, dtype=torch.float64)

    own, mixed = (*[count] * (count > 1), n_states), normal(count, count) / count**0.5
    reward = Rivalry(normal(*own, 3), (mixed - mixed.T) / 4 - torch.eye(count))
    logits = 2 * normal(n_states, 3, n_states)
    transition = Drift(logits, normal(n_states, *logits.shape)) if coupled else FixedKernel(logits.softmax(-1))
    shares = None if count == 1 else (normal(count) / 3).softmax(-1)
    horizon, discount = (None, 0.9) if stationary else (10, 1.0)
    return mf.Game(reward, transition, normal(*own).softmax(-1), horizon, 3, discount=discount, shares=shares)


GAMES = {
    "stationary": (True, 1),
    "stationary, moves read the flow": (True, 1, 5, True),
    "3 populations": (False, 3),
    "3 populations, stationary": (True, 3),
    "3 populations of 25 states": (False, 3, 25),
    "100 populations of 2 states": (False, 100, 2),
}
BUILT_IN = {
    "aiyagari(n=8)": lambda: mf.games.aiyagari(n=8),
    "predator_prey(horizon=5, n=3)": lambda: mf.games.predator_prey(horizon=5, n=3),
}


def left(name: str, learner: str, seed: int, iterations: int) -> tuple[float, float]:
    """Return the share that is left, and the seconds of CPU."""
    game = BUILT_IN[name]() if name in BUILT_IN else random_game(seed, *GAMES[name])
    n_agents = 300 if game.shares is None else max(300, 30 * len(game.shares))
    env = mf.Population(game, n_agents, reward_noise=0.5, horizon=game.horizon or 30)
    networks = {"reward": mf.MLPReward(), "transition": mf.MLPTransition()} if learner == "neural" else {}
    made = mf.MFOML(env, seed=seed) if learner == "default" else mf.MFOML.model_based(env, seed=seed, **networks)
    first, began = mf.exploitability(game, made.policy).item(), time.process_time()
    return harness.learn(made, game, iterations).exploitabilities[-1] / first, time.process_time() - began


def main() -> None:
    """Run each learner on a new random game for each seed."""
    defaults = {"iterations": 20, "seeds": 5, "games": [*GAMES, *BUILT_IN], "learners": ["model_based", "default"]}
    options, rows = harness.options(__doc__, "learner_on_variants", **defaults), []
    for name in options.games:
        for learner in options.learners:
            runs = [left(name, learner, seed, options.iterations) for seed in range(options.seeds)]
            shares, seconds = zip(*runs, strict=True)
            figures = f"{statistics.median(shares):.2%}", f"{max(shares):.2%}", f"{statistics.median(seconds):.0f}"
            rows.append([name, learner, *figures])
    harness.table(options.out / "left.md", ["game", "learner", "median", "worst", "seconds"], rows)


if __name__ == "__main__":
    main()
