"""Covariates that change between visits, against msm, split spells and `predict(path=)`."""

import numpy as np
import pandas as pd
import pytest

import jaxmsm
from jaxmsm import DataError, DataWarning, Visits
from jaxmsm.data.building import build_panel
from tests.defaults.studies import command, saved_and_loaded
from tests.design.test_smooths import REFERENCE

MODEL = jaxmsm.Model("healthy->ill, healthy->dead, ill->dead", exact=["dead"])
TABLE = jaxmsm.datasets.example().assign(treated=0)
IDS = np.arange(3, 401, 3)
STARTS = pd.DataFrame({"id": IDS, "time": IDS % 7 + 0.505, "treated": 1})


@pytest.fixture(scope="module")
def fitted():
    return jaxmsm.fit_piecewise(Visits(TABLE, changes=STARTS), MODEL, covariates="treated")


def values(visits, changes, name="dose", **options):
    panel = build_panel(Visits(visits, changes=changes, **options), "a->b")
    return list(zip(panel.time.round(6).tolist(), panel.covariates[name].tolist(), strict=True))


def test_it_is_msm_with_censored_rows(fitted):
    msm = REFERENCE["changes"]
    assert fitted.log_likelihood == pytest.approx(msm["log_likelihood"], abs=1e-4)
    np.testing.assert_allclose(fitted.coefficients()["estimate"], msm["estimate"], atol=1e-3)
    assert fitted.n_visits == len(TABLE)
    last = TABLE.groupby("id")["time"].max()[IDS].to_numpy()
    assert fitted.counts["changes_after"] == (STARTS["time"] > last).sum() > 0


def test_a_change_holds_until_the_next_or_until_the_visits_show_another_value():
    visits = {"id": [1] * 4, "time": [1, 3, 5, 7], "state": list("aaab"), "dose": [0, 0, 9, 9]}
    changes = {"id": [1] * 5, "time": [6, 2, 0, -1, 7], "dose": [4, 3, 2, 1, 5]}
    assert values(visits, changes) == [(1, 2), (2, 3), (3, 3), (5, 9), (6, 4), (7, 5)]


def test_dates_count_from_each_subject_s_origin_and_a_table_may_be_for_everyone(tmp_path):
    visits = pd.DataFrame({"Patient": ["007", "007", "8", "8"], "state": list("abab")})
    visits["date"] = ["2020-01-01", "2020-01-31", "2020-01-11", "2020-01-31"]
    visits["born"] = ["2019-12-31", None, "2020-01-01", "2020-01-01"]
    (tmp_path / "changes.csv").write_text(
        "Ward policy\n\nDATE;Dose\n2019-01-01;0,5\n2020-01-21;1,5\n"
    )
    roles = {"name": "Dose", "id": "patient", "time": "date"}
    for origin, starts in ("first", (0, 0)), ("born", (1, 10)), ("2020-01-01", (0, 10)):
        found = values(visits, tmp_path / "changes.csv", origin=origin, **roles)
        assert found[1::3] == [(starts[0] + 20, 1.5), (starts[1] + 10, 1.5)]
        assert found[::3] == [(start, 0.5) for start in starts]
    own = {"patient": ["007"], "date": ["2020-01-21"], "Dose": ["high"]}
    found = values(visits.assign(dose="low"), own, origin="first", **roles | {"name": "dose"})
    assert found == [(0, "low"), (20, "high"), (30, "high"), (0, "low"), (20, "low")]


@pytest.mark.parametrize("blank", ["", "NA", "n/a"])
def test_a_change_with_no_time_in_a_file_is_refused_and_not_dropped(blank, tmp_path):
    changes = STARTS.assign(time=STARTS["time"].mask(IDS == 6))
    changes.to_csv(tmp_path / "changes.csv", index=False, na_rep=blank)
    with pytest.raises(DataError, match="Changes with no time"):
        Visits(TABLE, changes=tmp_path / "changes.csv")


def test_what_cannot_be_placed_is_counted_or_refused():
    with pytest.warns(DataWarning, match='1 id that no visit has: "999"'):
        panel = build_panel(Visits(TABLE, changes=STARTS.replace({"id": {3: 999}})), MODEL)
    assert panel.counts["changes_unknown"] == 1
    for changes, message in [
        (STARTS.assign(id="P" + STARTS["id"].astype(str)), "None of its ids"),
        (STARTS.rename(columns={"id": "who"}), "would apply to everyone"),
        (STARTS.assign(time=STARTS["time"].mask(IDS == 6)), "Changes with no time"),
        (pd.concat([STARTS, STARTS.assign(treated=0)]), "two values"),
        (STARTS[["id", "time"]], "no covariate"),
    ]:
        with pytest.raises(DataError, match=message):
            build_panel(Visits(TABLE, changes=changes), MODEL)


