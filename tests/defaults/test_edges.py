"""Studies at the edge of what can be estimated: very fast moves, none at all, and nothing free."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmsm
from tests.defaults.studies import DATED, UNDATED, saved_and_loaded

pytestmark = pytest.mark.filterwarnings("ignore::jaxmsm.ConvergenceWarning")
LOOP = jaxmsm.Model("1<->2")
WRITTEN = {
    "log rates": (lambda params, time, x: params, [-1.0, -1.0]),
    "mean stays": (lambda params, time, x: -jnp.log(params), [1.0, 1.0]),
}


@pytest.mark.parametrize("form", WRITTEN)
def test_a_custom_fit_bounds_fast_moves_no_more_than_a_piecewise_one(form, tmp_path):
    (function, start), unbounded = WRITTEN[form], 0
    for seed in range(8):
        visits = jaxmsm.simulate(LOOP, [2, 3], 100, visits=range(6), seed=seed)
        plain = jaxmsm.fit_piecewise(visits, LOOP)
        custom = jaxmsm.fit_custom(visits, LOOP, function, jnp.array(start))
        custom = saved_and_loaded(custom, tmp_path, log_intensities=function)
        upper = custom.intensities([1])["ci_upper"]
        assert not (upper < [2, 3]).any()
        if (plain.estimates()["status"] == "unbounded").all():
            unbounded += 1
            assert custom.warnings == plain.warnings
            assert np.isinf(upper).all()
            assert (custom.parameters()["status"] == "unbounded").all()
            open_end = custom.parameters()["ci_upper" if form == "log rates" else "ci_lower"]
            assert np.isinf(open_end).all()
    assert unbounded >= 3


def test_a_custom_fit_of_moves_that_the_visits_catch_keeps_its_intervals():
    function, start = WRITTEN["log rates"]
    visits = jaxmsm.simulate(LOOP, [0.3, 0.4], 100, visits=range(6), seed=0)
    fit = jaxmsm.fit_custom(visits, LOOP, function, jnp.array(start))
    assert (fit.parameters()["status"] == "ok").all()


@pytest.mark.parametrize("model", ["1->2", "1<->2", DATED])
def test_a_study_in_which_nobody_moves_has_rates_of_zero(model):
    visits = {"id": np.arange(30).repeat(3), "time": np.tile([0, 1, 2], 30), "state": 1}
    fit = jaxmsm.fit_piecewise(visits, model)
    assert (fit.converged, fit.log_likelihood) == (True, 0)
    assert fit.intensities()[["estimate", "status"]].iloc[0].tolist() == [0, "boundary"]
    assert fit.state_probabilities([2])["estimate"][0] == 1
    assert "Hessian" not in fit.summary()
    if model == "1->2":  # With 60 years at risk, the likelihood is exp(-60 rate).
        assert fit.estimates("profile")["ci_upper"][0] == pytest.approx(3.8415 / 2 / 60, rel=1e-3)


def test_a_fit_with_nothing_free_has_a_log_density_of_no_parameters():
    visits = jaxmsm.simulate(LOOP, [0.3, 0.4], 100, visits=range(6), seed=0)
    fit = jaxmsm.fit_piecewise(visits, LOOP, fixed={"1->2: rate": 0.3, "2->1: rate": 0.4})
    density = jaxmsm.log_density(fit)
    with jax.enable_x64(True):
        assert (density.names, density(density.point)) == ([], pytest.approx(fit.log_likelihood))
    with pytest.raises(jaxmsm.ModelError, match="nothing to draw"):
        fit.with_draws(np.zeros((5, 0)))


def test_normal_draws_give_no_interval_for_what_they_do_not_vary():
    # After one gap, the survivors say little of how the others died: three rates, two shares.
    visits = jaxmsm.simulate(UNDATED, [0.3, 0.2, 0.4], 300, visits=[0, 1], seed=0)
    fit = jaxmsm.fit_piecewise(visits, UNDATED)
    drawn = jaxmsm.bootstrap(fit, 50, method="normal")
    for time in 1, 5:
        one, other = (x.state_probabilities([time])["ci_lower"].isna() for x in (fit, drawn))
        assert one.tolist() == other.tolist()
    assert other.tolist() == [False, True, True]


def test_prevalence_takes_an_effect_on_a_move_that_nobody_makes():
    x = {"x": np.arange(100) % 2}
    visits = jaxmsm.simulate(DATED, [0.3, 1e-9, 0.4], 100, visits=range(6), covariates=x, seed=0)
    fit = jaxmsm.fit_parametric(visits, DATED, "weibull", covariates="x", fixed={"1->3: rate": 0})
    table = jaxmsm.prevalence(fit, [3])
    assert table["observed"].between(table["ci_lower"], table["ci_upper"]).all()
