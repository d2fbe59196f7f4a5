"""Runs of bins that the forward algorithm can take in one step.

The matrix of summed hazards equals the product of the bins' own matrices, for any hazard ratios,
unless two transitions of different bins *conflict*. They do if they leave the same state and one
can be made unseen, since their order then decides where a subject goes. They also do if the earlier
leads unseen into the state that the later leaves.
"""

import numpy as np
from jaxtyping import Bool, Int

from jaxmsm.core.discrete.graph import Graph


def runs_of_bins(
    moving: Bool[np.ndarray, "transitions bins"], graph: Graph
) -> Int[np.ndarray, " bins"]:
    """Number the runs, for hazards that are zero outside the marked cells."""
    source, unseen = graph.source, ~graph.exact[graph.target]
    rivals = (source[:, None] == source) & ~np.eye(source.size, dtype=bool)
    conflicts = rivals & (unseen[:, None] | unseen)
    conflicts |= unseen[:, None] & (graph.target[:, None] == source)
    # Only a bin with an unseen move, or the next with any move, can start a run.
    busy = np.flatnonzero(moving.any(axis=0))
    stands_alone = moving[unseen][:, busy].any(axis=0)
    firsts = busy[stands_alone | np.append(True, stands_alone[:-1])[: busy.size]]
    starts, barred = np.zeros(moving.shape[1], int), np.zeros(source.size, bool)
    if firsts.size:
        groups = np.logical_or.reduceat(moving, firsts, axis=1).T
        for first, moves, bars in zip(firsts, groups, groups @ conflicts, strict=True):
            starts[first] = (moves & barred).any()
            barred = bars if starts[first] else barred | bars
    return starts.cumsum()


def runs_between(alone: Bool[np.ndarray, " bins"], longest: int = 0) -> Int[np.ndarray, " bins"]:
    """Number the runs if each marked bin stands alone. Cut them to the ``longest``, if given."""
    starts = alone | np.append(True, alone[:-1])
    if longest:
        bins = np.arange(alone.size)
        starts |= (bins - np.maximum.accumulate(bins * starts)) % longest == 0
    return starts.cumsum() - 1
