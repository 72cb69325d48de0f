"""Recover a game's constants from counts of where agents were, and predict the crowd after a change."""

import itertools
import sys

import harness
import torch
from matplotlib.figure import Figure
from torch import Tensor

import mfoml_torch as mf

# The appeal of each place is known, which fixes the unit of the rewards.
TRUTH = {"crowding": 4.0, "move cost": 0.1, "p_still": 0.8}
# A move cost of 0 would tie actions, and the equilibrium has no gradient at a tie.
RANGES = [(0.5, 20.0), (0.01, 1.0), (0.05, 0.99)]
# The fit has local minima, so it starts from several guesses.
GUESSES = list(itertools.product([1.0, 8.0], [0.3], [0.3, 0.6, 0.9]))


def stand_ins(constants: Tensor) -> dict[str, Tensor]:
    """Return the game's tensors for `constants` `[3]`."""
    crowding, move_cost, p_still = constants
    moving = torch.tensor([1.0, 0.0, 1.0], dtype=torch.float64)
    return {"reward.crowding": crowding, "reward.move_cost": move_cost * moving, "transition.p_still": p_still}


def counted(game: mf.Game, policy: Tensor, n_agents: int, episodes: int) -> Tensor:
    """Return the share of agents `[T, S]` seen in each state, when N of them play `policy`."""
    env, generator, shares = mf.Population(game, n_agents), torch.Generator().manual_seed(0), []
    states = env.reset(episodes, generator)
    for step in policy:
        shares.append(states.flatten().bincount(minlength=game.n_states).double() / states.numel())
        actions = torch.multinomial(step[states.flatten()], 1, generator=generator).view_as(states)
        states = env.step(actions)[1]
    return torch.stack(shares)


def fitted(layer: mf.EquilibriumLayer, shares: Tensor, guess: tuple[float, ...], steps: int) -> tuple[float, Tensor]:
    """Return the error and the constants `[3]` of an equilibrium near `shares` `[T, S]`."""
    low, high = torch.tensor(RANGES, dtype=torch.float64).T
    logits = ((torch.tensor(guess) - low) / (high - low)).logit().requires_grad_()
    optimizer = torch.optim.LBFGS([logits], max_iter=steps, tolerance_change=1e-12, line_search_fn="strong_wolfe")

    def closure() -> Tensor:
        optimizer.zero_grad()
        loss = (layer(stand_ins(torch.lerp(low, high, logits.sigmoid()))).flow.sum(-1) - shares).square().sum()
        loss.backward()
        return loss

    optimizer.step(closure)
    return closure().item(), torch.lerp(low, high, logits.detach().sigmoid())


def main() -> None:
    """Fit to exact flows and to counts, and write the table and the plot."""
    options = harness.options(__doc__, "inverse", agents=1000, episodes=20, steps=100)
    game = mf.games.congestion(horizon=8, n=9, initial=[0.4, 0.3, 0.2, 0.1, 0, 0, 0, 0, 0])
    layer, truth = mf.EquilibriumLayer(game), torch.tensor(list(TRUTH.values()), dtype=torch.float64)
    seen = layer(stand_ins(truth))
    data = {"exact flows": seen.flow.sum(-1), "counts": counted(game, seen.policy, options.agents, options.episodes)}
    estimates = {}
    for name, shares in data.items():
        fits = sorted((fitted(layer, shares, guess, options.steps) for guess in GUESSES), key=lambda fit: fit[0])
        estimates[name] = fits[0][1]
        print(f"Errors of the fits to {name}:", *(f"{error:.1e}" for error, _ in fits), file=sys.stderr)

    closed = game.reward.appeal.clone()
    closed[4] -= 1.2  # the best place loses its appeal, which the data never saw

    def after(constants: Tensor) -> Tensor:
        return layer(stand_ins(constants) | {"reward.appeal": closed}).flow.sum(-1)

    rows = [
        [
            name,
            *(f"{x:.4f}" for x in found),
            f"{(found / truth - 1).abs().max():.1e}",
            f"{(after(found) - after(truth)).abs().max():.1e}",
        ]
        for name, found in {"the truth": truth, **estimates}.items()
    ]
    harness.table(options.out / "inverse.md", ["from", *TRUTH, "worst relative error", "worst predicted share"], rows)

    figure = Figure(figsize=(9, 3.3), layout="constrained")
    panels = {
        "Observed, and fitted": (data["counts"], layer(stand_ins(estimates["counts"])).flow.sum(-1)),
        "Place 4 loses appeal: true, and predicted": (after(truth), after(estimates["counts"])),
    }
    for axes, (title, (real, model)) in zip(figure.subplots(1, 2, sharey=True), panels.items(), strict=True):
        axes.bar(range(game.n_states), real[-1].tolist(), color="lightgrey", label="the crowd")
        axes.plot(model[-1], "o", label="the model, fitted to counts")
        axes.set(title=title, xlabel="place", ylabel="share of agents at the last step", ylim=(0, 0.45))
    figure.axes[1].legend(loc="upper left")
    figure.savefig(options.out / "inverse.png", dpi=110)
    print(f"Results are in {options.out}", file=sys.stderr)


if __name__ == "__main__":
    main()
