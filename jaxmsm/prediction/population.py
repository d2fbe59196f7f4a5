"""The rows of a table as subjects to predict for, and a few that can stand in for many.

A mean curve is computed over every row. Its interval needs that curve again for each parameter or
replicate, and takes how it changes from a calibrated sample of the rows (Deville and Särndal 1992).
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxmsm.design.terms import Profile, Terms
from jaxmsm.errors import DataError
from jaxmsm.model.arguments import as_times
from jaxmsm.model.labels import find, listed, quoted, suggestion, text_of
from jaxmsm.prediction.exponentials import finite_exp

_FEW = 128
# The share of its fitted range by which a covariate may lie outside that range.
_FAR_OUTSIDE = 0.5


def population(terms: Terms, table: pd.DataFrame, weights: Any) -> Profile:
    """Give the distinct rows of the fit's covariates, each with its share of the table."""
    if not len(table):
        raise DataError("The table has no rows to predict for.")
    columns = pd.DataFrame({name: _column(table, name).to_numpy() for name in terms.for_curves})
    if (lacking := columns.isna()).any(axis=None):
        raise DataError(
            f"The table lacks {listed(columns.columns[lacking.any()])} in the rows "
            f"{listed(table.index[lacking.any(axis=1)], 5)}. Fill them in, or leave them out."
        )
    kind = columns.groupby(list(columns), sort=False).ngroup().to_numpy()
    shares = np.bincount(kind, row_weights(table, weights))
    distinct = columns.iloc[np.unique(kind, return_index=True)[1][shares > 0]]
    given = {name: terms.as_column(name, distinct[name].tolist()) for name in columns}
    return Profile(terms, terms.fixed_parts(given), given, shares[shares > 0] / shares.sum())


def _column(table: pd.DataFrame, name: Any) -> pd.Series:
    names = [text_of(column) for column in table.columns]
    if len(found := find(name, names)) != 1:
        raise DataError(
            f"The table needs one column {quoted(name)}, and has {listed(names)}."
            + suggestion(name, names)
        )
    return table.iloc[:, found[0]]


def row_weights(table: pd.DataFrame, weights: Any) -> np.ndarray:
    if weights is None:
        return np.ones(len(table))
    if isinstance(weights, pd.Series) and not weights.index.equals(table.index):
        if not (weights.index.is_unique and table.index.isin(weights.index).all()):
            raise DataError("The weights' index does not match the table's. Give them as a column.")
        weights = weights.loc[table.index]
    given = _column(table, weights) if np.ndim(weights) == 0 else pd.Series(weights)
    values = pd.to_numeric(given, errors="coerce").to_numpy(float, na_value=np.nan)
    if len(values) != len(table) or not ((values >= 0).all() and 0 < values.sum() < np.inf):
        raise DataError("weights is a column, or a number of zero or more for each row. Not all 0.")
    return values


def stand_ins(everyone: Profile, time: float, log_ratios: np.ndarray) -> Profile:
    """Give a systematic sample, weighted to match everyone's covariates and hazard ratios.

    The means of their products match too, since a curve's slope in a coefficient is the covariate
    times a smooth function of those ratios. Unusual rows are the likelier to be drawn.
    """
    shares = everyone.shares

    def standardised(values: np.ndarray) -> np.ndarray:
        values = values[:, np.isfinite(values).all(axis=0)]
        values = values - shares @ values
        spread = np.sqrt(shares @ values**2)
        return values[:, spread > 1e-9] / spread[spread > 1e-9]

    logs = standardised(log_ratios)
    ratios = standardised(finite_exp(log_ratios))
    columns = np.insert(standardised(everyone.of_each(np.array([time]))[0]), 0, 1.0, axis=1)
    products = (columns * factor[:, None] for factor in (*logs.T, *ratios.T))
    features = np.hstack([columns, *products, logs**2, logs**3])
    if len(shares) <= (count := max(_FEW, 3 * features.shape[1])):
        return everyone
    sizes = np.linalg.norm(features, axis=1)
    order = np.argsort(logs.sum(axis=1), kind="stable")
    chances = shares * sizes / (shares @ sizes)
    drawn = order[np.cumsum(chances[order]).searchsorted((np.arange(count) + 0.5) / count)]
    rows, times_drawn = np.unique(drawn, return_counts=True)
    weights = times_drawn / count * shares[rows] / chances[rows]
    lacking = shares @ features - weights @ features[rows]
    root = np.sqrt(weights)
    weights += root * np.linalg.lstsq(features[rows].T * root, lacking, 1e-6)[0]
    return replace(everyone.take(rows), shares=weights / weights.sum())


