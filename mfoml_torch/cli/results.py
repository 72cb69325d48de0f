"""A run's folder, and what is printed at its end."""

import codecs
import csv
import itertools
import sys
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from torch import Tensor

from mfoml_torch import plots
from mfoml_torch.core import storage
from mfoml_torch.core.game import Game

_MAX_PRINTED_ROWS, _MAX_PRINTED_ACTIONS = 40, 9


def new_folder(root: str | Path, command: str) -> Path:
    """Create `root/command-N` with the first N that is free."""
    Path(root).mkdir(parents=True, exist_ok=True)
    for number in itertools.count(1):
        folder = Path(root) / f"{command}-{number}"
        try:
            folder.mkdir()
        except FileExistsError:
            continue
        break
    return folder


def save_policy(folder: Path, game: Game, policy: Tensor, flow: Tensor) -> None:
    """Write a policy and its flow, both `[T, S, A]`, as tensors, as a table and as pictures."""
    storage.write(storage.stamped(policy=policy.cpu(), flow=flow.cpu()), folder / "policy.pt")
    actions = [_as_text(name) for name in game.action_labels]
    states = [_as_text(name) for name in game.state_labels]
    rows = (
        [t, state, *probabilities]
        for t, step in enumerate(policy.tolist())
        for state, probabilities in zip(states, step, strict=True)
    )
    save_table(folder / "policy.csv", ["step", "state", *actions], rows)
    plots.policy(game, policy).savefig(folder / "policy.png", dpi=120)
    plots.flow(game, flow).savefig(folder / "flow.png", dpi=120)


def save_table(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write a CSV file."""
    with storage.replacing(path) as file:
        csv.writer(codecs.getwriter("utf-8")(file)).writerows(itertools.chain([header], rows))


def report(folder: Path, game: Game, policy: Tensor, figures: Mapping[str, object]) -> None:
    """Print a small policy and the figures on standard output, and the folder on standard error."""
    if game.horizon * game.n_states <= _MAX_PRINTED_ROWS and game.n_actions <= _MAX_PRINTED_ACTIONS:
        rows = [["step", "state", *game.action_labels]] + [
            [str(t), game.state_labels[s], *(f"{p:.3f}" for p in policy[t, s].tolist())]
            for t in range(game.horizon)
            for s in range(game.n_states)
        ]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        for row in rows:
            print("  ".join(cell.rjust(width) for cell, width in zip(row, widths, strict=True)))
        print()
    for name, value in figures.items():
        print(f"{name}: {value:.6g}" if isinstance(value, float) else f"{name}: {value}", flush=True)
    print(f"Results are in {folder}", file=sys.stderr)


def _as_text(label: str) -> str:
    """Keep a spreadsheet from running a label as a formula. A plain number is harmless."""
    is_number = label[1:].replace(".", "", 1).isdecimal() and label[0] in "+-"
    return f"'{label}" if label.startswith(("=", "+", "-", "@", "\t", "\r")) and not is_number else label
