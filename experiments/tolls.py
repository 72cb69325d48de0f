"""Learn tolls that move selfish agents to the planner's optimum, on Braess's network and on a crowded line."""

import sys

import harness
import torch
from matplotlib.figure import Figure
from torch import Tensor, nn

import mfoml_torch as mf

NODES = ("start", "A", "before B", "B", "end")
# (node, action): where the link leads, and its cost a + b x for x of the 6 travellers. The stop before B is free,
# and lets both routes through B take their last link in the same step.
LINKS = {
    ("start", 0): ("A", 0, 10),
    ("start", 1): ("before B", 50, 1),
    ("A", 0): ("end", 50, 1),
    ("A", 1): ("B", 10, 1),
    ("before B", 0): ("B", 0, 0),
    ("B", 0): ("end", 0, 10),
    ("end", 0): ("end", 0, 0),
}


def braess() -> mf.Game:
    """Return Braess's network, in which each traveller pays 92 at the equilibrium and 83 at the optimum."""
    moves, (fixed, slope) = torch.zeros(5, 2, 5), torch.zeros(2, 5, 2, dtype=torch.float64)
    for (node, action), (target, a, b) in LINKS.items():
        link = NODES.index(node), action
        moves[link][NODES.index(target)], fixed[link], slope[link] = 1, a, b
    return mf.Game.from_functions(
        lambda t, flow: -fixed - slope * 6 * flow,
        lambda t, flow: moves,
        [1, 0, 0, 0, 0],
        3,
        2,
        action_mask=moves.any(-1),
    )


class Tolled(nn.Module):
    """A reward less a toll for each step and state, or for each step, state and action."""

    def __init__(self, reward: nn.Module, shape: tuple[int, ...]) -> None:
        super().__init__()
        self.reward, self.tolls = reward, nn.Parameter(torch.zeros(shape, dtype=torch.float64))

    def forward(self, t: Tensor, flow: Tensor) -> Tensor:
        return self.reward(t, flow) - self.tolls[t]


def learn_tolls(game: mf.Game, shape: tuple[int, ...], rate: float, steps: int) -> list[float]:
    """Return the welfare at each step of learning. It is scored in the game itself, so tolls are not counted."""
    reward, history = Tolled(game.reward, shape), []
    tolled = mf.Game(reward, game.transition, game.initial, game.horizon, game.n_actions, action_mask=game.action_mask)
    layer, optimizer = mf.EquilibriumLayer(tolled), torch.optim.Adam([reward.tolls], rate, maximize=True)
    for _ in range(steps):
        welfare = mf.social_welfare(game, layer().policy)
        optimizer.zero_grad()
        welfare.backward()
        optimizer.step()
        history.append(welfare.item())
    return history


def main() -> None:
    """Learn tolls on both games, and write the table and the plot."""
    options = harness.options(__doc__, "tolls", steps=100)
    line = mf.games.congestion()
    cases = {"Braess's network": (braess(), (3, 5, 2), 0.1), "congestion()": (line, (*line.shape[:2], 1), 0.02)}
    figure, rows = Figure(figsize=(9, 3.3), layout="constrained"), []
    for axes, (name, (game, shape, rate)) in zip(figure.subplots(1, 2), cases.items(), strict=True):
        history, best = learn_tolls(game, shape, rate, options.steps), mf.social_optimum(game).welfare
        closed = (history[-1] - history[0]) / (best - history[0])
        welfares = (f"{x:.4f}" for x in (history[0], best, history[-1]))
        rows.append([name, *welfares, f"{closed:.2%}", f"{mf.price_of_anarchy(game):.4f}"])
        axes.plot(history, label="with the tolls so far")
        axes.axhline(best, color="black", linestyle="--", label="the planner's optimum")
        axes.set(title=name, xlabel="step of Adam", ylabel="welfare, tolls not counted")
    figure.axes[1].legend(loc="lower right")
    figure.savefig(options.out / "tolls.png", dpi=110)
    header = ["game", "equilibrium", "optimum", "with tolls", "gap closed", "price of anarchy"]
    harness.table(options.out / "tolls.md", header, rows)
    print(f"Results are in {options.out}", file=sys.stderr)


if __name__ == "__main__":
    main()
