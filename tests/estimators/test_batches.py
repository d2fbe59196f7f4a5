"""Random batches of subjects, against the whole study."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxmsm
from jaxmsm import ConvergenceWarning, ModelError, Visits
from jaxmsm.core import continuous_log_likelihoods
from jaxmsm.fitting.batches import Weighted
from jaxmsm.fitting.runtime import numerics
from jaxmsm.results.at_maximum import fitted_point
from jaxmsm.results.subjects import data_of

MODEL = jaxmsm.Model("healthy->ill, healthy->dead, ill->dead", exact=["dead"])
TABLE = jaxmsm.datasets.example()
WEIGHTED = Visits(TABLE.assign(w=TABLE["id"] % 3 + 1), weights="w", weight_type="frequency")
START = {"level": np.full(3, -2.5), "slope": np.zeros(3), "effect": np.zeros(3)}


def gompertz(params, time, x):
    return params["level"] + params["slope"] * time / 5 + params["effect"] * x[0]


def fit(**options):
    return jaxmsm.fit_custom(WEIGHTED, MODEL, gompertz, START, covariates="smoker", **options)


@pytest.fixture(scope="module")
def whole():
    return fit()


def test_batches_have_one_shape_and_each_subjects_own_likelihood():
    arguments = WEIGHTED, MODEL, gompertz, START
    study = jaxmsm.prepare_continuous(*arguments, covariates="smoker")
    batches = jaxmsm.prepare_continuous(*arguments, covariates="smoker", batch_size=64)
    traces = []

    @jax.jit
    def each(histories):
        traces.append(1)
        return continuous_log_likelihoods(gompertz, START, histories)

    with jax.enable_x64(True):
        found = [np.asarray(each(batch)) for batch in batches]
        assert len(traces) == 1
        with pytest.raises(TypeError, match="one at a time"):
            continuous_log_likelihoods(gompertz, START, batches)
        expected = dict(zip(study.subjects, np.asarray(each(study)), strict=True))
    assert sorted(x for batch in batches for x in batch.subjects) == sorted(study.subjects)
    for batch, values in zip(batches, found, strict=True):
        own = [expected[x] for x in batch.subjects]
        np.testing.assert_allclose(values, np.pad(own, (0, len(values) - len(own))), atol=1e-12)
    total = sum(batch.weights @ values for batch, values in zip(batches, found, strict=True))
    assert total == pytest.approx(study.weights @ np.array([*expected.values()]))


@pytest.mark.parametrize("faster", [0.0, 3.0])
def test_their_gradients_average_to_the_studys_even_at_rates_that_outrun_the_steps(whole, faster):
    with numerics():
        point = fitted_point(whole, *data_of(whole, None))
        vector = point.vector + 0.1 + faster * np.char.startswith(point.process.names, "params['l")
        batches = Weighted.each(point.likelihood, 64, np.random.default_rng(1))
        values, gradients = zip(*(batch.at(vector) for batch in batches), strict=True)
        at = point.likelihood.at(vector)
    assert np.mean(values) == pytest.approx(at.value, rel=1e-4)
    np.testing.assert_allclose(np.mean(gradients, axis=0), at.gradient, rtol=2e-3, atol=0.02)


def test_a_fit_on_batches_reaches_the_maximum_and_is_judged_on_all_the_data(whole, tmp_path):
    with pytest.warns(ConvergenceWarning, match="after 200 epochs.*init="):
        found = fit(batch_size=64, max_iter=1400)
    assert fit(init=found).converged
    assert found.log_likelihood == pytest.approx(whole.log_likelihood, abs=0.01)
    for column in "estimate", "std_error":
        np.testing.assert_allclose(
            found.parameters()[column], whole.parameters()[column], atol=0.01
        )
    found.save(tmp_path / "fit")
    assert jaxmsm.load(tmp_path / "fit", log_intensities=gompertz).options["batch_size"] == 64


def test_the_seed_decides_the_batches_and_max_iter_counts_updates():
    counting = optax.stateless(
        lambda slopes, _: jax.tree.map(lambda x: jnp.full_like(x, 1e-3), slopes)
    )
    with pytest.warns(ConvergenceWarning):
        assert fit(batch_size=64, max_iter=10, optimizer=counting).params["slope"][
            0
        ] == pytest.approx(0.01)
    with pytest.warns(ConvergenceWarning):
        a, b, c = (fit(batch_size=64, max_iter=10, seed=x).log_likelihood for x in (1, 1, 2))
    assert a == b != c


def test_what_needs_all_the_data_is_refused():
    with pytest.raises(ModelError, match="line search"):
        fit(batch_size=64, optimizer=optax.lbfgs())
    with pytest.raises(ModelError, match="frailty"):
        fit(batch_size=64, frailty="id")
    with pytest.raises(ValueError, match="batch_size"):
        fit(batch_size=0)
