"""Files that hold the visits of clean.csv, each in a way that is easy to misread."""

import numpy as np
import pandas as pd
import pytest

from jaxmsm import DataError, DataWarning, Visits
from jaxmsm.data.building import build_panel
from jaxmsm.design.matrix import build_design
from tests.reference import FILES

FOLDER = FILES / "misreads"
MODEL = "healthy->ill, healthy->dead, ill->dead"
CLEAN = pd.read_csv(FOLDER / "clean.csv", parse_dates=["date", "born"])
FINGERPRINT = build_panel(CLEAN, MODEL).fingerprint()


def design(source, formula):
    return build_design(build_panel(source, MODEL), {"healthy->ill": formula}, missing="drop")[1]


def terms(source, formula):
    return [column.name for column in design(source, formula).spec.columns]


@pytest.mark.parametrize("suffix", ["dta", "sav", "rds"])
def test_a_label_for_an_unused_code_leaves_a_number(suffix):
    path = FOLDER / f"one_label.{suffix}"
    assert terms(path, "bmi") == ["bmi"]
    bmi = Visits(path).to_frame()["bmi"]
    np.testing.assert_array_equal(bmi, CLEAN["bmi"].where(CLEAN.index >= 10))


@pytest.mark.parametrize("suffix", ["dta", "sav"])
def test_levels_are_in_the_order_of_their_codes(suffix):
    path = FOLDER / f"level_order.{suffix}"
    assert terms(path, "stage") == ["stage[T.Moderate]", "stage[T.Critical]"]


def test_times_that_haven_declares_missing():
    with pytest.warns(DataWarning, match="2 rows with no time"):
        panel = build_panel(FOLDER / "declared_missing.rds", MODEL)
    assert panel.fingerprint() == build_panel(CLEAN.drop([4, 8]), MODEL).fingerprint()


def test_times_as_integer64():
    days = Visits(FOLDER / "integer64.rds").to_frame()["time"]
    np.testing.assert_array_equal(days, (CLEAN["time"] * 365).round())


@pytest.mark.parametrize("name", ["posixlt.rds", "month_year.sav"])
def test_ages_from_stored_dates(name):
    ages = Visits(FOLDER / name, time="date", origin="born", unit="years").to_frame()["time"]
    np.testing.assert_allclose(ages, (CLEAN["date"] - CLEAN["born"]).dt.days / 365.25, rtol=1e-14)


def test_na_as_a_level_is_missing():
    site = Visits(FOLDER / "na_level.rds").to_frame()["site"]
    assert site[:5].isna().all()
    assert site[5:].tolist() == CLEAN["site"][5:].tolist()


def test_a_repeated_label_is_one_category_and_spoils_no_other_column():
    path = FOLDER / "repeated_label.dta"
    assert build_panel(path, MODEL).fingerprint() == FINGERPRINT
    assert terms(path, "edu") == ["edu[T.other]"]


def test_utf8_in_a_stata_file_that_should_not_have_it():
    panel = build_panel(FOLDER / "utf8_in_version_13.dta", "sain->malade->décédé, sain->décédé")
    assert panel.fingerprint() == FINGERPRINT
    assert not panel.notes


def test_error_cells_are_named():
    with pytest.raises(DataError, match=r'(?s)"#VALUE!" in row \d+.*"#REF!" is in 1 row: row \d+'):
        build_panel(FOLDER / "error_cells.xlsx", MODEL)


def test_long_ids_beside_an_empty_row():
    with pytest.warns(DataWarning, match="1 row with no time"):
        panel = build_panel(FOLDER / "long_ids.parquet", MODEL)
    assert panel.ids.tolist() == [190000000000000000 + i for i in range(1, 61)]
    assert panel.fingerprint() == FINGERPRINT
