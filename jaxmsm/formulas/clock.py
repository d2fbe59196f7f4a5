"""Terms that change with time, as in ``smoker + smoker:time``.

A column of the design is a product of factors. Those that do not name the clock are multiplied once
for each visit or subject, and the others at each time that is asked for.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxmsm.arrays import Floats, Ints
from jaxmsm.errors import DataError
from jaxmsm.formulas.terms import CLOCK, Terms
from jaxmsm.model.labels import quoted


def columns_at(
    terms: Terms, fixed: Floats, values: Mapping[str, Any], rows: Ints, times: Floats
) -> Floats:
    """Give the design's scaled columns, [times, columns], each time with its own row.

    ``fixed`` [rows, columns] has the products that do not change, and is NaN where a column cannot
    matter. ``values`` has the covariates that share a factor with the clock.
    """
    raw = fixed[rows]
    matters = ~np.isnan(raw)
    for position in terms.timed:
        factor = terms.factors[position]
        parts = {j: i for j, c in enumerate(terms.columns) for f, i in c.parts if f == position}
        own = np.array([*parts], dtype=np.intp)
        needed = matters[:, own].any(axis=1)
        if needed.any():
            names = set(factor.expression.variables) - {CLOCK}
            given = {name: values[name][rows[needed]] for name in names}
            matrix = factor.matrix(given | {CLOCK: times[needed]})
            with np.errstate(invalid="ignore"):
                raw[np.ix_(needed, own)] *= matrix[:, list(parts.values())]
    return np.where(matters, (raw - terms.centre) / terms.spread, 0.0)


@dataclass(frozen=True, eq=False)
class Profile:
    """Some subjects' rows of the design as functions of time, and their ``shares`` of a mean."""

    terms: Terms
    fixed: Floats
    values: Mapping[str, Any]
    shares: Floats

    @classmethod
    def of(cls, terms: Terms, values: Mapping[Any, Any] | None) -> "Profile":
        """Give one subject. With no values, each term's fixed part is at its mean."""
        if values is None:
            return cls(terms, terms.mean_row[None], terms.as_columns(terms.typical), np.ones(1))
        given = terms.match(values)
        return cls(terms, terms.fixed_parts(given), given, np.ones(1))

    def take(self, subjects: Ints | slice) -> "Profile":
        values = {name: column[subjects] for name, column in self.values.items()}
        return Profile(self.terms, self.fixed[subjects], values, self.shares[subjects])

    def of_each(self, times: Floats) -> Floats:
        """Give the scaled columns, [times, subjects, columns]."""
        count = len(self.fixed)
        rows, each = np.tile(np.arange(count), len(times)), times.repeat(count)
        columns = columns_at(self.terms, self.fixed, self.values, rows, each)
        # The log of time is infinite at 0, which an integral from 0 never asks for.
        if (wrong := np.argwhere(~np.isfinite(columns) & (each != 0)[:, None])).size:
            row, column = wrong[0]
            raise DataError(
                f"The term {quoted(self.terms.columns[column].name)} is not a finite number for "
                f"these values at time {each[row]:g}."
            )
        return columns.reshape(len(times), count, columns.shape[1])
