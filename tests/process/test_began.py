"""A process that began before the study, against dense integration and our own simulation."""

from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm
from scipy.special import logit
from scipy.stats import weibull_min

import jaxmsm
from jaxmsm import DataError, Model, ModelError, Visits
from tests.reference import FILES, ILLNESS_DEATH

pytestmark = pytest.mark.slow

DYING, BEGAN = Model(ILLNESS_DEATH, exact=[3]), (1, 50)
RATES = {"1->2: rate": 0.08, "1->3: rate": 0.02, "2->3: rate": 0.15}


def cohort(n, seed, shape=1.0, sd=0.0):
    """Everyone is well at 50, and those alive at an age up to 65 are seen every other year."""
    rng = np.random.default_rng(seed)
    frailty, entry = np.exp(sd * rng.normal(size=n)), rng.uniform(51, 65, n)
    ill, dies, stay = rng.exponential(size=(3, n)) / frailty
    ill, dies = 50 + ill / 0.08, 50 + dies / 0.02
    dead = np.where(ill < dies, ill + stay ** (1 / shape) / 0.15, dies)
    times = entry[:, None] + 2.0 * np.arange(5)
    who, k = np.nonzero(times < dead[:, None])
    died = np.flatnonzero((dead > entry) & (dead < times[:, -1]))
    rows = {"id": [*who, *died], "time": [*times[who, k], *dead[died]]}
    state = [*(1 + (times[who, k] > ill[who])), *[3] * len(died)]
    return pd.DataFrame(rows | {"state": state}).sort_values(["id", "time"], ignore_index=True)


def generator(z):
    return np.exp(z) * np.array([[-0.1, 0.08], [0, -0.15]]), np.exp(z) * np.array([0.02, 0.15])


def by_matrices(rows, sd, records):
    """Give one subject's log-likelihood, by the trapezoidal rule over their frailty."""
    joint = alive = 0.0
    for z in np.arange(-6, 6.1, 0.25) if sd else [0.0]:
        rates, dying = generator(sd * z)
        vector = np.eye(2)[0]
        alive += np.exp(-(z**2) / 2) * (vector @ expm(rates * (rows["time"].iloc[0] - 50))).sum()
        for gap, state in zip(np.diff(rows["time"], prepend=50), rows["state"], strict=True):
            vector = vector @ expm(rates * gap) * (dying if state == 3 else records[:, state - 1])
        joint += np.exp(-(z**2) / 2) * vector.sum()
    return np.log(joint / alive)


@pytest.mark.parametrize(("sd", "error"), [(0, 0), (0, 0.1), (0.8, 0)])
def test_the_likelihood_is_that_of_those_alive_at_their_first_visit(sd, error):
    table, records = cohort(40, 1), np.array([[1 - error, error], [error, 1 - error]])
    model = Model(DYING, misclassification={"1<->2": error}) if error else DYING
    options = {"frailty": "id", "fixed": RATES | {"frailty: sd": sd}} if sd else {"fixed": RATES}
    fit = jaxmsm.fit_piecewise(table, model, began=BEGAN, **options)
    right = [by_matrices(rows, sd, records) for _, rows in table.groupby("id")]
    np.testing.assert_allclose(jaxmsm.log_likelihoods(fit), right, atol=2e-4 if sd else 1e-8)


def test_the_covariates_of_those_who_were_ill_count_for_their_onset(tmp_path):
    table, fixed = cohort(40, 1).eval("x = id % 2"), RATES | {"1->2: x": 1.0}
    fit = jaxmsm.fit_piecewise(table, DYING, covariates={"1->2": "x"}, began=BEGAN, fixed=fixed)
    right = sum(
        in_closed_form([np.log(0.08) + x, np.log(0.02), np.log(0.15), -np.inf], rows)
        for x, rows in table.groupby("x")
    )
    assert fit.log_likelihood == pytest.approx(right, abs=1e-8)
    fit.save(tmp_path / "fit")
    assert jaxmsm.log_likelihoods(jaxmsm.load(tmp_path / "fit"), table).sum() == pytest.approx(
        right
    )


def test_a_frailty_on_a_copy_of_the_id_is_each_subject_s_own():
    table, options = cohort(40, 1).eval("person = id"), {"fixed": RATES | {"frailty: sd": 1.0}}
    one, other = (
        jaxmsm.fit_piecewise(table, DYING, began=BEGAN, frailty=name, **options)
        for name in ("id", "person")
    )
    assert one.log_likelihood == pytest.approx(other.log_likelihood)


