"""The covariates of several rows that describe one visit, or one spell."""

import numpy as np
import pandas as pd

from jaxmsm.arrays import Bools, Ints


def merge_covariates(
    covariates: pd.DataFrame, rows: Ints, repeat: Bools
) -> tuple[pd.DataFrame, dict[str, int]]:
    """Give one row for each run of `rows`, where `repeat` marks all but the first of a run.

    A value wins over an empty cell. For each column in which a run holds two values, the dict
    gives the position in `rows` of one of them.
    """
    kept, run = np.flatnonzero(~repeat), np.cumsum(~repeat) - 1
    columns, conflicts = {}, {}
    for name, column in covariates.items():
        try:
            codes = pd.factorize(column)[0][rows]
        except TypeError:  # Cells such as lists, which no formula can use.
            codes = np.zeros(len(rows), dtype=np.intp)
        best = np.maximum.reduceat(codes, kept)[run]
        chosen = np.maximum.reduceat(np.where(codes == best, rows, -1), kept)
        columns[name] = column.take(chosen).reset_index(drop=True)
        differs = np.flatnonzero((codes != best) & (codes >= 0))
        if len(differs):
            conflicts[str(name)] = int(differs[0])
    return pd.DataFrame(columns, index=pd.RangeIndex(len(kept))), conflicts
