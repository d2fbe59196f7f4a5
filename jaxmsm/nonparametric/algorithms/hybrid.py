"""The default solver: a hybrid of EM and convex minorant steps, finished by L-BFGS.

EM is sure to climb but slow, and never revives a jump of zero. Convex minorant steps find which
jumps are not zero. Alternating the two is the hybrid algorithm of Wellner and Zhan (1997). Once
the support is about right, L-BFGS converges on it far faster than either:

    open with EM and convex minorant steps
    repeat: postpone and drop jumps; L-BFGS on the rest; add missing jumps by convex minorant steps

Each round is made on a `working_set` of the bins, and judged on the full grid. No step is taken
unless the likelihood is as high after it, within rounding.
"""

from collections.abc import Iterator
from itertools import count

import numpy as np

from jaxmsm.core.discrete.graph import Matrices
from jaxmsm.nonparametric.algorithms import working_set
from jaxmsm.nonparametric.algorithms.convex_minorant import convex_minorant_step
from jaxmsm.nonparametric.algorithms.dated_entries import postpone_first_entrants, search_levels
from jaxmsm.nonparametric.algorithms.em_step import em_step
from jaxmsm.nonparametric.algorithms.innermost import InnermostEnds, postpone_jumps, postponed
from jaxmsm.nonparametric.algorithms.lbfgs import lbfgs
from jaxmsm.nonparametric.algorithms.support_reduction import add_missing, drop_vanishing
from jaxmsm.nonparametric.objectives.base import JumpsPoint
from jaxmsm.nonparametric.objectives.evaluation import Parameters
from jaxmsm.nonparametric.objectives.full_grid import BinNumbers, FullGridPoint, on_full_grid

_FIRST_STEPS, _MORE_STEPS, _MOST_STEPS = 40, 15, 200
# A round aims at a violation that is so many times smaller.
_GAIN_IN_A_ROUND = 30
_OPENING_EM = 5
_OPENING_ICM = 6
_STANDARDISINGS = 4
_MOST_IDLE_UPDATES = 30
# In expected moves.
_VANISHING = 1e-3
# Another packing of the data pays only for a large problem, and if it drops enough of the bins.
_MANY_INTERVALS, _MANY_BINS, _WORTH_NARROWING = 4000, 512, 0.85
# L-BFGS aims at this share of the tolerance, since the EM step after it moves the point again.
_SHARE_OF_TOLERANCE = 0.7


def hybrid(
    innermost_ends: InnermostEnds,
    point: JumpsPoint,
    tol: float,
    warm: bool = False,
    standardise: bool = True,
) -> Iterator[JumpsPoint]:
    """Yield ever higher points, until many in a row gain nothing.

    A ``warm`` start is already near a maximum. With ``standardise``, a point that meets the
    conditions first has its vanishing jumps dropped and the others postponed to the ends of their
    innermost intervals, and must then meet them again.
    """
    assert isinstance(point, FullGridPoint)
    points = _climb(innermost_ends, point, tol, warm)
    tries, idle, least = 0, 0, point.violation
    while idle < _MOST_IDLE_UPDATES:
        new = next(points)
        if standardise and new.violation <= tol and tries < _STANDARDISINGS:
            new = _standardised(new, innermost_ends)
            tries = tries + 1
            points = _climb(innermost_ends, new, tol, True)
        idle = idle + 1 if point.reaches(new) and new.violation >= least else 0
        if idle == _MOST_IDLE_UPDATES and (higher := search_levels(new, tol)) is not new:
            new, idle = higher, 0
            points = _climb(innermost_ends, new, tol, True)
        least = min(least, new.violation)
        yield (point := new)


def _standardised(point: FullGridPoint, innermost_ends: InnermostEnds) -> FullGridPoint:
    if (small := drop_vanishing(point.small, _VANISHING)) is not point.small:
        point = FullGridPoint(point.objective, small, point.kept)
    return postpone_jumps(point, innermost_ends)


