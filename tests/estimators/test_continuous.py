import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad
from scipy.optimize import minimize

import jaxmsm
from jaxmsm.fitting import halving
from jaxmsm.fitting.likelihood import Likelihood
from tests import kolmogorov
from tests.estimators.studies import HAZARDS, MODEL, fit_of, fitted, gompertz, study
from tests.results.fits import frame

pytestmark = pytest.mark.slow

KINDS = ["weibull", "smooth", "custom"]
TIMES = np.array([1.0, 4.0, 9.0])
SURVIVAL = jaxmsm.Model("alive->dead", exact=["dead"])
VALUES = ["estimate", "std_error"]


def test_a_weibull_on_exact_times_equals_its_own_likelihood_equations():
    times = 3 * np.random.default_rng(0).weibull(0.4, 200)
    fit = jaxmsm.fit_parametric(
        frame(*([(0, "alive"), (t, "dead")] for t in times)), SURVIVAL, "weibull"
    )

    def loss(logs):
        rate, shape = np.exp(logs)
        return np.sum(
            (rate * times) ** shape - np.log(shape * rate * (rate * times) ** (shape - 1))
        )

    best = minimize(loss, [0, 0], method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-10})
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-3)
    np.testing.assert_allclose(fit.parameters()["estimate"], np.exp(best.x), rtol=1e-4)
    rate, shape = fit.parameters()["estimate"]
    ends = np.array([0, 1e-4, 1, 500])
    np.testing.assert_allclose(
        fit.cumulative_intensities(ends)["estimate"], (rate * ends) ** shape, 1e-5
    )
    assert fit.intensities(0)["estimate"].item() == np.inf
    with pytest.raises(ValueError, match="starts at time 0"):
        fit.transition_probabilities(1, start=-1)


@pytest.mark.parametrize("kind", KINDS)
def test_the_curves_equal_an_ode_solver_on_the_fitted_intensities(kind):
    fit = fitted(kind)
    subject = fit.predict({"z": 1})

    def rates(time):
        return subject._curves.intensities(np.array([time]))[0]

    for start, end in [(0, 5), (2, 16)]:
        expected = kolmogorov.transition_matrix(MODEL, rates, start, end, 2)
        np.testing.assert_allclose(subject.transition_matrix(start, end), expected, atol=2e-6)
    healthy = quad(lambda t: subject.transition_matrix(2, t).loc[1, 1], 2, 9, epsabs=1e-6)[0]
    stay = subject.expected_time(9, start=2, from_state=1)["estimate"]
    assert (stay[0], stay.sum()) == pytest.approx((healthy, 7), abs=1e-5)
    assert fit.history["kkt_violation"].iloc[-1] <= 1e-6
    assert fit.aic == pytest.approx(2 * fit.edf - 2 * fit.log_likelihood)


@pytest.mark.parametrize("kind", ["weibull", "smooth"])
def test_a_large_study_finds_the_truth(kind):
    fit = fit_of(kind, study(4000))
    table = fit.predict({"z": 0}).intensities([3.0, 5.0])
    true = np.ravel([[2 * HAZARDS[0](t) / t, 0.05, 1.5 * HAZARDS[2](t) / t] for t in (3, 5)])
    assert (np.abs(table["estimate"] - true) < 3 * table["std_error"]).all()
    assert (table["std_error"] < 0.15 * true).all()
    effects = fit.coefficients()
    assert (np.abs(effects["estimate"] - [0.7, 0, 0]) < 3 * effects["std_error"]).all()


