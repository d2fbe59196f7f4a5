"""Intensities that are constant between cuts: q(t) = rate[period of t].

Each period's rate is a level, so it can be exactly zero, which is where the maximum often has one.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from jax import Array

from jaxmsm.design.terms import Terms
from jaxmsm.model import Model
from jaxmsm.model.arguments import transition_name
from jaxmsm.process.family import Family
from jaxmsm.process.part import Parameter, Saved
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
    def constant(self) -> bool:
        return True

    def parameters(self, model: Model) -> list[Parameter]:
        cuts = [f"{cut:.12g}" for cut in self.cuts]
        periods = [f" until {cuts[0]}" if cuts else "", *(f" from {cut}" for cut in cuts)]
        return [
            Parameter(
                f"{transition_name(model, k)}: rate{periods[period]}",
                "log",
                place,
                "rate",
                k,
                period=period,
            )
            for k, places in enumerate(self.places.T.tolist())
            for period, place in enumerate(places)
        ]

    def on_links(self, values: np.ndarray) -> np.ndarray:
        return values + self.offsets.repeat(len(self.cuts) + 1)

    def from_links(self, links: Array) -> Array:
        return links - self.offsets.repeat(len(self.cuts) + 1)

    def to_dict(self) -> Saved:
        return super().to_dict() | {"cuts": self.cuts.tolist()}

    @classmethod
    def from_dict(cls, saved: Saved, model: Model, terms: Terms) -> Self:
        cuts = np.array([*map(float, saved["cuts"])])
        require(np.isfinite(cuts).all() and (np.diff(cuts) > 0).all(), "cuts")
        return cls(cls.read_offsets(saved, model), cuts)
