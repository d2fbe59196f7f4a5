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
    def of(cls, columns: Floats, category: Ints, n_categories: int) -> Self:
        """Fit it. The ``columns`` include a constant, and are of a size near 1."""
        seen, shape = np.eye(n_categories)[category], (columns.shape[1], n_categories - 1)

        def loss(flat: Floats) -> tuple[float, Floats]:
            logs = log_shares(columns, flat.reshape(shape))
            gradient = columns.T @ (np.exp(logs) - seen)[:, 1:]
            return _RIDGE * flat @ flat / 2 - (seen * logs).sum(), gradient.ravel() + _RIDGE * flat

        def information(flat: Floats) -> Floats:
            shares = np.exp(log_shares(columns, flat.reshape(shape)))[:, 1:]
            products = (columns[:, :, None] * shares[:, None]).reshape(len(columns), -1)
            own = np.einsum(
                "ick,kl->ckil", (products.T @ columns).T.reshape(-1, *shape), np.eye(shape[1])
            )
            return own.reshape(flat.size, -1) - products.T @ products + _RIDGE * np.eye(flat.size)

        found = minimize(
            loss, np.zeros(shape).ravel(), method="trust-exact", jac=True, hess=information
        )
        return cls(found.x.reshape(shape), np.linalg.inv(information(found.x)))

    def draw(self, rng: np.random.Generator) -> Floats:
        """Draw coefficients from their normal distribution."""
        errors = np.linalg.cholesky(self.covariance) @ rng.normal(size=len(self.covariance))
        return self.coefficients + errors.reshape(self.coefficients.shape)


def log_shares(columns: Floats, coefficients: Floats) -> Floats:
    """Give [rows, categories]."""
    return np.asarray(log_softmax(np.pad(columns @ coefficients, ((0, 0), (1, 0))), axis=1))
