"""The likelihood with tied origins, on top of one with or without covariates.

A point's entries are then the free part of each matrix, and its parameters hold the levels and
shares of `jaxmsm.core.shares`. The chain rule carries the kernel's gradient to all three.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from jaxtyping import Bool, Float

from jaxmsm.core import kkt
from jaxmsm.core.graph import ratio
from jaxmsm.core.hazards import CAP
from jaxmsm.core.shares import TiedCells, combine, pull_back, separate, tied_matrices
from jaxmsm.solvers.surface import Ends, Entries, Parameters, Point, Surface


def bounded(levels: np.ndarray) -> np.ndarray:
    """Keep levels from overflow, far past where every move is sure."""
    return np.minimum(levels, 1e30)


@dataclass(frozen=True, kw_only=True)
class TiedPoint(Point):
    """A point with ``tied_slope``, the gradient in each tied cell's hazard.

    ``combined`` has the whole matrices and their excess, in the bins that have tied cells.
    """

    tied_slope: Float[np.ndarray, " cells"]
    combined: tuple[np.ndarray, np.ndarray]

    @property
    def cells(self) -> TiedCells:
        assert self.surface.tied is not None
        return self.surface.tied

    @cached_property
    def cell_shares(self) -> Float[np.ndarray, " cells"]:
        return self.cells.interpolate(self.parameters.shares)

    @cached_property
    def cell_levels(self) -> Float[np.ndarray, " cells"]:
        return self.parameters.levels[self.cells.level]

    @cached_property
    def response(self) -> Float[np.ndarray, " cells"]:
        """About how many more entries are expected for a unit more of each cell's hazard.

        That is its exposure, fading as the move becomes sure, but never to zero.
        """
        hazards = self.cell_levels * self.cell_shares
        least = self.surface.least_ratios(self.beta)[self.cells.transition]
        fading = (1 + np.where(hazards < CAP, hazards * least, 1e12) / 4) ** -4
        return self.exposure[self.cells.at] * fading

    @cached_property
    def level_slope(self) -> Float[np.ndarray, " levels"]:
        return self.cells.sum_by_level(self.cell_shares * self.tied_slope)

    def with_shares(self, shares: np.ndarray) -> Parameters:
        """Other shares, with the levels that keep each bin's expected entries as they are."""
        cells, (beta, levels, _) = self.cells, self.parameters
        before, after = (
            cells.sum_by_level(values * self.response)
            for values in (self.cell_shares, cells.interpolate(shares))
        )
        with np.errstate(over="ignore"):
            return Parameters(beta, bounded(levels * ratio(before, after, 1.0)), shares)

    def share_gradient(self, response: np.ndarray) -> Float[np.ndarray, " shares"]:
        """The gradient in the shares, less the Lagrange multiplier of their knot.

        The levels move with the shares, as in `with_shares`. That changes nothing where the
        levels' scores are zero, and keeps a huge level from magnifying what is left of its score.
        """
        cells = self.cells
        per_entry = ratio(self.level_slope, cells.sum_by_level(self.cell_shares * response))
        of_cells = self.tied_slope - per_entry[cells.level] * response
        slope = cells.sum_by_share(self.cell_levels * of_cells)
        return slope - cells.knot_totals(self.parameters.shares * slope)

    @cached_property
    def share_excess(self) -> Float[np.ndarray, " shares"]:
        return self.share_gradient(self.response)

    @cached_property
    def share_exposure(self) -> Float[np.ndarray, " shares"]:
        """About how many more entries are expected for a unit more of each share."""
        return self.cells.sum_by_share(self.cell_levels * self.response)

    @cached_property
    def share_scale(self) -> Float[np.ndarray, " shares"]:
        """That, or the entries near its knot if they are more, as where few are at risk."""
        return np.maximum(self.share_exposure, self.cells.near_knots)

    @cached_property
    def residuals(self) -> tuple[Float[np.ndarray, " levels"], Float[np.ndarray, " shares"]]:
        """The KKT residuals: a level has a score of zero, and a knot's shares lie on a simplex.

        As for a free jump, each is a relative error times the share of the study behind it.
        """
        cells, n = self.cells, self.surface.n
        error = self.parameters.levels * self.level_slope / cells.dated
        of_levels = np.abs(error) * cells.sum_by_level(self.at_risk[cells.at]) / n
        excess = self.share_excess * ratio(cells.near_knots, self.share_scale)
        return of_levels, kkt.residuals(self.parameters.shares, excess, self.share_scale, n)

    def violations(self) -> Entries:
        """Each entry's KKT residual. A tied cell has the largest of its level's and its shares'."""
        cells, (of_levels, of_shares) = self.cells, self.residuals
        found = kkt.residuals(self.entries, self.judged_excess, self.at_risk, self.surface.n)
        after = of_shares[cells.after] * (cells.fraction > 0)
        found[cells.at] = np.max([of_levels[cells.level], of_shares[cells.before], after], axis=0)
        return found

    @property
    def parameter_violation(self) -> float:
        worst = [residuals.max() for residuals in self.residuals]
        return float(np.max([super().parameter_violation, *worst]))

    @cached_property
    def untied(self) -> Point:
        entries, excess, bins = self.entries.copy(), self.excess.copy(), np.unique(self.cells.bin)
        entries[:, bins], excess[:, bins] = self.combined
        return Point(
            self.surface, entries, Parameters(self.beta), self.log_likelihood, excess,
            self.at_risk, self.score, self.vectors, self.weighted_at_risk, self.counted_moves,
        )  # fmt: skip

    def em_parameters(self) -> Parameters:
        """The latent Poisson update: a multiplicative step in the shares, and then the levels."""
        cells, (beta, _, shares) = self.cells, self.parameters
        exposure = self.exposure[cells.at]
        gain = self.cell_levels * np.maximum(exposure + self.tied_slope, 0)
        up, down = cells.sum_by_share(gain), cells.sum_by_share(self.cell_levels * exposure)
        multiplier = cells.knot_totals(shares * (up - down))
        growth = ratio(up + np.maximum(-multiplier, 0), down + np.maximum(multiplier, 0), 1.0)
        shares = cells.normalised(shares * growth)
        levels = ratio(
            cells.sum_by_level(gain * self.cell_shares),
            cells.sum_by_level(exposure * cells.interpolate(shares)),
        )
        return Parameters(beta, levels, shares)


