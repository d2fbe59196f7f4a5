"""The likelihood when each link multiplies the hazards by its own ratios.

Matrices now differ from link to link, so nothing can be tabulated: a scan over the bins
carries a whole chunk of forward vectors. Links with a known path need only cumulative sums.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmsm.core.cohort import Cohort, Walks, Wiring
from jaxmsm.core.compiling import kernel
from jaxmsm.core.hazards import exit_share

Vectors = Float[Array, "states chains"]


class Probes(NamedTuple):
    """Zeros whose gradients are wanted, or nothing.

    ``tilt`` scales the paths in each state at each bin, first plainly and then by each
    transition's ratio: its gradient is the number at risk. ``nudge`` is added to the forward
    vectors at both ends of each link: its gradient is the backward vectors.
    """

    tilt: Float[Array, "states+transitions bins"] | None = None
    nudge: Float[Array, "depth 2 states chains"] | None = None


def _step(
    forward: Vectors, hazards: Array, wiring: Wiring, direct: bool
) -> Vectors:  # fmt: skip
    """Cross one bin by unseen moves and stays or, if ``direct``, by one move of any kind."""
    out = [jnp.zeros_like(row) if direct else row for row in forward]
    flows = []
    for state in {source for source, _ in wiring.transitions}:
        exits = [(t, h) for t, (g, h) in enumerate(wiring.transitions) if g == state]
        total = sum(hazards[t] for t, _ in exits)
        stay = jnp.exp(-total)
        out[state] *= stay
        leaving = forward[state] * exit_share(total, stay)
        flows += [(h, leaving * hazards[t]) for t, h in exits if direct or not wiring.exact[h]]
    for state, flow in flows:
        out[state] += flow
    return jnp.stack(out)


def _tilting(tilt: Array, ratios: Array, wiring: Wiring) -> Vectors:
    n = len(wiring.exact)
    rows = [jnp.broadcast_to(tilt[state], ratios.shape[1:]) for state in range(n)]
    for t, (source, _) in enumerate(wiring.transitions):
        rows[source] += tilt[n + t] * ratios[t]
    return jnp.stack(rows)


def _finish(
    forward: Vectors, hazards: Array, ratios: Array, walks: Walks, wiring: Wiring, probes: Probes
) -> Float[Array, " chains"]:
    """Take the bin of an exact entry, if there is one, and the log of what matches the visit."""
    last = jnp.minimum(walks.right[-1], hazards.shape[1] - 1)
    before = forward
    if probes.tilt is not None:
        before *= 1 + _tilting(probes.tilt[:, last], ratios, wiring)
    arrived = _step(before, hazards[:, last] * ratios, wiring, direct=True)
    return jnp.sum(jnp.where(walks.exact, arrived, forward) * walks.seen[-1], axis=0)


Walked = tuple[Float[Array, " chains"], Float[Array, " chains"], Array]


def _stay(hazards: Array, ratios: Array, walks: Walks, wiring: Wiring, probes: Probes) -> Walked:
    """Return known links' likelihoods as ``exp(offset) · rest``, and their forward vectors."""

    def covered(values: Array) -> Array:
        running = jnp.pad(jnp.cumsum(values, axis=1), ((0, 0), (1, 0)))
        return running[:, walks.right[0]] - running[:, walks.left[0]]

    start = jax.nn.one_hot(walks.start, len(wiring.exact), axis=0, dtype=float)
    source = np.array(wiring.transitions)[:, 0]
    offset = -jnp.sum(start[source] * ratios[0] * covered(hazards), axis=0)
    if probes.tilt is not None:
        offset += jnp.sum(start * _tilting(covered(probes.tilt), ratios[0], wiring), axis=0)
    rest = _finish(start, hazards, ratios[0], walks, wiring, probes)
    return offset, rest, jnp.stack([start, start])[None]


