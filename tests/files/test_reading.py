import bz2
import csv
import gzip
import io
import lzma
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxmsm import DataError, DataWarning, Visits
from jaxmsm.data.building import build_panel
from jaxmsm.files import refusals
from tests.reference import FILES

NAMES = ["sain", "malade", "décédé"]
MODEL = "sain->malade, sain->décédé, malade->décédé"
TABLE = (
    pd.read_csv(FILES / "scenario1_n100.csv", nrows=60)
    .assign(state=lambda t: np.array(NAMES)[t["state"] - 1], dose=lambda t: 1000.25 + t["id"])
    .assign(site=lambda t: np.where(t["id"] % 2, "Zürich", "São Paulo, SP"))
    .query("id <= 12")
)
TEXT = TABLE.to_csv(index=False, lineterminator="\n")
HEADER, _, BODY = TEXT.partition("\n")


def assert_clean(source, **options):
    found, clean = build_panel(Visits(source, **options), MODEL), build_panel(TABLE, MODEL)
    assert found.fingerprint() == clean.fingerprint()
    assert found.ids.tolist() == clean.ids.tolist()
    assert found.covariates["dose"].dtype.kind == "f"
    for name in ("dose", "site"):
        assert found.covariates[name].tolist() == clean.covariates[name].tolist()


def resaved(**options):
    return TABLE.to_csv(**{"index": False, "lineterminator": "\n"} | options)


def read(text, **options):
    return Visits(io.BytesIO(text.encode() if isinstance(text, str) else text), **options)


TEXTS = {
    "semicolons": resaved(sep=";"),
    "decimal commas": resaved(sep=";", decimal=","),
    "quoted decimal commas": resaved(decimal=","),
    "tabs": resaved(sep="\t", decimal=","),
    "bars": resaved(sep="|"),
    "tildes": resaved(sep="~"),
    "spaces": resaved(sep=" "),
    "all quoted": resaved(quoting=csv.QUOTE_ALL),
    "each line quoted whole": pd.Series(TEXT.splitlines()).to_csv(index=False, header=False),
    "an underlined header": f"{HEADER}\n--,----,-----,----,----\n{BODY}",
    "an unnamed index": resaved(index=True),
    "row names of R": resaved(sep=" ", index=True, index_label=False),
    "exponents": resaved(float_format="%.16e"),
    "thousands": TABLE.assign(dose=TABLE["dose"].map("{:,}".format)).to_csv(),
    "Windows lines": TEXT.replace("\n", "\r\n"),
    "old Mac lines": TEXT.replace("\n", "\r"),
    "titles": 'Visits, by "id"\nExported,2024\n\n' + TEXT,
    "declared separator": "sep=;\n" + resaved(sep=";"),
    "blank rows": TEXT.replace("\n", "\n\n  \n,,,,\n"),
    "stray spaces": resaved(sep=";").replace(";", " ;\u00a0"),
    "a space after a quote": TEXT.replace('"\n', '" \n'),
    "trailing separators": TEXT.replace("\n", ",\n"),
    "trailing separators below the header": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "other case": TEXT.replace("id,time,state", " ID,Time ,STATE").replace("sain", "Sain"),
    "joined files": TEXT + TEXT,
    "separate accents": TEXT.replace("é", "e\u0301").replace("ü", "u\u0308", 1),
}


@pytest.mark.parametrize("name", TEXTS)
def test_text_as_people_save_it(name):
    assert_clean(io.StringIO(TEXTS[name]))


@pytest.mark.parametrize(
    "encoding",
    ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "mac_roman", "cp850"],
)
def test_encodings(encoding):
    assert_clean(io.BytesIO(TEXT.encode(encoding)))


def test_one_stray_byte_in_utf8_is_refused_with_the_cause():
    data = TEXT.encode().replace("ü".encode(), b"\xfc", 1)
    with pytest.raises(DataError, match=r'(?s)"dÃ©cÃ©dÃ©".*`encoding`, or save it again as UTF-8'):
        build_panel(read(data), MODEL)
    with pytest.raises(DataError, match=r'cannot be read as "utf-8".*byte 0xfc'):
        read(data, encoding="utf-8")


def test_accents_far_down_a_file_settle_its_encoding():
    text = "id,time,state\n" + "1,0,sain\n" * 50_000 + "1,1,décédé\n"
    for encoding in ("utf-8", "cp1252"):
        assert read(text.encode(encoding)).to_frame()["state"].iloc[-1] == "décédé"


def test_a_column_that_a_wrong_encoding_hides_names_the_option():
    data = "id,time,état\n1,0,1\n".encode("cp1252")
    with pytest.raises(DataError, match=r'no column "état".*"йtat".*`encoding`'):
        read(data, state="état", encoding="cp1251")