class TiedSurface(Surface):
    """The likelihood ``base``, with the hazards of some cells tied."""

    tied: TiedCells

    def __init__(self, base: Surface, tied: TiedCells) -> None:
        self.base, self.tied, self._bins = base, tied, np.unique(tied.bin)
        self.graph, self.n_bins, self.n, self.unit = base.graph, base.n_bins, base.n, base.unit
        self.hidden, self.weight, self.timed = base.hidden, base.weight, base.timed
        self._free = base.free_cells.copy()
        self._free[tied.at] = False

    @property
    def free_cells(self) -> Bool[np.ndarray, "transitions bins"]:
        return self._free

    def start(self, entries: Entries, beta: np.ndarray) -> tuple[Entries, Parameters]:
        free, levels, shares = separate(entries, self.tied, self.graph)
        return free, Parameters(beta, levels, shares)

    def evaluate(self, entries: Entries, parameters: Parameters) -> TiedPoint:
        graph, cells = self.graph, self.tied
        hazards = cells.hazards(parameters.levels, parameters.shares)
        tied = tied_matrices(hazards, cells, graph, self.n_bins)
        whole = self.base.evaluate(combine(tied, entries, graph), parameters)
        with np.errstate(invalid="ignore", over="ignore"):  # As at an impossible point.
            excess, slope = pull_back(tied, entries, whole.excess, cells, graph)
        graph.split(excess)[0][~self._free] = 0
        return TiedPoint(
            self, entries, parameters, whole.log_likelihood, excess, whole.at_risk, whole.score,
            whole.vectors, whole.weighted_at_risk, whole.counted_moves,
            tied_slope=slope * (hazards < CAP),
            combined=(whole.entries[:, self._bins], whole.excess[:, self._bins]),
        )  # fmt: skip

    def on_bins(self, keep: np.ndarray, merge: bool = True) -> Self:
        return type(self)(self.base.on_bins(keep, merge), self.tied.on_bins(keep))

    def moving_unseen_in(self, bins: Bool[np.ndarray, " bins"]) -> Self:
        # A state that is dated at some visits only can also be entered unseen, in a tied cell.
        bins, graph = bins.copy(), self.graph
        bins[self.tied.bin[~graph.exact[graph.target[self.tied.transition]]]] = True
        base = self.base.moving_unseen_in(bins)
        return self if base is self.base else type(self)(base, self.tied)

    @property
    def tabulates(self) -> bool:
        return self.base.tabulates

    def known_stays(self, beta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.base.known_stays(beta)

    def least_ratios(self, beta: np.ndarray) -> np.ndarray:
        return self.base.least_ratios(beta)

    def ends(self, point: Point) -> Ends:
        return self.base.ends(point)

    def judged_excess(self, point: Point, probe: bool = True) -> Entries:
        return self.base.judged_excess(point, probe)

    def coefficient_steps(self, point: Point) -> np.ndarray:
        return self.base.coefficient_steps(point)

    def em_update(self, point: Point) -> Entries:
        return self.base.em_update(point)


def with_ties(surface: Surface, tied: TiedCells | None) -> Surface:
    return surface if tied is None else TiedSurface(surface, tied)
