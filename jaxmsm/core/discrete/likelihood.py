"""The log-likelihood without covariates, and its gradient, which is the E-step.

An interval from state a to state b over bins l to r has the likelihood (M[l] ⋯ M[r])[a, b]. If it
ends in a dated entry, the last bin must be a direct move into b (Gomon and Putter 2024). With G
the gradient in M, the expected numbers of moves and stays are M ⊙ G, so reverse-mode autodiff
does the forward-backward algorithm (Eisner 2016). Intervals with a known path are just counts.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmsm.core.discrete.graph import AnyArray
from jaxmsm.core.discrete.products import build_tables

Matrices = Float[Array, "cells bins"]
# A vector at the left and at the right end of every interval.
AtEnds = Float[Array, "*chunks depth 2 states chains"]


class Paths(NamedTuple):
    """Chains of intervals with an unobserved path. Equal chains stand once, with their weight.

    A chain with an exact entry has that entry's bin as ``last``, and in ``into`` the cell
    of the direct move from each state. Throughout, -1 stands for none.
    """

    interval: Int[AnyArray, "*chunks depth chains"]
    start: Int[AnyArray, "*chunks chains"]
    places: Int[AnyArray, "*chunks depth 3 chains"]
    seen: Bool[AnyArray, "*chunks depth states chains"]
    last: Int[AnyArray, "*chunks chains"]
    into: Int[AnyArray, "*chunks states chains"]
    weight: Float[AnyArray, "*chunks chains"]


class PackedData(NamedTuple):
    """All that the likelihood needs, padded.

    ``known`` counts the stays and moves that were seen for sure. ``unseen[g, h]`` is the cell
    for going from g to h between visits, or -1. If ``used`` is given, only so many chunks of the
    first group hold anything, and `sweep` skips the others but has no derivative.
    """

    known: Float[AnyArray, "cells bins"]
    unseen: Int[AnyArray, "states states"]
    short: Int[AnyArray, "block short"]
    paths: tuple[Paths, ...]
    used: Int[AnyArray, ""] | None = None


def _weighted_log(weight: Array, probability: Array) -> Array:
    """Sum ``weight · log(probability)``, where a weight of zero counts for nothing."""
    return jnp.sum(weight * jnp.log(jnp.where(weight > 0, probability, 1.0)))


class _Factors(NamedTuple):
    """What chains multiply: each interval's head, middle and tail, and the last direct moves."""

    heads: Array
    middles: Array
    tails: Array
    direct: Array


def _tabulate(matrices: Matrices, data: PackedData) -> _Factors:
    dense = jnp.where(data.unseen[..., None] >= 0, matrices[data.unseen], 0.0)
    return _Factors(*build_tables(dense, data.short), matrices)


def _cells(tables: _Factors, paths: Paths) -> list[Any]:
    """Point at each chain's factors in the tables, to read them or to add to them."""
    places = (*paths.places.transpose(1, 2, 0), (paths.into.T, paths.last[:, None]))
    return [table.at[place] for table, place in zip(tables, places, strict=True)]


def _look_up(tables: _Factors, paths: Paths) -> _Factors:
    return _Factors(*(cell.get(mode="promise_in_bounds") for cell in _cells(tables, paths)))


def _follow(factors: _Factors, end_probe: Array, path: Paths) -> tuple[Array, Array]:
    """Return one chain's likelihood, and its forward vector at both ends of each interval.

    ``end_probe`` is zero. The gradient in it is the backward vector at the same places.
    """

    def cross(forward: Array, this: tuple) -> tuple[Array, Array]:
        own, seen, probe = this
        before = after = forward + probe[0]
        for matrix in own:
            after = jnp.sum(after[:, None] * matrix, axis=0)
        return (after + probe[1]) * seen, jnp.stack([before, after])

    start = jax.nn.one_hot(path.start, path.into.size, dtype=float)
    intervals = (factors[:3], path.seen, end_probe)
    forward, vectors = jax.lax.scan(cross, start, intervals, unroll=len(end_probe) == 1)
    direct = jnp.where(path.into >= 0, factors.direct, 0.0)
    return jnp.sum(forward * jnp.where(path.last >= 0, direct, 1.0)), vectors


def _of_chunk(factors: _Factors, end_probe: AtEnds, paths: Paths) -> tuple[Array, AtEnds]:
    likelihood, forward = jax.vmap(_follow, (0, -1, -1), -1)(factors, end_probe, paths)
    return _weighted_log(paths.weight, likelihood), forward


def _zero_probe(paths: Paths) -> AtEnds:
    return jnp.zeros((len(paths.seen), 2, *paths.into.shape))


def log_likelihood(matrices: Matrices, data: PackedData) -> Array:
    """The observed log-likelihood, with each stay a variable of its own."""
    tables = _tabulate(matrices, data)

    def of(paths: Paths) -> Array:
        return _of_chunk(_look_up(tables, paths), _zero_probe(paths), paths)[0]

    unobserved = sum(jax.vmap(of)(group).sum() for group in data.paths)
    return _weighted_log(data.known, matrices) + unobserved


def sweep(
    matrices: Matrices, data: PackedData
) -> tuple[Array, Matrices, list[tuple[AtEnds, AtEnds]]]:
    """One pass: the log-likelihood, its gradient, and the intervals' forward and backward vectors.

    This is the E-step: ``matrices * gradient`` is the expected number of moves and stays.
    Each chunk is differentiated by itself, so that its factors never leave the processor's cache.
    """
    tables, pull_back = jax.vjp(lambda matrices: _tabulate(matrices, data), matrices)

    def add_chunk(sums: tuple[Array, _Factors], paths: Paths) -> tuple[tuple, tuple]:
        differentiate = jax.value_and_grad(_of_chunk, (0, 1), has_aux=True)
        (value, forward), (slopes, backward) = differentiate(
            _look_up(tables, paths), _zero_probe(paths), paths
        )
        pairs = zip(_cells(sums[1], paths), slopes, strict=True)
        added = _Factors(*(cell.add(slope, mode="promise_in_bounds") for cell, slope in pairs))
        return (sums[0] + value, added), (forward, backward)

    value, gradient = jax.value_and_grad(_weighted_log, 1)(data.known, matrices)
    sums, ends = (value, jax.tree.map(jnp.zeros_like, tables)._replace(direct=gradient)), []
    for number, group in enumerate(data.paths):
        sums, vectors = _scan(add_chunk, sums, group, None if number else data.used)
        ends.append(vectors)
    return sums[0], pull_back(sums[1])[0], ends


def _scan(add: Callable[..., tuple], sums: tuple, group: Paths, used: Array | None) -> tuple:
    n_chunks, depth, _ = group.interval.shape
    if used is None or n_chunks == 1:
        return jax.lax.scan(add, sums, group, unroll=n_chunks == 1)

    def add_next(chunk: Array, carried: tuple) -> tuple:
        sums, vectors = add(carried[0], jax.tree.map(lambda part: part[chunk], group))
        return sums, jax.tree.map(lambda room, new: room.at[chunk].set(new), carried[1], vectors)

    room = jnp.zeros((n_chunks, depth, 2, *group.into.shape[1:]))
    return jax.lax.fori_loop(0, used, add_next, (sums, (room, room)))
