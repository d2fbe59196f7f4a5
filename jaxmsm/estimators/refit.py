"""Repeat a non-parametric fit with other weights, as a bootstrap does."""

from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxmsm.core.updates import uniform
from jaxmsm.data.panel import Panel
from jaxmsm.estimators.nonparametric import pose
from jaxmsm.estimators.options import Options
from jaxmsm.estimators.problem import Problem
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
    return pose(panel, Options(*(fit.options[name] for name in Options._fields)), design)


def refitter(
    fit: NonparametricFit, panel: Panel, design: "Design | None" = None
) -> "partial[Refit]":
    """Give a picklable function from subjects' weights to an estimate on the fit's grid."""
    return partial(_refit, problem_of(fit, panel, design))


def _refit(problem: Problem, weights: np.ndarray) -> Refit:
    grid, weights = problem.grid, np.asarray(weights, float)
    # From the fit itself, a replicate would inherit its support and vary too little.
    start = uniform(grid.graph, grid.n_bins)
    with numerics():
        solution = problem.solve(weights, problem.pooled(weights), start)
    jumps, stays = grid.graph.split(solution.point.entries)
    return Refit(jumps.T, stays.T, solution.point.beta, solution.converged)
