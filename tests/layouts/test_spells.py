import itertools

import numpy as np
import pandas as pd
import pytest

import jaxmsm
from jaxmsm import DataError, DataWarning, Model, Visits
from jaxmsm.data.building import build_panel
from tests.layouts.test_layouts import MODEL, histories

COLUMNS = ["id", "start", "stop", "state", "next_state"]
RECOVERY = "well<->ill, well->dead, ill->dead"
MSTATE = {"start": "Tstart", "stop": "Tstop", "state": "from", "next_state": "to"}
MSTATE |= {"status": "status"}
EBMT = "transplant->recovered, transplant->failed, recovered->failed"


def spells(*rows, more=()):
    return pd.DataFrame(rows, columns=[*COLUMNS, *more])


def as_mstate(table, model):
    """Give each spell a row for each move that the model allows from its state."""
    moves = pd.DataFrame(Model(model).transitions, columns=["state", "to"])
    long = table.merge(moves.assign(trans=moves.index + 1))
    long["status"] = (long.pop("next_state") == long["to"]).astype(int)
    return long.rename(columns={"start": "Tstart", "stop": "Tstop", "state": "from"})


@pytest.fixture(scope="module")
def recoveries():
    """Paths with recovery, delayed entry and censoring."""
    rng, rows = np.random.default_rng(0), []
    rates = {"well": {"ill": 0.5, "dead": 0.1}, "ill": {"well": 0.7, "dead": 0.3}}
    for subject in range(40):
        time, end, state = rng.uniform(0, 1), rng.uniform(3, 6), "well"
        while state in rates:
            waits = {to: time + rng.exponential(1 / rate) for to, rate in rates[state].items()}
            to, stop = min([*waits.items(), (None, end)], key=lambda pair: pair[1])
            rows.append((subject, time, stop, state, to))
            time, state = stop, to
    return spells(*rows)


def moves_and_time(table, model):
    pairs = Model(model).transitions
    moves = [((table["state"] == a) & (table["next_state"] == b)).sum() for a, b in pairs]
    time = (table["stop"] - table["start"]).groupby(table["state"]).sum()
    return np.array(moves), time[[a for a, _ in pairs]].to_numpy()


@pytest.mark.parametrize(
    ("no_move", "censored"),
    [(None, None), ("NA", None), ("none", None), ("ill", None), ("Censor", "censor"), (0, 0)],
)
def test_each_way_to_say_that_nobody_moved(no_move, censored):
    table = spells((1, 0, 2, "well", "ill"), (1, 2, 3, "ill", no_move), (1, 3, 5, "ill", no_move))
    visits = Visits.from_spells(table, censored=censored)
    assert histories(visits, RECOVERY) == ["well@0 ill@2* ill@3 ill@5"]


def test_recovery_gives_moves_over_time_at_risk(recoveries):
    moves, time = moves_and_time(recoveries, RECOVERY)
    shuffled = as_mstate(recoveries, RECOVERY).sample(frac=1, random_state=0)
    for visits in (Visits.from_spells(recoveries), Visits.from_spells(shuffled, **MSTATE)):
        fit = jaxmsm.fit_piecewise(visits, RECOVERY)
        np.testing.assert_allclose(fit.intensities()["estimate"], moves / time, rtol=1e-5)
        np.testing.assert_allclose(fit.intensities()["std_error"], moves**0.5 / time, rtol=1e-5)
        assert fit.log_likelihood == pytest.approx(moves @ (np.log(moves / time) - 1))
        assert fit.counts == {}


def test_a_loaded_fit_resamples_and_checks_whole_paths(recoveries, tmp_path):
    visits = Visits.from_spells(recoveries)
    jaxmsm.fit_piecewise(visits, RECOVERY).save(tmp_path / "a.jaxmsm")
    fit = jaxmsm.load(tmp_path / "a.jaxmsm")
    replicates = jaxmsm.bootstrap(fit, 2, seed=3, visits=visits).replicates
    found = replicates.cumulative_intensities(fit.follow_up[0] + 1)["estimate"].to_numpy()
    for seed, rates in zip(np.random.SeedSequence(3).spawn(2), found.reshape(2, 4), strict=True):
        drawn = np.random.default_rng(seed).multinomial(40, np.full(40, 1 / 40))
        sample = recoveries.loc[recoveries.index.repeat(drawn[recoveries["id"]])]
        np.testing.assert_allclose(rates, np.divide(*moves_and_time(sample, RECOVERY)), rtol=1e-4)

    # At the maximum, each state's entries equal its intensity summed over the time at risk.
    table = jaxmsm.goodness_of_fit(fit, 1, visits=visits).set_index("state")
    entries = recoveries["next_state"].value_counts()[table.index]
    np.testing.assert_allclose(table["observed"], entries)
    np.testing.assert_allclose(table["expected"], entries, rtol=1e-4)


