"""Find the directions in which the likelihood is flat at a maximum, from its Hessian.

The second-order conditions ask for negative curvature along the entries that are not zero,
and along those zeros that could grow at no first-order cost.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.linalg import eigh
from scipy.optimize import linprog

from jaxmsm.core.curvature import hessian_rows
from jaxmsm.core.links import bucket, padded
from jaxmsm.errors import DataError
from jaxmsm.solvers.pooled import PooledSurface
from jaxmsm.solvers.settle import Anchors, run_ends
from jaxmsm.solvers.surface import Point
from jaxmsm.solvers.working_set import jumping

MAX_DIRECTIONS = 5000
# Curvature counts as none below this share of what fully observed paths would give.
_FLAT = 1e-6
Marks = Bool[np.ndarray, "transitions bins"]


class Flatness(NamedTuple):
    """Where the jumps are open, by cause, and the least curvature in any other direction."""

    placement: list[tuple[int, int, int]]
    nobody_at_risk: Marks
    undetermined: Marks
    least_curvature: float


def flatness(surface: PooledSurface, anchors: Anchors, point: Point) -> Flatness:
    """Examine a settled point. Each ``placement`` is a transition, a first bin and a last."""
    graph, unit = surface.graph, surface.unit
    entries, at_risk = point.entries, point.at_risk
    present = at_risk > 1e-9 * unit
    positive = entries * at_risk > 1e-6 * unit
    free = np.abs(point.excess) <= np.maximum(10 * point.violation * surface.n, 1e-7 * at_risk)
    open_ = present & (positive | free)

    placement = []
    for t in range(graph.n_transitions):
        held = run_ends(point.jumps, anchors, graph, t)
        open_[t] &= held | positive[t]
        last = np.flatnonzero(held)
        first = np.append(0, last[:-1] + 1)
        wide = (first < last) & positive[t, last]
        placement += [(t, int(a), int(b)) for a, b in zip(first[wide], last[wide], strict=True)]

    # Each direction moves mass from its row's largest entry to one other.
    exits = [np.flatnonzero(graph.rows == state) for state in range(graph.n_states)]
    largest = np.stack([row[entries[row].argmax(axis=0)] for row in exits])[graph.rows]
    entry, column = np.nonzero(open_ & (largest != np.arange(len(entries))[:, None]))
    if entry.size > MAX_DIRECTIONS:
        raise DataError(
            f"The check would need a Hessian of {entry.size:,} directions, and the limit is "
            f"{MAX_DIRECTIONS:,}. Round the exactly observed times, so that there are fewer jumps."
        )
    undetermined, least = np.zeros_like(entries, bool), np.inf
    if entry.size:
        at, giver = (entry, column), largest[entry, column]
        sizes = np.maximum(entries[at], np.minimum(0.5, unit / at_risk[at]))
        scale = (at_risk[at] * (1 / sizes + 1 / entries[giver, column])) ** -0.5
        curvature = -_hessian(surface, point, entry, giver, column) * np.outer(scale, scale)
        moving, least = _flat_directions(curvature, one_sided=~positive[at])
        undetermined[entry[moving], column[moving]] = True
        undetermined[giver[moving], column[moving]] = True
    absent = ~graph.split(present)[0]
    return Flatness(placement, absent, graph.split(undetermined)[0], least)


def _hessian(
    surface: PooledSurface, point: Point, gains: np.ndarray, loses: np.ndarray, column: np.ndarray
) -> Float[np.ndarray, "directions directions"]:
    keep = jumping(surface, point.entries)
    keep[column] = True
    data = surface.on_bins(keep).data
    width = data.known.shape[1]
    places = np.stack([gains, loses]) * width + (np.cumsum(keep) - 1)[column]
    directions = padded(places, bucket(column.size, 64))
    rows = hessian_rows(padded(point.entries[:, keep], width), data, directions)
    return np.asarray(rows)[: column.size, : column.size]


def _flat_directions(curvature: np.ndarray, one_sided: np.ndarray) -> tuple[np.ndarray, float]:
    """Mark the coordinates that move in some flat direction, where the one-sided can only grow."""
    alive = np.ones(len(curvature), bool)
    while alive.any():
        values, vectors = eigh(curvature[np.ix_(alive, alive)])
        flat = vectors[:, values < _FLAT]
        bounded = one_sided[alive] & (np.square(flat).sum(axis=1) > 1e-8)
        stuck = _never_positive(flat[bounded])
        if not stuck.any():
            least = values[values >= _FLAT].min(initial=np.inf)
            alive[alive] = np.square(flat).sum(axis=1) > 1e-4
            return alive, float(least)
        alive[np.flatnonzero(alive)[bounded][stuck]] = False
    return alive, np.inf


def _never_positive(rows: np.ndarray) -> np.ndarray:
    """Mark the rows that are zero in every combination of the columns with none negative."""
    count, width = rows.shape
    if not count:
        return np.zeros(0, bool)
    gain = np.concatenate([np.zeros(width), -np.ones(count)])
    bounds = [(-1e4, 1e4)] * width + [(0, 1)] * count
    best = linprog(gain, np.hstack([-rows, np.eye(count)]), np.full(count, 1e-3), bounds=bounds)
    return best.x[width:] < 0.5
