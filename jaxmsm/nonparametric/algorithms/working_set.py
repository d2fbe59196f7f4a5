"""Choose the few bins that a large problem is solved on.

An interval-censored transition jumps at about the cube root of the number of bins. So the solver
works on those, and a pass over the full grid says which others to let in: between each two jumps,
the bin with the largest reduced gradient. Wang (2008) reduces the dimension in this way for one
event.
"""

import numpy as np
from jaxtyping import Bool

from jaxmsm.core.discrete.graph import Matrices
from jaxmsm.core.discrete.hazards import to_hazards, to_matrices
from jaxmsm.nonparametric.objectives.base import JumpsPoint, Objective
from jaxmsm.nonparametric.objectives.full_grid import FullGridObjective, FullGridPoint, spread

Kept = Bool[np.ndarray, " bins"]
# On a smaller grid, a working set would cost more in compiling than it saves.
_ALL_BINS_UP_TO = 4096
_FEW_BINS = 512
_EVEN_BINS = 64


def on_full_grid(objective: Objective) -> Objective:
    """The objective as the default solver takes it: by working sets, if its grid is costly."""
    return (
        objective
        if objective.tabulates and objective.n_bins <= _ALL_BINS_UP_TO
        else FullGridObjective(objective)
    )


def first_point(objective: Objective, matrices: Matrices, beta: np.ndarray) -> JumpsPoint:
    """Evaluate a start for the default solver."""
    if (full := on_full_grid(objective)) is not objective:
        matrices = _thinned(objective, matrices)
    return full.evaluate(*objective.start(matrices, beta))


def _thinned(objective: Objective, matrices: Matrices) -> Matrices:
    """Gather a dense start into few bins, among which every observed path still fits."""
    graph = objective.graph
    intervals = objective.unobserved
    keep = objective.dated.copy()
    if (objective.jumping(matrices) & ~keep).sum() <= max(objective.n_bins // 8, _FEW_BINS):
        return matrices
    keep[:: max(objective.n_bins // _EVEN_BINS, 1)] = keep[-1] = True
    needed = intervals.moves - intervals.exact
    span = intervals.unseen_until - intervals.left
    for move in range(needed.max(initial=0)):
        at = needed > move
        low, high = (intervals.left[at] + span[at] * m // needed[at] for m in (move, move + 1))
        # The roundest bin in each range, counting from 1, is one that many ranges share.
        digits = np.frexp(low ^ high)[1] - 1
        keep[(high >> digits << digits) - 1] = True
    hazards = np.diff(to_hazards(matrices, graph).cumsum(axis=1)[:, keep], prepend=0)
    hazards = np.clip(hazards, 1e-3 / keep.sum(), 3)
    return spread(to_matrices(hazards, graph), np.flatnonzero(keep), keep.size, graph)


def promising(point: FullGridPoint, tol: float) -> Kept:
    """The bins with a free jump and, between each two jumps, the bin that most wants one."""
    objective = point.objective
    keep = np.zeros(objective.n_bins, bool)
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