@pytest.mark.parametrize(
    ("kind", "unit", "origin"),
    [("weibull", 365.25, 0), ("gompertz", 1e-3, -5), ("smooth", 365, 7e5)],
)
def test_the_unit_and_origin_of_time_change_only_what_they_should(kind, unit, origin):
    fit, moved = fitted(kind), fit_of(kind, study().eval("time = time * @unit + @origin"))
    deaths = (study()["state"] == 3).sum()
    assert moved.log_likelihood == pytest.approx(
        fit.log_likelihood - deaths * np.log(unit), abs=1e-5
    )
    assert moved.edf == pytest.approx(fit.edf, abs=1e-5)
    np.testing.assert_allclose(moved.coefficients()[VALUES], fit.coefficients()[VALUES], atol=1e-6)
    there = moved.predict({"z": 1}).transition_probabilities(TIMES * unit + origin)
    here = fit.predict({"z": 1}).transition_probabilities(TIMES)
    np.testing.assert_allclose(there[VALUES], here[VALUES], atol=1e-6)


def test_weights_count_subjects_even_against_the_penalty():
    table = study().assign(w=lambda t: 1 + t["id"] % 2)
    twice = pd.concat([table, table.query("w == 2").eval("id = -id")])
    weighted, repeated = (
        fit_of("smooth", jaxmsm.Visits(table, weights="w", weight_type="frequency")),
        fit_of("smooth", twice),
    )
    assert weighted.log_likelihood == pytest.approx(repeated.log_likelihood, abs=1e-5)
    np.testing.assert_allclose(
        weighted.intensities(TIMES)[VALUES], repeated.intensities(TIMES)[VALUES], rtol=1e-4
    )


def test_smoothing_runs_from_a_gompertz_to_a_free_spline():
    line = fit_of("smooth", study(), smoothing=1e10)
    assert line.log_likelihood == pytest.approx(fitted("gompertz").log_likelihood, abs=1e-3)
    assert line.edf == pytest.approx(9, abs=1e-3)
    chosen = fitted("smooth").smoothness()
    assert chosen["edf"][0] > 3 > chosen["edf"][1]
    assert fitted("smooth").edf == pytest.approx(chosen["edf"].sum() + 3)
    mixed = fit_of("smooth", study(), smoothing={"1->2": 0.01, "1->3": np.inf})
    assert mixed.smoothness()["smoothing"][:2].tolist() == [0.01, np.inf]
    assert mixed.smoothness()["edf"][0] > chosen["edf"][0] + 2


def test_the_chosen_smoothing_gives_the_same_fit_but_for_the_ridge_on_slopes(monkeypatch):
    monkeypatch.setattr("jaxmsm.process.spline._ON_SLOPES", 0.0)
    chosen = fit_of("smooth", study())
    given = dict(zip(MODEL.transitions, chosen.smoothness()["smoothing"], strict=True))
    again = fit_of("smooth", study(), smoothing=given)
    assert again.log_likelihood == pytest.approx(chosen.log_likelihood, abs=1e-3)


def test_an_effect_that_steps_in_time_equals_splitting_the_visits():
    """With a visit at the step for everyone, the term is an ordinary covariate."""
    options = {"covariates": {"z": [0, 1] * 150}, "effects": {"1->2": {"z": 0.7}}, "seed": 2}
    table = jaxmsm.simulate(MODEL, HAZARDS, 300, visits=[0, 3, 5, 8], **options)
    table["late"] = table["z"] * (table["time"] >= 5)
    hidden = table["time"] == 5
    model = jaxmsm.Model(str(MODEL), exact=[3], state_sets={"alive": [1, 2]})
    split = table.assign(state=table["state"].astype(object).mask(hidden, "alive"))
    expected = jaxmsm.fit_parametric(split, model, "gompertz", covariates="z + late")
    found = fit_of("gompertz", table[~hidden], "z + z:I(time > 5)")
    # Without that visit, those who lived to the last one say the same.
    assert found.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-3)
    np.testing.assert_allclose(
        found.coefficients()[VALUES], expected.coefficients()[VALUES], 1e-3, 1e-4
    )
    ratios = [found.predict({"z": z}).intensities([4.9, 5.1])["estimate"] for z in (0, 1)]
    early, change = found.coefficients()["estimate"].to_numpy().reshape(3, 2).T
    np.testing.assert_allclose(
        np.log(ratios[1] / ratios[0]), [*early, *(early + change)], atol=1e-9
    )


