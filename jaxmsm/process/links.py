"""The scales on which parameters are estimated, and have symmetric intervals."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import expit, logit

from jaxmsm.arrays import Numeric

LinkName = Literal["identity", "log", "logit"]


class Link(NamedTuple):
    """A function, its inverse in NumPy and in JAX, and in words what it ``takes``."""

    function: Callable[[Numeric], Numeric]
    inverse: Callable[[Numeric], Numeric]
    inverse_in_jax: Callable[[Numeric], Numeric]
    takes: str


LINKS = {
    "identity": Link(np.positive, np.positive, jnp.positive, "a finite number"),
    "log": Link(np.log, np.exp, jnp.exp, "a positive number"),
    "logit": Link(logit, expit, jax.nn.sigmoid, "a chance strictly between 0 and 1"),
}
