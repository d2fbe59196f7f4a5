"""Runs of bins that the forward algorithm can take in one step.

The matrix of summed hazards equals the product of the bins' own matrices, for any hazard ratios,
unless two transitions of different bins *conflict*. They do if they leave the same state and one
can be made unseen, since their order then decides where a subject goes. They also do if the earlier
leads unseen into the state that the later leaves.

One step of the forward algorithm takes a whole run, and gives all its bins the same gradient. That
is right for the hazards that the run was made for, and for all dated ones.
"""

import numpy as np
from jaxtyping import Bool, Int

from jaxmsm.core.discrete.graph import Graph


def runs_of_bins(
    moving: Bool[np.ndarray, "transitions bins"], graph: Graph
) -> Int[np.ndarray, " bins"]:
    """Number the runs, for hazards that are zero outside the marked cells."""
    source, unseen = graph.source, graph.unseen
    rivals = (source[:, None] == source) & ~np.eye(source.size, dtype=bool)
    conflicts = rivals & (unseen[:, None] | unseen)
    conflicts |= unseen[:, None] & (graph.target[:, None] == source)
    # Only a bin with an unseen move, or the next with any move, can start a run.
    busy = np.flatnonzero(moving.any(axis=0))
    stands_alone = moving[unseen][:, busy].any(axis=0)
    firsts = busy[stands_alone | np.append(True, stands_alone[:-1])[: busy.size]]
    starts = np.zeros(moving.shape[1], int)
    barred = np.zeros(source.size, bool)
    if firsts.size:
        groups = np.logical_or.reduceat(moving, firsts, axis=1).T
        for first, moves, bars in zip(firsts, groups, groups @ conflicts, strict=True):
            starts[first] = (moves & barred).any()
            barred = bars if starts[first] else barred | bars
    return starts.cumsum()
