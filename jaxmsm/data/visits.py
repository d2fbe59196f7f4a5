"""Visits."""

from typing import Any

import numpy as np
import pandas as pd

from jaxmsm.data import cells
from jaxmsm.data.records import Records


class Visits:
    """A table of visits, with the role of each column."""

    def __init__(
        self,
        table: Any,
        *,
        id: Any = "id",
        time: Any = "time",
        state: Any = "state",
        weights: Any = None,
        exact_time: Any = None,
    ) -> None:
        frame = (
            table
            if isinstance(table, pd.DataFrame)
            else pd.read_csv(table, float_precision="round_trip")
        )
        n = len(frame)
        subject, ids = cells.subjects(frame[id])
        codes, labels = cells.labels(frame[state])
        self._records = Records(
            subject,
            ids,
            cells.numbers(frame[time])[0],
            codes,
            labels,
            np.ones(n) if weights is None else cells.numbers(frame[weights])[0],
            np.zeros(n, bool) if exact_time is None else cells.yes_or_no(frame[exact_time])[0],
            np.arange(n),
            frame.index,
            frame.drop(
                columns=[c for c in (id, time, state, weights, exact_time) if c is not None]
            ),
            np.zeros(n, bool),
        )


def as_records(visits: Any) -> Records:
    """Give the records of a Visits, or of a table with the default column names."""
    return (visits if isinstance(visits, Visits) else Visits(visits))._records
