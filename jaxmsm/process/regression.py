"""A few linear predictors, each an intercept and the terms of one of the formulas in `covariates`.

The values are the intercepts, for a subject at the mean covariates, and then the coefficients of
the design's scaled columns. Users see intercepts where every term is zero, and unscaled
coefficients.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from jax import Array

from jaxmsm.design.terms import Terms
from jaxmsm.process.part import Parameter
from jaxmsm.process.penalties import PenalisedTerm, Ridge
from jaxmsm.process.predictors import Linear
from jaxmsm.process.roles import Contributor, Steps


@dataclass(frozen=True, eq=False)
class Regression:
    """``keys`` has each predictor's key in `covariates`, or None if it can have no formula.

    On its link scale, a predictor is its ``centres`` plus its ``units`` times its own value.
    """

    terms: Terms
    keys: Sequence[str | None]
    centres: np.ndarray | float = 0.0
    units: np.ndarray | float = 1.0

    @cached_property
    def _acts(self) -> np.ndarray:
        """Mark the columns of the design that act on each predictor, [columns, predictors]."""
        shape = len(self.keys), len(self.terms.columns)
        return np.array([*map(self.terms.used_by, self.keys)], dtype=bool).reshape(shape).T

    @cached_property
    def cells(self) -> tuple[np.ndarray, ...]:
        """Each coefficient's predictor and column."""
        return np.nonzero(self._acts.T)

    def penalised(self) -> list[PenalisedTerm]:
        """Give each predictor's curves and ridges."""
        terms, (predictors, columns) = self.terms, self.cells
        keys = [None] * terms.slots.shape[1] + list(terms.others)

        def values(predictor: int, wanted: tuple[int, ...]) -> tuple[int, ...]:
            found = np.flatnonzero((predictors == predictor) & np.isin(columns, wanted))
            return tuple((len(self.keys) + found).tolist())

        return [
            PenalisedTerm(
                f"{key}: {term.name}", -1, values(k, term.columns), values(k, term.shrunk)
            )
            for k, key in enumerate(self.keys)
            for term in terms.penalised
            if key is not None and keys[term.formula] == key
        ]

    def linear(self, columns: np.ndarray) -> Linear:
        """Give the predictors, for some rows of the design."""
        return Linear.regression(columns, self._acts)

    def at(self, values: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Give them on their link scales, [rows, predictors]."""
        return self.centres + self.units * self.linear(columns).at(values).T

    def read(self, matrix: np.ndarray) -> list[np.ndarray]:
        """Give the columns of a design that it reads."""
        return [*matrix[:, self._acts.any(axis=1)].T]

    def coefficients(
        self, labels: Sequence[str], ends: Sequence[str] | None = None
    ) -> list[Parameter]:
        """Name each coefficient after its predictor's label and its term."""
        terms = [self.terms.columns[column].name for column in self.cells[1]]
        return [
            Parameter(
                f"{labels[k]}: {term}{ends[k] if ends else ''}",
                "identity",
                place,
                "effect",
                term=term,
            )
            for place, (k, term) in enumerate(
                zip(self.cells[0], terms, strict=True), len(self.keys)
            )
        ]

    @cached_property
    def matrix(self) -> np.ndarray:
        """The values times this, plus the `shift`, are the intercepts and the coefficients."""
        (predictors, columns), count = self.cells, len(self.keys)
        matrix = np.diag(np.append(np.ones(count), 1 / self.terms.spread[columns]))
        matrix[count + np.arange(len(columns)), predictors] = (
            -self.terms.centre[columns] / self.terms.spread[columns]
        )
        return matrix * np.resize(self.units, count)[np.append(np.arange(count), predictors)]

    @property
    def shift(self) -> np.ndarray:
        return np.pad(np.resize(self.centres, len(self.keys)), (0, len(self.cells[0])))


class Regressed(Contributor):
    """A part whose values are those of a `Regression`, and whose predictors are its predictors.

    Attributes
    ----------
    at_records
        Whether the covariates are read on the row of the visit that ends a step. Otherwise they
        are those that hold during the step.
    """

    at_records: ClassVar[bool] = False

    @property
    @abstractmethod
    def regression(self) -> Regression: ...

    @property
    def start(self) -> np.ndarray:
        return np.zeros(len(self.regression.matrix))

    @property
    def ridge(self) -> Ridge | None:
        return Ridge.on(self.regression.penalised(), len(self.start))

    def on_links(self, values: np.ndarray) -> np.ndarray:
        return values @ self.regression.matrix + self.regression.shift

    def from_links(self, links: Array) -> Array:
        return (links - self.regression.shift) @ np.linalg.inv(self.regression.matrix)

    def predictors(self, steps: Steps) -> Linear:
        rows = steps.design.matrix[steps.record] if self.at_records else steps.columns[:, 0].T
        return self.regression.linear(rows)


def logits(chances: np.ndarray) -> np.ndarray:
    """Give the log odds of each chance against the others on the last axis, with all its digits."""
    with np.errstate(divide="ignore"):
        return np.log(chances) - np.log(chances @ (1 - np.eye(chances.shape[-1])))
