"""The default solver, which climbs until the KKT conditions hold."""

from collections.abc import Iterator

from jaxmsm.solvers.icm import icm
from jaxmsm.solvers.polish import polish
from jaxmsm.solvers.support import lift, prune
from jaxmsm.solvers.surface import Point

KN = dict(em=5, icm=15, minstep=0.2, steps=40, rounds=2, prune=1e-3, rel=0.01)


def _em(point: Point) -> Point:
    trial = point.moved(point.surface.em_update(point))
    return trial if trial.reaches(point) else point


def npmle(point: Point, tol: float) -> Iterator[Point]:
    for _ in range(KN["em"]):
        yield (point := _em(point))
    for _ in range(KN["icm"]):
        point, step = icm(point)
        yield (point := _em(point))
        if step < KN["minstep"]:
            break
    while True:
        point = prune(point, KN["prune"])
        point = polish(point, KN["steps"], max(tol / 3, KN["rel"] * point.violation))
        yield (point := _em(point))
        step = 1.0
        for _ in range(KN["rounds"]):
            point, step = icm(lift(point, tol, step == 0))
            yield (point := _em(point))
