"""Tied hazards: the moves into a state whose dated entries have an unknown origin.

With a free jump for each origin at each date, the maximum gives every entry wholly to one origin,
and is inconsistent. So the hazard from origin g in a bin k with a dated entry is

    θ_g(k) = level(k) · share_g(t_k)

The level is free in every such bin. The shares sum to one, and are linear between a few knots.
In a bin's matrix the tied moves take their part of each row first, and the free jumps and the
stay divide the rest. This is jaxmsm's departure from Gomon and Putter (2024).
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.sparse import csr_array

from jaxmsm.arrays import Numeric
from jaxmsm.core.discrete.graph import Graph, Matrices, namespace, ratio, sum_by
from jaxmsm.core.discrete.hazards import CAP, hazard_gradient, to_hazards, to_matrices


class TiedCells(NamedTuple):
    """The cells, each a ``transition`` in a ``bin``, whose hazard is a level times a share.

    A cell's share lies a ``fraction`` of the way from the share numbered ``before`` to that
    numbered ``after``. The shares at one ``knot`` sum to one, and ``dated`` is the weight of the
    dated entries behind each level.
    """

    transition: Int[np.ndarray, " tied"]
    bin: Int[np.ndarray, " tied"]
    level: Int[np.ndarray, " tied"]
    before: Int[np.ndarray, " tied"]
    after: Int[np.ndarray, " tied"]
    fraction: Float[np.ndarray, " tied"]
    knot: Int[np.ndarray, " shares"]
    dated: Float[np.ndarray, " levels"]

    @property
    def at(self) -> tuple[np.ndarray, np.ndarray]:
        """The index of the cells in an array ``[transitions, bins]``."""
        return self.transition, self.bin

    @property
    def near_knots(self) -> Float[np.ndarray, " shares"]:
        """The weight of the dated entries that each share bears on."""
        return self.sum_by_share(self.dated[self.level])

    def on_bins(self, keep: Bool[np.ndarray, " bins"]) -> Self:
        """Renumber for a grid of the kept bins, which include all with a tied cell."""
        return self._replace(bin=np.cumsum(keep)[self.bin] - 1)

    @classmethod
    def joined(cls, parts: Sequence[Self | None]) -> Self | None:
        """Put ties on one grid together, with their levels, shares and knots numbered anew."""
        shifted, n_levels, n_shares = [], 0, 0
        for part in filter(None, parts):
            of_shares = {
                name: getattr(part, name) + n_shares for name in ("before", "after", "knot")
            }
            shifted.append(part._replace(level=part.level + n_levels, **of_shares))
            n_levels, n_shares = n_levels + part.dated.size, n_shares + part.knot.size
        return cls(*map(np.concatenate, zip(*shifted, strict=True))) if n_levels else None

    def cleared(self, values: np.ndarray) -> np.ndarray:
        """Copy an array over cells and bins, with zero in the tied cells."""
        values = values.copy()
        values[self.at] = 0
        return values

    def interpolate(self, shares: Numeric) -> Numeric:
        """Give each cell's share."""
        return (1 - self.fraction) * shares[self.before] + self.fraction * shares[self.after]

    def hazards(self, levels: Numeric, shares: Numeric) -> Numeric:
        """Give each cell's hazard."""
        return levels[self.level] * self.interpolate(shares)

    def sum_by_share(self, values: Float[Numeric, " tied"]) -> Float[Numeric, " shares"]:
        """Hand each cell's value to its two shares, in the proportions of `interpolate`."""
        sums = sum_by(self.before, (1 - self.fraction) * values, self.knot.size)
        return sums + sum_by(self.after, self.fraction * values, self.knot.size)

    def sum_by_level(self, values: Float[Numeric, " tied"]) -> Float[Numeric, " levels"]:
        return sum_by(self.level, values, self.dated.size)

    def knot_totals(self, values: Float[Numeric, " shares"]) -> Float[Numeric, " shares"]:
        """Give each share the sum of the values at its knot."""
        return ((self.knot[:, None] == self.knot) * values).sum(axis=1)

    def normalised(self, shares: Float[Numeric, " shares"]) -> Float[Numeric, " shares"]:
        """Scale each knot's shares to sum to one. If all are zero, they become equal."""
        return ratio(shares, self.knot_totals(shares), 1 / self.knot_totals(1.0))


def combine(tied: Numeric, free: Numeric, graph: Graph) -> Numeric:
    """Give matrices in which the moves of ``tied`` come first, and ``free`` divides the rest."""
    jumps, rest = graph.split(tied)
    return namespace(tied).concatenate([jumps, 0 * rest]) + rest[graph.rows] * free


