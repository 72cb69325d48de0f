"""A run's folder, and what is printed at its end."""

import codecs
import csv
import itertools
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from torch import Tensor

from mfoml_torch import plots
from mfoml_torch.game.game import Game
from mfoml_torch.game.histories import Histories
from mfoml_torch.game.labels import as_cell, printable
from mfoml_torch.solvers.solution import Solution
from mfoml_torch.storage import files

_MAX_PRINTED_ROWS, _MAX_PRINTED_ACTIONS = 60, 9


def new_folder(root: str | Path, command: str) -> Path:
    """Create `root/command-N` with the first N that is free."""
    root = files.as_path(root)
    root.mkdir(parents=True, exist_ok=True)
    for number in itertools.count(1):
        folder = root / f"{command}-{number}"
        try:
            folder.mkdir()
        except FileExistsError:
            continue
        break
    return folder


def save_policy(folder: Path, game: Game, policy: Tensor, flow: Tensor, **more: Tensor) -> None:
    """Write a policy and its flow as tensors, as a table and as pictures. `more` are stored too."""
    tensors = {"policy": policy, "flow": flow, **more}
    files.write(files.stamped(**{name: x.cpu() for name, x in tensors.items()}), folder / "policy.pt")
    keys = _keys(game, str)
    places = zip(itertools.product(*keys.values()), policy.flatten(0, -2).tolist(), strict=True)
    save_table(folder / "policy.csv", [*keys, *game.action_labels], ([*place, *row] for place, row in places))
    save_figure(folder / "policy.png", plots.policy(game, policy))
    save_figure(folder / "flow.png", plots.flow(game, flow))


def _keys(game: Game, spelt: Callable[[str], str]) -> dict[str, list[str]]:
    """Return the columns that tell a policy's rows apart, each with its labels."""
    sizes = zip(game.layout.axes[:-2], game.shape, strict=False)
    numbered = {"step" if name == "t" else name: list(map(str, range(size))) for name, size in sizes}
    if numbered.pop("node", None):
        numbered = {"shocks": _histories(game.tree)} | numbered
    return numbered | {"state": list(map(spelt, game.state_labels))}


def _histories(tree: Histories) -> list[str]:
    """Return each node's shocks so far, with spaces between them."""
    names: list[str] = []
    for parent, shock in zip(tree.parent.tolist(), tree.shock.tolist(), strict=True):
        names.append(f"{shock}" if parent < 0 else f"{names[parent]} {shock}")
    return names


def save_solution(folder: Path, game: Game, solution: Solution) -> None:
    """Write what `save_policy` does, and the values."""
    save_policy(folder, game, solution.policy, solution.flow, values=solution.values, q_values=solution.q_values)
    save_figure(folder / "values.png", plots.values(game, solution.values))


def save_table(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write a CSV file, in which no text is a formula to a spreadsheet."""
    cells = ([as_cell(x) if isinstance(x, str) else x for x in row] for row in itertools.chain([header], rows))
    with files.replacing(path) as file:
        csv.writer(codecs.getwriter("utf-8")(file)).writerows(cells)


def save_config(folder: Path, text: str) -> None:
    """Write the settings of a run."""
    with files.replacing(folder / "config.yaml") as file:
        file.write(text.encode())


def save_figure(path: Path, figure: Figure) -> None:
    """Write a picture."""
    with files.replacing(path) as file:
        figure.savefig(file, format="png", dpi=120)


def report(folder: Path, game: Game, policy: Tensor, flow: Tensor, figures: Mapping[str, object]) -> None:
    """Print a policy with its flow, and the figures. The folder's path goes to standard error."""
    masses, n_rows = flow.sum(-1).flatten(), flow[..., 0].numel()
    # Of a long table, the rows with the most agents are shown. Rounding keeps noise from breaking ties.
    shown = masses.round(decimals=6).sort(descending=True, stable=True).indices[:_MAX_PRINTED_ROWS].sort().values
    actions, few = [printable(name) for name in game.action_labels], game.n_actions <= _MAX_PRINTED_ACTIONS
    keys = _keys(game, printable)
    rows = [[*keys, "share", *(actions if few else ["actions"])]]
    for index in shown.tolist():
        at = tuple(map(int, np.unravel_index(index, game.shape[:-1])))
        place = [labels[i] for labels, i in zip(keys.values(), at, strict=True)]
        cells = [f"{p:.3f}" for p in policy[at].tolist()]
        used = [f"{name} {cell}" for name, cell in zip(actions, cells, strict=True) if cell != "0.000"]
        listed = ", ".join(used[:_MAX_PRINTED_ACTIONS]) + ", ..." * (len(used) > _MAX_PRINTED_ACTIONS)
        rows.append([*place, f"{masses[index].abs():.3f}", *(cells if few else [listed])])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)))
    print(f"These are the {len(shown)} fullest of the {n_rows:,} rows in policy.csv.\n" if n_rows > len(shown) else "")
    _conclude(folder, figures)


def report_play(folder: Path, played: Any, figures: Mapping[str, object]) -> None:
    """Draw the real states and actions in a frame from `play`, and print their means by step, and the figures."""
    for name in ("state", "action"):
        save_figure(folder / f"{name}s.png", plots.agents(played, name))
    means = played.drop(columns=["episode", "agent"]).groupby("step", as_index=False).mean()
    limits = {"max_rows": _MAX_PRINTED_ROWS, "max_cols": _MAX_PRINTED_ACTIONS}
    print(means.to_string(index=False, float_format="{:.3g}".format, **limits))
    print("These are the agents' means in one episode of the final policy.\n")
    _conclude(folder, figures)


def _conclude(folder: Path, figures: Mapping[str, object]) -> None:
    for name, value in figures.items():
        print(f"{name}: {value:.6g}" if isinstance(value, float) else f"{name}: {value}", flush=True)
    print(f"Results are in {folder}", file=sys.stderr)
