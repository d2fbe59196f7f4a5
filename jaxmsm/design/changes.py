"""The covariates that change within a subject, which a prediction cannot simply hold fixed."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxmsm.arrays import Floats
from jaxmsm.data.panel import Panel
from jaxmsm.model.arguments import can_leave

# A covariate follows the clock if its changes and the time's have this cosine, over so many visits.
_ALIGNED, _LEAST_VISITS = 0.95, 10


def changing(panel: Panel, values: Mapping[str, Any]) -> tuple[str, ...]:
    """Name the covariates that have two values for some subject who can still move."""
    moving = panel.states @ can_leave(panel.model)
    return tuple(
        name
        for name, column in values.items()
        if pd.Series(column[moving]).groupby(panel.subject[moving]).nunique().max() > 1
    )


def ageing(panel: Panel, values: Mapping[str, Any]) -> dict[str, float]:
    """Find the covariates that follow the clock, as the age at each visit does.

    Give each with the time for which the fit usually holds it: the median gap between visits.
    """
    numbers = {name: x for name, x in values.items() if not isinstance(x, pd.Categorical)}
    names = [name for name, column in numbers.items() if _follows_the_clock(panel, column)]
    gaps = np.diff(panel.time)[~panel.last[:-1]]
    return {name: float(np.median(gaps)) for name in names}


def _follows_the_clock(panel: Panel, column: Floats) -> bool:
    """In any unit, and however it was rounded, its change is near a multiple of the time passed."""
    known = np.isfinite(column) & (panel.states @ can_leave(panel.model))
    subject, time, value = panel.subject[known], panel.time[known], column[known]
    first = np.searchsorted(subject, subject)
    elapsed, change = time - time[first], value - value[first]
    if np.count_nonzero(elapsed) < _LEAST_VISITS or len(np.unique(value)) <= 2:
        return False
    return bool(abs(change @ elapsed) > _ALIGNED * np.linalg.norm(change) * np.linalg.norm(elapsed))
