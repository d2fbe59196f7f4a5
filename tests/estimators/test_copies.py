"""A copy of a fit, in this process or another, gives the answers of the fit."""

import copy
import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxmsm
from tests.estimators.studies import MODEL, START, fitted, study

pytestmark = pytest.mark.slow

COPIES = [copy.deepcopy, lambda fit: pickle.loads(pickle.dumps(fit))]
PACE = {"slope": 1.0}


def paced(params, time, x):
    return params["level"] + PACE["slope"] * params["slope"] * time + params["effect"] * jnp.sum(x)


def answers(fit):
    return fit.predict({"z": 1}).transition_probabilities([2, 7])


@pytest.mark.parametrize("kind", ["smooth", "weibull", "custom"])
@pytest.mark.parametrize("copied", COPIES)
def test_a_fit_can_be_copied_after_a_table_was_read(kind, copied):
    fit = fitted(kind)
    table, _ = answers(fit), fit.summary()
    pd.testing.assert_frame_equal(answers(copied(fit)), table)


def test_a_global_that_changes_later_reaches_no_copy_and_no_worker(monkeypatch):
    fit = jaxmsm.fit_custom(study(), MODEL, paced, START, covariates="z")
    table, before = answers(fit), jaxmsm.bootstrap(fit, 2, seed=1).estimates()
    monkeypatch.setitem(PACE, "slope", 5.0)
    for copied in COPIES:
        pd.testing.assert_frame_equal(answers(copied(fit)), table)
    after = jaxmsm.bootstrap(fit, 2, seed=1, n_jobs=2).estimates()
    pd.testing.assert_frame_equal(after, before, rtol=1e-5)


@pytest.mark.parametrize(
    "function",
    [
        lambda p, time, x: jnp.stack([p[0], p[1], p[3]]),
        lambda p, time, x: p[jnp.arange(1, 4)],
        lambda p, time, x: p + x[1],
        lambda p, time, x: p + p[jnp.floor(time).astype(int)],
    ],
)
def test_an_index_past_the_end_is_caught_at_the_start(function):
    with pytest.raises(jaxmsm.ModelError, match="index"):
        jaxmsm.fit_custom(study(), MODEL, function, np.full(3, -2.0), covariates="z")
