"""Labels, missing values, dates and encodings in the files of Stata, SPSS, SAS and R."""

import gzip
import io
import zipfile

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from jaxmsm import DataError, DataWarning, Visits
from jaxmsm.data.building import build_panel
from jaxmsm.design.matrix import build_design
from tests.reference import FILES

FROM_R = FILES / "from_r"
WRITERS = {
    "dta": pyreadstat.write_dta,
    "sav": pyreadstat.write_sav,
    "por": pyreadstat.write_por,
    "xpt": pyreadstat.write_xport,
    "sas7bdat": pyreadstat.write_sas7bdat,
}


@pytest.fixture
def write(tmp_path):
    def write(suffix, columns, **options):
        path = tmp_path / f"visits.{suffix}"
        table = pd.DataFrame({"id": 1.0, "time": [0.0, 1.0], "state": 1.0} | columns)
        WRITERS[suffix](table, str(path), **options)
        return path

    return write


def listed(column):
    return [None if pd.isna(cell) else cell for cell in column]


@pytest.mark.parametrize("name", ["tagged.dta", "tagged.rds", "declared.sav", "declared.rds"])
def test_tagged_and_declared_missing_values(name):
    table = Visits(FROM_R / name).to_frame()
    assert listed(table["state"]) == ["well", "ill", "well", None]
    np.testing.assert_array_equal(table["bmi"] + 0, [21.5, np.nan, 30, np.nan])
    assert listed(table["stage"]) == ["Critical", None, "Mild", "Moderate"]
    assert table["stage"].cat.categories.tolist() == ["Mild", "Moderate", "Critical"]
    for model in ("well->ill", "1->2"):
        with pytest.warns(DataWarning, match="1 row with no state"):
            assert build_panel(FROM_R / name, model).ids.tolist() == [1]


@pytest.mark.parametrize("name", ["declared.sav", "declared.rds"])
def test_labels_and_missing_values_of_text(name):
    sex = Visits(FROM_R / name).to_frame()["sex"]
    assert listed(sex) == ["Man", None, "Woman", "Man"]
    assert sex.cat.categories.tolist() == ["Woman", "Man"]


def test_the_special_missing_values_of_sas(write):
    path = write("sas7bdat", {"x": ["A", 2.5]}, missing_user_values={"x": ["A"]})
    np.testing.assert_array_equal(Visits(path).to_frame()["x"], [np.nan, 2.5])


@pytest.mark.parametrize("suffix", ["dta", "sav"])
def test_states_that_share_a_label(write, suffix):
    columns = {"time": [0, 1, 2], "state": [1, 2, 3]}
    path = write(suffix, columns, variable_value_labels={"state": {1: "well", 2: "ill", 3: "ill"}})
    assert build_panel(path, "well->ill").states.argmax(axis=1).tolist() == [0, 1]
    assert build_panel(path, "1->2->3").states.argmax(axis=1).tolist() == [0, 1, 2]


@pytest.mark.parametrize("suffix", ["dta", "sav"])
@pytest.mark.parametrize(("code", "label"), [(99, "Unknown"), (999, "Inconnu"), (3, "Don't know")])
def test_a_time_that_is_a_code_for_no_answer_is_refused(write, suffix, code, label):
    labels = {"time": {0: "Baseline", 9: "Last wave", code: label}}
    path = write(suffix, {"time": [0, 1, code, 12]}, variable_value_labels=labels)
    with pytest.raises(DataError, match=rf'(?s)no answer \(1\).*"{label}" in row 3'):
        Visits(path)
    path = write(suffix, {"time": [0, 1, 9, 12]}, variable_value_labels=labels)
    assert Visits(path).to_frame()["time"].tolist() == [0, 1, 9, 12]


def test_a_date_or_an_origin_that_is_a_code_for_no_answer_is_refused(write):
    labels = {"time": {99: "Unknown"}, "born": {9999: "Unknown"}}
    options = {"variable_value_labels": labels, "variable_format": {"time": "%td"}}
    with pytest.raises(DataError, match='"Unknown" in row 2'):
        Visits(write("dta", {"time": [21915, 99]}, **options), origin="first")
    with pytest.raises(DataError, match='"born" has "Unknown" in row 1'):
        Visits(write("dta", {"born": 9999}, variable_value_labels=labels), origin="born")


