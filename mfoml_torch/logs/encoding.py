"""Which encoding a user's text file has."""

import codecs
import io
import itertools
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from mfoml_torch.logs.packing import kind_of, unpacked

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = {"cp1252": "Western Europe", "cp1250": "Central Europe", "cp1251": "Cyrillic", "cp932": "Japanese"}
_BLOCK = 2**22
_ADVICE = "Save it as UTF-8, or give a log the option encoding."


@contextmanager
def opened(path: Path, encoding: str, errors: str = "strict") -> Iterator[TextIO]:
    """Open the text in a file, which may be compressed."""
    with unpacked(path) as file, io.TextIOWrapper(file, encoding, errors) as text:
        yield text


def encoding_of(path: Path, given: str | None = None, *, guess: bool = True) -> str:
    """Return an encoding that decodes the whole file: the `given` one, or else what the file marks, or else UTF-8.

    Nothing tells one code page from another. So any other text is refused, or as a `guess` read as Windows-1252.
    """
    with unpacked(path) as file:
        kind, head = kind_of(file), file.read(4096)
    if kind != "text":
        raise ValueError(f"{path}: is not text, but {kind}. Save or unpack it as plain text.")
    known = given or next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)
    if known is None and head.count(0) > len(head) / 8:  # UTF-16 without its mark
        known = "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"
    try:
        encoding = codecs.lookup(known or "utf-8").name.replace("utf-8-sig", "utf-8").replace("utf-8", "utf-8-sig")
    except LookupError:
        raise ValueError(f"encoding: {given!r} is unknown. Examples are utf-8, cp1252 and cp1251.") from None
    if _decodes(path, encoding):
        return encoding
    line = _first_fault(path, encoding)
    # A file with UTF-8 letters as well is damaged or pieced together, and a code page would garble those.
    damaged = known or head.startswith(codecs.BOM_UTF8) or _has_utf8_letters(path)
    if not (damaged or guess) and (readings := _readings(path, line)):
        raise ValueError(
            f"{path}, line {line}: is not UTF-8, and its code page cannot be told. Save it as UTF-8, or name the "
            f"code page. That line has {'; '.join(readings)}."
        )
    if damaged or not guess or not _decodes(path, "cp1252"):
        raise ValueError(f"{path}, line {line}: is not {known or 'UTF-8'} text, or holds a NUL. {_ADVICE}")
    warnings.warn(
        f"{path}, line {line}: is not UTF-8, and is read as Windows-1252. It may be another code page. {_ADVICE}",
        stacklevel=2,
    )
    return "cp1252"


def _readings(path: Path, line: int) -> list[str]:
    """Show the first word beyond ASCII in a line, under each of the common code pages."""
    with opened(path, "latin-1") as file:
        word = re.search(r"\w{0,20}[\x80-\xff][\w\x80-\xff]{0,20}", next(itertools.islice(file, line - 1, None), ""))
    return [
        f"{word[0].encode('latin-1').decode(name, 'replace')!r} with encoding={name!r} ({region})"
        for name, region in _CODE_PAGES.items()
        if word
    ]


def _decodes(path: Path, encoding: str) -> bool:
    """Tell whether the file is text in this encoding, without a NUL."""
    with opened(path, encoding) as file:
        try:
            return not any("\0" in text for text in iter(lambda: file.read(_BLOCK), ""))
        except UnicodeError:
            return False


def _first_fault(path: Path, encoding: str) -> int:
    """Return the first line that holds a NUL, or that two ways of mending it read differently.

    Looking for U+FFFD would not do, as a valid file may hold that character.
    """
    line = 1
    with opened(path, encoding, "replace") as one, opened(path, encoding, "backslashreplace") as other:
        while text := one.read(_BLOCK):
            if (twin := other.read(_BLOCK)) != text or "\0" in text:
                return line + text.count("\n", 0, next(i for i, x in enumerate(text) if x != twin[i] or x == "\0"))
            line += text.count("\n")
    return line


def _has_utf8_letters(path: Path) -> bool:
    """Tell whether some whole line has letters beyond ASCII, and is valid UTF-8."""
    with opened(path, "utf-8", "surrogateescape") as file:
        return any(not line.isascii() and not re.search("[\udc80-\udcff]", line) for line in file)
