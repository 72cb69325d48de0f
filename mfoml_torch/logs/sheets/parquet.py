"""A Parquet file."""

from collections.abc import Generator, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from mfoml_torch.core import checks
from mfoml_torch.logs.columns import Roles, folded
from mfoml_torch.logs.packing import check_bytes, unpacked
from mfoml_torch.logs.sheets.sheet import CHUNK_CELLS, Sheet, check_rows, places


def from_parquet(path: Path, roles: Roles) -> Sheet:
    """Read only the columns that have a role, in batches. The file's own account of its size is checked first."""
    with _opened(path) as file:
        stored, about, notes = file.schema_arrow.names, file.metadata, file.schema_arrow.pandas_metadata or {}
    # pandas keeps an index that is a range in its notes alone. Arrow keeps the note when it drops rows.
    ranges = {x["name"]: x for x in notes.get("index_columns", ()) if isinstance(x, dict) and x["name"] is not None}
    ranges = {name: x for name, x in ranges.items() if len(range(x["start"], x["stop"], x["step"])) == about.num_rows}
    header = [*stored, *(name for name in ranges if folded(name) not in map(folded, stored))]
    positions = roles.positions(header, str(path))
    names = [header[place] for place in places(positions)]
    check_rows(path, about.num_rows)
    parts = [about.row_group(i).column(j) for i in range(about.num_row_groups) for j in range(about.num_columns)]
    read = [part for part in parts if {part.path_in_schema, part.path_in_schema.partition(".")[0]} & {*names}]
    check_bytes(path, sum(part.total_uncompressed_size for part in read))

    def chunks() -> Generator[pd.DataFrame, None, None]:
        # As dictionaries, since a long text that is stored once would otherwise be copied for each row. Arrow cannot
        # do that with the delta encodings.
        deltas = {part.path_in_schema for part in read if "DELTA" in "".join(part.encodings)}
        with _opened(path, read_dictionary=list({part.path_in_schema for part in read} - deltas)) as file:
            columns, done = [name for name in names if name in stored], 0
            for batch in file.iter_batches(CHUNK_CELLS // len(names), columns=columns, use_threads=False):
                frame = batch.to_pandas(ignore_metadata=True, integer_object_nulls=True, use_threads=False)
                for name in set(names).difference(stored):
                    frame[name] = ranges[name]["start"] + ranges[name]["step"] * (done + frame.index)
                yield frame[names].set_axis(places(positions), axis=1)
                done += len(frame)

    return Sheet(header, positions, chunks(), lambda row: f"{path}, row {row + 1}")


@contextmanager
def _opened(path: Path, **options: Any) -> Iterator[Any]:
    arrow, parquet = (checks.import_extra(name, "parquet") for name in ("pyarrow", "pyarrow.parquet"))
    pd.io.parquet.get_engine("pyarrow")  # which tells Arrow of pandas' periods and intervals
    with unpacked(path) as file:
        try:
            yield parquet.ParquetFile(file, **options)
        except arrow.ArrowException as error:
            raise ValueError(f"{path}: cannot be read as Parquet: {error}") from error
