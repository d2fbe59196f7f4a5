"""An objective is a non-parametric log-likelihood, and a point is an estimate evaluated on it.

The solvers work on points, so they serve every objective. Only the pass over the data is compiled.
All else is NumPy, on arrays of any size.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self, TypeVar, cast

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmsm.caching import cached_property
from jaxmsm.core.discrete import kkt
from jaxmsm.core.discrete.graph import Graph, Matrices
from jaxmsm.core.discrete.hazards import CAP, to_matrices
from jaxmsm.core.discrete.shares import TiedCells, combine, dense_hazards, pull_back, separate
from jaxmsm.core.discrete.visit_intervals import VisitIntervals, distinct, split_known
from jaxmsm.core.padding import bucket, coarse_bucket
from jaxmsm.nonparametric.objectives import certificate
from jaxmsm.nonparametric.objectives.evaluation import (
    ByTransitionAndBin,
    Parameters,
    Pass,
    rounding_error,
)
from jaxmsm.nonparametric.objectives.ties import TiedSlopes

MarkedJumps = Bool[np.ndarray, "transitions bins"]
MarkedBins = Bool[np.ndarray, " bins"]
# A share of the exposure, beyond which a slope is no rounding error.
_REAL_SLOPE = 1e-6
# In the log-likelihood, where each subject counts once.
_REAL_GAIN = 1e-4
# For each subject, more than running sums leave in the slope and the exposure of an empty state.
_LEFT_BY_SUMS = 1e-13
_STIFFEST = 1e30
_SMALL_GRID = 2048


class IntervalEnds(NamedTuple):
    """At both ends of each unobserved interval: each state's chance, and a small jump's score.

    The last two fields are those of `EndVectors`.
    """

    occupancy: Float[np.ndarray, "2 states intervals"]
    score: Float[np.ndarray, "2 transitions intervals"]
    ratios: Float[np.ndarray, "transitions intervals"] | float
    per_interval: Callable[[np.ndarray], np.ndarray]


class JumpsPoint:
    """An estimate, with what one `Pass` over the data says about it.

    With tied origins, ``matrices`` are the free part of each bin's matrix, ``tie`` has the slopes
    of the tied part, and `untied` is the same estimate with both parts in its matrices.
    """

    def __init__(
        self,
        objective: "Objective",
        matrices: Matrices,
        parameters: Parameters,
        found: Pass,
        tie: TiedSlopes | None = None,
        whole: "JumpsPoint | None" = None,
    ) -> None:
        self.objective = objective
        self.graph = objective.graph
        self.matrices = matrices
        self.parameters = parameters
        self.found = found
        self.log_likelihood = found.log_likelihood
        self.tie = tie
        self._whole = whole

    @property
    def untied(self) -> "JumpsPoint":
        return self._whole or self

    @property
    def jumps(self) -> ByTransitionAndBin:
        return self.graph.jumps(self.matrices)

    @property
    def beta(self) -> Float[np.ndarray, " coefficients"]:
        return self.parameters.beta

    @property
    def reduced_gradient(self) -> Matrices:
        return self.found.reduced_gradient

    @property
    def gradient(self) -> Matrices:
        return self.reduced_gradient + self.at_risk

    @property
    def at_risk(self) -> Matrices:
        return self.found.at_risk

    @property
    def exposure(self) -> Matrices:
        return self.found.exposure

    @property
    def score(self) -> Float[np.ndarray, " coefficients"]:
        return np.zeros(0) if self.found.cox is None else self.found.cox.score

    @property
    def expected_moves(self) -> Float[np.ndarray, " transitions"]:
        """The moves along each transition, given the data. With covariates, a pass counts them."""
        if self.found.cox is not None:
            return self.found.cox.moves
        return np.einsum("tk,tk->t", self.untied.jumps, self.graph.jumps(self.untied.gradient))

    @cached_property
    def kkt_gradient(self) -> Matrices:
        """The reduced gradient that the certificate judges, which may take another pass."""
        graph, probed = self.graph, 0.0
        rising = certificate.rising_stays(self.matrices, self.found, graph)
        if self.found.cox is not None and rising.any():
            matrices = self.matrices.copy()
            graph.stays(matrices)[rising] = certificate.PROBE
            # A stay's gradient depends on the positive jumps alone.
            quicker = self.objective.confined(self.jumps > 0)
            raised = quicker.evaluate(graph.normalised(matrices), self.parameters)
            probed = graph.stays(raised.reduced_gradient)
        return certificate.kkt_gradient(self.matrices, self.found, graph, probed)

    def residuals(self) -> Matrices:
        """Each cell's KKT residual. A tied cell has the largest of its level's and its shares'."""
        found = kkt.residuals(self.matrices, self.kkt_gradient, self.at_risk, self.objective.n)
        if self.tie is not None:
            found[self.tie.cells.at] = self.tie.cell_residuals
        return found

    @cached_property
    def violation(self) -> float:
        """The largest KKT residual, or score per subject."""
        of_cells = kkt.residuals(self.matrices, self.kkt_gradient, self.at_risk, self.objective.n)
        return float(np.maximum(of_cells.max(), self.parameter_violation()))

    @cached_property
    def violation_on_support(self) -> float:
        """The violation among what is not zero. No step on the support can raise a tiny stay."""
        gradient = certificate.kkt_gradient(self.matrices, self.found, self.graph, 0.0)
        of_cells = kkt.residuals(self.matrices, gradient, self.at_risk, self.objective.n)
        worst = of_cells.max(where=self.matrices > 0, initial=0)
        return float(np.maximum(worst, self.parameter_violation(self.parameters.shares > 0)))

    def parameter_violation(self, shares: Bool[np.ndarray, " shares"] | bool = True) -> float:
        """The largest residual of the levels and some shares, or score per subject."""
        worst = np.abs(self.score[self.objective.free]).max(initial=0) / self.objective.n
        if self.tie is None:
            return float(worst)
        of_levels, of_shares = self.tie.residuals
        return float(np.max([worst, of_levels.max(), of_shares.max(where=shares, initial=0)]))

    @cached_property
    def ends(self) -> IntervalEnds:
        """What holds at the ends of the objective's unobserved intervals."""
        assert self.found.vectors is not None
        graph = self.graph
        forward, backward, ratios, per_interval = self.found.vectors()
        gain = np.where(graph.dated[:, None], 0.0, backward[:, graph.target])
        score = forward[:, graph.source] * (gain - backward[:, graph.source])
        return IntervalEnds(forward * backward, score, ratios, per_interval)

    @cached_property
    def curvature(self) -> ByTransitionAndBin:
        """The curvature of the log-likelihood in the cumulative hazards at each bin's end.

        It comes from the intervals that end there: a small hazard with score s has the second
        derivative ``-s (s + 1)``.
        """
        objective = self.objective
        _, score, ratios, per_interval = self.ends
        bend = (
            per_interval(np.fmin(np.abs(score * (score + 1)) * ratios**2, _STIFFEST))
            * objective.weight
        )
        times = objective.end_times.ravel()
        rows = [
            np.bincount(times, row.ravel(), objective.n_bins + 1) for row in bend.swapaxes(0, 1)
        ]
        return np.array(rows, float)[:, 1:]

    @cached_property
    def lone_entries(self) -> Float[np.ndarray, "states bins"]:
        """The weight of an unobserved interval whose dated entry has its bin to itself."""
        objective, graph = self.objective, self.graph
        timed = np.flatnonzero(objective.unobserved.exact & (objective.weight > 0))
        intervals = objective.unobserved.take(timed)
        shape = (graph.n_states, objective.n_bins)
        cell = np.ravel_multi_index((intervals.end_state, intervals.last_bin), shape)
        cells, first, count = np.unique(cell, return_index=True, return_counts=True)
        state, k = np.divmod(cells, objective.n_bins)
        weight = objective.weight[timed[first]]
        # Any other expected entries are those of intervals whose path is known.
        moves = self.jumps[:, k] * graph.jumps(self.reduced_gradient[:, k] + self.exposure[:, k])
        entering = (moves * (graph.target[:, None] == state)).sum(axis=0)
        lone = np.zeros(shape)
        lone[state, k] = np.where(
            (count == 1) & (entering < weight + objective.unit / 2), weight, 0
        )
        return lone

    def moved(
        self, matrices: "Matrices | None" = None, parameters: Parameters | None = None
    ) -> Self:
        """The point with other matrices, or other parameters."""
        matrices = self.matrices if matrices is None else matrices
        return cast(Self, self._evaluate(matrices, parameters or self.parameters))

    def _evaluate(self, matrices: Matrices, parameters: Parameters) -> "JumpsPoint":
        return self.objective.evaluate(matrices, parameters)

    def reaches(self, other: "JumpsPoint") -> bool:
        """Whether this point is as high as the other, as far as rounding lets one tell."""
        noise = rounding_error(other.log_likelihood, other.objective.n)
        return self.log_likelihood >= other.log_likelihood - noise


