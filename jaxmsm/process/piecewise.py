"""Intensities that are constant between cuts: q(t) = rate[period of t].

Each period's rate is a level, so it can be exactly zero, which is where the maximum often has one.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from jaxmsm.design.terms import Terms
from jaxmsm.model import Model
from jaxmsm.model.arguments import transition_name
from jaxmsm.process.family import Family
from jaxmsm.process.part import Parameter
from jaxmsm.storage.archive import require


@dataclass(frozen=True, eq=False)
class Piecewise(Family):
    """``crude`` has the values from which to search, [periods, transitions], if not zeros."""

    kind = "piecewise"

    cuts: np.ndarray
    crude: np.ndarray | None = None

    @property
    def used(self) -> np.ndarray:
        return np.ones((len(self.cuts) + 1, len(self.offsets)), dtype=bool)

    def basis(self, times: np.ndarray) -> np.ndarray:
        return np.equal.outer(np.searchsorted(self.cuts, times), range(len(self.used))) * 1.0

    @property
    def breaks(self) -> np.ndarray:
        return self.cuts

    @property
    def start(self) -> np.ndarray:
        return super().start if self.crude is None else self.crude.T.ravel()

    @property
    def levels(self) -> np.ndarray:
        return np.tile(np.arange(len(self.cuts) + 1), len(self.offsets))

    def parameters(self, model: Model) -> list[Parameter]:
        cuts = [f"{cut:.12g}" for cut in self.cuts]
        periods = [f" until {cuts[0]}" if cuts else "", *(f" from {cut}" for cut in cuts)]
        return [
            Parameter(f"{transition_name(model, k)}: rate{period}", "log", place, role="rate")
            for k, places in enumerate(self.places.T.tolist())
            for period, place in zip(periods, places, strict=True)
        ]

    def on_links(self, values: np.ndarray, at_zero: np.ndarray) -> np.ndarray:
        return values + np.repeat(self.offsets + at_zero, len(self.cuts) + 1, axis=-1)

    def from_links(self, links: Any, at_zero: Any) -> Any:
        return links - (self.offsets + at_zero).repeat(len(self.cuts) + 1)

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"cuts": self.cuts.tolist()}

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any], model: Model, terms: Terms) -> Self:
        cuts = np.array([*map(float, saved["cuts"])])
        require(np.isfinite(cuts).all() and (np.diff(cuts) > 0).all(), "cuts")
        return cls(cls.read_offsets(saved, model), cuts)
