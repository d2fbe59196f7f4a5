import numpy as np
import pandas as pd
import pytest

from jaxmsm import DataError, DataWarning, Visits
from jaxmsm.data.building import build_panel
from tests.layouts.test_layouts import MODEL, histories
from tests.reference import FILES

STATES = ["s1", "s2", "s3"]


def survey(**columns):
    states = {"s1": ["well", "well"], "s2": ["ill", None], "s3": ["dead", "ill"]}
    return pd.DataFrame({"id": [7, 3], **states, **columns})


def test_waves_with_their_own_times_are_the_visits_they_were_made_from():
    long = pd.read_csv(FILES / "scenario1_n100.csv").assign(n=lambda t: 1 + t["id"] % 3)
    long["wave"] = long.groupby("id").cumcount()
    wide = long.pivot(index=["id", "n"], columns="wave", values=["state", "time"])
    wide.columns = [f"{kind}{wave}" for kind, wave in wide.columns]
    names = {f"{kind}s": list(wide.filter(like=kind)) for kind in ("state", "time")}
    visits = Visits.from_waves(
        wide.reset_index()[::-1], weights="n", weight_type="frequency", **names
    )
    found, expected = (
        build_panel(v, "1->2, 1->3, 2->3")
        for v in (visits, Visits(long, weights="n", weight_type="frequency"))
    )
    assert found.fingerprint() == expected.fingerprint()
    assert found.counts["missed_waves"] == wide.filter(like="state").isna().sum().sum()
    assert len(visits.to_frame()) == len(long)


@pytest.mark.parametrize(
    ("times", "options"),
    [
        ([0, 2, 4], {}),
        (np.array([0, 2, 4]), {}),
        (["0", "2.0", "4"], {}),
        ([0, "t2", 4], {}),
        ([2010, 2012, 2014], {"origin": "first"}),
        ([2010, 2012, 2014], {"origin": "year"}),
        (["2020-01-01", "2020-01-03", "2020-01-05"], {"origin": "first"}),
        (pd.to_datetime(["2020-01-01", "2020-01-03", "2020-01-05"]), {"origin": "2020-01-01"}),
    ],
)
def test_times_are_numbers_dates_or_columns(times, options):
    visits = Visits.from_waves(
        survey(t2=[2, None], year=2010), states=STATES, times=times, **options
    )
    assert histories(visits, MODEL) == ["well@0 ill@4", "well@0 ill@2 dead@4"]
    assert build_panel(visits, MODEL).covariates["year"].tolist() == [2010] * 5


@pytest.mark.parametrize("years", [[2010, 2012], ["2010", "2012"]])
def test_waves_named_after_their_years(tmp_path, years):
    (tmp_path / "a.csv").write_text("A survey\n2010,2012\nwell,ill\nwell,well\n")
    visits = Visits.from_waves(tmp_path / "a.csv", id=None, states=years, times=years)
    assert histories(visits, MODEL) == ["well@2010 ill@2012", "well@2010 well@2012"]


def test_each_subject_counts_from_a_first_wave_of_their_own():
    table = survey(t1=[1, None], t2=[2, 5], t3=[4, 6]).assign(s1=["well", "NA"], s2="ill")
    visits = Visits.from_waves(table, states=STATES, times=["t1", "t2", "t3"], origin="first")
    assert histories(visits, MODEL) == ["ill@0 ill@1", "well@0 ill@1 dead@3"]


def test_half_a_wave_is_left_out_with_a_warning():
    visits = Visits.from_waves(survey(t2=[None, 2]), states=STATES, times=[0, "t2", 4])
    with pytest.warns(DataWarning, match="1 wave with no time. Left out 1 wave with no state"):
        assert histories(visits, MODEL) == ["well@0 ill@4", "well@0 dead@4"]


@pytest.mark.parametrize("model", ["well->ill", "1->2"])
def test_value_labels_on_one_wave_hold_for_all(tmp_path, model):
    table = pd.DataFrame({"id": [1, 2], "s1": [1, 2], "s2": [2, 2]})
    table.to_stata(tmp_path / "a.dta", value_labels={"s1": {1: "well", 2: "ill"}})
    visits = Visits.from_waves(tmp_path / "a.dta", states=["s1", "s2"], times=[0, 1])
    assert visits.state_table(model).to_numpy().tolist() == [[0, 1], [0, 1]]


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"id": [3, 3]}, {}, 'Ids that are on several rows.*\n.*"id" has "3" in row 0'),
        ({"id": [3, None]}, {}, "There is no id"),
        ({"s3": ["daed", "ill"]}, {}, r'"daed" is in 1 row: row 0 \(subject 7\)'),
        ({"t": [2, "soon"]}, {"times": [0, "t", 4]}, '"t" has "soon" in row 1'),
        ({"t": [2, np.inf]}, {"times": [0, "t", 4]}, "Infinite times"),
        ({}, {"times": [0, 2]}, "They have 3 and 2"),
        ({}, {"times": [0, 2, 2]}, "repeats a time"),
        ({}, {"times": [0, 2, "s3"]}, "a column of states"),
        ({}, {"times": [0, 2, None]}, "Give a column, a number or a date"),
        ({}, {"times": [0, 2, "t3"]}, 'no column "t3" for `times`'),
        ({}, {"states": "s1"}, "`states` is a list"),
        ({}, {"states": ["s1", "s2", "s2"]}, "names a column twice"),
    ],
)
def test_bad_waves(columns, options, message):
    options = {"states": STATES, "times": [0, 2, 4]} | options
    with pytest.raises(DataError, match=message):
        build_panel(Visits.from_waves(survey(**columns), **options), MODEL)