def test_a_measurement_with_a_labelled_code_in_use_is_refused(write):
    columns = {"time": range(6), "bmi": [20.5, 999, 22.5, 23.5, 24.5, 25.5]}
    path = write("sav", columns, variable_value_labels={"bmi": {999: "Unknown"}})
    with pytest.raises(DataError, match=r'but also "Unknown".*declare its code missing'):
        build_design(build_panel(path, "1->2"), "bmi")


def days(path, origin="2020-01-01", **options):
    return Visits(path, origin=origin, **options).to_frame()["time"].tolist()


SAS_DATES = """DATE9 DDMMYYP10 MMDDYY8 YYMMDDN8 YYMMD7 YYQ6 YYQRC YYMON7 MONYY7 WEEKDATX29 JULIAN7
    E8601DA10 NLDATE20 NLDATEYM EURDFDE9 DEUDFDD10 YEAR4 QTR MONNAME WEEKU11 MINGUO NENGO"""
SAS_MOMENTS = """DATETIME20 DATETIME22.3 DATEAMPM MDYAMPM25 DTDATE9 DTMONYY7 DTWKDATX DTYEAR4 DTYYQC
    NLDATM30 NLDATMAP NLDATMYM E8601DT19 E8601DN10 E8601DZ25 B8601DX E8601LX IS8601DT EURDFDT20"""
SPSS_DATES = "DATE11 ADATE10 EDATE10 SDATE10 JDATE7 QYR8 MOYR8 WKYR10 DATETIME23.2 YMDHMS19"


@pytest.mark.parametrize(
    ("suffix", "forms", "start", "day"),
    [
        *((suffix, SAS_DATES, 21915, 1) for suffix in ("xpt", "sas7bdat")),
        *((suffix, SAS_MOMENTS, 21915, 86400) for suffix in ("xpt", "sas7bdat")),
        ("sav", SPSS_DATES, 159_690, 86400),
        ("dta", "%td %-td %9td %tdDD/NN/CCYY %-tdMon_YY %d %-d %dD_m_Y", 21915, 1),
        ("dta", "%tc %-tc %tcCCYY-NN-DD_HH:MM", 21915, 86_400_000),
    ],
    ids=lambda value: str(value)[:8],
)
def test_formats_of_dates(write, suffix, forms, start, day):
    stored = (start + np.array([0, 31.5, np.nan])) * day
    for form in forms.split():
        path = write(suffix, {"time": stored}, variable_format={"time": form})
        np.testing.assert_array_equal(days(path), [0, 31.5, np.nan], err_msg=form)


@pytest.mark.parametrize(
    ("form", "stored", "expected"),
    [
        ("%tw", [3120, 3171], [0, 357]),
        ("%-tm", [720, -1], [0, -21946]),
        ("%tq", [240, 241], [0, 91]),
        ("%th", [120, 121], [0, 182]),
        ("%ty", [2020, 2021], [0, 366]),
        ("%tC", [21915 * 86_400_000 + 27_000, 0], [0, -21915]),
    ],
)
def test_the_periods_and_leap_seconds_of_stata(write, form, stored, expected):
    path = write("dta", {"time": [*stored, np.nan]}, variable_format={"time": form})
    np.testing.assert_array_equal(days(path), [*expected, np.nan])


@pytest.mark.parametrize(
    ("suffix", "form"),
    [("sav", "TIME8"), ("sav", "DTIME12"), ("sav", "MTIME8"), ("xpt", "TIME8"), ("xpt", "HHMM")],
)
def test_a_duration_may_be_longer_than_a_day(write, suffix, form):
    path = write(suffix, {"time": [0, 36 * 3600]}, variable_format={"time": form})
    assert days(path, None, unit="hours") == [0, 36]


@pytest.mark.parametrize(
    ("suffix", "form"), [("sav", "MONTH9"), ("sav", "WKDAY9"), ("xpt", "BEST12"), ("dta", "%tg")]
)
def test_formats_that_hold_plain_numbers(write, suffix, form):
    assert days(write(suffix, {"time": [1, 7]}, variable_format={"time": form}), None) == [1, 7]


