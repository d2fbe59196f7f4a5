"""Life expectancy, discounted time and the chance of entering a state."""

import numpy as np
import pytest
from scipy.integrate import quad

import jaxmsm
from jaxmsm.confidence import percentile_interval
from jaxmsm.simulation import truth
from tests.estimators.studies import MODEL, fitted, study
from tests.reference import CONTINUOUS, PAQUID, visits_of

pytestmark = pytest.mark.slow


def matrix(table):
    return table.pivot(index="from_state", columns="to_state", values="estimate").to_numpy()


@pytest.mark.parametrize("shape", [None, "constant"])
def test_times_and_passages_with_loops_equal_msm(shape, public_data):
    case = CONTINUOUS["cav_loops"]
    given = visits_of(case, public_data), jaxmsm.Model("1<->2, 1->4, 2<->3, 2->4, 3->4", exact=[4])
    fit = jaxmsm.fit_parametric(*given, shape) if shape else jaxmsm.fit_piecewise(*given)
    forever = matrix(fit.expected_time(np.inf))
    np.testing.assert_allclose(forever[:, :3], case["totlos_forever"], rtol=2e-4)
    assert np.isposinf(forever[:, 3]).all()
    for name, discount in {"totlos_0_10": 0, "totlos_0_10_discount_0.035": 0.035}.items():
        np.testing.assert_allclose(
            matrix(fit.expected_time(10, discount=discount)), case[name], 2e-4
        )
    for name, time in {"ppass_5": 5, "ppass_10": 10, "ppass_1000": np.inf}.items():
        np.testing.assert_allclose(matrix(fit.entry_probabilities(time)), case[name][:3], 2e-4)
    total = fit.life_expectancy(0).query("to_state == 'total'")
    np.testing.assert_allclose(total["estimate"], case["efpt_to_4"][:3], rtol=2e-4)


@pytest.mark.parametrize("name", ["paquid_weib", "paquid_weib_cov"])
def test_life_expectancy_and_lifetime_risk_equal_smoothhazard(name, public_data):
    case = CONTINUOUS[name]
    formula = "certif + gender" if "coefficients" in case else None
    fit = jaxmsm.fit_parametric(visits_of(case, public_data), PAQUID, "weibull", covariates=formula)
    for prediction in case["predictions"]:
        subject, further = fit.predict(prediction["covariates"]), prediction["independent_ode"]
        # SmoothHazard stops at the last age. By 130 nobody is left.
        for start, end, expected in [
            (70, case["last_age"], prediction["life_from_70"]),
            (90, case["last_age"], prediction["life_from_90"]),
            (70, np.inf, further["from_70_to_130"]),
            (90, np.inf, further["from_90_to_130"]),
        ]:
            years = subject.life_expectancy(start, end=end)["estimate"][[0, 1, 4]]
            risk = subject.entry_probabilities(end, start)["estimate"][1]
            wanted = [expected[key] for key in ("LE.00", "LE.01", "LE.11", "LTR")]
            np.testing.assert_allclose([*years, risk], wanted, rtol=5e-4)


def test_constant_intensities_have_closed_forms_and_their_errors():
    fit = jaxmsm.fit_piecewise(study(), MODEL)
    (a, b, c), stays = fit.intensities()["estimate"], fit.sojourn_times(level=0.8)
    columns = ["estimate", "std_error", "ci_lower", "ci_upper"]
    forever = fit.expected_time(np.inf, level=0.8)
    np.testing.assert_allclose(forever.loc[[0, 4], columns], stays[columns], rtol=1e-5)
    healthy = 1 / (a + b + 0.03)
    ill = healthy * a / (c + 0.03)
    found = fit.expected_time(np.inf, start=2, from_state=1, discount=0.03)["estimate"]
    np.testing.assert_allclose(found, [healthy, ill, 1 / 0.03 - healthy - ill], rtol=1e-9)
    risks = fit.entry_probabilities([5, np.inf], from_state=1).query("to_state == 2")["estimate"]
    np.testing.assert_allclose(risks, a / (a + b) * -np.expm1(-(a + b) * np.array([5, np.inf])))


def test_an_ageing_subject_is_followed_through_a_term_in_time():
    model, rng = jaxmsm.Model("alive->dead", exact=["dead"]), np.random.default_rng(1)
    age = rng.uniform(60, 80, 500)
    options = {"covariates": {"age": age}, "effects": {"alive->dead": 0.09 * (age - 70)}, "seed": 1}
    table = jaxmsm.simulate(
        model, [lambda t: 0.4 * np.expm1(0.09 * t)], 500, visits=[0, 4, 9], **options
    )
    fit = jaxmsm.fit_parametric(table, model, "constant", covariates="I(age + time)")
    rate, slope = fit.parameters()["estimate"][0], fit.coefficients()["estimate"][0]
    expected = quad(
        lambda t: np.exp(-rate * np.exp(slope * 70) * np.expm1(slope * t) / slope), 0, 80
    )
    found = fit.predict({"age": 70}).expected_time(np.inf)["estimate"][0]
    assert (found, fit.notes) == (pytest.approx(expected[0], rel=1e-5), ())
    held = jaxmsm.fit_piecewise(table.assign(age=table.eval("age + time")), model, covariates="age")
    assert '"age" falls or rises with time' in held.notes[0]


