"""One stay in a state: how long it lasts and what ends it. And the shares in the long run.

A stay is a walk in which nobody leaves any other state. So it follows intensities that change, and
whatever parts the process has.
"""

import numpy as np

from jaxmsm.arrays import Floats, Ints
from jaxmsm.errors import NoValueError
from jaxmsm.model.labels import listed
from jaxmsm.prediction.continuous import ContinuousCurves
from jaxmsm.prediction.stepwise import Ask

_FOR_EVER = np.array([np.inf])
# A stay's quantiles are sought between these powers of 2 times the follow-up, in turn.
_SHORTEST, _LONGEST = -20, (0, 3, 7, 20)
_SETTLED = 1e-7


def _in(curves: ContinuousCurves, state: int) -> tuple[ContinuousCurves, tuple[int, ...]]:
    """Give the curves of those who just entered, unless told otherwise, and the other states."""
    others = tuple(k for k in range(len(curves.model.states)) if k != state)
    entering = curves.process.beginning is not None and "stayed" not in curves.conditions
    return curves.given(stayed=0.0) if entering else curves, others


def next_states(curves: ContinuousCurves, start: float, state: int) -> Floats:
    """Give the chance that each state is the next."""
    curves, others = _in(curves, state)
    return np.asarray(curves._at_any_times(start, _FOR_EVER, Ask(None, others))[0, state])


def mean_stay(curves: ContinuousCurves, start: float, state: int, end: float = np.inf) -> float:
    curves, others = _in(curves, state)
    return float(curves.time_before(start, np.array([end]), others)[0, state])


def _hazards(curves: ContinuousCurves, start: float, state: int, stays: Floats) -> Floats:
    """Give minus the log of the chance of staying so long."""
    curves, others = _in(curves, state)
    staying = curves._at_any_times(start, start + stays, Ask(None, others))[:, state, state]
    return np.maximum.accumulate(-np.log(np.maximum(staying, 1e-300)))


def stays_to_try(curves: ContinuousCurves, start: float, state: int, chances: Floats) -> Floats:
    """Give lengths of stay that reach well past these quantiles, and are close around each."""
    for longest in _LONGEST:
        stays = (curves.end - curves.origin) * 2 ** np.arange(_SHORTEST, longest + 0.1, 0.25)
        if _hazards(curves, start, state, stays)[-1] > -4 * np.log1p(-chances.max()):
            break
    found = quantiles(curves, start, state, chances, stays)
    near = np.outer(found[np.isfinite(found) & (found > 0)], 2 ** np.linspace(-0.125, 0.125, 33))
    return np.union1d(stays, near)


def quantiles(
    curves: ContinuousCurves, start: float, state: int, chances: Floats, stays: Floats
) -> Floats:
    """Interpolate between some ``stays``, on the scales on which a Weibull is a straight line."""
    logs = np.log(np.maximum(_hazards(curves, start, state, stays), 1e-300))
    return np.exp(np.interp(np.log(-np.log1p(-chances)), logs, np.log(stays), -np.inf, np.inf))


def time_to_settle(curves: ContinuousCurves, start: float) -> float:
    """Give a time by which the chances of the states have long stopped changing."""
    length, last = curves.end - curves.origin, curves._breaks.max(initial=max(curves.end, start))
    model = curves.model
    for_ever = np.asarray((model.reachable.T | ~model.reachable).all(axis=1))[model.sources]
    with np.errstate(divide="ignore", invalid="ignore"):
        drift = np.diff(np.log(curves.rates(last + length * np.array([1.0, 2.0]))), axis=0)[0]
    if len(drift := drift[for_ever & np.isfinite(drift)]) and np.ptp(drift) > 1e-6:
        raise NoValueError(
            f"Subjects move among {listed(_labels(curves, model.sources[for_ever]))} for ever, at "
            "intensities that go on changing past the follow-up, so there is no long run. Ask for "
            "state_probabilities at a time, or use fit_piecewise, whose last period has no end."
        )
    # The cells of exact stays leave a larger error.
    settled = 1e-4 if curves.process.clocked else _SETTLED
    for longest in _LONGEST:
        times = last + length * 2.0 ** np.array([longest - 1, longest])
        if np.ptp(curves.probabilities(start, times), axis=0).max() < settled:
            return float(last + 2 * (times[1] - last))
    raise NoValueError(
        "The chances of the states still change after a million follow-ups, so there is no long "
        "run. Ask for state_probabilities at a time."
    )


def _labels(curves: ContinuousCurves, states: Ints) -> list[object]:
    return [curves.model.states[k] for k in np.unique(states)]
