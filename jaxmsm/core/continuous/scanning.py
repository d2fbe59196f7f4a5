"""A scan that stops after some of its rows, and so takes no time over a block's empty ones.

JAX cannot reverse a loop whose length is not fixed. So the gradient runs it backwards itself, with
each row's derivative from autodiff, and has no forward mode.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxmsm.arrays import PyTree
from jaxmsm.core.operations import read, write

Step = Callable[[Array, PyTree, PyTree], tuple[Array, PyTree]]


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def scan_first(
    step: Step, count: Array, start: Array, marks: PyTree, rows: PyTree
) -> tuple[Array, PyTree]:
    """Stack the results of ``step(carried, marks, row)`` for ``count`` rows, and then zeros.

    Every array is [..., rows, lanes]. The first result is carried on. It alone has a gradient,
    which is in ``start`` and ``rows``. ``marks`` has the inputs that have none.
    """

    def turn(k: Array, state: PyTree) -> PyTree:
        found = step(state[0], *_row((marks, rows), k))
        return found[0], _with_row(state[1], found, k)

    depth = len(marks[0])
    like = jax.eval_shape(step, start, *_row((marks, rows), 0))
    empty = jax.tree.map(
        lambda one: jnp.zeros((*one.shape[:-1], depth, one.shape[-1]), one.dtype), like
    )
    return jax.lax.fori_loop(0, count, turn, (start, empty))[1]


def _forwards(step: Step, count: Array, start: Array, marks: PyTree, rows: PyTree) -> PyTree:
    found = scan_first(step, count, start, marks, rows)
    return found, (count, start, found[0], marks, rows)


def _backwards(step: Step, kept: PyTree, slopes: PyTree) -> PyTree:
    """Each row is run again for its gradient, so only what was carried into it is kept."""
    count, start, carried, marks, rows = kept

    def turn(done: Array, state: PyTree) -> PyTree:
        k = count - 1 - done
        before = jnp.where(k > 0, _row(carried, k - 1), start)
        its_marks, row, direct = _row((marks, rows, slopes[0]), k)
        pull_back = jax.vjp(lambda before, row: step(before, its_marks, row)[0], before, row)[1]
        earlier, of_row = pull_back(state[0] + direct)
        return earlier, _with_row(state[1], of_row, k)

    nothing = jax.tree.map(jnp.zeros_like, (start, rows))
    of_start, of_rows = jax.lax.fori_loop(0, count, turn, nothing)
    return None, of_start, None, of_rows


scan_first.defvjp(_forwards, _backwards)


def _row(tree: PyTree, k: Array | int) -> PyTree:
    return jax.tree.map(partial(read, index=k, axis=-2), tree)


def _with_row(tree: PyTree, row: PyTree, k: Array) -> PyTree:
    return jax.tree.map(
        lambda whole, of_row: write(whole, of_row, k, axis=whole.ndim - 2), tree, row
    )


def scan_all(
    step: Step, start: Array, marks: PyTree, rows: PyTree, unroll: int = 1
) -> tuple[Array, PyTree]:
    """Stack the results for every row, as `scan_first` does, with all of JAX's derivatives."""

    def turn(carried: Array, row: PyTree) -> PyTree:
        found = step(carried, *row)
        return found[0], found

    each = jax.tree.map(lambda whole: jnp.moveaxis(whole, -2, 0), (marks, rows))
    found = jax.lax.scan(turn, start, each, unroll=unroll)[1]
    return jax.tree.map(lambda whole: jnp.moveaxis(whole, 0, -2), found)
