"""Intensities that are constant between cuts, with proportional effects of covariates.

    q(t | x) = rate[period of t] exp(x' beta)

The parameters are the rates themselves, period by period, and then the coefficients. So a rate can
be exactly zero, which is where the maximum often has one.
"""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxmsm.intensities.log_linear import linear_predictor


@dataclass(frozen=True, eq=False)
class Piecewise:
    """``slots`` [columns, transitions] names each column's coefficient, or is -1."""

    cuts: np.ndarray
    slots: np.ndarray

    def inputs(self, times: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give each step's period, and its covariates."""
        return np.searchsorted(self.cuts, times[0]).astype(np.int32), columns

    def rates(self, units: np.ndarray) -> Partial:
        """Give the JAX function of parameters, each in its own unit, and of the `inputs`."""
        n_transitions = self.slots.shape[1]
        n_rates = (len(self.cuts) + 1) * n_transitions
        return Partial(_rates, np.where(self.slots >= 0, self.slots + n_rates, -1), units)


def _rates(slots: Array, units: Array, parameters: Array, inputs: tuple[Array, Array]) -> Array:
    period, columns = inputs
    n_transitions = slots.shape[1]
    parameters = parameters * units[:, None]
    places = period * n_transitions + jnp.arange(n_transitions)[:, None]
    rates = jnp.take_along_axis(parameters, places, axis=0)[:, None]
    return rates * jnp.exp(jnp.minimum(linear_predictor(parameters, slots, columns), 200.0))
