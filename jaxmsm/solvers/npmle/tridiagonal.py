"""A tridiagonal preconditioner, for the curvature in cumulative hazards.

Visits pin down cumulative hazards far better than single jumps, so mass moves easily from one jump
to its neighbour. In the cumulative sums A the curvature is close to

    Σ summed_k · ΔA_k² + Σ own_k · (ΔA_k − ΔA_{k−1})²

which is tridiagonal, where ``summed`` is the convex minorant step's. The same holds, where
origins are not tied, for the expected entries that pass from one origin of dated entries to
another. A banded Cholesky factor gives a square root of its inverse.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.linalg import cholesky_banded
from scipy.linalg.lapack import dtbtrs

from jaxmsm.solvers.npmle.convex_minorant import curvatures
from jaxmsm.solvers.npmle.free_cells import FreeCells
from jaxmsm.solvers.objectives.base import Point

# The share of EM's curvature that damps a jump, and a floor in units of one subject.
_DAMPING = 5e-3
_LEAST_CURVATURE = 1e-3
# A move between origins is damped by this many subjects' share of EM's curvature, and feels only
# part of the curvature that the two transitions have apart.
_ORIGIN_DAMPING = 50
_ORIGIN_CURVATURE = 0.2
_FEW_AT_RISK = 4


class _Variables(NamedTuple):
    """Variables in order of time, each of which changes two jumps of one bin by ``effect``.

    ``summed`` is the curvature in their running sum, and ``own`` that in each alone.
    """

    follows: Bool[np.ndarray, " variables"]
    bins: Int[np.ndarray, " variables"]
    transition: Int[np.ndarray, "2 variables"]
    effect: Float[np.ndarray, "2 variables"]
    summed: Float[np.ndarray, " variables"]
    own: Float[np.ndarray, " variables"]


def _summed_curvature(
    before: np.ndarray, transition: np.ndarray, bins: np.ndarray, follows: np.ndarray
) -> np.ndarray:
    """A cumulative hazard keeps its value from one variable's bin to the next's, or to the end."""
    until = np.where(np.roll(follows, -1), np.roll(bins, -1), before.shape[1] - 1)
    return np.maximum(before[transition, until] - before[transition, bins], 0)


def _jumps(point: Point, free: np.ndarray, before: np.ndarray, pinned: np.ndarray) -> _Variables:
    """Each variable is the hazard of one jump that is seen only at visits."""
    graph, unit = point.objective.graph, point.objective.unit
    transition, bins = at = np.nonzero(free & ~graph.exact[graph.target, None])
    follows = np.diff(transition, prepend=-1) == 0
    stays = graph.split(point.matrices)[1][graph.source[transition], bins]
    bend = _DAMPING * point.exposure[at] + np.abs(point.reduced_gradient[at]) / 2
    own = pinned[at] + stays * bend / np.maximum(point.matrices[at], 1e-10)
    own = np.minimum(own, 1e10 * unit) + _LEAST_CURVATURE * unit
    summed = _summed_curvature(before, transition, bins, follows)
    return _Variables(
        follows, bins, np.stack([transition] * 2), np.stack([stays, 0 * stays]), summed, own
    )


def _origins(point: Point, free: np.ndarray, before: np.ndarray) -> _Variables:
    """Each variable moves expected entries from one transition to a rival, in one bin.

    Where an entry has a bin to itself, the likelihood is almost linear in that.
    """
    graph, unit = point.objective.graph, point.objective.unit
    crowded = graph.split(point.exposure)[0] > _FEW_AT_RISK * unit
    free = free & crowded & (point.lone_entries > 0)[graph.target]
    rivals = np.argwhere(np.triu(graph.target[:, None] == graph.target, 1))
    pair, bins = np.nonzero(free[rivals].all(axis=1))
    transition, follows = rivals[pair].T, np.diff(pair, prepend=-1) == 0
    at_risk, reduced_gradient = (
        point.exposure[transition, bins],
        point.reduced_gradient[transition, bins],
    )
    moves = np.maximum(point.matrices[transition, bins] * at_risk, 1e-10 * unit)
    gap = np.abs(np.subtract(*reduced_gradient / at_risk))
    own = (_ORIGIN_DAMPING * unit / at_risk + gap / 2) / moves
    summed = _ORIGIN_CURVATURE * _summed_curvature(before, transition, bins, follows) / at_risk**2
    effect = np.array([[1], [-1]]) / at_risk
    return _Variables(follows, bins, transition, effect, summed.sum(axis=0), own.sum(axis=0))


class Tridiagonal:
    """A square root of the inverse curvature in the cumulative sums."""

    def __init__(self, point: Point, cells: FreeCells) -> None:
        curvature, pinned = curvatures(point)
        before = np.concatenate([np.zeros((len(curvature), 1)), curvature.cumsum(axis=1)], axis=1)
        kinds = [_jumps(point, cells.jumps >= 0, before, pinned)]
        if point.objective.unobserved.exact.any():
            kinds.append(_origins(point, cells.jumps >= 0, before))
        variables = _Variables(
            *(np.concatenate(parts, axis=-1) for parts in zip(*kinds, strict=True))
        )
        self.size, self.follows, self.n_free = variables.bins.size, variables.follows, cells.size
        self.place, self.effect = cells.with_stays(
            variables.transition, variables.bins, variables.effect
        )
        coupling = variables.own * variables.follows
        diagonal = variables.summed + variables.own + np.roll(coupling, -1)
        self.factor = cholesky_banded(np.stack([-coupling, diagonal])) if self.size else None

    def change(self, z: Float[np.ndarray, " variables"]) -> Float[np.ndarray, " free"]:
        if not self.size:
            return np.zeros(self.n_free)
        step = dtbtrs(self.factor, z)[0]
        step[1:] -= step[:-1] * self.follows[1:]
        return np.bincount(self.place.ravel(), (self.effect * step).ravel(), self.n_free)

    def transposed(self, slope: Float[np.ndarray, " free"]) -> Float[np.ndarray, " variables"]:
        if not self.size:
            return np.zeros(0)
        pull = (self.effect * slope[self.place]).sum(axis=(0, 1))
        pull[:-1] -= (pull * self.follows)[1:]
        return dtbtrs(self.factor, pull, trans="T")[0]
