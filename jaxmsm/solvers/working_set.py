"""Choose the few bins that a large problem is solved on.

An interval-censored transition jumps at about the cube root of the number of bins. So the
solver works on those, and a pass over the full grid says which others to let in.
"""

import numpy as np
from jaxtyping import Bool

from jaxmsm.core.hazards import to_entries, to_hazards
from jaxmsm.solvers.surface import Entries, Point, Surface

Kept = Bool[np.ndarray, " bins"]
_EVEN_BINS = 64


def is_sparse(point: Point) -> bool:
    surface = point.surface
    loose = (point.jumps > 0).any(axis=0) & ~surface.timed.any(axis=0)
    return bool(loose.sum() <= max(surface.n_bins // 8, _EVEN_BINS))


def coarsened(point: Point) -> tuple[Kept, Entries]:
    """Gather a dense estimate into few bins, among which every observed path still fits."""
    surface, links = point.surface, point.surface.hidden
    keep = surface.timed.any(axis=0)
    keep[:: max(surface.n_bins // _EVEN_BINS, 1)] = keep[-1] = True
    needed = links.moves - links.exact
    span = links.right - links.exact - links.left
    for move in range(needed.max(initial=0)):
        at = needed > move
        low, high = (links.left[at] + span[at] * m // needed[at] for m in (move, move + 1))
        # The roundest bin in each range, counting from 1, is one that many ranges share.
        digits = np.frexp(low ^ high)[1] - 1
        keep[(high >> digits << digits) - 1] = True
    hazards = np.diff(to_hazards(point.entries, surface.graph).cumsum(axis=1)[:, keep], prepend=0)
    return keep, to_entries(np.clip(hazards, 1e-3 / keep.sum(), 3), surface.graph)


def promising(point: Point, tol: float) -> Kept:
    """The bins with a jump and, between each two jumps, the bin that most wants one."""
    surface = point.surface
    keep = (point.jumps > 0).any(axis=0) | surface.timed.any(axis=0)
    for jumps, excess in zip(point.jumps, point.excess, strict=False):
        wanting = np.flatnonzero((excess > tol * surface.n / 4) & (jumps == 0))
        gap = np.flatnonzero(jumps).searchsorted(wanting)
        order = np.lexsort((wanting, excess[wanting], gap))
        keep[wanting[order[np.diff(gap[order], append=-1) != 0]]] = True
    keep[-1] = True
    return keep


def spread(entries: Entries, keep: Kept, surface: Surface) -> Entries:
    """Put the entries of the kept bins back on the full grid."""
    full = np.zeros((len(entries), keep.size))
    surface.graph.split(full)[1][:] = 1
    full[:, keep] = entries
    return full
