"""The log-likelihood without covariates, and its gradient, which is the E-step.

An interval from state a to state b over bins l to r has the likelihood (M[l] ⋯ M[r])[a, b]. If it
ends in a dated entry, the last bin must be a direct move into b (Gomon and Putter 2024). With G
the gradient in M, the expected numbers of moves and stays are M ⊙ G, so reverse-mode autodiff
does the forward-backward algorithm (Eisner 2016). Intervals with a known path are just counts.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmsm.arrays import Numeric, PyTree
from jaxmsm.core.discrete.graph import Graph, Matrices
from jaxmsm.core.discrete.products import build_tables
from jaxmsm.core.operations import IN_BOUNDS, read

# In place of a direct move: the chain ends in no dated entry, or the state has no such move.
NOT_DATED, NO_MOVE = -1, -2


class ChainGroup(NamedTuple):
    """Chains of intervals with an unobserved path. Equal chains stand once, with their weight.

    An ``interval`` of -1 is none. For a chain that ends in a dated entry, ``direct`` has the place
    of the direct move from each state, in the flattened matrices.
    """

    interval: Int[Numeric, "*chunks depth chains"]
    start: Int[Numeric, "*chunks chains"]
    places: Int[Numeric, "*chunks depth chains 3"]
    seen: Bool[Numeric, "*chunks depth chains states"]
    direct: Int[Numeric, "*chunks chains states"] | None
    weight: Float[Numeric, "*chunks chains"]


class PackedData(NamedTuple):
    """All that the likelihood needs, padded.

    ``known`` counts the stays and moves that were seen for sure, in the last of the cells.
    ``unseen[g, h]`` is the cell for going from g to h between visits, or -1. If ``used`` is given,
    only so many chunks of the first group hold anything. `sweep` then skips the others, but has no
    derivative.
    """

    known: Float[Numeric, "counted bins"]
    unseen: Int[Numeric, "states states"]
    short: Int[Numeric, "block short"]
    paths: tuple[ChainGroup, ...]
    used: Int[Numeric, ""] | None = None


class FactorTables(NamedTuple):
    """The two tables of `products`, and the flattened matrices."""

    within: Float[Array, "within states states"]
    across: Float[Array, "across states states"]
    cells: Float[Array, " cells*bins"]


def _weighted_log(weight: Array, probability: Array) -> Array:
    """Sum ``weight · log(probability)``, where a weight of zero counts for nothing."""
    return jnp.sum(weight * jnp.log(jnp.where(weight > 0, probability, 1.0)))


def _of_known(matrices: Matrices, data: PackedData) -> Array:
    """Give the log-likelihood of the moves and stays that were seen for sure."""
    return _weighted_log(data.known, matrices[-len(data.known) :])


def _tabulate(matrices: Matrices, data: PackedData) -> FactorTables:
    """Multiply out the matrices of the moves that can be made between visits."""
    dense = jnp.where(data.unseen[..., None] >= 0, matrices[data.unseen], 0.0)
    within, across = build_tables(dense, data.short)
    return FactorTables(within, across, matrices.ravel())


def _places(paths: ChainGroup, whole_heads: bool = False) -> list[tuple[int, PyTree]]:
    """Give the table and the index of the heads, the middles, the tails and any direct moves.

    A single interval starts in a known state, and so needs only one row of its head.
    """
    head, middle, tail = jnp.moveaxis(paths.places, -1, 0)
    one_row = len(head) == 1 and not whole_heads
    places = [
        (0, (head, slice(None), paths.start[None]) if one_row else head),
        (1, middle),
        (0, tail),
    ]
    return places if paths.direct is None else [*places, (2, paths.direct.clip(0))]


def _look_up(tables: FactorTables, places: list[tuple[int, PyTree]]) -> list[Array]:
    return [tables[table].at[place].get(**IN_BOUNDS) for table, place in places]


def _of_chunk(
    factors: list[Array], paths: ChainGroup, probe: tuple[Array, Array] | None = None
) -> tuple[Array, tuple[Array, Array]]:
    """Give the log-likelihood, and the forward vectors at both ends of each interval.

    A ``probe`` is a pair of zeros that are added to the forward vectors. It changes no value, and
    the gradient in it gives the backward vectors at the same places.
    """

    def cross(forward: Array, this: tuple) -> tuple[Array, tuple[Array, Array]]:
        (head, middle, tail), seen, probe = this
        before = forward if probe is None else forward + probe[0]
        after = head if head.ndim == 2 else jnp.sum(head * before[:, None], axis=2)
        for matrix in middle, tail:
            after = jnp.sum(after[..., None] * matrix, axis=1)
        return (after if probe is None else after + probe[1]) * seen, (before, after)

    start = jax.nn.one_hot(paths.start, paths.seen.shape[-1], dtype=float)
    intervals = factors[:3], paths.seen, probe
    forward, vectors = jax.lax.scan(cross, start, intervals, unroll=len(paths.seen) == 1)
    if paths.direct is not None:
        forward *= jnp.where(paths.direct >= 0, factors[3], paths.direct == NOT_DATED)
    return _weighted_log(paths.weight, forward.sum(axis=1)), vectors


def log_likelihood(matrices: Matrices, data: PackedData) -> Array:
    """The observed log-likelihood, with each stay a variable of its own."""
    tables = _tabulate(matrices, data)

    def of_chunk(paths: ChainGroup) -> Array:
        return _of_chunk(_look_up(tables, _places(paths)), paths)[0]

    return _of_known(matrices, data) + sum(jax.vmap(of_chunk)(group).sum() for group in data.paths)


def sweep(
    matrices: Matrices, data: PackedData, graph: Graph
) -> tuple[Array, Matrices, Matrices, FactorTables]:
    """Give the log-likelihood, its gradient, each cell's number at risk, and the tables.

    This is the E-step: ``matrices * gradient`` is the expected number of moves and stays.
    Each chunk is differentiated by itself, so that its factors never leave the processor's cache.
    """
    tables, pull_back = jax.vjp(lambda matrices: _tabulate(matrices, data), matrices)

    def add_chunk(
        group: ChainGroup, chunk: Array, sums: tuple[Array, FactorTables]
    ) -> tuple[Array, FactorTables]:
        paths = jax.tree.map(lambda part: read(part, chunk), group)
        places, added = _places(paths), list(sums[1])
        differentiate = jax.value_and_grad(_of_chunk, has_aux=True)
        (value, _), slopes = differentiate(_look_up(tables, places), paths)
        for (table, place), slope in zip(places, slopes, strict=True):
            added[table] = added[table].at[place].add(slope, **IN_BOUNDS)
        return sums[0] + value, FactorTables(*added)

    value, gradient = jax.value_and_grad(_of_known)(matrices, data)
    sums = value, jax.tree.map(jnp.zeros_like, tables)._replace(cells=gradient.ravel())
    for number, group in enumerate(data.paths):
        if (count := len(group.interval)) == 1:
            sums = add_chunk(group, jnp.int32(0), sums)
        else:
            # Only the first group, of single intervals, has chunks to spare.
            used = count if number > 0 or data.used is None else data.used
            sums = jax.lax.fori_loop(0, used, partial(add_chunk, group), sums)
    value, of_tables = sums
    (gradient,) = pull_back(of_tables)
    at_risk = graph.sum_rows(matrices * gradient)
    # A row misses one by a rounding error, which counts for everyone at risk. Over a large study
    # that adds up to more than a solver's last steps gain, so it is taken off the log-likelihood.
    jumps, stays = graph.split(matrices)
    excess = (at_risk * ((stays - 1) + graph.sum_exits(jumps))).sum()
    value -= jnp.where(jnp.isfinite(value), excess, 0)
    return value, gradient, at_risk[graph.rows], tables


def vectors_at_ends(tables: FactorTables, data: PackedData) -> Float[Array, "4 states slots"]:
    """Give the forward vectors at the intervals' left and right ends, then the backward ones."""

    def of_chunk(paths: ChainGroup) -> Array:
        factors = _look_up(tables, _places(paths, whole_heads=True))
        probe = (jnp.zeros(paths.seen.shape),) * 2
        backward, forward = jax.grad(_of_chunk, 2, has_aux=True)(factors, paths, probe)
        return jnp.stack([*forward, *backward])

    groups = [jax.lax.map(of_chunk, group).transpose(1, 4, 0, 2, 3) for group in data.paths]
    return jnp.concatenate([group.reshape(*group.shape[:2], -1) for group in groups], axis=2)
