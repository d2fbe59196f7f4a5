import datetime

import numpy as np
import pandas as pd
import pytest

from jaxmsm import DataError, Visits

BORN = pd.to_datetime(["1950-03-14", "1950-03-14", "1961-11-02", "1961-11-02"])
SEEN = pd.to_datetime(["2020-01-31", "2021-02-03", "2019-12-01", "2020-06-25"])
AGE = (SEEN - BORN).days.to_numpy()


def times(time, born=BORN, **options):
    table = pd.DataFrame({"id": [1, 1, 2, 2], "time": time, "state": 1, "born": born})
    return Visits(table, **options).to_frame()["time"].to_numpy()


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d %b %Y", "%d%b%Y",
        "%B %d, %Y", "%Y-%m-%dT%H:%M:%SZ", "%Y-%m-%d %H:%M:%S UTC", "%m/%d/%Y %I:%M %p",
        "%d%b%Y:%H:%M:%S", "%Y%m%d", "%A, %B %d, %Y", "%a %d %b %Y", "%Y. %m. %d.",
    ],
)  # fmt: skip
def test_dates_as_text(form):
    np.testing.assert_array_equal(
        times(SEEN.strftime(form), BORN.strftime(form), origin="born"), AGE
    )


@pytest.mark.parametrize(
    "seen",
    [
        SEEN,
        SEEN.as_unit("s"),
        SEEN.date,
        SEEN.tz_localize("Asia/Tokyo"),
        SEEN.tz_localize("Europe/Oslo").astype(str),
        SEEN.to_period("D"),
        SEEN.strftime("%Y%m%d").astype(int),
        pd.array(SEEN.date, dtype="date32[pyarrow]"),
        pd.array(SEEN, dtype="timestamp[us][pyarrow]"),
        pd.Categorical(SEEN),
        [SEEN[0], "2021-02-03", SEEN[2].date(), "25/06/2020"],
    ],
)
def test_dates_of_any_type(seen):
    np.testing.assert_array_equal(times(seen, origin="born"), AGE)


@pytest.mark.parametrize(("unit", "days"), [("days", 1), ("Month", 30.4375), ("years", 365.25)])
def test_units(unit, days):
    np.testing.assert_allclose(times(SEEN, origin="born", unit=unit), AGE / days, rtol=1e-15)


@pytest.mark.parametrize(
    "origin", ["2020-01-01", "1 Jan 2020", datetime.date(2020, 1, 1), np.datetime64("2020-01-01")]
)
def test_a_fixed_origin(origin):
    assert times(SEEN, origin=origin).tolist() == [30, 399, -31, 176]


def test_time_since_the_first_visit():
    assert times(SEEN, origin="first").tolist() == [0, 369, 0, 207]
    assert times([2010.0, 2010.3, 2047.9, 2048.2], origin="first").tolist() == [0, 0.3, 0, 0.3]


def test_time_between_dates_that_all_have_zones_is_the_time_that_passed():
    seen = ["2020-03-28T12:00:00+01:00", "2020-03-29T12:00:00+02:00"] * 2
    assert times(seen, origin="first", unit="hours").tolist() == [0, 23, 0, 23]
    assert times(seen, origin="2020-03-28T00:00Z", unit="hours").tolist() == [11, 34, 11, 34]


def test_numbers_keep_their_unit():
    assert times([1, 2, 3, 4], unit="years").tolist() == [1, 2, 3, 4]
    assert times([2000, 2001, 2002, 2003], [1950] * 4, origin="born").tolist() == [50, 51, 52, 53]
    assert times(np.float32([0, 7.7, 0.1, 0.3])).tolist() == [0, 7.7, 0.1, 0.3]


def test_an_origin_need_be_given_only_once_for_a_subject():
    np.testing.assert_array_equal(times(SEEN, BORN.where([True, False] * 2), origin="born"), AGE)


SPANS = pd.to_timedelta([0, 1.5, 7, 14], unit="D")


@pytest.mark.parametrize(
    "spans",
    [
        SPANS,
        SPANS.astype(str),
        pd.Series(SPANS.to_pytimedelta(), dtype=object),
        pd.array(SPANS, dtype="duration[us][pyarrow]"),
        ["0 days", "36 hours", "1 week", "P14D"],
    ],
)
def test_durations(spans):
    assert times(spans).tolist() == [0, 1.5, 7, 14]
    assert times(spans, unit="weeks")[-1] == 2


