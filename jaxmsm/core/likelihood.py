"""The observed log-likelihood of subjects who share their matrices, and its gradient."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmsm.core.compiling import kernel
from jaxmsm.core.graph import AnyArray
from jaxmsm.core.products import Tables, build_tables

Entries = Float[Array, "entries bins"]
# For each group of chains, a vector at the left and at the right end of every link.
AtEnds = tuple[Float[Array, "depth 2 states chains"], ...]


class Paths(NamedTuple):
    """Chains of links whose path is hidden. Equal chains stand once, with their total weight.

    A chain with an exact entry has that entry's bin as ``last``, and in ``into`` the entry
    of the direct move from each state. Throughout, -1 stands for none.
    """

    link: Int[AnyArray, "depth chains"]
    start: Int[AnyArray, " chains"]
    places: Int[AnyArray, "depth 3 chains"]
    seen: Bool[AnyArray, "depth states chains"]
    last: Int[AnyArray, " chains"]
    into: Int[AnyArray, "states chains"]
    weight: Float[AnyArray, " chains"]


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


def _follow(path: Paths, nudge: Array, tables: Tables, entries: Entries) -> tuple[Array, Array]:
    """Return one chain's likelihood, and its forward vector at both ends of each link.

    ``nudge`` is zero. The gradient in it is the backward vector at the same places.
    """

    def link(forward: Array, this: tuple[Array, ...]) -> tuple[Array, Array]:
        places, seen, push = this
        before = after = forward + push[0]
        for table, place in zip(tables, places, strict=True):
            after = jnp.sum(after[:, None] * table.at[place].get(mode="promise_in_bounds"), axis=0)
        return (after + push[1]) * seen, jnp.stack([before, after])

    start = jax.nn.one_hot(path.start, path.into.size, dtype=float)
    links = (path.places, path.seen, nudge)
    forward, vectors = jax.lax.scan(link, start, links, unroll=len(nudge) == 1)
    direct = jnp.where(path.into >= 0, entries[path.into, path.last], 0.0)
    return jnp.sum(forward * jnp.where(path.last >= 0, direct, 1.0)), vectors


def _log_likelihood(entries: Entries, nudges: AtEnds, data: Pooled) -> tuple[Array, AtEnds]:
    matrices = jnp.where(data.unseen[..., None] >= 0, entries[data.unseen], 0.0)
    tables = build_tables(matrices, data.short)
    total, forwards = _weighted_log(data.known, entries), []
    for paths, nudge in zip(data.paths, nudges, strict=True):
        likelihood, forward = jax.vmap(_follow, (-1, -1, None, None), -1)(
            paths, nudge, tables, entries
        )
        total += _weighted_log(paths.weight, likelihood)
        forwards.append(forward)
    return total, tuple(forwards)


def _no_nudges(data: Pooled) -> AtEnds:
    return tuple(jnp.zeros((len(paths.seen), 2, *paths.into.shape)) for paths in data.paths)


def log_likelihood(entries: Entries, data: Pooled) -> Array:
    """The observed log-likelihood, with each stay a variable of its own."""
    return _log_likelihood(entries, _no_nudges(data), data)[0]


@kernel
def sweep(entries: Entries, data: Pooled) -> tuple[Array, Entries, list[tuple[Array, Array]]]:
    """One pass: the log-likelihood, its gradient, and the links' forward and backward vectors.

    This is the E-step: ``entries * gradient`` is the expected number of moves and stays.
    """
    differentiate = jax.value_and_grad(_log_likelihood, (0, 1), has_aux=True)
    (value, forwards), (gradient, backwards) = differentiate(entries, _no_nudges(data), data)
    return value, gradient, list(zip(forwards, backwards, strict=True))
