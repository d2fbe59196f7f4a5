import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import jaxmsm
from jaxmsm.fitting.runtime import numerics
from jaxmsm.results.at_maximum import fitted_point
from tests.reference import REFERENCE
from tests.results.fits import ILLNESS_DEATH, fitted, frame, visits

pytestmark = pytest.mark.slow

CAV, PSOR, PAQUID = REFERENCE["piecewise"]
SURVIVAL = jaxmsm.Model("alive->dead", exact=["dead"])


def lifetimes(*ends, **columns):
    return frame(*([(0, "alive"), end] for end in ends), **columns)


def test_cav_equals_msm(public_data):
    data = jaxmsm.Visits(pd.read_csv(public_data("cav.csv")), **CAV["columns"])
    model = jaxmsm.Model(CAV["model"], exact=CAV["exact"])
    fit = jaxmsm.fit_piecewise(data, model)
    assert fit.log_likelihood == pytest.approx(CAV["log_likelihood"], abs=1e-3)
    assert fit.aic == pytest.approx(14 - 2 * CAV["log_likelihood"], abs=1e-2)
    np.testing.assert_allclose(fit.intensities()["estimate"], CAV["intensities"], rtol=0.01)
    np.testing.assert_allclose(fit.intensities()["std_error"], CAV["std_error"], rtol=0.01)
    cut = jaxmsm.fit_piecewise(data, model, cuts=[5])
    assert cut.log_likelihood == pytest.approx(CAV["log_likelihood_with_cut_at_5"], abs=1e-3)


def test_psor_equals_msm(public_data):
    data = jaxmsm.Visits(pd.read_csv(public_data("psor.csv")), **PSOR["columns"])
    fit = jaxmsm.fit_piecewise(data, PSOR["model"])
    assert fit.log_likelihood == pytest.approx(PSOR["log_likelihood"], abs=1e-3)
    np.testing.assert_allclose(fit.intensities()["estimate"], PSOR["intensities"], rtol=0.01)
    cut = jaxmsm.fit_piecewise(data, PSOR["model"], cuts=[5, 10])
    assert cut.log_likelihood == pytest.approx(PSOR["log_likelihood_with_cuts_at_5_10"], abs=1e-3)
    table = jaxmsm.fit_piecewise(data, PSOR["model"], covariates="hieffusn").coefficients()
    for column, values in PSOR["covariate_hieffusn"].items():
        np.testing.assert_allclose(table[column], values, rtol=0.01)


def test_paquid_equals_msm(public_data):
    model = jaxmsm.Model(
        "healthy->dementia, healthy->dead, dementia->dead",
        exact=["dead"],
        state_sets={"alive": ["healthy", "dementia"]},
    )
    data = jaxmsm.Visits(pd.read_csv(public_data("paquid.csv")), time="age")
    fit = jaxmsm.fit_piecewise(data, model)
    assert fit.log_likelihood == pytest.approx(PAQUID["log_likelihood"], abs=1e-3)
    np.testing.assert_allclose(fit.intensities()["estimate"], PAQUID["intensities"], rtol=0.01)


def test_tandmobiel_fits_with_all_seven_states(public_data):
    model = "1->2, 2->3, 2->4, 3->5, 4->5, 4->7, 5->6, 7->6"
    fit = jaxmsm.fit_piecewise(pd.read_csv(public_data("tandmobiel.csv")), model, cuts=[6, 8, 10])
    table = fit.intensities()
    assert fit.converged
    assert set(table["status"]) == {"ok", "boundary"}
    assert (table["std_error"] > 0).equals(table["status"] == "ok")
    assert np.isfinite(fit.state_probabilities([7, 12]).to_numpy()).all()


