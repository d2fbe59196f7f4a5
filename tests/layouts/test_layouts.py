import numpy as np
import pandas as pd
import pytest

from jaxmsm import DataError, DataWarning, Model, Visits
from jaxmsm.data.building import build_panel

EVENTS = {"ill": ("t1", "s1"), "dead": ("t2", "s2")}
MODEL = "well->ill, well->dead, ill->dead"


def histories(visits, model):
    """Give each subject's visits as text, with a star on an exactly timed entry."""
    panel = build_panel(visits, model)
    states = np.array(panel.model.states)[panel.states.argmax(axis=1)]
    words = pd.Series(
        [
            f"{s}@{round(t, 3) + 0:g}{'*' * int(e)}"
            for s, t, e in zip(states, panel.time, panel.exact, strict=True)
        ]
    )
    return words.groupby(panel.subject).agg(" ".join).tolist()


def test_each_kind_of_interval():
    table = {"left": [1, 2, 3, 4, None, 0, -np.inf], "right": [2, 2, None, 1e99, 5, 6, 7]}
    assert histories(Visits.from_intervals(table), "at_risk->event") == [
        "at_risk@0 at_risk@1 event@2",
        "at_risk@0 event@2*",
        "at_risk@0 at_risk@3",
        "at_risk@0 at_risk@4",
        "at_risk@0 event@5",
        "at_risk@0 event@6",
        "at_risk@0 event@7",
    ]


def test_negative_times_and_an_interval_that_says_nothing():
    visits = Visits.from_intervals({"left": [None, -3, None], "right": [-1, 2, None]})
    with pytest.warns(DataWarning, match="1 subject"):
        found = histories(visits, "at_risk->event")
    assert found == ["at_risk@-3 event@-1", "at_risk@-3 event@2"]


def test_entry_causes_weights_and_covariates(tmp_path):
    (tmp_path / "a.csv").write_text(
        "L;R;In;Why;w;x\n2,5;3;1;cancer;2;0,5\n4;Inf;2;censored;1;1\nNA;5;3;other;1;2\n"
    )
    visits = Visits.from_intervals(
        tmp_path / "a.csv",
        left="l",
        right="r",
        entry="in",
        cause="why",
        weights="w",
        weight_type="frequency",
    )
    model = "at_risk->cancer, at_risk->other"
    assert histories(visits, model) == [
        "at_risk@1 at_risk@2.5 cancer@3",
        "at_risk@2 at_risk@4",
        "at_risk@3 other@5",
    ]
    panel = build_panel(visits, model)
    assert panel.weights.tolist() == [2, 1, 1]
    assert panel.covariates["x"].tolist() == [0.5, 0.5, 0.5, 1, 1, 2, 2]


def test_intervals_of_dates():
    table = {"left": ["2020-01-11", None], "right": [None, "2020-03-01"], "start": "2020-01-01"}
    assert histories(Visits.from_intervals(table, origin="start"), "at_risk->event") == [
        "at_risk@0 at_risk@10",
        "at_risk@0 event@60",
    ]


@pytest.mark.parametrize(
    ("row", "options", "message"),
    [
        ({"left": 3, "right": 2}, {}, r"end before they begin.*\n.*Row 0 has \(3, 2\]"),
        ({"left": 1, "right": 2, "in": 2}, {"entry": "in"}, "ends before entry"),
        ({"left": 1, "right": None, "in": 2}, {"entry": "in"}, "ends before entry"),
        ({"left": 1, "right": 2, "in": None}, {"entry": "in"}, "no entry time"),
        ({"left": 1, "right": 2, "why": "NA"}, {"cause": "why"}, "no cause"),
        ({"left": 1, "right": "later"}, {}, "not a number"),
        ({"left": 1, "rigth": 2}, {}, 'Did you mean "rigth"'),
    ],
)
def test_bad_intervals(row, options, message):
    with pytest.raises(DataError, match=message):
        Visits.from_intervals([row], **options)


SURV = ["at_risk@0 at_risk@4", "at_risk@0 event@2*", "at_risk@0 event@5"]
SURV += ["at_risk@0 at_risk@2 event@3"]


