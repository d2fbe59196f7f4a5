"""The groups of subjects that a formula's categories and two-valued terms set apart."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxmsm.arrays import Bools, Floats
from jaxmsm.design.matrix import Design
from jaxmsm.model.labels import quoted


class Group(NamedTuple):
    """Some ``visits``, which ``level + design @ slopes`` marks with 1, and all others with 0."""

    name: str
    visits: Bools
    level: float
    slopes: Floats


def groups_of(design: Design, among: Bools, columns: Bools) -> Iterator[Group]:
    """Yield the groups ``among`` some visits that some ``columns`` of a design can tell apart."""
    terms = design.spec
    for position, factor in enumerate(terms.factors):
        its_columns = [
            j for j, x in enumerate(terms.columns) if [f for f, _ in x.parts] == [position]
        ]
        if (
            position in terms.timed
            or not its_columns
            or not columns[its_columns].all()
            or not among.any()
        ):
            continue
        values = design.matrix[:, its_columns][among]
        low, high = values.min(axis=0), values.max(axis=0)
        if not ((low < high) & ((values == low) | (values == high))).all():
            continue
        slopes = np.eye(len(terms.columns))[its_columns] / (high - low)[:, None]
        levels = -low / (high - low)
        if factor.levels is None:
            ends = terms.centre[its_columns[0]] + terms.spread[its_columns[0]] * np.append(
                low[0], high[0]
            )
            labels = [f"{end:g}" for end in ends.round(10) + 0.0]
        else:
            labels = [quoted(level) for level in factor.levels]
        if len(labels) != len(its_columns) + 1:
            continue
        # The first label is the reference, which has none of the columns.
        each = zip(labels, [1 - levels.sum(), *levels], [-slopes.sum(axis=0), *slopes], strict=True)
        for label, level, slope in each:
            visits = among & (level + design.matrix @ slope > 0.5)
            if visits.any():
                yield Group(f"{factor.name} is {label}", visits, level, slope)
