"""One non-parametric problem, with or without covariates, that can be solved for any weights."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from jaxmsm.core.pooling import Pool
from jaxmsm.core.shares import TiedCells, free_part
from jaxmsm.core.updates import UPDATES, uniform
from jaxmsm.data.grid import Grid
from jaxmsm.data.origins import DatedEntries, Tie, dated_entries, tied_cells
from jaxmsm.errors import DataError
from jaxmsm.estimators.options import Options
from jaxmsm.solvers.em import em
from jaxmsm.solvers.loop import Observer, Solution, Stopping, iterate
from jaxmsm.solvers.npmle import npmle
from jaxmsm.solvers.pooled import PooledSurface
from jaxmsm.solvers.proportional import Covariates, CoxSurface
from jaxmsm.solvers.settle import Anchors, find_anchors
from jaxmsm.solvers.surface import Entries, Parameters, Point, Surface
from jaxmsm.solvers.tied import with_ties
from jaxmsm.solvers.working_set import first_point, on_full_grid

# A model with covariates starts from the fit without them, which need only be sparse and near.
_ROUGHLY = Stopping("kkt", 1e-5, 100)


class Start(NamedTuple):
    """Every bin's matrix, and whatever else an earlier fit has found."""

    entries: Entries
    parameters: Parameters = Parameters()


@dataclass(frozen=True)
class Problem:
    grid: Grid
    options: Options
    covariates: Covariates | None = None
    ties: tuple[Tie, ...] = ()

    @cached_property
    def _dated(self) -> DatedEntries:
        return dated_entries(self.grid)

    @cached_property
    def anchors(self) -> Anchors:
        grid, changes, tied = self.grid, None, np.zeros(self.grid.links.exact.size, bool)
        if self.covariates is not None:
            changes = np.asarray(
                np.diff(self.covariates.design, axis=0, prepend=np.nan).any(axis=1)
            )
        for tie in self.ties:
            tied[self._dated.of(tie.transitions)] = True
        return find_anchors(grid.links, grid.graph, grid.n_bins, changes, tied)

    def tied(self, weights: np.ndarray) -> TiedCells | None:
        return tied_cells(self.ties, self.grid, self._dated, weights) if self.ties else None

    def pooled(self, weights: np.ndarray) -> Surface:
        """The likelihood without covariates, which all starts share."""
        grid = self.grid
        pool = Pool.gather(grid.links, weights, grid.graph, grid.n_bins)
        surface = PooledSurface(pool, float(weights.sum()), float(weights[weights > 0].min()))
        return with_ties(surface, self.tied(weights))

    def proportional(self, weights: np.ndarray) -> CoxSurface:
        """The likelihood with covariates, before any ties."""
        assert self.covariates is not None
        grid = self.grid
        return CoxSurface.gather(grid.links, grid.graph, grid.n_bins, weights, self.covariates)

    def solve(
        self, weights: np.ndarray, pooled: Surface, start: Start, observe: Observer | None = None
    ) -> Solution:
        options = self.options
        if options.method != "npmle":
            point = self.first_point(pooled, start, climbs=False)
            return iterate(partial(em, UPDATES[options.method]), point, options.stopping, observe)
        solver = partial(npmle, self.anchors)
        first = partial(self.first_point, climbs=options.max_iter > 0)
        if self.covariates is None:
            return iterate(solver, first(pooled, start), options.stopping, observe)
        surface = with_ties(self.proportional(weights), pooled.tied)
        if start.parameters.beta.size:
            point = first(surface, start)
        else:
            rough = iterate(solver, first(pooled, start), _ROUGHLY, observe).point
            beta = np.zeros(self.covariates.n_coefficients)
            start = Start(rough.untied.entries, rough.parameters._replace(beta=beta))
            point = self.first_point(surface, start, climbs=True)
        return iterate(partial(solver, warm=True), point, options.stopping, observe)

    def first_point(self, surface: Surface, start: Start, climbs: bool) -> Point:
        """Evaluate a start. It must give all visits some chance, unless a solver ``climbs``."""
        graph, (entries, parameters) = surface.graph, start
        if surface.tied is not None and parameters.levels.size:
            free = free_part(entries, surface.tied, graph)
            return on_full_grid(surface).evaluate(free, parameters)

        def at(entries: Entries) -> Point:
            if climbs:
                return first_point(surface, entries, parameters.beta)
            return surface.evaluate(*surface.start(entries, parameters.beta))

        if np.isfinite((point := at(entries)).log_likelihood):
            return point
        if climbs:
            jumps = 0.99 * graph.split(entries)[0] + 0.01 * uniform(graph, surface.n_bins)
            return at(graph.with_stays(jumps))
        raise DataError(
            "The start given as init makes some subject's visits impossible, and an EM update "
            'never revives a jump of zero. Use init="uniform", or let method="npmle" update it.'
        )
