"""Which spellings in a column are one label."""

import re
from collections.abc import Sequence
from decimal import Decimal

# What a spreadsheet shows, and exports, in place of a formula that failed.
FAILURES = ("#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!", "#SPILL!", "#CALC!")
# The same in other languages and programs.
FAILURE = re.compile(r"#(N/?[ADV]|[¡¿]?[A-ZÀ-ÞА-Я]{3,}(/0)?[!?]|Н/Д)|Err:\d{3}")
_NUMBER = re.compile(r"[-+−]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d{1,3})?", re.ASCII)
_WHOLE = re.compile(r"[-+−]?\d+([.,]0*)?")
_CODE = re.compile(r"[-+−]?0\d")
_THOUSANDS = re.compile(r"[-+−]?[1-9]\d{0,2}([.,])\d{3}")


def number_in(label: str, decimal: str = ".") -> Decimal | None:
    """Return the exact number that a label spells, if it is one beyond doubt.

    A leading zero marks a code, as in 007. And 1,000 is a number only in a file whose `decimal` mark is the comma.
    """
    grouped = _THOUSANDS.fullmatch(label)
    if not _NUMBER.fullmatch(label) or _CODE.match(label) or (grouped and grouped[1] != decimal):
        return None
    return Decimal(label.replace(",", ".").replace("−", "-"))


def unified(labels: Sequence[str], decimal: str, *, identifiers: bool) -> Sequence[str]:
    """Return `labels` with each number in its shortest spelling among them, if all of them are numbers.

    Fractions stay as they are where 1.1 and 1.10 are likely to differ: as `identifiers`, and with a comma, as in a
    pair of coordinates.
    """
    if all(map(str.isdecimal, labels)) or not all(map(_NUMBER.fullmatch, labels)):
        return labels

    def meaning(label: str) -> Decimal | str:
        number = number_in(label, decimal)
        return label if number is None or ((identifiers or "," in label) and not _WHOLE.fullmatch(label)) else number

    shortest = {meaning(label): label for label in sorted(labels, key=lambda x: (len(x), x), reverse=True)}
    return [shortest[meaning(label)] for label in labels]


def as_whole_numbers(labels: Sequence[str], decimal: str) -> Sequence[str]:
    """Spell whole numbers plainly, if all were written as floats, such as 1.000000 or 1e+00."""
    numbers = [None if label.isdecimal() else number_in(label, decimal) for label in labels]
    whole = [str(int(x)) for x in numbers if x is not None and 0 <= x < 10**18 and x == int(x)]
    return whole if len(whole) == len(labels) else labels
