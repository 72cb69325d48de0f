"""Rows of a table of counts that are the sums of other rows."""

import math
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from mfoml_torch.data.logs.columns import option
from mfoml_torch.data.logs.lookalikes import TOTAL
from mfoml_torch.data.logs.table import Table

# The odds against chance at which sums are suspected to be totals.
_ODDS = 100


def without_totals(
    table: Table,
    cells: np.ndarray,
    sizes: dict[str, int],
    breakdowns: Iterable[tuple[str, np.ndarray, list[str]]],
    drop: bool,
) -> np.ndarray:
    """Return the rows' counts `[R]`. Totals over any one axis are refused, or with `drop` count as 0.

    `cells` `[R]` are flat indices into a table with these `sizes`, by role. `breakdowns` are further axes within a
    cell, each with its name, codes `[R]` and labels.
    """

    def axes() -> Iterator[tuple[str, np.ndarray, list[str], np.ndarray]]:
        yield from ((*breakdown, cells) for breakdown in breakdowns)
        stride = 1
        for role, size in reversed(sizes.items()):
            if role in table.codes and size > 2:
                yield role, table.codes[role], table.labels[role], cells - cells // stride % size * stride
            stride *= size

    amounts, found = table.numbers["count"], False
    for role, places, labels, lines in axes():
        named = np.array([role not in sizes and bool(TOTAL.fullmatch(x)) for x in labels])[places] & (amounts > 0)
        if (has_parts := np.bincount(lines, amounts * ~named)[lines[named]] > 0).any():
            totals, odds, everywhere = named, math.inf, bool(has_parts.all())
        else:
            own = cells if role in sizes else pd.factorize(cells * len(labels) + places)[0]
            crossed = role in sizes and role in ("state", "action")
            totals, odds, everywhere = _totals(table, crossed, own, lines, places, amounts, 0)
            rounded = _totals(table, crossed, own, lines, places, amounts, _unit(amounts))
            if not everywhere and rounded[1] > math.log(_ODDS) and rounded[2]:
                totals, odds, everywhere = rounded
        if drop and everywhere:
            amounts, found = np.where(totals, 0, amounts), True
        elif odds > math.log(_ODDS):
            row = int(totals.argmax())
            remove = f"pass {option('totals', 'drop')}" if everywhere else "remove them from the log"
            raise ValueError(
                f"{table.where(row)}: the count {amounts[row]:.15g} at the {role} {labels[places[row]]!r} is the "
                f"sum over the other {role}s, or looks it, as do {totals.sum():,} in all. If they are totals, which "
                f"count everyone twice, {remove}. If they are choices, pass {option('totals', 'keep')}."
            )
    if drop and not found:
        raise ValueError(
            "totals: is 'drop', but no label holds the sum of all others throughout. Remove them yourself."
        )
    return amounts


def _totals(
    table: Table,
    crossed: bool,
    cells: np.ndarray,
    lines: np.ndarray,
    places: np.ndarray,
    amounts: np.ndarray,
    unit: float,
) -> tuple[np.ndarray, float, bool]:
    """Find the totals over one axis, given each row's place `[R]` on it and the line `[R]` along it that it is in.

    The axis is `crossed` if it is that of states or actions. Counts may have been rounded to this `unit`.

    Returns:
        Which rows they are, the log odds that this is no chance, and whether each line has one.
    """
    own, whole = np.bincount(cells, amounts)[cells], np.bincount(lines, amounts)
    lengths = np.bincount(lines, (own > 0) / np.bincount(cells)[cells]).round()
    slack = lengths * unit / 2
    # A total may share its cell with a true count, which it may include, or with the totals of other years.
    others = whole[lines] - own
    pairs = (own, others), (amounts, others), (2 * amounts, whole[lines])
    sums = np.any([np.isclose(x, y, rtol=1e-12, atol=slack[lines]) for x, y in pairs], axis=0)
    sums &= (amounts > 0) & (others > 0)
    # Totals stand at one label throughout, or where the state and the action have the same.
    positions = [places == np.bincount(places, sums).argmax()]
    if crossed:
        states = {label: code for code, label in enumerate(table.labels["state"])}
        as_states = np.array([states.get(label, -1) for label in table.labels["action"]])
        positions.append(as_states[table.codes["action"]] == table.codes["state"])
    totals = max((sums & position for position in positions), key=np.sum)
    held = np.bincount(lines, totals) > 0
    # By chance, a count is just half of a line's n with a probability near 2/n. A total is so at least half the time,
    # even if cells are withheld. A line of two counts tells nothing, since these may well be equal.
    telling, outcomes = lengths > 2, whole / (slack + unit) if unit else whole
    odds = np.log(np.maximum(outcomes[held & telling] / 4, 1)).sum() - math.log(2) * (telling & ~held).sum()
    return totals, odds, bool(telling.any() and held[whole > 0].all())


def _unit(amounts: np.ndarray) -> float:
    """Return the largest number of thousandths of which all counts are multiples, once rounded to those."""
    return float(np.gcd.reduce((amounts.clip(max=1e15) * 1000).round().astype(np.int64))) / 1000
