"""From the ``init`` of a fit in continuous time to the first point of its search."""

import numpy as np

from jaxmsm.arrays import Unchecked
from jaxmsm.errors import ModelError
from jaxmsm.fitting.likelihood import Likelihood
from jaxmsm.fitting.objective import Point
from jaxmsm.process.constraints import Constraints, natural
from jaxmsm.process.family import Family
from jaxmsm.results.continuous import ContinuousFit
from jaxmsm.results.fit import Fit

# From an earlier fit with other parameters, no intensity starts further than this from the crude.
_FARTHEST = 8.0


def start_from(init: Unchecked, likelihood: Likelihood, constraints: Constraints) -> Point:
    """Start from the crude rates, from values by name, or from as much of a fit as carries over."""
    process = constraints.process
    if init is None or hasattr(init, "items"):
        vector = constraints.start if init is None else constraints.starting_at(init)
        return Point.first(likelihood, constraints, vector)
    if not isinstance(init, Fit):
        raise ModelError(
            f'init is an earlier fit, or values by name such as {{"{process.names[0]}": 0.1}}, and '
            f"not {init!r:.80}."
        )
    if not set(init.model.transitions) & set(process.model.transitions):
        raise ModelError("The fit given as init has none of this model's transitions.")
    names = dict(zip(process.keys, process.names, strict=True))
    if not isinstance(init, ContinuousFit):
        rows = init.coefficients().query("status == 'ok'").itertuples()
        values = {("effect", f"{x.from_state}->{x.to_state}: {x.term}"): x.estimate for x in rows}
        known = {names[key]: value for key, value in values.items() if key in names}
        return Point.first(likelihood, constraints, constraints.starting_at(known))

    earlier = init._maximum
    same = earlier.process.keys == process.keys and not earlier.covariance.drift.any()
    vector = earlier.vector if same else earlier.restart
    found = natural(earlier.process, earlier.process.on_links(vector))
    # A rate means another thing under another shape or formula, so the curve is matched instead.
    matched = isinstance(process.family, Family) and not (same and np.isfinite(found).all())
    kept = set(process.keys[len(process.family.start) :] if matched else process.keys)
    known = {
        names[key]: x for key, x in zip(earlier.process.keys, found, strict=True) if key in kept
    }
    start = constraints.starting_at({name: x for name, x in known.items() if np.isfinite(x)}).copy()
    if matched:
        start[: len(process.family.start)] = _values_matching_curves(init, vector, likelihood)
    point = Point.first(likelihood, constraints, constraints.solved(start))
    if same and earlier.process.ridge.chosen.tolist() == point.ridge.chosen.tolist():
        strengths = np.where(point.ridge.chosen, earlier.strengths, point.ridge.strengths)
        point = point.with_strengths(strengths)
    return point


def _values_matching_curves(
    fit: ContinuousFit, vector: np.ndarray, likelihood: Likelihood
) -> np.ndarray:
    """Give the family's values whose log intensities are nearest those of a fit's mean subject."""
    family, model = likelihood.process.family, likelihood.process.model
    times = np.union1d(np.linspace(*likelihood.study.panel.span, 201)[1:], family.breaks)
    first, last = fit._sample.span
    inside = np.clip(times, first + 1e-9 * (last - first), last)
    columns = fit._profile(None).of_each(inside)[:, 0]
    logs = fit._process.log_intensities(vector, inside, columns)
    values = family.start.copy()
    for k, transition in enumerate(model.transitions):
        if transition in fit.model.transitions:
            wanted = logs[:, fit.model.transitions.index(transition)] - family.offsets[k]
            basis, places = family.basis_of(k, times)
            values[places] = np.linalg.lstsq(basis, np.clip(wanted, -_FARTHEST, _FARTHEST))[0]
    return values
