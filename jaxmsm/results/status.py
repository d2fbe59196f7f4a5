"""The status of a row in a table, which says what its estimate and its interval mean.

    fixed         the model or the user gave it
    out of reach  it is the shape of a stay, at the end of what its phases can follow
    collapsed     it is the spread of an outcome, in a state that has gathered on one value
    boundary      it is a rate or a chance of 0, or a chance of 1
    infinite      the likelihood rises for ever as it grows in size
    undetermined  other values fit as well
    unbounded     it is a rate, and an infinite one fits about as well
    few clusters  too few clusters carry it for a robust standard error
    ok            it has a Wald interval, on its link scale

A row has the first of these that holds.
"""

from collections.abc import Mapping

import numpy as np

from jaxmsm.fitting.covariance import RUNS_OFF, STILL
from jaxmsm.process.part import is_zero
from jaxmsm.results.maximum import Maximum

_IN_ORDER = (
    "fixed",
    "out of reach",
    "collapsed",
    "boundary",
    "infinite",
    "undetermined",
    "unbounded",
    "few clusters",
)
# With this standard error in its logit, a chance's interval covers nearly all from 0 to 1.
_UNSETTLED, _NEAR_BOUND = 4.0, 1e-3
# Hazards over the whole follow-up that mean that nobody moves, and that everybody does.
_NOBODY, _EVERYBODY = 1e-3, 10.0


def decide(marks: Mapping[str, np.ndarray]) -> np.ndarray:
    """Give each row's status, from marks of the rows for which each status holds."""
    statuses = [status for status in _IN_ORDER if status in marks]
    return np.select([marks[status] for status in statuses], statuses, "ok")


def of_parameters(maximum: Maximum, errors: np.ndarray) -> dict[str, np.ndarray]:
    """Mark the named parameters, given their standard errors on the link scales."""
    process, covariance = maximum.process, maximum.covariance

    def by_row(of_values: np.ndarray) -> np.ndarray:
        return np.append(of_values, np.zeros(1, of_values.dtype))[process.coordinates]

    is_chance = process.links == "logit"
    is_level = by_row(process.is_level)
    is_effect = process.coefficient_rows
    at_bounds = by_row(process.at_bounds(maximum.vector))
    unknown = np.where(is_effect, by_row(covariance.open), np.isnan(errors))
    # A rate's link is in units of log intensity, and so is any other parameter's own value.
    drift = np.where(
        process.links == "log",
        maximum.slopes_along(covariance.drift[None])[0],
        by_row(covariance.drift),
    )
    # A coefficient may run off together with many others, and so have a small share of the drift.
    runs = unknown & (np.abs(drift) > np.where(is_effect, RUNS_OFF / 10, RUNS_OFF)) & ~is_chance
    vague = unknown | (is_chance & (errors >= _UNSETTLED))
    sure = is_chance & vague & (np.abs(maximum.links) > -np.log(_NEAR_BOUND))
    marks = {
        "fixed": maximum.constraints.is_fixed,
        "boundary": sure | (is_level & (by_row(is_zero(maximum.vector)) | (runs & (drift < 0)))),
        "infinite": runs & (is_level | (process.links == "identity")),
        "undetermined": vague | (errors > process.field("vague")) | by_row(_sped_up(maximum)),
        "unbounded": maximum.open_ends.any(axis=0),
    }
    return {status: marks.get(status, False) | (at_bounds == status) for status in _IN_ORDER}


def of_coefficients(maximum: Maximum) -> tuple[str, ...]:
    """Give each coefficient's status, as `coefficients` words it: "boundary" if undetermined."""
    process = maximum.process
    statuses = decide(of_parameters(maximum, np.zeros(len(process.parameters))))
    first_rows = np.argmax(
        process.coordinates == np.arange(len(maximum.vector))[process.coefficients, None], axis=1
    )
    return tuple(np.where(statuses == "undetermined", "boundary", statuses)[first_rows].tolist())


def of_intensities(
    maximum: Maximum,
    times: np.ndarray,
    columns: np.ndarray,
    by_group: np.ndarray,
    length: float,
    is_mean: bool,
) -> dict[str, np.ndarray]:
    """Mark one subject's intensities in each period of a piecewise fit, [periods, transitions].

    If the likelihood rises for ever, the search stopped somewhere along that drift. An intensity
    that does not change along it is determined. One that does has run to zero or to infinity, or
    lies between a group that has and a group that has not, at a value that shows only where the
    search stopped. A subject who ``is_mean`` is such a blend of groups. ``by_group`` marks the
    transitions with an infinite coefficient, and ``length`` is that of the follow-up.
    """
    process = maximum.process
    vector = maximum.vector
    drift = maximum.covariance.drift
    logs, onward = (process.log_intensities(x, times, columns) for x in (vector, vector + drift))
    # Release 0.1.0 saved a small drift of the baseline as zero, so only a large one shows.
    still = np.where(drift[process.family.places] == 0, RUNS_OFF, STILL)
    drifts, hazards = onward - logs, logs + np.log(length)
    vanished = (drifts < -RUNS_OFF) & ((hazards < np.log(_NOBODY)) | ~by_group)
    endless = (drifts > RUNS_OFF) & ((hazards > np.log(_EVERYBODY)) | ~by_group)
    between = by_group & (np.abs(drifts) > still) & (is_mean | ~(vanished | endless))
    return {
        "boundary": is_zero(logs) | (vanished & ~between),
        "infinite": endless & ~between,
        "undetermined": between,
    }


def _sped_up(maximum: Maximum) -> np.ndarray:
    """Mark the shapes and effects of transitions that may be infinitely fast throughout."""
    levels = maximum.process.is_level
    acts = maximum.process.transitions
    everyone = (x.direction for x in maximum.limits if not x.direction[~levels].any())
    fast = sum(everyone, np.zeros(len(levels))) > 0
    wholly = acts[levels & fast].any(axis=0) & ~acts[levels & ~fast].any(axis=0)
    return maximum.process.only_of(wholly)
