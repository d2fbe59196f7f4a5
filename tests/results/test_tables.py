import dataclasses
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.stats import norm

import jaxmsm
from tests.reference import REFERENCE
from tests.results.fits import KINDS, SUBJECT, bootstrapped, curves_of, fitted, frame


@pytest.fixture(scope="module")
def survival():
    """Deaths at 1 and 3 and a censoring at 2 among four: Kaplan-Meier gives 3/4, then 3/8."""
    ends = [(1, "dead"), (2, "alive"), (3, "dead"), (4, "alive")]
    visits = frame(*([(0, "alive"), end] for end in ends))
    return jaxmsm.fit(visits, jaxmsm.Model("alive->dead", exact=["dead"]), starts=1)


def test_steps_are_right_continuous_and_cover_start_to_time(survival):
    def alive(times, **options):
        table = survival.transition_probabilities(times, **options)
        return table.query("to_state == 'alive'")["estimate"].tolist()

    assert alive([0, 0.999, 1, 3, 4]) == pytest.approx([1, 1, 3 / 4, 3 / 8, 3 / 8])
    assert alive([1, 3], start=1) == pytest.approx([1, 1 / 2])
    assert alive(None) == pytest.approx([3 / 4, 3 / 8])
    assert alive(None, start=1) == pytest.approx([1 / 2])
    assert np.isnan(alive([-1, 4.01])).all()
    assert alive(9, extrapolate=True) == pytest.approx([3 / 8])


def test_the_tables_of_a_known_fit(survival):
    jumps = survival.jumps()
    assert list(jumps) == ["time", "from_state", "to_state", "estimate", "left", "at_risk"]
    np.testing.assert_allclose(jumps.select_dtypes("number"), [[1, 0.25, 0, 4], [3, 0.5, 2, 2]])
    totals = survival.cumulative_intensities([0, 2, 3, 5], extrapolate=True)
    assert totals["estimate"].tolist() == pytest.approx([0, 0.25, 0.75, 0.75])
    assert totals["at_risk"].tolist() == pytest.approx([4, 3, 2, 0])
    assert survival.expected_time(4)["estimate"].tolist() == pytest.approx([2.875, 1.125])
    matrix = survival.transition_matrix(0, 3)
    assert matrix.loc["alive", "dead"] == pytest.approx(5 / 8)
    assert survival.transition_matrix(0, 5).isna().all(axis=None)


@pytest.mark.parametrize(
    "initial", [[0.5, 0.5], {"dead": 0.5, "alive": 0.5}, pd.Series({"dead": 0.5, "alive": 0.5})]
)
def test_initial_shares_come_in_several_forms(survival, initial):
    assert survival.state_probabilities(1, initial=initial)["estimate"][0] == pytest.approx(3 / 8)
    assert survival.state_probabilities(1, initial="dead")["estimate"].tolist() == [0, 1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"times": [1], "start": 2}, "before the start"),
        ({"times": [np.nan]}, "missing or infinite"),
        ({"times": "soon"}, "Cannot read"),
        ({"times": pd.to_datetime(["2020-01-01"])}, "time scale of the fit"),
        ({"times": [[1, 2]]}, "flat list"),
        ({"start": [0, 1]}, "one number"),
        ({"initial": "deceased"}, "deceased"),
        ({"initial": [1, 1]}, "sum to 1"),
        ({"initial": [1, 0, 0]}, "each of the 2 states"),
    ],
)
def test_bad_questions_get_clear_errors(survival, options, message):
    with pytest.raises(ValueError, match=message):
        survival.state_probabilities(**options)


