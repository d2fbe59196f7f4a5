"""Put each jump at the right end of its innermost interval (Turnbull 1976).

Where no visit tells neighbouring bins apart, the data fix only their total jump. For one event
those runs of bins are Turnbull's innermost intervals. With many states a run also ends where a
jump would change places with another transition's. Moving the mass to the run's last bin changes
no subject's likelihood, and makes the estimate the same from every start that finds its maximum.
"""

import numpy as np
from jaxtyping import Bool

from jaxmsm.arrays import first_of_run
from jaxmsm.core.discrete.graph import Graph, Matrices
from jaxmsm.core.discrete.visit_intervals import VisitIntervals
from jaxmsm.nonparametric.objectives.base import AnyPoint, JumpsPoint

InnermostEnds = Bool[np.ndarray, "transitions bins"]


def _reachable(graph: Graph) -> Bool[np.ndarray, "states states"]:
    step = np.eye(graph.n_states)
    step[graph.source, graph.target] = -1
    return np.linalg.inv(step) > 0.5


def find_innermost_ends(
    intervals: VisitIntervals,
    graph: Graph,
    n_bins: int,
    changes: np.ndarray | None,
    tied: np.ndarray,
) -> InnermostEnds:
    """Mark the bins at whose end some visit tells a jump before it from a jump after it.

    ``changes`` marks the intervals whose covariates differ from those of the one before, and is
    None without covariates. ``tied`` marks those that end in a tied move.
    """
    reach = _reachable(graph)
    first = first_of_run(intervals.subject)
    last = np.roll(first, -1)
    unnamed = intervals.continues
    enters = first if changes is None else first | changes
    innermost_ends = np.zeros((graph.n_transitions, n_bins + 1), bool)
    for marks, g, h in zip(innermost_ends, graph.source, graph.target, strict=True):
        from_g = reach[intervals.start, g] | unnamed
        via_h = intervals.end[:, reach[h]].any(axis=1)
        in_g = intervals.end[:, g]
        in_h = intervals.end[:, h]
        # Being seen in g says nothing if the next visit shows that the move was not made.
        tells = np.where(last | np.roll(unnamed, -1), in_g != in_h, in_h)
        timed = intervals.exact & from_g & via_h
        # A tied move comes first in its bin, so a free jump there is as good as one just after.
        # Hazard ratios apply to the bin as a whole, and tell the two apart.
        ends = timed & ~tied if changes is None else timed | tied
        marks[intervals.right[from_g & tells | ends]] = True
        marks[intervals.last_bin[timed | tied]] = True
        marks[intervals.left[(intervals.start == g) & (enters | via_h) | unnamed & from_g]] = True
    innermost_ends[:, -1] = True
    innermost_ends[graph.dated] = True
    return innermost_ends[:, 1:]


def run_ends(jumps: np.ndarray, innermost_ends: InnermostEnds, graph: Graph, t: int) -> np.ndarray:
    """Mark the last bin of each run of bins that are interchangeable for transition t.

    A run also ends where a move into its state, or out of its target, would change places with it.
    """
    held = innermost_ends[t] | jumps[graph.target == graph.source[t]].any(axis=0)
    held[:-1] |= jumps[graph.source == graph.target[t], 1:].any(axis=0)
    return held


def postpone_jumps(point: AnyPoint, innermost_ends: InnermostEnds) -> AnyPoint:
    matrices = postponed(point, innermost_ends)
    if np.array_equal(matrices, point.matrices):
        return point
    trial = point.moved(matrices)
    return trial if trial.reaches(point) else point


def postponed(point: JumpsPoint, innermost_ends: InnermostEnds) -> Matrices:
    """Move each jump to the latest bin that gives every subject the same likelihood."""
    graph = point.graph
    matrices = point.matrices.copy()
    jumps, stays = graph.split(matrices)
    # Later transitions go first, since a jump out of a state holds back the jumps into it.
    for t in np.argsort(_reachable(graph).sum(axis=1)[graph.source], kind="stable"):
        g = graph.source[t]
        held = run_ends(jumps, innermost_ends, graph, t)
        exits = np.flatnonzero(graph.source == g)
        others = jumps[exits[exits != t]].any(axis=0)
        if point.beta.size:  # Hazard ratios differ by exit, so the order of exits matters.
            held |= others | np.roll(others, -1)
        stops = np.flatnonzero(held)
        crossings = np.flatnonzero(others | (jumps[t] > 0))
        for k in np.flatnonzero((jumps[t] > 0) & ~held):
            if jumps[t, k] > 0:
                stop = stops[stops.searchsorted(k)]
                between = crossings[crossings.searchsorted(k) : crossings.searchsorted(stop)]
                _postpone(jumps, stays[g], exits, t, between, stop)
    return matrices


def _postpone(
    jumps: np.ndarray, stay: np.ndarray, exits: np.ndarray, t: int, bins: np.ndarray, stop: int
) -> None:
    """Hold those who made move t in these bins until ``stop``, and leave the others' fate alone."""
    waiting, rest = 0.0, 1.0
    for k in bins:
        jumps[exits, k] *= rest
        waiting = waiting + jumps[t, k]
        rest = rest * stay[k]
        jumps[t, k], stay[k] = 0.0, waiting + rest
        waiting = waiting / stay[k]
        rest = rest / stay[k]
    jumps[exits, stop] *= rest
    stay[stop] *= rest
    jumps[t, stop] += waiting
