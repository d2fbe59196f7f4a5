"""The forward-backward algorithm under proportional hazards, on blocks of one shape.

A *walk* takes an interval's vector of state probabilities through a table of hazards, which it
multiplies by its own hazard ratios. The kernel knows nothing of covariates, subjects or times, so
one compilation serves a model with any formula and any number of subjects.

A *batch* of walks goes side by side, for as many steps as the longest needs. JAX cannot reverse
such a loop, so the kernel runs it backwards itself, with each step's derivative from autodiff.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmsm.arrays import Numeric, PyTree, end_to_end
from jaxmsm.core.compiling import kernel
from jaxmsm.core.discrete.graph import Graph
from jaxmsm.core.discrete.proportional import RowList, unseen_step
from jaxmsm.core.operations import IN_BOUNDS, across_batch, read, write


class Routes(NamedTuple):
    """Where a block's walks go, and how many ``steps`` each batch takes.

    A walk takes a margin of its own, ``count`` rows of the table from the ``first`` on, and
    another margin. The table has the shared rows, then all first margins, and then all second ones.
    Row 0 has no hazard, and its sums mean nothing.
    """

    first: Int[Numeric, "batches width"]
    count: Int[Numeric, "batches width"]
    steps: Int[Numeric, " batches"]


class Walkers(NamedTuple):
    """Each walk's hazard ratios, first vector, chance of its end from each state, and weight."""

    ratios: Float[Numeric, "transitions walks"]
    start: Float[Numeric, "states walks"]
    closing: Float[Numeric, "states walks"]
    weight: Float[Numeric, "1 walks"]


class Walked(NamedTuple):
    """Each walk's last forward vector, and what its log-likelihood's gradient says of it.

    That is the first backward vector, the gradient in its log hazard ratios, and its expected
    unseen moves.
    """

    arrived: Float[Numeric, "states walks"]
    backward: Float[Numeric, "states walks"]
    score: Float[Numeric, "transitions walks"]
    moves: Float[Numeric, "transitions walks"]


@kernel
def walk(
    graph: Graph,
    table: Float[Array, "rows transitions"],
    routes: Routes,
    walkers: Float[Array, "fields batches width"],
    back: Array,
) -> tuple[Float[Array, "rows sums"], Float[Array, "fields batches width"]]:
    """Take a block's walks forwards, and if asked also ``back``.

    The fields of `Walkers` come in one array, and those of `Walked` go out in one.
    The weighted sums for each row of the table are the gradient in its hazards, each transition's
    number at risk times their hazard ratios, each state's number at risk, and what the likelihood
    would gain for a unit of each unseen hazard just before the step.
    """
    n_batches, width = routes.first.shape
    n_walks, n_states, n_moves = n_batches * width, graph.n_states, graph.n_transitions
    n_shared = len(table) - 2 * n_walks
    step = partial(unseen_step, graph)
    # Further steps have no hazard, so batched fits can share their loops.
    all_steps, back = across_batch(routes.steps), across_batch(back)

    def add_batch(number: Array, totals: tuple[PyTree, ...]) -> tuple[PyTree, ...]:
        sums, walked, path = totals
        first, count, steps = (read(part, number) for part in (*routes[:2], all_steps))
        fields = list(read(walkers, number, axis=1))
        sizes = n_moves, n_states, n_states, 1
        ratios, start, closing, (weight,) = (fields[part] for part in end_to_end(sizes))
        margin = n_shared + number * width + jnp.arange(width, dtype=first.dtype)

        def hazards_at(done: Array) -> tuple[Int[Array, " width"], RowList]:
            row = jnp.where(done <= count, first + done - 1, margin + n_walks)
            row = jnp.where(done == 0, margin, jnp.where(done <= count + 1, row, 0))
            return row, [*map(jnp.multiply, table.at[row].get(**IN_BOUNDS).T, ratios)]

        def forward(done: Array, carried: tuple[RowList, RowList]) -> tuple[RowList, RowList]:
            vectors, path = carried
            return step(vectors, hazards_at(done)[1]), [
                *map(partial(write, index=done), path, vectors)
            ]

        def backward(undone: Array, carried: tuple[PyTree, ...]) -> tuple[PyTree, ...]:
            later, by_walk, sums = carried
            done = steps - 1 - undone
            row, hazards = hazards_at(done)
            vectors = [read(kept, done) for kept in path]
            ones = [jnp.ones(width)] * n_moves
            earlier, slopes, moves = jax.vjp(step, vectors, hazards, ones)[1](later)
            present = [*map(jnp.multiply, vectors, earlier)]
            exposed = [present[g] * ratio for g, ratio in zip(graph.source, ratios, strict=True)]
            gains = [
                vectors[graph.source[t]] * earlier[graph.target[t]] * ratios[t]
                for t in np.flatnonzero(graph.unseen)
            ]
            terms = jnp.stack([*map(jnp.multiply, slopes, ratios), *exposed, *present, *gains], 1)
            sums = sums.at[row].add(terms * weight[:, None], **IN_BOUNDS)
            by_walk += jnp.stack([*map(jnp.multiply, slopes, hazards), *moves])
            return earlier, by_walk, sums

        zero = jnp.zeros_like(steps)
        arrived, path = jax.lax.fori_loop(zero, steps, forward, (start, path))
        chance = sum(map(jnp.multiply, arrived, closing))
        last = [jnp.where(chance > 0, row / chance, 0.0) for row in closing]
        earliest, by_walk, sums = jax.lax.fori_loop(
            zero, steps * back, backward, (last, jnp.zeros((2 * n_moves, width)), sums)
        )
        found = jnp.concatenate([jnp.stack(arrived + earliest), by_walk])
        return sums, write(walked, found, number, axis=1), path

    empty = (
        jnp.zeros((len(table), 2 * n_moves + n_states + graph.unseen.sum())),
        jnp.zeros((2 * n_states + 2 * n_moves, n_batches, width)),
        [jnp.zeros((n_shared + 1, width))] * n_states,
    )
    used = jnp.count_nonzero(all_steps).astype(all_steps.dtype)
    return jax.lax.fori_loop(jnp.zeros_like(used), used, add_batch, empty)[:2]
