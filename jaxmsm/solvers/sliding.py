"""The long, flat valleys of the likelihood, and how far it is safe to step along them.

Visits pin down cumulative hazards far better than single jumps, so mass slides easily from
one jump to its neighbour. Two things slide in this way: the jumps of a transition that is
seen only at visits, and the blame for exactly timed entries that several transitions explain.
In cumulative sums, the curvature of either is close to tridiagonal.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.linalg import cholesky_banded
from scipy.linalg.lapack import dtbtrs

from jaxmsm.solvers.icm import curvatures
from jaxmsm.solvers.surface import Point

# The share of EM's curvature that damps a jump, and a floor in units of one subject.
_DAMPING = 5e-3
_LEAST_CURVATURE = 1e-3
# Blame is damped by this many subjects' share of EM's curvature, and feels only part of the
# curvature that the two transitions have apart.
_BLAME_DAMPING = 50
_BLAME_LEVEL = 0.2
_FEW_AT_RISK = 4


class _Chains(NamedTuple):
    """Variables in order of time, each of which changes two jumps of one bin by ``effect``.

    ``level`` is the curvature in their running sum, and ``own`` that in each alone.
    """

    follows: Bool[np.ndarray, " variables"]
    bins: Int[np.ndarray, " variables"]
    transition: Int[np.ndarray, "2 variables"]
    effect: Float[np.ndarray, "2 variables"]
    level: Float[np.ndarray, " variables"]
    own: Float[np.ndarray, " variables"]


def _levels(
    before: np.ndarray, transition: np.ndarray, bins: np.ndarray, follows: np.ndarray
) -> np.ndarray:
    """A cumulative hazard keeps its value from one variable's bin to the next's, or to the end."""
    until = np.where(np.roll(follows, -1), np.roll(bins, -1), before.shape[1] - 1)
    return np.maximum(before[transition, until] - before[transition, bins], 0)


def _jumps(point: Point, free: np.ndarray, before: np.ndarray, pinned: np.ndarray) -> _Chains:
    """Each variable is the hazard of one jump that is seen only at visits."""
    graph, unit = point.surface.graph, point.surface.unit
    transition, bins = at = np.nonzero(free & ~graph.exact[graph.target, None])
    follows = np.diff(transition, prepend=-1) == 0
    stays = graph.split(point.entries)[1][graph.source[transition], bins]
    bend = _DAMPING * point.exposure[at] + np.abs(point.excess[at]) / 2
    own = pinned[at] + stays * bend / np.maximum(point.entries[at], 1e-10)
    own = np.minimum(own, 1e10 * unit) + _LEAST_CURVATURE * unit
    level = _levels(before, transition, bins, follows)
    return _Chains(
        follows, bins, np.stack([transition] * 2), np.stack([stays, 0 * stays]), level, own
    )


def _blame(point: Point, free: np.ndarray, before: np.ndarray) -> _Chains:
    """Each variable moves expected entries from one transition to a rival, in one bin.

    Where an entry has a bin to itself, the likelihood is almost linear in that.
    """
    graph, unit = point.surface.graph, point.surface.unit
    crowded = graph.split(point.exposure)[0] > _FEW_AT_RISK * unit
    free = free & crowded & (point.lone_entries > 0)[graph.target]
    rivals = np.argwhere(np.triu(graph.target[:, None] == graph.target, 1))
    pair, bins = np.nonzero(free[rivals].all(axis=1))
    transition, follows = rivals[pair].T, np.diff(pair, prepend=-1) == 0
    at_risk, excess = point.exposure[transition, bins], point.excess[transition, bins]
    moves = np.maximum(point.entries[transition, bins] * at_risk, 1e-10 * unit)
    gap = np.abs(np.subtract(*excess / at_risk))
    own = (_BLAME_DAMPING * unit / at_risk + gap / 2) / moves
    level = _BLAME_LEVEL * _levels(before, transition, bins, follows) / at_risk**2
    effect = np.array([[1], [-1]]) / at_risk
    return _Chains(follows, bins, transition, effect, level.sum(axis=0), own.sum(axis=0))


class Sliding:
    """A square root of the inverse curvature along the valleys.

    ``place`` numbers the entries that are free, and is -1 elsewhere.
    """

    def __init__(self, point: Point, place: Int[np.ndarray, "entries bins"]) -> None:
        graph = point.surface.graph
        jump_place, stay_place = graph.split(place)
        curvature, pinned = curvatures(point)
        before = np.concatenate([np.zeros((len(curvature), 1)), curvature.cumsum(axis=1)], axis=1)
        kinds = [_jumps(point, jump_place >= 0, before, pinned)]
        if point.surface.hidden.exact.any():
            kinds.append(_blame(point, jump_place >= 0, before))
        chains = _Chains(*(np.concatenate(parts, axis=-1) for parts in zip(*kinds, strict=True)))
        self.size, self.follows, self.n_free = chains.bins.size, chains.follows, place.max() + 1
        # What a jump gains, its state's stay loses, unless that is zero already.
        stay = stay_place[graph.source[chains.transition], chains.bins]
        self.place = np.concatenate([jump_place[chains.transition, chains.bins], stay.clip(0)])
        self.effect = np.concatenate([chains.effect, -chains.effect * (stay >= 0)])
        coupling = chains.own * chains.follows
        diagonal = chains.level + chains.own + np.roll(coupling, -1)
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
        pull = (self.effect * slope[self.place]).sum(axis=0)
        pull[:-1] -= (pull * self.follows)[1:]
        return dtbtrs(self.factor, pull, trans="T")[0]