def test_a_hazard_that_dies_away_gives_no_number():
    model = jaxmsm.Model("alive->dead", exact=["dead"])
    table = jaxmsm.simulate(model, [lambda t: -np.expm1(-0.4 * t)], 500, visits=[0, 9], seed=1)
    fit = jaxmsm.fit_parametric(table, model, "gompertz")
    with pytest.warns(jaxmsm.DataWarning, match='"alive" is infinite'):
        found = fit.expected_time(np.inf)
    assert np.isposinf(found["estimate"]).all() and found["ci_upper"].isna().all()
    rate, slope = fit.parameters()["estimate"]
    assert fit.entry_probabilities(np.inf)["estimate"][1] == pytest.approx(-np.expm1(rate / slope))
    assert fit.expected_time(np.inf, discount=0.05)["estimate"].sum() == pytest.approx(20)


def test_step_curves_give_risks_and_discounted_times_within_their_follow_up():
    fit = jaxmsm.fit(study(), MODEL, starts=1)
    times = np.append(fit.times[fit.times < 8], 8)
    chances = fit.transition_probabilities(times[:-1], from_state=1)["estimate"].to_numpy()
    worth = -np.diff(np.exp(-0.1 * times)) / 0.1
    found = fit.expected_time(8, from_state=1, discount=0.1)["estimate"]
    np.testing.assert_allclose(found, worth @ chances.reshape(-1, 3), rtol=1e-10)
    entered = chances[::3] @ fit.jump_array[: len(times) - 1, 0]
    last = fit.times[len(times) - 1]
    assert fit.entry_probabilities(last, from_state=1)["estimate"][1] == pytest.approx(entered)
    for ask in (
        fit.expected_time,
        fit.entry_probabilities,
        lambda end: fit.life_expectancy(0, end=end),
    ):
        with pytest.raises(jaxmsm.ModelError, match="says nothing past the last visit"):
            ask(np.inf)
    with pytest.raises(jaxmsm.ModelError, match="says nothing past the last visit"):
        fit.life_expectancy(0, end=50)


def test_the_ends_of_a_life_expectancy_are_checked():
    fit = jaxmsm.fit_piecewise(study(), MODEL)
    assert fit.life_expectancy(2, end=None).equals(fit.life_expectancy(2))
    assert not fit.life_expectancy(5, end=5)[["estimate", "ci_lower", "ci_upper"]].to_numpy().any()
    with pytest.raises(ValueError, match="one number"):
        fit.life_expectancy(2, end=[5, 10])
    with pytest.warns(jaxmsm.DataWarning, match="well before the earliest visit"):
        fit.life_expectancy(-5)


def test_infinite_replicates_give_an_infinite_upper_end():
    _, lower, upper = percentile_interval(np.append(np.arange(1.0, 30), [np.inf] * 10), 0.95)
    assert (lower, upper) == (pytest.approx(1), np.inf)


def test_a_scenario_has_its_true_life_expectancy():
    found = truth(1).life_expectancy(0, 1)["estimate"]
    np.testing.assert_allclose(found, [1 / 0.15, 1 / 0.15, 2 / 0.15], rtol=1e-7)


@pytest.mark.parametrize("resampled", [False, True])
def test_intervals_take_a_level(resampled):
    fit = jaxmsm.bootstrap(fitted("weibull"), 19, level=0.5) if resampled else fitted("weibull")
    found = fit.coefficients(level=0.9)
    if resampled:
        ends = fit.replicates.coefficients().groupby(["from_state", "to_state"])["estimate"]
        expected = ends.agg(["min", "max"])
    else:
        expected = found["estimate"].values[:, None] + np.outer(
            found["std_error"], [-1.644854, 1.644854]
        )
    np.testing.assert_allclose(np.log(found[["ci_lower", "ci_upper"]]), expected, atol=1e-6)
    for ask in (fit.parameters, lambda **given: fit.predict().state_probabilities(5, **given)):
        assert (ask(level=0.3)["ci_upper"] < ask()["ci_upper"]).all()
    with pytest.raises(ValueError, match="between 0 and 1"):
        fit.coefficients(level=95)
    with pytest.raises(ValueError, match="discount must be"):
        fit.predict().expected_time(5, discount=-1)
