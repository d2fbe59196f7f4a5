"""The likelihood when each link multiplies the hazards by its own ratios.

Matrices now differ from link to link, so nothing can be tabulated: a scan over the bins
carries a whole chunk of forward vectors. Links with a known path need only cumulative sums.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmsm.core.cohort import Cohort, Walks, Wiring
from jaxmsm.core.graph import AnyArray
from jaxmsm.core.hazards import exit_share

# One array for each state or transition. XLA vectorises these far better than one stacked array.
Rows = list[Array]


class Course(NamedTuple):
    """A value of each bin: as it is, summed from the first bin, and summed over each stride."""

    bins: Float[Array, "rows bins"]
    running: Float[Array, "rows bins+1"]
    strides: Float[Array, "rows bins"] | None


def _course(values: Float[Array, "rows bins"], cohort: Cohort) -> Course:
    running = jnp.pad(jnp.cumsum(values, axis=1), ((0, 0), (1, 0)))
    if cohort.stride is None:
        return Course(values, running, None)
    return Course(values, running, jnp.zeros_like(values).at[:, cohort.stride].add(values))


class Probes(NamedTuple):
    """Zeros whose gradients are wanted, or nothing.

    ``tilt`` scales the paths in each state at each bin, first plainly and then by each
    transition's ratio: its gradient is the number at risk. ``nudge`` is added to the forward
    vectors at both ends of each link: its gradient is the backward vectors. ``tally`` scales
    each transition's moves: its gradient is their expected number.
    """

    tilt: Course | None = None
    nudge: Float[Array, "depth 2 states chains"] | None = None
    tally: Float[Array, " transitions"] | None = None


def _tilting(tilt: Rows, ratios: Rows, wiring: Wiring, state: int) -> Array:
    exits = (t for t, (source, _) in enumerate(wiring.transitions) if source == state)
    return sum((tilt[len(wiring.exact) + t] * ratios[t] for t in exits), tilt[state])


def _matrix(
    hazards: Rows, ratios: Rows, tilt: Rows | None, tally: Array | None, wiring: Wiring
) -> dict[tuple[int, int], Array]:
    """The cells of a bin's matrix, for the states that can be left."""
    cells = {}
    for state in sorted({source for source, _ in wiring.transitions}):
        exits = {
            h: hazards[t] * ratios[t] for t, (g, h) in enumerate(wiring.transitions) if g == state
        }
        total = jnp.asarray(sum(exits.values()))
        stay = jnp.exp(-total)
        scale = 1.0 if tilt is None else 1 + _tilting(tilt, ratios, wiring, state)
        share = scale * exit_share(total, stay)
        cells[state, state] = scale * stay
        for h, hazard in exits.items():
            counted = 1.0 if tally is None else 1 + tally[wiring.transitions.index((state, h))]
            cells[state, h] = hazard * share * counted
    return cells


def _finish(
    forward: Rows, hazards: Course, ratios: Rows, walks: Walks, wiring: Wiring, probes: Probes
) -> Float[Array, " chains"]:
    """Take the bin of an exact entry, if there is one, and keep what matches the visit."""
    last, seen = jnp.minimum(walks.right[-1], hazards.bins.shape[1] - 1), walks.seen[-1]
    tilt = None if probes.tilt is None else [row[last] for row in probes.tilt.bins]
    cells = _matrix([row[last] for row in hazards.bins], ratios, tilt, probes.tally, wiring)
    arrived = sum(forward[g] * cell * seen[h] for (g, h), cell in cells.items() if g != h)
    return jnp.where(walks.exact, arrived, sum(row * seen[g] for g, row in enumerate(forward)))


def _at_start(walks: Walks, wiring: Wiring) -> Rows:
    return [(walks.start == state).astype(float) for state in range(len(wiring.exact))]


Walked = tuple[Float[Array, " chains"], Float[Array, " chains"], Array | None]