@pytest.mark.parametrize(
    ("left", "right"),
    [
        ([4, 2, 5, 2], [None, None, None, 3]),
        ([4, 2, 5, 2], [4, 2, 5, 3]),
        ([4, 2, 5, 2], [1, 1, 1, 3]),  # What as.matrix gives for a Surv object.
        ([4, 2, None, 2], [np.inf, 2, 5, 3]),
        ([4, 2, 0, 2], [None, 2, 5, 3]),
    ],
)
def test_the_status_codes_of_surv(left, right):
    table = {"left": left, "right": right, "code": [0, 1, 2, 3]}
    assert histories(Visits.from_intervals(table, status="code"), "at_risk->event") == SURV


@pytest.mark.parametrize("codes", [[0, 1, 1, 1], [1, 2, 2, 2], ["no", "Yes", "yes", "yes"]])
def test_a_status_that_says_only_whether_the_event_happened(codes):
    table = {"left": [4, 2, None, 2], "right": [None, None, 5, 3], "code": codes}
    visits = Visits.from_intervals(table, status="code")
    assert histories(visits, "at_risk->event") == SURV
    notes = build_panel(visits, "at_risk->event").notes
    assert any("1 censored and 2 an event" in note for note in notes) == (2 in codes)


@pytest.mark.parametrize("right", [None, "t"])
def test_one_time_and_a_status_of_1_and_2(right):
    visits = Visits.from_intervals({"t": [4, 2], "s": [1, 2]}, left="t", right=right, status="s")
    assert histories(visits, "at_risk->event") == SURV[:2]
    visits = Visits.from_events({"t": [4, 2], "s": [1, 2]}, {"event": ("t", "s")})
    assert histories(visits, "at_risk->event") == SURV[:2]
    assert "1 censored and 2 an event" in build_panel(visits, "at_risk->event").notes[0]


def test_value_labels_tell_yes_and_no_from_1_and_2(tmp_path):
    table = pd.DataFrame({"t": [4, 2], "died": [2, 1]})
    table.to_stata(tmp_path / "a.dta", value_labels={"died": {1: "Yes", 2: "No"}})
    visits = Visits.from_events(tmp_path / "a.dta", {"event": ("t", "died")})
    assert histories(visits, "at_risk->event") == SURV[:2]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([(1, 2, 4)], '"code" has "4" in row 0'),
        ([(1, 2, None)], '"code" has nothing in row 0'),
        ([(1, 2, "dead")], '"code" has "dead" in row 0'),
        ([(1, None, 3)], 'Row 0 has the status "3", and the ends 1 and nothing'),
        ([(1, 2, 3), (2, 4, 2)], 'Row 1 has the status "2", and the ends 2 and 4'),
        ([(1, 2, 3), (2, 4, 1)], 'Row 1 has the status "1"'),
        ([(None, 3, 0)], 'Row 0 has the status "0"'),
        ([(2, np.inf, 1)], 'Row 0 has the status "1"'),
        ([(1, 2, 1), (3, None, 2)], "Here 1 is right-censored"),
    ],
)
def test_bad_statuses(rows, message):
    with pytest.raises(DataError, match=message):
        Visits.from_intervals(pd.DataFrame(rows, columns=["left", "right", "code"]), status="code")


def events(*rows):
    return pd.DataFrame(rows, columns=["t1", "s1", "t2", "s2"])


def test_each_kind_of_history():
    rows = [(2, 1, 4, 1), (2, 1, 5, 0), (3, 0, 3, 1), (6, 0, 6, 0), (3, 1, 3, 1), (2, 1, 2, 0)]
    visits = Visits.from_events(events(*rows, (None, 0, 7, 0)), EVENTS, initial="well")
    assert histories(visits, MODEL) == [
        "well@0 ill@2* dead@4*",
        "well@0 ill@2* ill@5",
        "well@0 dead@3*",
        "well@0 well@6",
        "well@0 ill@3* dead@3*",
        "well@0 ill@2*",
        "well@0 well@7",
    ]
    assert build_panel(visits, MODEL).model.exact == ("ill", "dead")


