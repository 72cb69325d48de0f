"""A contact sheet of the built-in games: where the agents are after a short solve, mostly at a reduced size."""

import math
import sys

import harness
from lightning import Trainer
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

import mfoml_torch as mf

COLUMNS = 4
SIZES = {
    "ad_auction": {"horizon": 15, "n": 14},
    "aiyagari": {"n": 50},
    "aiyagari_path": {"horizon": 25, "n": 40},
    "beach_bar": {"horizon": 10, "n": 15, "bar": 7},
    "bottleneck": {"horizon": 24, "slots": 8, "start": 16},
    "building_evacuation": {"horizon": 14, "floors": 4, "length": 3, "width": 3},
    "congested_crowd": {"horizon": 20, "n": 12},
    "crowd_motion": {"horizon": 8, "length": 10, "width": 10},
    "economy": {"horizon": 6, "n": 30, "n_actions": 8, "n_shocks": 2},
    "moving_bar": {"horizon": 9},
    "ev_charging": {"horizon": 24, "levels": 25, "rates": 5},
    "garnet": {"horizon": 12},
    "graphon_sis": {"horizon": 25, "classes": 12},
    "kuramoto": {"horizon": 30, "n": 32, "dt": 0.15, "coupling": 3.0},
    "nonlocal_aversion": {"horizon": 20, "n": 12},
    "predator_prey": {"horizon": 3, "n": 7},
    "sis": {"horizon": 20},
    "trade_crowding": {"horizon": 20, "low": -5, "high": 60, "fastest": 5},
}
# What the first axis of a state stands for.
STATES = {
    "ad_auction": "budget",
    "aiyagari": "assets",
    "aiyagari_path": "assets",
    "beach_bar": "spot",
    "bottleneck": "work, queue, home",
    "building_evacuation": "floor",
    "bus_engines": "mileage",
    "congestion": "place",
    "dynamic_routing": "nodes, then links",
    "equilibrium_price": "stock",
    "ev_charging": "charge",
    "economy": "wealth",
    "flock": "place",
    "liquidation": "holding",
    "systemic_risk": "reserves",
    "moving_bar": "spot",
    "graphon_sis": "class, if infected",
    "kuramoto": "phase",
    "linear_quadratic": "position",
    "trade_crowding": "inventory",
    "treasure_hunting": "site",
}

# In these, states come in twos: by income, and by health.
FOLDED = {"aiyagari_path": lambda twos: twos.sum(-1), "graphon_sis": lambda twos: twos[..., 1]}


def draw(axes: Axes, name: str, game: mf.Game, solution: mf.Solution) -> None:
    """Draw the masses: as a profile if stationary, as a map of the last step if on a square, and else by step."""
    shape, label = game.state_labels.shape, STATES.get(name, "state")
    masses = solution.flow.sum(-1).unflatten(-1, shape)
    if game.shocks is not None:  # along the history in which the shock changes at half time
        first = int(game.shocks.initial.argmax())
        masses = masses[game.tree.path([first if 2 * t < game.horizon else 1 - first for t in range(game.horizon)])]
    masses = masses if game.shares is None else masses.select(-1 - len(shape), 0)
    if game.horizon is None:
        axes.fill_between(range(shape[0]), masses.reshape(shape[0], -1).sum(-1), step="mid")
        axes.set(xlabel=f"{label}, in the long run", ylim=(0, None))
    elif len(shape) == 2 and shape[0] == shape[1]:
        axes.imshow(masses[-1].numpy(), norm=PowerNorm(0.5, 0), origin="lower", aspect="auto")
        axes.set(xlabel="map of the last step", ylabel="" if game.shares is None else "the first population")
    else:
        masses = masses.reshape(game.horizon, shape[0], -1).sum(-1)
        masses = FOLDED[name](masses.unflatten(-1, (-1, 2))) if name in FOLDED else masses
        axes.imshow(masses.T.numpy(), norm=PowerNorm(0.5, 0), origin="lower", aspect="auto", interpolation="nearest")
        axes.set(xlabel="step", ylabel=label)
    axes.set(xticks=[], yticks=[])
    if (names := game.state_labels.names) and len(names) <= 4:
        axes.set(ylabel="")
        axes.set_yticks(range(len(names)), names, fontsize="small")
    axes.set_title(name + ("" if solution.converged else " (unsolved)"), fontsize="medium", fontweight="bold")


def draw_agents(axes: Axes, name: str, game: mf.ContinuousGame, epochs: int) -> None:
    """Draw the first coordinate of some agents' real states by step, after a short run of the learner."""
    quiet = {
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    Trainer(max_epochs=epochs, accelerator="cpu", **quiet).fit(learner := mf.ContinuousLearner(game))
    played = mf.play(mf.Population(game, 60), learner.policy, seed=0)
    axes.plot(played.pivot(index="step", columns="agent", values="state_0"), color="C0", linewidth=0.5)
    axes.set(xlabel="step", ylabel=STATES[name], xticks=[], yticks=[])
    axes.set_title(name, fontsize="medium", fontweight="bold")


def main() -> None:
    """Write the sheet, and a table of how far each solve got."""
    options = harness.options(__doc__, "gallery", games=mf.games.__all__, steps=300, epochs=2)
    n_rows, rows = math.ceil(len(options.games) / COLUMNS), []
    figure = Figure(figsize=(2.4 * COLUMNS, 2.1 * n_rows), layout="constrained")
    for position, name in enumerate(options.games):
        game = getattr(mf.games, name)(**SIZES.get(name, {}))
        axes = figure.add_subplot(n_rows, COLUMNS, position + 1)
        if isinstance(game, mf.ContinuousGame):
            draw_agents(axes, name, game, options.epochs)
            continue
        first = mf.exploitability(game, game.allowed / game.allowed.sum(-1, keepdim=True)).item()
        solution = mf.solve(game, tol=1e-5 * first, max_steps=options.steps, strict=False, progress=False)
        draw(axes, name, game, solution)
        rows.append([f"`{name}`", " × ".join(map(str, game.shape)), f"{first:.3g}", f"{solution.exploitability:.0e}"])
    figure.savefig(options.out / "gallery.png", dpi=100)
    harness.table(options.out / "gallery.md", ["game", "size", "exploitability if uniform", "as drawn"], rows)
    print(f"Results are in {options.out}", file=sys.stderr)


if __name__ == "__main__":
    main()
