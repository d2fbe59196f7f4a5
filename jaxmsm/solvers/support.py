"""Steps that change which entries and shares are zero. None of them lowers the likelihood."""

import numpy as np

from jaxmsm.solvers.surface import Point
from jaxmsm.solvers.tied import TiedPoint

_ENTRIES = 10


def prune(point: Point, below: float) -> Point:
    """Zero the shrinking entries that carry fewer expected moves than ``below``."""
    surface, point = point.surface, _prune_shares(point, below)
    moves = np.where(point.entries > 0, point.entries * point.exposure / surface.unit, np.inf)
    for limit, stays_too in ((below, True), (below * 1e-3, True), (below * 1e-3, False)):
        vanishing = (moves < limit) & (point.excess < 0) | (moves < 1e-12)
        # A stay of 1e-20 can be a likely one for a subject with a small hazard ratio.
        surface.graph.split(vanishing)[1][:] &= stays_too
        if not vanishing.any():
            break
        trial = point.moved(surface.graph.normalised(np.where(vanishing, 0, point.entries)))
        if np.isfinite(trial.log_likelihood) and not trial.reaches(point):
            # Their moves may only need handing to another transition.
            trial = trial.moved(surface.em_update(trial))
        if trial.reaches(point):
            return trial
    return point


def lift(point: Point, tol: float, everywhere: bool) -> Point:
    """Give a foothold to entries that ought to grow but are too near zero to do so.

    The convex minorant step does this for most jumps, so unless ``everywhere`` is set,
    only stays and exactly timed jumps are lifted.
    """
    surface, graph, point = point.surface, point.surface.graph, _lift_shares(point, tol)
    wanted = point.judged_excess > tol * surface.n / 2
    if not everywhere:
        graph.split(wanted)[0][~graph.exact[graph.target]] = False
    if not wanted.any():
        return point
    # An exactly timed jump has a curvature of about Y² over the number of entries in its bin.
    newton = _ENTRIES * surface.unit * point.excess / (point.exposure + surface.unit) ** 2
    highest = np.full(wanted.shape, 1e-2)
    np.clip(graph.split(newton)[0], 0, 1e-2, out=graph.split(highest)[0], where=surface.timed)
    for fraction in (1, 1e-2, 1e-4, 1e-6):
        height = fraction * highest
        low = wanted & (point.entries < height / 10)
        if not low.any():
            break
        trial = point.moved(graph.normalised(np.where(low, height, point.entries)))
        if trial.log_likelihood > point.log_likelihood:
            return trial
    return point


def _prune_shares(point: Point, below: float) -> Point:
    if not isinstance(point, TiedPoint):
        return point
    shares = point.parameters.shares
    few = shares * point.share_scale < below * point.surface.unit
    if not (vanishing := few & (shares > 0) & (point.share_excess < 0)).any():
        return point
    pruned = point.cells.normalised(np.where(vanishing, 0, shares))
    trial = point.surface.evaluate(point.entries, point.with_shares(pruned))
    return trial if trial.reaches(point) else point


def _lift_shares(point: Point, tol: float) -> Point:
    if not isinstance(point, TiedPoint):
        return point
    shares = point.parameters.shares
    wanted = (point.share_excess > 0) & (point.residuals[1] > tol / 2)
    # Beside a huge level, the least share is a large hazard.
    for height in np.geomspace(1e-2, 1e-8 / point.parameters.levels.max(initial=1), 8):
        if not (low := wanted & (shares < height / 10)).any():
            break
        lifted = point.cells.normalised(np.where(low, height, shares))
        trial = point.surface.evaluate(point.entries, point.parameters._replace(shares=lifted))
        if trial.log_likelihood > point.log_likelihood:
            return trial
    return point
