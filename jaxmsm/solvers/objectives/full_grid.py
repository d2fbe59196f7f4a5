"""An objective on its full grid, at the cost of a pass over the bins that have a jump.

Between two jumps every matrix is the identity, so the gradient changes from one bin to the next
only by the scores of the intervals that start or end there. The kernel gives it in the first bin
after each jump, and cumulative sums give the rest exactly.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool

from jaxmsm.solvers.objectives.base import Matrices, Objective, Parameters, Point


class FullGridObjective(Objective):
    """The objective ``base``, for estimates whose jumps are few."""

    def __init__(self, base: Objective) -> None:
        self.base = base
        self.graph, self.n_bins, self.n, self.unit = base.graph, base.n_bins, base.n, base.unit
        self.unobserved, self.weight, self.timed = base.unobserved, base.weight, base.timed
        self.tied = base.tied

    def on_bins(self, keep: Bool[np.ndarray, " bins"], merge: bool = True) -> Objective:
        return self.base.on_bins(keep, merge)

    def known_stays(self, beta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.base.known_stays(beta)

    def least_ratios(self, beta: np.ndarray) -> np.ndarray:
        return self.base.least_ratios(beta)

    def kkt_gradient(self, point: Point, probe: bool = True) -> Matrices:
        return self.base.kkt_gradient(point, probe)

    def evaluate(self, matrices: Matrices, parameters: Parameters) -> Point:
        graph, busy = self.graph, jumping(self, matrices)
        keep = busy | np.concatenate([[True], busy[:-1]])
        small = self.on_bins(keep, merge=False).evaluate(matrices[:, keep], parameters)
        ends, (stayed, exposed) = small.ends, self.known_stays(parameters.beta)
        kept = np.flatnonzero(keep)
        gaps = np.diff(kept, append=self.n_bins)

        def filled(at_kept: np.ndarray, known: np.ndarray, at_ends: np.ndarray) -> np.ndarray:
            starting, ending = self.add_at_ends(at_ends)
            starting -= ending
            starting[:, kept] = 0
            values = starting[:, :-1].cumsum(axis=1)
            values += known
            values += np.repeat(at_kept - values[:, kept], gaps, axis=1)
            values[:, kept] = at_kept
            return values

        reduced_gradient = np.zeros_like(matrices)
        slopes, stays = graph.split(small.reduced_gradient)
        reduced_gradient[: graph.n_transitions] = filled(slopes, -exposed, ends.score * ends.ratios)
        reduced_gradient[graph.n_transitions :, kept] = stays
        at_risk = filled(graph.split(small.at_risk)[1], stayed, ends.occupancy)
        at_risk = np.maximum(at_risk, 0, out=at_risk)[graph.rows]
        exposure = None
        if small.weighted_at_risk is not None:
            at_ends = ends.occupancy[:, graph.source] * ends.ratios
            by_move = filled(graph.split(small.exposure)[0], exposed, at_ends)
            exposure = np.concatenate([np.maximum(by_move, 0), graph.split(at_risk)[1]])
        return replace(
            small,
            objective=self,
            matrices=matrices,
            reduced_gradient=reduced_gradient,
            at_risk=at_risk,
            vectors=(),
            weighted_at_risk=exposure,
        )


def jumping(objective: Objective, matrices: Matrices) -> Bool[np.ndarray, " bins"]:
    """The bins with a jump or an exactly timed entry."""
    return objective.graph.split(matrices)[0].any(axis=0) | objective.timed.any(axis=0)