def require_subjects(table: pd.DataFrame, terms: Terms, column_names: Mapping[str, str]) -> None:
    """Refuse a table that looks like visits, each of whose rows would count as a subject."""
    ids, times = (_with_role(table, terms, column_names, role) for role in ("id", "time"))
    if ids is not None and ids.duplicated().any():
        cause = f"The table repeats some values of {quoted(ids.name)}"
    elif ids is None and times is not None and times.nunique() > 1:
        cause = f"The table has the study's time column, {quoted(times.name)}, and no ids"
    else:
        return
    raise DataError(
        f"{cause}, so its rows look like visits. predict would take each for another subject, and "
        "give the mean of their curves. Keep one row for each subject, such as the first. For one "
        "subject whose covariates change, pass the rows as `path`, and for subjects' own futures "
        "use forecast. If the rows are subjects, drop that column."
    )


def _with_role(
    table: pd.DataFrame, terms: Terms, column_names: Mapping[str, str], role: str
) -> pd.Series | None:
    """Find the ids or the times, by their name in the study or by that in `Visits.to_frame`."""
    names = [text_of(column) for column in table.columns]
    for name in (column_names.get(role, role), role):
        if (found := find(name, names)) and not find(name, list(terms.variables)):
            return table.iloc[:, found[0]]
    return None


def far_outside(terms: Terms, values: Mapping[str, Any]) -> list[str]:
    """Point out covariates that are far outside the range that was fitted."""
    far = []
    for name in (name for name in terms.ranges if name in terms.for_curves and name in values):
        low, high = terms.ranges[name]
        beyond = np.maximum(low - values[name], values[name] - high)
        if beyond.max(initial=0.0) > _FAR_OUTSIDE * (high - low):
            value = values[name][beyond.argmax()]
            far.append(
                f"{quoted(name)} is {value:g}, and ran from {low:g} to {high:g} in the study"
            )
    if not far:
        return []
    return [
        f"This prediction is far outside the data: {'; '.join(far)}. It rests on the formula "
        "alone, and its intervals do not allow for that being wrong. Check the units."
    ]


def changing(terms: Terms, table: Any, column_names: Mapping[str, str]) -> Profile:
    """Give one subject, whose covariates hold from each row's time until the next row's."""
    if not isinstance(table, pd.DataFrame) or not len(table):
        raise DataError(
            "path is a DataFrame with a time and every covariate, and at least one row."
        )
    if (ids := _with_role(table, terms, column_names, "id")) is not None and ids.nunique() > 1:
        raise DataError(f"A path is one subject's, and {quoted(ids.name)} names several. Keep one.")
    names = [text_of(name) for name in table.columns]
    time_name = column_names.get("time", "time")
    as_in_study = find(time_name, names) and ("time" in terms.variables or not find("time", names))
    times = as_times(_column(table, time_name if as_in_study else "time"), "the path's times")
    if len(np.unique(times)) < len(times):
        raise DataError(
            "Two rows of the path have one time. A path is one subject's: keep one row."
        )
    table = table.iloc[np.argsort(times)]
    given = {
        name: terms.as_column(name, _column(table, name).tolist()) for name in terms.for_curves
    }
    fixed = np.broadcast_to(terms.fixed_parts(given), (len(table), len(terms.columns)))
    return Profile(terms, fixed, given, np.ones(1), np.sort(times)[1:])
