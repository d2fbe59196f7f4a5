"""What a column, a draw or a distribution is called changes no result."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from jax.scipy import stats

import jaxmsm
from jaxmsm import ModelError
from tests.defaults.studies import DATED, saved_and_loaded

ILL_FROM_THE_START = jaxmsm.Model("1->2", exact=[2])


@cache
def study(model=DATED):
    rates, covariates = [0.25, 0.05, 0.3][: len(model.transitions)], {"x": np.arange(200) % 2}
    effects = {"1->2": {"x": 0.5}}
    return jaxmsm.simulate(
        model, rates, 200, visits=range(6), covariates=covariates, effects=effects, seed=1
    )


def called(name, model=DATED):
    return study(model).rename(columns={"x": name})


def numbers(table):
    return table.select_dtypes("number")


@pytest.mark.parametrize("law", ["gamma", "weibull"])
def test_a_covariate_called_shape_leaves_the_rates_of_a_stay_alone(law):
    model = ILL_FROM_THE_START
    plain, other = (
        jaxmsm.fit_piecewise(called(name, model), model, covariates=name, sojourn={1: law})
        for name in ("x", "shape")
    )
    pd.testing.assert_frame_equal(numbers(plain.estimates()), numbers(other.estimates()))


def test_covariates_called_phase_and_stay_do_not_stop_a_test():
    def test(name):
        few = jaxmsm.fit_piecewise(called(name), DATED)
        many = jaxmsm.fit_piecewise(called(name), DATED, covariates=name)
        return jaxmsm.likelihood_ratio_test(few, many)

    assert test("stay_phase") == test("x")


@pytest.mark.parametrize(("name", "shape"), [("rate", "constant"), ("slope", "gompertz")])
def test_a_covariate_with_the_name_of_a_baseline_s_parameter_is_told_apart(name, shape, tmp_path):
    plain = jaxmsm.fit_parametric(study(), DATED, shape, covariates="x")
    other = jaxmsm.fit_parametric(called(name), DATED, shape, covariates=name)
    names = other.estimates()["name"]
    assert names.is_unique
    assert {f"1->2: {name} (baseline)", f"1->2: {name} (covariate)"} <= set(names)
    pd.testing.assert_frame_equal(numbers(plain.estimates()), numbers(other.estimates()))
    assert jaxmsm.wald_test(other, name) == jaxmsm.wald_test(plain, "x")
    assert saved_and_loaded(other, tmp_path).estimates().equals(other.estimates())
    one, another = (jaxmsm.bootstrap(fit, 3, seed=1).estimates() for fit in (plain, other))
    pd.testing.assert_frame_equal(numbers(one), numbers(another))

    with pytest.raises(ModelError, match=rf"{name} \(covariate\)"):
        jaxmsm.fit_parametric(
            called(name), DATED, shape, covariates=name, fixed={f"1->2: {name}": 0}
        )
    held = jaxmsm.fit_parametric(
        called(name), DATED, shape, covariates=name, fixed={f"1->2: {name} (covariate)": 0}
    )
    assert held.coefficients()["status"].tolist() == ["fixed", "ok", "ok"]


def test_a_covariate_called_shape_does_not_stand_in_for_a_weibull_s_shape():
    def test(name):
        few = jaxmsm.fit_parametric(called(name), DATED, "constant", covariates={"1->2": name})
        many = jaxmsm.fit_parametric(
            called(name), DATED, "weibull", covariates={"1->2": name}, fixed={"1->3: shape": 1}
        )
        return jaxmsm.likelihood_ratio_test(few, many)

    assert test("shape") == test("x")


@cache
def sampled():
    fit = jaxmsm.fit_piecewise(study(), DATED, covariates={"1->2": "x"})
    density = jaxmsm.log_density(fit)
    noise = np.random.default_rng(0).normal(size=(40, 4)) * [0.1, 0.2, 0.3, 0.4]
    return fit, pd.DataFrame(density.point + noise, columns=density.names)


@pytest.mark.parametrize(
    "form",
    [
        lambda table: table.iloc[:, ::-1],
        lambda table: table.assign(chain=0).iloc[:, ::-1],
        lambda table: {name: table[name].to_numpy().reshape(2, 20) for name in sorted(table)},
        lambda table: {"theta": table.to_numpy()},
        lambda table: pd.DataFrame(table.to_numpy()),
        lambda table: pytest.importorskip("polars").DataFrame(table.iloc[:, ::-1].to_dict("list")),
    ],
    ids=["reversed", "with a chain", "dict of chains", "one site", "no names", "polars"],
)
def test_draws_are_taken_by_their_names(form):
    fit, draws = sampled()
    expected = fit.with_draws(draws.to_numpy()).estimates()
    pd.testing.assert_frame_equal(fit.with_draws(form(draws)).estimates(), expected)


def test_draws_under_other_names_are_refused():
    fit, draws = sampled()
    with pytest.raises(ValueError, match='none or several for "1->2: x"'):
        fit.with_draws(draws.rename(columns={"1->2: x": "beta"}))


def student(freedom, scale_link="log"):
    class Student(jaxmsm.Distribution):
        links = {"centre": "identity", "scale": scale_link}  # noqa: RUF012

        def log_density(self, y, centre, scale):
            return stats.t.logpdf(y, freedom, centre, scale)

    return Student


def measured():
    table = study()
    noise = np.random.default_rng(0).standard_t(3, len(table))
    return table.assign(y=(2 * table["state"] + noise).where(table["state"] < 3))


@pytest.mark.parametrize("other", [(30,), (3, "identity")], ids=["density", "links"])
def test_a_redefined_distribution_is_refused_by_load(other, tmp_path):
    fit = jaxmsm.fit_piecewise(measured(), jaxmsm.Model(DATED, outcomes={"y": student(3)}))
    student(*other)
    with pytest.raises(jaxmsm.DataError, match=r"^The distribution Student .* been redefined"):
        saved_and_loaded(fit, tmp_path)
    student(3)
    assert saved_and_loaded(fit, tmp_path).outcomes().equals(fit.outcomes())


def test_a_model_keeps_its_own_distribution_when_another_takes_the_name():
    model = jaxmsm.Model(DATED, outcomes={"y": student(3)})
    before = jaxmsm.fit_piecewise(measured(), model).log_likelihood
    other = jaxmsm.Model(DATED, outcomes={"y": student(30)})
    assert jaxmsm.fit_piecewise(measured(), jaxmsm.Model(model)).log_likelihood == before
    assert jaxmsm.fit_piecewise(measured(), other).log_likelihood < before - 10