def test_it_is_the_left_truncation_of_nhm():
    # From nhm 0.1.2, with firstobs = "misc" and ltruncation_states = c(1, 2), on the time since 50.
    table = pd.read_csv(FILES / "parts" / "sim_left_truncated.csv")
    model = Model(DYING, misclassification="1<->2")
    fit = jaxmsm.fit_parametric(table, model, {"1->2": "gompertz"}, began=BEGAN)
    assert fit.log_likelihood == pytest.approx(-957.184185, abs=1e-4)
    onset, slope, *others = fit.estimates()["estimate"]
    found = [np.log(onset) + 50 * slope, slope, *np.log(others[:2]), *logit(others[2:])]
    right = [-2.510998, -0.011428, -3.992061, -1.791959, -2.229693, -2.711108]
    np.testing.assert_allclose(found, right, atol=1e-3)
    errors = np.sqrt(np.diag(fit.covariance(full=True)))[1:]
    np.testing.assert_allclose(errors, [0.023294, 0.341997, 0.111433, 0.162098, 0.378159], 1e-3)


@cache
def fitted(part):
    table = cohort(2500, 2, **{"sojourn": {"shape": 2.0}, "frailty": {"sd": 0.8}}[part])
    options = {"sojourn": {"sojourn": {2: "weibull"}}, "frailty": {"frailty": "id"}}[part]
    return table, jaxmsm.fit_piecewise(table, DYING, began=BEGAN, **options)


@pytest.mark.parametrize(("part", "truth"), [("sojourn", 2.0), ("frailty", 0.8)])
def test_it_recovers_the_truth_and_its_own_simulation(part, truth):
    fit = fitted(part)[1]
    found = fit.estimates()
    assert (abs(found["estimate"] - [*RATES.values(), truth]) < 3 * found["std_error"]).all()
    options = {"sojourn": {2: "weibull"}} if part == "sojourn" else {"frailty": "id"}
    again = jaxmsm.fit_piecewise(fit.simulate(seed=1), DYING, began=BEGAN, **options).estimates()
    assert (abs(again["estimate"] - found["estimate"]) < 3 * again["std_error"]).all()


@pytest.mark.parametrize("part", ["sojourn", "frailty"])
def test_a_forecast_from_one_visit_is_the_prediction(part, tmp_path):
    fitted(part)[1].save(tmp_path / "fit.jaxmsm")
    fit = jaxmsm.load(tmp_path / "fit.jaxmsm")
    found = jaxmsm.forecast(fit, {"id": [1, 2], "time": 60, "state": [1, 2]}, 65)
    predicted = fit.transition_probabilities(65, 60)
    np.testing.assert_allclose(found["estimate"], predicted["estimate"], atol=2e-4)
    from_50 = fit.transition_matrix(50, 60, stayed=0).loc[1, [1, 2]]
    first = fit.state_probabilities(60, 60)["estimate"][:2]
    np.testing.assert_allclose(first, from_50 / from_50.sum(), atol=1e-6)


def test_prevalent_cases_are_part_of_the_way_through_their_stay():
    fit = fitted("sojourn")[1]
    onset, death, rate, shape = fit.estimates()["estimate"]
    stay, since = weibull_min(shape, scale=1 / rate), (np.arange(2000) + 0.5) / 200
    entering = np.exp(-(onset + death) * (10 - since))
    right = entering @ stay.sf(since + 5) / (entering @ stay.sf(since))
    assert fit.transition_matrix(60, 65).loc[2, 2] == pytest.approx(right, abs=4e-3)
    assert fit.transition_matrix(60, 65, stayed=0).loc[2, 2] == pytest.approx(stay.sf(5), abs=4e-3)


def in_closed_form(logs, table):
    """Give a study's log-likelihood with a frailty, at the logs of the rates and of its sd."""
    onset, death, later, sd = np.exp(logs)
    z, first = np.arange(-8, 8.01, 0.1), ~table["id"].duplicated().to_numpy()
    frailty, weights = np.exp(sd * z), np.exp(-(z**2) / 2)
    gaps = np.where(first, table["time"] - 50, table["time"].diff())[:, None] * frailty
    well, ill = np.exp(-(onset + death) * gaps), np.exp(-later * gaps)
    fallen = onset * (well - ill) / (later - onset - death)
    from_well = [well, fallen, frailty * (well * death + fallen * later)]
    chances = np.array([from_well, [0 * ill, ill, frailty * ill * later]])
    before = np.where(first, 1, table["state"].shift()).astype(int)
    steps = chances[before - 1, table["state"] - 1, np.arange(len(table))]
    joint = np.multiply.reduceat(steps, np.flatnonzero(first))
    return np.log(joint @ weights / ((well + fallen)[first] @ weights)).sum()


