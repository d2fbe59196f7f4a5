"""The second-order conditions: is a maximum locally unique, or does it lie on a ridge?

A maximum is strict if the Hessian is negative along every direction that keeps the constraints at
no first-order cost (Nocedal and Wright 2006, section 12.5). Those directions move mass among the
cells that are not zero, and into the zeros whose reduced gradient is zero. An eigenvalue near zero
is a flat direction, and the jumps that it moves are not determined by the data.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.linalg import eigh
from scipy.optimize import linprog

from jaxmsm.core.discrete.curvature import hessian_rows, tied_hessian_rows
from jaxmsm.core.padding import bucket, padded
from jaxmsm.errors import DataError
from jaxmsm.nonparametric.algorithms.innermost import InnermostEnds, run_ends
from jaxmsm.nonparametric.objectives.aggregated import AggregatedObjective
from jaxmsm.nonparametric.objectives.base import JumpsPoint, Objective
from jaxmsm.nonparametric.objectives.ties import TiedSlopes

MAX_DIRECTIONS = 5000
# Curvature counts as none below this share of what fully observed paths would give.
_FLAT_CURVATURE = 1e-6
# A jump takes part in a flat direction beyond this share of its squared length.
_MOVING = 1e-4
# A tied move is sure, and its level at its bound, if it leaves a chance below this.
_SURE = 1e-6
MarkedJumps = Bool[np.ndarray, "transitions bins"]


class Flatness(NamedTuple):
    """Where the jumps are open, by cause, and the least curvature in any other direction."""

    placement: list[tuple[int, int, int]]
    nobody_at_risk: MarkedJumps
    undetermined: MarkedJumps
    least_curvature: float


class _MassShifts(NamedTuple):
    """Directions, each of which moves mass from the place ``loses`` to the place ``gains``.

    The ``one_sided`` ones cannot be reversed. A step of ``scale`` would have a curvature of about
    one if every path were observed.
    """

    gains: Int[np.ndarray, " directions"]
    loses: Int[np.ndarray, " directions"]
    scale: Float[np.ndarray, " directions"]
    one_sided: Bool[np.ndarray, " directions"]


def find_flat_directions(
    objective: Objective, innermost_ends: InnermostEnds, point: JumpsPoint
) -> Flatness:
    """Examine a point whose jumps are at the ends of their innermost intervals.

    A ``placement`` is a transition, and the first and last bin of such an interval.
    """
    graph = objective.graph
    unit = objective.unit
    cells = objective.tied
    tie = point.tie
    matrices = point.matrices
    at_risk = point.at_risk
    present = at_risk > 1e-9 * unit
    if cells is not None:  # The free jumps divide those whom the tied moves leave.
        left = graph.sum_rows(cells.cleared(point.untied.matrices))[graph.rows]
        at_risk = at_risk * left * (left > _SURE)
    positive = matrices * at_risk > 1e-6 * unit
    open_ = (at_risk > 1e-9 * unit) & (positive | _costless(point, point.reduced_gradient, at_risk))
    graph.jumps(open_)[~objective.allowed_jumps] = False

    placement = []
    for t in range(graph.n_transitions):
        held = run_ends(point.jumps, innermost_ends, graph, t)
        open_[t] &= held | positive[t]
        last = np.flatnonzero(held)
        first = np.append(0, last[:-1] + 1)
        wide = (first < last) & positive[t, last]
        placement += [(t, int(a), int(b)) for a, b in zip(first[wide], last[wide], strict=True)]

    # Each direction moves mass from its row's largest cell to one other.
    row_cells = [np.flatnonzero(graph.rows == state) for state in range(graph.n_states)]
    largest = np.stack([row[matrices[row].argmax(axis=0)] for row in row_cells])[graph.rows]
    at = cell, column = np.nonzero(open_ & (largest != np.arange(len(matrices))[:, None]))
    giver = largest[at]
    keep = objective.jumping(matrices)
    keep[column] = True
    small = objective.on_bins(keep)
    assert isinstance(small, AggregatedObjective)
    width = small.tabulated.width
    n_free = len(matrices) * width
    gains, loses = np.stack([cell, giver]) * width + (np.cumsum(keep) - 1)[column]
    scale = _scale(matrices[at], matrices[giver, column], at_risk[at], unit)
    directions = _MassShifts(gains, loses, scale, ~positive[at])
    if tie is not None:
        more = _tied_directions(point, tie, first=n_free)
        directions = _MassShifts(*map(np.concatenate, zip(directions, *more, strict=True)))

    flat, least = _flat_directions(_curvature(small, point, keep, directions), directions.one_sided)
    moving = np.square(flat[: cell.size]).sum(axis=1) > _MOVING
    undetermined = np.zeros_like(matrices, bool)
    undetermined[cell[moving], column[moving]] = True
    undetermined[giver[moving], column[moving]] = True
    if tie is not None and cells is not None:
        steps = _MassShifts(*(field[cell.size :] for field in directions))
        moves = _tied_moves(tie, steps, flat[cell.size :], first=n_free)
        undetermined[cells.at] = moves & present[cells.at]
    return Flatness(placement, ~graph.jumps(present), graph.jumps(undetermined), least)


def _costless(point: JumpsPoint, reduced_gradient: np.ndarray, at_risk: np.ndarray) -> np.ndarray:
    """Mark where the reduced gradient is zero, as far as the fit's accuracy lets one tell."""
    return np.abs(reduced_gradient) <= np.maximum(
        10 * point.violation * point.objective.n, 1e-7 * at_risk
    )


