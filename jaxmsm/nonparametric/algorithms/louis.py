"""A block preconditioner, for untied dated entries that share a bin.

When several transitions can explain each of a bin's entries, its likelihood is that of a small
mixture. EM takes the origins as known, and so creeps. Louis (1982) gives the real curvature: that
of the complete data, less the variance of the missing origins. With p_i the posterior probabilities
of entry i's origin, a bin's block in the relative changes of the rival jumps is Σ p_i p_iᵀ.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import csr_array

from jaxmsm.nonparametric.algorithms.coordinates import Coordinates
from jaxmsm.nonparametric.objectives.base import JumpsPoint

# A bin does not feel the others, so it is damped by a share of EM's curvature, and by this
# many subjects' share.
_BLOCK_DAMPING = 1e-4
_DAMPING_SUBJECTS = 10


def _curvatures(
    point: JumpsPoint, rivals: np.ndarray, intervals: np.ndarray
) -> tuple[Int[np.ndarray, " bins"], Float[np.ndarray, "bins rivals rivals"]]:
    """The intervals' last bins, and each one's curvature in relative changes of its jumps."""
    objective = point.objective
    bins, which = np.unique(objective.unobserved.last_bin[intervals], return_inverse=True)
    posterior = point.ends.per_interval(point.ends.occupancy[1])[
        np.ix_(objective.graph.source[rivals], intervals)
    ]
    posterior = np.nan_to_num(posterior).clip(0, 1)
    blocks = np.zeros((bins.size, rivals.size, rivals.size))
    outer = np.einsum("i,ti,ui->itu", objective.weight[intervals], posterior, posterior)
    np.add.at(blocks, which, outer)

    at = (rivals, bins[:, None])
    jumps = point.matrices[at]
    at_risk = point.exposure[at]
    reduced_gradient = point.reduced_gradient[at]
    known = np.maximum(jumps * (at_risk + reduced_gradient) - blocks.sum(axis=2), 0)
    bend = (
        np.abs(reduced_gradient) / 2 + _BLOCK_DAMPING * at_risk + _DAMPING_SUBJECTS * objective.unit
    )
    floor = 1e-12 * (objective.unit + blocks.sum(axis=2))
    return bins, blocks + (known + jumps * bend + floor)[..., None] * np.eye(rivals.size)


def terms(point: JumpsPoint, coordinates: Coordinates) -> Iterator[csr_array]:
    """Give a term for each state. Its variables are the columns of a root of the inverse blocks."""
    objective, graph, unobserved = point.objective, point.graph, point.objective.unobserved
    timed = np.flatnonzero(unobserved.exact & (objective.weight > 0))
    free = graph.jumps(coordinates.number) >= 0
    states = unobserved.end[timed].argmax(axis=1)
    last = unobserved.last_bin[timed]
    for state in np.unique(states):
        rivals = np.flatnonzero(graph.target == state)
        shared = (free[rivals].sum(axis=0) > 1) & (point.lone_entries[state] == 0)
        bins, blocks = _curvatures(point, rivals, timed[(states == state) & shared[last]])
        roots = np.linalg.inv(np.linalg.cholesky(blocks))
        k, column = np.nonzero(free[rivals, bins[:, None]])
        transition = np.repeat(rivals[:, None], k.size, axis=1)
        gain = roots[k, column].T * point.matrices[transition, bins[k]]
        changes = coordinates.gains(transition, bins[k], gain * free[transition, bins[k]])
        yield changes @ changes.T
