"""Turnbull's convention: of neighbouring bins that no visit tells apart, the latest jumps."""

import numpy as np
from jaxtyping import Bool

from jaxmsm.core.graph import Graph
from jaxmsm.core.links import UNNAMED, Links
from jaxmsm.solvers.surface import Point

Anchors = Bool[np.ndarray, "transitions bins"]


def _reachable(graph: Graph) -> Bool[np.ndarray, "states states"]:
    step = np.eye(graph.n_states)
    step[graph.source, graph.target] = -1
    return np.linalg.inv(step) > 0.5


def find_anchors(
    links: Links, graph: Graph, n_bins: int, changes: np.ndarray | None, tied: np.ndarray
) -> Anchors:
    """Mark the bins at whose end some visit tells a jump before it from a jump after it.

    ``changes`` marks the links whose covariates differ from those of the link before, and is None
    without covariates. ``tied`` marks those that end in a tied move.
    """
    reach = _reachable(graph)
    first = np.diff(links.subject, prepend=-1) != 0
    last = np.roll(first, -1)
    unnamed = links.start == UNNAMED
    enters = first if changes is None else first | changes
    anchors = np.zeros((graph.n_transitions, n_bins + 1), bool)
    for marks, g, h in zip(anchors, graph.source, graph.target, strict=True):
        from_g = reach[links.start, g] | unnamed
        via_h = links.end[:, reach[h]].any(axis=1)
        in_g, in_h = links.end[:, g], links.end[:, h]
        # Being seen in g says nothing if the next visit shows that the move was not made.
        tells = np.where(last | np.roll(unnamed, -1), in_g != in_h, in_h)
        timed = links.exact & from_g & via_h
        # A tied move comes first in its bin, so a free jump there is as good as one just after.
        # Hazard ratios apply to the bin as a whole, and tell the two apart.
        ends = timed & ~tied if changes is None else timed | tied
        marks[links.right[from_g & tells | ends]] = True
        marks[links.right[timed | tied] - 1] = True
        marks[links.left[(links.start == g) & (enters | via_h) | unnamed & from_g]] = True
    anchors[:, -1] = True
    anchors[graph.exact[graph.target]] = True
    return anchors[:, 1:]


def run_ends(jumps: np.ndarray, anchors: Anchors, graph: Graph, t: int) -> np.ndarray:
    """Mark the last bin of each run of bins that are interchangeable for transition t.

    A run also ends where a move into its state, or out of its target, would change places with it.
    """
    held = anchors[t] | jumps[graph.target == graph.source[t]].any(axis=0)
    held[:-1] |= jumps[graph.source == graph.target[t], 1:].any(axis=0)
    return held


def settle(point: Point, anchors: Anchors) -> Point:
    """Move each jump to the latest bin that gives every subject the same likelihood."""
    graph = point.surface.graph
    entries = point.entries.copy()
    jumps, stays = graph.split(entries)
    # Later transitions go first, since a jump out of a state holds back the jumps into it.
    for t in np.argsort(_reachable(graph).sum(axis=1)[graph.source], kind="stable"):
        g, held = graph.source[t], run_ends(jumps, anchors, graph, t)
        exits = np.flatnonzero(graph.source == g)
        others = jumps[exits[exits != t]].any(axis=0)
        if point.beta.size:  # Hazard ratios differ by exit, so the order of exits matters.
            held |= others | np.roll(others, -1)
        stops, crossings = np.flatnonzero(held), np.flatnonzero(others | (jumps[t] > 0))
        for k in np.flatnonzero((jumps[t] > 0) & ~held):
            if jumps[t, k] > 0:
                stop = stops[stops.searchsorted(k)]
                between = crossings[crossings.searchsorted(k) : crossings.searchsorted(stop)]
                _postpone(jumps, stays[g], exits, t, between, stop)
    if np.array_equal(entries, point.entries):
        return point
    trial = point.moved(entries)
    return trial if trial.reaches(point) else point


def _postpone(
    jumps: np.ndarray, stay: np.ndarray, exits: np.ndarray, t: int, bins: np.ndarray, stop: int
) -> None:
    """Hold those who made move t in these bins until ``stop``, and leave the others' fate alone."""
    waiting, rest = 0.0, 1.0
    for k in bins:
        jumps[exits, k] *= rest
        waiting, rest = waiting + jumps[t, k], rest * stay[k]
        jumps[t, k], stay[k] = 0.0, waiting + rest
        waiting, rest = waiting / stay[k], rest / stay[k]
    jumps[exits, stop] *= rest
    stay[stop] *= rest
    jumps[t, stop] += waiting
