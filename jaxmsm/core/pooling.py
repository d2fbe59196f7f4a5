"""From weighted links to the padded arrays of the pooled likelihood."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from jaxmsm.core.graph import Graph
from jaxmsm.core.likelihood import Paths, Pooled
from jaxmsm.core.links import Links, bucket, chains, coverage, padded, split_known
from jaxmsm.core.products import locate, padded_bins


class Pool(NamedTuple):
    """Counts of what was seen for sure, and the distinct hidden links with their weights."""

    graph: Graph
    known: Float[np.ndarray, "entries bins"]
    hidden: Links
    weight: Float[np.ndarray, " links"]

    @classmethod
    def gather(cls, links: Links, weights: np.ndarray, graph: Graph, n_bins: int) -> Self:
        """Pool the links of subjects with the given weights."""
        known, move, hidden = split_known(links, graph)
        weight = weights[known.subject]
        stayed = known._replace(right=known.right - known.exact)
        stays = coverage(stayed, weight, graph.n_states, n_bins)
        cell = move[known.exact] * n_bins + stayed.right[known.exact]
        moves = np.bincount(cell, weight[known.exact], graph.n_transitions * n_bins)
        counts = np.concatenate([moves.reshape(-1, n_bins), stays])
        return cls(graph, counts, *_merged(hidden, weights[hidden.subject]))

    def on_bins(self, keep: np.ndarray) -> Self:
        """The same likelihood, for matrices that are the identity outside the kept bins."""
        hidden, weight = _merged(self.hidden.on_bins(keep), self.weight)
        return type(self)(self.graph, self.known[:, keep], hidden, weight)

    def packed(self) -> Pooled:
        links, size = self.hidden, padded_bins(self.known.shape[1])
        ends = np.stack([links.left, links.right - links.exact])
        places, short = locate(ends[0], ends[1], size)
        # One more link, which goes nowhere and allows every state, fills every gap.
        count = links.start.size + 1
        start, exact, weight = (padded(a, count) for a in (links.start, links.exact, self.weight))
        places, ends = padded(places, count), padded(ends.astype(np.int32), count)
        seen = padded(links.end.T, count, True).T

        def group(table: np.ndarray) -> Paths:
            table = padded(table, bucket(table.shape[1], 128), -1)
            first = table[(table >= 0).argmax(axis=0), np.arange(table.shape[1])]
            return Paths(
                start[first],
                places[:, table].swapaxes(0, 1),
                ends[:, table].swapaxes(0, 1),
                seen[table],
                exact[table[-1]],
                weight[first],
            )

        paths = tuple(group(table) for table in chains(links))
        return Pooled(self.graph, padded(self.known, size), short, paths)


def _merged(links: Links, weight: np.ndarray) -> tuple[Links, np.ndarray]:
    """Merge equal single links and sort them by time, which keeps the kernel's reads local."""
    chained = links.chained
    single = np.flatnonzero(~chained)
    n_states = links.end.shape[1]
    end_set = links.end[single] @ (np.uint64(1) << np.arange(n_states, dtype=np.uint64))
    sets, kind = np.unique(end_set, return_inverse=True)
    key = links.left[single] * (links.right.max(initial=0) + 1) + links.right[single]
    key = ((key * n_states + links.start[single]) * sets.size + kind) * 2 + links.exact[single]
    _, first, which = np.unique(key, return_index=True, return_inverse=True)
    order = np.concatenate([single[first], np.flatnonzero(chained)])
    total = np.bincount(which, weight[single], first.size)
    return links.take(order), np.concatenate([total, weight[chained]])
