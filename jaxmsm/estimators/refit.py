"""Repeat a non-parametric fit with other weights, as a bootstrap does."""

from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxmsm.core.updates import uniform
from jaxmsm.data.grid import grid_links
from jaxmsm.data.panel import Panel
from jaxmsm.estimators.nonparametric import pose
from jaxmsm.estimators.options import Options
from jaxmsm.estimators.problem import Problem, Start
from jaxmsm.estimators.runtime import numerics
from jaxmsm.results.nonparametric import NonparametricFit

if TYPE_CHECKING:
    from jaxmsm.data.design import Design


class Refit(NamedTuple):
    jumps: np.ndarray
    stays: np.ndarray
    beta: np.ndarray
    converged: bool


def problem_of(fit: NonparametricFit, panel: Panel, design: "Design | None" = None) -> Problem:
    """The problem that the fit solved, with its grid and its knots."""
    options = Options(**{name: fit.options[name] for name in Options._fields & fit.options.keys()})
    return pose(grid_links(panel, options.substeps), options, design, fit._ties)


def refitter(
    fit: NonparametricFit, panel: Panel, design: "Design | None" = None
) -> "partial[Refit]":
    """Give a picklable function from subjects' weights to an estimate on the fit's grid."""
    return partial(_refit, problem_of(fit, panel, design))


def _refit(problem: Problem, weights: np.ndarray) -> Refit:
    grid, weights = problem.grid, np.asarray(weights, float)
    # From the fit itself, a replicate would inherit its support and vary too little.
    start = Start(grid.graph.with_stays(uniform(grid.graph, grid.n_bins)))
    with numerics():
        solution = problem.solve(weights, problem.pooled(weights), start)
    jumps, stays = grid.graph.split(solution.point.untied.entries)
    return Refit(jumps.T, stays.T, solution.point.beta, solution.converged)
