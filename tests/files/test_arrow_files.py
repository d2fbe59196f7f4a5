"""Long ids, the order of levels and the size limit, in Parquet and Arrow and their kin."""

import io

import numpy as np
import pandas as pd
import polars
import pyarrow
import pyarrow.parquet
import pyreadstat
import pytest

from jaxmsm import DataError, Visits
from jaxmsm.files import refusals

IDS = [190000000000000001, 190000000000000002, None]
COLUMNS = {"id": IDS, "time": [0, 1, 2], "state": [1, 1, 1]}
STAGES = ["Mild", "Moderate", "Critical"]


def saved(write, *arguments, **options):
    buffer = io.BytesIO()
    write(*arguments, buffer, **options)
    return io.BytesIO(buffer.getvalue())


def as_parquet(table, **options):
    return saved(pyarrow.parquet.write_table, table, **options)


def as_ipc(table, new=pyarrow.ipc.new_file):
    buffer = io.BytesIO()
    with new(buffer, table.schema, options=pyarrow.ipc.IpcWriteOptions(compression="zstd")) as file:
        file.write_table(table)
    return io.BytesIO(buffer.getvalue())


def as_stream(table):
    return as_ipc(table, pyarrow.ipc.new_stream)


@pytest.mark.parametrize(
    "form",
    [as_parquet, as_ipc, as_stream, polars.from_arrow, pyarrow.Table.to_pydict, pyarrow.table],
)
def test_long_ids_stay_whole_beside_a_missing_one(form):
    assert Visits(form(pyarrow.table(COLUMNS))).to_frame()["id"].tolist() == [*IDS[:2], pd.NA]


@pytest.mark.parametrize(
    "ids",
    [
        np.array(IDS, dtype=float),
        np.float32([20100001, 20100002, 20100003]),
        ["1.9e+17"] * 3,
        pd.Series([190000000000001000, 190000000000001000, "a"], dtype=object),
    ],
)
def test_ids_that_were_rounded_are_refused(ids):
    with pytest.raises(DataError, match=r"in row 0.*rounded.*as text"):
        Visits(COLUMNS | {"id": ids})


def test_the_order_of_levels_is_kept():
    table = pd.DataFrame(COLUMNS | {"id": 1, "stage": pd.Categorical(STAGES[::-1], STAGES)})
    listing = polars.from_pandas(table).cast({"stage": polars.Enum(STAGES)})
    for source in (
        saved(table.to_parquet, row_group_size=1),
        saved(table.to_feather),
        listing,
        saved(listing.write_parquet),
        saved(listing.write_ipc),
    ):
        assert Visits(source).to_frame()["stage"].cat.categories.tolist() == STAGES


@pytest.mark.parametrize("writer", ["write_parquet", "write_ipc", "write_ipc_stream"])
def test_text_that_polars_wrote_is_read(writer):
    source = saved(getattr(polars.DataFrame(COLUMNS | {"id": [1] * 3, "stage": STAGES}), writer))
    assert Visits(source).to_frame()["stage"].tolist() == STAGES


def test_categories_of_numbers_stay_categories():
    table = pd.DataFrame(COLUMNS | {"id": 1, "stage": pd.Categorical([3, 1, 2])})
    assert Visits(saved(table.to_parquet)).to_frame()["stage"].cat.categories.tolist() == [1, 2, 3]


def repeated(size, note):
    return pyarrow.table({name: [1] * size for name in COLUMNS} | {"note": [note] * size})


@pytest.mark.parametrize("form", [as_parquet, as_ipc, as_stream])
@pytest.mark.parametrize(("size", "note"), [(10_000, 0.5), (200, "x" * 1000)], ids=["rows", "text"])
def test_the_limit_holds_for_the_unpacked_table(monkeypatch, form, size, note):
    monkeypatch.setattr(refusals, "MAX_FILE_BYTES", 100_000)
    packed = form(repeated(size, note))
    assert len(packed.getvalue()) < 10_000
    with pytest.raises(DataError, match="larger than the limit"):
        Visits(packed)
    assert len(Visits(form(repeated(50, note))).to_frame()) == 50


@pytest.mark.parametrize("encoding", ["PLAIN", "DELTA_BYTE_ARRAY", "DELTA_LENGTH_BYTE_ARRAY"])
def test_text_is_measured_however_parquet_encodes_it(monkeypatch, encoding):
    monkeypatch.setattr(refusals, "MAX_FILE_BYTES", 100_000)
    options = {"use_dictionary": False, "column_encoding": {"note": encoding}}
    with pytest.raises(DataError, match="larger than the limit"):
        Visits(as_parquet(repeated(200, "x" * 1000), **options))
    assert Visits(as_parquet(repeated(2, "x"), **options)).to_frame()["note"].tolist() == ["x"] * 2


def test_columns_of_any_type_can_be_measured():
    odd = {"list": [["a"], [], None], "struct": [{"a": "b", "c": 1}] * 3, "a.b": [b"x"] * 3}
    odd |= {
        "empty": pyarrow.nulls(3, pyarrow.string()),
        "long": pyarrow.array(STAGES, "large_string"),
    }
    assert Visits(as_parquet(pyarrow.table(COLUMNS | odd))).to_frame()["long"].tolist() == STAGES


def test_the_limit_holds_for_a_compressed_spss_file(monkeypatch, tmp_path):
    monkeypatch.setattr(refusals, "MAX_FILE_BYTES", 100_000)
    pyreadstat.write_sav(repeated(10_000, 1).to_pandas(), str(tmp_path / "a.zsav"), compress=True)
    assert (tmp_path / "a.zsav").stat().st_size < 10_000
    with pytest.raises(DataError, match="larger than the limit"):
        Visits(tmp_path / "a.zsav")