def _log_stays(
    left: Array, right: Array, hazards: Course, ratios: Rows, wiring: Wiring, probes: Probes
) -> Rows:
    """The log of each state's chance to stay through a range of bins."""

    def covered(course: Course) -> Rows:
        return [row[right] - row[left] for row in course.running]

    logs = [jnp.zeros(left.shape)] * len(wiring.exact)
    for (g, _), ratio, hazard in zip(wiring.transitions, ratios, covered(hazards), strict=True):
        logs[g] -= ratio * hazard
    if probes.tilt is None:
        return logs
    tilt = covered(probes.tilt)
    return [row + _tilting(tilt, ratios, wiring, g) for g, row in enumerate(logs)]


def _stay(hazards: Course, ratios: Rows, walks: Walks, wiring: Wiring, probes: Probes) -> Walked:
    """Return known links' likelihoods as ``exp(offset) · rest``."""
    start, own = _at_start(walks, wiring), [ratio[0] for ratio in ratios]
    logs = _log_stays(walks.left[0], walks.right[0], hazards, own, wiring, probes)
    offset = jnp.asarray(sum(row * log for row, log in zip(start, logs, strict=True)))
    return offset, _finish(start, hazards, own, walks, wiring, probes), None


def _walk(hazards: Course, ratios: Rows, walks: Walks, wiring: Wiring, probes: Probes) -> Walked:
    """The same for one chunk of hidden chains, with their forward vectors."""
    tiles = (walks.window.shape[-1], -1)

    def in_window(course: Course) -> Rows:
        values = course.bins if course.strides is None else course.strides
        return [row.take(walks.window, mode="clip")[..., None] for row in values]

    def cross(forward: Rows, cells: dict[tuple[int, int], Array]) -> tuple[Rows, None]:
        out = [row * cells.get((g, g), 1.0) for g, row in enumerate(forward)]
        for (g, h), cell in cells.items():
            if g != h:
                out[h] += forward[g] * cell
        return out, None

    tilts = None if probes.tilt is None else in_window(probes.tilt)
    stages = (walks.window[..., None], in_window(hazards), tilts)

    def link(forward: Rows, this: tuple) -> tuple[Rows, Array]:
        ends, whole, allowed, flat, nudge = this
        left, right = (end.reshape(tiles) for end in (ends if whole is None else whole[:2]))
        own = [ratio.reshape(tiles) for ratio in flat]

        def margin(low: Array, high: Array) -> Array:
            return jnp.exp(jnp.stack(_log_stays(low, high, hazards, flat, wiring, probes)))

        def stage(forward: Rows, bins: Array, hazards: Rows, tilt: Rows | None) -> Rows:
            inside = (left <= bins) & (bins < right)
            hazards, tilt = jax.tree.map(lambda row: row * inside, (hazards, tilt))
            # Nobody enters an exactly observed state unseen.
            unseen = {
                (g, h): cell.reshape(len(bins), -1)
                for (g, h), cell in _matrix(hazards, own, tilt, probes.tally, wiring).items()
                if g == h or not wiring.exact[h]
            }
            return jax.lax.scan(cross, forward, unseen)[0]

        @partial(jax.checkpoint, prevent_cse=False)
        def if_needed(forward: Rows, this: tuple) -> tuple[Rows, None]:
            needed = jnp.any(this[0][0] < right)
            return jax.lax.cond(needed, stage, lambda same, *_: same, forward, *this), None

        before = jnp.stack(forward) + (0 if nudge is None else nudge[0])
        rows = list(before if whole is None else before * margin(ends[0], whole[2]))
        if len(walks.window) == 1:
            after = jnp.stack(stage(rows, *jax.tree.map(lambda part: part[0], stages)))
        else:
            after = jnp.stack(jax.lax.scan(if_needed, rows, stages)[0])
        if whole is not None:
            after *= margin(whole[3], ends[1])
        out = (after + (0 if nudge is None else nudge[1])) * allowed
        return list(out), jnp.stack([before, after])

    allowed = walks.seen.at[-1].set(True)
    links = ((walks.left, walks.right), walks.whole, allowed, ratios, probes.nudge)
    forward, vectors = jax.lax.scan(
        link, _at_start(walks, wiring), links, unroll=len(walks.left) == 1
    )
    rest = _finish(forward, hazards, [ratio[-1] for ratio in ratios], walks, wiring, probes)
    return jnp.zeros_like(rest), rest, vectors


