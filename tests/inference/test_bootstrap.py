import jax
import joblib
import numpy as np
import pandas as pd
import pytest

import jaxmsm
from tests.core.test_devices import compilations
from tests.reference import REFERENCE
from tests.results.fits import ILLNESS_DEATH, KINDS, bootstrapped, curves_of, fitted, frame, visits

pytestmark = pytest.mark.slow

SURVIVAL = jaxmsm.Model("alive->dead", exact=["dead"])
TWO_FATES = [(0, "alive"), (1, "dead")], [(0, "alive"), (2, "alive")]


def test_the_spread_on_exact_data_is_that_of_aalen_johansen(public_data):
    case = REFERENCE["aalen_johansen"]
    data = jaxmsm.Visits(pd.read_csv(public_data(case["file"])), **case["columns"])
    fit = jaxmsm.fit(data, jaxmsm.Model(case["model"], exact=case["exact"]), starts=1)
    table = jaxmsm.bootstrap(fit, 1000).state_probabilities(case["times"])
    for state, errors in case["std_error"].items():
        np.testing.assert_allclose(table[table["state"] == state]["std_error"], errors, rtol=0.15)


@pytest.mark.parametrize("kind", KINDS)
def test_intervals_summarise_the_replicates_and_leave_the_estimate(kind):
    curves = curves_of(bootstrapped(kind))
    table = curves.expected_time([5, 10])
    assert table["estimate"].equals(curves_of(fitted(kind)).expected_time([5, 10])["estimate"])
    draws = curves.replicates.expected_time([5, 10]).groupby(["time", "from_state", "to_state"])
    spread = draws["estimate"].agg(["std", "min", "max"])
    np.testing.assert_allclose(table[["std_error", "ci_lower", "ci_upper"]], spread, atol=1e-12)
    assert (table.query("from_state == 1")["std_error"] > 0.01).all()
    assert fitted(kind).replicates is None
    assert "needs at least 39" in bootstrapped(kind).warnings[-1]


@pytest.mark.parametrize("kind", ["cox", "piecewise_covariates"])
def test_coefficients_take_their_intervals_from_the_replicates(kind):
    fit = bootstrapped(kind)
    draws = fit.replicates.coefficients()["estimate"].to_numpy().reshape(5, -1)
    np.testing.assert_allclose(fit.coefficients()["ci_upper"], np.exp(draws.max(axis=0)))
    np.testing.assert_allclose(fit.covariance(), np.cov(draws.T))
    with pytest.raises(jaxmsm.ModelError, match="predict"):
        fit.replicates.state_probabilities()


def test_replicates_leave_the_support_of_the_fit():
    fit = bootstrapped("nonparametric")
    steps = fit.replicates.cumulative_intensities(fit.times)["estimate"].to_numpy()
    jumps = np.diff(steps.reshape(5, -1, 3), axis=1)
    assert (jumps[:, fit.jump_array == 0] > 0.01).any()


@pytest.mark.parametrize("kind", KINDS)
def test_replicates_compile_nothing(kind):
    with compilations() as counts:
        fit = fitted.__wrapped__(kind)
        of_the_fit = counts.copy()
        jaxmsm.bootstrap(fit, 3)
    assert of_the_fit
    assert counts == of_the_fit


def test_the_seed_alone_decides_the_replicates(monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", jax.config.jax_compilation_cache_dir)
    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")

    def draws(**options):
        fit = jaxmsm.bootstrap(fitted("piecewise"), 5, **options)
        return fit.replicates.state_probabilities(5)

    expected = bootstrapped("piecewise").replicates.state_probabilities(5)
    assert not draws(seed=2).equals(expected)
    pd.testing.assert_frame_equal(draws(seed=1, n_jobs=2), expected, check_exact=True)
    with joblib.parallel_config("threading", n_jobs=3):
        pd.testing.assert_frame_equal(draws(seed=1), expected, check_exact=True)


def test_whole_weights_are_frequencies():
    data = jaxmsm.Visits(frame(*TWO_FATES, n=[100, 300]), weights="n", weight_type="frequency")
    fit = jaxmsm.bootstrap(jaxmsm.fit(data, SURVIVAL, starts=1), 199, level=0.8)
    dead, error = fit.state_probabilities(2).iloc[1], np.sqrt(0.25 * 0.75 / 400)
    assert dead["std_error"] == pytest.approx(error, rel=0.15)
    assert dead["ci_upper"] - dead["ci_lower"] == pytest.approx(2 * 1.2816 * error, rel=0.15)


def test_fractional_weights_stay_with_their_subjects():
    data = jaxmsm.Visits(frame(*TWO_FATES, n=[0.5, 1.5]), weights="n")
    fit = jaxmsm.bootstrap(jaxmsm.fit(data, SURVIVAL, starts=1), 30)
    dead = fit.replicates.state_probabilities(2).query("state == 'dead'")["estimate"]
    assert set(dead.round(6)) == {0, 0.25, 1}
    assert "sampling weights" in fit.summary()


def test_the_shares_of_first_states_are_resampled_too():
    data = jaxmsm.Visits(
        frame([(0, 1), (1, 1)], [(0, 2), (1, 2)], n=[50, 50]), weights="n", weight_type="frequency"
    )
    fit = jaxmsm.bootstrap(jaxmsm.fit(data, ILLNESS_DEATH, starts=1), 100)
    assert fit.state_probabilities(1)["std_error"][0] == pytest.approx(0.05, rel=0.2)
    assert fit.state_probabilities(1, initial=1)["std_error"][0] == 0


def test_replicates_that_do_not_converge_are_kept_and_counted():
    with pytest.warns(jaxmsm.ConvergenceWarning):
        fit = jaxmsm.fit_piecewise(visits(), ILLNESS_DEATH, cuts=[4], max_iter=1)
    with pytest.warns(jaxmsm.ConvergenceWarning, match="4 of 4 bootstrap replicates"):
        fit = jaxmsm.bootstrap(fit, 4)
    assert fit.replicates.converged.tolist() == [False] * 4
    assert "4 of 4" in fit.summary()


def test_progress_shows_only_when_asked_or_watched(capsys):
    jaxmsm.bootstrap(fitted("piecewise"), 2)
    assert capsys.readouterr().err == ""
    jaxmsm.bootstrap(fitted("piecewise"), 2, progress=True)
    assert "Bootstrap" in capsys.readouterr().err


@pytest.mark.parametrize("options", [{"replicates": 1}, {"level": 95}, {"seed": -1}])
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        jaxmsm.bootstrap(fitted("piecewise"), **options)
