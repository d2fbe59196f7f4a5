"""Find when a term jumps for each subject, as `I(born + time > 1999)` does at a time of their own.

An integral over time needs a step to end there. Such a term holds a comparison or a rounding, whose
values differ on the two sides of the jump, so bisection finds it.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxmsm.arrays import Floats, Ints
from jaxmsm.design.terms import CLOCK, Terms

_HALVINGS, _MOST_JUMPS = 45, 200
# A jump this near to the end of a stretch, as a share of its length, changes no integral.
_MARGIN = 1e-9


def own_jumps(
    terms: Terms, values: Mapping[str, Any], rows: Ints, left: Floats, right: Floats
) -> tuple[Ints, Floats]:
    """Give the stretch and the time of each jump inside some stretches (left, right).

    ``rows`` has each stretch's row of the covariates' ``values``. Terms in time alone are left out,
    since they jump at the same times for everyone.
    """
    factors = [terms.factors[k] for k in terms.timed]
    factors = [factor for factor in factors if factor.expression.variables != [CLOCK]]

    def steps(stretches: Ints, times: Floats) -> Floats:
        columns = {name: column[rows[stretches]] for name, column in values.items()}
        each = (x.expression.steps(columns | {CLOCK: times}, x.learned) for x in factors)
        found = [np.broadcast_to(part, len(times)) for parts in each for part in parts]
        return np.nan_to_num(np.array(found, dtype=float).reshape(len(found), len(times)))

    which, when = [np.zeros(0, dtype=int)], [np.zeros(0)]
    stretches = np.arange(len(rows) * bool(factors))
    margin = _MARGIN * (right - left)
    start = (left + margin)[stretches]
    end = (right - margin)[stretches]
    for _ in range(_MOST_JUMPS):
        before = steps(stretches, start)
        if not (changes := (before != steps(stretches, end)).any(axis=0)).any():
            break
        stretches, before = stretches[changes], before[:, changes]
        low, end = start[changes], end[changes]
        start = end
        for _ in range(_HALVINGS):
            middle = (low + start) / 2
            same = (steps(stretches, middle) == before).all(axis=0)
            low = np.where(same, middle, low)
            start = np.where(same, start, middle)
        which.append(stretches)
        when.append(low)
    return np.concatenate(which), np.concatenate(when)
