"""Repeat a non-parametric fit with other weights, as a bootstrap does."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from jaxmsm.core.discrete.updates import uniform
from jaxmsm.data.grid import lay_on_grid
from jaxmsm.data.panel import Panel
from jaxmsm.estimators.nonparametric import pose
from jaxmsm.estimators.options import Options
from jaxmsm.estimators.problem import Problem, Start
from jaxmsm.estimators.runtime import numerics
from jaxmsm.results.nonparametric import NonparametricFit
from jaxmsm.results.replicates import Estimate

if TYPE_CHECKING:
    from jaxmsm.data.design import Design


def problem_of(fit: NonparametricFit, panel: Panel, design: "Design | None" = None) -> Problem:
    """The problem that the fit solved, with its grid and its knots."""
    options = Options(**{name: fit.options[name] for name in Options._fields & fit.options.keys()})
    return pose(lay_on_grid(panel, options.substeps), options, design, fit._ties)


def refitter(
    fit: NonparametricFit, panel: Panel, design: "Design | None"
) -> Callable[[np.ndarray, np.ndarray], tuple[Estimate, bool]]:
    """Refit on the fit's grid and knots, from the uniform start alone."""
    return partial(_refit, problem_of(fit, panel, design))


def _refit(problem: Problem, weights: np.ndarray, initial: np.ndarray) -> tuple[Estimate, bool]:
    grid = problem.grid
    # From the fit itself, a replicate would inherit its support and vary too little.
    start = Start(grid.graph.with_stays(uniform(grid.graph, grid.n_bins)))
    with numerics():
        solution = problem.solve(weights, problem.without_covariates(weights), start)
    jumps, stays = grid.graph.split(solution.point.untied.matrices)
    return Estimate.of_jumps(jumps.T, stays.T, solution.point.beta, initial), solution.converged
