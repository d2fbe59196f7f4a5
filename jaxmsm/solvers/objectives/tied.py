"""The objective with tied origins, on top of one with or without covariates.

A point's matrices are then the free part of each bin's matrix, and its parameters hold the levels
and shares of `jaxmsm.core.discrete.shares`. The chain rule carries the kernel's gradient to all
three.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from jaxtyping import Bool, Float

from jaxmsm.core.discrete import kkt
from jaxmsm.core.discrete.graph import ratio
from jaxmsm.core.discrete.hazards import CAP, to_matrices
from jaxmsm.core.discrete.shares import TiedCells, combine, dense_hazards, pull_back, separate
from jaxmsm.solvers.objectives.base import Ends, Matrices, Objective, Parameters, Point

# A share of the exposure, beyond which a slope is no rounding error.
_REAL_SLOPE = 1e-6


def bounded(levels: np.ndarray) -> np.ndarray:
    """Keep levels from overflow, far past where every move is sure."""
    return np.minimum(levels, 1e30)


@dataclass(frozen=True, kw_only=True)
class TiedPoint(Point):
    """A point with ``tied_slope``, the gradient in each tied cell's hazard.

    ``combined`` has the whole matrices and their reduced gradient, in the bins with tied cells.
    """

    tied_slope: Float[np.ndarray, " tied"]
    combined: tuple[np.ndarray, np.ndarray]

    @property
    def cells(self) -> TiedCells:
        assert self.objective.tied is not None
        return self.objective.tied

    @cached_property
    def cell_shares(self) -> Float[np.ndarray, " tied"]:
        return self.cells.interpolate(self.parameters.shares)

    @cached_property
    def cell_levels(self) -> Float[np.ndarray, " tied"]:
        return self.parameters.levels[self.cells.level]

    @cached_property
    def response(self) -> Float[np.ndarray, " tied"]:
        """About how many more entries are expected for a unit more of each cell's hazard.

        That is its exposure, fading as the move becomes sure, but never to zero.
        """
        hazards = self.cell_levels * self.cell_shares
        least = self.objective.least_ratios(self.beta)[self.cells.transition]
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
    def share_reduced_gradient(self) -> Float[np.ndarray, " shares"]:
        return self.share_gradient(self.response)

    @cached_property
    def share_exposure(self) -> Float[np.ndarray, " shares"]:
        """About how many more entries are expected for a unit more of each share."""
        return self.cells.sum_by_share(self.cell_levels * self.response)

    @cached_property
    def share_scale(self) -> Float[np.ndarray, " shares"]:
        """The larger of `share_exposure` and the entries near the knot."""
        return np.maximum(self.share_exposure, self.cells.near_knots)

    @cached_property
    def residuals(self) -> tuple[Float[np.ndarray, " levels"], Float[np.ndarray, " shares"]]:
        """The KKT residuals: a level has a score of zero, and a knot's shares lie on a simplex.

        As for a free jump, each is a relative error times the share of the study behind it.
        """
        cells, n = self.cells, self.objective.n
        error = self.parameters.levels * self.level_slope / cells.dated
        of_levels = np.abs(error) * cells.sum_by_level(self.at_risk[cells.at]) / n
        reduced_gradient = self.share_reduced_gradient * ratio(cells.near_knots, self.share_scale)
        return of_levels, kkt.residuals(
            self.parameters.shares, reduced_gradient, self.share_scale, n
        )

    def violations(self) -> Matrices:
        """Each cell's KKT residual. A tied cell has the largest of its level's and its shares'."""
        cells, (of_levels, of_shares) = self.cells, self.residuals
        found = kkt.residuals(self.matrices, self.kkt_gradient, self.at_risk, self.objective.n)
        after = of_shares[cells.after] * (cells.fraction > 0)
        found[cells.at] = np.max([of_levels[cells.level], of_shares[cells.before], after], axis=0)
        return found

    @property
    def parameter_violation(self) -> float:
        worst = [residuals.max() for residuals in self.residuals]
        return float(np.max([super().parameter_violation, *worst]))

    @cached_property
    def untied(self) -> Point:
        matrices, reduced_gradient, bins = (
            self.matrices.copy(),
            self.reduced_gradient.copy(),
            np.unique(self.cells.bin),
        )
        matrices[:, bins], reduced_gradient[:, bins] = self.combined
        return Point(
            self.objective,
            matrices,
            Parameters(self.beta),
            self.log_likelihood,
            reduced_gradient,
            self.at_risk,
            self.score,
            self.vectors,
            self.weighted_at_risk,
            self.counted_moves,
        )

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


class TiedObjective(Objective):
    """The likelihood ``base``, with the hazards of some cells tied."""

    tied: TiedCells

    def __init__(self, base: Objective, tied: TiedCells) -> None:
        self.base, self.tied, self._bins = base, tied, np.unique(tied.bin)
        self.graph, self.n_bins, self.n, self.unit = base.graph, base.n_bins, base.n, base.unit
        self.unobserved, self.weight, self.timed = base.unobserved, base.weight, base.timed
        self._free = base.allowed_jumps.copy()
        self._free[tied.at] = False

    @property
    def allowed_jumps(self) -> Bool[np.ndarray, "transitions bins"]:
        return self._free

    def start(self, matrices: Matrices, beta: np.ndarray) -> tuple[Matrices, Parameters]:
        free, levels, shares = separate(matrices, self.tied, self.graph)
        return free, Parameters(beta, levels, shares)

    def evaluate(self, matrices: Matrices, parameters: Parameters) -> TiedPoint:
        graph, cells = self.graph, self.tied
        hazards = cells.hazards(parameters.levels, parameters.shares)
        dense = dense_hazards(hazards, cells, graph, self.n_bins)
        tied = to_matrices(dense, graph)
        whole = self.base.evaluate(combine(tied, matrices, graph), parameters)
        with np.errstate(invalid="ignore", over="ignore"):  # As at an impossible point.
            reduced_gradient, slope = pull_back(
                dense, tied, matrices, whole.reduced_gradient, graph
            )
        graph.split(reduced_gradient)[0][~self._free] = 0
        # A hazard cannot rise past the cap, but one that somebody survives must come down from it.
        slope = slope[cells.at]
        counts = (hazards < CAP) | (slope < -_REAL_SLOPE * whole.exposure[cells.at])
        return TiedPoint(
            self,
            matrices,
            parameters,
            whole.log_likelihood,
            reduced_gradient,
            whole.at_risk,
            whole.score,
            whole.vectors,
            whole.weighted_at_risk,
            whole.counted_moves,
            tied_slope=np.where(counts, slope, 0.0),
            combined=(whole.matrices[:, self._bins], whole.reduced_gradient[:, self._bins]),
        )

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

    def kkt_gradient(self, point: Point, probe: bool = True) -> Matrices:
        return self.base.kkt_gradient(point, probe)

    def coefficient_steps(self, point: Point) -> np.ndarray:
        return self.base.coefficient_steps(point)

    def em_update(self, point: Point) -> Matrices:
        return self.base.em_update(point)


def with_ties(objective: Objective, tied: TiedCells | None) -> Objective:
    return objective if tied is None else TiedObjective(objective, tied)
