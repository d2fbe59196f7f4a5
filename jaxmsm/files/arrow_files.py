"""Parquet, Arrow and Feather files, whose size is checked before they are unpacked whole."""

from collections.abc import Iterable
from typing import Any

import pandas as pd

from jaxmsm.files.refusals import check_size, refusing
from jaxmsm.files.table import Table

# What pyarrow's errors for a damaged file derive from.
_ERRORS = (OSError, ValueError, NotImplementedError)
# Parquet stores once a long text that many rows share, so few rows may unpack to very many bytes.
_ROWS_AT_ONCE = 2048


@refusing("Parquet", *_ERRORS)
def parquet(data: bytes) -> Table:
    """Read a Parquet file."""
    import pyarrow.parquet

    file = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(data))
    check_size(8 * file.metadata.num_rows * file.metadata.num_columns)
    return _gathered(file.iter_batches(_ROWS_AT_ONCE), file.schema_arrow)


@refusing("Arrow", *_ERRORS)
def arrow(data: bytes) -> Table:
    """Read an Arrow file or stream, or a Feather file."""
    import pyarrow.dataset

    if data.startswith(b"ARROW1"):
        reader = pyarrow.ipc.open_file(data)
        fragment = pyarrow.dataset.IpcFileFormat().make_fragment(pyarrow.py_buffer(data))
        check_size(8 * fragment.count_rows() * len(reader.schema))
        batches = map(reader.get_batch, range(reader.num_record_batches))
    else:
        batches = reader = pyarrow.ipc.open_stream(data)
    return _gathered(batches, reader.schema)


def _gathered(batches: Iterable[Any], schema: Any) -> Table:
    """Join pyarrow's batches of rows, and stop as soon as they are too large."""
    import pyarrow

    kept, size = [], 0
    for batch in batches:
        # Older versions of pyarrow have no `nbytes` for text as Polars stores it.
        check_size(size := size + batch.get_total_buffer_size())
        kept.append(batch)
    with refusing("Parquet or Arrow", KeyError, TypeError):  # The note by pandas is damaged.
        frame = to_frame(pyarrow.Table.from_batches(kept, schema))
    # Parquet gives back categories of text, but of others only the note that pandas left.
    for column in (schema.pandas_metadata or {}).get("columns", []):
        if column["pandas_type"] == "categorical" and column["name"] in frame.columns:
            frame[column["name"]] = frame[column["name"]].astype("category")
    if any(name is not None for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    return Table(frame.set_axis(pd.RangeIndex(1, len(frame) + 1)))


def to_frame(table: Any) -> pd.DataFrame:
    """Give an Arrow table as a DataFrame. Long integers stay whole even where some are missing."""
    import pyarrow

    for place, field in enumerate(table.schema):
        # Polars numbers its levels with unsigned integers, which pyarrow converts from version 23.
        if pyarrow.types.is_dictionary(kind := field.type):
            signed = pyarrow.dictionary(pyarrow.int64(), kind.value_type, kind.ordered)
            table = table.set_column(place, field.with_type(signed), table[place].cast(signed))
    whole = {pyarrow.int64(): pd.Int64Dtype(), pyarrow.uint64(): pd.UInt64Dtype()}
    gaps = any(column.type in whole and column.null_count for column in table.columns)
    return table.to_pandas(types_mapper=whole.get if gaps else None)