def test_the_model_orders_tied_events_and_an_event_at_zero_is_kept():
    reverse = dict(reversed(EVENTS.items()))
    visits = Visits.from_events(events((0, 1, 0, 1), (0, 0, 0, 0)), reverse, initial="a")
    assert histories(visits, "a->ill->dead") == ["a@0 ill@0* dead@0*", "a@0 a@0"]
    table = events((1, 1, 1, 1)).assign(t3=5, s3=0)
    visits = Visits.from_events(table, reverse | {"z": ("t3", "s3")}, initial="a")
    assert histories(visits, "a->ill->dead->z") == ["a@0 ill@1* dead@1* dead@5"]


def test_uneven_censoring_is_noted():
    visits = Visits.from_events(events((2, 0, 4, 0), (4, 0, 4, 0)), EVENTS, initial="well")
    assert build_panel(visits, MODEL).notes[0].startswith("For 1 subject, one event is censored")


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ((1, 2, 3, 0), '"s1" has "2" in row 0'),
        ((1, None, 3, 0), '"s1" has nothing in row 0'),
        ((None, 1, 3, 0), "Events with no time"),
        ((-1, 1, 3, 0), "before entry"),
        ((5, 1, 3, 1), "after an absorbing one"),
    ],
)
def test_bad_events(row, message):
    with pytest.raises(DataError, match=message):
        build_panel(Visits.from_events(events(row), EVENTS, initial="well"), MODEL)


def test_ebmt3_is_the_same_in_both_layouts(public_data):
    long = pd.read_csv(public_data("ebmt3.csv"))
    last = long.groupby("id").last()
    recovered = long[long["state"] == "recovered"].groupby("id")["days"].min().reindex(last.index)
    wide = events(
        *zip(
            recovered.fillna(last["days"]),
            recovered.notna(),
            last["days"],
            last["state"] == "failed",
            strict=True,
        )
    )
    columns = {"recovered": ("t1", "s1"), "failed": ("t2", "s2")}
    model = "transplant->recovered, transplant->failed, recovered->failed"
    found = build_panel(Visits.from_events(wide, columns, initial="transplant"), model)
    expected = build_panel(Visits(long, time="days"), Model(model, exact=list(columns)))
    assert found.fingerprint() == expected.fingerprint()


@pytest.mark.parametrize(
    ("model", "last", "refused"),
    [
        (MODEL, ("dead", 1), True),
        ("well<->ill, ill->dead", ("well", 0), True),
        (MODEL, ("ill", 0), False),  # An entry that is not marked.
        ("well->ill->dead", ("dead", 1), False),  # An entry that must have gone unseen.
        ("well->ill->dead", ("well", 0), False),  # No room for one.
    ],
)
def test_marks_are_refused_only_where_they_may_mean_whole_paths(model, last, refused):
    rows = [(1, 0, "well", 0), (1, 1, "ill", 1), (2, 0, "well", 0), (2, 2, *last)]
    table = pd.DataFrame(rows, columns=["id", "time", "state", "sure"])
    panel = build_panel(Visits(table, exact_time="sure", as_recorded=refused), model)
    assert panel.exact[1]
    if refused:
        with pytest.raises(DataError, match=r"exact=.*as_recorded=True"):
            build_panel(Visits(table, exact_time="sure"), model)


def test_competing_causes_are_not_taken_for_the_codes_of_surv():
    table = pd.DataFrame({"t": [4, 2, 5], "s": [0, 1, 2]})
    one_time = {"left": "t", "right": None}
    for right in None, "t":
        with pytest.raises(DataError, match="competing causes, give them as `cause`"):
            Visits.from_intervals(table, left="t", right=right, status="s")
    visits = Visits.from_intervals(table, status="s", as_recorded=True, **one_time)
    assert histories(visits, "at_risk->event") == SURV[:3]
    visits = Visits.from_intervals(table.assign(any=[0, 1, 1]), status="any", cause="s", **one_time)
    wanted = ["at_risk@0 at_risk@4", "at_risk@0 1@2*", "at_risk@0 2@5*"]
    assert histories(visits, "at_risk->1, at_risk->2") == wanted
    with pytest.raises(DataError, match="marks the events as `status`"):
        Visits.from_intervals(table, cause="s", **one_time)
