"""A DataFrame."""

import pandas as pd

from mfoml_torch.logs.columns import Roles, folded
from mfoml_torch.logs.sheets.sheet import CHUNK_CELLS, Sheet, check_rows, places


def from_frame(frame: pd.DataFrame, roles: Roles) -> Sheet:
    """Take its columns, and the named levels of its index."""
    check_rows("log", len(frame))
    taken = {folded(name) for name in frame.columns}
    levels = [name for name in frame.index.names if name is not None and folded(name) not in taken]
    flat = frame.reset_index(levels) if levels else frame
    positions = roles.positions(list(flat.columns), "log")
    read = places(positions)
    size = CHUNK_CELLS // len(read)
    chunks = (flat.iloc[first : first + size, read].set_axis(read, axis=1) for first in range(0, len(flat), size))
    return Sheet(
        list(flat.columns), positions, chunks, lambda row: f"log, row {frame.index[row : row + 1].tolist()[0]!r}"
    )
