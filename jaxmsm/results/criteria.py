"""Log-likelihoods and AICs that refuse a comparison with those of other data.

A fit with `informative_visits` explains the times of the visits too, so its figures are on another
scale. Each is a float in every other way.
"""

import operator
from collections.abc import Callable
from typing import Any, Self

from jaxmsm.errors import ModelError

INCOMPARABLE = (
    "One fit has `informative_visits`, so its likelihood is also of the times of the visits, and "
    "cannot be compared with the other's. To see whether the visits matter, use visit_test, or "
    "give the smaller fit `equal` rates of visits."
)


def _guarded(compare: Callable[[float, float], Any]) -> Callable[[Any, Any], Any]:
    def guarded(self: "Criterion", other: Any) -> Any:
        if isinstance(other, Criterion) and other.of_visits != self.of_visits:
            raise ModelError(INCOMPARABLE)
        return compare(float(self), float(other) if isinstance(other, Criterion) else other)

    return guarded


class Criterion(float):
    of_visits: bool

    def __new__(cls, value: float, of_visits: bool = False) -> Self:
        self = super().__new__(cls, value)
        self.of_visits = of_visits
        return self

    __lt__, __le__, __gt__, __ge__, __sub__ = map(
        _guarded, (operator.lt, operator.le, operator.gt, operator.ge, operator.sub)
    )
