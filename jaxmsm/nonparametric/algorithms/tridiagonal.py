"""A tridiagonal preconditioner, for the curvature in cumulative hazards.

Visits pin down cumulative hazards far better than single jumps, so mass moves easily from one jump
to its neighbour. In the cumulative sums A the curvature is close to

    Σ summed_k · ΔA_k² + Σ single_k · (ΔA_k − ΔA_{k−1})²

which is tridiagonal, where ``summed`` is the convex minorant step's. The same holds, where
origins are not tied, for the expected entries that pass from one origin of dated entries to
another.
"""

import numpy as np
from jaxtyping import Bool, Float
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.sparse import csr_array

from jaxmsm.arrays import first_of_run
from jaxmsm.nonparametric.algorithms.convex_minorant import pinned_curvature
from jaxmsm.nonparametric.algorithms.coordinates import Coordinates, Vector
from jaxmsm.nonparametric.objectives.base import JumpsPoint

# The share of EM's curvature that damps a jump, and a floor in units of one subject.
_JUMP_DAMPING = 1.5e-3
_LEAST_CURVATURE = 1e-3
# A jump with a bound cannot overshoot zero, and is damped by only this many subjects' share.
_DAMPING_IF_BOUNDED = 1
# A move between origins is damped by this many subjects' share of EM's curvature, and feels only
# part of the curvature that the two transitions have apart.
_ORIGIN_DAMPING = 50
_ORIGIN_CURVATURE = 0.2
_CROWDED_ABOVE = 4


class Banded:
    """The term of variables in order of time, which make these ``changes`` of the coordinates.

    ``summed`` is the curvature in the running sum of those that each ``follows``, and ``single``
    is the curvature in each alone.
    """

    def __init__(
        self,
        changes: csr_array,
        follows: Bool[np.ndarray, " variables"],
        summed: Float[np.ndarray, " variables"],
        single: Float[np.ndarray, " variables"],
    ) -> None:
        coupling = single * follows
        self._factor = cholesky_banded([-coupling, summed + single + np.roll(coupling, -1)]), False
        self._changes, self._pulls, self._follows = changes, changes.T, follows[1:]

    def _solved(self, pulls: np.ndarray) -> np.ndarray:
        """Multiply each row by the inverse curvature in the single variables."""
        pulls[..., :-1] -= pulls[..., 1:] * self._follows
        steps: np.ndarray = cho_solve_banded(self._factor, pulls.T, check_finite=False).T
        steps[..., 1:] -= steps[..., :-1] * self._follows
        return steps

    def __call__(self, gradient: Vector) -> Vector:
        return self._changes @ self._solved(self._pulls @ gradient)

    def block(self, places: np.ndarray) -> Float[np.ndarray, "some some"]:
        """The part of the term that belongs to some coordinates."""
        changes = self._changes[places]
        return changes @ self._solved(changes.toarray()).T


def _summed_curvature(
    point: JumpsPoint, transition: np.ndarray, bins: np.ndarray, follows: np.ndarray
) -> np.ndarray:
    """A cumulative hazard keeps its value from one variable's bin to the next's, or to the end."""
    before = np.pad(point.curvature.cumsum(axis=1), ((0, 0), (1, 0)))
    until = np.where(np.roll(follows, -1), np.roll(bins, -1), before.shape[1] - 1)
    return np.maximum(before[transition, until] - before[transition, bins], 0)


def of_jumps(point: JumpsPoint, coordinates: Coordinates) -> Banded:
    """Each variable is the hazard of one jump that is seen only at visits."""
    graph = point.graph
    unit = point.objective.unit
    free = graph.jumps(coordinates.number) >= 0
    transition, bins = at = np.nonzero(free & graph.unseen[:, None])
    follows = ~first_of_run(transition)
    stays = graph.stays(point.matrices)[graph.source[transition], bins]
    bend = _JUMP_DAMPING * point.exposure[at] + np.abs(point.reduced_gradient[at])
    single = np.where(
        np.isin(coordinates.number[at], coordinates.bounded),
        _DAMPING_IF_BOUNDED
        * unit
        / np.maximum(point.matrices[at], unit / (point.exposure[at] + unit)),
        stays * bend / np.maximum(point.matrices[at], 1e-10),
    )
    if point.objective.timed[at].any():
        single += pinned_curvature(point)[at]
    single = np.minimum(single, 1e10 * unit) + _LEAST_CURVATURE * unit
    summed = _summed_curvature(point, transition, bins, follows)
    return Banded(coordinates.gains(transition[None], bins, stays[None]), follows, summed, single)


def of_origins(point: JumpsPoint, coordinates: Coordinates) -> Banded:
    """Each variable moves expected entries from one transition to a rival, in one bin.

    Where an entry has a bin to itself, the likelihood is almost linear in that.
    """
    graph = point.graph
    unit = point.objective.unit
    crowded = graph.jumps(point.exposure) > _CROWDED_ABOVE * unit
    free = (graph.jumps(coordinates.number) >= 0) & crowded & (point.lone_entries > 0)[graph.target]
    rivals = np.argwhere(np.triu(graph.target[:, None] == graph.target, 1))
    pair, bins = np.nonzero(free[rivals].all(axis=1))
    transition = rivals[pair].T
    follows = ~first_of_run(pair)
    at_risk = point.exposure[transition, bins]
    reduced_gradient = point.reduced_gradient[transition, bins]
    moves = np.maximum(point.matrices[transition, bins] * at_risk, 1e-10 * unit)
    gap = np.abs(np.subtract(*reduced_gradient / at_risk))
    single = (_ORIGIN_DAMPING * unit / at_risk + gap / 2) / moves
    summed = _ORIGIN_CURVATURE * _summed_curvature(point, transition, bins, follows) / at_risk**2
    effect = np.array([[1], [-1]]) / at_risk
    return Banded(
        coordinates.gains(transition, bins, effect), follows, summed.sum(axis=0), single.sum(axis=0)
    )