@pytest.mark.parametrize("layout", ["from_intervals", "from_spells"])
def test_every_layout_notes_a_guessed_encoding(layout):
    text = "id,left,right,start,stop,state,next_state,x\n1,1,2,0,1,at_risk,event,décédé\n"
    visits = getattr(Visits, layout)(io.BytesIO(text.encode("cp1252")))
    assert "read as cp1252" in build_panel(visits, "at_risk->event").notes[0]


@pytest.mark.parametrize(
    ("encoding", "first", "second"),
    [
        ("cp1250", "zdrowy", "śmierć"),
        ("cp1251", "здоров", "умер"),
        ("koi8_r", "здоров", "умер"),
        ("cp1253", "υγιής", "νεκρός"),
        ("cp1254", "sağlıklı", "ölü"),
        ("shift_jis", "健康", "死亡"),
        ("gbk", "健康", "死亡"),
        ("big5", "健康", "死亡"),
        ("euc_kr", "건강", "사망"),
    ],
)
def test_code_pages(encoding, first, second):
    text = f"id,time,state,x\n1,0,{first},{second}\n1,1,{second},{second}\n"
    panel = build_panel(read(text.encode(encoding)), f"{first}->{second}")
    assert panel.states.tolist() == [[True, False], [False, True]]
    assert panel.covariates["x"][0] == second
    assert "not UTF-8" in panel.notes[0]


def zipped(data):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("visits.csv", data)
    return buffer.getvalue()


@pytest.mark.parametrize("pack", [bytes, gzip.compress, bz2.compress, zipped])
def test_the_contents_count_and_not_the_name(tmp_path, pack):
    (tmp_path / "visits.XLS").write_bytes(pack(TEXT.encode()))
    assert_clean(tmp_path / "visits.XLS")


def write_excel(path):
    with pd.ExcelWriter(path, engine="openpyxl") as book:
        pd.DataFrame({"About": ["this study"]}).to_excel(book, sheet_name="Notes")
        TABLE.to_excel(book, sheet_name="Visits", startrow=3, startcol=1, index=False)
        book.sheets["Visits"]["A1"] = "A title"


def readstat(writer):
    return lambda path: getattr(pytest.importorskip("pyreadstat"), writer)(TABLE, str(path))


def write_r(path):
    rdata = pytest.importorskip("rdata")
    frame = TABLE.astype({"state": object, "site": object}).reset_index(drop=True)
    if path.suffix == ".rds":
        rdata.write_rds(path, frame)
    else:
        rdata.write_rda(path, {"other": frame[["id"]], "visits": frame})


