"""From weighted links to the padded arrays of the pooled likelihood."""

from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxmsm.core.graph import Graph
from jaxmsm.core.likelihood import Paths, Pooled
from jaxmsm.core.links import (
    Links,
    bucket,
    chains,
    coverage,
    first_links,
    merged,
    padded,
    split_known,
)
from jaxmsm.core.products import locate, padded_bins

_CHUNK = 1024


def count_known(
    known: Links, weight: np.ndarray, graph: Graph, n_bins: int
) -> Float[np.ndarray, "entries bins"]:
    """Count the moves and the stays of links whose path is known."""
    stayed, moved = known._replace(right=known.right - known.exact), known.take(known.exact)
    cell = graph.transition_at[moved.start, moved.end.argmax(axis=1)] * n_bins + moved.right - 1
    moves = np.bincount(cell, weight[known.exact], graph.n_transitions * n_bins)
    stays = coverage(stayed, weight, graph.n_states, n_bins)
    return np.concatenate([moves.reshape(-1, n_bins), stays])


def _chunks(n_chains: int) -> int:
    """A CPU is fastest on what fits in its cache, and an accelerator on all chains at once."""
    small = n_chains <= 4 * _CHUNK or jax.default_backend() != "cpu"
    return 1 if small else n_chains // _CHUNK


class Pool(NamedTuple):
    """Counts of what was seen for sure, and the distinct hidden links with their weights."""

    graph: Graph
    known: Float[np.ndarray, "entries bins"]
    hidden: Links
    weight: Float[np.ndarray, " links"]

    @classmethod
    def gather(cls, links: Links, weights: np.ndarray, graph: Graph, n_bins: int) -> Self:
        """Pool the links of subjects with the given weights."""
        known, hidden = split_known(links, graph)
        counts = count_known(known, weights[known.subject], graph, n_bins)
        return cls(graph, counts, *merged(hidden, weights[hidden.subject]))

    def on_bins(self, keep: np.ndarray, merge: bool = True) -> Self:
        """The same likelihood, for matrices that are the identity outside the kept bins."""
        hidden, weight = self.hidden.on_bins(keep), self.weight
        if merge:
            hidden, weight = merged(hidden, weight)
        return type(self)(self.graph, self.known[:, keep], hidden, weight)

    @property
    def inner(self) -> Int[np.ndarray, " inner"]:
        """The states that products run over. An exactly timed end of follow-up is not one."""
        graph = self.graph
        return np.flatnonzero(~graph.exact | np.isin(np.arange(graph.n_states), graph.source))

    def packed(self) -> Pooled:
        graph, links, inner = self.graph, self.hidden, self.inner
        size = padded_bins(self.known.shape[1])
        entry = np.full((graph.n_states,) * 2, -1, np.int32)
        entry[graph.rows, graph.columns] = np.arange(graph.rows.size)
        moves = ~np.eye(graph.n_states, dtype=bool)
        # Nobody enters an exactly observed state unseen.
        unseen = np.where(moves & graph.exact, -1, entry)[np.ix_(inner, inner)]
        into = np.where(moves, entry, -1)[inner][:, links.end.argmax(axis=1)]

        places, short = locate(links.left, links.right - links.exact, size)
        # One more link, which goes nowhere and allows every state, fills every gap.
        count = links.start.size + 1
        start = padded(inner.searchsorted(links.start).astype(np.int32), count)
        weight, places = padded(self.weight, count), padded(places, count)
        seen = padded(links.end.T[inner] | links.exact, count, True)
        last = padded(np.where(links.exact, links.right - 1, -1).astype(np.int32), count, -1)
        into = padded(into, count, -1)

        def group(table: np.ndarray) -> Paths:
            table = padded(table, bucket(table.shape[1], 128), -1)
            first = first_links(table)
            whole = Paths(
                link=table.astype(np.int32),
                start=start[first],
                places=places[:, table].swapaxes(0, 1),
                seen=seen[:, table].swapaxes(0, 1),
                last=last[table[-1]],
                into=into[:, table[-1]],
                weight=weight[first],
            )
            count = _chunks(table.shape[1])
            return Paths(*(np.stack(np.split(field, count, axis=-1)) for field in whole))

        paths = tuple(group(table) for table in chains(links))
        return Pooled(padded(self.known, size), unseen, short, paths)