def test_a_date_out_of_range_is_named_only_where_it_is_used(write):
    columns = {"time": [0, 1, 2], "seen": [21915, 99999999, 21917]}
    path = write("dta", columns, variable_format={"seen": "%td"})
    assert days(path, None) == [0, 1, 2]
    with pytest.raises(DataError, match='out of range" in row 2'):
        days(path, time="seen")


@pytest.mark.parametrize(
    ("suffix", "options"),
    [("por", {}), ("sav", {"compress": True}), ("xpt", {"file_format_version": 5})]
    + [("sas7bdat", {option: True}) for option in ("is_64bit", "compress", "row_compress")]
    + [("sas7bdat", {"is_64bit": False})],
)
def test_kinds_of_spss_and_sas_file(write, suffix, options):
    table = Visits(write(suffix, {"id": "007", "state": ["well", "ill"]}, **options)).to_frame()
    assert table.to_numpy().tolist() == [["007", 0, "well"], ["007", 1, "ill"]]


@pytest.mark.parametrize("version", [5, 8])
def test_a_transport_file_with_several_data_sets(write, version):
    def member(name, time):
        options = {"table_name": name, "file_format_version": version}
        return write("xpt", {"time": time}, **options).read_bytes()

    both = member("PILOT", [0, 1]) + member("MAIN", [0, 2, 4])[240:]
    with pytest.raises(DataError, match=r'"PILOT", "MAIN".*`sheet`'):
        Visits(io.BytesIO(both))
    assert days(io.BytesIO(both), None, sheet="pilot") == [0, 1]
    assert days(io.BytesIO(both), None, sheet="main") == [0, 2, 4]


@pytest.mark.parametrize("version", [114, 117, 118])
@pytest.mark.parametrize("encoding", ["utf-8", "cp1250"])
def test_a_stata_file_in_any_encoding(version, encoding):
    word, buffer = "śmierć".encode(encoding), io.BytesIO()
    blank = "X" * len(word)
    table = pd.DataFrame({"id": 1, "time": [0, 1], "state": [1, 2], "x": blank})
    table.to_stata(buffer, version=version, value_labels={"state": {1: "zdrowy", 2: blank}})
    data = buffer.getvalue().replace(blank.encode(), word)
    for options in ({}, {"encoding": encoding}):
        panel = build_panel(Visits(io.BytesIO(data), **options), "zdrowy->śmierć")
        assert panel.states.argmax(axis=1).tolist() == [0, 1]
        assert panel.covariates["x"].tolist() == ["śmierć"] * 2
        assert bool(panel.notes) == (encoding != "utf-8" and not options)


@pytest.mark.parametrize("suffix", ["sav", "sas7bdat"])
def test_text_that_was_encoded_twice_is_refused_with_the_cause(write, suffix):
    path = write(suffix, {"state": ["sain", "dÃ©cÃ©dÃ©"]})
    with pytest.raises(DataError, match=r'(?s)"dÃ©cÃ©dÃ©".*letters look wrong'):
        build_panel(path, "sain->décédé")


@pytest.mark.parametrize("suffix", ["sav", "sas7bdat"])
def test_a_file_that_names_the_wrong_encoding(write, suffix):
    word = "décédé".encode("cp1252")
    path = write(suffix, {"state": ["sain", "X" * len(word)]})
    path.write_bytes(path.read_bytes().replace(b"X" * len(word), word))
    with pytest.raises(DataError, match="wrong encoding, pass `encoding`"):
        Visits(path)
    assert Visits(path, encoding="cp1252").to_frame()["state"].tolist() == ["sain", "décédé"]


def test_a_stata_file_that_lost_its_last_labels_is_refused():
    with pytest.raises(DataError, match="cut off"):
        Visits(io.BytesIO((FROM_R / "tagged.dta").read_bytes()[:-60]))


