"""The Hessian of the pooled log-likelihood, by autodiff."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxmsm.core.compiling import kernel
from jaxmsm.core.likelihood import Entries, Pooled, log_likelihood


@kernel
def hessian_rows(
    entries: Entries, data: Pooled, directions: Int[Array, "2 directions"]
) -> Float[Array, "directions directions"]:
    """Second derivatives along directions that each move mass from one entry to another.

    A direction is two places in the flattened entries: the one that gains, and the one that loses.
    """
    _, product = jax.linearize(lambda at: jax.grad(log_likelihood)(at, data), entries)

    def row(places: Array) -> Array:
        direction = jnp.zeros(entries.size).at[places].add(jnp.array([1.0, -1.0]))
        change = product(direction.reshape(entries.shape)).ravel()
        return change[directions[0]] - change[directions[1]]

    return jax.lax.map(row, directions.T)
