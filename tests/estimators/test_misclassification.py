"""Fits of states that are recorded with errors."""

from functools import cache, partial

import jax
import numpy as np
import optax
import pandas as pd
import pytest

import jaxmsm
from jaxmsm import ConvergenceWarning, DataError, Model, ModelError, Visits
from jaxmsm.data.building import build_panel
from jaxmsm.design.matrix import build_design
from jaxmsm.fitting.blocks import Layout
from jaxmsm.fitting.study import arrange
from jaxmsm.process.piecewise import Piecewise
from jaxmsm.process.process import Process
from tests.estimators import studies

pytestmark = pytest.mark.slow

PLAIN, RATES = studies.MODEL, [0.15, 0.04, 0.2]
MODEL, ERRORS = Model(PLAIN, misclassification="1<->2"), {"1->2": 0.05, "2->1": 0.15}


@cache
def study(n=400, misread_first=False):
    options = {"initial": {1: 0.7, 2: 0.3}, "misread_first": misread_first, "seed": 1}
    return jaxmsm.simulate(MODEL, RATES, n, visits=range(8), misclassification=ERRORS, **options)


def constant(params, time, x):
    return params


@cache
def fitted(kind):
    visits, options = study(misread_first=True), {"first_state": "estimate"}
    if kind == "piecewise":
        return jaxmsm.fit_piecewise(visits, MODEL, **options)
    if kind == "smooth":
        return jaxmsm.fit_smooth(visits, MODEL, **options)
    if kind == "custom":
        return jaxmsm.fit_custom(visits, MODEL, constant, np.full(3, -2.0), **options)
    return jaxmsm.fit_parametric(visits, MODEL, "constant", **options)


def tables(fit):
    found = [fit.misclassification(), fit.initial_probabilities(), fit.state_probabilities([0, 4])]
    return pd.concat(found)[["estimate", "std_error", "ci_lower", "ci_upper"]]


def test_a_large_study_finds_the_truth():
    fit = jaxmsm.fit_piecewise(study(20000, True), MODEL, first_state="estimate")
    found = pd.concat([fit.intensities(), fit.misclassification(), fit.initial_probabilities()[:2]])
    true = np.array([*RATES, *ERRORS.values(), 0.7, 0.3])
    assert (np.abs(found["estimate"] - true) < 3 * found["std_error"]).all()
    assert (found["std_error"] < 0.05 * true).all()
    counts = jaxmsm.goodness_of_fit(fit, [2.5, 4.5])
    assert (np.abs(counts["observed"] - counts["expected"]) < 3 * counts["expected"] ** 0.5).all()
    seen = study(20000, True).query("time > 0")["state"].value_counts()
    assert counts.groupby("state")["observed"].sum().to_dict() == seen.to_dict()


@pytest.mark.parametrize("kind", ["parametric", "custom"])
def test_every_estimator_gives_the_same_constant_intensities(kind):
    fit, expected = fitted(kind), fitted("piecewise")
    assert fit.aic == pytest.approx(expected.aic, abs=1e-4)
    assert fit.edf == 6
    np.testing.assert_allclose(tables(fit), tables(expected), atol=2e-5)


def test_a_smooth_fit_leaves_the_error_rates_unpenalised():
    fit, expected = fitted("smooth"), fitted("piecewise").misclassification()
    assert fit.edf == pytest.approx(fit.smoothness()["edf"].sum() + 3)
    gaps = np.abs(fit.misclassification()["estimate"] - expected["estimate"])
    assert (gaps < expected["std_error"]).all()


def test_an_optimiser_and_a_penalty_leave_the_error_rates_to_the_likelihood():
    options = {"penalty": lambda params: 20 * ((params + 2) ** 2).sum(), "first_state": "estimate"}
    arguments = study(misread_first=True), MODEL, constant, np.full(3, -2.0)
    newton = jaxmsm.fit_custom(*arguments, **options)
    lbfgs = jaxmsm.fit_custom(*arguments, optimizer=optax.lbfgs(), **options)
    assert newton.log_likelihood < fitted("custom").log_likelihood - 1
    np.testing.assert_allclose(tables(lbfgs), tables(newton), atol=1e-4)


def test_curves_start_from_the_estimated_first_states_with_their_error():
    fit = fitted("piecewise")
    columns = ["estimate", "std_error", "ci_lower", "ci_upper"]
    first = fit.initial_probabilities()[columns][:2]
    np.testing.assert_allclose(fit.state_probabilities(0)[columns][:2], first, rtol=1e-5)


def test_with_every_visit_true_the_first_states_are_binomial():
    table = study().assign(state=study()["hidden_state"])
    fit = jaxmsm.fit_piecewise(table, PLAIN, first_state="estimate")
    share, found = (table.query("time == 0")["state"] == 1).mean(), fit.initial_probabilities()
    assert found["estimate"][0] == pytest.approx(share, abs=1e-5)
    assert found["std_error"][0] == pytest.approx(np.sqrt(share * (1 - share) / 400), rel=1e-4)
    gain = 400 * (share * np.log(share) + (1 - share) * np.log1p(-share))
    plain = jaxmsm.fit_piecewise(table, PLAIN)
    assert fit.log_likelihood == pytest.approx(plain.log_likelihood + gain, abs=1e-5)


