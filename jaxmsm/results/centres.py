"""What a fit knows of some subjects' centres, apart from those subjects' own records.

That is the prior from which their forecasts start. The fit's posterior for a centre would count
twice the records of any subject who was fitted, so their likelihood is divided out of it, with both
taken as normal. A fit with its data knows those subjects by their ids. A loaded one has no ids, and
knows them by their visit times.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from jaxmsm.arrays import Bools, Floats
from jaxmsm.data.panel import Panel
from jaxmsm.design.matrix import Design
from jaxmsm.fitting.mixture import Mixed, likelihood_of
from jaxmsm.fitting.runtime import numerics
from jaxmsm.model.labels import text_of
from jaxmsm.process.frailty import Frailty
from jaxmsm.results.estimates import Maximum

Normals = tuple[Floats, Floats]
_ROUNDS = 4
# The population's z has a precision of 1. Subjects who leave their centre with much less than that
# know more than the fit did, and so cannot have been fitted.
_LEAST_PRECISION = 0.25


def as_fitted(frailty: Frailty, panel: Panel) -> Normals:
    """Give the fit's mean and deviation of z in each of these subjects' centres."""
    return _looked_up(frailty.known, frailty, panel)


def without_same_ids(
    maximum: Maximum, frailty: Frailty, panel: Panel, fitted: Panel, design: Design
) -> Normals:
    """Give those from the ``fitted`` subjects who are not among these."""
    again = _members(frailty, fitted).isin(_members(frailty, panel))
    if not again.any():
        return as_fitted(frailty, panel)
    everyone = _effects(maximum, fitted, design, np.ones_like(again))
    others = zip(*_divided(maximum, fitted, design, again, everyone), strict=True)
    names = map(text_of, frailty.labelled(fitted)[1])
    return _looked_up(dict(zip(names, others, strict=True)), frailty, panel)


def seen_at(times: Floats, frailty: Frailty, panel: Panel) -> Bools:
    """Mark the subjects of fitted centres whose second visit is at one of the fitted ``times``."""
    second, seen = np.flatnonzero(panel.first & ~panel.last) + 1, np.zeros(len(panel.ids), bool)
    seen[panel.subject[second]] = np.isin(panel.time[second], times)
    fitted = (as_fitted(frailty, panel)[1] != 1)[frailty.groups(panel)]
    return np.asarray(fitted & seen)


def without(
    maximum: Maximum, frailty: Frailty, panel: Panel, design: Design, again: Bools
) -> Normals:
    """Give `as_fitted`, without the records of the subjects who come ``again``."""
    means, sds = as_fitted(frailty, panel)
    again = again & (sds != 1)[frailty.groups(panel)]
    return _divided(maximum, panel, design, again, (means, sds)) if again.any() else (means, sds)


def _looked_up(known: Mapping[str, Any], frailty: Frailty, panel: Panel) -> Normals:
    names = map(text_of, frailty.labelled(panel)[1])
    means, sds = np.transpose([known.get(name, (0.0, 1.0)) for name in names])
    return means, sds


def _members(frailty: Frailty, panel: Panel) -> pd.MultiIndex:
    groups, labels = frailty.labelled(panel)
    return pd.MultiIndex.from_arrays([[*map(text_of, x)] for x in (panel.ids, labels[groups])])


def _effects(
    maximum: Maximum, panel: Panel, design: Design, used: Bools, prior: Normals | None = None
) -> Normals:
    """Give each centre's posterior from the subjects who are ``used``."""
    only, process = replace(panel, weights=panel.weights * used), maximum.process
    with numerics():
        mixed = cast(Mixed, likelihood_of(only, design, replace(process, predicting=bool(prior))))
        mixed = mixed if prior is None else mixed.starting_from(*prior)
        return cast(Mixed, mixed.at(maximum.vector, False).likelihood).effects(maximum.vector)


def _divided(
    maximum: Maximum, panel: Panel, design: Design, again: Bools, known: Normals
) -> Normals:
    """Find the prior that the records of those who come ``again`` turn into the ``known``."""

    def natural(means: Floats, sds: Floats) -> Floats:
        return np.array([means, np.ones(len(means))]) / sds**2

    prior = known
    for _ in range(_ROUNDS):
        posterior = _effects(maximum, panel, design, again, prior)
        shift, precision = natural(*prior) + natural(*known) - natural(*posterior)
        fitted = precision >= _LEAST_PRECISION
        shift, precision = np.where(fitted, [shift, precision], natural(*known))
        prior = shift / precision, precision**-0.5
    return prior
