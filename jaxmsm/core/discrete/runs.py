"""Runs of bins that the forward algorithm can take in one step.

The matrix of summed hazards equals the product of the bins' own matrices, for any hazard ratios,
unless two transitions of different bins *conflict*. They do if they leave the same state and one
can be made unseen, since their order then decides where a subject goes. They also do if the earlier
leads unseen into the state that the later leaves.

One step of the forward algorithm takes a whole run, and gives all its bins the same gradient. That
is right for the dated hazards, whose order does not matter. But a move from g to h in bin j would
spare a subject g's later hazards, and expose them to h's. With f and b the forward and backward
vectors at the run's two ends, and Θ a state's total hazard, that move gains

    f[g] · exp(−Θ_g before j) · (1 − exp(−Θ_g in j)) / (Θ_g in j) · exp(−Θ_h after j) · b[h]

for each unit of its hazard. This needs no scan, so it is found for all the run's bins at once.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmsm.core.discrete.batches import StaticGraph
from jaxmsm.core.discrete.graph import Graph
from jaxmsm.core.discrete.hazards import jump_per_hazard
from jaxmsm.core.operations import IN_BOUNDS


def runs_of_bins(
    moving: Bool[np.ndarray, "transitions bins"], graph: Graph
) -> Int[np.ndarray, " bins"]:
    """Number the runs, for hazards that are zero outside the marked cells."""
    source, unseen = graph.source, graph.unseen
    rivals = (source[:, None] == source) & ~np.eye(source.size, dtype=bool)
    conflicts = rivals & (unseen[:, None] | unseen)
    conflicts |= unseen[:, None] & (graph.target[:, None] == source)
    # Only a bin with an unseen move, or the next with any move, can start a run.
    busy = np.flatnonzero(moving.any(axis=0))
    stands_alone = moving[unseen][:, busy].any(axis=0)
    firsts = busy[stands_alone | np.append(True, stands_alone[:-1])[: busy.size]]
    starts = np.zeros(moving.shape[1], int)
    barred = np.zeros(source.size, bool)
    if firsts.size:
        groups = np.logical_or.reduceat(moving, firsts, axis=1).T
        for first, moves, bars in zip(firsts, groups, groups @ conflicts, strict=True):
            starts[first] = (moves & barred).any()
            barred = bars if starts[first] else barred | bars
    return starts.cumsum()


def runs_between(alone: Bool[np.ndarray, " bins"], longest: int = 0) -> Int[np.ndarray, " bins"]:
    """Number the runs if each marked bin stands alone. Cut them to the ``longest``, if given."""
    starts = alone | np.append(True, alone[:-1])
    if longest:
        bins = np.arange(alone.size)
        starts |= (bins - np.maximum.accumulate(np.where(starts, bins, 0))) % longest == 0
    return starts.cumsum() - 1


LONGEST_RUN = 32
# Row k has a value for each bin of a run that starts in bin k.
Windows = Float[Array, "bins longest"]


def windows(values: Float[Array, " bins"]) -> Windows:
    """Give, for each bin, the values of the `LONGEST_RUN` bins from it on."""
    reach = jnp.arange(values.size)[:, None] + np.arange(LONGEST_RUN)
    return jnp.pad(values, (0, LONGEST_RUN)).at[reach].get(**IN_BOUNDS)


def summed_by_bin(values: Windows) -> Float[Array, " bins"]:
    """Add up the entries of all windows that stand for the same bin."""
    reach = jnp.arange(len(values))[:, None] + np.arange(LONGEST_RUN)
    return jnp.zeros(len(values) + LONGEST_RUN).at[reach].add(values, **IN_BOUNDS)[:-LONGEST_RUN]


class Runs(NamedTuple):
    """A batch's ``spans``, and each dated transition's baseline, ``cumulative`` within a run."""

    graph: StaticGraph
    spans: Int[Array, "2 spans"]
    cumulative: dict[int, Windows]

    @classmethod
    def of(
        cls, graph: StaticGraph, spans: Array, hazards: Float[Array, "transitions bins"]
    ) -> Self:
        dated = [t for t, (_, h) in enumerate(graph.transitions) if graph.exact[h]]
        return cls(graph, spans, {t: windows(hazards[t]).cumsum(axis=1) for t in dated})

    def nothing(self) -> dict[int, Windows]:
        """Give a sum of zero for each unseen transition."""
        zeros = jnp.zeros_like(next(iter(self.cumulative.values())))
        return {t: zeros for t in range(self.graph.source.size) if t not in self.cumulative}

    def added(
        self,
        sums: dict[int, Windows],
        span: Int[Array, " width"],
        ratios: list[Array],
        hazards: list[Array],
        forward: list[Array],
        backward: list[Array],
    ) -> dict[int, Windows]:
        """Correct a run's common gradient for each of its bins, by the formula above.

        The lists have a row for each transition or state. A negative ``span`` marks a step
        that is not a run. Such a step needs no correction, and nor does a run of one bin.
        """
        first, length = self.spans.at[:, span.clip(0)].get(**IN_BOUNDS)
        inside = ((span >= 0) & (length > 1))[:, None] & (np.arange(LONGEST_RUN) < length[:, None])

        def leaving(state: int) -> tuple[Array, Array]:
            """The state's total hazard up to the end of each bin, and in the whole step."""
            so_far = jnp.zeros(inside.shape)
            whole = jnp.zeros(first.size)
            for t, baseline in self.cumulative.items():
                if self.graph.source[t] == state:
                    so_far += baseline.at[first].get(**IN_BOUNDS) * ratios[t][:, None]
                    whole += hazards[t]
            return so_far, whole[:, None]

        def lacking(t: int) -> Float[Array, "width longest"]:
            g, h = self.graph.transitions[t]
            through, whole = leaving(g)
            spared, whole_after = leaving(h)
            before = jnp.pad(through[:, :-1], ((0, 0), (1, 0)))
            moving = jump_per_hazard(through - before, jnp.exp(before - through))
            gain = moving * jnp.exp(spared - whole_after - before)
            more = jnp.where(inside, gain - jump_per_hazard(whole, jnp.exp(-whole)), 0.0)
            return more * (ratios[t] * forward[g] * backward[h])[:, None]

        return {t: rows.at[first].add(lacking(t), **IN_BOUNDS) for t, rows in sums.items()}
