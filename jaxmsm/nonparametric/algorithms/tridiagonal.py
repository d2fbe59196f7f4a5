"""A tridiagonal preconditioner, for the curvature in cumulative hazards.

Visits pin down cumulative hazards far better than single jumps, so mass moves easily from one jump
to its neighbour. In the cumulative sums A the curvature is close to

    Σ summed_k · ΔA_k² + Σ own_k · (ΔA_k − ΔA_{k−1})²

which is tridiagonal, where ``summed`` is the convex minorant step's. The same holds, where
origins are not tied, for the expected entries that pass from one origin of dated entries to
another.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxmsm.arrays import first_of_run
from jaxmsm.nonparametric.algorithms.convex_minorant import pinned_curvature
from jaxmsm.nonparametric.algorithms.preconditioner import BandedVariables, FreeCells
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


class _JumpChanges(NamedTuple):
    """Variables in order of time, each of which changes one or two jumps of a bin by ``effect``.

    ``summed`` is the curvature in their running sum, and ``own`` that in each alone.
    """

    follows: Bool[np.ndarray, " variables"]
    bins: Int[np.ndarray, " variables"]
    transition: Int[np.ndarray, "jumps variables"]
    effect: Float[np.ndarray, "jumps variables"]
    summed: Float[np.ndarray, " variables"]
    own: Float[np.ndarray, " variables"]


def _summed_curvature(
    before: np.ndarray, transition: np.ndarray, bins: np.ndarray, follows: np.ndarray
) -> np.ndarray:
    """A cumulative hazard keeps its value from one variable's bin to the next's, or to the end."""
    until = np.where(np.roll(follows, -1), np.roll(bins, -1), before.shape[1] - 1)
    return np.maximum(before[transition, until] - before[transition, bins], 0)


def _jumps(
    point: JumpsPoint, cells: FreeCells, bounded: np.ndarray, before: np.ndarray
) -> _JumpChanges:
    """Each variable is the hazard of one jump that is seen only at visits."""
    graph, unit = point.objective.graph, point.objective.unit
    transition, bins = at = np.nonzero((cells.jumps >= 0) & ~graph.exact[graph.target, None])
    follows = ~first_of_run(transition)
    stays = graph.split(point.matrices)[1][graph.source[transition], bins]
    jumps, at_risk = point.matrices[at], point.exposure[at]
    bend = _JUMP_DAMPING * at_risk + np.abs(point.reduced_gradient[at])
    own = np.where(
        bounded[cells.jumps[at]],
        _DAMPING_IF_BOUNDED * unit / np.maximum(jumps, unit / (at_risk + unit)),
        stays * bend / np.maximum(jumps, 1e-10),
    )
    if point.objective.timed[at].any():
        own += pinned_curvature(point.on_host, point.objective.setting)[at]
    own = np.minimum(own, 1e10 * unit) + _LEAST_CURVATURE * unit
    summed = _summed_curvature(before, transition, bins, follows)
    return _JumpChanges(follows, bins, transition[None], stays[None], summed, own)


def _origins(point: JumpsPoint, free: np.ndarray, before: np.ndarray) -> _JumpChanges:
    """Each variable moves expected entries from one transition to a rival, in one bin.

    Where an entry has a bin to itself, the likelihood is almost linear in that.
    """
    graph, unit = point.objective.graph, point.objective.unit
    crowded = graph.split(point.exposure)[0] > _CROWDED_ABOVE * unit
    free = free & crowded & (point.lone_entries > 0)[graph.target]
    rivals = np.argwhere(np.triu(graph.target[:, None] == graph.target, 1))
    pair, bins = np.nonzero(free[rivals].all(axis=1))
    transition, follows = rivals[pair].T, ~first_of_run(pair)
    at_risk, reduced_gradient = (
        point.exposure[transition, bins],
        point.reduced_gradient[transition, bins],
    )
    moves = np.maximum(point.matrices[transition, bins] * at_risk, 1e-10 * unit)
    gap = np.abs(np.subtract(*reduced_gradient / at_risk))
    own = (_ORIGIN_DAMPING * unit / at_risk + gap / 2) / moves
    summed = _ORIGIN_CURVATURE * _summed_curvature(before, transition, bins, follows) / at_risk**2
    effect = np.array([[1], [-1]]) / at_risk
    return _JumpChanges(follows, bins, transition, effect, summed.sum(axis=0), own.sum(axis=0))


def variables(
    point: JumpsPoint, cells: FreeCells, bounded: Bool[np.ndarray, " free"]
) -> list[BandedVariables]:
    objective, free = point.objective, cells.jumps >= 0
    before = np.zeros((len(free), objective.n_bins + 1))
    np.asarray(point.curvature)[:, : objective.n_bins].cumsum(axis=1, out=before[:, 1:])
    kinds = [_jumps(point, cells, bounded, before)]
    if objective.has_free_origins:
        kinds.append(_origins(point, free, before))
    found = []
    for follows, bins, transition, effect, summed, own in kinds:
        place, effects = map(np.concatenate, cells.with_stays(transition, bins, effect))
        coupling = own * follows
        diagonal = summed + own + np.roll(coupling, -1)
        found.append(BandedVariables(place, effects, follows.astype(float), diagonal, coupling))
    return found
