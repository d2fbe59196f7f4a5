"""A block preconditioner, for untied dated entries that share a bin.

When several transitions can explain each of a bin's entries, its likelihood is that of a small
mixture. EM takes the origins as known, and so creeps. Louis (1982) gives the real curvature: that
of the complete data, less the variance of the missing origins. With p_i the posterior probabilities
of entry i's origin, a bin's block in the relative changes of the rival jumps is Σ p_i p_iᵀ.
"""

import numpy as np
from jaxtyping import Float, Int

from jaxmsm.nonparametric.algorithms.preconditioner import BandedVariables, FreeCells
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
    posterior = point.ends.occupancy[1][np.ix_(objective.graph.source[rivals], intervals)]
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


def variables(point: JumpsPoint, cells: FreeCells) -> list[BandedVariables]:
    """Give the columns of a square root of the inverse curvature within those bins."""
    objective = point.objective
    graph = point.graph
    unobserved = point.objective.unobserved
    if not objective.has_free_origins:
        return []
    timed = np.flatnonzero(unobserved.exact & (objective.weight > 0))
    found = []
    states = unobserved.end[timed].argmax(axis=1)
    last = unobserved.last_bin[timed]
    for state in np.unique(states):
        rivals = np.flatnonzero(graph.target == state)
        shared = ((cells.jumps[rivals] >= 0).sum(axis=0) > 1) & (point.lone_entries[state] == 0)
        bins, blocks = _curvatures(point, rivals, timed[(states == state) & shared[last]])
        roots = np.linalg.inv(np.linalg.cholesky(blocks))
        k, column = np.nonzero(cells.jumps[rivals, bins[:, None]] >= 0)
        at = np.broadcast_arrays(rivals[:, None], bins[k])
        effect = roots[k, column].T * point.matrices[*at] * (cells.jumps[*at] >= 0)
        place, effects = cells.with_stays(at[0], at[1], effect)
        alone = np.zeros(k.size)
        found.append(BandedVariables(place, effects, alone, alone + 1, alone))
    return found
