"""Weighted isotonic regression, by pooling adjacent violators (Barlow et al. 1972).

Neighbouring blocks whose means are out of order become one block, in any order, until none are.
A CPU does that fastest in one walk with a stack. An accelerator pools all violators at once.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmsm.core.indexing import read, write

Values = Float[Array, " points"]
Marks = Bool[Array, " points"]


class Points(NamedTuple):
    """Several regressions end to end, with each point's ``total``: its weight times its value.

    A regression ``begins`` at some points, and may rise only into those that are ``free``.
    """

    weight: Values
    total: Values
    begins: Marks
    free: Marks


def rises(points: Points) -> Values:
    """Give the increments of regressions that start from zero, and so are never below it."""
    return jax.lax.platform_dependent(points, cpu=by_stack, default=by_rounds)


class _Block(NamedTuple):
    weight: Array
    total: Array
    first: Array


def by_stack(points: Points) -> Values:
    size = points.weight.size
    closes = jnp.roll(points.free | points.begins, -1)

    def take(point: Array, state: tuple) -> tuple:
        """Add a point to the block in hand. If that closes it, pool it and put it on the stack."""
        height, (weight, total, first), stack = state
        closed = read(closes, point)

        def violates(pooled: tuple[Array, _Block]) -> Array:
            height, block = pooled
            top = _Block(*(read(column, height - 1) for column in stack))
            falls = top.total * block.weight >= block.total * top.weight
            return closed & falls & ~read(points.begins, block.first)

        def pool(pooled: tuple[Array, _Block]) -> tuple[Array, _Block]:
            height, block = pooled
            top = _Block(*(read(column, height - 1) for column in stack))
            return height - 1, _Block(top.weight + block.weight, top.total + block.total, top.first)

        block = _Block(
            weight + read(points.weight, point), total + read(points.total, point), first
        )
        height, block = jax.lax.while_loop(violates, pool, (height, block))
        following = jax.tree.map(partial(jnp.where, closed), (0.0, 0.0, point + 1), (*block,))
        return height + closed, following, _Block(*map(partial(write, index=height), stack, block))

    empty = _Block(jnp.zeros(size), jnp.zeros(size), jnp.zeros(size, int))
    start = 0, (0.0, 0.0, 0), empty
    height, _, stack = jax.lax.fori_loop(0, size, take, start)
    first = jnp.where(jnp.arange(size) < height, stack.first, size)
    return _increments(stack.total / stack.weight, first, points)


def by_rounds(points: Points) -> Values:
    size = points.weight.size

    def means(opens: Marks) -> tuple[Array, Values]:
        block = jnp.cumsum(opens) - 1
        weight, total = (jax.ops.segment_sum(part, block, size) for part in points[:2])
        return block, total / weight

    def pool(state: tuple[Marks, Array]) -> tuple[Marks, Array]:
        opens = state[0]
        block, mean = means(opens)
        violates = opens & ~points.begins & (mean[block - 1] >= mean[block])
        return opens & ~violates, violates.any()

    start = points.begins | points.free, jnp.array(True)
    opens = jax.lax.while_loop(lambda state: state[1], pool, start)[0]
    return _increments(means(opens)[1], jnp.flatnonzero(opens, size=size, fill_value=size), points)


def _increments(mean: Values, first: Array, points: Points) -> Values:
    """Put each block's rise at its ``first`` point. Those past the end stand for no block."""
    level = jnp.maximum(mean, 0)
    rise = level - jnp.where(points.begins[first], 0.0, jnp.roll(level, 1))
    return jnp.zeros(mean.size).at[first].set(rise, mode="drop")