def _opening(point: JumpsPoint) -> JumpsPoint:
    if not point.objective.weight.size:  # With every path known, one EM step does nearly all.
        return em_step(point)
    for _ in range(_OPENING_EM):
        point = em_step(point)
    for _ in range(_OPENING_ICM):
        point, step = convex_minorant_step(point)
        point = em_step(point)
        if step < 0.2:
            break
    return point


def _regrow(point: JumpsPoint, tol: float) -> JumpsPoint:
    """Bring in the jumps that are missing."""
    point, step = convex_minorant_step(add_missing(point, tol, everywhere=False))
    if step == 0:
        point = em_step(convex_minorant_step(add_missing(point, tol, everywhere=True))[0])
    return point


def _on_support(point: JumpsPoint, innermost_ends: InnermostEnds) -> tuple[JumpsPoint, np.ndarray]:
    """Postpone the jumps, on an objective for their cells alone. Give the bins that it keeps.

    That leaves L-BFGS no flat directions to wander along.
    """
    for matrices in postponed(point, innermost_ends), point.matrices:
        objective, keep = point.objective, point.objective.jumping(matrices)
        large = objective.weight.size > _MANY_INTERVALS or keep.size > _MANY_BINS
        if large and keep.mean() < _WORTH_NARROWING:
            objective = objective.on_bins(keep)
        else:
            keep[:] = True
        objective = objective.confined(point.graph.jumps(matrices)[:, keep] > 0)
        if objective is point.objective and np.array_equal(matrices, point.matrices):
            return point, keep
        if (trial := objective.evaluate(matrices[:, keep], point.parameters)).reaches(point):
            return trial, keep
    return point, np.ones(keep.size, bool)


def _climb(
    innermost_ends: InnermostEnds, point: FullGridPoint, tol: float, warm: bool
) -> Iterator[FullGridPoint]:
    """Yield once for each working set, since only the full grid gives the violation.

    A round that leaves the violation as it was has met a narrow ridge, as a million subjects with
    exact times can make. An EM update gains next to nothing there and steps off it, so from then
    on L-BFGS aims at the tolerance itself, and has the last word.
    """
    on_ridge = False
    for done in count():
        # L-BFGS forgets what it learnt between rounds, so a hard problem needs longer rounds.
        steps = min(_FIRST_STEPS + _MORE_STEPS * max(done - 2, 0), _MOST_STEPS)
        before = point.violation
        found = _on_working_set(innermost_ends, point, tol, steps, warm, on_ridge)
        point = on_full_grid(point.objective, *found)
        warm = True
        on_ridge = on_ridge or abs(point.violation - before) < before / 50
        yield point


def _on_working_set(
    innermost_ends: InnermostEnds,
    point: FullGridPoint,
    tol: float,
    steps: int,
    warm: bool,
    on_ridge: bool,
) -> tuple[Matrices, Parameters, BinNumbers]:
    """Make one round. Give only its estimate, so that the working set's memory is freed."""
    objective = point.objective
    promising = working_set.promising(point, tol)
    keep = promising | objective.dated
    bins = np.flatnonzero(keep)
    smaller = objective.on_bins(keep)
    if objective.tied is not None:
        smaller = smaller.confined(promising[keep] | objective.graph.dated[:, None])
    inner = point.small
    if smaller is not inner.objective:
        inner = smaller.evaluate(point.matrices_in(bins), point.parameters)
    inner = _regrow(inner, tol) if warm else _opening(inner)
    violation = 0 if on_ridge else min(point.violation, inner.violation)
    inner, keep = _on_support(inner, np.logical_or.reduceat(innermost_ends, bins, axis=1))
    inner = postpone_first_entrants(drop_vanishing(inner, _VANISHING))
    inner = lbfgs(inner, steps, max(_SHARE_OF_TOLERANCE * tol, violation / _GAIN_IN_A_ROUND))
    if not on_ridge:
        inner = em_step(inner)
    return inner.matrices, inner.parameters, bins[keep]