WRITERS = {
    "xlsx": write_excel,
    "parquet": TABLE.set_index("id").to_parquet,
    "feather": TABLE.reset_index(drop=True).to_feather,
    "dta": lambda path: TABLE.to_stata(path, write_index=False),
    "118.dta": lambda path: TABLE.astype({"state": "category"}).to_stata(path, version=118),
    "xpt": readstat("write_xport"),
    "sav": readstat("write_sav"),
    "rds": write_r,
    "rda": write_r,
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_files_of_other_programs(tmp_path, suffix):
    path = tmp_path / f"visits.{suffix}"
    WRITERS[suffix](path)
    assert_clean(path)
    path.write_bytes(path.read_bytes()[:300])
    with pytest.raises(DataError):
        Visits(path)


def test_dates_factors_and_durations_from_r():
    visits = Visits(FILES / "dates.rds", time="seen", origin="born").to_frame()
    np.testing.assert_array_equal(visits["time"], [10, 41, np.nan])
    assert visits["state"].tolist() == ["well", "ill", "ill"]
    assert Visits(FILES / "dates.rds", time="waited").to_frame()["time"].tolist() == [0, 7, 14]


def test_a_workspace_from_r():
    # Beside a function and a fitted model, a table with haven's labels, times in Amsterdam's
    # zone, a column from scale() and a Surv object.
    pytest.importorskip("rdata")
    visits = Visits(FILES / "workspace.rda", time="seen", origin="born")
    table = visits.to_frame()
    np.testing.assert_array_equal(table["time"], [10, 182, np.nan])
    assert table["z"].tolist() == [-1, 0, 1]
    assert table["sex"].tolist() == ["male", "female", "female"]
    assert table["sex"].cat.categories[0] == "male"
    for model in ("well->ill", "1->2"):
        assert visits.state_table(model).to_numpy().tolist() == [[0, 1], [0, 0]]


def test_a_merged_cell_holds_for_all_its_rows(tmp_path):
    pytest.importorskip("openpyxl")
    # pandas merges the cells of an index that repeat.
    TABLE.set_index(["id", "dose", "site", "state", "time"]).assign(x=1).to_excel(
        tmp_path / "a.xlsx", startrow=2, merge_cells=True
    )
    assert_clean(tmp_path / "a.xlsx")


def test_a_sas_file_that_does_not_name_its_encoding(tmp_path):
    table = pd.DataFrame({"id": 1, "time": [0, 1], "state": ["sain", "dXcXdX"]})
    pytest.importorskip("pyreadstat").write_xport(table, str(tmp_path / "a.xpt"))
    data = (tmp_path / "a.xpt").read_bytes().replace(b"dXcXdX", "décédé".encode("cp1252"))
    assert "read as cp1252" in build_panel(read(data), MODEL).notes[0]
    assert read(data).to_frame()["state"][1] == "décédé"
    assert read(data, encoding="cp1251").to_frame()["state"][1] == "dйcйdй"


@pytest.mark.parametrize("form", ["DATE9.", "EURDFDD10.", "NLDATE20.", "WORDDATE18.", "MONYY7."])
def test_dates_from_sas(tmp_path, form):
    table = pd.DataFrame({"id": 1, "time": [21915, 21946], "state": 1})
    pyreadstat = pytest.importorskip("pyreadstat")
    pyreadstat.write_xport(table, str(tmp_path / "a.xpt"), variable_format={"time": form})
    assert Visits(tmp_path / "a.xpt", origin="2020-01-01").to_frame()["time"].tolist() == [0, 31]


def test_a_model_may_use_value_labels_or_their_numbers(tmp_path):
    table = pd.DataFrame({"id": 1, "time": [0, 1], "state": [1, 2]})
    table.to_stata(tmp_path / "a.dta", value_labels={"state": {1: "well", 2: "ill"}})
    panels = [build_panel(tmp_path / "a.dta", model) for model in ("well->ill", "1->2")]
    assert panels[0].fingerprint() == panels[1].fingerprint()


def test_a_workbook_with_two_tables_needs_a_choice(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        TABLE[:5].to_excel(book, sheet_name="Pilot")
        TABLE.to_excel(book, sheet_name="Main")
    with pytest.raises(DataError, match=r'"Pilot", "Main".*`sheet`'):
        Visits(tmp_path / "a.xlsx")
    assert_clean(tmp_path / "a.xlsx", sheet="main")


def test_tables_in_memory():
    polars, arrow = pytest.importorskip("polars"), pytest.importorskip("pyarrow")
    assert_clean(polars.from_pandas(TABLE))
    assert_clean(polars.from_pandas(TABLE).lazy())
    assert_clean(arrow.table(TABLE))
    assert_clean(TABLE.convert_dtypes())
    assert_clean(TABLE.convert_dtypes(dtype_backend="pyarrow"))
    assert_clean(TABLE.astype({"id": "category", "time": "category", "state": "category"}))
    assert_clean(TABLE.astype({"id": float, "time": str}).set_index(["id", "time"]))


@pytest.mark.parametrize("word", ["", "NA", "n/a", "NaN", ".", "NULL", "#N/A", "None", "-"])
def test_spellings_of_a_missing_value(word):
    with pytest.warns(DataWarning, match="1 row with no time.*1 row with no state"):
        assert_clean(io.StringIO(f"{TEXT}1,{word},sain,{word},\n1,0.5,{word},1,\n"))


def test_a_state_that_pandas_erased_is_pointed_out():
    table = pd.read_csv(io.StringIO("id,time,state\n1,0,None\n1,1,Mild\n1,2,Severe\n"))
    with pytest.warns(DataWarning, match='"None", which pandas.read_csv takes'):
        build_panel(table, "None->Mild->Severe")


def test_covariates_get_their_types():
    visits = read(
        "id,time,state,a,b,c,d\n1,0,1,1,007,None,１e3\n1,1,1,NA,12,mild,-Inf\n"
    ).to_frame()
    np.testing.assert_array_equal(visits[["a", "d"]], [[1, 1000], [np.nan, -np.inf]])
    assert visits["b"].tolist() == ["007", "12"]
    assert visits["c"].tolist() == ["None", "mild"]


def column(cells, separator=";", **options):
    text = "".join(f'1{separator}"{cell}"{separator}1\n' for cell in cells)
    header = separator.join(["id", "time", "state\n"])
    return read(header + text, **options).to_frame()["time"].tolist()


def test_thousands_and_decimal_marks():
    assert column(["1,234", "0,5"]) == [1.234, 0.5]
    assert column(["1,234", "2.5"]) == [1234, 2.5]
    assert column(["1.234,5", "1.000", "1\u00a0234,5", "−2"]) == [1234.5, 1000, 1234.5, -2]
    assert column(["1,234,567", "1,000"], ",") == [1234567, 1000]
    assert column(["0", "1.234"]) == [0, 1.234]
    for cells, separator in [
        (["365", "1,095"], ","),
        (["365", "1,095"], ";"),
        (["365", "1.095"], ";"),
    ]:
        with pytest.raises(DataError, match=r"may be 1.095 or 1095.*decimal"):
            column(cells, separator)
    assert column(["365", "1,095"], ",", decimal=".") == [365, 1095]
    assert column(["365", "1.095"], decimal=",") == [365, 1095]


def test_rows_are_numbered_as_in_the_file(tmp_path):
    with pytest.raises(DataError, match=r"row 4.*row 6"):
        build_panel(read("Title\n\nid,time,state\n1,0,2\n\n1,1,1\n"), "1->2")
    pd.DataFrame({"id": 1, "time": [0, "x"], "state": 1}).to_excel(tmp_path / "a.xlsx", startrow=2)
    with pytest.raises(DataError, match='"x" in row 5'):
        Visits(tmp_path / "a.xlsx")


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        ("", "is empty"),
        ("id,time,state\n\n", "no rows"),
        (b"\x89PNG\r\n\x1a\n" + bytes(range(256)), "a picture"),
        (bytes(range(256)) * 4, "binary data"),
        ("<!DOCTYPE html><p>Sign in", "a web page"),
        ('[{"id": 1, "time": 0, "state": 1}]', "a JSON document"),
        ("id,tmie,state\n1,0,1\n", 'no column "time".*Did you mean "tmie"'),
        ("Title\nwho;when;what\n1;0;1\n", 'The columns are "who", "when", "what"'),
        ("id,time,state\n1.23457E+11,0,1\n", "Ids that a spreadsheet has rounded"),
        ("id,time,time,state\n1,0,5,1\n", "Several columns"),
        ("id,time,state\n1,0,1\n1,2,5,1\n", "Row 3 has 4 fields"),
        ("id,time,state\n1,0,0,1\n1,2,5,1\n", "Row 2 has 4 fields"),
        ('id,time,state,x\n1,0,1,"a\n1,1,1,b\n2,0,1,"c\n', "opens in row 2"),
        ("id,time,state\n1,#DIV/0!,1\n1,1_0,1\n", r"not a number \(2\)"),
    ],
)
def test_bad_files(contents, message):
    with pytest.raises(DataError, match=message):
        read(contents)


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, zipped])
def test_a_damaged_archive(pack):
    data = pack(TEXT.encode())
    for damaged in (data[:100], data[:100] + bytes(20) + data[120:]):
        with pytest.raises(DataError, match="file cannot be read"):
            read(damaged)