def test_the_errors_with_a_frailty_are_those_of_the_closed_form():
    table = cohort(300, 3, sd=1.0)
    fit = jaxmsm.fit_piecewise(table, DYING, began=BEGAN, frailty="id")
    at, steps = np.log(fit.estimates()["estimate"].to_numpy()), 1e-3 * np.eye(4)
    hessian = [
        [
            sum(a * b * in_closed_form(at + a * u + b * v, table) for a in (-1, 1) for b in (-1, 1))
            for u in steps
        ]
        for v in steps
    ]
    right = np.linalg.inv(-np.array(hessian) / 4e-6)
    np.testing.assert_allclose(fit.covariance(full=True), right, rtol=0.01)
    with jax.enable_x64(True):
        assert jaxmsm.log_density(fit)(at) == pytest.approx(in_closed_form(at, table), abs=0.01)


@pytest.mark.parametrize("sojourn", [None, {1: "weibull"}])
def test_a_known_entry_selects_a_frailty_as_a_known_stay_does(sojourn):
    fixed = RATES | {"frailty: sd": 1.0} | ({"stay in 1: shape": 1.5} if sojourn else {})
    visits = Visits(cohort(60, 1), entered="first")
    fit = jaxmsm.fit_piecewise(visits, DYING, frailty="id", sojourn=sojourn, fixed=fixed)
    one = Visits({"id": [1], "time": 60, "state": 1, "since": 52}, entered="since")
    predicted = fit.transition_probabilities(65, 60, 1, stayed=8)["estimate"]
    np.testing.assert_allclose(
        jaxmsm.forecast(fit, one, 65)["estimate"], predicted, atol=3e-4 if sojourn else 1e-4
    )
    assert abs(predicted[0] - fit.transition_matrix(60, 65).loc[1, 1]) > 0.02


@pytest.mark.parametrize("began", [None, BEGAN])
def test_a_survivor_of_a_new_centre_has_the_population_s_risks(began):
    table, fixed = cohort(60, 1).eval("centre = id % 6"), RATES | {"frailty: sd": 1.0}
    fit = jaxmsm.fit_piecewise(table, DYING, frailty="centre", began=began, fixed=fixed)
    one = {"id": [1], "time": 60, "state": 1, "since": 52, "centre": 99}
    found = jaxmsm.forecast(fit, Visits(one, entered=None if began else "since"), 65)
    predicted = fit.transition_probabilities(65, 60, 1, **({} if began else {"stayed": 8}))
    np.testing.assert_allclose(found["estimate"], predicted["estimate"], atol=2e-4)
    if not began:  # Another who is only known to be eligible says nothing of the centre.
        two = Visits(one | {"id": [1, 2]}, entered="since")
        again = jaxmsm.forecast(fit, two, 65)["estimate"][:3]
        np.testing.assert_allclose(again, predicted["estimate"], atol=2e-4)


def test_a_cohort_of_the_ill_alone_is_not_taken_for_a_sample_of_the_living():
    table = cohort(3000, 4, shape=2.0)
    table = table[table.groupby("id")["state"].transform("first") == 2]
    fixed = {name: RATES[name] for name in ("1->2: rate", "1->3: rate")}
    fit = jaxmsm.fit_piecewise(table, DYING, began=BEGAN, sojourn={2: "weibull"}, fixed=fixed)
    found = fit.estimates()[2:]
    assert (abs(found["estimate"] - [0.15, 2]) < 3 * found["std_error"]).all()


def test_a_spline_reaches_back_to_the_beginning():
    table = cohort(1000, 5)
    fit = jaxmsm.fit_smooth(table, DYING, began=(1, 45))
    one = table[table["id"] == table["id"].iloc[0]]
    as_new, as_fitted = jaxmsm.log_likelihoods(fit, one), jaxmsm.log_likelihoods(fit)
    assert as_new.item() == pytest.approx(as_fitted.iloc[0], abs=1e-3)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"sojourn": {2: "weibull"}}, DataError, "pass that as `began`"),
        ({"began": 50}, ModelError, "began is a state and a time"),
        ({"began": (1, 55)}, DataError, "at time 55 or later"),
        ({"began": (2, 50)}, DataError, 'reached from "?2'),
        ({"began": BEGAN, "first_state": "known"}, ModelError, "true_state"),
    ],
)
def test_bad_arguments(options, error, message):
    with pytest.raises(error, match=message):
        jaxmsm.fit_piecewise(cohort(40, 1), DYING, **options)
