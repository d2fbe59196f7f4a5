"""The objective of a proportional-hazards model, in the baseline's matrices and the coefficients.

The baseline is that of a subject at the mean covariates. Its matrices become hazards for a pass,
and the chain rule brings the gradient in those back.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from jaxmsm.caching import cached_property
from jaxmsm.core.discrete.graph import Graph, Matrices, ratio
from jaxmsm.core.discrete.hazards import to_hazards, to_reduced_gradient
from jaxmsm.core.discrete.runs import runs_of_bins
from jaxmsm.core.discrete.visit_intervals import (
    VisitIntervals,
    coverage,
    distinct,
    joined_stays,
    split_known,
)
from jaxmsm.nonparametric.objectives.base import (
    JumpsPoint,
    MarkedBins,
    MarkedJumps,
    Objective,
    timed_cells,
)
from jaxmsm.nonparametric.objectives.by_interval import ByInterval, Sums
from jaxmsm.nonparametric.objectives.by_pattern import ByPattern
from jaxmsm.nonparametric.objectives.evaluation import ByTransitionAndBin, CoxTerms, Pass, Posterior

# Up to this many unobserved intervals, a fit waits mostly for compiling, so one kernel does all.
# With more, it waits for its passes.
FEW_INTERVALS = 2000
_FEW_RUNS = 512
# Tables pay while they have at most so many bins for each unobserved interval, and in all.
_BINS_PER_INTERVAL, _MOST_BINS = 2, 1 << 21


class Covariates(NamedTuple):
    """Rows of the design, and the coefficient of each of its columns on each transition."""

    design: Float[np.ndarray, "rows columns"]
    slots: Int[np.ndarray, "columns transitions"]

    @classmethod
    def none(cls, graph: Graph) -> Self:
        """One row, with no columns."""
        return cls(np.zeros((1, 0)), np.zeros((0, graph.n_transitions), int))

    @property
    def n_coefficients(self) -> int:
        return int(self.slots.max(initial=-1)) + 1

    def log_ratios(self, beta: np.ndarray) -> Float[np.ndarray, "transitions rows"]:
        return np.append(beta, 0.0)[self.slots].T @ self.design.T

    def by_coefficient(self, values: Float[np.ndarray, "columns transitions"]) -> np.ndarray:
        """Add up the values of each coefficient's columns and transitions."""
        return np.bincount(self.slots.ravel() + 1, values.ravel())[1:]


class Swept(NamedTuple):
    """A pass's sums, and the rows of the design that it took, and the subjects' hazard ratios."""

    sums: Sums
    covariates: Covariates
    ratios: Float[np.ndarray, "transitions rows"]
    posterior: Posterior | None = None


def _tables_pay(n_rows: int, dated: np.ndarray, n_unobserved: int) -> bool:
    bins = n_rows * (np.count_nonzero(dated) + 512)
    most = min(_BINS_PER_INTERVAL * n_unobserved, _MOST_BINS)
    return bool(n_unobserved > FEW_INTERVALS and bins <= most)


