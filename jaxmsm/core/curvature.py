"""The Hessian of the pooled log-likelihood, by autodiff."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxmsm.core.compiling import kernel
from jaxmsm.core.graph import Graph
from jaxmsm.core.hazards import CAP, to_entries
from jaxmsm.core.likelihood import Entries, Pooled, log_likelihood
from jaxmsm.core.shares import TiedCells, combine

Directions = Int[Array, "2 directions"]
Hessian = Float[Array, "directions directions"]


def _rows(function: Callable[[Array], Array], at: Array, directions: Directions) -> Hessian:
    _, product = jax.linearize(jax.grad(function), at)

    def row(places: Array) -> Array:
        change = product(jnp.zeros(at.size).at[places].add(jnp.array([1.0, -1.0])))
        return change[directions[0]] - change[directions[1]]

    return jax.lax.map(row, directions.T)


@kernel
def hessian_rows(entries: Entries, data: Pooled, directions: Directions) -> Hessian:
    """Second derivatives along directions that each move mass from one entry to another.

    A direction is two places in the flattened entries: the one that gains, and the one that loses.
    """
    return _rows(
        lambda flat: log_likelihood(flat.reshape(entries.shape), data), entries.ravel(), directions
    )


@kernel
def tied_hessian_rows(
    free: Entries, levels: Array, shares: Array, cells: TiedCells, graph: Graph, data: Pooled,
    directions: Directions,
) -> Hessian:  # fmt: skip
    """The same with tied hazards.

    The flattened free entries are followed by the levels, the shares, and one place that counts
    for nothing, from which a level gains.
    """

    def function(flat: Array) -> Array:
        ends = [free.size, free.size + levels.size, flat.size - 1]
        entries, own_levels, own_shares, _ = jnp.split(flat, ends)
        hazards = jnp.minimum(cells.hazards(own_levels, own_shares), CAP)
        tied = jnp.zeros((graph.n_transitions, free.shape[1])).at[cells.at].set(hazards)
        whole = combine(to_entries(tied, graph), entries.reshape(free.shape), graph)
        return log_likelihood(whole, data)

    return _rows(
        function, jnp.concatenate([free.ravel(), levels, shares, jnp.zeros(1)]), directions
    )
