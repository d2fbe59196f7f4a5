"""Parquet, Arrow and Feather files, whose size is checked before they are unpacked whole."""

from typing import Any

import pandas as pd

from jaxmsm.files.refusals import check_size, refusing
from jaxmsm.files.table import Table

# What pyarrow's errors for a damaged file derive from.
_ERRORS = (OSError, ValueError, NotImplementedError)


@refusing("Parquet", *_ERRORS)
def parquet(data: bytes) -> Table:
    """Read a Parquet file."""
    import pyarrow.parquet

    file = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(data))
    groups = [file.metadata.row_group(i) for i in range(file.num_row_groups)]
    chunks = [group.column(i) for group in groups for i in range(group.num_columns)]
    # The sizes that a file states are those of its encoded values, where a run takes a few bytes.
    size = sum(8 * chunk.num_values for chunk in chunks)
    check_size(max(size, sum(chunk.total_uncompressed_size for chunk in chunks)))
    texts = {chunk.path_in_schema for chunk in chunks if chunk.physical_type == "BYTE_ARRAY"}
    # A long text that many rows share is stored once, and can be measured without repeating it.
    deltas = {chunk.path_in_schema for chunk in chunks if "DELTA" in "".join(chunk.encodings)}
    source = pyarrow.BufferReader(data)
    compact = pyarrow.parquet.ParquetFile(source, read_dictionary=sorted(texts - deltas))
    for batch in compact.iter_batches(columns=sorted(texts)) if texts else ():
        check_size(size := size + sum(map(_repeated_size, batch.columns)))
    return _table(file.read())


def _repeated_size(array: Any) -> int:
    """Give the bytes that a column takes once each row holds its own text."""
    import pyarrow.compute

    if hasattr(array, "dictionary") and not pyarrow.types.is_primitive(array.type.value_type):
        lengths = pyarrow.compute.binary_length(array.dictionary).take(array.indices)
        return int(pyarrow.compute.sum(lengths).as_py() or 0)
    return int(array.get_total_buffer_size())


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
    kept, size = [], 0
    for batch in batches:
        # Older versions of pyarrow have no `nbytes` for text as Polars stores it.
        check_size(size := size + batch.get_total_buffer_size())
        kept.append(batch)
    return _table(pyarrow.Table.from_batches(kept, reader.schema))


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


def _table(table: Any) -> Table:
    with refusing("Parquet or Arrow", KeyError, TypeError):  # The note by pandas is damaged.
        frame = to_frame(table)
    # Parquet gives back categories of text, but of others only the note that pandas left.
    for column in (table.schema.pandas_metadata or {}).get("columns", []):
        if column["pandas_type"] == "categorical" and column["name"] in frame.columns:
            frame[column["name"]] = frame[column["name"]].astype("category")
    if any(name is not None for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    return Table(frame.set_axis(pd.RangeIndex(1, len(frame) + 1)))
