"""Log-likelihoods and AICs that refuse a comparison with those of other data.

A fit that explains the times of the visits too, or measurements, has figures on another scale. Each
is a float in every other way.
"""

import operator
from collections.abc import Callable, Mapping
from typing import Any, Self

from jaxmsm.errors import ModelError


def require_same_data(one: Mapping[str, str], other: Mapping[str, str]) -> None:
    """Refuse two likelihoods whose `Records.other_data` differ, for the reason given there."""
    for name in sorted(one.keys() ^ other.keys()):
        raise ModelError({**one, **other}[name])


def _guarded(compare: Callable[[float, float], Any]) -> Callable[[Any, Any], Any]:
    def guarded(self: "Criterion", other: Any) -> Any:
        if isinstance(other, Criterion):
            require_same_data(self.other_data, other.other_data)
            other = float(other)
        return compare(float(self), other)

    return guarded


class Criterion(float):
    other_data: Mapping[str, str]

    def __new__(cls, value: float, other_data: Mapping[str, str] | None = None) -> Self:
        self = super().__new__(cls, value)
        self.other_data = other_data or {}
        return self

    __lt__, __le__, __gt__, __ge__, __sub__ = map(
        _guarded, (operator.lt, operator.le, operator.gt, operator.ge, operator.sub)
    )
