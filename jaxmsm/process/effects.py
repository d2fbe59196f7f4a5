"""Proportional effects of covariates: each log intensity gains x(t)' beta.

The values are the coefficients of the design's centred and scaled columns. Transitions that share a
coefficient have one value, under a name for each.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from jax import Array

from jaxmsm.arrays import Numeric
from jaxmsm.data.panel import Panel
from jaxmsm.design.matrix import Design
from jaxmsm.design.terms import Terms
from jaxmsm.model import Model
from jaxmsm.model.arguments import transition_name
from jaxmsm.process.part import Parameter, Saved
from jaxmsm.process.penalties import PenalisedTerm, Ridge
from jaxmsm.process.roles import LinearRates

# A coefficient is diverging if its log hazard ratio is above the first for a standard deviation of
# its column, and above the second for the column's whole range, or the third if that is binary.
_FOR_A_DEVIATION, _FOR_THE_RANGE, _FOR_TWO_GROUPS = 4.0, 20.0, 36.0


@dataclass(frozen=True, eq=False)
class ProportionalEffects(LinearRates):
    kind = "effects"
    place = 1

    terms: Terms

    @classmethod
    def of(cls, panel: Panel, design: Design, asked: object) -> Self | None:
        return cls(design.spec) if design.spec.n_coefficients else None

    @classmethod
    def from_dict(cls, saved: Saved, model: Model, terms: Terms) -> Self:
        return cls(terms)

    @property
    def constant(self) -> bool:
        return not self.terms.timed

    @property
    def places(self) -> np.ndarray:
        return self.terms.slots

    def functions(self, times: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return columns

    def parameters(self, model: Model) -> list[Parameter]:
        return [
            Parameter(f"{transition_name(model, k)}: {term}", "identity", place, "effect", k, term)
            for place, k, term in self.terms.rows()
        ]

    def on_links(self, values: np.ndarray) -> np.ndarray:
        return (values / self.terms.scale)[..., self.places.T[self.places.T >= 0]]

    def from_links(self, links: Array) -> Array:
        first = np.unique(self.places.T[self.places.T >= 0], return_index=True)[1]
        return links[first] * self.terms.scale

    def log_ratios_at_zero(self, values: Numeric) -> Numeric:
        coefficients = values[..., self.places] * (self.places >= 0)
        return -self.terms.centre / self.terms.spread @ coefficients

    @property
    def ridge(self) -> Ridge | None:
        def values(columns: tuple[int, ...], transition: int) -> tuple[int, ...]:
            return tuple(self.places[columns, transition].tolist())

        terms = [
            PenalisedTerm(name, k, values(columns, k), values(shrunk, k))
            for name, k, columns, shrunk in self.terms.penalised
            if k < self.places.shape[1]
        ]
        return Ridge.on(terms, len(self.start))

    def limits(self, design: Design) -> np.ndarray:
        limits = np.zeros(len(self.start))
        columns, transitions = np.nonzero(self.places >= 0)
        x = np.asfortranarray(design.matrix)  # It is 0 where a column cannot matter.
        two = ((x == x.min(axis=0)) | (x == x.max(axis=0)) | (x == 0)).all(axis=0)
        sizes = np.where(two, _FOR_TWO_GROUPS, _FOR_THE_RANGE) / np.maximum(np.ptp(x, axis=0), 1.0)
        limits[self.places[columns, transitions]] = sizes[columns]
        limits[self.places[self.terms.shrunk[:, : self.places.shape[1]]]] = np.inf
        return np.maximum(limits, _FOR_A_DEVIATION)
