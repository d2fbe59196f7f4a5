"""An objective on its full grid, at the cost of a pass over the bins that have a jump.

Between two jumps every matrix is the identity, so the gradient changes from one bin to the next
only by the scores of the intervals that start or end there. The kernel gives it in the first bin
after each jump, and cumulative sums give the rest exactly. An array over a million subjects' bins
is large, so a point makes only those that are asked for.
"""

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmsm.caching import cached_property
from jaxmsm.core.discrete.graph import Graph, Matrices
from jaxmsm.nonparametric.objectives import certificate
from jaxmsm.nonparametric.objectives.base import JumpsPoint, Objective
from jaxmsm.nonparametric.objectives.evaluation import JumpsEvaluation, Parameters
from jaxmsm.nonparametric.objectives.passes import IntervalEnds
from jaxmsm.nonparametric.objectives.tied import Wrapped
from jaxmsm.nonparametric.objectives.ties import TiedSlopes

BinNumbers = Int[np.ndarray, " kept"]
RowsByBin = Float[np.ndarray, "rows bins"]
# With so many intervals for each kept bin, enough of them are equal to pay for finding them.
_WORTH_MERGING = 64


class FullGridObjective(Wrapped):
    """The objective ``base``, for estimates whose jumps are few."""

    def on_bins(self, keep: Bool[np.ndarray, " bins"], merge: bool = True) -> Objective:
        return self.base.on_bins(keep, merge)

    def evaluate(self, matrices: Matrices, parameters: Parameters) -> "FullGridPoint":
        bins = np.flatnonzero(self.jumping(matrices))
        return self.evaluate_in(bins, matrices[:, bins], parameters)

    def evaluate_in(
        self, bins: BinNumbers, matrices: Matrices, parameters: Parameters
    ) -> "FullGridPoint":
        """Evaluate matrices that are given in some bins, and are the identity in the others."""
        busy = self.dated.copy()
        busy[bins] |= self.graph.jumps(matrices).any(axis=0)
        keep = busy | np.concatenate([[True], busy[:-1]])
        kept = np.flatnonzero(keep)
        matrices = regridded(matrices, bins, kept, self.graph)
        merge = self.weight.size > _WORTH_MERGING * kept.size
        unseen = self.graph.jumps(matrices)[self.graph.unseen].any(axis=0)
        small = self.on_bins(keep, merge).striding(unseen).evaluate(matrices, parameters)
        return FullGridPoint(self, small, kept)


