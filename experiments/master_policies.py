"""`MasterLearner` with its defaults: on the games that it was developed on, and on others that were held out."""

import statistics
import time
from collections import deque

import harness
import torch
from torch import Tensor, nn

import mfoml_torch as mf
from mfoml_torch.engine.structure import Structure
from mfoml_torch.game.game import lowered, replaced
from mfoml_torch.game.master import CheckedPolicy
from mfoml_torch.learning.master.histories import Histories
from mfoml_torch.learning.master.paths import Paths, Sampler


class Shocked(nn.Module):
    """A module of a game without shocks. As a reward it gets `extra` `[Z, S, A]` on top."""

    def __init__(self, module: nn.Module, extra: Tensor | None = None) -> None:
        super().__init__()
        self.module, self.extra, self.successors = module, extra, getattr(module, "successors", None)

    def forward(self, *arguments: Tensor) -> Tensor:
        result = self.module(*arguments[:-1])
        return result if self.extra is None else result + self.extra[arguments[-1]]


def shocked(game: mf.Game, discount: float = 1.0) -> mf.Game:
    """Return the game with three shocks, each of which adds a wave over the states and a tilt over the actions."""
    generator, shape = torch.Generator().manual_seed(0), (3, *game.initial.shape[:-1], 1, 1)
    phases, tilts = (torch.randn(shape, generator=generator, dtype=torch.float64) for _ in range(2))
    wave = (3 * phases + torch.linspace(0, 8, game.n_states).unsqueeze(-1)).cos()
    extra = Structure(lowered(game)[0]).scale * (wave + tilts * torch.linspace(-0.5, 0.5, game.n_actions))
    return mf.Game(
        Shocked(game.reward, extra),
        Shocked(game.transition),
        game.initial,
        game.horizon,
        game.n_actions,
        discount=discount,
        terminal_reward=game.terminal_reward and Shocked(game.terminal_reward),
        action_mask=game.action_mask,
        shocks=mf.Shocks([0.5, 0.3, 0.2], [[0.7, 0.3, 0], [0.2, 0.6, 0.2], [0.02, 0.28, 0.7]]),
    )


DEVELOPED = {
    "moving_bar": mf.games.moving_bar,
    "moving_bar, many starts": mf.games.moving_bar,
    "moving_bar(50)": lambda: mf.games.moving_bar(50),
    "economy": mf.games.economy,
    "new_strain": mf.games.new_strain,
}
HELD_OUT = {
    "ad_auction": lambda: shocked(mf.games.ad_auction(7, 14)),
    "crowd_motion": lambda: shocked(mf.games.crowd_motion(7, 8, 8), 0.9),
    "ev_charging": lambda: shocked(mf.games.ev_charging(8, 21, 5), 0.95),
    "garnet": lambda: shocked(mf.games.garnet(8)),
    "kuramoto": lambda: shocked(mf.games.kuramoto(7, 32, dt=0.15), 0.9),
    "predator_prey": lambda: shocked(mf.games.predator_prey(6)),
    "beach_bar, many starts": lambda: mf.games.beach_bar(10, 20, 8),
}


def starts(count: int, n_states: int, seed: int) -> Tensor:
    """Return bell-shaped distributions `[count, S]` with random centres and widths."""
    centres, widths = torch.rand(2, count, 1, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
    return (-(((torch.linspace(0, 1, n_states) - centres) / (0.1 + 0.25 * widths)) ** 2)).softmax(-1)


def with_foresight(game: mf.Game, policy: nn.Module, count: int = 32) -> float:
    """Return MFAX's measure: the mean gain of an agent who knows all shocks beforehand."""
    sampler, histories = Sampler(game), game.shocks.sample(game.horizon, count, torch.Generator().manual_seed(0))
    choose = CheckedPolicy("policy", policy, game.layout, game.n_actions).at
    paths = Paths(sampler, choose, Histories(histories.T, torch.ones(histories.T.shape)), sampler.initial, None)
    return paths.gains(deque(paths.backward(), 1)[0].values)[0].mean().item()


def run(name: str, epochs: int, seed: int) -> list[str]:
    """Return a row: what is left as a share of the uniform policy's exploitability, and the time of training."""
    game, many = (DEVELOPED | HELD_OUT)[name](), name.endswith("starts")
    learner, began = (
        mf.MasterLearner(game, starts=starts(64, game.n_states, 0) if many else None, seed=seed),
        time.time(),
    )
    harness.fit(learner, epochs)
    seconds, policy = time.time() - began, learner.policy

    def uniform(t: Tensor, *_: Tensor) -> Tensor:
        allowed = torch.ones(game.n_actions) if game.action_mask is None else game.action_mask
        allowed = allowed.expand(game.horizon, *game.initial.shape, -1)[t].double()
        return allowed / allowed.sum(-1, keepdim=True)

    with torch.no_grad():
        bound, unit = mf.exploitability_bound(game, policy), mf.exploitability_bound(game, uniform).lower
        cases = [replaced(game, initial=x) for x in starts(20, game.n_states, 1)] if many else [game]
        try:
            shares = [(mf.exploitability(x, policy) / mf.exploitability(x, uniform)).item() for x in cases]
            exact = f"{statistics.median(shares):.2%}" + f" ({max(shares):.2%})" * many
        except ValueError:  # the tree is too large
            exact = ""
        foresight = f"{with_foresight(game, policy):.3g}" if game.shocks else ""
    return [
        name,
        f"{unit:.3g}",
        exact,
        f"{bound.lower / unit:.2%} to {bound.upper / unit:.2%}",
        foresight,
        f"{seconds:.0f}",
    ]


def main() -> None:
    """Write the table."""
    options = harness.options(__doc__, "master_policies", games=[*DEVELOPED, *HELD_OUT], epochs=40, seed=0, workers=1)
    rows = harness.in_parallel(run, [(name, options.epochs, options.seed) for name in options.games], options.workers)
    header = ["game", "uniform policy", "left, exactly", "bound", "with foresight", "seconds"]
    harness.table(options.out / "master_policies.md", header, rows.values())


if __name__ == "__main__":
    main()
