"""What a fit knows of some subjects' centres, apart from those subjects' own records.

This knowledge is the prior from which their forecasts start. The fit's posterior for a centre would
count twice the records of any subject who was fitted, so their likelihood is divided out of it,
with both taken as normal. A fit with its data knows those subjects by their ids. A loaded one has
no ids, and knows them by their visit times.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd

from jaxmsm.arrays import Bools, Floats
from jaxmsm.data.panel import Panel
from jaxmsm.design.matrix import Design
from jaxmsm.errors import DataError
from jaxmsm.fitting.mixture import Mixed, likelihood_of
from jaxmsm.fitting.runtime import numerics
from jaxmsm.model.labels import text_of
from jaxmsm.prediction.continuous import ContinuousCurves
from jaxmsm.process.roles import Normals, RandomEffect
from jaxmsm.results.fit import Fit

_ROUNDS = 4
# The population's z has a precision of 1. Subjects who leave their centre with much less than that
# know more than the fit did, and so cannot have been fitted.
_LEAST_PRECISION = 0.25


def priors_of_centres(
    fit: Fit, panel: Panel, design: Design, new: bool | None, insist: bool
) -> Normals | None:
    """Give the mean and the deviation of z in each of these subjects' centres, if there are any.

    ``new`` tells a loaded fit whether these subjects were fitted. If it cannot tell by itself, it
    refuses them only where it must ``insist``.
    """
    effect = fit._process.random_effect
    if effect is None or effect.column is None:
        return None
    curves = cast(ContinuousCurves, fit._mean_subject._curves)
    groups, labels = effect.groups(panel)
    if fit._panel is not None and fit._design is not None:
        return _looked_up(_without_same_ids(curves, effect, panel, fit._panel, fit._design), labels)
    known = _looked_up(effect.known, labels)
    times = curves.risk_sets.times
    again = (known[1] != 1)[groups] & (not new)
    if new is None:
        second = np.flatnonzero(panel.first & ~panel.last) + 1
        again &= (
            np.bincount(panel.subject[second], np.isin(panel.time[second], times), len(again)) > 0
        )
        if insist and again.any() and 2 * len(times) < fit.n_visits - fit.n_subjects:
            raise DataError(
                "A loaded fit has no ids, and many of its subjects share their visit times, "
                "so it cannot tell whether these were among them. If so, their records "
                "must not count twice. Pass new=True, or new=False if they were fitted."
            )
    return _divided(curves, panel, design, again, known) if again.any() else known


def _without_same_ids(
    curves: ContinuousCurves, effect: RandomEffect, panel: Panel, fitted: Panel, design: Design
) -> Mapping[str, tuple[float, float]]:
    """Give `RandomEffect.known` from the ``fitted`` subjects who are not in the ``panel``."""

    def members(panel: Panel) -> pd.MultiIndex:
        groups, labels = effect.groups(panel)
        return pd.MultiIndex.from_arrays([[*map(text_of, x)] for x in (panel.ids, labels[groups])])

    if not (again := members(fitted).isin(members(panel))).any():
        return effect.known
    everyone = _effects(curves, fitted, design, np.ones_like(again))
    return effect.knowing(fitted, *_divided(curves, fitted, design, again, everyone)).known


def _looked_up(known: Mapping[str, tuple[float, float]], labels: np.ndarray) -> Normals:
    """A centre that was not fitted has the population's distribution."""
    means, sds = np.transpose([known.get(text_of(label), (0.0, 1.0)) for label in labels])
    return means, sds


def _effects(
    curves: ContinuousCurves,
    panel: Panel,
    design: Design,
    used: Bools,
    prior: Normals | None = None,
) -> Normals:
    """Give each centre's posterior from the subjects who are ``used``."""
    only = replace(panel, weights=panel.weights * used)
    process = curves.process
    with numerics():
        mixed = cast(Mixed, likelihood_of(only, design, replace(process, predicting=bool(prior))))
        mixed = mixed if prior is None else mixed.starting_from(*prior)
        return cast(Mixed, mixed.at(curves.vector, False).likelihood).effects(curves.vector)


def _divided(
    curves: ContinuousCurves, panel: Panel, design: Design, again: Bools, known: Normals
) -> Normals:
    """Find the prior that the records of those who come ``again`` turn into the ``known``."""

    def natural(means: Floats, sds: Floats) -> Floats:
        return np.array([means, np.ones(len(means))]) / sds**2

    prior = known
    for _ in range(_ROUNDS):
        posterior = _effects(curves, panel, design, again, prior)
        shift, precision = natural(*prior) + natural(*known) - natural(*posterior)
        fitted = precision >= _LEAST_PRECISION
        shift, precision = np.where(fitted, [shift, precision], natural(*known))
        prior = shift / precision, precision**-0.5
    return prior
