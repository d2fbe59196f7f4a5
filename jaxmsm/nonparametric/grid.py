"""Cut time into bins at the visits, and turn a panel into intervals on that grid."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse.csgraph import shortest_path

from jaxmsm.core.discrete.graph import Graph
from jaxmsm.core.discrete.visit_intervals import UNNAMED, VisitIntervals, chains, first_intervals
from jaxmsm.core.intervals import Intervals
from jaxmsm.data.building import build_panel
from jaxmsm.data.panel import Panel
from jaxmsm.errors import DataError
from jaxmsm.model import Model, as_model

MAX_BINS = 20_000_000
MAX_BYTES = 64 * 2**30


def check_size(n_bins: int, n_links: int, n_states: int, n_transitions: int) -> None:
    """Raise a ``DataError`` if the grid, or the memory that it needs, is past its limit."""
    remedy = "Round the times, to whole days for example, so that fewer are distinct"
    if n_bins > MAX_BINS:
        raise DataError(
            f"The grid would have {n_bins:,} bins, and the limit is {MAX_BINS:,}. "
            f"{remedy}, or lower substeps."
        )
    # The kernel's tables and their gradients, then the solver's copies of the entries.
    floats = (14 * n_bins + 2 * n_links) * n_states**2 + 10 * n_bins * (n_states + n_transitions)
    if 8 * floats > MAX_BYTES:
        raise DataError(
            f"{n_bins:,} bins and {n_links:,} pairs of visits with {n_states} states would need "
            f"about {8 * floats / 2**30:,.0f} GB of memory, and the limit is "
            f"{MAX_BYTES / 2**30:.0f} GB. {remedy}, or merge some states."
        )


class Grid(NamedTuple):
    """The ends of the bins, the intervals on them, and how many bins were too few for a path."""

    times: Float[np.ndarray, " bins+1"]
    intervals: VisitIntervals
    graph: Graph
    n_split: int

    @property
    def n_bins(self) -> int:
        return self.times.size - 1


def graph_of(model: Model) -> Graph:
    exact = np.array([state in model.exact for state in model.states])
    return Graph(np.asarray(model.sources, np.int64), np.asarray(model.targets, np.int64), exact)


def lay_on_grid(panel: Panel, substeps: int = 1) -> Grid:
    """Make a bin between each two distinct visit times, and cut it in ``substeps`` parts.

    A bin allows one move. Where an interval needs more moves than it has bins, its likelihood
    would be zero whatever the jumps, so its last bin is cut further until the path fits.
    """
    if not isinstance(substeps, int | np.integer) or substeps < 1:
        raise ValueError(f"substeps must be a whole number of at least 1, not {substeps!r}.")
    panel.model._require_nonparametric()
    graph = graph_of(panel.model)

    times, position = np.unique(panel.time, return_inverse=True)
    visit = np.flatnonzero(panel.subject[1:] == panel.subject[:-1])
    check_size((times.size - 1) * int(substeps), visit.size, graph.n_states, graph.n_transitions)
    named = panel.states @ np.ones(graph.n_states, np.uint8) == 1
    state = np.where(named, panel.states.argmax(axis=1), UNNAMED)
    intervals = VisitIntervals(
        visit=visit,
        subject=panel.subject[visit],
        left=position[visit],
        right=position[visit + 1],
        start=state[visit],
        end=panel.states[visit + 1],
        exact=panel.exact[visit + 1],
        moves=np.zeros_like(visit),
    )
    room = (intervals.right - intervals.left) * substeps
    moves = _moves(intervals, room, graph)

    parts = np.full(times.size - 1, substeps)
    cramped = moves > room
    np.maximum.at(parts, intervals.right[cramped] - 1, substeps + (moves - room)[cramped])
    renumbered = np.concatenate([[0], np.cumsum(parts)])
    if renumbered[-1] >= times.size:
        times = np.interp(np.arange(renumbered[-1] + 1), renumbered, times)
    intervals = intervals._replace(
        left=renumbered[intervals.left], right=renumbered[intervals.right], moves=moves
    )
    return Grid(times, intervals, graph, int(np.count_nonzero(parts > substeps)))


def distances(graph: Graph) -> Float[np.ndarray, "2 states states"]:
    """The fewest moves between two states: all unseen, or the last one exactly timed."""
    direct = graph.transition_at >= 0
    unseen = shortest_path(direct & ~graph.exact, unweighted=True)
    return np.stack([unseen, np.where(direct, unseen[:, :, None] + 1, np.inf).min(axis=1)])


def _moves(
    intervals: VisitIntervals, room: np.ndarray, graph: Graph
) -> Int[np.ndarray, " intervals"]:
    """Count each interval's moves, on the path through its chain that needs the fewest new bins."""
    fewest = distances(graph)
    timed = intervals.exact.astype(int)
    moves = np.zeros_like(room)
    singles, *longer = chains(intervals)
    (interval,) = singles
    options = fewest[timed[interval], intervals.start[interval]]
    moves[interval] = np.where(intervals.end[interval], options, np.inf).min(axis=1)

    for table in longer:
        columns = np.arange(table.shape[1])
        first = first_intervals(table)
        cost = np.where(np.arange(graph.n_states) == intervals.start[first, None], 0.0, np.inf)
        came_from = []
        for interval in table:
            lacking = np.maximum(fewest[timed[interval]] - room[interval, None, None], 0)
            through = cost[:, :, None] + np.where(intervals.end[interval, None], lacking, np.inf)
            came_from.append(through.argmin(axis=1))
            cost = np.where(interval[:, None] >= 0, through.min(axis=1), cost)
        state = cost.argmin(axis=1)
        for interval, options in zip(table[::-1], came_from[::-1], strict=True):
            previous = options[columns, state]
            moves[interval[interval >= 0]] = fewest[timed[interval], previous, state][interval >= 0]
            state = previous
    return moves


def prepare(visits: Any, model: Any, *, substeps: int = 1) -> Intervals:
    """Check visits against a model without loops, and lay them out for `jaxmsm.core`.

    Parameters
    ----------
    visits : Visits or DataFrame
    model : Model or str
    substeps : int
        Cut each bin in this many parts.

    Returns
    -------
    Intervals
        A pytree of NumPy arrays, on the grid that `jaxmsm.fit` uses.

    Examples
    --------
    >>> import pandas as pd
    >>> visits = pd.DataFrame({"id": [1, 1, 2, 2], "time": [0, 2, 0, 5], "state": list("aaab")})
    >>> prepare(visits, "a->b").times
    array([0., 2., 5.])
    """
    as_model(model)._require_nonparametric()
    panel = build_panel(visits, model)
    grid = lay_on_grid(panel, substeps)
    return Intervals._of(grid.times, grid.intervals, grid.graph, panel.weights, panel.ids)