def test_error_rates_fixed_at_zero_give_the_plain_fit():
    table = study().assign(state=study()["hidden_state"])
    plain = jaxmsm.fit_piecewise(table, PLAIN)
    fit = jaxmsm.fit_piecewise(table, Model(PLAIN, misclassification={"1<->2": 0}))
    assert fit.aic == pytest.approx(plain.aic, abs=1e-9)
    pd.testing.assert_frame_equal(fit.intensities(), plain.intensities())
    assert fit.misclassification()["status"].tolist() == ["fixed"] * 2


def test_a_fixed_rate_is_kept_and_can_be_tested():
    fixed = jaxmsm.fit_piecewise(
        study(), Model(PLAIN, misclassification={"1->2": 0.2, "2->1": None})
    )
    assert fixed.misclassification().iloc[0, [2, 6]].tolist() == [0.2, "fixed"]
    test = jaxmsm.likelihood_ratio_test(fixed, jaxmsm.fit_piecewise(study(), MODEL))
    assert (test.df, test.p_value < 1e-6) == (1, True)
    one_way = jaxmsm.fit_piecewise(
        study(), Model(PLAIN, misclassification="2->1"), first_state="estimate"
    )
    with pytest.raises(ModelError, match="boundary"):
        jaxmsm.likelihood_ratio_test(one_way, fitted("piecewise"))


def test_whole_weights_equal_copies():
    table = study().assign(w=1 + study()["id"] % 2)
    copies = pd.concat([table, table[table["w"] == 2].assign(id=lambda rows: -rows["id"])])
    weighted, copied = (
        jaxmsm.fit_piecewise(x, MODEL)
        for x in (Visits(table, weights="w", weight_type="frequency"), copies)
    )
    np.testing.assert_allclose(tables(weighted), tables(copied), atol=1e-5)


@pytest.mark.parametrize("fit", [jaxmsm.fit_piecewise, partial(jaxmsm.fit_smooth, smoothing=10)])
def test_an_error_that_never_happens_is_on_the_boundary(fit):
    table = study().assign(state=study()["hidden_state"])
    with pytest.warns(ConvergenceWarning, match='error rate of "1->2", "2->1" is on the boundary'):
        found = fit(table, MODEL)
    assert found.misclassification()["status"].tolist() == ["boundary"] * 2
    assert found.misclassification()["std_error"].isna().all()
    plain = fit(table, PLAIN).cumulative_intensities(5)
    pd.testing.assert_frame_equal(found.cumulative_intensities(5), plain, rtol=1e-3)


@pytest.mark.parametrize("shape", [None, "constant"])
def test_an_error_that_one_later_visit_cannot_tell_from_a_move_is_not_determined(shape):
    model = Model("1->2", misclassification="1->2")
    table = jaxmsm.simulate(
        model, [0.3], 300, visits=[0, 1], misclassification={"1->2": 0.1}, seed=1
    )
    with pytest.warns(ConvergenceWarning) as caught:
        fit = (
            jaxmsm.fit_parametric(table, model, shape)
            if shape
            else jaxmsm.fit_piecewise(table, model)
        )
    assert any("do not determine the error rate" in str(one.message) for one in caught)
    assert fit.misclassification()["status"].tolist() == ["undetermined"]


def test_records_after_an_absorbing_state_count_if_it_can_be_misread():
    model = Model("1->2", misclassification="2->1")
    table = pd.DataFrame({"id": [1] * 6 + [2, 2, 3, 3], "time": [*range(6), 0, 1, 0, 1]})
    table = table.assign(state=[2, 2, 1, 2, 2, 2, 1, 1, 1, 2], sure=table["id"] > 1)
    found = jaxmsm.fit_piecewise(Visits(table, true_state="sure"), model).misclassification()
    np.testing.assert_allclose(found.iloc[0, 2:4].tolist(), [0.2, (0.16 / 5) ** 0.5], rtol=1e-4)


def test_a_subject_with_a_thousand_visits_does_not_underflow():
    rng, model = np.random.default_rng(1), Model("1<->2", misclassification="1<->2")
    true = np.cumsum(rng.random(4000) < 0.02) % 2
    state = 1 + (true ^ (rng.random(4000) < 0.2) * (np.arange(4000) > 0))
    fit = jaxmsm.fit_piecewise(pd.DataFrame({"id": 1, "time": range(4000), "state": state}), model)
    assert fit.log_likelihood < -2000
    found = pd.concat([fit.intensities(), fit.misclassification()])
    assert (np.abs(found["estimate"] - [0.02, 0.02, 0.2, 0.2]) < 3 * found["std_error"]).all()
    assert (jaxmsm.decode(fit)["likeliest_state"] == 1 + true).mean() > 0.93


