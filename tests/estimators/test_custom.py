import pickle
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxmsm
from jaxmsm.core import compiling
from jaxmsm.estimators.custom import refitter
from jaxmsm.process.clock import clock_of
from jaxmsm.process.pytrees import Tree, describe, rebuild
from tests.estimators.studies import MODEL, START, fit_of, fitted, gompertz, study

pytestmark = pytest.mark.slow

VALUES = ["estimate", "std_error"]


def custom(function, params=START, visits=None, covariates="z", **options):
    visits = study() if visits is None else visits
    return jaxmsm.fit_custom(visits, MODEL, function, params, covariates=covariates, **options)


def test_a_hand_written_gompertz_equals_the_built_in_one():
    mine, theirs = fitted("custom"), fitted("gompertz")
    assert (mine.log_likelihood, mine.aic) == pytest.approx((theirs.log_likelihood, theirs.aic))
    table = mine.parameters().set_index("parameter")[VALUES]
    np.testing.assert_allclose(
        table.filter(like="effect", axis=0), theirs.coefficients()[VALUES], atol=1e-4
    )
    slopes = theirs.parameters().query("parameter == 'slope'")
    np.testing.assert_allclose(table.filter(like="slope", axis=0), slopes[VALUES], atol=1e-4)
    np.testing.assert_allclose(mine.params["slope"], slopes["estimate"], atol=1e-4)
    for values in ({"z": 1}, None):
        one, other = (x.predict(values).state_probabilities([3, 9]) for x in (mine, theirs))
        np.testing.assert_allclose(one[VALUES], other[VALUES], atol=1e-5)
    counts = [jaxmsm.goodness_of_fit(x)["expected"] for x in (mine, theirs)]
    np.testing.assert_allclose(*counts, rtol=1e-3)


def test_zeros_are_a_usable_start_with_time_in_days():
    zeros = {name: jnp.zeros(3) for name in START}
    fit = custom(gompertz, zeros, study().eval("time = time * 365"))
    np.testing.assert_allclose(
        fit.params["slope"] * 365, fitted("custom").params["slope"], atol=1e-4
    )
    assert "far from the crude rates" in " ".join(fit.notes)


def test_a_jump_is_found_and_equals_a_cut():
    fit = custom(
        lambda p, time, x: jnp.where(time < 4.3, p[0], p[1]), np.full((2, 3), -2), covariates=None
    )
    expected = jaxmsm.fit_piecewise(study(), MODEL, cuts=[4.3])
    assert fit.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-6)
    for table in ("intensities", "cumulative_intensities", "transition_probabilities"):
        found, wanted = (getattr(x, table)([2, 4.29, 7]) for x in (fit, expected))
        np.testing.assert_allclose(found[VALUES], wanted[VALUES], rtol=1e-3, atol=1e-9)


def test_jumps_are_told_from_steep_slopes_and_kinks():
    def function(t):
        return np.transpose(
            [50 * t + np.sin(t) - 0.01 * (t > 2), np.abs(t - 5) - (t >= 7.7), np.log(t)]
        )

    with np.errstate(divide="ignore"):
        clock = clock_of(function, 0, 10, True)
    np.testing.assert_allclose(clock.breaks, [2, 7.7], rtol=1e-13)
    assert clock.graded


def test_parameters_that_change_nothing_get_no_standard_error():
    def redundant(p, time, x):
        return gompertz(p | {"level": p["level"].at[0].add(p["twin"])}, time, x)

    with pytest.warns(jaxmsm.ConvergenceWarning, match="do not determine"):
        fit = custom(redundant, START | {"twin": 0, "unused": 1.0})
    table = fit.parameters().set_index("parameter")
    open_ = ["params['level'][0]", "params['twin']", "params['unused']"]
    assert table.index[table["status"] == "undetermined"].tolist() == open_
    assert table.loc[open_, "std_error":"ci_upper"].isna().all(axis=None)
    plain = fitted("custom").parameters().set_index("parameter").drop(open_[0])
    np.testing.assert_allclose(table.drop(open_)[VALUES], plain[VALUES], atol=1e-4)
    one, other = (x.predict({"z": 0}).intensities(4)[VALUES] for x in (fit, fitted("custom")))
    np.testing.assert_allclose(one, other, rtol=1e-3)


def ridge(params):
    return 50 * jnp.sum(params["effect"] ** 2)


@pytest.mark.parametrize("optimizer", [optax.adam(0.05), optax.lbfgs()], ids=["adam", "lbfgs"])
def test_a_penalty_is_taken_from_the_total_whatever_the_optimiser(optimizer):
    newton, other = (
        fit_of("custom", study(), penalty=ridge, optimizer=x) for x in (None, optimizer)
    )
    assert other.converged
    np.testing.assert_allclose(other.parameters()[VALUES], newton.parameters()[VALUES], atol=5e-4)
    # On a quadratic likelihood, the ridge adds 100 to the effects' information.
    free = fitted("gompertz")
    information = np.linalg.inv(free.covariance())
    shrinking = np.linalg.solve(information + 100 * np.eye(3), information)
    np.testing.assert_allclose(
        newton.params["effect"], shrinking @ free.coefficients()["estimate"], atol=0.02
    )
    assert newton.edf == pytest.approx(6 + np.trace(shrinking), abs=0.1)


