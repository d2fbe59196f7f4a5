"""Made-up studies with a slip or a quirk that would mislead a fit in silence."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxmsm
from jaxmsm import DataWarning
from jaxmsm.core import compiling
from tests.estimators.studies import MODEL, study

pytestmark = pytest.mark.slow

AWKWARD = Path(__file__).parents[1] / "fixtures" / "awkward"
ESTIMATORS = {
    "fit": {"starts": 1},
    "fit_piecewise": {},
    "fit_parametric": {"shape": "gompertz"},
    "fit_smooth": {},
}


def read(name):
    return pd.read_csv(AWKWARD / f"{name}.csv")


def quietly(function, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return function(*arguments, **options)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_estimator_refuses_a_stray_time(name):
    with pytest.raises(jaxmsm.DataError, match=r"Subject 4 is seen at 999 \(row 22\)"):
        getattr(jaxmsm, name)(AWKWARD / "mistyped_time.csv", MODEL, **ESTIMATORS[name])


def test_the_segments_follow_the_data_and_not_a_stray_time():
    fit = jaxmsm.fit_smooth(jaxmsm.Visits(read("mistyped_time"), as_recorded=True), MODEL)
    found = fit.intensities([1, 9]).query("to_state == 2")["estimate"]
    np.testing.assert_allclose(found, [0.044, 0.19], rtol=0.08)


@pytest.mark.parametrize("as_recorded", [False, True])
def test_a_far_right_end_is_as_a_blank_one(as_recorded):
    far = jaxmsm.Visits.from_intervals(
        read("far_right_end"), weights="n", weight_type="frequency", as_recorded=as_recorded
    )
    chance = jaxmsm.fit_smooth(far, "at_risk->event").transition_matrix(0, 1).iloc[0, 1]
    # By time 1, 4 of the 83 had the event, which has a standard error of 0.024.
    assert chance == pytest.approx(4 / 83, abs=0.024)
    if not as_recorded:
        return
    gompertz = jaxmsm.fit_parametric(far, "at_risk->event", "gompertz")
    assert gompertz.converged
    assert gompertz.log_likelihood == pytest.approx(-173.800, abs=1e-3)
    np.testing.assert_allclose(gompertz.estimates()["estimate"], [0.0897, 0.1413], atol=1e-4)


def test_life_is_finite_under_a_falling_tail_and_a_saved_fit_keeps_its_rule(tmp_path):
    fit = jaxmsm.fit_smooth(read("falling_tail"), MODEL)
    life = fit.life_expectancy(0, 1).iloc[-1]
    assert life["estimate"] == pytest.approx(10, rel=0.1)
    assert life["ci_lower"] < 10 < life["ci_upper"]
    within = fit.expected_time(fit.follow_up[1], from_state=1).query("to_state != 3")
    share = 1 - within["estimate"].sum() / life["estimate"]
    assert life["past_follow_up"] == pytest.approx(share, abs=1e-4)

    fit.save(tmp_path / "trend")
    pd.testing.assert_series_equal(
        jaxmsm.load(tmp_path / "trend").life_expectancy(0, 1).iloc[-1], life
    )


@pytest.mark.parametrize("name", ["fit_piecewise", "fit_smooth"])
def test_moves_too_fast_for_the_visits_have_no_upper_limit(name):
    with pytest.warns(jaxmsm.ConvergenceWarning, match="1->2, 2->1"):
        fit = getattr(jaxmsm, name)(read("fast_moves"), "1<->2")
    table = fit.intensities([2.0])
    assert (table["ci_upper"] == np.inf).all()
    assert (table["ci_lower"] < [20, 40]).all()
    rates = fit.estimates().query("name.str.endswith('rate')")
    assert rates["status"].tolist() == ["unbounded"] * 2
    assert name == "fit_smooth" or "0.9" in " ".join(fit.warnings)


def test_a_term_that_one_cluster_carries_has_no_robust_p_value():
    visits = jaxmsm.Visits(read("survey"), cluster="clinic")
    fit = quietly(jaxmsm.fit_piecewise, visits, MODEL, covariates="flagship + x")
    assert any("flagship on 1->2" in x and "cluster" in x for x in fit.warnings)
    table = fit.coefficients()
    assert table["status"][0] == "few clusters"
    assert table["p_value"].isna().tolist() == (table["term"] == "flagship").tolist()


def test_rounded_survey_weights_need_their_type():
    def fit(**options):
        visits = jaxmsm.Visits(read("survey"), weights="w", **options)
        return jaxmsm.fit_piecewise(visits, MODEL, covariates="x")

    with pytest.raises(jaxmsm.DataError, match="weight_type"):
        fit()
    assert not fit(weight_type="frequency").warnings
    p_values = fit(weight_type="sampling").coefficients()["p_value"]
    assert p_values[0] == pytest.approx(0.41, abs=0.01)


def test_deaths_piled_on_the_closing_date_are_refused():
    with pytest.raises(jaxmsm.DataError, match=r"(?s)At time 10 .*exact_time.*as_recorded=True"):
        jaxmsm.fit_piecewise(read("closing_date"), MODEL)
    assert jaxmsm.fit_piecewise(
        jaxmsm.Visits(read("closing_date"), as_recorded=True), MODEL
    ).converged


def test_no_call_of_the_kernel_is_long_so_that_a_fit_can_be_interrupted_anywhere():
    """Python hears Ctrl-C between calls, and the Hessian is made of the same small ones."""
    sizes = []

    def counting(kernel, arguments):
        sizes.append(arguments[1][0].size)
        if len(sizes) == stop:
            raise KeyboardInterrupt
        return kernel.run(arguments)

    stop = 0
    with compiling.calling_through(counting):
        whole = jaxmsm.fit_smooth(study(), MODEL)
        assert len(set(sizes)) == 1
        stop, sizes[:] = len(sizes) - 1, []
        with pytest.raises(KeyboardInterrupt):
            jaxmsm.fit_smooth(study(), MODEL)
    assert jaxmsm.fit_smooth(study(), MODEL).log_likelihood == whole.log_likelihood


def test_a_nearly_empty_transition_is_named_and_the_rest_converge(public_data):
    model = jaxmsm.Model(
        "normal<->raised, raised<->high, normal->dead, raised->dead, high->dead, high->transplant",
        exact=["dead", "transplant"],
        state_sets={"alive": ["normal", "raised", "high"]},
    )
    fit = quietly(jaxmsm.fit_smooth, public_data("pbcseq.csv"), model, covariates="age + trt")
    assert fit.converged
    assert fit.n_iter <= 150
    assert "raised->dead" in " ".join(fit.warnings)
    table = fit.coefficients().query("to_state != 'dead' or from_state == 'high'")
    assert (table["status"] == "ok").all()
    assert (
        fit.smoothness().query("from_state == 'normal' and to_state == 'dead'")["edf"].max() < 2.1
    )


def test_an_interval_that_says_next_to_nothing_is_pointed_out():
    rows = [(i, time, 2 if time and not i else 1) for i in range(20) for time in (0, 1)]
    one_death = jaxmsm.fit_piecewise(pd.DataFrame(rows, columns=["id", "time", "state"]), "1->2")
    with pytest.warns(DataWarning, match="next to nothing of this expected time"):
        one_death.life_expectancy(0, 1)


def test_a_weibull_whose_moves_gather_at_time_zero_stops_at_its_least_shape():
    """A fifth have the event at once, and nobody has it later."""
    ends = [(i, time, 2 if i % 5 == 0 and time else 1) for i in range(100) for time in (0, 1, 2, 4)]
    table = pd.DataFrame(ends, columns=["id", "time", "state"])
    fit = quietly(jaxmsm.fit_parametric, table, "1->2", "weibull")
    assert fit.converged
    assert fit.estimates()["estimate"][1] == pytest.approx(0.1)
    assert "shape of 1->2 is at its least" in " ".join(fit.warnings)
    # The best hazard H by time 1 maximises 20 log(1 - exp(-H)) - 80 H 4^0.1.
    hazard = np.log1p(20 / (80 * 4**0.1))
    expected = 20 * np.log(-np.expm1(-hazard)) - 80 * hazard * 4**0.1
    assert fit.log_likelihood == pytest.approx(expected, abs=2e-3)


def test_a_fast_loop_is_not_bounded_by_putting_all_deaths_down_to_one_of_its_states():
    model, rng = jaxmsm.Model("1<->2, 1->3, 2->3", exact=[3]), np.random.default_rng([26, 44])
    times = np.arange(5) + rng.uniform(-0.2, 0.2, (200, 5)) * (np.arange(5) > 0)
    options = {"visits": times, "initial": {1: 0.6, 2: 0.4}, "seed": rng}
    table = jaxmsm.simulate(model, [20, 40, 0.05, 0.2], 200, **options)
    fit = quietly(jaxmsm.fit_piecewise, table, model)
    assert fit.estimates()["status"][:2].tolist() == ["unbounded"] * 2


def test_smoothing_takes_few_updates_where_moves_are_many():
    """A straight line has a lambda near 1e10, which is nine factors of ten from the start."""
    model = jaxmsm.Model("alive->dead")
    visits = jaxmsm.simulate(model, [0.2], 50_000, visits=np.arange(0, 9, 0.5), seed=1)
    fit = jaxmsm.fit_smooth(visits, model)
    assert fit.converged
    assert fit.edf == pytest.approx(2, abs=0.01)
    assert fit.n_iter <= 5
