"""Columns that were not read, though they may say for how many choices or agents a row stands."""

import re
from collections.abc import Callable, Iterable

from mfoml_torch.data.logs.columns import Roles
from mfoml_torch.data.logs.table import Table

# Whole names of weights, and of counts. Beside a column of agents, any other name is rather a trait of theirs.
WEIGHT = re.compile(r"^((sampl(e|ing)|survey|person)?[ _.]?weights?|(per|hh|asec|final)?wg?t|wtfinl|pwgtp)$")
COUNT = re.compile(
    rf"{WEIGHT.pattern}|^(n|counts?|cnt|freq(uency)?|(n|num|number[ _]of)[ _.]?(agents|choices|people|obs))$"
)
# Where rows name no agents, much else may count them.
AMOUNT = re.compile(
    rf"{COUNT.pattern}|^(n\d|no\.?|#|0|size|sum|len|value|volume|flow|pop|people|persons|agents|users|trips|choices)$"
    r"|^(times|cases|obs|observations)$|^(n|no|nr|nb|#)[ _.]|[ _]n$|(?<!ac)(?<!dis)counts?(?![a-z])|^cnt|freq"
    r"|^num(?!er)|weight|total|tally|^qty|quantity|households|migrants|movers|share|percent"
    r"|anzahl|nombre|effectif|cantidad"
)


def first_of_amounts(names: Iterable[str], read: Callable[[Roles], Table], *, fewest: int = 1) -> str | None:
    """Return the first of these columns that mostly holds numbers other than 1, in `fewest` values or more."""
    for name in names:
        try:
            labels = read(Roles(["value"], given={"value": [name]})).labels["value"]
        except ValueError:  # it is empty
            continue
        numbers = [x for x in labels if re.fullmatch(r"\d[\d.,'’\s]*(e[-+]?\d+)?%?", x)]
        if 2 * len(numbers) >= len(labels) >= fewest and numbers != ["1"]:
            return name
    return None