AnyPoint = TypeVar("AnyPoint", bound=JumpsPoint)


class Room(NamedTuple):
    """The numbers of bins and of distinct unobserved intervals that a study's kernels allow for.

    They are the same for all its working sets and replicates, and for other small studies.
    """

    bins: int
    intervals: int

    @classmethod
    def of(cls, intervals: VisitIntervals, graph: Graph, n_bins: int) -> Self:
        unobserved, _ = distinct(split_known(intervals, graph)[1])
        return cls(coarse_bucket(min(n_bins + 1, _SMALL_GRID), 128), unobserved.start.size)

    def width(self, dated: MarkedBins) -> int:
        """The padded number of bins. All the working sets of a study share its dated bins."""
        if dated.size < self.bins:
            return self.bins
        fixed = int(dated.sum())
        return bucket(fixed + coarse_bucket(dated.size - fixed + 1, 512), 512)


@dataclass(eq=False, kw_only=True)
class Objective(ABC):
    """A log-likelihood in the matrices and any other parameters.

    ``n`` is the total weight of the subjects, and ``unit`` is the smallest weight of one.
    ``unobserved`` are the intervals whose path is not known, with their ``weight``. ``timed`` marks
    the transitions and bins at which somebody's exactly timed entry may have happened.
    ``free`` marks the coefficients that may move, and ``movable`` any cells to which the free jumps
    are confined. If `on_bins` merged intervals to make this objective, ``merged_into`` has where
    each one went.
    """

    graph: Graph
    n: float
    unit: float
    room: Room
    unobserved: VisitIntervals
    weight: Float[np.ndarray, " intervals"]
    timed: MarkedJumps
    tied: TiedCells | None = None
    free: Bool[np.ndarray, " coefficients"] = field(default_factory=lambda: np.zeros(0, bool))
    movable: MarkedJumps | None = None
    merged_into: Int[np.ndarray, " unmerged"] | None = None

    @abstractmethod
    def differentiate(self, matrices: Matrices, beta: np.ndarray) -> Pass:
        """Make one pass over the data, for whole matrices."""

    @abstractmethod
    def _data_on(self, keep: MarkedBins, merge: bool) -> dict[str, Any]:
        """Give the fields that hold the data, for a grid of the kept bins."""

    @abstractmethod
    def known_stays(self, point: JumpsPoint) -> tuple[np.ndarray, np.ndarray]:
        """Weigh those known to stay through each bin: by state, and by transition times ratios."""

    def confined(self, movable: MarkedJumps) -> Self:
        """An objective that may be cheaper, and then allows free jumps in these cells only."""
        return self

    def striding(self, idle: MarkedBins) -> Self:
        """An objective that may be cheaper, with no jump in these bins, of which no two adjoin."""
        return self

    def coefficient_steps(
        self, point: JumpsPoint
    ) -> Float[np.ndarray, "coefficients coefficients"]:
        """Directions for the coefficients that may move, each about one standard error long."""
        return np.zeros((0, 0))

    @property
    def takes_all_bins(self) -> bool:
        """Whether a pass over all the bins costs no more than one over a few."""
        return False

    @property
    def n_bins(self) -> int:
        return self.timed.shape[1]

    @cached_property
    def dated(self) -> MarkedBins:
        """The bins with an exactly timed entry."""
        return np.asarray(self.timed.any(axis=0))

    @cached_property
    def end_times(self) -> Int[np.ndarray, "2 intervals"]:
        """Where each unobserved interval's bins for unseen moves begin and end."""
        return np.stack([self.unobserved.left, self.unobserved.unseen_until])

    @cached_property
    def allowed_jumps(self) -> MarkedJumps:
        """Where a free jump may be positive."""
        allowed = np.ones_like(self.timed) if self.movable is None else self.movable
        return allowed if self.tied is None else self.tied.cleared(allowed)

    @cached_property
    def has_free_origins(self) -> bool:
        """Whether some dated entry of unknown origin can be explained by several free jumps."""
        intervals = self.unobserved.take(self.unobserved.exact)
        graph = self.graph
        rivals = intervals.end[:, graph.target].T & self.allowed_jumps[:, intervals.last_bin]
        return bool((rivals.sum(axis=0) > 1).any())

    def on_bins(self, keep: MarkedBins, merge: bool = True) -> Self:
        """The objective for jumps in the kept bins only. Equal intervals may then ``merge``."""
        if keep.all():
            return self
        tied = None if self.tied is None else self.tied.on_bins(keep)
        data = self._data_on(keep, merge)
        return replace(self, timed=self.timed[:, keep], tied=tied, movable=None, **data)

    def jumping(self, matrices: Matrices) -> MarkedBins:
        """The bins with a jump or an exactly timed entry."""
        return self.graph.jumps(matrices).any(axis=0) | self.dated

    def start(self, matrices: Matrices, beta: np.ndarray) -> tuple[Matrices, Parameters]:
        """The arguments of `evaluate` that come nearest to these matrices."""
        if self.tied is None:
            return matrices, Parameters(beta)
        free, levels, shares = separate(matrices, self.tied, self.graph)
        return free, Parameters(beta, levels, shares)

    # A trial can be impossible, or overflow. Its log-likelihood is then not finite.
    @np.errstate(over="ignore", invalid="ignore", divide="ignore")
    def evaluate(self, matrices: Matrices, parameters: Parameters) -> JumpsPoint:
        """Make one pass over the data, and carry its gradient back to any free and tied parts."""
        graph, cells = self.graph, self.tied
        if cells is None:
            found = self.differentiate(matrices, parameters.beta)
            return JumpsPoint(self, matrices, parameters, self._among_allowed(found))
        hazards = cells.hazards(parameters.levels, parameters.shares)
        dense = dense_hazards(hazards, cells, graph, self.n_bins)
        tied = to_matrices(dense, graph)
        combined = combine(tied, matrices, graph)
        found = self.differentiate(combined, parameters.beta)
        whole = JumpsPoint(self, combined, Parameters(parameters.beta), found)

        reduced_gradient, slope = pull_back(dense, tied, matrices, found.reduced_gradient, graph)
        slope, at_risk, exposure = (
            each[cells.at] for each in (slope, found.at_risk, found.exposure)
        )
        # A hazard cannot rise past the cap, but one that somebody survives must come down from it.
        counts = (hazards < CAP) | (slope < -(_REAL_SLOPE * exposure + _LEFT_BY_SUMS * self.n))
        # Far past it the likelihood is flat, so that is worth a step only if it gains something.
        counts &= (hazards < 2 * CAP) | (slope * CAP < -_REAL_GAIN * self.unit)
        least = 1.0 if found.cox is None else found.cox.least_ratios[cells.transition]
        slope = np.where(counts, slope, 0.0)
        tie = TiedSlopes(cells, parameters, slope, at_risk, exposure, least, self.n)
        found = self._among_allowed(found._replace(reduced_gradient=reduced_gradient))
        return JumpsPoint(self, matrices, parameters, found, tie, whole)

    def _among_allowed(self, found: Pass) -> Pass:
        self.graph.jumps(found.reduced_gradient)[~self.allowed_jumps] = 0
        return found


def timed_cells(intervals: VisitIntervals, graph: Graph, n_bins: int) -> MarkedJumps:
    """Mark the transitions and bins by which these intervals' dated entries may have come."""
    dated = intervals.take(intervals.exact)
    entered = np.zeros((graph.n_states, n_bins), bool)
    entered[dated.end_state, dated.last_bin] = True
    return entered[graph.target]
