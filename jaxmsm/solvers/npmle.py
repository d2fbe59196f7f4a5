"""The default solver, which climbs until the KKT conditions hold.

EM finds the hill, convex minorant steps find which jumps are not zero, and L-BFGS
finishes on those. No step is taken unless the likelihood is at least as high after it.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jaxmsm.solvers import working_set
from jaxmsm.solvers.icm import icm
from jaxmsm.solvers.polish import polish
from jaxmsm.solvers.settle import Anchors, settle
from jaxmsm.solvers.support import lift, prune
from jaxmsm.solvers.surface import Point

KN = dict(
    em=5,
    icm=15,
    minstep=0.2,
    steps=40,
    rounds=2,
    prune=1e-3,
    rel=0.01,
    wrel=0.03,
    wsteps=20,
    wrounds=2,
)
_TIDYINGS = 4
_PATIENCE = 30


def npmle(anchors: Anchors | None, point: Point, tol: float, warm: bool = False) -> Iterator[Point]:
    """Yield ever higher points, until many in a row gain nothing.

    A ``warm`` start is already near a maximum. With ``anchors``, a point that meets the
    conditions first has its dust swept and its jumps settled, and must then meet them again.
    """
    climb = _on_working_sets if isinstance(point.surface, working_set.Sparse) else _on_all_bins
    points = climb(point, tol, warm)
    tidyings, idle, least = 0, 0, point.violation
    while idle < _PATIENCE:
        new = next(points)
        if anchors is not None and new.violation <= tol and tidyings < _TIDYINGS:
            new, tidyings = settle(prune(new, 1e-6), anchors), tidyings + 1
            points = climb(new, tol, True)
        idle = idle + 1 if point.reaches(new) and new.violation >= least else 0
        least = min(least, new.violation)
        if new.log_likelihood < point.log_likelihood:  # By rounding alone.
            new = replace(new, log_likelihood=point.log_likelihood)
        yield (point := new)


def _em(point: Point) -> Point:
    trial = point.moved(point.surface.em_update(point))
    return trial if trial.reaches(point) else point


def _opening(point: Point) -> Iterator[Point]:
    for _ in range(KN["em"]):
        yield (point := _em(point))
    for _ in range(KN["icm"]):
        point, step = icm(point)
        yield (point := _em(point))
        if step < KN["minstep"]:
            return


def _regrow(point: Point, tol: float, rounds: int) -> Iterator[Point]:
    """Bring in the entries that are missing."""
    step = 1.0
    for _ in range(rounds):
        point, step = icm(lift(point, tol, everywhere=step == 0))
        yield (point := _em(point))


def _finish(point: Point, steps: int, target: float) -> Point:
    return _em(polish(prune(point, KN["prune"]), steps, target))


def _on_all_bins(point: Point, tol: float, warm: bool) -> Iterator[Point]:
    for point in () if warm else _opening(point):  # noqa: B020
        yield point
    while True:
        yield (point := _finish(point, KN["steps"], max(tol / 3, KN["rel"] * point.violation)))
        for point in _regrow(point, tol, KN["rounds"]):  # noqa: B020
            yield point


def _last(points: Iterator[Point], point: Point) -> Point:
    for point in points:  # noqa: B020, B007
        pass
    return point


def _on_working_sets(point: Point, tol: float, warm: bool) -> Iterator[Point]:
    surface = point.surface
    while True:
        keep = working_set.promising(point, tol)
        inner = surface.on_bins(keep).evaluate(point.entries[:, keep], point.beta)
        inner = _last(_regrow(inner, tol, KN["wrounds"]) if warm else _opening(inner), inner)
        target = max(tol / 3, KN["wrel"] * min(point.violation, inner.violation))
        inner, warm = _finish(inner, KN["wsteps"], target), True
        point = surface.evaluate(working_set.spread(inner.entries, keep, surface.graph), inner.beta)
        yield point