def test_a_fit_keeps_the_function_as_it_was():
    shift = [0.0]

    def shifted(p, time, x):
        return gompertz(p, time, x) + shift[0]

    first = custom(shifted)
    before = first.predict({"z": 0}).intensities(3)["estimate"]
    shift[0] = 0.5
    second = custom(shifted)
    np.testing.assert_allclose(second.params["level"], first.params["level"] - 0.5, atol=1e-4)
    np.testing.assert_array_equal(first.predict({"z": 0}).intensities(3)["estimate"], before)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda p, t, x: p["level"][:2], r"shape \(2,\).*each of the 3 transitions"),
        (lambda p, t, x: p["level"].sum(), r"shape \(\)"),
        (lambda p, t, x: p["level"] + jnp.log(t - 5), "NaN for 1->2.*time="),
        (lambda p, t, x: p["level"] if t > 1 else p["slope"], "jnp.where"),
        (lambda p, t, x: p["levels"], "KeyError"),
        (lambda p, t, x: p["level"] + jnp.sqrt(p["slope"]), r"gradient.*NaN.*slope"),
        (lambda p, t, x: p["level"].at[0].set(-jnp.inf), "likelihood is 0 for the subjects"),
        ("gompertz", "must be a function"),
    ],
)
def test_a_faulty_function_gets_a_clear_error(function, message):
    with pytest.raises(jaxmsm.ModelError, match=message):
        custom(function)


def test_other_faulty_arguments_get_clear_errors():
    for options, message in [
        ({"params": {}}, "holds no numbers"),
        ({"penalty": lambda p: p["slope"]}, "must give one number"),
        ({"penalty": lambda p: jnp.linalg.norm(p["slope"])}, "gradient is not finite"),
        ({"optimizer": optax.adam}, "optimizer must be"),
        ({"covariates": {"1->2": "z"}}, "one formula"),
    ]:
        with pytest.raises(jaxmsm.ModelError, match=message):
            custom(gompertz, **options)


@pytest.mark.parametrize("shortened", [False, True])
def test_a_line_search_saves_the_next_pass_unless_its_step_is_changed(shortened):
    def counted(kernel, arguments):
        calls.append(kernel.__name__)
        return kernel.run(arguments)

    calls, optimizer = [], optax.chain(optax.lbfgs(), optax.scale(0.9 if shortened else 1.0))
    with compiling.calling_through(counted):
        fit = fit_of("custom", study(), optimizer=optimizer)
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(fitted("gompertz").log_likelihood, abs=1e-4)
    updates = [k for k, name in enumerate(calls) if name == "update"]
    assert (np.diff(updates) == 1).mean() == pytest.approx(0.0 if shortened else 0.8, abs=0.2)


def test_an_optax_optimiser_stops_at_a_parts_bound():
    """Every measurement is the same, so the likelihood rises for ever as the spread shrinks."""
    table = jaxmsm.simulation.scenario(1, 50, 1)
    table["y"] = np.where(table["state"] == 1, 0.0, np.arange(len(table)) % 7)
    model = jaxmsm.Model("1->2, 1->3, 2->3", outcomes={"y": "normal"})
    with pytest.warns(jaxmsm.ConvergenceWarning):
        newton, other = (
            jaxmsm.fit_custom(table, model, lambda p, *_: p, np.full(3, -2.0), optimizer=x)
            for x in (None, optax.adam(0.1))
        )
    assert other.estimates()["status"].tolist() == newton.estimates()["status"].tolist()
    assert "collapsed" in other.estimates()["status"].tolist()
    assert other.log_likelihood < newton.log_likelihood + 0.01


def test_loading_needs_the_same_function_and_refits_need_the_penalty(tmp_path):
    path, fit = tmp_path / "fit", fit_of("custom", study(), penalty=ridge)
    fit.save(path)
    with pytest.raises(jaxmsm.ModelError, match="log_intensities=f"):
        jaxmsm.load(path)
    with pytest.raises(jaxmsm.ModelError, match="other values"):
        jaxmsm.load(path, log_intensities=lambda p, t, x: gompertz(p, t, 2 * x))
    with pytest.raises(jaxmsm.ModelError, match="penalty is not the one"):
        jaxmsm.load(path, log_intensities=gompertz, penalty=lambda p: 2 * ridge(p))
    with pytest.raises(jaxmsm.ModelError, match="penalty="):
        jaxmsm.bootstrap(jaxmsm.load(path, log_intensities=gompertz), 2, visits=study())
    loaded = jaxmsm.load(path, log_intensities=gompertz, penalty=ridge)
    draws = [jaxmsm.bootstrap(x, 2, visits=study()).parameters() for x in (fit, loaded)]
    assert draws[0].equals(draws[1])


def test_a_refit_reaches_a_worker_in_double_precision():
    fit = fitted("custom")
    here, weights = refitter(fit, fit._panel, fit._design), 1.0 + np.arange(fit.n_subjects) % 2
    expected, _ = here(weights, np.eye(3)[0])
    estimate, converged = pickle.loads(pickle.dumps(here))(weights, np.eye(3)[0])
    assert converged
    np.testing.assert_allclose(estimate.values, expected.values, rtol=0, atol=1e-9)


class Layer(NamedTuple):
    weights: np.ndarray
    bias: float


def test_a_pytree_is_rebuilt_from_json_without_its_classes():
    params = {"layers": [Layer(np.ones((2, 1)), 2), (np.float32(3), None)], "activation": "tanh"}
    tree = Tree(params)
    again = Tree(rebuild(describe(params)))
    assert again.names == tree.names
    rebuilt = again.of(tree.vector)
    assert (rebuilt["layers"][0].bias, rebuilt["activation"]) == (2, "tanh")
    assert jax.tree.leaves(rebuilt)[1].shape == (2, 1)
    with pytest.raises(TypeError):
        describe({"activation": jnp.tanh})
