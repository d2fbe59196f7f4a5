"""An objective on its full grid, at the cost of a pass over the bins that have a jump.

Between two jumps every matrix is the identity, so the gradient changes from one bin to the next
only by the scores of the intervals that start or end there. The kernel gives it in the first bin
after each jump, and cumulative sums give the rest exactly. An array over a million subjects' bins
is large, so a point makes only those that are asked for.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Float, Int

from jaxmsm.caching import cached_property
from jaxmsm.core.discrete.graph import Graph, Matrices
from jaxmsm.nonparametric.objectives import certificate
from jaxmsm.nonparametric.objectives.base import IntervalEnds, JumpsPoint, Objective
from jaxmsm.nonparametric.objectives.evaluation import ByTransitionAndBin, Parameters, Pass

BinNumbers = Int[np.ndarray, " kept"]
RowsByBin = Float[np.ndarray, "rows bins"]
# With so many intervals for each kept bin, enough of them are equal to pay for finding them.
_WORTH_MERGING = 64


def on_full_grid(
    objective: Objective, matrices: Matrices, parameters: Parameters, bins: BinNumbers | None = None
) -> "FullGridPoint":
    """Evaluate matrices with few jumps. If they are given for some ``bins``, no other has one."""
    bins = np.arange(objective.n_bins) if bins is None else bins
    busy = objective.dated.copy()
    busy[bins] |= objective.graph.jumps(matrices).any(axis=0)
    keep = busy | np.concatenate([[True], busy[:-1]]) | objective.takes_all_bins
    kept = np.flatnonzero(keep)
    smaller = objective.on_bins(keep, merge=objective.weight.size > _WORTH_MERGING * kept.size)
    matrices = regridded(matrices, bins, kept, objective.graph)
    small = smaller.striding(~busy[kept]).evaluate(matrices, parameters)
    return FullGridPoint(objective, small, kept)


class FullGridPoint(JumpsPoint):
    """A point on the full grid, made of the ``small`` one on the ``kept`` bins."""

    def __init__(self, objective: Objective, small: JumpsPoint, kept: BinNumbers) -> None:
        self.objective = objective
        self.graph = objective.graph
        self.small = small
        self.kept = kept
        self.parameters = small.parameters
        self.log_likelihood = small.log_likelihood
        cells = objective.tied
        self.tie = None if small.tie is None or cells is None else replace(small.tie, cells=cells)

    def _evaluate(self, matrices: Matrices, parameters: Parameters) -> JumpsPoint:
        return on_full_grid(self.objective, matrices, parameters)

    @cached_property
    def untied(self) -> JumpsPoint:
        return FullGridPoint(self.objective, self.small.untied, self.kept)

    @cached_property
    def matrices(self) -> Matrices:
        return spread(self.small.matrices, self.kept, self.objective.n_bins, self.graph)

    def matrices_in(self, bins: BinNumbers) -> Matrices:
        return regridded(self.small.matrices, self.kept, bins, self.graph)

    @property
    def expected_moves(self) -> np.ndarray:
        return self.small.expected_moves

    @cached_property
    def ends(self) -> IntervalEnds:
        ends, places = self.small.ends, self.small.objective.merged_into
        if places is None:
            return ends
        return ends._replace(per_interval=lambda values: values.take(places, axis=-1))

    @cached_property
    def _known_stays(self) -> tuple[np.ndarray, np.ndarray]:
        return self.objective.known_stays(self.small)

    def _filled(self, at_kept: np.ndarray, known: RowsByBin, at_ends: np.ndarray) -> RowsByBin:
        """Carry values on from the kept bins, as known stays and intervals come and go."""
        objective, kept = self.objective, self.kept
        gaps = np.diff(kept, append=objective.n_bins)
        times = objective.end_times.ravel()
        weights = np.concatenate([objective.weight, -objective.weight])
        filled = np.empty((len(at_kept), objective.n_bins))
        for row, values in enumerate(filled):
            of_ends = self.ends.per_interval(at_ends[:, row]).ravel()
            change = np.bincount(times, of_ends * weights, objective.n_bins + 1)
            change[kept] = 0
            np.cumsum(change[:-1], out=values)
            values += known[row]
            values += np.repeat(at_kept[row] - values[kept], gaps)
            values[kept] = at_kept[row]
        return filled

    @cached_property
    def jump_slopes(self) -> ByTransitionAndBin:
        """The reduced gradient of the jumps."""
        at_kept = self.graph.jumps(self.small.reduced_gradient)
        if self.small.objective is self.objective:
            return at_kept
        _, score, ratios, _ = self.ends
        return self._filled(at_kept, -self._known_stays[1], score * ratios)

    @cached_property
    def _at_risk(self) -> Float[np.ndarray, "states bins"]:
        at_kept = self.graph.stays(self.small.at_risk)
        at_risk = self._filled(at_kept, self._known_stays[0], self.ends.occupancy)
        # Running sums leave rounding errors where nobody is at risk any more.
        return np.maximum(at_risk, 0, out=at_risk)

    @cached_property
    def _exposure(self) -> ByTransitionAndBin:
        occupancy, _, ratios, _ = self.ends
        at_kept = self.graph.jumps(self.small.exposure)
        at_ends = occupancy[:, self.graph.source] * ratios
        return np.maximum(self._filled(at_kept, self._known_stays[1], at_ends), 0)

    @cached_property
    def _judged_slopes(self) -> ByTransitionAndBin:
        if not self.beta.size:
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
        if not self.beta.size:
            return self.reduced_gradient
        return self._with_stays(self._judged_slopes, self.small.kkt_gradient)

    @cached_property
    def found(self) -> Pass:  # type: ignore[override]
        cox = self.small.found.cox
        if cox is not None:
            cox = cox._replace(exposure=np.concatenate([self._exposure, self._at_risk]))
        reduced_gradient = self._with_stays(self.jump_slopes, self.small.reduced_gradient)
        return Pass(self.log_likelihood, reduced_gradient, self._at_risk[self.graph.rows], cox=cox)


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
