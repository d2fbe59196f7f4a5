"""Kinds of trouble in real data, each followed through to the fit."""

import numpy as np
import pandas as pd
import pytest

import jaxmsm
from jaxmsm import DataError, DataWarning, Model, ModelError, Visits
from tests.reference import FILES, REFERENCE

pytestmark = pytest.mark.slow

MODEL = "1->2, 1->3, 2->3"
DEATH = Model("well->ill, well->dead, ill->dead", exact=["dead"])
TIMES = np.array([2.5, 5, 7.5, 10])


def fit(visits, model=MODEL):
    return jaxmsm.fit(visits, model, starts=1)


def table(*rows):
    return pd.DataFrame(rows, columns=["id", "time", "state"])


@pytest.fixture(scope="module")
def study():
    return pd.read_csv(FILES / "scenario1_n100.csv")


@pytest.fixture(scope="module")
def clean(study):
    return fit(study)


def assert_same(found, expected, times=TIMES, tolerance=1e-12):
    assert found.log_likelihood == pytest.approx(expected.log_likelihood, abs=tolerance)
    np.testing.assert_allclose(
        found.transition_probabilities(times)["estimate"],
        expected.transition_probabilities(TIMES)["estimate"],
        atol=tolerance,
    )


def test_rows_in_any_order_or_repeated(study, clean):
    found = fit(pd.concat([study, study[:40]]).sample(frac=1, random_state=0))
    assert_same(found, clean)
    assert found.counts["duplicates"] == 40
    assert "Merged 40 duplicate rows" in found.summary()


@pytest.mark.parametrize(
    ("written", "named"),
    [
        ([1, 3, 4], [1, 3, 4]),
        ([0, 1, 2], [0, 1, 2]),
        ([1.0, 2.0, 3.0], [1, 2, 3]),
        (["1.0", " 2", "03"], [1, 2, 3]),
        (["Well ", "ILL", "dead"], ["well", "ill", "dead"]),
        (["None", "NA", "null"], ["None", "NA", "null"]),
    ],
)
def test_any_labels(study, clean, tmp_path, written, named):
    relabelled = study.assign(state=np.array(written)[study["state"] - 1])
    relabelled.to_csv(tmp_path / "visits.csv", index=False)
    for source in (relabelled, Visits(tmp_path / "visits.csv")):
        found = fit(source, "{0}->{1}, {0}->{2}, {1}->{2}".format(*named))
        assert_same(found, clean)
        assert found.state_probabilities([5])["state"].tolist() == named


def test_007_and_7_are_two_subjects(study, clean, tmp_path):
    study.assign(id=study["id"].astype(str).replace("8", "007")).to_csv(tmp_path / "visits.csv")
    found = fit(Visits(tmp_path / "visits.csv"))
    assert found.n_subjects == 100
    assert_same(found, clean, tolerance=1e-9)


def test_times_that_differ_by_rounding_are_one():
    found = fit(table((1, 0, 1), (1, 0.1 + 0.2, 2), (2, 0, 1), (2, 0.3, 1)))
    assert found.times.tolist() == [0, 0.3]


@pytest.mark.parametrize(
    ("scale", "shift"), [(365.25, 0), (31_557_600, 1.6e9), (1, -20), (1e-9, 0)]
)
def test_any_unit_and_origin(study, clean, scale, shift):
    found = fit(study.assign(time=study["time"] * scale + shift))
    assert_same(found, clean, TIMES * scale + shift)


def test_incomplete_rows_are_left_out_with_one_warning(study, clean):
    extra = table((500, 1.5, 1), (1, None, 2), (2, None, 2), (3, 0.5, None))
    with pytest.warns(DataWarning) as caught:
        found = fit(pd.concat([study, extra]))
    assert [str(warning.message) for warning in caught] == [
        "Left out 2 rows with no time. Left out 1 row with no state. "
        "Left out 1 subject with only one visit."
    ]
    assert caught[0].filename == __file__
    assert found.counts == {"no_time": 2, "no_state": 1, "one_visit": 1}
    assert_same(found, clean)


def test_diagnosed_on_the_day_of_death():
    rows = [(1, 0, "well"), (1, 2, "dead"), (1, 2, "ill"), (2, 0, "well"), (2, 3, "well")]
    found = fit(table(*rows), DEATH)
    assert found.counts["moved"] == 1
    assert found.log_likelihood == pytest.approx(np.log(1 / 4), abs=1e-6)
    moves = found.cumulative_intensities([2])["estimate"]
    np.testing.assert_allclose(moves, [0.5, 0, 1], atol=1e-5)


def test_other_ties_and_life_after_death_are_errors():
    with pytest.raises(DataError, match=r"Subject 7 is in .*row 1.*row 2"):
        fit(table((7, 0, "well"), (7, 2, "well"), (7, 2, "ill")), DEATH)
    with pytest.raises(DataError, match=r"Subject 7 is in .*row 1.*row 2"):
        fit(table((7, 0, 1), (7, 2, 2), (7, 2, 3)))
    with pytest.raises(DataError, match=r'Subject 7 goes from "dead" .*row 1.*"ill".*row 2'):
        fit(table((7, 0, "well"), (7, 2, "dead"), (7, 3, "ill")), DEATH)


