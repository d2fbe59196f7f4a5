"""What the solver does only in a large study, forced on small ones that can be checked."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxmsm
from jaxmsm.core.discrete.hazards import to_matrices
from jaxmsm.solvers.npmle import hybrid
from jaxmsm.solvers.objectives import aggregated, proportional
from jaxmsm.solvers.objectives.evaluation import Parameters
from tests.reference import CASES, study
from tests.solvers.test_npmle import never_falls, verify
from tests.solvers.test_runs_of_bins import objective_of

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxmsm.DataWarning")]


def make_costly(monkeypatch):
    """Give a list that gains the number of jumps that each run of L-BFGS takes to exactly zero."""
    monkeypatch.setattr(aggregated, "_MANY_INTERVALS", 0)
    monkeypatch.setattr(proportional, "FEW_INTERVALS", 0)
    monkeypatch.setattr(proportional, "_DATED_PER_UNSEEN", 0)
    monkeypatch.setattr(proportional, "_tables_pay", lambda *_: False)
    dropped, lbfgs = [], hybrid.lbfgs

    def counting(point, *limits):
        found = lbfgs(point, *limits)
        assert found.jumps.min() >= 0
        dropped.append(np.count_nonzero(point.jumps) - np.count_nonzero(found.jumps))
        return found

    monkeypatch.setattr(hybrid, "lbfgs", counting)
    return dropped


@pytest.mark.parametrize("name", ["scenario3_n500", "scenario4_n500"])
def test_steps_within_bounds_reach_the_best_known_maximum(name, monkeypatch):
    dropped, (visits, model) = make_costly(monkeypatch), study(CASES[name])
    fit = jaxmsm.fit(visits, model)
    assert sum(dropped) > 0
    never_falls(fit)
    verify(fit, visits, model)
    assert fit.log_likelihood == pytest.approx(CASES[name]["best_known"], abs=1e-3)


@pytest.mark.parametrize("exact", [[], [3]], ids=["deaths at visits", "dated deaths"])
def test_steps_within_bounds_end_where_the_usual_ones_would_stay(exact, monkeypatch):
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
    dropped = make_costly(monkeypatch)
    fit = jaxmsm.fit_cox(visits, model, "x", starts=1)
    assert sum(dropped) > 0
    monkeypatch.undo()
    # From the uniform start, the two can reach different local maxima.
    usual = jaxmsm.fit_cox(visits, model, "x", init=fit, max_iter=0)
    assert usual.kkt.satisfied
    assert fit.log_likelihood == pytest.approx(usual.log_likelihood, abs=1e-8)
    gradients = (each.kkt.table()["gradient"] for each in (fit, usual))
    np.testing.assert_allclose(*gradients, rtol=1e-7, atol=1e-7)
    errors = (each.coefficients()["std_error"] for each in (fit, usual))
    np.testing.assert_allclose(*errors, rtol=1e-2, equal_nan=False)


def test_a_stay_is_probed_alike_over_runs_of_bins(monkeypatch):
    rng = np.random.default_rng(0)
    table = jaxmsm.simulation.scenario(1, 20, 1).assign(weight=1)
    table = table.assign(time=np.ceil(table["time"])).drop_duplicates(["id", "time"], keep="last")
    objective = objective_of(table, jaxmsm.Model("1->2, 1->3, 2->3"), rng)
    hazards = rng.uniform(0.01, 0.2, (3, objective.n_bins))
    hazards *= np.arange(3)[:, None] == (np.arange(objective.n_bins) + 1) % 5 // 2
    hazards[2, 13] = 20
    estimate = to_matrices(hazards, objective.graph), Parameters(rng.normal(size=3) / 2)
    with jax.enable_x64(True):
        point = objective.evaluate(*estimate)
        assert point.verdict.needs_probe
        expected = point.kkt_gradient
        make_costly(monkeypatch)
        found = objective.evaluate(*estimate).kkt_gradient
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9)
