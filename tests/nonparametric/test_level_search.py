"""The search along the levels of tied entries, which rescues a stalled climb."""

from itertools import repeat

import numpy as np
import pandas as pd
import pytest

import jaxmsm
from jaxmsm.nonparametric.algorithms import hybrid
from jaxmsm.simulation import RandomVisits

MODEL = jaxmsm.Model("1->2, 1->3, 2->3", exact=[3])
RATES, VISITS = [0.1, 0.05, 0.1], RandomVisits(6, 4.4, end=15)


def stall_with_one_level_wrong(monkeypatch, factor):
    """Make the first climb stop at the maximum but for one level. Later climbs are the usual."""
    climb = hybrid._climb

    def stalled(innermost_ends, point, tol, warm):
        monkeypatch.setattr(hybrid, "_climb", climb)
        top = next(new for new in climb(innermost_ends, point, tol, warm) if new.violation <= tol)
        levels = top.parameters.levels.copy()
        levels[levels.size // 2] *= factor
        return repeat(top.moved(parameters=top.parameters._replace(levels=levels)))

    monkeypatch.setattr(hybrid, "_climb", stalled)


@pytest.mark.parametrize("factor", [0.3, 1.5])
def test_a_climb_that_stalls_on_a_level_goes_on_to_the_maximum(monkeypatch, factor):
    visits = jaxmsm.simulate(MODEL, RATES, 150, visits=VISITS, seed=1)
    maximum = jaxmsm.fit(visits, MODEL, starts=1).log_likelihood

    stall_with_one_level_wrong(monkeypatch, factor)
    fit = jaxmsm.fit(visits, MODEL, starts=1)
    assert fit.converged
    assert fit.history["kkt_violation"][1] > 1e-3
    assert fit.log_likelihood == pytest.approx(maximum, abs=1e-6)

    stall_with_one_level_wrong(monkeypatch, factor)
    monkeypatch.setattr(hybrid, "search_levels", lambda point, tol: point)
    with pytest.warns(jaxmsm.ConvergenceWarning, match="climb no further"):
        jaxmsm.fit(visits, MODEL, starts=1)


@pytest.mark.slow
def test_a_cox_fit_whose_first_deaths_are_all_but_sure_has_standard_errors():
    """Whether the usual steps stall on these data depends on the processor's rounding."""
    rng = np.random.default_rng([59, 1])
    covariates = pd.DataFrame({"binary": rng.integers(0, 2, 500), "normal": rng.normal(size=500)})
    effects = {
        "1->2": {"binary": 0.5, "normal": 0.3},
        "1->3": {"binary": -0.5, "normal": 0.0},
        "2->3": {"binary": 0.0, "normal": 0.5},
    }
    visits = jaxmsm.simulate(
        MODEL, RATES, 500, visits=VISITS, covariates=covariates, effects=effects, seed=59
    )
    fit = jaxmsm.fit_cox(visits, MODEL, "binary + normal", starts=1)
    assert fit.converged
    assert np.isfinite(fit.coefficients()["std_error"]).all()
