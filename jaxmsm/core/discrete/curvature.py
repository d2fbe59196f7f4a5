"""The Hessian of the log-likelihood without covariates, along chosen directions.

Each row is one Hessian-vector product, by forward-mode autodiff of the gradient (Pearlmutter
1994). `jaxmsm.nonparametric.second_order` chooses the directions.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxmsm.core.compiling import kernel
from jaxmsm.core.discrete.graph import Graph, Matrices
from jaxmsm.core.discrete.hazards import to_matrices
from jaxmsm.core.discrete.likelihood import PackedData, log_likelihood
from jaxmsm.core.discrete.shares import TiedCells, combine, dense_hazards

DirectionPlaces = Int[Array, "2 directions"]
Hessian = Float[Array, "directions directions"]


def _rows(function: Callable[[Array], Array], at: Array, directions: DirectionPlaces) -> Hessian:
    """Give the Hessian of a function along the directions, one row at a time."""
    _, product = jax.linearize(jax.grad(function), at)

    def row(places: Array) -> Array:
        change = product(jnp.zeros(at.size).at[places].add(jnp.array([1.0, -1.0])))
        return change[directions[0]] - change[directions[1]]

    return jax.lax.map(row, directions.T)


@kernel
def hessian_rows(matrices: Matrices, data: PackedData, directions: DirectionPlaces) -> Hessian:
    """Second derivatives along directions that each move mass from one cell to another.

    A direction is two places in the flattened matrices: one that gains, and one that loses.
    """
    return _rows(
        lambda flat: log_likelihood(flat.reshape(matrices.shape), data),
        matrices.ravel(),
        directions,
    )


@kernel
def tied_hessian_rows(
    free: Matrices,
    levels: Array,
    shares: Array,
    cells: TiedCells,
    graph: Graph,
    data: PackedData,
    directions: DirectionPlaces,
) -> Hessian:
    """Give the second derivatives of `hessian_rows`, for a model with tied hazards.

    The flattened free matrices are followed by the levels, the shares, and one place that counts
    for nothing, from which a level gains.
    """

    def of_flat(flat: Array) -> Array:
        ends = [free.size, free.size + levels.size, flat.size - 1]
        matrices, moved_levels, moved_shares, _ = jnp.split(flat, ends)
        tied = dense_hazards(cells.hazards(moved_levels, moved_shares), cells, graph, free.shape[1])
        whole = combine(to_matrices(tied, graph), matrices.reshape(free.shape), graph)
        return log_likelihood(whole, data)

    return _rows(of_flat, jnp.concatenate([free.ravel(), levels, shares, jnp.zeros(1)]), directions)
