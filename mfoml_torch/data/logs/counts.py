"""From a log of choices to their counts, in the shape of a game's flow."""

import itertools
import math
import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mfoml_torch.data.logs.columns import Columns, Roles, folded, option
from mfoml_torch.data.logs.groups import refuse_shocks
from mfoml_torch.data.logs.lookalikes import likeness
from mfoml_torch.data.logs.numbers import number_in
from mfoml_torch.data.logs.steps import check_missing_steps, dated_steps, numbered_steps
from mfoml_torch.data.logs.table import Table, read_table
from mfoml_torch.data.logs.totals import without_totals
from mfoml_torch.data.logs.weights import AMOUNT, COUNT, WEIGHT, first_of_amounts
from mfoml_torch.engine import checks
from mfoml_torch.game.game import Game, check_game, check_no_shocks
from mfoml_torch.game.labels import Labels, as_cell, from_cell

# One mapping of columns serves any game, and `estimate` too.
_ROLES = ("episode", "step", "agent", "population", "state", "action", "reward", "shock", "count")
# Names of columns that tell single choices apart.
_NAMING = re.compile(r"^$|^unnamed|^index$|(^|[ _])id$|^simulated_with_seed$")
# Of the game's labels, so many are searched for one that looks like a stray one.
_MOST_HINTS = 10_000


def read_counts(
    log: Any,
    game: Game,
    *,
    columns: Columns | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    first_step: int | None = None,
    missing_steps: str | None = None,
    totals: str | None = None,
) -> Tensor:
    """Count how often each action was chosen in each state of a game.

    A log that can be read in two ways is refused, and the message names the argument that settles it.

    Labels may also be coordinates in the game's `state_shape` or `action_shape`. Rows of the same choice add up. A
    negative count, a forbidden action or a label that the game lacks is an error that names the line. Steps count from
    0, or from 1 if they run from 1 to the horizon. Those from 1 that end earlier need `first_step`. Dates need
    `missing_steps` if the horizon has room for the hours, days, weeks, months or years in between.

    `columns` must name the count if the log has both `count` and `weight`, or if it has no `count`, but numbers under a
    name such as `n` or beside equally many rows for each choice. `totals` is needed if counts are the sums of others,
    exact or rounded, too often for chance, or if another column has a label such as `Total`.

    Args:
        log: A file or a DataFrame, as for `estimate`, with the columns state and action. It needs step unless the game
            is stationary or has one step, and population if the game has several. A row is one choice, or as many as
            its column count says. Dates count from the earliest of each episode, if it has that column. Other columns
            are ignored. Labels are the game's names, or else indices.
        game: It gives the shape, the names and the allowed actions.
        columns: Other names for those, such as {"action": "decision", "state": ["row", "column"]}. With
            {"count": None} each row is one choice, whatever its columns.
        encoding: The file's, if it is not Unicode.
        decimal: The decimal mark, "." or ",", if the counts leave it open.
        first_step: The number that the log gives the game's first step, such as 0, 1 or a year.
        missing_steps: Whether those that the log lacks are "empty" steps of the game, or none, to "skip".
        totals: Whether to "drop" or "keep" the counts that are the sums of the others.

    Returns:
        Float64 counts in the shape of a flow, `game.shape`.
    """
    check_game(game)
    check_no_shocks("read_counts", game, "Count the choices at each node yourself, with game.tree.path.")
    first_step = None if first_step is None else checks.whole_number("first_step", first_step, 0)
    check_missing_steps(missing_steps)
    totals = None if totals is None else checks.one_of("totals", totals, ("drop", "keep"))
    axes = _axes(game)
    optional = ["count", "shock", *["step"] * (game.horizon == 1)]
    required = [role for role in axes if role not in optional]

    def read(roles: Roles) -> Table:
        return read_table(log, roles, encoding, decimal)

    table = read(roles := Roles.checked(columns, required, optional, _ROLES))
    if "step" in table.codes and numbered_steps(table, years=first_step is not None) is None:
        # Only now are episodes needed, since each has its own dates.
        table = read(roles := Roles.checked(columns, required, [*optional, "episode"], _ROLES))
    refuse_shocks(table, "Count the rows of each shock by themselves.")
    cells = np.zeros(len(table.codes["state"]), dtype=np.int64)
    for role, labels in axes.items():
        if role == "step" and role in table.codes:
            cells += _steps(table, len(labels), first_step, missing_steps)
        elif role in table.codes:
            cells = cells * len(labels) + _indices(table, role, labels)[table.codes[role]]
    amounts, allowed = table.numbers.get("count"), game.allowed.flatten().numpy(force=True)
    if "count" not in (named := [*map(folded, columns or ())]):
        has_agents = "agent" in (*named, *table.unused)
        _refuse_unread_counts(table, has_agents, not has_agents and _is_a_table(cells, game.n_actions), read)
    if amounts is not None:
        _check_signs(table, amounts)
        if totals != "keep":
            sizes = {role: len(labels) for role, labels in axes.items()}
            amounts = without_totals(table, cells, sizes, _breakdowns(table, cells, roles, read), totals == "drop")
    _check_allowed(table, allowed[cells] if amounts is None else allowed[cells] | (amounts == 0))
    counts = np.bincount(cells, amounts, len(allowed)).astype(float)
    return torch.from_numpy(counts).reshape(game.shape).to(game.initial.device)