@pytest.mark.parametrize("form", ["%Y-%m", "%m/%Y", "%b %Y", "%b%Y"])
def test_a_month_alone_is_its_first_day(form):
    assert times(SEEN.strftime(form), origin="2020-01-01").tolist() == [0, 397, -31, 152]


def test_a_date_in_9999_is_an_open_end():
    table = {"left": ["2020-01-11", "2020-01-21"], "right": ["2020-01-31", "9999-12-31"]}
    visits = Visits.from_intervals(table, origin="2020-01-01").to_frame()
    assert visits["time"].tolist() == [0, 10, 30, 0, 20]
    assert visits["state"].tolist() == ["at_risk", "at_risk", "event", "at_risk", "at_risk"]


def test_a_birth_on_a_placeholder_date_is_real_among_others_of_its_time():
    born = pd.to_datetime(["1900-01-01", "1900-01-01", "1903-05-06", "1903-05-06"])
    np.testing.assert_array_equal(times(SEEN, born, origin="born"), (SEEN - born).days)
    assert times(SEEN, origin="1900-01-01")[0] == 43859


# 2 January, 4 March and 6 May, as a spreadsheet that puts the month first stores 02/01/2020.
SWAPPED = [*pd.to_datetime(["2020-02-01", "2020-04-03", "2020-06-05"]), "25/06/2020"]
UNCLEAR = ["01/02/2020", "03/02/2020", "01/02/2020", "01/03/2020"]


def test_day_or_month_first():
    assert times(UNCLEAR, origin="first", date_format="%d/%m/%Y").tolist() == [0, 2, 0, 29]
    assert times(UNCLEAR, origin="first", date_format="%m/%d/%Y").tolist() == [0, 60, 0, 1]
    assert times(UNCLEAR, ["31/01/2020"] * 4, origin="born").tolist() == [1, 3, 1, 30]


@pytest.mark.parametrize(
    ("time", "options", "message"),
    [
        (SEEN, {}, "holds dates.*`origin`"),
        (SEEN.strftime("%Y%m%d").astype(int), {}, "look like dates"),
        (UNCLEAR, {"origin": "first"}, 'ambiguous.*date_format="%d/%m/%Y"'),
        (SEEN, {"origin": "01/02/2020"}, "ambiguous"),
        (SEEN.strftime("%d/%m/%y"), {"origin": "first"}, "two digits"),
        (SEEN.strftime("%d-%b-%y"), {"origin": "first"}, "two digits"),
        (["31/01/2020", "30/01/2020", "01/31/2020", ""], {"origin": "first"}, "in row 2"),
        (["2020-01-01", "2020-02-30", "today", "NA"], {"origin": "first"}, r"not a date \(2\)"),
        (SWAPPED, {"origin": "born"}, "has then swapped the two"),
        (SWAPPED, {"origin": "born", "date_format": "%d/%m/%Y"}, "has then swapped the two"),
        ([*SEEN[:3], "1900-01-01"], {"origin": "first"}, "(?s)placeholders.*in row 3"),
        ([*SEEN[:3], "2999-12-31"], {"origin": "first"}, "(?s)placeholders.*in row 3"),
        ([*SEEN[:3], "9999-12-31"], {"origin": "first"}, "(?s)Infinite.*in row 3"),
        (SEEN, {"origin": "born", "born": [*BORN[:2], *["1899-12-30"] * 2]}, "placeholders"),
        (SEEN.strftime("%d.%m.%Y %H.%M"), {"origin": "first"}, "pass `date_format`"),
        (SEEN, {"origin": "bron"}, 'Did you mean "born"'),
        (SEEN, {"origin": "2020-13-45"}, "is not a date"),
        (SEEN, {"origin": "born", "born": SEEN - pd.Timedelta(9, "D")}, "differ within a subject"),
        (SEEN, {"origin": "first", "unit": "fortnights"}, "unit is one of"),
        ([1, 2, 3, 4], {"origin": "born"}, "of one kind"),
        ([43861] * 4, {"origin": "born", "born": [18336] * 4, "unit": "years"}, "count of days"),
        ([0, 1, 0, np.inf], {}, "Infinite times"),
        (
            SEEN.strftime("%d/%m/%y"),
            {"origin": "born", "born": BORN.strftime("%d/%m/%y"), "date_format": "%d/%m/%y"},
            "Write the years in full",
        ),
    ],
)
def test_unclear_times(time, options, message):
    with pytest.raises(DataError, match=message):
        times(time, **options)
