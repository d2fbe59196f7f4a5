"""The report's table of life expectancy, for the fits that can speak of it."""

import warnings

import numpy as np
import pandas as pd

from jaxmsm.errors import DataWarning, NoValueError
from jaxmsm.model.arguments import round_times
from jaxmsm.results.presenting import Presentation


def life_expectancy(shown: Presentation) -> pd.DataFrame | str:
    """Give it from the commonest state, or the reason for giving none."""
    subject, curves, model, state = shown.subject, shown.curves, shown.fit.model, shown.commonest
    if shown.ageing:
        return "a covariate runs with the clock"
    if not model.absorbing:
        return "the model has no state that ends a life"
    if curves.steps:
        return "a non-parametric fit says nothing past the last visit"
    if subject.transition_matrix().loc[state, list(model.absorbing)].sum() < 0.5:
        return "fewer than half reach a final state within the follow-up, so it would be a guess"
    starts = np.append(curves.origin, round_times(curves.origin, curves.end))[:-1]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # The page says so itself.
        try:
            table = subject.life_expectancy(starts, state)
        except NoValueError:
            return "the fit's intensities have no value past the follow-up"
    if not np.isfinite(table["estimate"]).all():
        return "it is infinite if the fit's intensities go on as they end"
    return table
