"""One non-parametric problem, with or without covariates, that can be solved for any weights."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, cast

import numpy as np

from jaxmsm.arrays import Numeric, first_of_run
from jaxmsm.core.discrete.em import UPDATES, uniform
from jaxmsm.core.discrete.graph import Matrices
from jaxmsm.core.discrete.shares import TiedCells, free_part
from jaxmsm.core.padding import padded
from jaxmsm.errors import DataError
from jaxmsm.fitting.loop import Solution, Status
from jaxmsm.nonparametric.algorithms.hybrid import hybrid
from jaxmsm.nonparametric.algorithms.innermost import InnermostEnds, find_innermost_ends
from jaxmsm.nonparametric.algorithms.quadrature import with_enough_nodes
from jaxmsm.nonparametric.algorithms.working_set import first_point
from jaxmsm.nonparametric.em import run_em
from jaxmsm.nonparametric.grid import Grid
from jaxmsm.nonparametric.objectives.aggregated import AggregatedObjective
from jaxmsm.nonparametric.objectives.base import JumpsPoint, Objective, Room
from jaxmsm.nonparametric.objectives.evaluation import Parameters
from jaxmsm.nonparametric.objectives.frailty import FrailtyObjective, Groups
from jaxmsm.nonparametric.objectives.full_grid import on_full_grid
from jaxmsm.nonparametric.objectives.proportional import FEW_INTERVALS, Covariates, CoxObjective
from jaxmsm.nonparametric.options import JumpsOptions
from jaxmsm.nonparametric.origins import DatedEntries, Tie, dated_entries, tied_cells
from jaxmsm.nonparametric.stopping import JumpsSolver, Observer, Stopping

# A model with covariates starts from the fit without them, which need only be sparse and near.
# One round is mostly enough. If the climb from there stalls, it is made again from a closer fit.
_ROUGH_STOPPINGS = Stopping("kkt", 1e-3, 1), Stopping("kkt", 1e-5, 100)
# A frailty's standard deviation starts here, and counts as zero if it ends below the second.
_FIRST_SD, _NO_SD = 0.5, 1e-2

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
    groups: Groups | None = None

    @cached_property
    def _dated(self) -> DatedEntries:
        return dated_entries(self.grid)

    @cached_property
    def innermost_ends(self) -> InnermostEnds:
        changes: Numeric = None
        grid = self.grid
        tied = np.zeros(self.grid.intervals.exact.size, bool)
        if self.covariates is not None:
            changes = first_of_run(grid.intervals.visit)
        elif self.groups is not None:
            changes = first_of_run(grid.intervals.subject)
        for tie in self.ties:
            tied[self._dated.of(tie.transitions)] = True
        return find_innermost_ends(grid.intervals, grid.graph, grid.n_bins, changes, tied)

    @cached_property
    def room(self) -> Room:
        return Room.of(self.grid.intervals, self.grid.graph, self.grid.n_bins)

    def tied(self, weights: np.ndarray) -> TiedCells | None:
        return tied_cells(self.ties, self.grid, self._dated, weights) if self.ties else None

    def objective(self, weights: np.ndarray, with_covariates: bool = True) -> Objective:
        """The likelihood of subjects with these weights. Those with no weight are left out."""
        grid, present = self.grid, weights > 0
        intervals = grid.intervals.take(present[grid.intervals.subject])
        data = intervals, grid.graph, grid.n_bins, weights
        common: dict[str, Any] = {
            "n": float(weights.sum()),
            "unit": float(weights[present].min()),
            "room": self.room,
            "tied": self.tied(weights),
        }
        if self.groups is not None:
            return FrailtyObjective.of(*data, self.covariates, self.groups, **common)
        if self.covariates is None or not with_covariates:
            return AggregatedObjective.gather(*data, **common)
        return CoxObjective.gather(*data, self.covariates, **common)

    def solve(
        self,
        weights: np.ndarray,
        start: Start,
        observe: Observer | None = None,
        near: np.ndarray | None = None,
    ) -> Solution:
        """Climb from a start. If that has no coefficients, they begin ``near`` some, or at zero."""
        if self.groups is not None:
            return self._with_frailty(weights, start, observe, near)
        options, objective = self.options, self.objective(weights)
        if options.method != "npmle":
            assert isinstance(objective, AggregatedObjective)
            update = UPDATES[options.method]
            found = run_em(update, objective, start.matrices, options.stopping, observe)
            if not np.isfinite(found.point.log_likelihood):
                raise DataError(_IMPOSSIBLE)
            return found
        solver = partial(hybrid, self.innermost_ends)
        first = partial(self.first_point, climbs=options.max_iter > 0)
        if self.covariates is None:
            return options.stopping.run(solver, first(objective, start), observe)
        warm = partial(solver, warm=True)
        if start.parameters.beta.size:
            return options.stopping.run(warm, first(objective, start), observe)
        beta = np.zeros(objective.free.size) if near is None else near
        if objective.weight.size <= FEW_INTERVALS:
            # With the coefficients held, the same kernel serves both climbs.
            null = replace(objective, free=~objective.free)
            start = Start(start.matrices, start.parameters._replace(beta=beta))
        else:
            null = self.objective(weights, with_covariates=False)
        for stopping in _ROUGH_STOPPINGS:
            rough = stopping.run(solver, self.first_point(null, start, climbs=True), observe).point
            sparse = Start(rough.untied.matrices, rough.parameters._replace(beta=beta))
            point = self.first_point(objective, sparse, climbs=True)
            if (found := options.stopping.run(warm, point, observe)).status is not Status.STALLED:
                break
        return found

    def warm_solver(self, standardise: bool = True) -> JumpsSolver:
        """Give the solver for a start that is near a maximum."""
        solver = partial(hybrid, self.innermost_ends, warm=True, standardise=standardise)
        return solver if self.groups is None else partial(with_enough_nodes, solver)

    @cached_property
    def _without_frailty(self) -> "JumpsProblem":
        return replace(self, groups=None)

    def _with_frailty(
        self, weights: np.ndarray, start: Start, observe: Observer | None, near: np.ndarray | None
    ) -> Solution:
        """Climb from the fit without a frailty, which is the answer if that climb gains nothing."""
        objective = cast(FrailtyObjective, self.objective(weights))
        climbs, plain = self.options.max_iter > 0, None
        run = partial(self.options.stopping.run, self.warm_solver())
        if start.parameters.beta.size < objective.free.size:
            plain = self._without_frailty.solve(weights, start, observe, near).point
            beta = padded(plain.beta, objective.free.size, _FIRST_SD)
            start = Start(plain.untied.matrices, plain.parameters._replace(beta=beta))
        found = run(self.first_point(objective, start, climbs), observe)
        gain = np.inf if plain is None else found.point.log_likelihood - plain.log_likelihood
        sds = found.point.beta[-objective.groups.loads.shape[1] :]
        if plain is not None and (gain < 0 or np.abs(sds).max() < _NO_SD):
            objective = replace(
                objective, free=padded(objective.free[: -sds.size], objective.free.size)
            )
            higher = found.point if gain > 0 else plain
            beta = padded(higher.beta[: plain.beta.size], objective.free.size)
            start = Start(higher.untied.matrices, higher.parameters._replace(beta=beta))
            return run(self.first_point(objective, start, climbs), observe)
        return found

    def first_point(self, objective: Objective, start: Start, climbs: bool) -> JumpsPoint:
        """Evaluate a start. It must give all visits some chance, unless a solver ``climbs``."""
        graph = objective.graph
        matrices, parameters = start
        if objective.tied is not None and parameters.levels.size:
            free = free_part(matrices, objective.tied, graph)
            return on_full_grid(objective, free, parameters)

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