def test_in_spells_it_is_a_split_of_the_spell_for_cox_too():
    rng = np.random.default_rng(1)
    stop, moved = rng.exponential(5, 200).round(2) + 0.01, rng.random(200) < 0.8
    spells = pd.DataFrame({"id": range(200), "start": 0.0, "stop": stop, "state": "a"})
    spells = spells.assign(next_state=np.where(moved, "b", None), x=rng.normal(size=200))
    late = spells.query("stop > 3")
    early = spells.assign(
        stop=spells["stop"].clip(upper=3), next_state=spells["next_state"].mask(stop > 3)
    )
    split = Visits.from_spells(pd.concat([early.assign(late=0), late.assign(start=3.0, late=1)]))
    changed = Visits.from_spells(spells, changes={"time": [0, 3], "late": [0, 1]})
    each = (
        jaxmsm.fit_cox(visits, "a->b", "x + x:late").coefficients() for visits in (split, changed)
    )
    pd.testing.assert_frame_equal(*each, atol=1e-5)


@pytest.mark.parametrize("kind", ["piecewise", "smooth", "cox"])
def test_a_forecast_follows_the_changes_that_are_planned(kind, fitted, tmp_path):
    visits, fit = Visits(TABLE, changes=STARTS), fitted
    if kind == "smooth":
        fit = jaxmsm.fit_smooth(visits, MODEL, covariates="treated + treated:time")
    if kind == "cox":
        fit = jaxmsm.fit_cox(visits, MODEL, "treated", starts=1)
        smooth = jaxmsm.fit_smooth(visits, MODEL, covariates="treated").coefficients()
        assert (
            (fit.coefficients()["estimate"] - smooth["estimate"]).abs() < smooth["std_error"]
        ).all()
    new = pd.DataFrame({"id": [1, 2], "time": 2.0, "state": "healthy", "treated": 0})
    plan = pd.DataFrame({"id": 1, "time": [2, 3.303, 6.101], "treated": [0, 1, 0]})
    found = jaxmsm.forecast(
        saved_and_loaded(fit, tmp_path), Visits(new, changes=plan), [5, 9], hold=True
    )
    each = fit.predict(path=plan), fit.predict({"treated": 0})
    expected = pd.concat(x.transition_probabilities([5, 9], 2, "healthy") for x in each)
    np.testing.assert_allclose(found["estimate"], expected["estimate"], atol=2e-5)


def test_simulations_and_checks_keep_the_changes_and_count_only_visits(fitted):
    simulated = fitted.simulate(seed=1)
    first = simulated.query("treated == 1").groupby("id")["time"].min()
    starts = STARTS.set_index("id")["time"]
    # Whoever died before their start goes on with the changes of others.
    reached = starts[starts < TABLE.groupby("id")["time"].max()[IDS]].index.intersection(
        first.index
    )
    assert len(reached) > 70
    np.testing.assert_allclose(first[reached], starts[reached])
    plain = jaxmsm.fit_piecewise(TABLE, MODEL)
    counts = (jaxmsm.goodness_of_fit(fit, [4, 8])["observed"] for fit in (fitted, plain))
    np.testing.assert_allclose(*counts)
    counts = (jaxmsm.prevalence(fit, [4, 8])["observed"] for fit in (fitted, plain))
    np.testing.assert_allclose(*counts)
    assert 0 < jaxmsm.pearson_test(fitted, 3).p_value <= 1


def test_the_command_takes_a_file_of_them(fitted, tmp_path):
    TABLE.to_csv(tmp_path / "visits.csv", index=False)
    STARTS.to_csv(tmp_path / "starts.csv", index=False)
    usual = [
        "--model",
        MODEL,
        "--exact",
        "dead",
        "--method",
        "piecewise",
        "--out",
        tmp_path / "out",
    ]
    done = command(
        "fit",
        tmp_path / "visits.csv",
        *usual,
        "--covariates",
        "treated",
        "--changes",
        tmp_path / "starts.csv",
    )
    assert done.exit_code == 0, done.output
    assert jaxmsm.load(tmp_path / "out" / "fit.jaxmsm").log_likelihood == pytest.approx(
        fitted.log_likelihood
    )


def test_a_row_for_each_subject_takes_changes_and_so_does_a_list_of_tables():
    table = {"who": ["b", "a"], "t": [4, 6], "dead": [1, 0], "dose": [0, 0], "late": [0, 0]}
    own = pd.DataFrame({"who": ["a"], "time": [2], "dose": [1]})
    common = pd.DataFrame({"time": [3], "late": [1]})
    events = {"dead": ("t", "dead")}
    visits = Visits.from_events(table, events, id="who", changes=[own, common])
    panel = build_panel(visits, "at_risk->dead")
    found = np.column_stack([panel.time, panel.covariates[["dose", "late"]]])
    expected = [[0, 0, 0], [2, 1, 0], [3, 1, 1], [6, 1, 1], [0, 0, 0], [3, 0, 1], [4, 0, 1]]
    np.testing.assert_array_equal(found, expected)
    with pytest.raises(DataError, match="Name their column"):
        Visits.from_events(table, events, changes=own.rename(columns={"who": "id"}))


def test_ever_treated_and_a_column_of_ends_are_refused():
    ever = TABLE.assign(treated=TABLE["id"].isin(IDS).astype(int))
    with pytest.raises(DataError, match="repeat the value"):
        build_panel(Visits(ever, changes=STARTS), MODEL)
    with pytest.raises(DataError, match="end of a course"):
        Visits(TABLE, changes=STARTS.assign(stop=9))