def dense_hazards(hazards: Numeric, cells: TiedCells, graph: Graph, n_bins: int) -> Numeric:
    """Give the tied hazards in their places, each at most the cap, and zero elsewhere."""
    place, held = cells.transition * n_bins + cells.bin, namespace(hazards).minimum(hazards, CAP)
    return sum_by(place, held, graph.n_transitions * n_bins).reshape(-1, n_bins)


def pull_back(
    hazards: Float[Numeric, "transitions bins"],
    tied: Matrices,
    free: Matrices,
    reduced_gradient: Matrices,
    graph: Graph,
) -> tuple[Matrices, Float[Numeric, "transitions bins"]]:
    """Give the reduced gradient in ``free`` and the gradient in the hazards, through `combine`.

    ``tied`` has the matrices of the ``hazards``, and ``reduced_gradient`` belongs to the
    combined matrices.
    """
    rest = graph.stays(tied)
    # Where no tied move takes anything, the rest is the whole row, with a mean of zero.
    of_rest = np.where(rest < 1, graph.sum_rows(free * reduced_gradient), 0.0)
    of_tied = np.concatenate([graph.jumps(reduced_gradient), of_rest])
    slope = hazard_gradient(tied, of_tied, graph, hazards)
    # At the cap nobody is left, and a smaller stay counts for no more. The margin is for rounding.
    left = np.where(rest <= np.exp(-CAP) * (1 + 1e-9), 0.0, rest)[graph.rows]
    return left * (reduced_gradient - of_rest[graph.rows]), slope


def free_part(matrices: Matrices, cells: TiedCells, graph: Graph) -> Matrices:
    """Give the free matrices from which `combine` made these."""
    return graph.normalised(cells.cleared(matrices))


def separate(
    matrices: Matrices, cells: TiedCells, graph: Graph
) -> tuple[Matrices, Float[np.ndarray, " levels"], Float[np.ndarray, " shares"]]:
    """Give the free matrices, levels and shares nearest to any matrices, by least squares.

    For matrices that obey the tie, this inverts `combine`.
    """
    matrices = _gathered(matrices, cells, graph)
    tied = np.zeros_like(matrices)
    tied[cells.at] = matrices[cells.at]
    rest = graph.stays(tied)
    rest[:] = graph.sum_rows(matrices - tied)
    hazards = to_hazards(tied, graph)[cells.at]

    # A move that is all but sure says little of its hazard.
    trust = rest[graph.source[cells.transition], cells.bin] + 1e-30
    total = cells.sum_by_level(hazards)
    weight = cells.dated * (total > 0) * np.exp(cells.sum_by_level(np.log(trust)))
    shares = _fitted_shares(ratio(hazards, total[cells.level]), weight[cells.level], cells)
    expected = cells.sum_by_level(trust * cells.interpolate(shares))
    levels = ratio(cells.sum_by_level(trust * hazards), expected)
    return free_part(matrices, cells, graph), levels, shares


def _gathered(matrices: Matrices, cells: TiedCells, graph: Graph) -> Matrices:
    """Move each tied jump into an exactly observed state on to the next dated entry."""
    stray = np.zeros((graph.n_transitions, matrices.shape[1]), bool)
    stray[cells.transition[graph.dated[cells.transition]]] = True
    stray[cells.at] = False
    stray &= graph.jumps(matrices) > 0
    if not stray.any():
        return matrices
    hazards = to_hazards(matrices, graph)
    for t in np.flatnonzero(stray.any(axis=1)):
        bins = cells.bin[cells.transition == t]
        gathered = np.diff(hazards[t].cumsum()[bins], prepend=0)
        hazards[t] = 0
        hazards[t, bins] = gathered
    return to_matrices(hazards, graph)


def _fitted_shares(observed: np.ndarray, weight: np.ndarray, cells: TiedCells) -> np.ndarray:
    """Fit the shares at the knots to the cells' observed shares, by weighted least squares."""
    rows = np.tile(np.arange(observed.size), 2)
    basis = csr_array(
        (
            np.append(1 - cells.fraction, cells.fraction),
            (rows, np.append(cells.before, cells.after)),
        ),
        shape=(observed.size, cells.knot.size),
    )
    normal = (basis.T @ basis.multiply(weight[:, None])).toarray()
    shares = np.linalg.lstsq(normal, cells.sum_by_share(weight * observed))[0]
    # A line that overshoots must not rule out an origin that the matrices allow.
    return cells.normalised(np.where(shares < -1e-9, 1e-3, shares * (shares > 1e-12)))
