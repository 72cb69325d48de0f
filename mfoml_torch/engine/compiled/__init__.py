"""Loops that Numba compiles, for plain tensors on the CPU. They check nothing, and those of a pass have twins in torch.

A file of them is imported on first use, as in `compiled.steps.forward(...)`, since Numba's import takes a while.
"""

import importlib
from collections.abc import Sequence
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from mfoml_torch.engine.modes import suits_numpy as suits

if TYPE_CHECKING:
    from mfoml_torch.engine.compiled import cholesky, newton, responses, rows, steps

__all__ = ["cholesky", "empty", "newton", "responses", "rows", "steps", "suits"]


def empty(shape: Sequence[int], like: Tensor) -> Tensor:
    """Return a table for a loop to fill. NumPy asks for huge pages, and so a large one is far quicker to touch."""
    return torch.from_numpy(np.empty(shape, np.float64 if like.dtype == torch.float64 else np.float32))


def __getattr__(name: str) -> ModuleType:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return importlib.import_module(f"{__name__}.{name}")