def _log_likelihoods(
    follow: Callable[..., Walked], hazards: Course, log_ratios: Array, walks: Walks,
    wiring: Wiring, counted: Array, probes: Probes,
) -> tuple[Array, Array | None]:  # fmt: skip
    ratios = list(jnp.exp(log_ratios).swapaxes(0, 1))
    offset, rest, vectors = follow(hazards, ratios, walks, wiring, probes)
    return jnp.where(counted, offset + jnp.log(jnp.where(counted, rest, 1.0)), 0.0), vectors


def _of_links(values: Float[Array, "links columns"], walks: Walks) -> Array:
    return jnp.moveaxis(values[walks.link], -1, -2)


def link_log_likelihoods(
    hazards: Float[Array, "transitions bins"],
    log_ratios: Float[Array, "links transitions"],
    cohort: Cohort,
) -> Float[Array, " links"]:
    """Each link's log-likelihood. A chain's stands at its last link."""
    course = _course(hazards, cohort)

    def of(follow: Callable[..., Walked], walks: Walks) -> Array:
        own, counted = _of_links(log_ratios, walks), walks.link[-1] >= 0
        return _log_likelihoods(follow, course, own, walks, cohort.wiring, counted, Probes())[0]

    total = jnp.zeros(len(log_ratios)).at[cohort.known.link[-1]].add(of(_stay, cohort.known))
    for group in cohort.hidden:
        values = jax.lax.map(jax.checkpoint(lambda walks: of(_walk, walks)), group)
        total = total.at[group.link[:, -1]].add(values)
    return total


class Sums(NamedTuple):
    """The log-likelihood and its gradients: in the hazards, the coefficients and the probes."""

    value: AnyArray
    slope: Float[AnyArray, "transitions bins"]
    score: Float[AnyArray, "columns transitions"]
    at_risk: Float[AnyArray, "states+transitions bins"]
    moves: Float[AnyArray, " transitions"]


@jax.jit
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
    (course, tilt), pull_back = jax.vjp(
        lambda *both: [_course(values, cohort) for values in both],
        hazards,
        jnp.zeros((n_states + hazards.shape[0], hazards.shape[1])),
    )

    def differentiate(follow: Callable[..., Walked], walks: Walks) -> tuple[tuple, tuple]:
        weights = jnp.where(walks.link[-1] >= 0, weight[walks.link[-1]], 0.0)
        covariates = _of_links(design, walks)

        def total(hazards: Course, effects: Array, probes: Probes) -> tuple[Array, Array | None]:
            log_ratios = jnp.sum(covariates[:, :, None] * effects[..., None], axis=1)
            values, vectors = _log_likelihoods(
                follow, hazards, log_ratios, walks, cohort.wiring, weights > 0, probes
            )
            return jnp.sum(weights * values), vectors

        nudge = jnp.zeros((len(walks.link), 2, n_states, weights.size))
        (value, forward), (slope, score, probed) = jax.value_and_grad(
            total, (0, 1, 2), has_aux=True
        )(course, effects, Probes(tilt, nudge, jnp.zeros(len(hazards))))
        return (value, slope, score, probed.tilt, probed.tally), (forward, probed.nudge)

    def add_chunk(sums: tuple, walks: Walks) -> tuple[tuple, tuple]:
        more, vectors = differentiate(_walk, walks)
        return jax.tree.map(jnp.add, sums, more), vectors

    sums, ends = differentiate(_stay, cohort.known)[0], []
    for group in cohort.hidden:
        sums, vectors = jax.lax.scan(add_chunk, sums, group, unroll=len(group.link) == 1)
        ends.append(vectors)
    slope, at_risk = pull_back([sums[1], sums[3]])
    return Sums(sums[0], slope, sums[2], at_risk, sums[4]), ends
