"""Steps that change the support: which jumps, stays and shares are not zero.

As in the support reduction algorithm (Groeneboom, Jongbloed and Wellner 2008), a cell leaves the
support when it is vanishing and its reduced gradient is negative, and joins it when its reduced
gradient is positive. Neither step is taken if it lowers the likelihood.
"""

import numpy as np

from jaxmsm.nonparametric.algorithms.em_step import em_matrices
from jaxmsm.nonparametric.objectives.base import JumpsPoint
from jaxmsm.nonparametric.objectives.ties import with_shares

_ENTRIES_IN_A_BIN = 10


def drop_vanishing(point: JumpsPoint, below: float, negligible: float = 1e-12) -> JumpsPoint:
    """Zero the cells whose expected moves are ``negligible``, or shrinking and ``below`` this."""
    objective = point.objective
    point = _drop_shares(point, below)
    moves = np.where(point.matrices > 0, point.matrices * point.exposure / objective.unit, np.inf)
    for limit, stays_too in ((below, True), (below * 1e-3, True), (below * 1e-3, False)):
        vanishing = (moves < limit) & (point.reduced_gradient < 0) | (moves < negligible)
        # A stay of 1e-20 can be a likely one for a subject with a small hazard ratio.
        objective.graph.stays(vanishing)[:] &= stays_too
        if not vanishing.any():
            break
        trial = point.moved(objective.graph.normalised(np.where(vanishing, 0, point.matrices)))
        if np.isfinite(trial.log_likelihood) and not trial.reaches(point):
            # Their moves may only need handing to another transition.
            trial = trial.moved(em_matrices(trial))
        if trial.reaches(point):
            return trial
    return point


def add_missing(point: JumpsPoint, tol: float, everywhere: bool) -> JumpsPoint:
    """Raise the cells that ought to grow but are too near zero to do so.

    The convex minorant step does this for most jumps, so unless ``everywhere`` is set,
    only stays and exactly timed jumps are raised.
    """
    objective = point.objective
    graph = point.graph
    point = _add_shares(point, tol)
    wanted = point.kkt_gradient > tol * objective.n / 2
    if not everywhere:
        graph.jumps(wanted)[graph.unseen] = False
    if not wanted.any():
        return point
    # An exactly timed jump has a curvature of about Y² over the number of entries in its bin.
    newton = (
        _ENTRIES_IN_A_BIN
        * objective.unit
        * point.reduced_gradient
        / (point.exposure + objective.unit) ** 2
    )
    highest = np.full(wanted.shape, 1e-2)
    np.clip(graph.jumps(newton), 0, 1e-2, out=graph.jumps(highest), where=objective.timed)
    for fraction in (1, 1e-2, 1e-4, 1e-6):
        size = fraction * highest
        low = wanted & (point.matrices < size / 10)
        if not low.any():
            break
        trial = point.moved(graph.normalised(np.where(low, size, point.matrices)))
        if trial.log_likelihood > point.log_likelihood:
            return trial
    return point


def _drop_shares(point: JumpsPoint, below: float) -> JumpsPoint:
    if (tie := point.tie) is None:
        return point
    shares = point.parameters.shares
    few = shares * tie.share_scale < below * point.objective.unit
    if not (vanishing := few & (shares > 0) & (tie.share_reduced_gradient < 0)).any():
        return point
    fewer = tie.cells.normalised(np.where(vanishing, 0, shares))
    trial = point.moved(parameters=with_shares(point.parameters, fewer, tie.cells, tie.response))
    return trial if trial.reaches(point) else point


def _add_shares(point: JumpsPoint, tol: float) -> JumpsPoint:
    if (tie := point.tie) is None:
        return point
    shares = point.parameters.shares
    wanted = (tie.share_reduced_gradient > 0) & (tie.residuals[1] > tol / 2)
    # Beside a huge level, the least share is a large hazard.
    for size in np.geomspace(1e-2, 1e-8 / point.parameters.levels.max(initial=1), 8):
        if not (low := wanted & (shares < size / 10)).any():
            break
        raised = tie.cells.normalised(np.where(low, size, shares))
        trial = point.moved(parameters=point.parameters._replace(shares=raised))
        if trial.log_likelihood > point.log_likelihood:
            return trial
    return point
