"""Labels that may be slips: two spellings of one, the mark of a missing value, or that of a total."""

import re
import unicodedata

import numpy as np

from mfoml_torch.data.logs.columns import option
from mfoml_torch.data.logs.table import Table

TOTAL = re.compile(r"(grand |sub-?)?totals?:?|all|overall|(ins)?gesamt", re.IGNORECASE)
_MISSING = {"na", "n/a", "n.a.", "n.a", "nan", "nat", "<na>", "null", "\\n", "?", "-", "--", "–", "—"}
# Such a mark is a label like any other if it has this share of the rows that the average label has.
_RARE = 0.1
_UNSEEN = re.compile(r"[\u0300-\u036f\xad\u200b-\u200f\u2060\ufeff]")  # accents, and characters of no width
_TYPESET = str.maketrans("‘’ʼ`“”„‐‒–—−", "''''" + '"""' + "-----")
_SLIPS = re.compile(
    r"(?<![\d.,])0+(?=\d)|(?<=\d)[.,]0+$|(?<=\w)[.,;:!]$|^[\"']|[\"']$|(?<=[^\W\d])([-_'.](?=[^\W\d])|\.(?= ))"
)


def likeness(label: str) -> str:
    """Return what is left of a label without its case, accents, spaces, quotes, padding zeros and stray marks."""
    plain = " ".join(_UNSEEN.sub("", unicodedata.normalize("NFKD", label).casefold()).split())
    return re.sub(r"(?<!\d) | (?!\d)", "", _SLIPS.sub("", plain.translate(_TYPESET)))


def settle_spelling(table: Table, spelling: str | None) -> None:
    """Refuse labels that look alike. If the `spelling` is "loose", give them their commonest one instead."""
    if spelling == "exact":
        return
    for role in [role for role in table.labels if role != "step"]:
        labels, sizes = table.labels[role], np.bincount(table.codes[role])
        if role in ("state", "action", "population"):
            _refuse_missing_values(table, role, sizes)
        elif role in ("agent", "episode") and 0 < sum(totals := [bool(TOTAL.fullmatch(x)) for x in labels]) < len(
            labels
        ):
            raise ValueError(
                f"{table.first(role, totals)} may stand for the sum of the others. Drop the rows of totals, or if it "
                f"is a label, pass {option('spelling', 'exact')}."
            )
        commonest: dict[str, int] = {}
        merged = np.arange(len(labels))
        for index in np.argsort(-sizes, kind="stable").tolist():
            merged[index] = commonest.setdefault(likeness(labels[index]), index)
        if len(commonest) == len(labels) or (role in ("agent", "episode") and _seen_together(table, role, merged)):
            continue
        if spelling is None:
            strays = merged != np.arange(len(labels))
            usual = merged[table.codes[role][strays[table.codes[role]].argmax()]]
            raise ValueError(
                f"{table.first(role, strays)} looks like {labels[usual]!r}. If they are one {role}, pass "
                f"{option('spelling', 'loose')}. If they are two, pass {option('spelling', 'exact')}."
            )
        kept, codes = np.unique(merged, return_inverse=True)
        table.codes[role], table.labels[role] = codes.astype(np.int32)[table.codes[role]], [labels[x] for x in kept]


def _refuse_missing_values(table: Table, role: str, sizes: np.ndarray) -> None:
    missing = _MISSING - {"-"} if "+" in table.labels[role] else _MISSING
    if (
        marks := np.array([x.casefold() in missing for x in table.labels[role]]) & (sizes < _RARE * sizes.mean())
    ).any():
        raise ValueError(
            f"{table.first(role, marks)} may stand for a missing value. Fill it in, or if it is a label, pass "
            f"{option('spelling', 'exact')}."
        )


def _seen_together(table: Table, role: str, merged: np.ndarray) -> bool:
    """Tell whether merging would give an agent two rows in a step. Then the spelling matters, as in random codes."""
    codes = table.codes | {role: merged[table.codes[role]]}
    keys = np.stack([codes[name] for name in ("episode", "agent", "step") if name in codes])
    return np.unique(keys, axis=1).shape[1] < keys.shape[1]
