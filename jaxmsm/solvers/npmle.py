"""The default solver, which climbs until the KKT conditions hold.

EM finds the hill, convex minorant steps find which jumps are not zero, and L-BFGS
finishes on those. No step is taken unless the likelihood is as high after it, within rounding.
"""

from collections import deque
from collections.abc import Generator, Iterator
from itertools import count

import numpy as np

from jaxmsm.solvers import working_set
from jaxmsm.solvers.icm import icm
from jaxmsm.solvers.polish import polish
from jaxmsm.solvers.settle import Anchors, settle
from jaxmsm.solvers.support import lift, prune
from jaxmsm.solvers.surface import Point

Climb = Generator[Point, None, Point]
_OPENING_EM = 5
_OPENING_ICM = 6
_TIDYINGS = 4
_PATIENCE = 30


def npmle(
    anchors: Anchors, point: Point, tol: float, warm: bool = False, tidy: bool = True
) -> Iterator[Point]:
    """Yield ever higher points, until many in a row gain nothing.

    A ``warm`` start is already near a maximum. With ``tidy``, a point that meets the conditions
    first has its dust swept and its jumps settled, and must then meet them again.
    """
    climb = _on_working_sets if isinstance(point.surface, working_set.Sparse) else _on_all_bins
    points = climb(anchors, point, tol, warm)
    tidyings, idle, least = 0, 0, point.violation
    while idle < _PATIENCE:
        new = next(points)
        if tidy and new.violation <= tol and tidyings < _TIDYINGS:
            new, tidyings = settle(prune(new, 1e-6), anchors), tidyings + 1
            points = climb(anchors, new, tol, True)
        idle = idle + 1 if point.reaches(new) and new.violation >= least else 0
        least = min(least, new.violation)
        yield (point := new)


def _em(point: Point) -> Point:
    trial = point.surface.evaluate(point.surface.em_update(point), point.em_parameters())
    return trial if trial.reaches(point) else point


def _opening(point: Point) -> Climb:
    for _ in range(_OPENING_EM):
        yield (point := _em(point))
    for _ in range(_OPENING_ICM):
        point, step = icm(point)
        yield (point := _em(point))
        if step < 0.2:
            break
    return point


def _regrow(point: Point, tol: float) -> Climb:
    """Bring in the entries that are missing."""
    point, step = icm(lift(point, tol, everywhere=False))
    yield (point := _em(point))
    point, _ = icm(lift(point, tol, everywhere=step == 0))
    yield (point := _em(point))
    return point


def _finish(point: Point, anchors: Anchors, steps: int, target: float) -> Point:
    """Settling first leaves L-BFGS no flat directions to wander along."""
    return polish(prune(settle(point, anchors), 1e-3), steps, target)


def _ever_longer(first: int) -> Iterator[int]:
    """L-BFGS forgets what it learnt between rounds, which hard problems cannot afford."""
    for done in count():
        yield min(first + 15 * max(done - 2, 0), 200)


def _on_all_bins(anchors: Anchors, point: Point, tol: float, warm: bool) -> Iterator[Point]:
    if not warm:
        point = yield from _opening(point)
    for steps in _ever_longer(40):
        yield (point := _em(_finish(point, anchors, steps, max(tol / 3, point.violation / 100))))
        point = yield from _regrow(point, tol)


def _on_working_sets(anchors: Anchors, point: Point, tol: float, warm: bool) -> Iterator[Point]:
    """Yield once for each working set, since only the full grid gives the violation."""
    surface, stuck = point.surface, False
    for steps in _ever_longer(25):
        promising = working_set.promising(point, tol)
        keep = promising | surface.timed.any(axis=0)
        smaller = surface.on_bins(keep)
        if surface.tied is not None:
            smaller = smaller.moving_unseen_in(promising[keep])
        inner = smaller.evaluate(point.entries[:, keep], point.parameters)
        (inner,) = deque(_regrow(inner, tol) if warm else _opening(inner), maxlen=1)
        held = np.logical_or.reduceat(anchors, np.flatnonzero(keep), axis=1)
        before, warm = point.violation, True
        if stuck:  # On a narrow ridge, an EM update gains next to nothing and steps off it.
            inner = _finish(inner, held, steps, tol / 3)
        else:
            target = max(tol / 3, min(before, inner.violation) / 30)
            inner = _em(_finish(inner, held, steps, target))
        entries = working_set.spread(inner.entries, keep, surface.graph)
        point = surface.evaluate(entries, inner.parameters)
        stuck = stuck or abs(point.violation - before) < before / 50
        yield point
