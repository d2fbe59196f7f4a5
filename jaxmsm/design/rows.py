"""Which visits' covariates a formula reads.

A transition's formula reads each visit from which the subject may be at risk of it. Any other part
of the model names one of the `ROWS`, or an outcome for the visits at which that was measured.
"""

from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd

from jaxmsm.arrays import Bools
from jaxmsm.data.panel import Panel, at_risk
from jaxmsm.design.covariates import variable
from jaxmsm.model.arguments import is_living

FIRST, FOLLOWED, FALLIBLE, MEASURED = "first", "followed", "fallible", "measured "
ROWS: dict[str, Callable[[Panel], Bools]] = {
    FIRST: lambda panel: panel.first,
    FOLLOWED: lambda panel: ~panel.last,
    FALLIBLE: lambda panel: panel.fallible,
}


def measured(panel: Panel, outcome: str) -> Bools:
    """Mark the visits with a value of an outcome. A dated end of the history has none."""
    return ~pd.isna(variable(panel, outcome)) & (panel.states @ is_living(panel.model))


def rows_read(panel: Panel, others: Iterable[str]) -> Bools:
    """Mark [visits, formulas] for each transition, and then for some other kinds of row."""
    of_others = [
        ROWS[rows](panel) if rows in ROWS else measured(panel, rows.removeprefix(MEASURED))
        for rows in others
    ]
    return np.column_stack([at_risk(panel), *of_others])
