"""Rows of a table of counts that are the sums of other rows, under the label of an ordinary one."""

import math

import numpy as np

from mfoml_torch.data.logs.columns import option
from mfoml_torch.data.logs.table import Table

# The odds against chance at which sums are suspected to be totals.
_ODDS = 100


def without_totals(table: Table, cells: np.ndarray, sizes: dict[str, int], drop: bool) -> np.ndarray:
    """Return the rows' counts `[R]`. Totals over any one axis are refused, or with `drop` count as 0.

    `cells` `[R]` are flat indices into a table with these `sizes`, by role.
    """
    amounts, stride, found = table.numbers["count"], 1, False
    for role, size in reversed(sizes.items()):
        places = cells // stride % size
        lines, stride = cells - places * stride, stride * size
        if role not in table.codes or size < 3:
            continue
        totals, odds, everywhere = _totals(table, role, cells, lines, places, amounts)
        if drop and everywhere:
            amounts, found = np.where(totals, 0, amounts), True
        elif odds > math.log(_ODDS):
            row = int(totals.argmax())
            remove = f"pass {option('totals', 'drop')}" if everywhere else "remove them from the log"
            raise ValueError(
                f"{table.where(row)}: the count {amounts[row]:.15g} at the {role} {table.label(role, row)!r} is the "
                f"sum over the other {role}s, as are {totals.sum():,} in all. If they are totals, which count "
                f"everyone twice, {remove}. If they are choices, pass {option('totals', 'keep')}."
            )
    if drop and not found:
        raise ValueError(
            "totals: is 'drop', but no label holds the sum of all others throughout. Remove them yourself."
        )
    return amounts


def _totals(
    table: Table, role: str, cells: np.ndarray, lines: np.ndarray, places: np.ndarray, amounts: np.ndarray
) -> tuple[np.ndarray, float, bool]:
    """Find the totals over one axis, given each row's place `[R]` on it and the line `[R]` along it that it is in.

    Returns:
        Which rows they are, the log odds that this is no chance, and whether each line has one.
    """
    own, whole = np.bincount(cells, amounts)[cells], np.bincount(lines, amounts)
    # A total may share its cell with a true count, which it may include, or with the totals of other years.
    others = whole[lines] - own
    sums = _same(own, others) | _same(amounts, others) | _same(2 * amounts, whole[lines])
    sums &= (amounts > 0) & (others > 0)
    # Totals stand at one label throughout, or where the state and the action have the same.
    positions = [places == np.bincount(places, sums).argmax()]
    if role in ("state", "action"):
        states = {label: code for code, label in enumerate(table.labels["state"])}
        as_states = np.array([states.get(label, -1) for label in table.labels["action"]])
        positions.append(as_states[table.codes["action"]] == table.codes["state"])
    totals = max((sums & position for position in positions), key=np.sum)
    held = np.bincount(lines, totals) > 0
    # By chance, a count is just half of a line's n with a probability near 2/n. A total is so at least half the time,
    # even if cells are withheld. A line of two counts tells nothing, since these may well be equal.
    telling = np.bincount(lines, (own > 0) / np.bincount(cells)[cells]).round() > 2
    odds = np.log(np.maximum(whole[held & telling] / 4, 1)).sum() - math.log(2) * (telling & ~held).sum()
    return totals, odds, bool(telling.any() and held[whole > 0].all())


def _same(one: np.ndarray, two: np.ndarray) -> np.ndarray:
    return np.isclose(one, two, rtol=1e-12, atol=0)
