"""The observed log-likelihood of subjects who share their matrices, and its gradient."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmsm.core.graph import Graph, ratio
from jaxmsm.core.products import Tables, build_tables

Entries = Float[Array, "entries bins"]


class Paths(NamedTuple):
    """Chains of links whose path is hidden. Equal chains stand once, with their total weight."""

    start: Int[Array, " chains"]
    places: Int[Array, "depth 3 chains"]
    ends: Int[Array, "depth 2 chains"]
    seen: Bool[Array, "depth chains states"]
    exact: Bool[Array, " chains"]
    weight: Float[Array, " chains"]


class Pooled(NamedTuple):
    """All that the likelihood needs, padded. ``known`` counts the stays and moves seen for sure."""

    graph: Graph
    known: Entries
    short: Int[Array, "2 short"]
    paths: tuple[Paths, ...]


def weighted_log(weight: Array, probability: Array) -> Array:
    """Sum ``weight · log(probability)``, where a weight of zero counts for nothing."""
    return jnp.sum(weight * jnp.log(jnp.where(weight > 0, probability, 1.0)))


def _follow(
    tables: Tables, direct: Array, start: Array, places: Array, last: Array, seen: Array,
    exact: Array, nudge: Array,
) -> tuple[Array, Array]:  # fmt: skip
    """Return one chain's likelihood, and its forward vector at both ends of each link.

    ``nudge`` is zero. The gradient in it is the backward vector at the same places.
    """

    def link(forward: Array, step: tuple[Array, ...]) -> tuple[Array, Array]:
        place, allowed, push = step
        before = after = forward + push[0]
        for table, index in zip(tables, place, strict=True):
            after = jnp.sum(after[:, None] * table.at[index].get(mode="promise_in_bounds"), axis=0)
        return (after + push[1]) * allowed, jnp.stack([before, after])

    entry = direct.at[last, jnp.argmax(seen[-1])].get(mode="promise_in_bounds")
    allowed = jnp.concatenate([seen[:-1], jnp.where(exact, entry, seen[-1])[None]])
    first = jax.nn.one_hot(start, seen.shape[1], dtype=float)
    forward, vectors = jax.lax.scan(link, first, (places, allowed, nudge), unroll=len(places) == 1)
    return forward.sum(), vectors


def _log_likelihood(
    entries: Entries, nudges: tuple[Array, ...], data: Pooled
) -> tuple[Array, tuple[Array, ...]]:
    graph = data.graph
    matrices = graph.matrices(entries)
    moves = ~jnp.eye(graph.n_states, dtype=bool)[..., None]
    # Nobody enters an exactly observed state unseen.
    tables = build_tables(jnp.where(moves & graph.exact[:, None], 0.0, matrices), data.short)
    direct = jnp.where(moves, matrices, 0.0).T

    total, forwards = weighted_log(data.known, entries), []
    for paths, nudge in zip(data.paths, nudges, strict=True):
        likelihood, forward = jax.vmap(_follow, (None, None, 0, 2, 0, 1, 0, 0))(
            tables, direct, paths.start, paths.places, paths.ends[-1, 1], paths.seen, paths.exact,
            nudge,
        )  # fmt: skip
        total += weighted_log(paths.weight, likelihood)
        forwards.append(forward)
    return total, tuple(forwards)


def _no_nudges(data: Pooled) -> tuple[Array, ...]:
    shapes = (paths.seen.shape for paths in data.paths)
    return tuple(jnp.zeros((chains, depth, 2, states)) for depth, chains, states in shapes)


def log_likelihood(entries: Entries, data: Pooled) -> Array:
    """The observed log-likelihood, with each stay a variable of its own."""
    return _log_likelihood(entries, _no_nudges(data), data)[0]


def end_curvature(score: Array) -> Array:
    """The size of a log-likelihood's second derivative in a small hazard with this score."""
    return jnp.abs(score * (score + 1))


def _curvature(data: Pooled, forwards: tuple[Array, ...], backwards: tuple[Array, ...]) -> Array:
    """Curvature in each cumulative hazard at each grid time, from the links that end there."""
    graph = data.graph
    total = jnp.zeros((data.known.shape[1], graph.n_transitions))
    for paths, forward, backward in zip(data.paths, forwards, backwards, strict=True):
        weight = paths.weight[:, None, None, None]
        gain = backward[..., graph.target] - backward[..., graph.source]
        score = ratio(forward[..., graph.source] * gain, weight)
        total = total.at[jnp.moveaxis(paths.ends, 2, 0)].add(weight * end_curvature(score))
    return total.T


@jax.jit
def sweep(entries: Entries, data: Pooled, curved: Array) -> tuple[Array, Entries, Array]:
    """One pass over the data: the log-likelihood, its gradient and, if asked, the curvature.

    This is the E-step: ``entries * gradient`` is the expected number of moves and stays.
    """
    differentiate = jax.value_and_grad(_log_likelihood, (0, 1), has_aux=True)
    (value, forwards), (gradient, backwards) = differentiate(entries, _no_nudges(data), data)
    curvature = jax.lax.cond(
        curved,
        lambda: _curvature(data, forwards, backwards),
        lambda: jnp.zeros((data.graph.n_transitions, entries.shape[1])),
    )
    return value, gradient, curvature
