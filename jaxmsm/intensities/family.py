"""What the likelihood, the solver and the curves need from a family of intensities."""

from collections.abc import Mapping
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxmsm.process.penalties import Penalty


class Family:
    """A map from one vector of parameters, a time and covariates, to every log intensity.

    Coefficients of proportional effects, if the family has any, end the vector.
    """

    # Whether the log intensities are linear in the parameters, and smooth in time.
    linear: ClassVar[bool]

    @property
    def start(self) -> np.ndarray:
        """The parameters from which to search."""
        raise NotImplementedError

    @property
    def constant(self) -> bool:
        """Whether no intensity depends on time, unless through a covariate."""
        return False

    @property
    def penalty(self) -> Penalty:
        """What to take from the log-likelihood, as the search starts."""
        return Penalty()

    def inputs(self, times: np.ndarray, columns: np.ndarray) -> Any:
        """Prepare times [nodes, steps] and covariates [columns, nodes or 1, steps] for a kernel."""
        raise NotImplementedError

    @property
    def log_rates(self) -> Partial:
        """The JAX function of parameters and `inputs`, [transitions, nodes, steps]."""
        raise NotImplementedError

    @property
    def rates(self) -> Partial:
        return Partial(_exponentiated, self.log_rates)

    def log_intensities(
        self, parameters: np.ndarray, times: np.ndarray, columns: np.ndarray
    ) -> np.ndarray:
        """Give the same on the host, [times, transitions], for covariates [times, columns]."""
        raise NotImplementedError

    def to_dict(self) -> dict[str, Any]:
        """Describe the family as plain JSON."""
        raise NotImplementedError

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any]) -> Self:
        """Invert `to_dict`."""
        raise NotImplementedError


def _exponentiated(log_rates: Partial, parameters: Array, inputs: Any) -> Array:
    return jnp.exp(log_rates(parameters, inputs))