@pytest.mark.filterwarnings("ignore:The visits are too far apart")
def test_spells_are_not_the_data_of_a_fit_that_allowed_unseen_moves():
    visits = Visits.from_spells(spells((1, 0, 2, "well", "dead"), (2, 0, 3, "well", None)))
    fit = jaxmsm.fit_piecewise(visits.to_frame(), Model(MODEL, exact=["dead"]))
    with pytest.raises(DataError, match="same layout"):
        jaxmsm.goodness_of_fit(fit, visits=visits)


def test_the_non_parametric_fit_is_nelson_aalen():
    """Were unseen illness allowed, the death at 3 could be put down to it."""
    rows = [(1, 0, 1, "well", "ill"), (1, 1, 3, "ill", "dead"), (2, 0, 3, "well", "dead")]
    rows += [(3, 0, 4, "well", None), (4, 0, 2, "well", None)]
    jumps = jaxmsm.fit(Visits.from_spells(spells(*rows)), MODEL).jumps()
    assert jumps[["time", "from_state", "to_state"]].to_numpy().tolist() == [
        [1, "well", "ill"],
        [3, "well", "dead"],
        [3, "ill", "dead"],
    ]
    np.testing.assert_allclose(jumps["estimate"], [1 / 4, 1 / 2, 1], atol=1e-6)


def test_ebmt3_is_the_same_as_visits_as_spells_and_as_mstate_has_it(public_data):
    long = pd.read_csv(public_data("ebmt3.csv"))
    after = long.groupby("id")[["days", "state"]].shift(-1)
    table = long.assign(stop=after["days"], next_state=after["state"]).dropna(subset="stop")
    table = table.rename(columns={"days": "start"})
    layouts = Visits.from_spells(table), Visits.from_spells(as_mstate(table, EBMT), **MSTATE)
    reference = Visits(long, time="days"), Model(EBMT, exact=["recovered", "failed"])
    expected = jaxmsm.fit_cox(*reference, "tcd", starts=1)
    for visits in layouts:
        fit = jaxmsm.fit_cox(visits, EBMT, "tcd", starts=1)
        assert (fit.model, fit.log_likelihood) == (expected.model, expected.log_likelihood)
        pd.testing.assert_frame_equal(fit.coefficients(), expected.coefficients())
        assert build_panel(visits, EBMT).fingerprint() == build_panel(*reference).fingerprint()


def test_moves_at_one_time_follow_the_path_in_any_order_of_rows():
    rows = [(1, 0, 2, "ill", "well"), (1, 2, 2, "well", "ill"), (1, 2, 2, "ill", "dead")]
    rows += [(2, 1, 1, "well", "ill"), (2, 1, 1, "ill", "well"), (2, 1, 3, "well", None)]
    for first, second in zip(*map(itertools.permutations, (rows[:3], rows[3:])), strict=True):
        assert histories(Visits.from_spells(spells(*first, *second)), RECOVERY) == [
            "ill@0 well@2* ill@2* dead@2*",
            "well@1 ill@1* well@1* well@3",
        ]


def test_what_is_left_out_is_counted():
    rows = [(1, 0, 0.3, "well", "ill")] * 2 + [(1, 0.1 + 0.2, 0.3, "ill", None)]
    visits = Visits.from_spells(spells(*rows, (2, 0, 0, "well", None), ("Sum", 0, 1, None, None)))
    with pytest.warns(DataWarning, match="1 row with no state. Left out 1 subject"):
        panel = build_panel(visits, MODEL)
    assert panel.time.tolist() == [0, 0.3]
    assert panel.counts == {"no_state": 1, "one_visit": 1, "duplicates": 1}
    assert panel.notes[0] == "Left out 2 spells with no length and no move."


