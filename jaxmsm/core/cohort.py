"""From links to the padded arrays of the likelihood in which each subject has their own hazards."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Array, Bool, Int

from jaxmsm.core.graph import Graph
from jaxmsm.core.links import Links, bucket, chains, padded

_CHUNK = 512


@jax.tree_util.register_static
@dataclass(frozen=True)
class Wiring:
    """A graph known at compile time, so that a step touches only the transitions that exist."""

    transitions: tuple[tuple[int, int], ...]
    exact: tuple[bool, ...]

    @classmethod
    def of(cls, graph: Graph) -> Self:
        pairs = zip(graph.source.tolist(), graph.target.tolist(), strict=True)
        return cls(tuple(pairs), tuple(graph.exact.tolist()))


class Walks(NamedTuple):
    """Chains, in chunks that each lie within one window of bins.

    ``link`` gives each link's place in the caller's list, and -1 is padding.
    ``right`` leaves out the bin of an exact entry.
    """

    link: Int[Array, "*chunks depth chains"]
    left: Int[Array, "*chunks depth chains"]
    right: Int[Array, "*chunks depth chains"]
    seen: Bool[Array, "*chunks depth states chains"]
    start: Int[Array, "*chunks chains"]
    exact: Bool[Array, "*chunks chains"]
    window: Int[Array, "*chunks window"]


class Cohort(NamedTuple):
    """The links with a known path, which need no scan, and the groups of hidden chains."""

    wiring: Wiring
    known: Walks
    hidden: tuple[Walks, ...]


def pack_cohort(known: Links, hidden: Links, graph: Graph) -> Cohort:
    """Arrange links whose ``visit`` is their place in the caller's list."""
    count = known.visit.size
    table = padded(np.arange(count), bucket(count, 256), -1)[None, None]
    groups = []
    for group in chains(hidden):
        if group.size:
            first = group[(group >= 0).argmax(axis=0), np.arange(group.shape[1])]
            ordered = group[:, np.argsort(hidden.left[first], kind="stable")]
            size = bucket(first.size, 128)
            width = size if size <= 2 * _CHUNK else _CHUNK
            chunks = padded(ordered, size, -1).reshape(len(group), -1, width).swapaxes(0, 1)
            groups.append(_walks(hidden, chunks, scanned=True))
    single = Walks(*(field[0] for field in _walks(known, table, scanned=False)))
    return Cohort(Wiring.of(graph), single, tuple(groups))


def _walks(links: Links, table: Int[np.ndarray, "chunks depth chains"], scanned: bool) -> Walks:
    count = links.visit.size + 1
    left, right = (padded(a, count)[table] for a in (links.left, links.right - links.exact))
    first = np.take_along_axis(table, (table >= 0).argmax(axis=1)[:, None], axis=1)[:, 0]
    opens = np.where(table >= 0, left, left.max()).min(axis=(1, 2))
    span = bucket(int((right.max(axis=(1, 2)) - opens).max()), 32) if scanned else 0
    return Walks(
        link=padded(links.visit, count, -1)[table],
        left=left,
        right=right,
        seen=np.moveaxis(padded(links.end.T, count, True)[:, table], 0, 2),
        start=padded(links.start, count)[first],
        exact=padded(links.exact, count)[table[:, -1]],
        window=opens[:, None] + np.arange(span),
    )
