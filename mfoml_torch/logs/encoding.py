"""Which encoding a user's text file has."""

import codecs
import warnings
from pathlib import Path

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NOT_TEXT = {
    b"PK\x03\x04": "a spreadsheet or a zip archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\x1f\x8b": "compressed with gzip",
    b"PAR1": "a Parquet file",
}
_BLOCK = 2**22
_ADVICE = "Save it as UTF-8, or give a log the option encoding."


def encoding_of(path: Path, given: str | None = None) -> str:
    """Return an encoding that decodes the whole file: the `given` one, or else what the file marks, or else UTF-8.

    Failing that it is Windows-1252, with a warning, since nothing tells one code page from another.
    """
    with path.open("rb") as file:
        head = file.read(4096)
    for mark, kind in _NOT_TEXT.items():
        if head.startswith(mark):
            raise ValueError(f"{path}: is {kind}, not text. Save or unpack it as plain text.")
    known = given or next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)
    if known is None and head.count(0) > len(head) / 8:  # UTF-16 without its mark
        known = "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"
    try:
        encoding = codecs.lookup(known or "utf-8").name.replace("utf-8-sig", "utf-8").replace("utf-8", "utf-8-sig")
    except LookupError:
        raise ValueError(f"encoding: {given!r} is unknown. Examples are utf-8, cp1252 and cp1251.") from None
    if (line := _first_fault(path, encoding)) is None:
        return encoding
    # A file with UTF-8 letters as well is damaged or pieced together, and a code page would garble those.
    if known or head.startswith(codecs.BOM_UTF8) or _first_fault(path, "cp1252") or _has_utf8_letters(path):
        raise ValueError(f"{path}, line {line}: is not {known or 'UTF-8'} text, or holds a NUL. {_ADVICE}")
    warnings.warn(
        f"{path}, line {line}: is not UTF-8, and is read as Windows-1252. It may be another code page. {_ADVICE}",
        stacklevel=2,
    )
    return "cp1252"


def _first_fault(path: Path, encoding: str) -> int | None:
    """Return the first line that cannot be decoded, or that holds a NUL."""
    with path.open(encoding=encoding, errors="replace") as file:
        line = 1
        while text := file.read(_BLOCK):
            if faults := [place for place in (text.find("\ufffd"), text.find("\0")) if place >= 0]:
                return line + text.count("\n", 0, min(faults))
            line += text.count("\n")
    return None


def _has_utf8_letters(path: Path) -> bool:
    """Tell whether some whole line has letters beyond ASCII, and is valid UTF-8."""
    with path.open(encoding="utf-8", errors="replace") as file:
        return any(not line.isascii() and "\ufffd" not in line for line in file)
