"""The covariates that change within a subject, which a prediction cannot simply hold fixed."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from jaxmsm.arrays import Floats, first_of_run
from jaxmsm.data.panel import Panel

# A covariate follows the clock if its changes and the time's have this cosine, over so many visits.
_ALIGNED, _LEAST_VISITS = 0.95, 10
_MOST_BANDS = 30


def changing(panel: Panel, values: Mapping[str, Any]) -> tuple[str, ...]:
    """Name the covariates that have two values for some subject who can still move."""
    moving = panel.can_move
    return tuple(
        name
        for name, column in values.items()
        if pd.Series(column[moving]).groupby(panel.subject[moving]).nunique().max() > 1
    )


def ageing(panel: Panel, values: Mapping[str, Any]) -> dict[str, float]:
    """Find the covariates that follow the clock, as the age or the age group at each visit does.

    Give each with the time for which the fit usually holds it: the median gap between visits.
    """
    names = [
        name
        for name, column in values.items()
        if _in_bands(panel, column)
        or (not isinstance(column, pd.Categorical) and _follows_the_clock(panel, column))
    ]
    gaps = np.diff(panel.time)[~panel.last[:-1]]
    return {name: float(np.median(gaps)) for name in names}


def _follows_the_clock(panel: Panel, column: Floats) -> bool:
    """Tell whether a covariate changes nearly in proportion to the time passed, in any unit."""
    known = np.isfinite(column) & panel.can_move
    subject = panel.subject[known]
    time = panel.time[known]
    value = column[known]
    first = np.searchsorted(subject, subject)
    elapsed, change = time - time[first], value - value[first]
    if np.count_nonzero(elapsed) < _LEAST_VISITS or len(np.unique(value)) <= 2:
        return False
    return bool(abs(change @ elapsed) > _ALIGNED * np.linalg.norm(change) * np.linalg.norm(elapsed))


def _in_bands(panel: Panel, column: Any) -> bool:
    """Tell whether subjects pass through a covariate's values as through age groups.

    They go one way through three or more, and each lasts equally long for everyone who passes it.
    """
    codes, levels = pd.factorize(column)
    known = (codes >= 0) & panel.can_move
    subject = panel.subject[known]
    time = panel.time[known]
    code = codes[known]
    enters = first_of_run(subject)
    changes = np.flatnonzero(~enters & (np.diff(code, prepend=0) != 0))
    if not 3 <= len(levels) <= _MOST_BANDS or len(changes) < _LEAST_VISITS:
        return False
    leads_to = np.zeros((len(levels), len(levels)), dtype=bool)
    leads_to[code[changes - 1], code[changes]] = True
    passed = leads_to.any(axis=0) & leads_to.any(axis=1)
    if not passed.any() or connected_components(leads_to, connection="strong")[0] < len(levels):
        return False
    # A band is as wide as any run of visits in it, and no wider than the visits around such a run.
    heads = np.union1d(np.flatnonzero(enters), changes)
    tails = np.append(heads[1:], len(code)) - 1
    whole = ~enters[heads] & np.isin(tails + 1, changes)
    least, most = np.zeros(len(levels)), np.full(len(levels), np.inf)
    np.maximum.at(least, code[heads], time[tails] - time[heads])
    np.minimum.at(most, code[heads[whole]], time[tails[whole] + 1] - time[heads[whole] - 1])
    return bool((least <= most)[passed].all())
