"""A picture of observed against fitted choices."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from mfoml_torch.game.game import Game
from mfoml_torch.plots.table import drawn

_MAX_ACTIONS, _MAX_NAMES, _COLUMNS = 5, 12, 3


def observed_and_fitted(game: Game, counts: Tensor, policy: Tensor) -> Figure:
    """Draw the commonest actions' shares by state, and each count against what the policy expects of it.

    Both tables have the shape `game.shape`. A share pools all steps and populations, each by its number of choices.
    """
    observed = counts.numpy(force=True).reshape(-1, game.n_states, game.n_actions)
    expected = observed.sum(-1, keepdims=True) * policy.numpy(force=True).reshape(observed.shape)
    commonest = np.argsort(-observed.sum((0, 1)), kind="stable")
    shown = commonest[1:] if game.n_actions == 2 else np.sort(commonest[:_MAX_ACTIONS])  # one of two says it all
    columns = min(len(shown) + 1, _COLUMNS if len(shown) != 3 else 2)
    rows = math.ceil((len(shown) + 1) / columns)
    figure = Figure(figsize=(4.4 * columns, 0.3 + 3.3 * rows), layout="constrained")
    for position, action in enumerate(shown, 1):
        _shares(figure.add_subplot(rows, columns, position), game, int(action), observed.sum(0), expected.sum(0))
    _counts(figure.add_subplot(rows, columns, len(shown) + 1), observed, expected)
    figure.axes[0].legend(fontsize="small")
    figure.suptitle("Observed and fitted choices")
    return figure


def _shares(axes: Axes, game: Game, action: int, observed: np.ndarray, expected: np.ndarray) -> None:
    """Draw one action's share in each state that was seen, from counts `[S, A]`."""
    states, labels = observed.sum(-1).nonzero()[0], game.state_labels
    visits = observed[states].sum(-1)
    sizes = 4 + 50 * visits / visits.max()
    axes.scatter(states, observed[states, action] / visits, sizes, "grey", alpha=0.6, label="observed, sized by visits")
    in_order = labels.names is None and len(labels.shape) == 1 and len(states) > 1
    axes.plot(states, expected[states, action] / visits, "-" if in_order else "_", color="C3", label="fitted")
    name = drawn(game.action_labels, action)
    axes.set_title(name if game.action_labels.names else f"action {name}", parse_math=False, fontsize="medium")
    axes.set(xlabel="state", ylabel="share of choices")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if len(states) <= _MAX_NAMES and not in_order:
        axes.set_xticks(states, [drawn(labels, s) for s in states], parse_math=False, rotation=30, ha="right")


def _counts(axes: Axes, observed: np.ndarray, expected: np.ndarray) -> None:
    seen, top = observed + expected > 0, 1.5 * max(observed.max(), expected.max())
    least = observed[observed > 0].min()  # below it the scales are linear, so that a count of 0 has its place
    axes.plot([0, top], [0, top], color="C3", linewidth=1)
    axes.scatter(expected[seen], observed[seen], 10, "grey", alpha=0.6, linewidths=0)
    axes.set_xscale("symlog", linthresh=least, linscale=0.5)
    axes.set_yscale("symlog", linthresh=least, linscale=0.5)
    axes.set(xlabel="fitted count", ylabel="observed count", xlim=(-least / 5, top), ylim=(-least / 5, top))
    axes.set_title("every state and action", fontsize="medium")