def test_the_likelihood_is_the_sum_over_the_members_of_state_sets():
    """A loop, a cut, exact deaths, runs of sets, weights and a covariate that changes."""
    rng, rows = np.random.default_rng(0), []
    for subject in range(60):
        states = ["a", *rng.choice(["a", "b", "alive"], 4), rng.choice(["b", "dead", "alive"])]
        for time, state in zip(np.cumsum(rng.uniform(0.1, 1, 6)), states, strict=True):
            rows.append((subject, time, state, rng.normal(), 1 + subject % 3))
    table = pd.DataFrame(rows, columns=["id", "time", "state", "x", "n"])
    # Sticky states, so that the switching is slow enough to estimate.
    table["state"] = table["state"].mask((table.index % 6).isin([1, 3]), table["state"].shift())
    model = jaxmsm.Model("a->b, b->a, b->dead", exact=["dead"], state_sets={"alive": ["a", "b"]})
    data = jaxmsm.Visits(table, weights="n", weight_type="frequency")
    fit = jaxmsm.fit_piecewise(data, model, cuts=[2], covariates="x")

    def link(left, right):
        generators = np.zeros((2, 3, 3))
        rates = fit.predict({"x": left.x}).intensities()["estimate"].to_numpy()
        generators[:, model.sources, model.targets] = rates.reshape(2, 3)
        generators -= generators.sum(axis=2)[:, :, None] * np.eye(3)
        spent = np.diff(np.clip([0, 2, np.inf], left.time, right.time))
        matrix = expm(generators[0] * spent[0]) @ expm(generators[1] * spent[1])
        return matrix @ generators[int(right.time > 2)] if right.state == "dead" else matrix

    total, members = 0.0, {"a": [0], "b": [1], "dead": [2], "alive": [0, 1]}
    for _, own in table.groupby("id"):
        matrices = [link(*pair) for pair in itertools.pairwise(own.itertuples())]
        paths = itertools.product(*own["state"].map(members))
        chance = sum(np.prod([m[p[k], p[k + 1]] for k, m in enumerate(matrices)]) for p in paths)
        total += own["n"].iloc[0] * np.log(chance)
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(total, abs=1e-7)


def test_exact_times_give_occurrence_over_exposure():
    """Entries into a state that can be left never happen unseen. A move at a cut is before it."""
    table = frame(
        [(0, 1), (0.1 + 0.2, 2), (3, 3)],
        [(0, 1), (2, 2), (4, 2)],
        [(0, 1), (5, 3)],
        [(0, 1), (1, 1)],
    )
    fit = jaxmsm.fit_piecewise(table, jaxmsm.Model(ILLNESS_DEATH, exact=[2, 3]), cuts=[0.3])
    found = fit.intensities()
    expected = np.array([1 / 1.2, 0, 0, 1 / 7.1, 1 / 7.1, 1 / 4.7])
    np.testing.assert_allclose(found["estimate"], expected, rtol=1e-5)
    np.testing.assert_allclose(found["std_error"], np.where(expected, expected, np.nan), rtol=1e-5)
    assert found["status"].tolist() == ["ok", "boundary", "boundary", "ok", "ok", "ok"]
    stays = fit.sojourn_times()
    np.testing.assert_allclose(stays["estimate"], [1.2, np.inf, 3.55, 4.7], rtol=1e-5)
    assert stays["std_error"][2] == pytest.approx(3.55 / np.sqrt(2), rel=1e-5)


def test_the_delta_method_equals_its_closed_form():
    fit = jaxmsm.fit_piecewise(lifetimes((1, "dead"), (2, "dead"), (5, "alive")), SURVIVAL)
    rate, error = 1 / 4, np.sqrt(2) / 8
    alive = fit.transition_probabilities(20).iloc[0]
    assert alive["estimate"] == pytest.approx(np.exp(-5), rel=1e-5)
    assert alive["std_error"] == pytest.approx(20 * np.exp(-5) * error, rel=1e-4)
    assert 0 < alive["ci_lower"] < alive["estimate"] < alive["ci_upper"] < 1
    assert fit.cumulative_intensities(3)["std_error"][0] == pytest.approx(3 * error, rel=1e-5)
    slope = (np.exp(-1) * 2 - 1) / rate**2
    assert fit.expected_time(4)["std_error"][0] == pytest.approx(-slope * error, rel=1e-5)
    assert fit.cumulative_intensities([0.5, 2, 3, 6])["at_risk"].tolist() == [3, 2, 1, 0]


@pytest.mark.parametrize(("scale", "shift"), [(365.25, 0), (3e7, 1.6e9), (1e-6, -1e-5)])
def test_the_unit_of_time_changes_nothing(scale, shift):
    table = visits().assign(time=lambda t: t["time"] * scale + shift)
    fit = jaxmsm.fit_piecewise(table, ILLNESS_DEATH, cuts=4 * scale + shift)
    assert fit.log_likelihood == pytest.approx(fitted("piecewise").log_likelihood, abs=1e-8)
    columns = ["estimate", "std_error"]
    expected = fitted("piecewise").intensities()[columns]
    np.testing.assert_allclose(fit.intensities()[columns] * scale, expected, rtol=1e-6)


def test_weights_are_repeated_subjects():
    table = visits().assign(n=lambda t: 1 + t["id"] % 2)
    twice = pd.concat([table, table.query("n == 2").assign(id=lambda t: -t["id"])])
    weighted = jaxmsm.fit_piecewise(
        jaxmsm.Visits(table, weights="n", weight_type="frequency"), ILLNESS_DEATH, cuts=[4]
    )
    repeated = jaxmsm.fit_piecewise(twice, ILLNESS_DEATH, cuts=[4])
    assert weighted.log_likelihood == pytest.approx(repeated.log_likelihood, abs=1e-8)
    pd.testing.assert_frame_equal(weighted.intensities(), repeated.intensities(), rtol=1e-5)


