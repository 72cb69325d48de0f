"""Links and demands, from the tables that users have."""

import difflib
import math
import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from mfoml_torch.engine.checks import real_number


class Link(NamedTuple):
    """A one-way road, which takes time·(1 + alpha·(volume / capacity)^beta)."""

    source: Hashable
    target: Hashable
    time: float
    capacity: float
    alpha: float = 0.15  # the Bureau of Public Roads' values
    beta: float = 4

    @property
    def congests(self) -> bool:
        """Whether its time depends on its volume."""
        return bool(self.time and self.alpha and self.beta) and self.capacity < math.inf


class Demand(NamedTuple):
    """Vehicles that make the same trip at the same time."""

    origin: Hashable
    destination: Hashable
    vehicles: float
    departure: float = 0


# What else a column may be called, in lower case and without other signs. The first of each link's is TNTP's.
_OTHER_NAMES = {
    "source": ("initnode", "from", "fromnode"),
    "target": ("termnode", "to", "tonode"),
    "time": ("freeflowtime",),
    "alpha": ("b",),
    "beta": ("power",),
    "vehicles": ("demand", "trips"),
    "departure": ("departuretime",),
}
_LIKE_A_DEPARTURE = ("dep", "start", "time", "hour")


def read_links(table: Any) -> list[Link]:
    """Return a user's table as checked links."""
    links = _rows("links", table, Link)
    for k, link in enumerate(links):
        if link.congests and not link.capacity:
            raise ValueError(f"links, row {k}, capacity: must be above 0, unless the link's time, alpha or beta is 0.")
    return [link._replace(capacity=link.capacity or math.inf) for link in links]


def read_demands(table: Any) -> list[Demand]:
    """Return a user's table as checked demands."""
    trips = _rows("demands", table, Demand)
    if not any(trip.vehicles for trip in trips):
        raise ValueError("demands: have no vehicles.")
    return trips


def _rows(name: str, table: Any, kind: Any) -> list[Any]:
    """Return rows of a `kind`, whose first two fields are nodes, and whose others are numbers of at least 0."""
    import pandas as pd  # which takes a while

    fields = ", ".join(f"{x}={kind._field_defaults[x]}" if x in kind._field_defaults else x for x in kind._fields)
    if isinstance(table, str | Mapping) or not isinstance(table, Iterable):
        raise TypeError(f"{name}: expected a DataFrame or a list of rows ({fields}), got {type(table).__name__}.")
    header = None
    if isinstance(table, pd.DataFrame):
        table = table.reset_index(allow_duplicates=True) if set(table.index.names) - {None, *table} else table
        header = None if isinstance(table.columns, pd.RangeIndex) else tuple(table.columns)
        table = zip(*(column.to_numpy() for _, column in table.items()), strict=True)
    rows, places = [], {}
    for k, given in enumerate(table):
        # A named tuple or a record is read by its names if they are these, and otherwise by position.
        named = getattr(given, "_fields", None) or getattr(getattr(given, "dtype", None), "names", None)
        names = tuple(given) if isinstance(given, Mapping) else header or named
        if names and names not in places:
            places[names] = _places(name, names, kind, needed=not named)
        try:
            cells = [_plain(cell) for cell in (given.values() if isinstance(given, Mapping) else given)]
            row = kind(**{x: cells[i] for x, i in places[names].items()}) if places.get(names) else kind(*cells)
            hash(row[:2])
        except TypeError:
            raise TypeError(
                f"{name}: expected rows ({fields}) with hashable nodes, but row {k} is {given!r}."
            ) from None
        if any(pd.isna(node) is True for node in row[:2]):
            raise ValueError(f"{name}: row {k} lacks a node: {given!r}.")
        numbers = (_number(f"{name}, row {k}, {x}", getattr(row, x), x == "capacity") for x in kind._fields[2:])
        rows.append(kind(*map(_node, row[:2]), *numbers))
    if not rows:
        raise ValueError(f"{name}: expected at least one row ({fields}).")
    return rows


def _places(name: str, columns: Sequence[Any], kind: Any, needed: bool) -> dict[str, int]:
    """Return where each field stands among `columns`. If some are missing, and not `needed`, return none."""
    spelt = [re.sub(r"\(.*\)|[\W_]", "", str(column).lower()) for column in columns]
    places = {}
    for field in kind._fields:
        found = [i for i, x in enumerate(spelt) if x == field]
        found = found or [i for i, x in enumerate(spelt) if x in _OTHER_NAMES.get(field, ())]
        if len(found) > 1:
            raise ValueError(f"{name}: both {columns[found[0]]!r} and {columns[found[1]]!r} may be the {field}.")
        if found:
            places[field] = found[0]
        elif field not in kind._field_defaults:
            if not needed:
                return {}
            raise TypeError(f"{name}: has no column {field!r}, only {', '.join(map(repr, columns))}.")
    for field in kind._field_defaults.keys() - places:
        for i, x in enumerate(spelt):
            is_like = difflib.get_close_matches(x, [field], cutoff=0.65)
            if i not in places.values() and (is_like or (field == "departure" and x.startswith(_LIKE_A_DEPARTURE))):
                raise TypeError(
                    f"{name}: has a column {columns[i]!r}, but none called {field!r}. Rename it, or drop it to get "
                    f"{field}={kind._field_defaults[field]}."
                )
    return places


def _plain(cell: Any) -> Any:
    """Return an entry of a tensor or an array as Python's number. A 0.1 in float32 stays 0.1."""
    if isinstance(cell, Tensor) and cell.numel() == 1:
        cell = cell.numpy(force=True).ravel()[0]
    if isinstance(cell, np.floating):
        return float(str(cell))
    return cell.item() if isinstance(cell, np.integer) else cell


def _node(cell: Any) -> Hashable:
    """In a table of floats, the node 1 has become 1.0."""
    return int(cell) if isinstance(cell, float) and cell.is_integer() else cell


def _number(name: str, cell: Any, may_be_infinite: bool) -> float:
    if isinstance(cell, np.str_) and re.fullmatch(r"\d+\.?\d*(e[-+]?\d+)?|inf", cell):  # an array with names for nodes
        cell = float(cell)
    return math.inf if may_be_infinite and cell == math.inf else real_number(name, cell, at_least=0)