def _is_a_table(cells: np.ndarray, n_actions: int) -> bool:
    """Tell whether rows list cells, and not choices: all cells have equally many, and some state has two actions."""
    rows = np.bincount(cells)
    listed = np.flatnonzero(rows)
    return bool(np.ptp(rows[listed]) == 0 and (np.diff(listed // n_actions) == 0).any())


def _refuse_unread_counts(table: Table, has_agents: bool, is_a_table: bool, read: Callable[[Roles], Table]) -> None:
    """Refuse to ignore a column of numbers that may hold counts or weights, by its name or in a table."""
    if "count" in table.numbers:
        if name := first_of_amounts(filter(WEIGHT.search, table.unused), read):
            raise ValueError(
                f"log: has both 'count' and {name!r}. Name the one that says how many choices each row stands for, "
                f"with {option('columns', {'count': 'count'})} or {option('columns', {'count': name})}. If that is "
                "their product, make a column of it."
            )
        return
    names = [*filter((COUNT if has_agents else AMOUNT).search, table.unused)]
    if is_a_table:
        names += [x for x in table.unused if x == "population" or not (x in _ROLES or _NAMING.search(x))]
    if name := first_of_amounts(names, read):
        raise ValueError(
            f"log: has no column 'count', but {name!r} may say how many choices each row stands for. If so, pass "
            f"{option('columns', {'count': name})}. If each row is one choice, pass "
            f"{option('columns', {'count': None})}."
        )


def _breakdowns(
    table: Table, cells: np.ndarray, roles: Roles, read: Callable[[Roles], Table]
) -> Iterator[tuple[str, np.ndarray, list[str]]]:
    """Yield the name, the codes `[R]` and the labels of each other column, if rows share a cell, as regions would."""
    for name in table.unused if np.bincount(cells).max() > 1 else ():
        try:
            wider = read(replace(roles, required=[*roles.required, "part"], given={**roles.given, "part": [name]}))
        except ValueError:  # it has gaps, or another column has its name
            continue
        yield name, wider.codes["part"], wider.labels["part"]


def _axes(game: Game) -> dict[str, Labels]:
    """Return the role and the labels of each axis of a flow."""
    leading = game.shape[:-2]
    roles = ["population"] if game.horizon is None else ["step", "population"]
    axes = {role: Labels((size,)) for role, size in zip(roles, leading, strict=False)}
    return axes | {"state": game.state_labels, "action": game.action_labels}


def _steps(table: Table, horizon: int, first: int | None, missing_steps: str | None) -> np.ndarray:
    """Return each row's step `[R]`. Numbers are indices, unless they run from 1 to the horizon or `first` is given."""
    advice = " Drop that column to count all rows as one step." * (horizon == 1)
    if (numbers := numbered_steps(table, years=first is not None)) is None:
        if first is not None:
            raise ValueError("first_step: is for numbered steps. Of dates or times, the earliest is the first step.")
        steps = dated_steps(table, missing_steps, horizon)
        if (late := steps >= horizon).any():
            row = int(late.argmax())
            raise ValueError(
                f"{table.where(row)}: the step {table.label('step', row)!r} comes after {steps[row]:,} other dates or "
                f"times, and the game's horizon is {horizon}. Round the times, or name a column of episodes.{advice}"
            )
        return steps
    if missing_steps == "skip":
        numbers = numbers.min() + np.unique(numbers, return_inverse=True)[1]
    if first is None and numbers.min() == 1 and numbers.max() < horizon:
        raise ValueError(
            f"log: its steps run from 1 to {numbers.max()}, and the game has {horizon}. If it counts from 1, pass "
            f"{option('first_step', 1)}. If it counts from 0, and has no row for step 0, pass "
            f"{option('first_step', 0)}."
        )
    if first is None:
        first = int(numbers.min() == 1 and numbers.max() == horizon)
        advice += " If the game begins at another number, give that as first_step." * bool(numbers.min() > first)
    if (outside := (numbers < first) | (numbers >= first + horizon)).any():
        raise ValueError(
            f"{table.first('step', outside)} is not among the game's, {first} to {first + horizon - 1}.{advice}"
        )
    return (numbers - first)[table.codes["step"]]


def _indices(table: Table, role: str, known: Labels) -> np.ndarray:
    """Return the game's index for each of a column's labels. They are all names, or else all indices."""
    spelt = table.labels[role], [from_cell(as_cell(name)) for name in known.names or ()]
    labels, names = ([re.sub(r"\r\n?", "\n", x.strip()) for x in part] for part in spelt)  # as cells are read
    numbers = [number_in(name) for name in names]
    # A name that the game has twice stands for neither. A number may be spelt in any way.
    spellings = [*enumerate(names), *((index, x) for index, x in enumerate(numbers) if x is not None)]
    uses = Counter(spelling for _, spelling in spellings)
    named: dict[object, int] = {spelling: index for index, spelling in spellings if uses[spelling] == 1}
    readings = [[named.get(label, named.get(number_in(label, table.decimal), -1)) for label in labels]]
    # Beside names such as "1" to "4", or "01" to "56", an index could be taken for another state's name.
    if all(x == index or (x is None and not names[index].isdecimal()) for index, x in enumerate(numbers)):
        readings.append([_as_index(label, known.shape, table.decimal) for label in labels])
    indices = np.array(min(readings, key=lambda reading: reading.count(-1)))
    if (lacking := indices < 0).any():
        strays = [label for label, index in zip(labels, indices, strict=True) if index < 0]
        expected = _some(names) if names else f"{known[0]} to {known[len(known) - 1]}, as it has no names"
        alike = {likeness(name): name for name in itertools.islice(known, _MOST_HINTS)}
        near = [f" The game has {alike[likeness(x)]!r}, which is not {x!r}." for x in strays if likeness(x) in alike]
        repeated = [f" The game has {x!r} twice, so use indices." for x in strays if uses[x] > 1]
        raise ValueError(
            f"{table.first(role, lacking)} is not among the game's, {expected}.{''.join((repeated or near)[:1])} "
            f"Rename or drop the rows with {_some(strays)}. Totals must be dropped."
        )
    return indices


def _as_index(label: str, shape: tuple[int, ...], decimal: str) -> int:
    """Read a flat index, a truth value, or coordinates such as "(1, 2)". Return -1 if it is none within `shape`."""
    if shape == (2,) and label.casefold() in ("false", "true"):
        return int(label.casefold() == "true")
    label = re.sub(r"np\.\w+\((.*?)\)", r"\1", label)  # as NumPy 2 prints its numbers in a tuple
    parts = re.split(r"\s*,\s*|\s+", label.strip("()[] ")) if len(shape) > 1 else [label]
    sizes, index = shape if len(parts) > 1 else (math.prod(shape),), 0
    if len(parts) != len(sizes):
        return -1
    for part, size in zip(parts, sizes, strict=True):
        if (number := number_in(part, decimal)) is None or not 0 <= number < size or number % 1:
            return -1
        index = index * size + int(number)
    return index


def _some(labels: list[str], shown: int = 6) -> str:
    more = f" and {len(labels) - shown:,} more" if len(labels) > shown else ""
    return ", ".join(repr(label[:100]) for label in labels[:shown]) + more


def _check_signs(table: Table, amounts: np.ndarray) -> None:
    if (negative := amounts < 0).any():
        row = int(negative.argmax())
        raise ValueError(
            f"{table.where(row)}: the count {amounts[row]:g} is negative, as are {negative.sum():,} in all. If that "
            "marks a missing or withheld number, drop those rows or put a number in its place."
        )


def _check_allowed(table: Table, allowed: np.ndarray) -> None:
    if not allowed.all():
        row = int(allowed.argmin())
        roles = [role for role in ("step", "population", "state") if role in table.codes]
        raise ValueError(
            f"{table.where(row)}: the action {table.label('action', row)!r} is forbidden by the game's action_mask "
            f"at {', '.join(f'{role} {table.label(role, row)!r}' for role in roles)}."
        )
