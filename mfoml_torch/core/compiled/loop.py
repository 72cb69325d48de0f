"""Calling a loop: it is compiled for each dtype on first use, and cached on disk where that is possible.

A loop runs in the caller's thread. It is bound by memory, and sharing its rows among two threads made it slower.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numba
import numpy as np
from torch import Tensor

# For what loops call. Sums may be taken in any order where vector instructions gain by that. NaN and infinity stay.
in_order: Any = partial(numba.njit, nogil=True, error_model="numpy", fastmath={"contract"})
any_order: Any = partial(in_order, fastmath={"contract", "reassoc"})


class Loop:
    """A function of arrays and numbers, which takes tensors too. `real` in its `signature` is its first one's dtype."""

    def __init__(self, signature: str, jit: Callable[..., Any], function: Callable[..., Any]) -> None:
        self.signature, self.jit, self.function = signature, jit, function
        self.compiled: dict[np.dtype, Callable[..., Any]] = {}

    def __call__(self, *arguments: Any) -> Any:
        arrays = [x.numpy() if isinstance(x, Tensor) else x for x in arguments]
        return (self.compiled.get(arrays[0].dtype) or self._compile(arrays[0].dtype))(*arrays)

    def _compile(self, dtype: np.dtype) -> Callable[..., Any]:
        signature = self.signature.replace("real", dtype.name)
        try:
            self.compiled[dtype] = self.jit(signature, cache=True)(self.function)
        except (RuntimeError, OSError):  # there is no folder for the cache, or no room in it
            self.compiled[dtype] = self.jit(signature)(self.function)
        return self.compiled[dtype]


def loop(signature: str, jit: Callable[..., Any] = in_order) -> Callable[[Callable[..., Any]], Loop]:
    """Make a function a `Loop`."""
    return partial(Loop, signature, jit)
