"""Maximise a penalised likelihood.

The search takes steps in a `trust_region`. Between steps, `tuning` moves the smoothing, and
`boundaries` looks for rates that vanish and coefficients that run off. At the end `halving` checks
the steps in time.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from jaxmsm.fitting import halving
from jaxmsm.fitting.boundaries import Boundaries
from jaxmsm.fitting.loop import Solution, iterate
from jaxmsm.fitting.objective import Point
from jaxmsm.fitting.trust_region import NEAR, SLOW, TrustRegion, is_power_of_two
from jaxmsm.fitting.tuning import Tuning

# A change in a curve's degrees of freedom.
_NEARLY_SETTLED = 0.3
# On the way to the maximum, the steps in time may leave this error in the log-likelihood.
_HARMLESS = 0.2
# A search that gains less than this in so many steps is following a ridge that has no top.
_CREEPING, _PATIENCE = 1e-2, 50


@dataclass(frozen=True)
class Search:
    """When to stop, and whether to check the steps in time and to tune the smoothing.

    Once the smoothing has nearly settled, ``finer`` may give the point in a model with more detail.
    """

    tol: float
    max_iter: int
    checks_steps: bool = True
    tunes: bool = True
    finer: Callable[[Point], Point | None] | None = None


Solver = Callable[[Search, Point, Callable[[Point], None] | None], Solution[Point]]


def finished(_: Point | None, point: Point) -> bool:
    return point.step_error is not None


def maximise(
    search: Search, first: Point, observe: Callable[[Point], None] | None = None
) -> Solution[Point]:
    """Update until no score per subject exceeds ``tol``, and a further step would gain nothing."""
    region = TrustRegion(first)
    first = region.scaled(first)
    return iterate(first, _updates(search, first, region), finished, search.max_iter, observe)


def _updates(search: Search, point: Point, region: TrustRegion) -> Iterator[Point]:
    tuning = Tuning(point)
    boundaries = Boundaries(point)
    earlier = -np.inf
    while not region.collapsed:
        if search.tunes and region.inside and tuning.after is not point.at:
            point = tuning.update(point)
            region.widen(NEAR)
        if search.finer and tuning.change < _NEARLY_SETTLED:
            if (refined := search.finer(point)) is not None:
                point.likelihood.layout.forget_blocks()
                region = TrustRegion(refined)
                yield from _updates(search, region.scaled(refined), region)
                return
            search = replace(search, finer=None)

        model = region.model(point)
        if region.is_level(point, model, search.tol):
            point, done = _at_the_top(search, point, region, tuning, boundaries)
            if done:
                yield point
                return
            continue

        point, moved = region.step(point, model)
        if not moved:
            continue
        if search.checks_steps and region.count >= SLOW and is_power_of_two(region.count):
            # A search that takes long may be making use of the errors of its steps in time.
            point = _with_finer_steps(point, region, tuning, _HARMLESS)[0]
        if changed := boundaries.reached(point, model.variances):
            point, region.correction[:] = changed, 0.0
        yield (point := region.refreshed(point, len(model.slopes)))
        if region.count % (_PATIENCE + len(model.slopes)) == 0:
            if abs(point.objective - earlier) < _CREEPING:
                return
            earlier = point.objective


def _at_the_top(
    search: Search, point: Point, region: TrustRegion, tuning: Tuning, boundaries: Boundaries
) -> tuple[Point, bool]:
    """Settle the smoothing, then the boundaries, then the steps in time. Say if all were so."""
    if search.tunes and not tuning.settled:
        return tuning.update(point), False
    if changed := boundaries.revived(point, search.tol) or boundaries.with_zeros(point):
        region.widen(1.0)
        return changed, False
    finer, error = point, np.nan
    if search.checks_steps:
        finer, error = _with_finer_steps(point, region, tuning)
    if finer.likelihood.fineness == point.likelihood.fineness:
        return replace(finer, step_error=error), True
    region.widen(NEAR)
    return finer, False


def _with_finer_steps(
    point: Point, region: TrustRegion, tuning: Tuning, allowed: float = 0.0
) -> tuple[Point, float]:
    """Give the point with steps in time that are fine enough there, and their error."""
    layout = point.likelihood.layout
    fineness = point.likelihood.fineness
    if layout.stiff.any():  # Those chains may have been stiff only on the way here.
        gentle = point.on(point.likelihood.on(replace(layout, stiff=layout.stiff & False)))
        point = gentle if gentle.likelihood.layout.stiff.sum() < layout.stiff.sum() else point
    finer, error = halving.refine(point.at, point.vector, allowed=allowed, metric=region.metric)
    if finer.layout is not point.likelihood.layout:
        point.likelihood.layout.forget_blocks()
    if finer is not point.likelihood:
        refined = point.on(finer)
        point, error = (refined, error) if np.isfinite(refined.objective) else (point, np.inf)
    if point.likelihood.fineness != fineness:
        tuning.loosen()
    return point, error
