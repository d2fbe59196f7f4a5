"""A tridiagonal preconditioner, for the curvature in cumulative hazards.

Visits pin down cumulative hazards far better than single jumps, so mass moves easily from one jump
to its neighbour. In the cumulative sums A the curvature is close to

    Σ summed_k · ΔA_k² + Σ single_k · (ΔA_k − ΔA_{k−1})²

which is tridiagonal, where ``summed`` is the convex minorant step's. The same holds, where
origins are not tied, for the expected entries that pass from one origin of dated entries to
another.
"""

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


def _banded(
    changes: tuple[Int[np.ndarray, "few variables"], Float[np.ndarray, "few variables"]],
    follows: Bool[np.ndarray, " variables"],
    summed: Float[np.ndarray, " variables"],
    single: Float[np.ndarray, " variables"],
) -> BandedVariables:
    """Give variables in order of time, which make the ``changes`` of `FreeCells.with_stays`.

    ``summed`` is the curvature in their running sum, and ``single`` is the curvature in each alone.
    """
    coupling = single * follows
    diagonal = summed + single + np.roll(coupling, -1)
    return BandedVariables(*changes, follows.astype(float), diagonal, coupling)


def _summed_curvature(
    before: np.ndarray, transition: np.ndarray, bins: np.ndarray, follows: np.ndarray
) -> np.ndarray:
    """A cumulative hazard keeps its value from one variable's bin to the next's, or to the end."""
    until = np.where(np.roll(follows, -1), np.roll(bins, -1), before.shape[1] - 1)
    return np.maximum(before[transition, until] - before[transition, bins], 0)


def _jumps(
    point: JumpsPoint, cells: FreeCells, bounded: np.ndarray, before: np.ndarray
) -> BandedVariables:
    """Each variable is the hazard of one jump that is seen only at visits."""
    graph = point.graph
    unit = point.objective.unit
    transition, bins = at = np.nonzero((cells.jumps >= 0) & graph.unseen[:, None])
    follows = ~first_of_run(transition)
    stays = graph.stays(point.matrices)[graph.source[transition], bins]
    jumps = point.matrices[at]
    at_risk = point.exposure[at]
    bend = _JUMP_DAMPING * at_risk + np.abs(point.reduced_gradient[at])
    single = np.where(
        bounded[cells.jumps[at]],
        _DAMPING_IF_BOUNDED * unit / np.maximum(jumps, unit / (at_risk + unit)),
        stays * bend / np.maximum(jumps, 1e-10),
    )
    if point.objective.timed[at].any():
        single += pinned_curvature(point.on_host, point.objective.setting)[at]
    single = np.minimum(single, 1e10 * unit) + _LEAST_CURVATURE * unit
    summed = _summed_curvature(before, transition, bins, follows)
    return _banded(cells.with_stays(transition[None], bins, stays[None]), follows, summed, single)


def _origins(point: JumpsPoint, cells: FreeCells, before: np.ndarray) -> BandedVariables:
    """Each variable moves expected entries from one transition to a rival, in one bin.

    Where an entry has a bin to itself, the likelihood is almost linear in that.
    """
    graph = point.graph
    unit = point.objective.unit
    crowded = graph.jumps(point.exposure) > _CROWDED_ABOVE * unit
    free = (cells.jumps >= 0) & crowded & (point.lone_entries > 0)[graph.target]
    rivals = np.argwhere(np.triu(graph.target[:, None] == graph.target, 1))
    pair, bins = np.nonzero(free[rivals].all(axis=1))
    transition = rivals[pair].T
    follows = ~first_of_run(pair)
    at_risk = point.exposure[transition, bins]
    reduced_gradient = point.reduced_gradient[transition, bins]
    moves = np.maximum(point.matrices[transition, bins] * at_risk, 1e-10 * unit)
    gap = np.abs(np.subtract(*reduced_gradient / at_risk))
    single = (_ORIGIN_DAMPING * unit / at_risk + gap / 2) / moves
    summed = _ORIGIN_CURVATURE * _summed_curvature(before, transition, bins, follows) / at_risk**2
    effect = np.array([[1], [-1]]) / at_risk
    return _banded(
        cells.with_stays(transition, bins, effect), follows, summed.sum(axis=0), single.sum(axis=0)
    )


def variables(
    point: JumpsPoint, cells: FreeCells, bounded: Bool[np.ndarray, " free"]
) -> list[BandedVariables]:
    objective = point.objective
    before = np.zeros((len(cells.jumps), objective.n_bins + 1))
    np.asarray(point.curvature)[:, : objective.n_bins].cumsum(axis=1, out=before[:, 1:])
    kinds = [_jumps(point, cells, bounded, before)]
    if objective.has_free_origins:
        kinds.append(_origins(point, cells, before))
    return kinds
