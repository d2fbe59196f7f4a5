"""Intensities whose logs are linear in the parameters, as parametric and spline ones are.

    log q(t | x) = log(crude rate) + b(t)' gamma + x(t)' beta

A family gives the basis b, whose functions are of a size near 1 over the follow-up. So the search
starts at zero, and is the same in any unit of time.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxmsm.intensities.family import Family


@dataclass(frozen=True, eq=False)
class LogLinear(Family):
    """A basis in time for each transition, and proportional effects of covariates.

    Attributes
    ----------
    offsets : float [transitions]
        The logs of the crude rates.
    slots : int [columns, transitions]
        The coefficient of each column of the design, or -1.
    """

    linear = True

    offsets: np.ndarray
    slots: np.ndarray

    @property
    def used(self) -> np.ndarray:
        """Mark the functions that each transition has, [functions, transitions]."""
        raise NotImplementedError

    def basis(self, times: np.ndarray) -> np.ndarray:
        """Give the functions at a flat array of times, [functions, times]."""
        raise NotImplementedError

    @cached_property
    def places(self) -> np.ndarray:
        """Each function's parameter on each transition, or -1. A transition's are together."""
        used = self.used.T
        return np.where(used, np.cumsum(used).reshape(used.shape) - 1, -1).T

    @cached_property
    def _coefficient_places(self) -> np.ndarray:
        return np.where(self.slots >= 0, self.slots + self.used.sum(), -1)

    @property
    def start(self) -> np.ndarray:
        return np.zeros(self.used.sum() + self.slots.max(initial=-1) + 1)

    def inputs(self, times: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.basis(times.ravel()).reshape(-1, *times.shape), columns

    @cached_property
    def log_rates(self) -> Partial:
        return Partial(_log_rates, self.offsets, self.places, self._coefficient_places)

    def log_intensities(
        self, parameters: np.ndarray, times: np.ndarray, columns: np.ndarray
    ) -> np.ndarray:
        values = np.hstack([self.basis(times).T, columns])
        places = np.vstack([self.places, self._coefficient_places])
        # A function may be infinite at time 0, which must not touch the transitions without it.
        with np.errstate(invalid="ignore"):
            sums = [values[:, own >= 0] @ parameters[own[own >= 0]] for own in places.T]
        return self.offsets + np.transpose(sums)

    def to_dict(self) -> dict[str, Any]:
        return {"offsets": self.offsets.tolist(), "slots": self.slots.tolist()}

    @staticmethod
    def _shared_from(saved: Any) -> tuple[np.ndarray, np.ndarray]:
        offsets = np.array(saved["offsets"], dtype=float)
        return offsets, np.array(saved["slots"], dtype=np.intp).reshape(-1, len(offsets))


def linear_predictor(parameters: Array, places: Array, values: Array) -> Array:
    """Sum values [terms, nodes, steps] times their parameters, for each transition."""
    coefficients = jnp.where(places[..., None] >= 0, parameters[places], 0.0)
    if parameters.shape[1] == 1:
        return jnp.tensordot(coefficients[..., 0].T, values, axes=1)
    return (coefficients[:, :, None] * values[:, None]).sum(axis=0)


def _log_rates(
    offsets: Array, places: Array, slots: Array, parameters: Array, inputs: tuple[Array, Array]
) -> Array:
    basis, columns = inputs
    baseline = offsets[:, None, None] + linear_predictor(parameters, places, basis)
    return baseline + linear_predictor(parameters, slots, columns)