@pytest.mark.parametrize("lost", [20, 30, 50])
def test_an_old_stata_file_that_lost_its_last_labels_is_refused(lost):
    table = pd.DataFrame({"id": 1, "time": [0, 1], "state": 1, "arm": pd.Categorical(["a", "b"])})
    table.to_stata(file := io.BytesIO(), version=114, write_index=False)
    assert Visits(io.BytesIO(file.getvalue())).to_frame()["arm"].tolist() == ["a", "b"]
    with pytest.raises(DataError, match="Stata file cannot be read"):
        Visits(io.BytesIO(file.getvalue()[:-lost]))


def test_the_types_of_stata(tmp_path):
    columns = {"time": np.float32([0, 7.7]), "state": 1, "n": pd.array([3, None], "Int8")}
    pd.DataFrame({"id": 1} | columns).to_stata(tmp_path / "a.dta")
    table = Visits(tmp_path / "a.dta").to_frame()
    assert table["time"].tolist() == [0, 7.7]
    np.testing.assert_array_equal(np.isnan(table["n"]), [False, True])
    pd.DataFrame({"id": np.float32(20100001)} | columns).to_stata(tmp_path / "a.dta")
    with pytest.raises(DataError, match="Ids this long are rounded"):
        Visits(tmp_path / "a.dta")


@pytest.mark.parametrize("name", ["columns.rds", "columns_version2.rds"])
def test_columns_of_r(name):
    table = Visits(FROM_R / name).to_frame()
    assert listed(table["id"]) == [190000000000000001] * 2 + [190000000000000002, None]
    assert listed(table["count"]) == [-3, 0, None, 5_000_000_000]
    assert listed(table["flag"]) == [True, None, False, True]
    assert listed(table["named"]) == [1.5, 2, None, 4]
    assert listed(table["text"]) == ["1", None, "3", "4"]
    assert listed(table["grade"]) == ["low", "high", None, "mid"]
    assert table["grade"].cat.categories.tolist() == ["low", "mid", "high"]
    assert {*table["latin"], *table["unmarked"]} == {"décédé"}


def test_r_names_the_encoding_of_unmarked_text():
    data = gzip.decompress((FROM_R / "columns.rds").read_bytes())
    data = data.replace(b"\x05UTF-8", b"\x06CP1251", 1)
    table = Visits(io.BytesIO(data)).to_frame()
    assert (table["unmarked"][0], table["latin"][0]) == ("dйcйdй", "décédé")


@pytest.mark.parametrize(
    ("column", "origin"),
    [(name, "2020-01-01") for name in ("day", "clock", "fields", "local")]
    + [("overrun", "2020-02-10"), ("hours", None), ("period", None)],
)
def test_dates_and_durations_of_r(column, origin):
    found = days(FROM_R / "columns.rds", origin, time=column)
    np.testing.assert_array_equal(found, [10, 182, np.nan, 20])


INFINITE = "left,right\n2020-01-11,2020-01-31\n-Inf,2020-01-06\n2020-01-21,infinity\n"


@pytest.mark.parametrize("kind", ["Date", "POSIXct", "difftime", "text"])
def test_infinite_dates_are_open_ends(kind):
    source, sheet = (
        (io.StringIO(INFINITE), None) if kind == "text" else (FROM_R / "infinite.rds", kind)
    )
    origin = None if kind == "difftime" else "2020-01-01"
    table = Visits.from_intervals(source, origin=origin, sheet=sheet).to_frame()
    assert table["time"].tolist() == [0, 10, 30, 0, 5, 0, 20]
    assert (table["state"] == "event").tolist() == [0, 0, 1, 0, 1, 0, 0]


def test_an_infinite_date_is_no_visit_and_no_origin():
    table = pd.read_csv(io.StringIO(INFINITE)).assign(id=[1, 2, 3], state=1)
    with pytest.raises(DataError, match=r'(?s)Infinite times.*"infinity" in row 2'):
        Visits(table, time="right", origin="2020-01-01")
    with pytest.raises(DataError, match=r'(?s)Infinite origins.*"-Inf" in row 1'):
        Visits(table[:2], time="right", origin="left")


def test_a_packed_file_inside_an_archive(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.write(FROM_R / "tagged.rds", "tagged.rds")
    assert days(tmp_path / "a.zip", None) == [0, 1, 0, 2]
