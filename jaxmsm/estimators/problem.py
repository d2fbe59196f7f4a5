"""One non-parametric problem, with or without covariates, that can be solved for any weights."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from jaxmsm.core.pooling import Pool
from jaxmsm.core.updates import UPDATES, uniform
from jaxmsm.data.grid import Grid
from jaxmsm.errors import DataError
from jaxmsm.estimators.options import Options
from jaxmsm.solvers.em import em
from jaxmsm.solvers.loop import Observer, Solution, Stopping, iterate
from jaxmsm.solvers.npmle import npmle
from jaxmsm.solvers.pooled import PooledSurface
from jaxmsm.solvers.proportional import Covariates, CoxSurface
from jaxmsm.solvers.settle import Anchors, find_anchors
from jaxmsm.solvers.starts import Jumps
from jaxmsm.solvers.surface import Point
from jaxmsm.solvers.working_set import first_point

# A model with covariates starts from the fit without them, which need only be sparse and near.
_ROUGHLY = Stopping("kkt", 1e-5, 100)


@dataclass(frozen=True)
class Problem:
    grid: Grid
    options: Options
    covariates: Covariates | None = None

    @cached_property
    def anchors(self) -> Anchors:
        grid, changes = self.grid, None
        if self.covariates is not None:
            changes = np.asarray(
                np.diff(self.covariates.design, axis=0, prepend=np.nan).any(axis=1)
            )
        return find_anchors(grid.links, grid.graph, grid.n_bins, changes)

    def pooled(self, weights: np.ndarray) -> PooledSurface:
        """The likelihood without covariates, which all starts share."""
        grid = self.grid
        pool = Pool.gather(grid.links, weights, grid.graph, grid.n_bins)
        return PooledSurface(pool, float(weights.sum()), float(weights[weights > 0].min()))

    def proportional(self, weights: np.ndarray) -> CoxSurface:
        assert self.covariates is not None
        grid = self.grid
        return CoxSurface.gather(grid.links, grid.graph, grid.n_bins, weights, self.covariates)

    def solve(
        self, weights: np.ndarray, pooled: PooledSurface, jumps: Jumps,
        observe: Observer | None = None,
    ) -> Solution:  # fmt: skip
        options = self.options
        point = self._start(pooled, jumps)
        if options.method != "npmle":
            return iterate(partial(em, UPDATES[options.method]), point, options.stopping, observe)
        if self.covariates is None:
            return iterate(partial(npmle, self.anchors), point, options.stopping, observe)
        rough = iterate(partial(npmle, self.anchors), point, _ROUGHLY, observe).point
        beta = np.zeros(self.covariates.n_coefficients)
        point = first_point(self.proportional(weights), rough.entries, beta)
        return iterate(partial(npmle, self.anchors, warm=True), point, options.stopping, observe)

    def _start(self, surface: PooledSurface, jumps: Jumps) -> Point:
        """Evaluate the start, which must give every subject's visits some chance."""
        climbs = self.options.method == "npmle" and self.options.max_iter > 0

        def at(jumps: Jumps) -> Point:
            entries = surface.graph.with_stays(jumps)
            if climbs:
                return first_point(surface, entries, np.zeros(0))
            return surface.evaluate(entries, np.zeros(0))

        if np.isfinite((point := at(jumps)).log_likelihood):
            return point
        if climbs:
            return at(0.99 * jumps + 0.01 * uniform(surface.graph, surface.n_bins))
        raise DataError(
            "The start given as init makes some subject's visits impossible, and an EM update "
            'never revives a jump of zero. Use init="uniform", or let method="npmle" update it.'
        )
