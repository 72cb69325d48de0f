"""Files that hold tensors: written whole or not at all, with a format version, and read without running code."""

import os
import re
import shutil
import sys
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import torch

# `upgrade.py` reads the earlier ones.
FORMAT_VERSION = 3
# All that the library stores is under this key, be it in a file of its own or in a Lightning checkpoint.
KEY = "mfoml_torch"
# So many characters of a name, of up to four bytes each, leave room for an ending within the usual 255 bytes.
_STEM = 50


def stamped(**contents: Any) -> dict[str, Any]:
    """Return the library's part of a file."""
    return {KEY: {"format_version": FORMAT_VERSION, **contents}}


def own_part(stored: Any, source: str) -> dict[str, Any]:
    """Return what `stamped` was given, if this release can read it."""
    if not isinstance(stored, dict) or KEY not in stored:
        raise ValueError(f"{source}: was not written by mfoml_torch.")
    check_version(stored[KEY].get("format_version"), source)
    return stored[KEY]


def check_version(version: Any, source: str) -> None:
    """Refuse a format that this release does not know."""
    if version not in range(1, FORMAT_VERSION + 1):
        raise ValueError(
            f"{source}: has format_version {version!r}, and this release reads 1 to {FORMAT_VERSION}. "
            "Upgrade mfoml_torch."
        )


def as_path(path: str | os.PathLike[str]) -> Path:
    """Return a user's path, in which a leading `~` is the home folder, as it is for a shell and for Lightning."""
    if is_url(path):
        raise ValueError(f"{path}: is a URL, and only local paths are read and written. Copy the files yourself.")
    return Path(os.path.expanduser(path))


def is_url(path: str | os.PathLike[str]) -> bool:
    """Tell whether a path is like s3://bucket, or simplecache::s3://bucket. One letter is a drive of Windows."""
    return re.search(r"\w\w://", str(path)) is not None


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Write beside `path` and then rename, so that a kill or a full disk leaves an earlier file as it was.

    As with `open`, a symbolic link is followed, and an earlier file's permissions stay. A kill leaves the folder
    `<name>.<letters>.partial`, which may be deleted.
    """
    path = as_path(path)
    try:
        if path.exists() and not path.is_file():  # a device or a pipe must not be replaced
            with path.open("wb") as file:
                yield file
            return
        target = Path(os.path.realpath(path))
        target.parent.mkdir(parents=True, exist_ok=True)
        # In a private folder, the new file gets the usual permissions, yet nobody can open it too early.
        with tempfile.TemporaryDirectory(".partial", f"{target.name[:_STEM]}.", target.parent) as folder:
            with (partial := Path(folder, "new")).open("wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                _copy_permissions(target, partial)
            os.replace(partial, target)
    except OSError as error:
        raise OSError(error.errno, f"could not write {path}: {error.strerror or error}") from error


def _copy_permissions(earlier: Path, path: Path) -> None:
    """Let nobody open `path` who cannot open the `earlier` file."""
    known = earlier.stat()
    with suppress(OSError):  # if the group cannot be kept, or the disk knows no modes, the file stays its owner's alone
        path.chmod(known.st_mode & 0o600)
        if sys.platform != "win32" and path.stat().st_gid != known.st_gid:
            os.chown(path, -1, known.st_gid)
        shutil.copystat(earlier, path)  # with its access control list
        os.utime(path)
        if sys.platform != "win32":
            os.chown(path, known.st_uid, -1)  # which only root may do


def write(contents: dict[str, Any], path: str | os.PathLike[str]) -> None:
    """Save tensors, whole or not at all."""
    with replacing(path) as file:
        try:
            torch.save(contents, file)
        except RuntimeError as error:  # torch hides a full disk behind an error of its own
            raise error.__context__ if isinstance(error.__context__, OSError) else error from None


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Load a file of the library's onto the CPU, and check its version."""
    with as_path(path).open("rb") as file:
        return parsed(file, str(path))


def parsed(file: BinaryIO, source: str, weights_only: bool = True) -> dict[str, Any]:
    """Do what `read` does, with a file that is open."""
    check_intact(file, source)
    try:
        stored = torch.load(file, map_location="cpu", weights_only=weights_only)
    except Exception as error:  # torch raises all kinds, depending on where a file is broken
        raise ValueError(f"{source}: is damaged, or is no file of tensors.") from error
    own_part(stored, source)
    return stored


def check_intact(file: BinaryIO, source: str) -> None:
    """Refuse a file that fails its own checksums, which `torch.load` does not look at."""
    try:
        if zipfile.is_zipfile(file):
            with zipfile.ZipFile(file) as archive:
                has_checksums = any(entry.CRC for entry in archive.infolist())  # torch can be told to write none
                if has_checksums and (name := archive.testzip()):
                    raise zipfile.BadZipFile(f"{name} fails its checksum")
    except Exception as error:  # as many kinds as there are fields to break
        raise ValueError(f"{source}: is damaged: {error}.") from error
    file.seek(0)
