"""Log-likelihoods and AICs that refuse a comparison with those of other data.

A fit with `informative_visits` explains the times of the visits too, and one with `outcomes` their
measurements, so its figures are on another scale. Each is a float in every other way.
"""

import operator
from collections.abc import Callable, Iterable
from typing import Any, Self

from jaxmsm.errors import ModelError
from jaxmsm.model.labels import listed

INCOMPARABLE = (
    "One fit has `informative_visits`, so its likelihood is also of the times of the visits, and "
    "cannot be compared with the other's. To see whether the visits matter, use visit_test, or "
    "give the smaller fit `equal` rates of visits."
)


def _guarded(compare: Callable[[float, float], Any]) -> Callable[[Any, Any], Any]:
    def guarded(self: "Criterion", other: Any) -> Any:
        if isinstance(other, Criterion) and other.of_visits != self.of_visits:
            raise ModelError(INCOMPARABLE)
        if isinstance(other, Criterion) and (odd := self.outcomes ^ other.outcomes):
            raise ModelError(
                f"Only one fit has {listed(sorted(odd), 5)} among its `outcomes`, so the two "
                "likelihoods are of different data. Compare fits with the same outcomes. If one's "
                "outcome is the other's recorded state, compare float() of each."
            )
        return compare(float(self), float(other) if isinstance(other, Criterion) else other)

    return guarded


class Criterion(float):
    of_visits: bool
    outcomes: frozenset[str]

    def __new__(cls, value: float, of_visits: bool = False, outcomes: Iterable[str] = ()) -> Self:
        self = super().__new__(cls, value)
        self.of_visits, self.outcomes = of_visits, frozenset(outcomes)
        return self

    __lt__, __le__, __gt__, __ge__, __sub__ = map(
        _guarded, (operator.lt, operator.le, operator.gt, operator.ge, operator.sub)
    )
