"""How far it is safe to shift the blame for exactly timed entries that share a bin.

When several transitions can explain each of a bin's entries, its likelihood is that of a small
mixture. EM takes the blame as known, and so creeps. Louis's formula gives the real curvature:
that of the complete data, less the variance of the blame.
"""

import numpy as np
from jaxtyping import Float, Int

from jaxmsm.solvers.surface import Point

# A bin does not feel the others, so it is damped by a share of EM's curvature, and by this
# many subjects' share.
_DAMPING = 1e-4
_DAMPING_SUBJECTS = 10


def _curvatures(
    point: Point, rivals: np.ndarray, links: np.ndarray
) -> tuple[Int[np.ndarray, " bins"], Float[np.ndarray, "bins rivals rivals"]]:
    """The links' last bins, and the curvature in each for relative changes of the rival jumps."""
    surface = point.surface
    bins, which = np.unique(surface.hidden.right[links] - 1, return_inverse=True)
    blame = point.ends.occupancy[1][np.ix_(surface.graph.source[rivals], links)]
    blame = np.nan_to_num(blame).clip(0, 1)
    blocks = np.zeros((bins.size, rivals.size, rivals.size))
    np.add.at(blocks, which, np.einsum("l,tl,ul->ltu", surface.weight[links], blame, blame))

    at = (rivals, bins[:, None])
    jumps, at_risk, excess = point.entries[at], point.exposure[at], point.excess[at]
    known = np.maximum(jumps * (at_risk + excess) - blocks.sum(axis=2), 0)
    bend = np.abs(excess) / 2 + _DAMPING * at_risk + _DAMPING_SUBJECTS * surface.unit
    floor = 1e-12 * (surface.unit + blocks.sum(axis=2))
    return bins, blocks + (known + jumps * bend + floor)[..., None] * np.eye(rivals.size)


class Sharing:
    """A square root of the inverse curvature within those bins, as a sparse matrix.

    ``place`` numbers the entries that are free, and is -1 elsewhere.
    """

    def __init__(self, point: Point, place: Int[np.ndarray, "entries bins"]) -> None:
        graph, hidden = point.surface.graph, point.surface.hidden
        timed = np.flatnonzero(hidden.exact & (point.surface.weight > 0))
        states, last = hidden.end[timed].argmax(axis=1), hidden.right[timed] - 1
        cells = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0))]
        for state in np.unique(states):
            rivals = np.flatnonzero(graph.target == state)
            shared = ((place[rivals] >= 0).sum(axis=0) > 1) & (point.lone_entries[state] == 0)
            bins, blocks = _curvatures(point, rivals, timed[(states == state) & shared[last]])
            roots = np.linalg.inv(np.linalg.cholesky(blocks))
            free = place[rivals, bins[:, None]]
            k, column, row = np.nonzero(
                (roots != 0) & (free >= 0)[:, None] & (free >= 0)[..., None]
            )
            effect = roots[k, column, row] * point.entries[rivals[row], bins[k]]
            # What a jump gains, its state's stay loses, unless that is zero already.
            stay = graph.split(place)[1][graph.source[rivals[row]], bins[k]]
            cells.append((free[k, row], free[k, column], effect))
            cells.append((stay.clip(0), free[k, column], -effect * (stay >= 0)))
        self.rows, columns, self.effect = map(np.concatenate, zip(*cells, strict=True))
        variables, self.columns = np.unique(columns, return_inverse=True)
        self.size, self.n_free = variables.size, place.max() + 1

    def change(self, z: Float[np.ndarray, " variables"]) -> Float[np.ndarray, " free"]:
        return np.bincount(self.rows, self.effect * z[self.columns], self.n_free)

    def transposed(self, slope: Float[np.ndarray, " free"]) -> Float[np.ndarray, " variables"]:
        return np.bincount(self.columns, self.effect * slope[self.rows], self.size)
