"""Profile likelihoods: the best objective that is left when something is held away from the fit.

A parameter's profile interval has the values at which that objective is within chi-squared / 2 of
the maximum (Venzon and Moolgavkar 1988).
"""

from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from jaxmsm.fitting.boundaries import NEAR_ZERO
from jaxmsm.fitting.objective import Point
from jaxmsm.fitting.search import Search, maximise
from jaxmsm.process.constraints import jacobian, natural
from jaxmsm.process.part import is_zero

# The smoothing and the steps in time stay as the fit chose them.
_REFIT = Search(tol=1e-5, max_iter=100, checks_steps=False, tunes=False)
# An end is infinite if it is further than this from the estimate, in the log intensities.
_MOST_TRIALS, _FARTHEST = 40, 18.0


def profile_interval(point: Point, row: int, std_error: float, level: float) -> list[float]:
    """Give both ends of a named parameter's interval, on its link scale. Either may be infinite.

    ``std_error`` is on that scale too, and is NaN if the estimate has none.
    """
    process, wanted = point.process, np.sqrt(chdtri(1, 1 - level))
    parameter, near = process.parameters[row], point
    slopes = jacobian(process, point.vector)[:, row]
    at_zero = parameter.coordinate >= 0 and is_zero(point.vector)[parameter.coordinate]
    if at_zero:  # Start from where the rate explains next to no moves.
        its_value = np.arange(len(point.vector)) == parameter.coordinate
        near = replace(point, vector=np.where(its_value, NEAR_ZERO, point.vector))
    centre = process.on_links(near.vector)[row]
    unit = np.abs(slopes).max()

    def root_of_loss(link: float, near: Point) -> tuple[float, Point]:
        """Refit with the parameter held. Give the root of twice the loss, and the fit."""
        value = float(natural(process, np.full(len(process.names), link))[row])
        fixed = {**point.constraints.fixed, process.names[row]: value}
        held = replace(point.constraints, fixed=fixed)
        first = replace(near, constraints=held, held=near.held & held.free).moved_to(near.vector)
        refit = maximise(_REFIT, first).point if first.objective > -np.inf else first
        return np.sqrt(2 * max(point.objective - refit.objective, 0.0)), refit

    def end(sign: float, near: Point) -> float:
        """Step outwards by secants until the loss is too great, and then keep to that bracket."""
        inner, outer, last = 0.0, np.inf, (0.0, 0.0)
        reach = min(wanted * std_error, 3 * unit) if std_error > 0 else unit
        for _ in range(_MOST_TRIALS):
            root, refit = root_of_loss(centre + sign * reach, near)
            if abs(root - wanted) < 1e-4:
                break
            inner, outer, near = (reach, outer, refit) if root < wanted else (inner, reach, near)
            if inner > _FARTHEST * unit or (parameter.link != "identity" and inner > _FARTHEST):
                return sign * np.inf
            with np.errstate(all="ignore"):
                secant = reach + (wanted - root) * (reach - last[0]) / (root - last[1])
            furthest, last = min(outer, 2.5 * reach), (reach, root)
            reach = secant if inner < secant < furthest else (inner + furthest) / 2
        return float(centre + sign * reach)

    return [-np.inf if at_zero else end(-1.0, near), end(1.0, near)]
