"""The objective of a proportional-hazards model, in the baseline's matrices and the coefficients.

The baseline is that of a subject at the mean covariates.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmsm.caching import cached_property
from jaxmsm.core.discrete.aggregation import AggregatedData, count_known, slot_intervals
from jaxmsm.core.discrete.batches import pack_batch
from jaxmsm.core.discrete.graph import Graph, Matrices
from jaxmsm.core.discrete.products import padded_bins
from jaxmsm.core.discrete.proportional import WeightedDesign
from jaxmsm.core.discrete.runs import LONGEST_RUN, runs_between, runs_of_bins
from jaxmsm.core.discrete.visit_intervals import (
    VisitIntervals,
    coverage,
    distinct,
    joined_stays,
    split_known,
)
from jaxmsm.core.padding import coarse_bucket, padded
from jaxmsm.nonparametric.objectives.base import JumpsPoint, Objective, SlotLayout, roomy_width
from jaxmsm.nonparametric.objectives.full_grid import FullGridPoint
from jaxmsm.nonparametric.objectives.passes import (
    ByInterval,
    ByPattern,
    WithCovariates,
    effects_of,
)

# Up to this many unobserved intervals, a fit waits mostly for compiling, so one kernel does all.
# With more, it waits for its passes.
FEW_INTERVALS = 2000
# Tables pay while they have at most so many bins for each unobserved interval, and in all.
_BINS_PER_INTERVAL, _MOST_BINS = 8, 1 << 21
# Runs of bins take another packing of the data, so they must save this many steps.
_STEPS_SAVED = 50
# A step that gives the gradient inside its run costs several others, so runs must be this long.
_DATED_PER_UNSEEN = 4


class Covariates(NamedTuple):
    """Rows of the design, and the coefficient of each of its columns on each transition."""

    design: Float[np.ndarray, "rows columns"]
    slots: Int[np.ndarray, "columns transitions"]

    @property
    def n_coefficients(self) -> int:
        return int(self.slots.max(initial=-1)) + 1

    def log_ratios(self, beta: np.ndarray) -> Float[np.ndarray, "rows transitions"]:
        return self.design @ effects_of(beta, self.slots)


def _tables_pay(n_rows: int, dated: np.ndarray, n_unobserved: int) -> bool:
    bins = n_rows * (np.count_nonzero(dated) + 512)
    most = min(_BINS_PER_INTERVAL * n_unobserved, _MOST_BINS)
    return bool(n_unobserved > FEW_INTERVALS and bins <= most)


@dataclass(eq=False)
class CoxObjective(Objective):
    """The likelihood with covariates.

    An interval's ``visit`` is its row of the design, ``spread`` is the design's second moment, and
    ``free`` marks the coefficients that may move. ``owners`` pairs subjects with their intervals,
    among the unobserved and then the known. If ``unseen`` is given, unseen moves happen in its
    bins only. ``runs`` and ``counted`` make a pass cheaper: see `runs_of_bins` and `ByInterval`.
    With ``inside_runs``, the gradient is right even in the cells that the runs do not allow for.
    """

    graph: Graph
    n_bins: int
    n: float
    unit: float
    known: VisitIntervals
    known_weight: Float[np.ndarray, " known"]
    unobserved: VisitIntervals
    weight: Float[np.ndarray, " intervals"]
    owners: Int[np.ndarray, "2 pairs"]
    covariates: Covariates
    spread: Float[np.ndarray, "columns columns"]
    free: Bool[np.ndarray, " coefficients"]
    by_pattern: bool = False
    unseen: Bool[np.ndarray, " bins"] | None = None
    runs: Int[np.ndarray, " bins"] | None = None
    counted: tuple[np.ndarray, np.ndarray] | None = None
    inside_runs: bool = False

    tabulates = False

    def __post_init__(self) -> None:
        self.timed = self._timed(self.known) | self._timed(self.unobserved)

    @classmethod
    def gather(
        cls,
        intervals: VisitIntervals,
        graph: Graph,
        n_bins: int,
        weights: np.ndarray,
        covariates: Covariates,
    ) -> Self:
        """Merge equal intervals of subjects with these weights. Each has a row of the design."""
        design = covariates.design
        weight = weights[intervals.subject]
        rows, row = np.unique(design, axis=0, return_inverse=True)
        known, unobserved = split_known(intervals._replace(visit=row.ravel()), graph)
        known = joined_stays(known)
        stays, stay = distinct(known, by_visit=True)
        rest, other = distinct(unobserved, by_visit=True)
        places = np.append(rest.visit.size + stay, other)
        objective = cls(
            graph,
            n_bins,
            weights.sum(),
            weights[weights > 0].min(),
            stays,
            np.bincount(stay, weights[known.subject]).astype(float),
            rest,
            np.bincount(other, weights[unobserved.subject]).astype(float),
            np.stack([np.append(known.subject, unobserved.subject), places]),
            covariates._replace(design=rows),
            spread=(design.T * weight) @ design / weight.sum(),
            free=np.ones(covariates.n_coefficients, bool),
        )
        objective.by_pattern = _tables_pay(len(rows), objective.dated, rest.visit.size)
        return objective

    @property
    def costly(self) -> bool:
        return self.weight.size > FEW_INTERVALS

    @cached_property
    def width(self) -> int:
        return roomy_width(self.dated)

    @cached_property
    def _layout(self) -> tuple[ByPattern | ByInterval, np.ndarray, np.ndarray]:
        """The data, each slot's unobserved interval, and the states that vectors run over."""
        return self._by_pattern() if self.by_pattern else self._by_interval()

    def _by_pattern(self) -> tuple[ByPattern, np.ndarray, np.ndarray]:
        def end_to_end(intervals: VisitIntervals) -> VisitIntervals:
            shift = intervals.visit * self.width
            return intervals._replace(left=intervals.left + shift, right=intervals.right + shift)

        n_bins = len(self.covariates.design) * self.width
        counts = count_known(end_to_end(self.known), self.known_weight, self.graph, n_bins)
        aggregated = AggregatedData(self.graph, counts, end_to_end(self.unobserved), self.weight)
        packed = aggregated.packed(padded_bins(n_bins - 1), self.weight.size)
        return ByPattern(packed), slot_intervals(packed), aggregated.inner

    def _by_interval(self) -> tuple[ByInterval, np.ndarray, np.ndarray]:
        known = self.known
        count = self.weight.size
        run_of_bin = None
        # Most passes with dated entries take runs, and the others can share their kernel.
        if self.runs is not None or self.timed.any():
            runs = np.arange(self.n_bins) if self.runs is None else self.runs
            # The padding is a run of its own, or no interval would cover the last run whole.
            run_of_bin = padded(runs, self.width, runs[-1] + 1)
        numbered = known.numbered(count), self.unobserved.numbered()
        batch = pack_batch(
            *numbered, self.graph, run_of_bin, roomy=True, inside_runs=self.inside_runs
        )
        rows = np.concatenate([self.unobserved.visit, known.visit, [0]])
        weights = np.concatenate([self.weight, self.known_weight, [0]])
        design = self.covariates.design
        stays = batch.stays.interval
        chains = batch.chains.interval
        who = WeightedDesign(
            design[rows[stays]].T,
            weights[stays],
            design[rows[chains]].swapaxes(1, 2),
            weights[chains],
        )
        interval = np.where(chains < count, chains, -1).ravel()
        return ByInterval(who, batch, self.counted), interval, np.arange(self.graph.n_states)

    @cached_property
    def data(self) -> WithCovariates:
        design, slots = self.covariates
        if not self.by_pattern:  # Only the least hazard ratios are then read off the design.
            design = padded(design.T, coarse_bucket(len(design), 1024)).T
        return jax.device_put(WithCovariates(self._layout[0], design, slots, self.free))

    @cached_property
    def slots(self) -> SlotLayout:
        return self._slots(*self._layout[1:], self.covariates.design)

    def subject_log_likelihoods(self, point: JumpsPoint) -> Float[np.ndarray, " subjects"]:
        """Give each subject's log-likelihood, at a point evaluated interval by interval."""
        details = point.small.details if isinstance(point, FullGridPoint) else point.details
        assert details is not None and details.log_likelihoods is not None
        interval, values = map(np.asarray, details.log_likelihoods)
        each = np.bincount(interval[interval >= 0], values[interval >= 0])
        return np.bincount(self.owners[0], each[self.owners[1]])

    @property
    def allowed_jumps(self) -> Bool[np.ndarray, "transitions bins"]:
        if self.unseen is None:
            return super().allowed_jumps
        return self.unseen | self.graph.dated[:, None]

    def moving_unseen_in(self, bins: Bool[np.ndarray, " bins"]) -> Self:
        """Stride over the bins that only have exactly timed entries, often nearly all of them."""
        runs = runs_between(bins)
        if self.by_pattern or not self.timed.any() or self.n_bins - runs[-1] < _STEPS_SAVED:
            return self
        return replace(self, unseen=bins, runs=runs)

    def striding(self, bins: Bool[np.ndarray, " bins"]) -> Self:
        dated = self.timed[self.graph.dated].any(axis=0)
        if self.by_pattern or not self.costly or dated.sum() <= _DATED_PER_UNSEEN * bins.sum():
            return self
        return replace(self, runs=runs_between(bins, LONGEST_RUN), inside_runs=True)

    def on_support(self, matrices: Matrices, near: JumpsPoint) -> tuple[Objective, np.ndarray]:
        every = np.ones(self.n_bins, bool)
        if self.by_pattern or not (self.costly or self.timed.any()):
            return self, every
        graph, counted = self.graph, None
        if self.costly:
            at_risk = np.concatenate([graph.stays(near.at_risk), graph.jumps(near.exposure)])
            counted = padded(at_risk, self.width), near.expected_moves
        runs = runs_of_bins((graph.jumps(matrices) > 0) | self.timed, graph)
        return replace(self, runs=runs, counted=counted, inside_runs=False), every

    def on_bins(self, keep: np.ndarray, merge: bool = True) -> Self:
        known = self.known.on_bins(keep)
        unobserved = self.unobserved.on_bins(keep)
        return replace(self, n_bins=int(keep.sum()), known=known, unobserved=unobserved)

    def known_stays(self, beta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        known = self.known
        weight = self.known_weight
        size = (self.graph.n_states, self.n_bins)
        stayed = known._replace(right=known.unseen_until)
        with np.errstate(over="ignore", invalid="ignore"):  # As when a coefficient runs off.
            ratios = np.exp(self.covariates.log_ratios(beta))[known.visit].T
            pairs = zip(ratios, self.graph.source, strict=True)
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
