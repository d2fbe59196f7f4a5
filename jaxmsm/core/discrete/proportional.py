"""The log-likelihood under proportional hazards, and its gradient.

An interval with covariates x has the hazards θ · exp(β · x) in each bin, which give its matrices as
in `hazards`: the grouped-time Cox model (Prentice and Gloeckler 1978), for many states. Matrices
now differ between intervals, so nothing can be tabulated. The forward algorithm carries each
interval's vector of state probabilities through its bins, a chunk of intervals at a time. Intervals
with a known path need only cumulative hazards.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmsm.core.discrete.batches import Batch, StaticGraph, TiledChains
from jaxmsm.core.discrete.graph import AnyArray
from jaxmsm.core.discrete.hazards import jump_per_hazard

# One array for each state or transition. XLA vectorises these far better than one stacked array.
Rows = list[Array]


class BinValues(NamedTuple):
    """A value of each bin: as it is, summed from the first bin, and summed over each run."""

    bins: Float[Array, "rows bins"]
    running: Float[Array, "rows bins+1"]
    runs: Float[Array, "rows bins"] | None


def _bin_values(values: Float[Array, "rows bins"], batch: Batch) -> BinValues:
    running = jnp.pad(jnp.cumsum(values, axis=1), ((0, 0), (1, 0)))
    if batch.run_of_bin is None:
        return BinValues(values, running, None)
    return BinValues(values, running, jnp.zeros_like(values).at[:, batch.run_of_bin].add(values))


class Probes(NamedTuple):
    """Zeros that enter the likelihood so that autodiff gives the E-step's other results.

    Multiplying some paths' likelihood by 1 + z makes the gradient in z their expected number.
    ``risk_probe`` does that for the paths in each state at each bin, first plainly and then times
    each transition's hazard ratio, which gives the numbers at risk. ``move_probe`` does it for each
    transition's moves. ``end_probe`` is added to the forward vectors at both ends of each interval,
    so its gradient is the backward vectors.
    """

    risk_probe: BinValues | None = None
    end_probe: Float[Array, "depth 2 states chains"] | None = None
    move_probe: Float[Array, " transitions"] | None = None


def _probe_effect(risk_probe: Rows, ratios: Rows, graph: StaticGraph, state: int) -> Array:
    exits = (t for t, (source, _) in enumerate(graph.transitions) if source == state)
    return sum((risk_probe[len(graph.exact) + t] * ratios[t] for t in exits), risk_probe[state])


def _matrix(
    hazards: Rows,
    ratios: Rows,
    risk_probe: Rows | None,
    move_probe: Array | None,
    graph: StaticGraph,
) -> dict[tuple[int, int], Array]:
    """The cells of a bin's matrix, for the states that can be left."""
    cells = {}
    for state in sorted({source for source, _ in graph.transitions}):
        exits = {
            h: hazards[t] * ratios[t] for t, (g, h) in enumerate(graph.transitions) if g == state
        }
        total = jnp.asarray(sum(exits.values()))
        stay = jnp.exp(-total)
        scale = 1.0 if risk_probe is None else 1 + _probe_effect(risk_probe, ratios, graph, state)
        per_hazard = scale * jump_per_hazard(total, stay)
        cells[state, state] = scale * stay
        for h, hazard in exits.items():
            probed = (
                1.0 if move_probe is None else 1 + move_probe[graph.transitions.index((state, h))]
            )
            cells[state, h] = hazard * per_hazard * probed
    return cells


def _finish(
    forward: Rows,
    hazards: BinValues,
    ratios: Rows,
    tiled: TiledChains,
    graph: StaticGraph,
    probes: Probes,
) -> Float[Array, " chains"]:
    """Take the bin of an exact entry, if there is one, and keep what matches the visit."""
    last, seen = jnp.minimum(tiled.right[-1], hazards.bins.shape[1] - 1), tiled.seen[-1]
    risk_probe = (
        None if probes.risk_probe is None else [row[last] for row in probes.risk_probe.bins]
    )
    cells = _matrix(
        [row[last] for row in hazards.bins], ratios, risk_probe, probes.move_probe, graph
    )
    arrived = sum(forward[g] * cell * seen[h] for (g, h), cell in cells.items() if g != h)
    return jnp.where(tiled.exact, arrived, sum(row * seen[g] for g, row in enumerate(forward)))


def _at_start(tiled: TiledChains, graph: StaticGraph) -> Rows:
    return [(tiled.start == state).astype(float) for state in range(len(graph.exact))]


Followed = tuple[Float[Array, " chains"], Float[Array, " chains"], Array | None]


