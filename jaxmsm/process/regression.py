"""A few linear predictors, each an intercept and the terms of one of the formulas in `covariates`.

The values are the intercepts, for a subject at the mean covariates, and then the coefficients of
the design's scaled columns. Users see intercepts where every term is zero, and unscaled
coefficients.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxmsm.design.terms import Terms
from jaxmsm.model.labels import listed
from jaxmsm.process.part import Parameter
from jaxmsm.process.predictors import Linear


@dataclass(frozen=True, eq=False)
class Regression:
    """``keys`` has each predictor's key in `covariates`, or None if it can have no formula."""

    terms: Terms
    keys: Sequence[str | None]

    @cached_property
    def _acts(self) -> np.ndarray:
        shape = len(self.keys), len(self.terms.columns)
        return np.array([*map(self.terms.used_by, self.keys)], dtype=bool).reshape(shape).T

    @cached_property
    def cells(self) -> tuple[np.ndarray, np.ndarray]:
        """Each coefficient's predictor and column."""
        predictors, columns = np.nonzero(self._acts.T)
        return predictors, columns

    @property
    def start(self) -> np.ndarray:
        return np.zeros(len(self.keys) + self._acts.sum())

    def linear(self, columns: np.ndarray) -> Linear:
        """Give the predictors, for some rows of the design."""
        return Linear.regression(columns, self._acts)

    def at(self, values: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Give their values, [predictors, rows]."""
        return self.linear(columns).at(values)

    def read(self, matrix: np.ndarray) -> list[np.ndarray]:
        """Give the columns of a design that it reads."""
        return [*matrix[:, self._acts.any(axis=1)].T]

    def coefficients(
        self, labels: Sequence[str], ends: Sequence[str] | None = None
    ) -> list[Parameter]:
        """Name each coefficient after its predictor's label and its term."""
        return [
            Parameter(
                f"{labels[k]}: {self.terms.columns[j].name}{ends[k] if ends else ''}",
                "identity",
                len(self.keys) + place,
                role="effect",
                term=self.terms.columns[j].name,
            )
            for place, (k, j) in enumerate(zip(*self.cells, strict=True))
        ]

    @cached_property
    def _centres(self) -> np.ndarray:
        return np.eye(len(self.keys))[self.cells[0]] * self.terms.centre[self.cells[1], None]

    def unscaled(self, values: Any) -> tuple[Any, Any]:
        """Give the intercepts and the coefficients that users see. Values may have leading axes."""
        coefficients = values[..., len(self.keys) :] / self.terms.spread[self.cells[1]]
        return values[..., : len(self.keys)] - coefficients @ self._centres, coefficients

    def scaled(self, intercepts: Any, coefficients: Any) -> Any:
        """Invert `unscaled`."""
        own = intercepts + coefficients @ self._centres
        scaled = coefficients * self.terms.spread[self.cells[1]]
        return own.__array_namespace__().concatenate([own, scaled])


def without_errors(estimates: pd.DataFrame) -> list[str]:
    """Warn of the parameters that run off, or that the data leave open."""
    names = estimates["name"][estimates["status"].isin(["infinite", "undetermined"])]
    if not len(names):
        return []
    return [
        f"The data do not determine {listed(names, 5)}: other values fit about as well, or it runs "
        "to infinity. It has no standard error. Use fewer terms, or `equal` or `priors`."
    ]