def test_the_smoothing_of_a_few_long_histories_follows_a_wave():
    rng, time = np.random.default_rng(1), np.tile(np.arange(1000), 3)
    true = np.cumsum(rng.random(3000) < 0.03 * np.exp(np.sin(time * 0.006))) % 2
    state = 1 + (true ^ (rng.random(3000) < 0.1) * (time > 0))
    table = pd.DataFrame({"id": np.arange(3000) // 1000, "time": time, "state": state})
    fit = jaxmsm.fit_smooth(table, Model("1<->2", misclassification={"1<->2": 0.1}))
    assert (fit.smoothness()["edf"] > 3).all()


def test_one_long_history_does_not_pad_the_others():
    long = pd.DataFrame({"id": 0, "time": np.linspace(0, 7, 1000), "state": 1})
    short = jaxmsm.simulate(
        PLAIN, RATES, 10000, visits=jaxmsm.simulation.RandomVisits(5, 2), seed=1
    )
    panel, design = build_design(build_panel(pd.concat([long, short]), MODEL), None)
    process = Process.of(Piecewise(np.zeros(3), np.zeros(0)), panel, design, {})
    assert sum(len(laid.step) for laid in Layout.of(arrange(panel, design, process)).blocks) < 50000


@pytest.mark.parametrize("kind", ["piecewise", "parametric"])
def test_a_bootstrap_agrees_with_the_hessian_and_survives_saving(kind, tmp_path):
    resampled = jaxmsm.bootstrap(fitted(kind), 60)
    np.testing.assert_allclose(
        tables(resampled)["std_error"], tables(fitted(kind))["std_error"], rtol=0.3, atol=1e-9
    )
    for fit in (fitted(kind), resampled):
        fit.save(tmp_path / "fit.jaxmsm")
        loaded = jaxmsm.load(tmp_path / "fit.jaxmsm")
        assert (loaded.model, str(loaded.summary())) == (MODEL, str(fit.summary()))
        pd.testing.assert_frame_equal(tables(loaded), tables(fit))
    decoded = jaxmsm.decode(loaded, visits=study(misread_first=True))
    pd.testing.assert_frame_equal(decoded, jaxmsm.decode(fit))
    other = study(misread_first=True).copy()
    other.loc[1, "state"] = 3 - other.loc[1, "state"]
    assert not jaxmsm.decode(loaded, visits=other).equals(decoded)
    with pytest.raises(DataError, match="differ"):
        jaxmsm.bootstrap(loaded, 40, visits=other)


def test_without_a_hessian_the_bootstrap_gives_the_error_rates_intervals(monkeypatch):
    expected = fitted("custom").misclassification()["std_error"]
    monkeypatch.setattr("jaxmsm.fitting.objective.MOST_FOR_MATRICES", 2)
    arguments = study(misread_first=True), MODEL, constant, np.full(3, -2.0)
    found = jaxmsm.bootstrap(jaxmsm.fit_custom(*arguments, first_state="estimate"), 20)
    np.testing.assert_allclose(found.misclassification()["std_error"], expected, rtol=0.5)


def test_the_core_takes_the_matrix_of_errors():
    fit, start = jaxmsm.fit_piecewise(study(), MODEL, first_state="known"), np.full(3, -2.0)
    histories = jaxmsm.prepare_continuous(study(), MODEL, constant, start)
    a, b = fit.misclassification()["estimate"]
    matrix, logs = (
        [[1 - a, a, 0], [b, 1 - b, 0], [0, 0, 1]],
        np.log(fit.intensities()["estimate"].values),
    )
    with jax.enable_x64(True):
        each = jaxmsm.core.continuous_log_likelihoods(constant, logs, histories, matrix)
        assert float(each.sum()) == pytest.approx(fit.log_likelihood, abs=1e-8)
        with pytest.raises(ValueError, match="needs misclassification"):
            jaxmsm.core.continuous_log_likelihoods(constant, logs, histories)


@pytest.mark.parametrize(
    "call", [jaxmsm.fit, jaxmsm.prepare, lambda *given: jaxmsm.fit_cox(*given, "time")]
)
def test_the_nonparametric_fits_name_those_that_take_errors(call):
    with pytest.raises(
        ModelError, match=r"fit_piecewise, fit_parametric or fit_smooth.*fit_custom"
    ):
        call(study(), MODEL)


def test_a_forbidden_move_is_offered_its_remedies():
    table = pd.DataFrame({"id": 1, "time": [0, 1, 2], "state": [2, 1, 1], "sure": [0, 0, 1]})
    with pytest.raises(DataError, match="give the model `misclassification`"):
        build_panel(table, PLAIN)
    with pytest.raises(DataError, match='unless first_state="estimate"'):
        build_panel(Visits(table, true_state="sure"), MODEL)
    panel = build_panel(Visits(table, true_state="sure"), MODEL, "estimate")
    assert panel.states.tolist() == [[True, False, False]] * 3
    with pytest.raises(ValueError, match='"known" or "estimate"'):
        build_panel(table, MODEL, "guess")
    with pytest.raises(DataError, match="needs every visit"):
        intervals = Visits.from_intervals({"left": [1, 2], "right": [3, None]})
        build_panel(intervals, Model("at_risk->event", misclassification="event->at_risk"))
