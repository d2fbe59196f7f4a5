"""Choose the few bins that a problem is solved on.

An interval-censored transition jumps at about the cube root of the number of bins. So the solver
works on those, and a pass over the full grid says which others to let in: between each two jumps,
the bin with the largest reduced gradient. Wang (2008) reduces the dimension in this way for one
event.
"""

import numpy as np
from jaxtyping import Bool

from jaxmsm.core.discrete.graph import Matrices
from jaxmsm.core.discrete.hazards import to_hazards, to_matrices
from jaxmsm.nonparametric.objectives.base import Objective
from jaxmsm.nonparametric.objectives.full_grid import FullGridPoint, on_full_grid

Kept = Bool[np.ndarray, " bins"]
_FEW_BINS = 512
# More bins in a start lead to higher maxima. With covariates, each bin costs far more.
_EVEN_BINS, _EVEN_BINS_WITH_COVARIATES = 256, 64


def first_point(objective: Objective, matrices: Matrices, beta: np.ndarray) -> FullGridPoint:
    """Evaluate a start for the default solver."""
    return on_full_grid(objective, *objective.start(_thinned(objective, matrices), beta))


def _thinned(objective: Objective, matrices: Matrices) -> Matrices:
    """Gather a dense start into few bins, among which every observed path still fits."""
    graph = objective.graph
    intervals = objective.unobserved
    jumping = np.count_nonzero(objective.jumping(matrices) & ~objective.dated)
    if objective.takes_all_bins or jumping <= max(objective.n_bins // 8, _FEW_BINS):
        return matrices
    keep = np.zeros(objective.n_bins, bool)
    even = _EVEN_BINS_WITH_COVARIATES if objective.free.size else _EVEN_BINS
    keep[:: max(objective.n_bins // even, 1)] = keep[-1] = True
    needed = intervals.moves - intervals.exact
    span = intervals.unseen_until - intervals.left
    for move in range(needed.max(initial=0)):
        at = needed > move
        low, high = (intervals.left[at] + span[at] * m // needed[at] for m in (move, move + 1))
        # The roundest bin in each range, counting from 1, is one that many ranges share.
        digits = np.frexp(low ^ high)[1] - 1
        keep[(high >> digits << digits) - 1] = True
    hazards = np.zeros(objective.timed.shape)
    for row, dense, timed in zip(
        hazards, to_hazards(matrices, graph), objective.timed, strict=True
    ):
        kept = keep | timed
        row[kept] = np.diff(dense.cumsum()[kept], prepend=0).clip(1e-3 / kept.sum(), 3)
    return to_matrices(hazards, graph)


def promising(point: FullGridPoint, tol: float) -> Kept:
    """The bins with a free jump and, between each two jumps, the bin that most wants one."""
    objective = point.objective
    keep = np.full(objective.n_bins, objective.takes_all_bins)
    for jumps, slopes in zip(point.small.jumps, point.jump_slopes, strict=True):
        jumping = point.kept[jumps > 0]
        wants = slopes > tol * objective.n / 4
        keep[jumping], wants[jumping] = True, False
        wanting = np.flatnonzero(wants)
        gaps = np.unique(np.append(0, wanting.searchsorted(jumping)))
        if (gaps := gaps[gaps < wanting.size]).size:
            slope = slopes[wanting]
            sizes = np.diff(gaps, append=wanting.size)
            steepest = slope == np.repeat(np.maximum.reduceat(slope, gaps), sizes)
            keep[np.maximum.reduceat(wanting * steepest, gaps)] = True
    keep[-1] = True
    return keep