def test_many_pieces_are_taken_in_blocks():
    times = np.random.default_rng(0).exponential(size=4097)
    table = lifetimes(*((time, "dead") for time in times))
    found = jaxmsm.fit_piecewise(table, SURVIVAL).intensities().iloc[0]
    assert found["estimate"] == pytest.approx(1 / times.mean())
    assert found["std_error"] == pytest.approx(found["estimate"] / np.sqrt(len(times)))


def test_an_intensity_that_runs_off_is_infinite():
    with pytest.warns(jaxmsm.ConvergenceWarning, match="alive->dead runs to infinity"):
        fit = jaxmsm.fit_piecewise(lifetimes(*((t, "dead") for t in (1, 2, 3))), "alive->dead")
    assert fit.intensities()[["estimate", "status"]].to_numpy().tolist() == [[np.inf, "infinite"]]
    assert fit.transition_matrix(0, 1).loc["alive", "dead"] == pytest.approx(1, abs=1e-4)


def test_a_group_without_events_has_an_infinite_coefficient_and_spares_the_other():
    ends = [(1, "dead"), (2, "dead"), (5, "alive"), (3, "alive"), (4, "alive")]
    with pytest.warns(jaxmsm.ConvergenceWarning, match="treated on alive->dead runs to infinity"):
        fit = jaxmsm.fit_piecewise(
            lifetimes(*ends, treated=[0, 0, 0, 1, 1]), SURVIVAL, covariates="treated"
        )
    row = fit.coefficients().iloc[0]
    assert (row["status"], row["estimate"], row["hazard_ratio"]) == ("infinite", -np.inf, 0)
    control, treated = (fit.predict({"treated": x}).intensities().iloc[0] for x in (0, 1))
    assert (control["status"], treated["status"]) == ("ok", "boundary")
    assert control["estimate"] == pytest.approx(1 / 4, rel=1e-4)
    assert control["std_error"] == pytest.approx(np.sqrt(2) / 8, rel=1e-3)


def test_a_runaway_coefficient_takes_few_iterations():
    table = visits()
    never_ill = table.groupby("id")["state"].transform(lambda states: 2 not in set(states))
    table["sex"] = np.where(never_ill & (table["id"] % 4 == 0), "M", "F")
    with pytest.warns(jaxmsm.ConvergenceWarning, match="runs to infinity"):
        fit = jaxmsm.fit_piecewise(table, ILLNESS_DEATH, cuts=[4], covariates="age + sex")
    assert fit.converged
    assert fit.n_iter < 200


def test_an_absurd_intensity_gains_nothing_from_the_density():
    fit = jaxmsm.fit_piecewise(lifetimes((1, "dead"), (2, "dead")), SURVIVAL)
    with numerics():
        likelihood = fitted_point(fit, fit._panel, fit._design).likelihood
        logs = np.log([1.0, 10.0, 1e6, 1e100, 1e300]) - fit._family.offsets
        values = [likelihood.at(np.array([log])).value for log in logs]
    # Too small a density is zero.
    assert values[:2] == pytest.approx([2 * np.log(q) - 3 * q for q in (1, 10)])
    assert values[2:] == [-np.inf] * 3


def test_intensities_that_only_a_sum_determines_have_no_standard_error():
    with pytest.warns(jaxmsm.ConvergenceWarning, match="do not determine"):
        fit = jaxmsm.fit_piecewise(lifetimes((2, "dead"), (2, "alive")), "alive->dead", cuts=[1])
    assert set(fit.intensities()["status"]) == {"undetermined"}
    assert fit.transition_matrix(0, 2).loc["alive", "dead"] == pytest.approx(0.5, abs=1e-5)


def test_a_fit_that_stops_early_says_so():
    with pytest.warns(jaxmsm.ConvergenceWarning, match="max_iter"):
        fit = jaxmsm.fit_piecewise(visits(), ILLNESS_DEATH, cuts=[4], max_iter=2)
    assert (fit.converged, fit.n_iter) == (False, 2)
    assert fit.history["log_likelihood"].is_monotonic_increasing


@pytest.mark.parametrize("cuts", [[0], [4, 99], [np.nan], "six", [[1, 2]], range(1000)])
def test_bad_cuts_are_refused(cuts):
    with pytest.raises(jaxmsm.DataError, match="cut"):
        jaxmsm.fit_piecewise(visits(), ILLNESS_DEATH, cuts=cuts)