@pytest.mark.parametrize("model", [MODEL, Model(MODEL, exact=[3])])
def test_an_absorbing_state_recorded_again(study, model):
    again = study[study["state"] == 3].assign(time=lambda t: t["time"] + 0.123)
    found = fit(pd.concat([study, again]), model)
    assert found.counts["after_absorbing"] == len(again)
    assert_same(found, fit(study, model))


def test_an_exact_death_through_an_unseen_state():
    rows = [(1, 0, "well"), (1, 2, "dead"), (2, 0, "well"), (2, 1, "well"), (2, 3, "well")]
    found = fit(table(*rows), Model("well->ill->dead", exact=["dead"]))
    assert found.log_likelihood == pytest.approx(np.log(1 / 4), abs=1e-6)
    assert found.transition_matrix(0, 2).loc["well", "dead"] == pytest.approx(0.5, abs=1e-5)


def test_where_the_data_say_nothing_there_is_a_note(study):
    never_ill = study.groupby("id").filter(lambda visits: (visits["state"] != 2).all())
    found = fit(never_ill, "1->2, 1->3")
    assert found.converged
    assert found.cumulative_intensities([10])["estimate"][0] == 0
    assert any("1->2" in note for note in found.notes)
    assert any('"2"' in note for note in found.notes)


def test_one_subject_alone():
    found = fit(table((1, 0, 1), (1, 1, 2)))
    assert found.log_likelihood == pytest.approx(0, abs=1e-6)
    assert found.notes


def test_a_transition_that_one_subject_makes():
    rows = [(i, t, 1) for i in range(4) for t in (0, 1)] + [(9, 0, 1), (9, 1, 2)]
    found = fit(table(*rows), "1->2, 1->3")
    assert found.transition_matrix(0, 1).loc[1].tolist() == pytest.approx([0.8, 0.2, 0], abs=1e-5)
    assert any("1->2" in note for note in found.notes)


def test_a_state_set_of_one(study, clean):
    renamed = study.assign(state=study["state"].astype(str).replace("1", "start"))
    assert_same(fit(renamed, Model(MODEL, state_sets={"start": [1]})), clean)


def test_weights_are_repeats_and_zero_is_absence(study):
    weighted = fit(Visits(study.assign(w=study["id"] % 3), weights="w", weight_type="frequency"))
    copies = [
        study[study["id"] % 3 > k].assign(id=lambda t, k=k: t["id"] + 100 * k) for k in (0, 1)
    ]
    assert_same(weighted, fit(pd.concat(copies)), tolerance=1e-6)
    assert weighted.counts["zero_weight"] == 33


@pytest.mark.parametrize(
    ("weight", "message"),
    [(-1, "negative"), (np.nan, "missing"), (np.inf, "not a number"), (2, "differ within")],
)
def test_bad_weights(study, weight, message):
    with pytest.raises(DataError, match=f"(?s){message}.*row 1\\b"):
        Visits(
            study.assign(w=np.where(study.index == 1, weight, 1)),
            weights="w",
            weight_type="frequency",
        )


def survival(visits, times):
    found = fit(visits, "at_risk->event").transition_probabilities(times)
    return found.loc[found["to_state"] == "at_risk", "estimate"].to_numpy()


def test_exact_and_censored_events_mix():
    visits = Visits.from_intervals({"left": [2] + [3] * 5 + [1] * 5, "right": [2] + [3] * 10})
    assert survival(visits, [2.5]) == pytest.approx(5 / 6, abs=1e-5)


@pytest.mark.parametrize("left", [0, None])
def test_events_at_the_origin(left):
    visits = Visits.from_intervals({"left": [left, 0, 0, 2], "right": [0, 1, None, np.inf]})
    assert survival(visits, [0, 1]) == pytest.approx([3 / 4, 3 / 8], abs=1e-5)


def test_delayed_entry_can_collapse_the_curves():
    rows = [(1, 0, 1), (1, 1, 2), (2, 2, 1), (2, 5, 1), (3, 2, 1), (3, 4, 2)]
    with pytest.warns(DataWarning, match=r"start=[12]\b"):
        found = fit(table(*rows), "1->2")
    assert found.transition_matrix(0, 5).loc[1, 1] == pytest.approx(0, abs=1e-6)
    assert found.transition_matrix(2, 5).loc[1, 1] == pytest.approx(0.5, abs=1e-5)


def test_a_loop_points_to_fit_piecewise(study):
    with pytest.raises(ModelError, match=r"1->2->1.*fit_piecewise"):
        fit(study, MODEL + ", 2->1")


@pytest.mark.parametrize(("case", "ends"), [(0, {}), (1, {"left": "l", "right": "u"})])
def test_the_maxima_of_icenreg(public_data, case, ends):
    reference = REFERENCE["unique_maxima"][case]
    visits = Visits.from_intervals(public_data(reference["file"]), **ends)
    found = jaxmsm.fit(visits, "at_risk->event")
    assert found.log_likelihood == pytest.approx(reference["log_likelihood"], abs=1e-5)
