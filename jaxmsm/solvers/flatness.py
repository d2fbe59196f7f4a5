"""Find the directions in which the likelihood is flat at a maximum, from its Hessian.

The second-order conditions ask for negative curvature along the entries that are not zero,
and along those zeros that could grow at no first-order cost.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.linalg import eigh
from scipy.optimize import linprog

from jaxmsm.core.curvature import hessian_rows, tied_hessian_rows
from jaxmsm.core.links import bucket, padded
from jaxmsm.core.products import padded_bins
from jaxmsm.errors import DataError
from jaxmsm.solvers.pooled import PooledSurface
from jaxmsm.solvers.settle import Anchors, run_ends
from jaxmsm.solvers.surface import Point, Surface
from jaxmsm.solvers.tied import TiedPoint, TiedSurface
from jaxmsm.solvers.working_set import jumping

MAX_DIRECTIONS = 5000
# Curvature counts as none below this share of what fully observed paths would give.
_FLAT = 1e-6
# A jump takes part in a flat direction beyond this share of its squared length.
_MOVING = 1e-4
# A tied move is sure, and its level at its bound, if it leaves a chance below this.
_SURE = 1e-6
Marks = Bool[np.ndarray, "transitions bins"]


class Flatness(NamedTuple):
    """Where the jumps are open, by cause, and the least curvature in any other direction."""

    placement: list[tuple[int, int, int]]
    nobody_at_risk: Marks
    undetermined: Marks
    least_curvature: float


class _Directions(NamedTuple):
    """Each moves mass to the place ``gains`` from ``loses``, and some can go one way only.

    A step of ``scale`` would have a curvature of about one if every path were observed.
    """

    gains: Int[np.ndarray, " directions"]
    loses: Int[np.ndarray, " directions"]
    scale: Float[np.ndarray, " directions"]
    one_sided: Bool[np.ndarray, " directions"]


def flatness(surface: Surface, anchors: Anchors, point: Point) -> Flatness:
    """Examine a settled point. Each ``placement`` is a transition, a first bin and a last."""
    graph, unit = surface.graph, surface.unit
    entries, at_risk = point.entries, point.at_risk
    present = at_risk > 1e-9 * unit
    if isinstance(point, TiedPoint):  # The free jumps divide those whom the tied moves leave.
        whole = point.untied.entries.copy()
        whole[point.cells.at] = 0
        left = graph.sum_rows(whole)[graph.rows]
        at_risk = at_risk * left * (left > _SURE)
    positive = entries * at_risk > 1e-6 * unit
    open_ = (at_risk > 1e-9 * unit) & (positive | _costless(point, point.excess, at_risk))
    graph.split(open_)[0][~surface.free_cells] = False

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
    at = entry, column = np.nonzero(open_ & (largest != np.arange(len(entries))[:, None]))
    giver = largest[at]
    keep = jumping(surface, entries)
    keep[column] = True
    width = padded_bins(int(keep.sum()))
    gains, loses = np.stack([entry, giver]) * width + (np.cumsum(keep) - 1)[column]
    scale = _scale(entries[at], entries[giver, column], at_risk[at], unit)
    directions = _Directions(gains, loses, scale, ~positive[at])
    if isinstance(point, TiedPoint):
        more = _tied_directions(point, first=len(entries) * width)
        directions = _Directions(*map(np.concatenate, zip(directions, *more, strict=True)))

    flat, least = _flat_directions(
        _curvature(surface, point, keep, directions), directions.one_sided
    )
    moving = np.square(flat[: entry.size]).sum(axis=1) > _MOVING
    undetermined = np.zeros_like(entries, bool)
    undetermined[entry[moving], column[moving]] = True
    undetermined[giver[moving], column[moving]] = True
    if isinstance(point, TiedPoint):
        steps = _Directions(*(field[entry.size :] for field in directions))
        moves = _tied_moves(point, steps, flat[entry.size :], first=len(entries) * width)
        undetermined[point.cells.at] = moves & present[point.cells.at]
    return Flatness(placement, ~graph.split(present)[0], graph.split(undetermined)[0], least)


def _costless(point: Point, excess: np.ndarray, at_risk: np.ndarray) -> np.ndarray:
    return np.abs(excess) <= np.maximum(10 * point.violation * point.surface.n, 1e-7 * at_risk)


def _scale(gainer: np.ndarray, giver: np.ndarray, at_risk: np.ndarray, unit: float) -> np.ndarray:
    sizes = np.maximum(gainer, np.minimum(0.5, unit / at_risk))
    return (at_risk * (1 / sizes + 1 / giver)) ** -0.5


def _tied_directions(point: TiedPoint, first: int) -> tuple[_Directions, _Directions]:
    """Those of the levels that do not make every move sure, and those of the shares."""
    cells, (_, levels, shares), unit = point.cells, point.parameters, point.surface.unit
    hazards = point.cell_levels * point.cell_shares
    unsure = (hazards > 0) & (hazards < -np.log(_SURE)) & (point.at_risk[cells.at] > 1e-9 * unit)
    level = np.flatnonzero(cells.sum_by_level(unsure))
    nowhere = np.full(level.size, first + levels.size + shares.size)
    scale = levels[level] / np.sqrt(cells.dated[level])
    of_levels = _Directions(first + level, nowhere, scale, np.zeros(level.size, bool))

    entries = point.share_scale
    positive = shares * entries > 1e-6 * unit
    largest = np.where(cells.knot[:, None] == cells.knot, shares, -1).argmax(axis=1)
    open_ = positive | _costless(point, point.share_excess, entries)
    share = np.flatnonzero(open_ & (largest != np.arange(shares.size)))
    scale = _scale(shares[share], shares[largest[share]], entries[share], unit)
    first += levels.size
    return of_levels, _Directions(first + share, first + largest[share], scale, ~positive[share])


def _tied_moves(point: TiedPoint, steps: _Directions, flat: np.ndarray, first: int) -> np.ndarray:
    """Mark the tied cells whose hazard changes in some flat direction."""
    cells, (_, levels, shares) = point.cells, point.parameters
    moved = np.zeros(cells.level.size)
    for direction in flat.T * steps.scale:
        change = np.zeros(levels.size + shares.size + 1)
        np.add.at(change, steps.gains - first, direction)
        np.add.at(change, steps.loses - first, -direction)
        of_levels, of_shares = np.split(change[:-1], [levels.size])
        moved += (cells.hazards(of_levels, shares) + cells.hazards(levels, of_shares)) ** 2
    # A direction of length one changes about as many expected entries, spread over the levels.
    entries = moved * point.response**2 / cells.dated[cells.level]
    return entries * levels.size > _MOVING


def _curvature(
    surface: Surface, point: Point, keep: np.ndarray, directions: _Directions
) -> Float[np.ndarray, "directions directions"]:
    if not (count := directions.gains.size):
        return np.zeros((0, 0))
    if count > MAX_DIRECTIONS:
        raise DataError(
            f"The check would need a Hessian of {count:,} directions, about one for each jump, "
            f"and the limit is {MAX_DIRECTIONS:,}. Check a random part of the subjects, or compare "
            "the fits from several starts."
        )
    small = surface.on_bins(keep)
    pooled = small.base if isinstance(small, TiedSurface) else small
    assert isinstance(pooled, PooledSurface)
    entries = padded(point.entries[:, keep], pooled.data.known.shape[1])
    places = padded(np.stack(directions[:2]), bucket(count, 64))
    if small.tied is None:
        rows = hessian_rows(entries, pooled.data, places)
    else:
        tie = (*point.parameters[1:], small.tied, surface.graph)
        rows = tied_hessian_rows(entries, *tie, pooled.data, places)
    return -np.asarray(rows)[:count, :count] * np.outer(directions.scale, directions.scale)


def _flat_directions(curvature: np.ndarray, one_sided: np.ndarray) -> tuple[np.ndarray, float]:
    """Give a basis of the flat directions, in which the one-sided coordinates can only grow."""
    alive = np.ones(len(curvature), bool)
    while alive.any():
        values, vectors = eigh(curvature[np.ix_(alive, alive)])
        flat = vectors[:, values < _FLAT]
        bounded = one_sided[alive] & (np.square(flat).sum(axis=1) > 1e-8)
        stuck = _never_positive(flat[bounded])
        if not stuck.any():
            basis = np.zeros((alive.size, flat.shape[1]))
            basis[alive] = flat
            return basis, float(values[values >= _FLAT].min(initial=np.inf))
        alive[np.flatnonzero(alive)[bounded][stuck]] = False
    return np.zeros((alive.size, 0)), np.inf


def _never_positive(rows: np.ndarray) -> np.ndarray:
    """Mark the rows that are zero in every combination of the columns with none negative."""
    count, width = rows.shape
    if not count:
        return np.zeros(0, bool)
    gain = np.concatenate([np.zeros(width), -np.ones(count)])
    bounds = [(-1e4, 1e4)] * width + [(0, 1)] * count
    best = linprog(gain, np.hstack([-rows, np.eye(count)]), np.full(count, 1e-3), bounds=bounds)
    return best.x[width:] < 0.5
