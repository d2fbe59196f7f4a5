"""The observed log-likelihood of subjects who share their matrices, and its gradient."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmsm.core.compiling import kernel
from jaxmsm.core.graph import AnyArray
from jaxmsm.core.products import build_tables

Entries = Float[Array, "entries bins"]
# A vector at the left and at the right end of every link.
AtEnds = Float[Array, "*chunks depth 2 states chains"]


class Paths(NamedTuple):
    """Chains of links whose path is hidden. Equal chains stand once, with their total weight.

    A chain with an exact entry has that entry's bin as ``last``, and in ``into`` the entry
    of the direct move from each state. Throughout, -1 stands for none.
    """

    link: Int[AnyArray, "*chunks depth chains"]
    start: Int[AnyArray, "*chunks chains"]
    places: Int[AnyArray, "*chunks depth 3 chains"]
    seen: Bool[AnyArray, "*chunks depth states chains"]
    last: Int[AnyArray, "*chunks chains"]
    into: Int[AnyArray, "*chunks states chains"]
    weight: Float[AnyArray, "*chunks chains"]


class Pooled(NamedTuple):
    """All that the likelihood needs, padded.

    ``known`` counts the stays and moves that were seen for sure. ``unseen`` gives the entry
    in each cell of the matrix of what can happen between visits.
    """

    known: Float[AnyArray, "entries bins"]
    unseen: Int[AnyArray, "states states"]
    short: Int[AnyArray, "block short"]
    paths: tuple[Paths, ...]


def _weighted_log(weight: Array, probability: Array) -> Array:
    """Sum ``weight · log(probability)``, where a weight of zero counts for nothing."""
    return jnp.sum(weight * jnp.log(jnp.where(weight > 0, probability, 1.0)))


class _Factors(NamedTuple):
    """What chains multiply: each link's head, middle and tail, and the direct moves at the end."""

    heads: Array
    middles: Array
    tails: Array
    direct: Array


def _tabulate(entries: Entries, data: Pooled) -> _Factors:
    matrices = jnp.where(data.unseen[..., None] >= 0, entries[data.unseen], 0.0)
    return _Factors(*build_tables(matrices, data.short), entries)


def _cells(tables: _Factors, paths: Paths) -> list[Any]:
    """Point at each chain's factors in the tables, to read them or to add to them."""
    places = (*paths.places.transpose(1, 2, 0), (paths.into.T, paths.last[:, None]))
    return [table.at[place] for table, place in zip(tables, places, strict=True)]


def _look_up(tables: _Factors, paths: Paths) -> _Factors:
    return _Factors(*(cell.get(mode="promise_in_bounds") for cell in _cells(tables, paths)))


def _follow(factors: _Factors, nudge: Array, path: Paths) -> tuple[Array, Array]:
    """Return one chain's likelihood, and its forward vector at both ends of each link.

    ``nudge`` is zero. The gradient in it is the backward vector at the same places.
    """

    def link(forward: Array, this: tuple) -> tuple[Array, Array]:
        matrices, seen, push = this
        before = after = forward + push[0]
        for matrix in matrices:
            after = jnp.sum(after[:, None] * matrix, axis=0)
        return (after + push[1]) * seen, jnp.stack([before, after])

    start = jax.nn.one_hot(path.start, path.into.size, dtype=float)
    links = (factors[:3], path.seen, nudge)
    forward, vectors = jax.lax.scan(link, start, links, unroll=len(nudge) == 1)
    direct = jnp.where(path.into >= 0, factors.direct, 0.0)
    return jnp.sum(forward * jnp.where(path.last >= 0, direct, 1.0)), vectors


def _of_chunk(factors: _Factors, nudge: AtEnds, paths: Paths) -> tuple[Array, AtEnds]:
    likelihood, forward = jax.vmap(_follow, (0, -1, -1), -1)(factors, nudge, paths)
    return _weighted_log(paths.weight, likelihood), forward


def _no_nudge(paths: Paths) -> AtEnds:
    return jnp.zeros((len(paths.seen), 2, *paths.into.shape))


def log_likelihood(entries: Entries, data: Pooled) -> Array:
    """The observed log-likelihood, with each stay a variable of its own."""
    tables = _tabulate(entries, data)

    def of(paths: Paths) -> Array:
        return _of_chunk(_look_up(tables, paths), _no_nudge(paths), paths)[0]

    hidden = sum(jax.vmap(of)(group).sum() for group in data.paths)
    return _weighted_log(data.known, entries) + hidden


@kernel
def sweep(entries: Entries, data: Pooled) -> tuple[Array, Entries, list[tuple[AtEnds, AtEnds]]]:
    """One pass: the log-likelihood, its gradient, and the links' forward and backward vectors.

    This is the E-step: ``entries * gradient`` is the expected number of moves and stays.
    Each chunk is differentiated by itself, so that its factors never leave the processor's cache.
    """
    tables, pull_back = jax.vjp(lambda entries: _tabulate(entries, data), entries)

    def add_chunk(sums: tuple[Array, _Factors], paths: Paths) -> tuple[tuple, tuple]:
        differentiate = jax.value_and_grad(_of_chunk, (0, 1), has_aux=True)
        (value, forward), (slopes, backward) = differentiate(
            _look_up(tables, paths), _no_nudge(paths), paths
        )
        pairs = zip(_cells(sums[1], paths), slopes, strict=True)
        added = _Factors(*(cell.add(slope, mode="promise_in_bounds") for cell, slope in pairs))
        return (sums[0] + value, added), (forward, backward)

    value, gradient = jax.value_and_grad(_weighted_log, 1)(data.known, entries)
    sums, ends = (value, jax.tree.map(jnp.zeros_like, tables)._replace(direct=gradient)), []
    for group in data.paths:
        sums, vectors = jax.lax.scan(add_chunk, sums, group, unroll=len(group.link) == 1)
        ends.append(vectors)
    return sums[0], pull_back(sums[1])[0], ends
