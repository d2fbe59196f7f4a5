"""What the solver does only in a large study, forced on small ones that can be checked."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxmsm
from jaxmsm.core.discrete.hazards import to_matrices
from jaxmsm.nonparametric.algorithms import coordinates
from jaxmsm.nonparametric.algorithms.bounds import with_bounds
from jaxmsm.nonparametric.algorithms.lbfgs import lbfgs
from jaxmsm.nonparametric.objectives import aggregated, proportional
from jaxmsm.nonparametric.objectives.evaluation import Parameters
from tests.nonparametric.test_npmle import never_falls, verify
from tests.nonparametric.test_runs_of_bins import one_move_a_bin
from tests.reference import CASES, study

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxmsm.DataWarning")]


def make_costly(monkeypatch):
    """Give a list that gains the number of jumps with a bound, at each run of L-BFGS."""
    monkeypatch.setattr(aggregated, "_MANY_INTERVALS", 0)
    monkeypatch.setattr(proportional, "FEW_INTERVALS", 0)
    monkeypatch.setattr(proportional, "_DATED_PER_UNSEEN", 0)
    monkeypatch.setattr(proportional, "_tables_pay", lambda *_: False)
    bounded = []

    def counting(*arguments):
        marked = with_bounds(*arguments)
        bounded.append(marked.sum())
        return marked

    monkeypatch.setattr(coordinates, "with_bounds", counting)
    return bounded


def test_vanishing_jumps_reach_zero_exactly_and_no_less(monkeypatch):
    objective, hazards = one_move_a_bin(np.random.default_rng(0))
    with jax.enable_x64(True):
        start = objective.evaluate(
            to_matrices(hazards / 4, objective.graph), Parameters(np.zeros(3))
        )
        as_squares = lbfgs(start, 10, 0.0)
        make_costly(monkeypatch)
        found = lbfgs(start, 10, 0.0)
    np.testing.assert_array_equal(as_squares.jumps > 0, start.jumps > 0)
    assert np.count_nonzero(found.jumps) < np.count_nonzero(start.jumps)
    assert found.jumps.min() == 0
    assert found.log_likelihood > start.log_likelihood


@pytest.mark.parametrize("name", ["scenario3_n500", "scenario4_n500"])
def test_steps_within_bounds_reach_the_best_known_maximum(name, monkeypatch):
    bounded, (visits, model) = make_costly(monkeypatch), study(CASES[name])
    fit = jaxmsm.fit(visits, model)
    assert sum(bounded) > 0
    never_falls(fit)
    verify(fit, visits, model)
    assert fit.log_likelihood == pytest.approx(CASES[name]["best_known"], abs=1e-3)


def with_a_covariate(exact):
    model = jaxmsm.Model("1->2, 1->3, 2->3", exact=exact)
    visits = jaxmsm.simulate(
        model,
        [0.1, 0.05, 0.1],
        300,
        visits=jaxmsm.simulation.RandomVisits(6, 4.4, end=15),
        covariates=pd.DataFrame({"x": np.random.default_rng(0).normal(size=300)}),
        effects={"1->2": {"x": 0.5}},
        initial={1: 0.5, 2: 0.5},
        seed=1,
    )
    return visits, model


@pytest.mark.parametrize("exact", [[], [3]], ids=["deaths at visits", "dated deaths"])
def test_steps_within_bounds_end_where_the_usual_ones_would_stay(exact, monkeypatch):
    visits, model = with_a_covariate(exact)
    bounded = make_costly(monkeypatch)
    fit = jaxmsm.fit_cox(visits, model, "x", starts=1)
    assert sum(bounded) > 0
    monkeypatch.undo()
    # From the uniform start, the two can reach different local maxima.
    usual = jaxmsm.fit_cox(visits, model, "x", init=fit, max_iter=0)
    assert usual.kkt.satisfied
    assert fit.log_likelihood == pytest.approx(usual.log_likelihood, abs=1e-8)
    gradients = (each.kkt.table()["gradient"] for each in (fit, usual))
    np.testing.assert_allclose(*gradients, rtol=1e-7, atol=1e-7)
    errors = (each.coefficients()["std_error"] for each in (fit, usual))
    np.testing.assert_allclose(*errors, rtol=1e-2, equal_nan=False)


def test_an_accelerator_batches_the_same_steps(monkeypatch, request):
    make_costly(monkeypatch)
    arguments = *with_a_covariate([3]), {"1->2": "x"}
    expected = jaxmsm.fit_cox(*arguments, starts=1).coefficients()
    request.getfixturevalue("accelerator")
    found = jaxmsm.fit_cox(*arguments, starts=1).coefficients()
    np.testing.assert_allclose(found["std_error"], expected["std_error"], 1e-3, equal_nan=False)


def test_a_stay_is_probed_alike_over_runs_of_bins(monkeypatch):
    rng = np.random.default_rng(0)
    objective, hazards = one_move_a_bin(rng)
    hazards[2, 13] = 20
    estimate = to_matrices(hazards, objective.graph), Parameters(rng.normal(size=3) / 2)
    with jax.enable_x64(True):
        point = objective.evaluate(*estimate)
        assert point.verdict.needs_probe
        expected = point.kkt_gradient
        make_costly(monkeypatch)
        found = objective.evaluate(*estimate).kkt_gradient
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9)