def _scale(gainer: np.ndarray, giver: np.ndarray, at_risk: np.ndarray, unit: float) -> np.ndarray:
    sizes = np.maximum(gainer, np.minimum(0.5, unit / at_risk))
    return (at_risk * (1 / sizes + 1 / giver)) ** -0.5


def _tied_directions(
    point: JumpsPoint, tie: TiedSlopes, first: int
) -> tuple[_MassShifts, _MassShifts]:
    """Give the directions of the levels that do not make every move sure, and of the shares."""
    cells = tie.cells
    _, levels, shares = point.parameters
    unit = point.objective.unit
    hazards = tie.cell_levels * tie.cell_shares
    unsure = (hazards > 0) & (hazards < -np.log(_SURE)) & (tie.at_risk > 1e-9 * unit)
    level = np.flatnonzero(cells.sum_by_level(unsure))
    nowhere = np.full(level.size, first + levels.size + shares.size)
    scale = levels[level] / np.sqrt(cells.dated[level])
    of_levels = _MassShifts(first + level, nowhere, scale, np.zeros(level.size, bool))

    behind = tie.share_scale
    positive = shares * behind > 1e-6 * unit
    largest = np.where(cells.knot[:, None] == cells.knot, shares, -1).argmax(axis=1)
    open_ = positive | _costless(point, tie.share_reduced_gradient, behind)
    share = np.flatnonzero(open_ & (largest != np.arange(shares.size)))
    scale = _scale(shares[share], shares[largest[share]], behind[share], unit)
    first += levels.size
    return of_levels, _MassShifts(first + share, first + largest[share], scale, ~positive[share])


def _tied_moves(tie: TiedSlopes, steps: _MassShifts, flat: np.ndarray, first: int) -> np.ndarray:
    """Mark the tied cells whose hazard changes in some flat direction."""
    cells = tie.cells
    _, levels, shares = tie.parameters
    moved = np.zeros(cells.level.size)
    for direction in flat.T * steps.scale:
        change = np.zeros(levels.size + shares.size + 1)
        np.add.at(change, steps.gains - first, direction)
        np.add.at(change, steps.loses - first, -direction)
        of_levels, of_shares = np.split(change[:-1], [levels.size])
        moved += (cells.hazards(of_levels, shares) + cells.hazards(levels, of_shares)) ** 2
    # A direction of length one changes about as many expected entries, spread over the levels.
    changed = moved * tie.response**2 / cells.dated[cells.level]
    return changed * levels.size > _MOVING


def _curvature(
    small: Objective, point: JumpsPoint, keep: np.ndarray, directions: _MassShifts
) -> Float[np.ndarray, "directions directions"]:
    if not (count := directions.gains.size):
        return np.zeros((0, 0))
    if count > MAX_DIRECTIONS:
        raise DataError(
            f"The check would need a Hessian of {count:,} directions, about one for each jump, "
            f"and the limit is {MAX_DIRECTIONS:,}. Check a random part of the subjects, or compare "
            "the fits from several starts."
        )
    assert isinstance(small, AggregatedObjective)
    matrices = padded(point.matrices[:, keep], small.tabulated.width)
    data = small.tabulated.packed
    places = padded(np.stack(directions[:2]), bucket(count, 64))
    if small.tied is None:
        rows = hessian_rows(matrices, data, places)
    else:
        tie = (*point.parameters[1:], small.tied, small.graph)
        rows = tied_hessian_rows(matrices, *tie, data, places)
    return -np.asarray(rows)[:count, :count] * np.outer(directions.scale, directions.scale)


def _flat_directions(curvature: np.ndarray, one_sided: np.ndarray) -> tuple[np.ndarray, float]:
    """Give a basis of the flat directions, in which the one-sided coordinates can only grow."""
    alive = np.ones(len(curvature), bool)
    while alive.any():
        values, vectors = eigh(curvature[np.ix_(alive, alive)])
        flat = vectors[:, values < _FLAT_CURVATURE]
        bounded = one_sided[alive] & (np.square(flat).sum(axis=1) > 1e-8)
        stuck = _never_positive(flat[bounded])
        if not stuck.any():
            basis = np.zeros((alive.size, flat.shape[1]))
            basis[alive] = flat
            return basis, float(values[values >= _FLAT_CURVATURE].min(initial=np.inf))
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
