"""The chain rule from tied cells to their levels and shares, and what follows from it.

See `jaxmsm.core.discrete.shares` for the model.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from jaxmsm.caching import cached_property
from jaxmsm.core.discrete import kkt
from jaxmsm.core.discrete.graph import ratio
from jaxmsm.core.discrete.hazards import CAP, jump_per_hazard
from jaxmsm.core.discrete.shares import TiedCells
from jaxmsm.nonparametric.objectives.evaluation import Parameters

ByCell = Float[np.ndarray, " tied"]
ByLevel = Float[np.ndarray, " levels"]
ByShare = Float[np.ndarray, " shares"]
_LEAST_INFORMATION = 1e-4


def bounded(levels: ByLevel) -> ByLevel:
    """Keep levels from overflow, far past where every move is sure."""
    return np.minimum(levels, 1e30)


def with_shares(
    parameters: Parameters, shares: ByShare, cells: TiedCells, response: ByCell
) -> Parameters:
    """Other shares, with the levels that keep each bin's expected entries as they are."""
    before = cells.sum_by_level(cells.interpolate(parameters.shares) * response)
    after = cells.sum_by_level(cells.interpolate(shares) * response)
    levels = bounded(parameters.levels * ratio(before, after, 1.0))
    return Parameters(parameters.beta, levels, shares)


@dataclass(frozen=True)
class TiedSlopes:
    """An evaluation in the tied cells. ``slope`` is the gradient in their hazards."""

    cells: TiedCells
    parameters: Parameters
    slope: ByCell
    at_risk: ByCell
    exposure: ByCell
    least_ratios: ByCell | float
    n: float

    @cached_property
    def cell_shares(self) -> ByCell:
        return self.cells.interpolate(self.parameters.shares)

    @cached_property
    def cell_levels(self) -> ByCell:
        return self.parameters.levels[self.cells.level]

    @cached_property
    def response(self) -> ByCell:
        """About how many more entries are expected for a unit more of each cell's hazard.

        That is its exposure, fading as the move becomes sure, but never to zero. It only
        scales steps and residuals, so a power stands in for exp(−hazard), which would underflow.
        """
        hazards = self.cell_levels * self.cell_shares
        # At the cap itself a hazard still responds, since it can fall.
        felt = np.where(hazards < 2 * CAP, hazards * self.least_ratios, 1e12)
        return self.exposure / (1 + felt / 4) ** 4

    @cached_property
    def level_slope(self) -> ByLevel:
        return self.cells.sum_by_level(self.cell_shares * self.slope)

    @property
    def level_information(self) -> ByLevel:
        """About the curvature in each level's log, which vanishes as its entries become sure.

        It is Fisher's information of the binomial moves. With the score added, a step of one
        standard error stays short for a level that is far too high.
        """
        hazards = self.cell_levels * self.cell_shares
        felt = hazards * self.least_ratios
        binomial = self.exposure * hazards * np.exp(-felt) / jump_per_hazard(felt)
        score = np.abs(self.parameters.levels * self.level_slope)
        information = self.cells.sum_by_level(binomial) + score
        return information.clip(_LEAST_INFORMATION * self.cells.dated, self.cells.dated)

    def share_gradient(self, response: ByCell) -> ByShare:
        """The gradient in the shares, less the Lagrange multiplier of their knot.

        The levels move with the shares, as in `with_shares`. That changes nothing where the
        levels' scores are zero, and keeps a huge level from magnifying what is left of its score.
        """
        cells = self.cells
        per_entry = ratio(self.level_slope, cells.sum_by_level(self.cell_shares * response))
        of_cells = self.slope - per_entry[cells.level] * response
        slope = cells.sum_by_share(self.cell_levels * of_cells)
        return slope - cells.knot_totals(self.parameters.shares * slope)

    @cached_property
    def share_reduced_gradient(self) -> ByShare:
        return self.share_gradient(self.response)

    @cached_property
    def share_exposure(self) -> ByShare:
        """About how many more entries are expected for a unit more of each share."""
        return self.cells.sum_by_share(self.cell_levels * self.response)

    @cached_property
    def share_scale(self) -> ByShare:
        """The larger of `share_exposure` and the entries near the knot."""
        return np.maximum(self.share_exposure, self.cells.near_knots)

    @cached_property
    def residuals(self) -> tuple[ByLevel, ByShare]:
        """The KKT residuals: a level has a score of zero, and a knot's shares lie on a simplex.

        As for a free jump, each is a relative error times the share of the study behind it.
        """
        cells = self.cells
        _, levels, shares = self.parameters
        error = ratio(levels * self.level_slope, cells.dated)
        of_levels = abs(error) * cells.sum_by_level(self.at_risk) / self.n
        reduced_gradient = self.share_reduced_gradient * ratio(cells.near_knots, self.share_scale)
        return of_levels, kkt.residuals(shares, reduced_gradient, self.share_scale, self.n)

    @property
    def cell_residuals(self) -> ByCell:
        """The largest residual of each cell's level and its shares."""
        cells = self.cells
        of_levels, of_shares = self.residuals
        near = np.maximum(of_shares[cells.before], of_shares[cells.after] * (cells.fraction > 0))
        return np.maximum(of_levels[cells.level], near)

    def em_update(self) -> Parameters:
        """The latent Poisson update: a multiplicative step in the shares, and then the levels."""
        cells = self.cells
        beta, _, shares = self.parameters
        gain = self.cell_levels * np.maximum(self.exposure + self.slope, 0)
        up = cells.sum_by_share(gain)
        down = cells.sum_by_share(self.cell_levels * self.exposure)
        multiplier = cells.knot_totals(shares * (up - down))
        growth = ratio(up + np.maximum(-multiplier, 0), down + np.maximum(multiplier, 0), 1.0)
        shares = cells.normalised(shares * growth)
        levels = ratio(
            cells.sum_by_level(gain * self.cell_shares),
            cells.sum_by_level(self.exposure * cells.interpolate(shares)),
        )
        return Parameters(beta, levels, shares)
