"""The dtype that each method of MFGLib works in. It reads torch's default one."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch

OMI = "OccupationMeasureInclusion"


@contextmanager
def dtype_for(method: Any) -> Iterator[None]:
    """Make float64 the default dtype, or float32 for the one method that needs it."""
    before = torch.get_default_dtype()
    torch.set_default_dtype(torch.float32 if type(method).__name__ == OMI else torch.float64)
    try:
        yield
    finally:
        torch.set_default_dtype(before)
