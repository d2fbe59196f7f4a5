"""Refuse, or leave out, the subjects who lack a covariate where it matters."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxmsm.arrays import Bools
from jaxmsm.data.covariates import variable
from jaxmsm.data.panel import Panel
from jaxmsm.data.risk import at_risk
from jaxmsm.errors import DataError
from jaxmsm.formulas.expressions import Expression
from jaxmsm.model.labels import listed, quoted
from jaxmsm.problems import counted


def complete_cases(
    panel: Panel, expressions: list[Expression], acts: Bools, missing: str, clock: str | None
) -> tuple[Panel, dict[str, Any], Bools]:
    """Deal with missing values. Give also each covariate, and the visits that need each factor."""
    if not expressions:
        return panel, {}, np.zeros((0, len(panel.time)), dtype=bool)
    names = dict.fromkeys(name for expression in expressions for name in expression.variables)
    values = {name: variable(panel, name) for name in names if name != clock}
    needed = acts @ at_risk(panel).T
    lacking = {name: np.zeros(len(panel.ids), dtype=bool) for name in values}
    for expression, rows in zip(expressions, needed, strict=True):
        for name in values.keys() & expression.variables:
            lacking[name][panel.subject[rows & pd.isna(values[name])]] = True
    drop = np.any(list(lacking.values()), axis=0)
    if not drop.any():
        return panel, values, needed
    count = int(drop.sum())
    which = ", ".join(f"{quoted(name)}: {x.sum():,}" for name, x in lacking.items() if x.any())
    if missing == "raise" or drop.all():
        remedy = 'pass missing="drop" (in the command, --missing drop) to leave them out'
        raise DataError(
            f"A covariate is missing for {counted(count, 'subject')} of {len(drop):,} ({which}), "
            f"namely {listed(panel.ids[drop], 5)}. Give a value at every visit but the last, or "
            f"{'remove the term' if drop.all() else remedy}."
        )
    visits = ~drop[panel.subject]
    note = f"Left out {counted(count, 'subject')} with a missing covariate ({which})."
    panel = replace(
        panel.select(~drop),
        notes=(*panel.notes, note),
        counts=panel.counts | {"missing_covariate": count},
    )
    return panel, {name: column[visits] for name, column in values.items()}, needed[:, visits]
