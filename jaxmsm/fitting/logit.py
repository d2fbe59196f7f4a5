"""Multinomial logistic regression, for the shares of some categories among subjects."""

from typing import NamedTuple, Self

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_softmax

from jaxmsm.arrays import Floats, Ints

# A weak ridge keeps the coefficients finite where a column separates the categories.
_RIDGE = 1 / 25


class Logit(NamedTuple):
    """``coefficients`` is [columns, categories but the first]. Their ``covariance`` is flat."""

    coefficients: Floats
    covariance: np.ndarray

    @classmethod
    def of(
        cls, columns: Floats, evidence: Floats, weights: Floats | None = None,
        units: Ints | None = None,
    ) -> Self:  # fmt: skip
        """Fit it. The ``columns`` include a constant, and are of a size near 1.

        The ``evidence`` is the likelihood of each row's records in each category. With ``units``,
        the covariance is robust.
        """
        shape = columns.shape[1], evidence.shape[1] - 1
        weights = np.ones(len(columns)) if weights is None else weights

        def chances(flat: Floats) -> tuple[Floats, Floats, Floats]:
            """Give the categories' chances before and after the evidence, and its own."""
            before = np.exp(log_shares(columns, flat.reshape(shape)))
            total = (before * evidence).sum(axis=1, keepdims=True)
            return before[:, 1:], (before * evidence / total)[:, 1:], total[:, 0]

        def by_column(shares: Floats) -> Floats:
            return (columns[:, :, None] * shares[:, None]).reshape(len(columns), -1)

        def loss(flat: Floats) -> tuple[float, Floats]:
            before, after, total = chances(flat)
            gradient = weights @ by_column(before - after) + _RIDGE * flat
            return float(_RIDGE * flat @ flat / 2 - weights @ np.log(total)), gradient

        def variance(shares: Floats) -> Floats:
            products = by_column(shares)
            sums = (columns.T * weights @ products).reshape(-1, *shape)
            own = np.einsum("ick,kl->ckil", sums, np.eye(shape[1]))
            return np.asarray(own.reshape(products.shape[1], -1) - products.T * weights @ products)

        def information(flat: Floats) -> Floats:
            before, after, _ = chances(flat)
            return variance(before) - variance(after) + _RIDGE * np.eye(flat.size)

        start = np.zeros(shape).ravel()
        flat = minimize(loss, start, method="trust-exact", jac=True, hess=information).x
        covariance = np.linalg.inv(information(flat))
        # One more step makes the estimate a smooth function of the evidence.
        flat = flat - covariance @ loss(flat)[1]
        if units is not None:
            before, after, _ = chances(flat)
            scores = np.zeros((units.max() + 1, flat.size))
            np.add.at(scores, units, weights[:, None] * by_column(before - after) @ covariance)
            covariance = scores.T @ scores * len(scores) / (len(scores) - 1)
        return cls(flat.reshape(shape), covariance)

    def draw(self, rng: np.random.Generator) -> Floats:
        """Draw coefficients from their normal distribution."""
        errors = np.linalg.cholesky(self.covariance) @ rng.normal(size=len(self.covariance))
        return self.coefficients + errors.reshape(self.coefficients.shape)


def log_shares(columns: Floats, coefficients: Floats) -> Floats:
    """Give [rows, categories]."""
    return np.asarray(log_softmax(np.pad(columns @ coefficients, ((0, 0), (1, 0))), axis=1))