def _log_stays(
    left: Array, right: Array, hazards: BinValues, ratios: Rows, graph: StaticGraph, probes: Probes
) -> Rows:
    """The log of each state's chance to stay through a range of bins."""

    def covered(by_bin: BinValues) -> Rows:
        return [row[right] - row[left] for row in by_bin.running]

    logs = [jnp.zeros(left.shape)] * len(graph.exact)
    for (g, _), ratio, hazard in zip(graph.transitions, ratios, covered(hazards), strict=True):
        logs[g] -= ratio * hazard
    if probes.risk_probe is None:
        return logs
    risk_probe = covered(probes.risk_probe)
    return [row + _probe_effect(risk_probe, ratios, graph, g) for g, row in enumerate(logs)]


def _stay(
    hazards: BinValues, ratios: Rows, tiled: TiledChains, graph: StaticGraph, probes: Probes
) -> Followed:
    """Return known intervals' likelihoods as ``exp(offset) · rest``."""
    start, own = _at_start(tiled, graph), [ratio[0] for ratio in ratios]
    logs = _log_stays(tiled.left[0], tiled.right[0], hazards, own, graph, probes)
    offset = jnp.asarray(sum(row * log for row, log in zip(start, logs, strict=True)))
    return offset, _finish(start, hazards, own, tiled, graph, probes), None


def _scan_unobserved(
    hazards: BinValues, ratios: Rows, tiled: TiledChains, graph: StaticGraph, probes: Probes
) -> Followed:
    """The same for one chunk of unobserved chains, with their forward vectors."""
    tiles = (tiled.window.shape[-1], -1)

    def in_window(by_bin: BinValues) -> Rows:
        values = by_bin.bins if by_bin.runs is None else by_bin.runs
        return [row.take(tiled.window, mode="clip")[..., None] for row in values]

    def cross(forward: Rows, cells: dict[tuple[int, int], Array]) -> tuple[Rows, None]:
        out = [row * cells.get((g, g), 1.0) for g, row in enumerate(forward)]
        for (g, h), cell in cells.items():
            if g != h:
                out[h] += forward[g] * cell
        return out, None

    risk_probes = None if probes.risk_probe is None else in_window(probes.risk_probe)
    stages = (tiled.window[..., None], in_window(hazards), risk_probes)

    def follow_interval(forward: Rows, this: tuple) -> tuple[Rows, Array]:
        ends, whole, allowed, flat, end_probe = this
        left, right = (end.reshape(tiles) for end in (ends if whole is None else whole[:2]))
        own = [ratio.reshape(tiles) for ratio in flat]

        def margin(low: Array, high: Array) -> Array:
            return jnp.exp(jnp.stack(_log_stays(low, high, hazards, flat, graph, probes)))

        def stage(forward: Rows, bins: Array, hazards: Rows, risk_probe: Rows | None) -> Rows:
            inside = (left <= bins) & (bins < right)
            hazards, risk_probe = jax.tree.map(lambda row: row * inside, (hazards, risk_probe))
            # Nobody enters an exactly observed state unseen.
            unseen = {
                (g, h): cell.reshape(len(bins), -1)
                for (g, h), cell in _matrix(
                    hazards, own, risk_probe, probes.move_probe, graph
                ).items()
                if g == h or not graph.exact[h]
            }
            return jax.lax.scan(cross, forward, unseen)[0]

        @partial(jax.checkpoint, prevent_cse=False)
        def if_needed(forward: Rows, this: tuple) -> tuple[Rows, None]:
            needed = jnp.any(this[0][0] < right)
            return jax.lax.cond(needed, stage, lambda same, *_: same, forward, *this), None

        before = jnp.stack(forward) + (0 if end_probe is None else end_probe[0])
        rows = list(before if whole is None else before * margin(ends[0], whole[2]))
        if len(tiled.window) == 1:
            after = jnp.stack(stage(rows, *jax.tree.map(lambda part: part[0], stages)))
        else:
            after = jnp.stack(jax.lax.scan(if_needed, rows, stages)[0])
        if whole is not None:
            after *= margin(whole[3], ends[1])
        out = (after + (0 if end_probe is None else end_probe[1])) * allowed
        return list(out), jnp.stack([before, after])

    allowed = tiled.seen.at[-1].set(True)
    intervals = ((tiled.left, tiled.right), tiled.whole, allowed, ratios, probes.end_probe)
    forward, vectors = jax.lax.scan(
        follow_interval, _at_start(tiled, graph), intervals, unroll=len(tiled.left) == 1
    )
    rest = _finish(forward, hazards, [ratio[-1] for ratio in ratios], tiled, graph, probes)
    return jnp.zeros_like(rest), rest, vectors