def test_an_effect_with_a_slope_equals_separate_fits_of_the_groups(tmp_path):
    table = study().assign(group=lambda t: np.where(t["z"], "b", "a"))
    fit = fit_of("gompertz", table, "group * time")
    assert fit.coefficients()["term"][:2].tolist() == ["group[T.b]", "group[T.b]:time"]
    assert 'has the term "time"' in " ".join(fit.notes)
    apart = [fit_of("gompertz", rows, None) for _, rows in table.groupby("group")]
    assert fit.log_likelihood == pytest.approx(sum(x.log_likelihood for x in apart), abs=1e-3)
    fit.save(tmp_path / "fit")
    loaded = jaxmsm.load(tmp_path / "fit")
    found = loaded.predict({"group": "b"}).transition_probabilities(TIMES)
    np.testing.assert_allclose(
        found[VALUES], apart[1].transition_probabilities(TIMES)[VALUES], atol=1e-4
    )
    counts = jaxmsm.goodness_of_fit(loaded, [6], visits=table)["expected"]
    expected = sum(jaxmsm.goodness_of_fit(x, [6])["expected"] for x in apart)
    np.testing.assert_allclose(counts, expected, rtol=2e-3)
    assert jaxmsm.likelihood_ratio_test(fitted("gompertz"), fit).df == 3


def test_time_is_refused_where_it_cannot_change_and_yields_to_a_covariate():
    with pytest.raises(jaxmsm.ModelError, match="fit_smooth or fit_parametric"):
        jaxmsm.fit_cox(study(), MODEL, "z:time")
    renamed = jaxmsm.Visits(study().rename(columns={"time": "t", "z": "time"}), time="t")
    found = fit_of("gompertz", renamed, "time")
    assert found.log_likelihood == pytest.approx(fitted("gompertz").log_likelihood)


def test_tests_are_of_nested_fits_without_a_penalty():
    constant = jaxmsm.fit_piecewise(study(), MODEL, covariates="z")
    test = jaxmsm.likelihood_ratio_test(constant, fitted("weibull"))
    assert (test.df, test.p_value < 1e-6) == (3, True)
    assert jaxmsm.likelihood_ratio_test(constant, fitted("custom")).df == 3
    with pytest.raises(jaxmsm.ModelError, match="not nested"):
        jaxmsm.likelihood_ratio_test(fit_of("gompertz", study(), None), fitted("weibull"))
    with pytest.raises(jaxmsm.ModelError, match="penalised"):
        jaxmsm.likelihood_ratio_test(constant, fitted("smooth"))


@pytest.mark.parametrize("kind", KINDS)
def test_a_bootstrap_agrees_with_the_hessian_and_survives_saving(kind, tmp_path):
    fit = jaxmsm.bootstrap(fitted(kind), 40)
    assert fit.replicates.converged.all()
    fit.save(tmp_path / "fit")
    loaded = jaxmsm.load(
        tmp_path / "fit", **({"log_intensities": gompertz} if kind == "custom" else {})
    )
    assert loaded.summary() == fit.summary()
    tables = [x.predict({"z": 1}).state_probabilities([6]) for x in (fit, loaded, fitted(kind))]
    pd.testing.assert_frame_equal(tables[0], tables[1])
    np.testing.assert_allclose(tables[0]["std_error"], tables[2]["std_error"], rtol=0.35)


@pytest.mark.parametrize("kind", KINDS)
def test_the_report_and_the_plots_show_the_intensities(kind, tmp_path):
    from matplotlib.figure import Figure

    page = jaxmsm.write_report(fitted(kind), tmp_path / "report.html").read_text("utf-8")
    assert 'id="rates-plot"' in page
    assert "degrees of freedom" in page
    subject = fitted(kind).predict({"z": 0})
    line = subject.plot_intensities(ax=Figure().add_subplot()).lines[0]
    time, value = line.get_xydata()[5]
    assert value == pytest.approx(subject.intensities(time)["estimate"][0])