@dataclass(eq=False, kw_only=True)
class CoxObjective(Objective):
    """The likelihood with covariates.

    An interval's ``visit`` is its row of the design, and ``spread`` is the design's second moment.
    ``owners`` pairs subjects with their intervals, among the unobserved and then the known.
    """

    known: VisitIntervals
    known_weight: Float[np.ndarray, " known"]
    owners: Int[np.ndarray, "2 pairs"]
    covariates: Covariates
    spread: Float[np.ndarray, "columns columns"]
    by_pattern: bool
    idle: MarkedBins | None = None

    @classmethod
    def gather(
        cls,
        intervals: VisitIntervals,
        graph: Graph,
        n_bins: int,
        weights: np.ndarray,
        covariates: Covariates,
        **common: Any,
    ) -> Self:
        """Merge equal intervals of subjects with these weights."""
        in_row = np.bincount(intervals.visit, weights[intervals.subject], len(covariates.design))
        known, unobserved = split_known(intervals, graph)
        known = joined_stays(known)
        stays, stay = distinct(known, by_visit=True)
        rest, other = distinct(unobserved, by_visit=True)
        places = np.append(rest.visit.size + stay, other)
        timed = timed_cells(intervals, graph, n_bins)
        return cls(
            graph=graph,
            unobserved=rest,
            weight=np.bincount(other, weights[unobserved.subject]).astype(float),
            timed=timed,
            free=np.ones(covariates.n_coefficients, bool),
            known=stays,
            known_weight=np.bincount(stay, weights[known.subject]).astype(float),
            owners=np.stack([np.append(known.subject, unobserved.subject), places]),
            covariates=covariates,
            spread=(covariates.design.T * in_row) @ covariates.design / in_row.sum(),
            by_pattern=_tables_pay(in_row.size, np.asarray(timed.any(axis=0)), rest.visit.size),
            **common,
        )

    @cached_property
    def intervals(self) -> VisitIntervals:
        """The unobserved intervals, and then the known ones."""
        return VisitIntervals(*map(np.concatenate, zip(self.unobserved, self.known, strict=True)))

    @cached_property
    def _design(self) -> Float[np.ndarray, "rows columns"]:
        """The design with a row for each set of hazard ratios that a pass takes."""
        design = self.covariates.design
        return design if self.by_pattern else design[self.intervals.visit]

    @property
    def _followed(self) -> tuple[VisitIntervals, int]:
        """The intervals that a pass follows, and how many of them are unobserved."""
        return self.intervals, self.weight.size

    @cached_property
    def _by_interval(self) -> ByInterval:
        run_of_bin, room, idle = np.arange(self.n_bins), self.room, None
        if self.movable is not None:
            moving = self.movable.copy()
            if self.tied is not None:  # A state that is dated only at times is entered unseen too.
                moving[self.tied.at] = True
            run_of_bin = runs_of_bins(moving, self.graph)
        elif (idle := self.idle) is not None:
            run_of_bin -= np.append(0, idle[:-1].cumsum())
        if self.movable is not None or not self.dated.any():
            room = room._replace(bins=min(room.bins, _FEW_RUNS))
        return ByInterval(*self._followed, self.graph, run_of_bin, room, idle)

    @cached_property
    def _by_pattern(self) -> ByPattern:
        parts = (self.known, self.known_weight), (self.unobserved, self.weight)
        return ByPattern(*parts, self.graph, len(self._design), self.dated, self.room)

    def _sweep(self, hazards: ByTransitionAndBin, beta: np.ndarray) -> Swept:
        covariates = self.covariates._replace(design=self._design)
        ratios = np.exp(covariates.log_ratios(beta))
        if self.by_pattern:
            return Swept(self._by_pattern.sweep(hazards, ratios), covariates, ratios)
        weight = np.append(self.weight, self.known_weight)
        return Swept(self._by_interval.sweep(hazards, ratios, weight), covariates, ratios)

    def differentiate(self, matrices: Matrices, beta: np.ndarray) -> Pass:
        graph = self.graph
        sums, covariates, ratios, posterior = self._sweep(to_hazards(matrices, graph), beta)
        # Running sums leave rounding errors where nobody is at risk any more.
        at_risk, exposure = np.maximum(sums.at_risk, 0), np.maximum(sums.exposure, 0)
        per_state = ratio(graph.sum_exits(exposure), graph.sum_exits(np.ones((len(exposure), 1))))
        cox = CoxTerms(
            score=covariates.by_coefficient((sums.score @ covariates.design).T),
            exposure=np.concatenate([exposure, per_state]),
            moves=sums.moves,
            least_ratios=ratios.min(axis=1, initial=1),
            posterior=posterior,
        )
        reduced_gradient = to_reduced_gradient(matrices, sums.slope, graph)
        return Pass(sums.log_likelihood, reduced_gradient, at_risk[graph.rows], sums.vectors, cox)

    def subject_log_likelihoods(self, point: JumpsPoint) -> Float[np.ndarray, " subjects"]:
        hazards = to_hazards(point.untied.matrices, self.graph)
        on_support = self if self.movable is not None else replace(self, movable=hazards > 0)
        return on_support._of_subjects(hazards, point.beta)

    def _of_subjects(self, hazards: ByTransitionAndBin, beta: np.ndarray) -> np.ndarray:
        ratios = np.exp(self.covariates.log_ratios(beta)).take(self.intervals.visit, axis=1)
        each = self._by_interval.log_likelihoods(hazards, ratios)
        return np.bincount(self.owners[0], each[self.owners[1]])

    def confined(self, movable: MarkedJumps) -> Self:
        """Stride over runs of bins. The numbers at risk are then those at each run's start."""
        return self if self.by_pattern else replace(self, movable=movable)

    def striding(self, idle: MarkedBins) -> Self:
        return replace(self, idle=idle)

    def _data_on(self, keep: MarkedBins, merge: bool) -> dict[str, Any]:
        return {"known": self.known.on_bins(keep), "unobserved": self.unobserved.on_bins(keep)}

    def _known_ratios(self, point: JumpsPoint) -> Float[np.ndarray, "transitions known"]:
        return np.exp(self.covariates.log_ratios(point.beta))[:, self.known.visit]

    def known_stays(self, point: JumpsPoint) -> tuple[np.ndarray, np.ndarray]:
        known = self.known
        weight = self.known_weight
        size = (self.graph.n_states, self.n_bins)
        stayed = known._replace(right=known.unseen_until)
        with np.errstate(over="ignore", invalid="ignore"):  # As when a coefficient runs off.
            pairs = zip(self._known_ratios(point), self.graph.source, strict=True)
            exposed = [coverage(stayed, weight * ratio, *size)[state] for ratio, state in pairs]
        return coverage(stayed, weight, *size), np.stack(exposed)

    def information(self, point: JumpsPoint) -> Float[np.ndarray, "coefficients coefficients"]:
        """Roughly the coefficients' information: the covariates' spread times the moves."""
        total = np.zeros((self.free.size + 1,) * 2)
        for column, moves in zip(self.covariates.slots.T, point.expected_moves, strict=True):
            np.add.at(total, np.ix_(column, column), (moves + self.unit) * self.spread)
        return total[:-1, :-1]

    def coefficient_steps(
        self, point: JumpsPoint
    ) -> Float[np.ndarray, "coefficients coefficients"]:
        steps = np.zeros((self.free.size,) * 2)
        free = np.ix_(self.free, self.free)
        values, vectors = np.linalg.eigh(self.information(point)[free])
        steps[free] = vectors / np.sqrt(np.maximum(values, 1e-8 * self.unit))
        return steps
