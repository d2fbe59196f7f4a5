"""The health expectancy of a population, against its formula."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import expit

import jaxmsm
from jaxmsm import DataError, Visits

MODEL = jaxmsm.Model("well<->ill, well->dead, ill->dead", exact=["dead"])
RATES, OBSERVED = [0.08, 0.1, 0.03, 0.15], {"initial": "observed"}


def share_ill(age, x):
    return expit(-1.2 + 0.08 * (age - 75) + 0.7 * x)


def survey(n=2000, **errors):
    """People enter between 65 and 85, some of them ill."""
    rng = np.random.default_rng(1)
    age, x = rng.uniform(65, 85, n), rng.integers(0, 2, n)
    ill = rng.random(n) < share_ill(age, x)
    parts = [
        jaxmsm.simulate(
            MODEL, RATES, own.sum(), visits=age[own, None] + np.arange(0, 7), initial=state,
            covariates={"x": x[own]}, effects={"well->ill": {"x": 0.4}}, seed=rng, **errors,
        ).eval(f"id = 2 * id + {k}")
        for k, (state, own) in enumerate({"well": ~ill, "ill": ill}.items())
    ]  # fmt: skip
    return pd.concat(parts, ignore_index=True).drop(columns="hidden_state", errors="ignore")


TABLE = survey()
FIRST = TABLE.drop_duplicates("id")


@pytest.fixture(scope="module")
def fitted():
    return jaxmsm.fit_piecewise(TABLE, MODEL, covariates="x")


def logistic(age, x, weights=1.0):
    """Give the share that is ill and its standard error, by a logistic regression."""
    columns = np.column_stack([np.ones(len(FIRST)), FIRST["time"] - 75, FIRST["x"]])
    ill, row = (FIRST["state"] == "ill").to_numpy(), np.array([1, age - 75, x])
    best = minimize(
        lambda b: np.mean(weights * (np.logaddexp(0, columns @ b) - ill * (columns @ b))),
        np.zeros(3), tol=1e-9,
    ).x  # fmt: skip
    chances, share = expit(columns @ best), expit(row @ best)
    covariance = np.linalg.inv(columns.T * chances * (1 - chances) @ columns)
    return share, share * (1 - share) * np.sqrt(row @ covariance @ row)


def test_it_mixes_the_states_by_a_logit_and_adds_its_error(fitted):
    subject, (share, error) = fitted.predict({"x": 1}), logistic(80, 1)
    found = subject.life_expectancy(80, **OBSERVED)
    known = subject.life_expectancy(80, initial={"well": 1 - share, "ill": share})
    np.testing.assert_allclose(found["estimate"], known["estimate"], rtol=5e-4)
    gaps = np.diff(subject.life_expectancy(80)["estimate"].to_numpy().reshape(2, -1), axis=0)[0]
    both = np.hypot(known["std_error"], error * gaps)
    np.testing.assert_allclose(found["std_error"], both, rtol=2e-3)
    derived = jaxmsm.derive(fitted, lambda x: x.predict({"x": 1}).life_expectancy(80, **OBSERVED))
    np.testing.assert_allclose(derived["std_error"], found["std_error"], rtol=1e-3)


def test_each_member_of_a_population_has_their_own_shares(fitted):
    a, b, both = map(fitted.predict, ({"x": 0}, {"x": 1}, pd.DataFrame({"x": [0, 1]})))
    first, second, mean, gap = (
        x.life_expectancy([70, 80], **OBSERVED)["estimate"]
        for x in (a, b, both, jaxmsm.contrast(a, b))
    )
    np.testing.assert_allclose(mean, (first + second) / 2, rtol=1e-8)
    np.testing.assert_allclose(gap, first - second, rtol=1e-8)


def test_it_respects_sampling_weights():
    weights = np.where(FIRST["state"] == "ill", 0.5, 1.5)
    table = TABLE.assign(w=TABLE["id"].map(dict(zip(FIRST["id"], weights, strict=True))))
    visits = Visits(table, weights="w", weight_type="sampling")
    subject = jaxmsm.fit_piecewise(visits, MODEL, covariates="x").predict({"x": 0})
    share = logistic(70, 0, weights)[0]
    known = subject.life_expectancy(70, initial={"well": 1 - share, "ill": share})
    found = subject.life_expectancy(70, **OBSERVED)
    np.testing.assert_allclose(found["estimate"], known["estimate"], rtol=1e-3)


@pytest.mark.slow
def test_the_shares_are_of_true_states_and_not_of_records():
    table = survey(6000, misclassification={"well->ill": 0.2}, misread_first=True)
    model = jaxmsm.Model(MODEL.transitions, exact=["dead"], misclassification="well->ill")
    subject = jaxmsm.fit_piecewise(table, model, covariates="x").predict({"x": 0})
    each = subject.life_expectancy(68).query("to_state == 'well'")["estimate"].to_numpy()
    found = subject.life_expectancy(68, **OBSERVED)["estimate"][0]
    # The records show 0.32.
    assert (each[0] - found) / (each[0] - each[1]) == pytest.approx(share_ill(68, 0), abs=0.03)


def test_it_can_be_drawn(fitted):
    subject = fitted.predict({"x": 0})
    total = subject.life_expectancy(**OBSERVED).query("to_state == 'total'")["estimate"]
    np.testing.assert_allclose(
        subject.plot_life_expectancy(**OBSERVED).lines[-1].get_ydata(), total
    )


def test_a_loaded_fit_asks_for_visits(fitted, tmp_path):
    fitted.save(tmp_path / "fit")
    subject = jaxmsm.load(tmp_path / "fit").predict({"x": 0})
    with pytest.raises(DataError, match="visits"):
        subject.life_expectancy(70, **OBSERVED)
    pd.testing.assert_frame_equal(
        subject.life_expectancy(70, **OBSERVED, visits=TABLE),
        fitted.predict({"x": 0}).life_expectancy(70, **OBSERVED),
    )


def test_it_refuses_where_first_visits_do_not_show_the_shares(fitted):
    with pytest.raises(ValueError, match="say nothing of the shares"):
        fitted.predict({"x": 0}).life_expectancy(100, **OBSERVED)
    well = TABLE[TABLE["id"] % 2 == 0]
    with pytest.raises(DataError, match="Everyone entered this study in"):
        fitted.predict({"x": 0}).life_expectancy(70, **OBSERVED, visits=well)