def test_aalen_johansen_expected_time(public_data):
    case = REFERENCE["aalen_johansen"]
    visits = jaxmsm.Visits(pd.read_csv(public_data(case["file"])), **case["columns"])
    fit = jaxmsm.fit(visits, jaxmsm.Model(case["model"], exact=case["exact"]), starts=1)
    table = fit.expected_time(1825, from_state="transplant").set_index("to_state")
    assert table["estimate"].to_dict() == pytest.approx(case["expected_time_to_1825"], abs=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_fit_obeys_chapman_kolmogorov(kind):
    curves = curves_of(fitted(kind))
    whole = curves.transition_matrix(1, 9)
    parts = curves.transition_matrix(1, 5).to_numpy() @ curves.transition_matrix(5, 9).to_numpy()
    np.testing.assert_allclose(whole, parts, atol=1e-12)
    np.testing.assert_allclose(whole.sum(axis=1), 1)
    stays = curves.expected_time(9, start=1, from_state=[2, "1"])
    assert stays["from_state"].tolist() == [2, 2, 2, 1, 1, 1]
    np.testing.assert_allclose(stays.groupby("from_state")["estimate"].sum(), 8)
    assert curves.transition_probabilities([]).empty


@pytest.mark.parametrize("kind", ["cox", "piecewise_covariates"])
def test_predictions_differ_by_the_hazard_ratio(kind):
    fit = fitted(kind)
    effect = fit.coefficients().query("from_state == 2 and term == 'age'")["estimate"].item()
    old, young = (
        fit.predict(SUBJECT | {"age": age}).transition_matrix(3, 6).loc[2, 2] for age in (60, 50)
    )
    assert np.log(old) / np.log(young) == pytest.approx(np.exp(10 * effect))
    for table in (fit.transition_probabilities, fit.transition_matrix, fit.expected_time, fit.plot):
        with pytest.raises(jaxmsm.ModelError, match="predict"):
            table()


@pytest.mark.parametrize("kind", ["cox", "piecewise_covariates"])
def test_coefficients_agree_with_their_covariance(kind):
    table, covariance = fitted(kind).coefficients(), fitted(kind).covariance()
    assert covariance.index[1] == "1->2: sex[T.M]"
    np.testing.assert_allclose(table["std_error"] ** 2, np.diag(covariance))
    upper = np.exp(table["estimate"] + norm.ppf(0.975) * table["std_error"])
    np.testing.assert_allclose(table["ci_upper"], upper)
    z = table["estimate"] / table["std_error"]
    np.testing.assert_allclose(table["p_value"], 2 * norm.sf(z.abs()))


def test_a_fit_without_covariates_takes_no_values():
    with pytest.raises(jaxmsm.DataError, match="no covariates"):
        fitted("nonparametric").predict({"age": 50})


def test_a_fit_is_frozen_and_picklable():
    fit = fitted("nonparametric")
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.converged = False
    with pytest.raises(ValueError, match="read-only"):
        fit.jump_array[0] = 1
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit)).jumps(), fit.jumps())


@pytest.mark.parametrize("kind", ["nonparametric", "piecewise_covariates"])
def test_plots_draw_on_the_given_axes_with_bands(kind):
    curves = curves_of(bootstrapped(kind))
    for draw in (
        curves.plot,
        curves.plot_transition_probabilities,
        curves.plot_cumulative_intensities,
    ):
        figure, ax = plt.subplots()
        assert draw(ax=ax) is ax
        assert len(ax.collections) >= 3
        plt.close(figure)


def test_curves_do_not_fade_just_because_everyone_has_moved_on():
    """All leave "a" by time 1, and then at least 40 are followed in "b"."""
    rows = [
        (i, t, "a" if t == 0 else "c" if t > i % 9 + 1 else "b")
        for i in range(90)
        for t in range(6)
    ]
    fit = jaxmsm.fit(pd.DataFrame(rows, columns=["id", "time", "state"]), "a->b, b->c")
    ax = fit.plot_transition_probabilities(from_state="a", ax=Figure().subplots())
    assert fit.transition_probabilities(3, from_state="a")["at_risk"].max() == 0
    assert not any("at risk" in text.get_text() for text in ax.get_legend().get_texts())
