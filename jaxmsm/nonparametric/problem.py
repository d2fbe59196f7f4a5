"""One non-parametric problem, with or without covariates, that can be solved for any weights."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from jaxmsm.arrays import Numeric
from jaxmsm.core.discrete.aggregation import AggregatedData
from jaxmsm.core.discrete.em import UPDATES, uniform
from jaxmsm.core.discrete.graph import Matrices
from jaxmsm.core.discrete.shares import free_part
from jaxmsm.errors import DataError
from jaxmsm.fitting.loop import Solution, Status
from jaxmsm.nonparametric.algorithms.hybrid import hybrid
from jaxmsm.nonparametric.algorithms.innermost import InnermostEnds, find_innermost_ends
from jaxmsm.nonparametric.algorithms.working_set import first_point, on_full_grid
from jaxmsm.nonparametric.em import run_em
from jaxmsm.nonparametric.grid import Grid
from jaxmsm.nonparametric.objectives.aggregated import AggregatedObjective
from jaxmsm.nonparametric.objectives.base import JumpsPoint, Objective
from jaxmsm.nonparametric.objectives.evaluation import Parameters
from jaxmsm.nonparametric.objectives.proportional import FEW_INTERVALS, Covariates, CoxObjective
from jaxmsm.nonparametric.objectives.tied import with_ties
from jaxmsm.nonparametric.options import JumpsOptions
from jaxmsm.nonparametric.origins import DatedEntries, Tie, dated_entries, tied_cells
from jaxmsm.nonparametric.stopping import Observer, Stopping

# A model with covariates starts from the fit without them, which need only be sparse and near.
# Where its passes cost as much as the model's own, a rougher one is tried first.
_ROUGH_STOPPING, _VERY_ROUGH_STOPPING = Stopping("kkt", 1e-5, 100), Stopping("kkt", 1e-3, 100)

_IMPOSSIBLE = (
    "The start given as init makes some subject's visits impossible, and an EM update "
    'never revives a jump of zero. Use init="uniform", or let method="npmle" update it.'
)


class Start(NamedTuple):
    """Every bin's matrix, and whatever else an earlier fit has found."""

    matrices: Matrices
    parameters: Parameters = Parameters()


@dataclass(frozen=True)
class JumpsProblem:
    grid: Grid
    options: JumpsOptions
    covariates: Covariates | None = None
    ties: tuple[Tie, ...] = ()

    @cached_property
    def _dated(self) -> DatedEntries:
        return dated_entries(self.grid)

    @cached_property
    def innermost_ends(self) -> InnermostEnds:
        changes: Numeric = None
        grid = self.grid
        tied = np.zeros(self.grid.intervals.exact.size, bool)
        if self.covariates is not None:
            changes = np.diff(self.covariates.design, axis=0, prepend=np.nan).any(axis=1)
        for tie in self.ties:
            tied[self._dated.of(tie.transitions)] = True
        return find_innermost_ends(grid.intervals, grid.graph, grid.n_bins, changes, tied)

    def without_covariates(self, weights: np.ndarray) -> Objective:
        """The likelihood without covariates, which all starts share."""
        grid = self.grid
        aggregated = AggregatedData.gather(grid.intervals, weights, grid.graph, grid.n_bins)
        objective = AggregatedObjective(
            aggregated, float(weights.sum()), float(weights[weights > 0].min())
        )
        if not self.ties:
            return objective
        return with_ties(objective, tied_cells(self.ties, grid, self._dated, weights))

    def with_covariates(self, weights: np.ndarray) -> CoxObjective:
        """The likelihood with covariates, before any ties."""
        assert self.covariates is not None
        grid = self.grid
        return CoxObjective.gather(
            grid.intervals, grid.graph, grid.n_bins, weights, self.covariates
        )

    def solve(
        self, weights: np.ndarray, plain: Objective, start: Start, observe: Observer | None = None
    ) -> Solution:
        options = self.options
        if options.method != "npmle":
            assert isinstance(plain, AggregatedObjective)
            found = run_em(
                UPDATES[options.method], plain, start.matrices, options.stopping, observe
            )
            if not np.isfinite(found.point.log_likelihood):
                raise DataError(_IMPOSSIBLE)
            return found
        solver = partial(hybrid, self.innermost_ends)
        first = partial(self.first_point, climbs=options.max_iter > 0)
        if self.covariates is None:
            return options.stopping.run(solver, first(plain, start), observe)
        cox = self.with_covariates(weights)
        objective = with_ties(cox, plain.tied)
        warm = partial(solver, warm=True)
        beta = np.zeros(self.covariates.n_coefficients)
        if start.parameters.beta.size:
            return options.stopping.run(warm, first(objective, start), observe)
        null, stoppings = plain, [_ROUGH_STOPPING]
        if cox.weight.size <= FEW_INTERVALS:
            # With the coefficients held at zero, the same kernels serve both climbs.
            null = with_ties(replace(cox, free=np.zeros(beta.size, bool)), plain.tied)
            start = Start(start.matrices, start.parameters._replace(beta=beta))
            stoppings.insert(0, _VERY_ROUGH_STOPPING)
        for stopping in stoppings:
            rough = stopping.run(solver, first(null, start), observe).point
            near = Start(rough.untied.matrices, rough.parameters._replace(beta=beta))
            point = self.first_point(objective, near, climbs=True)
            if (found := options.stopping.run(warm, point, observe)).status is not Status.STALLED:
                break
        return found

    def first_point(self, objective: Objective, start: Start, climbs: bool) -> JumpsPoint:
        """Evaluate a start. It must give all visits some chance, unless a solver ``climbs``."""
        graph = objective.graph
        matrices, parameters = start
        if objective.tied is not None and parameters.levels.size:
            free = free_part(matrices, objective.tied, graph)
            return on_full_grid(objective).evaluate(free, parameters)

        def at(matrices: Matrices) -> JumpsPoint:
            if climbs:
                return first_point(objective, matrices, parameters.beta)
            return objective.evaluate(*objective.start(matrices, parameters.beta))

        if np.isfinite((point := at(matrices)).log_likelihood):
            return point
        if climbs:
            jumps = 0.99 * graph.jumps(matrices) + 0.01 * uniform(graph, objective.n_bins)
            return at(graph.with_stays(jumps))
        raise DataError(_IMPOSSIBLE)