def test_dates_weights_and_a_covariate_that_changes():
    rows = [(1, "2020-01-01", "2020-01-04", "well", None, 2, 0)]
    rows += [(1, "2020-01-04", "2020-01-09", "well", "ill", 2, 1)]
    visits = Visits.from_spells(
        spells(*rows, more=["n", "x"]), weights="n", weight_type="frequency", origin="first"
    )
    panel = build_panel(visits, MODEL)
    assert (panel.time.tolist(), panel.weights.tolist()) == ([0, 3, 8], [2])
    assert panel.covariates["x"].tolist() == [0, 1, 1]


def test_value_labels_that_number_the_two_columns_differently(tmp_path):
    labels = {"state": {1: "well", 2: "ill"}, "next_state": {0: "censor", 1: "ill", 2: "dead"}}
    table = spells((1, 0, 1, 1, 1), (1, 1, 2, 2, 2), (2, 0, 3, 1, 0))
    table.to_stata(tmp_path / "a.dta", value_labels=labels)
    for censored in ("censor", 0):
        visits = Visits.from_spells(tmp_path / "a.dta", censored=censored)
        assert histories(visits, MODEL) == ["well@0 ill@1* dead@2*", "well@0 well@3"]


def test_a_covariate_that_differs_within_a_spell_is_refused_only_if_used(recoveries):
    visits = Visits.from_spells(as_mstate(recoveries, RECOVERY), **MSTATE)
    with pytest.raises(DataError, match='two values of "trans" while in'):
        jaxmsm.fit_piecewise(visits, RECOVERY, covariates="trans")


def test_a_forgotten_status_is_refused():
    table = spells((1, 0, 1, "well", "dead"), (2, 0, 2, "well", None))
    options = MSTATE | {"status": None}
    with pytest.raises(DataError, match="pass `status`"):
        Visits.from_spells(as_mstate(table, MODEL), **options)
    with pytest.raises(DataError, match='pass status="status"'):
        Visits.from_spells(as_mstate(table, "well->dead"), **options)


@pytest.mark.parametrize(
    ("second", "message"),
    [
        ((1, 3, 4, "ill", None), r'Gaps.*\n.*"well" from 0 to 2 \(row 0\), and in "ill" from 3'),
        ((1, 1, 4, "ill", None), r'overlap.*\n.*"well" from 0 to 2 \(row 0\), and in "ill" from 1'),
        ((1, 2, 1, "ill", None), r'stop before they start.*\n.*"ill" from 2 to 1 \(row 1\)'),
        ((1, 2, 4, "well", None), 'a move to "ill" at its end, and then in "well"'),
        ((1, 0, 2, "well", None), 'ends with no move. Row 0 has a move to "ill"'),
        ((1, 0, 2, "well", "dead"), "end in two ways"),
        ((1, 2, None, "ill", None), '"stop" has nothing in row 1'),
        ((1, 2, np.inf, "ill", None), "Spells with no stop"),
        ((1, None, 4, "ill", None), "Spells with no start"),
        ((1, 2, "soon", "ill", None), "not a number"),
        ((1, 2, 4, "NA", None), "Spells with no state"),
        ((None, 2, 4, "ill", None), "Spells with no subject"),
        ((1, 2, 4, "ill", "censor"), '"censor" is in 1 row.*\n.*`censored`'),
        ((1, 2, 4, "ill", "alive"), "do not name one state"),
        ((1, 2, 4, "ill", "None"), "cannot be told from a missing next state"),
        ((2, 2, 4, "well", "dead"), "no direct move"),
        ((2, 2, 4, "dead", "ill"), "after an absorbing one"),
    ],
)
def test_bad_spells_get_one_message(second, message):
    model = Model("well->ill->dead, ill->None", state_sets={"alive": ["well", "ill"]})
    with pytest.raises(DataError, match=message) as caught:
        build_panel(Visits.from_spells(spells((1, 0, 2, "well", "ill"), second)), model)
    assert "kinds of problem" not in str(caught.value)


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (("dead", 1), "Only one move of a spell"),
        (("ill", 0), "end in two ways"),
        (("dead", 2), '"status" has "2" in row 1'),
        (("dead", None), '"status" has nothing in row 1'),
        (("well", 1), "lead to no other state"),
        ((None, 1), "lead to no other state"),
    ],
)
def test_bad_statuses(second, message):
    table = spells((1, 0, 2, "well", "ill", 1), (1, 0, 2, "well", *second), more=["status"])
    with pytest.raises(DataError, match=message):
        Visits.from_spells(table, status="status")
