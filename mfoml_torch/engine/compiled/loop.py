"""Calling a loop: it is compiled for each dtype on first use, and cached on disk where that is possible.

A loop runs in the caller's thread. It is bound by memory, and sharing its rows among two threads made it slower.
"""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
import numpy as np
from torch import Tensor

from mfoml_torch.engine.deadline import off_the_clock

# For what loops call. Sums may be taken in any order where vector instructions gain by that. NaN and infinity stay.
# Python cannot call these, since writing the entry for it takes a fifth of the time of compiling.
_NO_ENTRY = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
in_order: Any = partial(numba.njit, nogil=True, error_model="numpy", fastmath={"contract"}, **_NO_ENTRY)
any_order: Any = partial(in_order, fastmath={"contract", "reassoc"})


class Loop:
    """A function of arrays and numbers, which takes tensors too. `real` in its `signature` is its first one's dtype."""

    def __init__(self, signature: str, jit: Callable[..., Any], function: Callable[..., Any]) -> None:
        self.signature, self.jit, self.function = signature, partial(jit, no_cpython_wrapper=False), function
        self.compiled: dict[np.dtype, Callable[..., Any]] = {}

    def __call__(self, *arguments: Any) -> Any:
        arrays = [x.numpy() if isinstance(x, Tensor) else x for x in arguments]
        return (self.compiled.get(arrays[0].dtype) or self._compile(arrays[0].dtype))(*arrays)

    def _compile(self, dtype: np.dtype) -> Callable[..., Any]:
        signature = self.signature.replace("real", dtype.name)
        # Numba names its files after the function. With a name for each dtype, two processes cannot mix theirs up.
        function = FunctionType(self.function.__code__, self.function.__globals__)
        function.__qualname__ = f"{self.function.__name__}_{dtype.name}"
        with off_the_clock():
            try:
                with _sealed(Path(self.jit(cache=True)(function).stats.cache_path), function):
                    self.compiled[dtype] = self.jit(signature, cache=True)(function)
            except Exception:  # the cache has no folder, no room or no permission; a fault of the loop is raised again
                self.compiled[dtype] = self.jit(signature)(function)
        return self.compiled[dtype]


@contextmanager
def _sealed(folder: Path, function: FunctionType) -> Iterator[None]:
    """Remove a function's files from Numba's cache, unless they are just as a block that succeeded has left them.

    Numba runs what it finds there unchecked, and a write that fails leaves an index that points at other code. The
    seal is an empty file, named after the checksum of those files and of all that they were made from.
    """
    source = Path(function.__code__.co_filename)
    stem = f"{source.stem}.{function.__qualname__}-"

    def seal() -> Path:
        files = [Path(__file__), source, *sorted(folder.glob(f"{stem}*.nb[ic]"))]
        checksum = hashlib.sha256(b"".join([numba.__version__.encode(), *map(Path.read_bytes, files)]))
        return folder / f"{stem}{checksum.hexdigest()[:16]}.seal"

    def clear() -> None:
        for file in [file for ending in ("seal", "nbi", "nbc") for file in folder.glob(f"{stem}*.{ending}")]:
            file.unlink(missing_ok=True)

    try:
        seal().stat()
    except OSError:
        clear()
    try:
        yield
    except Exception:
        clear()
        raise
    with suppress(OSError):
        seal().touch()


def loop(signature: str, jit: Callable[..., Any] = in_order) -> Callable[[Callable[..., Any]], Loop]:
    """Make a function a `Loop`."""
    return partial(Loop, signature, jit)
