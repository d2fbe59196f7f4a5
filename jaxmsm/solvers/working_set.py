"""Choose the few bins that a large problem is solved on.

An interval-censored transition jumps at about the cube root of the number of bins. So the
solver works on those, and a pass over the full grid says which others to let in.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool

from jaxmsm.core.graph import Graph
from jaxmsm.core.hazards import to_entries, to_hazards
from jaxmsm.solvers.surface import Entries, Parameters, Point, Surface

Kept = Bool[np.ndarray, " bins"]
# On a smaller grid, a working set would cost more in compiling than it saves.
_ALL_BINS_UP_TO = 4096
_FEW_BINS = 512
_EVEN_BINS = 64


class Sparse(Surface):
    """A surface's full grid, evaluated at the cost of a pass over the bins that have a jump.

    Between two jumps every matrix is the identity, so the gradient changes from one bin to
    the next only by the scores of the links that start or end there. The kernel gives it in
    the first bin after each jump, and cumulative sums give the rest exactly.
    """

    def __init__(self, base: Surface) -> None:
        self.base = base
        self.graph, self.n_bins, self.n, self.unit = base.graph, base.n_bins, base.n, base.unit
        self.hidden, self.weight, self.timed = base.hidden, base.weight, base.timed
        self.tied = base.tied

    def on_bins(self, keep: Kept, merge: bool = True) -> Surface:
        return self.base.on_bins(keep, merge)

    def known_stays(self, beta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.base.known_stays(beta)

    def least_ratios(self, beta: np.ndarray) -> np.ndarray:
        return self.base.least_ratios(beta)

    def judged_excess(self, point: Point, probe: bool = True) -> Entries:
        return self.base.judged_excess(point, probe)

    def evaluate(self, entries: Entries, parameters: Parameters) -> Point:
        graph, busy = self.graph, jumping(self, entries)
        keep = busy | np.concatenate([[True], busy[:-1]])
        small = self.on_bins(keep, merge=False).evaluate(entries[:, keep], parameters)
        ends, (stayed, exposed) = small.ends, self.known_stays(parameters.beta)
        kept = np.flatnonzero(keep)
        gaps = np.diff(kept, append=self.n_bins)

        def filled(at_kept: np.ndarray, known: np.ndarray, at_ends: np.ndarray) -> np.ndarray:
            starting, ending = self.add_at_ends(at_ends)
            starting -= ending
            starting[:, kept] = 0
            values = starting[:, :-1].cumsum(axis=1)
            values += known
            values += np.repeat(at_kept - values[:, kept], gaps, axis=1)
            values[:, kept] = at_kept
            return values

        excess = np.zeros_like(entries)
        slopes, stays = graph.split(small.excess)
        excess[: graph.n_transitions] = filled(slopes, -exposed, ends.score * ends.ratios)
        excess[graph.n_transitions :, kept] = stays
        at_risk = filled(graph.split(small.at_risk)[1], stayed, ends.occupancy)
        at_risk = np.maximum(at_risk, 0, out=at_risk)[graph.rows]
        exposure = None
        if small.weighted_at_risk is not None:
            at_ends = ends.occupancy[:, graph.source] * ends.ratios
            by_move = filled(graph.split(small.exposure)[0], exposed, at_ends)
            exposure = np.concatenate([np.maximum(by_move, 0), graph.split(at_risk)[1]])
        return replace(
            small, surface=self, entries=entries, excess=excess, at_risk=at_risk, vectors=(),
            weighted_at_risk=exposure,
        )  # fmt: skip


def jumping(surface: Surface, entries: Entries) -> Kept:
    """The bins with a jump or an exactly timed entry."""
    return surface.graph.split(entries)[0].any(axis=0) | surface.timed.any(axis=0)


def on_full_grid(surface: Surface) -> Surface:
    """The surface as the default solver takes it: by working sets, if its grid is costly."""
    return surface if surface.tabulates and surface.n_bins <= _ALL_BINS_UP_TO else Sparse(surface)


def first_point(surface: Surface, entries: Entries, beta: np.ndarray) -> Point:
    """Evaluate a start for the default solver."""
    if (full := on_full_grid(surface)) is not surface:
        entries = _thinned(surface, entries)
    return full.evaluate(*surface.start(entries, beta))


def _thinned(surface: Surface, entries: Entries) -> Entries:
    """Gather a dense start into few bins, among which every observed path still fits."""
    graph, links = surface.graph, surface.hidden
    keep = np.asarray(surface.timed.any(axis=0))
    if (jumping(surface, entries) & ~keep).sum() <= max(surface.n_bins // 8, _FEW_BINS):
        return entries
    keep[:: max(surface.n_bins // _EVEN_BINS, 1)] = keep[-1] = True
    needed = links.moves - links.exact
    span = links.right - links.exact - links.left
    for move in range(needed.max(initial=0)):
        at = needed > move
        low, high = (links.left[at] + span[at] * m // needed[at] for m in (move, move + 1))
        # The roundest bin in each range, counting from 1, is one that many ranges share.
        digits = np.frexp(low ^ high)[1] - 1
        keep[(high >> digits << digits) - 1] = True
    hazards = np.diff(to_hazards(entries, graph).cumsum(axis=1)[:, keep], prepend=0)
    hazards = np.clip(hazards, 1e-3 / keep.sum(), 3)
    return spread(to_entries(hazards, graph), keep, graph)


def promising(point: Point, tol: float) -> Kept:
    """The bins with a free jump and, between each two jumps, the bin that most wants one."""
    surface = point.surface
    keep = np.asarray(point.jumps.any(axis=0))
    for jumps, excess in zip(point.jumps, point.excess, strict=False):
        wanting = np.flatnonzero((excess > tol * surface.n / 4) & (jumps == 0))
        gap = np.flatnonzero(jumps).searchsorted(wanting)
        order = np.lexsort((wanting, excess[wanting], gap))
        keep[wanting[order[np.diff(gap[order], append=-1) != 0]]] = True
    keep[-1] = True
    return keep


def spread(entries: Entries, keep: Kept, graph: Graph) -> Entries:
    """Put the entries of the kept bins back on the full grid."""
    full = np.zeros((len(entries), keep.size))
    graph.split(full)[1][:] = 1
    full[:, keep] = entries
    return full