def test_bad_paths(tmp_path):
    (tmp_path / "visits.csv").write_text(TEXT, encoding="utf-8")
    with pytest.raises(DataError, match=r'Did you mean "visits.csv"'):
        Visits(tmp_path / "visit.csv")
    with pytest.raises(DataError, match="is a folder"):
        Visits(tmp_path)
    with pytest.raises(DataError, match="DataFrame or as the path"):
        Visits(3)


def test_the_limit_holds_for_what_a_file_unpacks_to(monkeypatch):
    monkeypatch.setattr(refusals, "MAX_FILE_BYTES", 10_000)
    for pack in (gzip.compress, zipped):
        with pytest.raises(DataError, match="larger than the limit"):
            read(pack(TEXT.encode() * 20))


CELLS = st.sampled_from([
    "", "1", "2", "3", "0.5", "1,5", "-1", "NA", "inf", "1e308", "-1e308", "1e999", "x", '"', "é",
    "2020-01-31", "01/02/2020", "31/01/2020 25:00", "0000-01-01", "3 days", "20200131", "\0",
])  # fmt: skip
PROPERTY = settings(max_examples=300, derandomize=True, deadline=None, database=None)


@pytest.mark.filterwarnings("ignore::jaxmsm.DataWarning")
@PROPERTY
@given(
    st.lists(st.lists(CELLS, min_size=3, max_size=5), max_size=6),
    st.sampled_from(",;\t "),
    st.sampled_from(
        [{}, {"origin": "x"}, {"origin": "first"}, {"weights": "x"}, {"exact_time": "x"}]
    ),
)
def test_any_cells_give_a_panel_or_a_data_error(rows, separator, options):
    text = "\n".join(separator.join(row) for row in [["id", "time", "state", "x"], *rows])
    try:
        panel = build_panel(read(text, **options), "1->2->3")
    except DataError:
        return
    assert (np.diff(panel.time)[np.diff(panel.subject) == 0] > 0).all()


@pytest.mark.filterwarnings("ignore::jaxmsm.DataWarning")
@PROPERTY
@given(st.integers(0, 200), st.binary(max_size=8), st.integers(0, 400))
def test_a_damaged_file_gives_a_panel_or_a_data_error(at, junk, end):
    data = TEXT.encode()
    try:
        panel = build_panel(read(data[:at] + junk + data[at + 1 : end]), MODEL)
    except DataError:
        return
    assert np.isfinite(panel.time).all()