def test_a_smooth_fit_is_drawn_over_the_steps_from_a_common_start():
    from matplotlib.figure import Figure

    steps = jaxmsm.fit(study(), MODEL, starts=1)
    ax = fitted("smooth").predict().plot_over(steps, start=2, ax=Figure().add_subplot())
    assert {line.get_drawstyle() for line in ax.lines} == {"default", "steps-post"}
    assert {tuple(line.get_xydata()[0]) for line in ax.lines if line.get_alpha() == 1} == {(2, 0)}


def test_a_group_without_events_has_an_infinite_coefficient_and_spares_the_others():
    table = study()
    direct = table.groupby("id")["state"].transform(
        lambda states: 2 not in set(states) and 3 in set(states)
    )
    never_dies = table.groupby("id")["state"].transform("max") < 3
    with pytest.warns(jaxmsm.ConvergenceWarning, match="z on 1->3, z on 2->3 runs to infinity"):
        fit = fit_of("gompertz", table[(table["z"] == 0) | (never_dies & ~direct)])
    assert fit.coefficients()["status"].tolist() == ["ok", "infinite", "infinite"]
    alone = fit_of("gompertz", table.query("z == 0"), None).intensities(TIMES)
    found = fit.predict({"z": 0}).intensities(TIMES)
    np.testing.assert_allclose(found["std_error"], alone["std_error"], rtol=0.25)
    assert fit.predict().intensities(4)["std_error"].isna().tolist() == [False, True, True]


def test_a_shape_that_the_visits_cannot_show_has_no_standard_error():
    table = frame(*([(0, "alive"), (2, state)] for state in ["alive", "dead"] * 10))
    with pytest.warns(
        jaxmsm.ConvergenceWarning, match="do not determine the intensity of alive->dead"
    ):
        fit = jaxmsm.fit_parametric(table, "alive->dead", "gompertz")
    assert fit.parameters()["std_error"].isna().all()
    table = fit.transition_probabilities([1, 2]).query("to_state == 'dead'")
    assert np.isnan(table["std_error"].iloc[0])
    assert table[VALUES].iloc[1].tolist() == pytest.approx([0.5, np.sqrt(0.25 / 20)], abs=1e-4)


def test_a_fit_that_stops_early_says_so(capsys):
    with pytest.warns(jaxmsm.ConvergenceWarning, match="Raise max_iter"):
        fit = fit_of("smooth", study(), max_iter=2, progress=True)
    assert (fit.converged, fit.n_iter) == (False, 2)
    assert "Fitting" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("lognormal", {}, "shape must be one of"),
        ({"2->1": "weibull"}, {}, "2->1"),
        ("smooth", {"smoothing": -1}, "smoothing must be"),
        ("smooth", {"smoothing": {"1->2": np.nan}}, "smoothing must be"),
        ("smooth", {"segments": 0}, "segments must be"),
        ("smooth", {"tol": 0}, "tol must be"),
    ],
)
def test_bad_options_are_refused(kind, options, message):
    with pytest.raises(ValueError, match=message):
        fit_of(kind, study(), **options)


def test_a_weibull_refuses_negative_times():
    with pytest.raises(jaxmsm.DataError, match="starts at time 0"):
        fit_of("weibull", study().eval("time = time - 1"))


def test_a_hessian_on_coarser_steps_gives_the_same_errors(monkeypatch):
    steps, information = [], Likelihood.information

    def counted(self, *arguments):
        steps.append(self.layout.steps.sum())
        return information(self, *arguments)

    def errors():
        fit = fit_of("smooth", study(2000), segments=10)
        return np.append(fit.coefficients()["std_error"], fit.intensities(TIMES)["std_error"])

    monkeypatch.setattr(Likelihood, "information", counted)
    usual = errors()
    monkeypatch.setattr(halving, "FOR_HESSIAN", 0.0)
    np.testing.assert_allclose(usual, errors(), rtol=0.01)
    assert steps[0] < steps[-1]