def _walk(hazards: Array, ratios: Array, walks: Walks, wiring: Wiring, probes: Probes) -> Walked:
    """The same for one chunk of hidden chains."""

    def in_window(values: Array | None) -> Array | None:
        return None if values is None else jnp.take(values, walks.window, axis=1, mode="clip").T

    bins = (walks.window, in_window(hazards), in_window(probes.tilt))

    def link(forward: Vectors, this: tuple) -> tuple[Vectors, Array]:
        left, right, allowed, ratio, nudge = this

        @jax.checkpoint
        def cross(forward: Vectors, at: tuple) -> tuple[Vectors, None]:
            index, hazard, tilt = at
            inside = (left <= index) & (index < right)
            if tilt is not None:
                forward *= 1 + inside * _tilting(tilt, ratio, wiring)
            return _step(forward, hazard[:, None] * ratio * inside, wiring, direct=False), None

        before = forward if nudge is None else forward + nudge[0]
        after, _ = jax.lax.scan(cross, before, bins)
        return (after if nudge is None else after + nudge[1]) * allowed, jnp.stack([before, after])

    start = jax.nn.one_hot(walks.start, len(wiring.exact), axis=0, dtype=float)
    links = (walks.left, walks.right, walks.seen.at[-1].set(True), ratios, probes.nudge)
    forward, vectors = jax.lax.scan(link, start, links, unroll=len(ratios) == 1)
    rest = _finish(forward, hazards, ratios[-1], walks, wiring, probes)
    return jnp.zeros_like(rest), rest, vectors


def _log_likelihoods(
    follow: Callable[..., Walked], hazards: Array, log_ratios: Array, walks: Walks,
    wiring: Wiring, counted: Array, probes: Probes,
) -> tuple[Array, Array]:  # fmt: skip
    offset, rest, vectors = follow(hazards, jnp.exp(log_ratios), walks, wiring, probes)
    return jnp.where(counted, offset + jnp.log(jnp.where(counted, rest, 1.0)), 0.0), vectors


def _of_links(values: Float[Array, "links columns"], walks: Walks) -> Array:
    return jnp.moveaxis(values[walks.link], -1, -2)


def link_log_likelihoods(
    hazards: Float[Array, "transitions bins"],
    log_ratios: Float[Array, "links transitions"],
    cohort: Cohort,
) -> Float[Array, " links"]:
    """Each link's log-likelihood. A chain's stands at its last link."""

    def of(follow: Callable[..., Walked], walks: Walks) -> Array:
        own, counted = _of_links(log_ratios, walks), walks.link[-1] >= 0
        return _log_likelihoods(follow, hazards, own, walks, cohort.wiring, counted, Probes())[0]

    total = jnp.zeros(len(log_ratios)).at[cohort.known.link[-1]].add(of(_stay, cohort.known))
    for group in cohort.hidden:
        values = jax.lax.map(jax.checkpoint(lambda walks: of(_walk, walks)), group)
        total = total.at[group.link[:, -1]].add(values)
    return total


class Sums(NamedTuple):
    """The log-likelihood and its gradients: in the hazards, the coefficients and the tilt."""

    value: Array
    slope: Float[Array, "transitions bins"]
    score: Float[Array, "columns transitions"]
    at_risk: Float[Array, "states+transitions bins"]


@kernel
def sweep(
    hazards: Float[Array, "transitions bins"],
    effects: Float[Array, "columns transitions"],
    design: Float[Array, "links columns"],
    weight: Float[Array, " links"],
    cohort: Cohort,
) -> tuple[Sums, list[tuple[Array, Array]]]:
    """One pass over the data, which also gives the hidden links' forward and backward vectors.

    Each chunk is differentiated by itself, so memory is bounded by one chunk's scan.
    """
    n_states = len(cohort.wiring.exact)
    tilt = jnp.zeros((n_states + hazards.shape[0], hazards.shape[1]))

    def differentiate(follow: Callable[..., Walked], walks: Walks) -> tuple[Sums, tuple]:
        weights = jnp.where(walks.link[-1] >= 0, weight[walks.link[-1]], 0.0)
        covariates = _of_links(design, walks)

        def total(hazards: Array, effects: Array, probes: Probes) -> tuple[Array, Array]:
            log_ratios = jnp.sum(covariates[:, :, None] * effects[..., None], axis=1)
            values, vectors = _log_likelihoods(
                follow, hazards, log_ratios, walks, cohort.wiring, weights > 0, probes
            )
            return jnp.sum(weights * values), vectors

        nudge = jnp.zeros((len(walks.link), 2, n_states, weights.size))
        (value, forward), (slope, score, probed) = jax.value_and_grad(
            total, (0, 1, 2), has_aux=True
        )(hazards, effects, Probes(tilt, nudge))
        return Sums(value, slope, score, probed.tilt), (forward, probed.nudge)

    def add_chunk(sums: Sums, walks: Walks) -> tuple[Sums, tuple]:
        more, vectors = differentiate(_walk, walks)
        return jax.tree.map(jnp.add, sums, more), vectors

    sums, ends = differentiate(_stay, cohort.known)[0], []
    for group in cohort.hidden:
        sums, vectors = jax.lax.scan(add_chunk, sums, group, unroll=len(group.link) == 1)
        ends.append(vectors)
    return sums, ends