class FullGridPoint(JumpsPoint):
    """A point on the full grid, made of the ``small`` one on the ``kept`` bins."""

    objective: FullGridObjective

    def __init__(
        self,
        objective: FullGridObjective,
        small: JumpsPoint,
        kept: BinNumbers,
        ends: IntervalEnds | None = None,
    ) -> None:
        super().__init__(objective, small.verdict, small.on_device)
        self.small = small
        self.kept = kept
        self._ends = ends

    @property
    def _small_ends(self) -> IntervalEnds:
        return self._ends or self.small.ends

    @property
    def ends(self) -> IntervalEnds:
        ends = self._small_ends
        places = self.small.objective.merged_into
        if places is None:
            return ends
        return jax.tree.map(lambda part: part.take(places, axis=-1), ends)

    def matrices_in(self, bins: BinNumbers) -> Matrices:
        return regridded(self.small.matrices, self.kept, bins, self.graph)

    @property
    def parameters(self) -> Parameters:
        return self.small.parameters

    @property
    def tie(self) -> TiedSlopes | None:
        return self.small.tie

    @property
    def expected_moves(self) -> np.ndarray:
        return self.small.expected_moves

    @property
    def parameter_violation(self) -> float:
        return self.small.parameter_violation

    @property
    def untied(self) -> JumpsPoint:
        if self.on_device.tie is None:
            return self
        return FullGridPoint(self.objective, self.small.untied, self.kept, self._small_ends)

    @cached_property
    def _known_stays(self) -> tuple[np.ndarray, np.ndarray]:
        return self.objective.known_stays(self.beta)

    def _filled(self, at_kept: np.ndarray, known: RowsByBin, at_ends: np.ndarray) -> RowsByBin:
        """Carry values on from the kept bins, as known stays and intervals come and go."""
        objective, kept = self.objective, self.kept
        intervals = objective.unobserved
        gaps = np.diff(kept, append=objective.n_bins)
        times = np.concatenate([intervals.left, intervals.unseen_until])
        weights = np.concatenate([objective.weight, -objective.weight])
        filled = np.empty((len(at_kept), objective.n_bins))
        for row, values in enumerate(filled):
            change = np.bincount(times, at_ends[:, row].ravel() * weights, objective.n_bins + 1)
            change[kept] = 0
            np.cumsum(change[:-1], out=values)
            values += known[row]
            values += np.repeat(at_kept[row] - values[kept], gaps)
            values[kept] = at_kept[row]
        return filled

    @cached_property
    def jump_slopes(self) -> Float[np.ndarray, "transitions bins"]:
        """The reduced gradient of the jumps."""
        _, score, ratios = self.ends
        at_kept = self.graph.jumps(self.small.reduced_gradient)
        with np.errstate(invalid="ignore", over="ignore"):  # As at an impossible point.
            at_ends = score if ratios is None else score * ratios
            return self._filled(at_kept, -self._known_stays[1], at_ends)

    @cached_property
    def _at_risk(self) -> Float[np.ndarray, "states bins"]:
        at_kept = self.graph.stays(self.small.at_risk)
        with np.errstate(invalid="ignore"):
            at_risk = self._filled(at_kept, self._known_stays[0], self.ends.occupancy)
        # Running sums leave rounding errors where nobody is at risk any more.
        return np.maximum(at_risk, 0, out=at_risk)

    @cached_property
    def _exposure(self) -> Float[np.ndarray, "transitions bins"]:
        graph = self.graph
        occupancy, _, ratios = self.ends
        at_kept = graph.jumps(self.small.exposure)
        with np.errstate(invalid="ignore", over="ignore"):
            at_ends = occupancy[:, graph.source] * ratios
            return np.maximum(self._filled(at_kept, self._known_stays[1], at_ends), 0)

    @cached_property
    def _judged_slopes(self) -> Float[np.ndarray, "transitions bins"]:
        if self.on_device.cox is None:
            return self.jump_slopes
        graph = self.graph
        slopes = self.jump_slopes / certificate.damping(self._exposure, self._at_risk[graph.source])
        slopes[:, self.kept] = graph.jumps(self.small.kkt_gradient)
        return slopes

    @cached_property
    def violation(self) -> float:
        """Outside the kept bins, all that can be wrong is a jump of zero that wants to grow."""
        outside = np.ones(self.objective.n_bins, bool)
        outside[self.kept] = False
        steepest = self._judged_slopes.max(axis=0).max(where=outside, initial=0)
        return float(np.maximum(self.small.violation, steepest / self.objective.n))

    def _with_stays(self, of_jumps: np.ndarray, small: Matrices) -> Matrices:
        whole = np.zeros((len(small), self.objective.n_bins))
        whole[: len(of_jumps)] = of_jumps
        whole[:, self.kept] = small
        return whole

    @cached_property
    def kkt_gradient(self) -> Matrices:
        if self.on_device.cox is None:
            return self.reduced_gradient
        return self._with_stays(self._judged_slopes, self.small.kkt_gradient)

    @cached_property
    def matrices(self) -> Matrices:
        return spread(self.small.matrices, self.kept, self.objective.n_bins, self.graph)

    @cached_property
    def on_host(self) -> JumpsEvaluation:
        small = self.small.on_host
        cox = self.small.on_host.cox
        if cox is not None:
            cox = cox._replace(exposure=np.concatenate([self._exposure, self._at_risk]))
        reduced_gradient = self._with_stays(self.jump_slopes, small.reduced_gradient)
        at_risk = self._at_risk[self.graph.rows]
        return JumpsEvaluation(self.matrices, small.parameters, reduced_gradient, at_risk, cox)


def spread(matrices: Matrices, places: BinNumbers, n_bins: int, graph: Graph) -> Matrices:
    """Put matrices in their places on a grid, with the identity elsewhere."""
    full = np.zeros((len(matrices), n_bins))
    graph.stays(full)[:] = 1
    full[:, places] = matrices
    return full


def regridded(matrices: Matrices, bins: BinNumbers, others: BinNumbers, graph: Graph) -> Matrices:
    """Give the matrices of some bins for other bins, which include all those with a jump."""
    busy = graph.jumps(matrices).any(axis=0)
    return spread(matrices[:, busy], others.searchsorted(bins[busy]), others.size, graph)