def _log_likelihoods(
    follow: Callable[..., Followed],
    hazards: BinValues,
    log_ratios: Array,
    tiled: TiledChains,
    graph: StaticGraph,
    counted: Array,
    probes: Probes,
) -> tuple[Array, Array | None]:
    ratios = list(jnp.exp(log_ratios).swapaxes(0, 1))
    offset, rest, vectors = follow(hazards, ratios, tiled, graph, probes)
    return jnp.where(counted, offset + jnp.log(jnp.where(counted, rest, 1.0)), 0.0), vectors


def _of_intervals(values: Float[Array, "intervals columns"], tiled: TiledChains) -> Array:
    return jnp.moveaxis(values[tiled.interval], -1, -2)


def interval_log_likelihoods(
    hazards: Float[Array, "transitions bins"],
    log_ratios: Float[Array, "intervals transitions"],
    batch: Batch,
) -> Float[Array, " intervals"]:
    """Each interval's log-likelihood. A chain's stands at its last interval."""
    by_bin = _bin_values(hazards, batch)

    def of(follow: Callable[..., Followed], tiled: TiledChains) -> Array:
        own, counted = _of_intervals(log_ratios, tiled), tiled.interval[-1] >= 0
        return _log_likelihoods(follow, by_bin, own, tiled, batch.graph, counted, Probes())[0]

    total = jnp.zeros(len(log_ratios)).at[batch.known.interval[-1]].add(of(_stay, batch.known))
    for group in batch.unobserved:
        values = jax.lax.map(jax.checkpoint(lambda tiled: of(_scan_unobserved, tiled)), group)
        total = total.at[group.interval[:, -1]].add(values)
    return total


@jax.jit
def each_interval(
    hazards: Float[Array, "transitions bins"],
    effects: Float[Array, "columns transitions"],
    design: Float[Array, "intervals columns"],
    batch: Batch,
) -> Float[Array, " intervals"]:
    """The `interval_log_likelihoods` of a design."""
    return interval_log_likelihoods(hazards, design @ effects, batch)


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
    design: Float[Array, "intervals columns"],
    weight: Float[Array, " intervals"],
    batch: Batch,
) -> tuple[Sums, list[tuple[Array, Array]]]:
    """One pass over the data, with the unobserved intervals' forward and backward vectors.

    Each chunk is differentiated by itself, so memory is bounded by one chunk's scan.
    """
    n_states = len(batch.graph.exact)
    (by_bin, risk_probe), pull_back = jax.vjp(
        lambda *both: [_bin_values(values, batch) for values in both],
        hazards,
        jnp.zeros((n_states + hazards.shape[0], hazards.shape[1])),
    )

    def differentiate(follow: Callable[..., Followed], tiled: TiledChains) -> tuple[tuple, tuple]:
        weights = jnp.where(tiled.interval[-1] >= 0, weight[tiled.interval[-1]], 0.0)
        covariates = _of_intervals(design, tiled)

        def total(hazards: BinValues, effects: Array, probes: Probes) -> tuple[Array, Array | None]:
            log_ratios = jnp.sum(covariates[:, :, None] * effects[..., None], axis=1)
            values, vectors = _log_likelihoods(
                follow, hazards, log_ratios, tiled, batch.graph, weights > 0, probes
            )
            return jnp.sum(weights * values), vectors

        end_probe = jnp.zeros((len(tiled.interval), 2, n_states, weights.size))
        (value, forward), (slope, score, probed) = jax.value_and_grad(
            total, (0, 1, 2), has_aux=True
        )(by_bin, effects, Probes(risk_probe, end_probe, jnp.zeros(len(hazards))))
        return (value, slope, score, probed.risk_probe, probed.move_probe), (
            forward,
            probed.end_probe,
        )

    def add_chunk(sums: tuple, tiled: TiledChains) -> tuple[tuple, tuple]:
        more, vectors = differentiate(_scan_unobserved, tiled)
        return jax.tree.map(jnp.add, sums, more), vectors

    sums, ends = differentiate(_stay, batch.known)[0], []
    for group in batch.unobserved:
        sums, vectors = jax.lax.scan(add_chunk, sums, group, unroll=len(group.interval) == 1)
        ends.append(vectors)
    slope, at_risk = pull_back([sums[1], sums[3]])
    return Sums(sums[0], slope, sums[2], at_risk, sums[4]), ends
