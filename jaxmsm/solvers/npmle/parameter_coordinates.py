"""Coordinates for the parameters other than free jumps: coefficients, levels and shares.

Each is scaled by its complete-data information, so that a step of one in an optimiser's variable
is about a standard error.
"""

import numpy as np

from jaxmsm.solvers.objectives.base import Parameters, Point
from jaxmsm.solvers.objectives.tied import TiedPoint, bounded

# In units of one subject.
_LEAST_EXPOSURE = 0.05


class Coefficients:
    """The map from an optimiser's variables to the coefficients, and its chain rule."""

    def __init__(self, point: Point) -> None:
        self.start, self.steps = point.parameters, point.objective.coefficient_steps(point)
        self.size = self.steps.shape[1]

    def parameters(self, z: np.ndarray) -> Parameters:
        return self.start._replace(beta=self.start.beta + self.steps @ z)

    def gradient(self, point: Point, z: np.ndarray) -> np.ndarray:
        return point.score @ self.steps

    def violation(self, point: Point) -> float:
        """The largest KKT residual among the parameters that can move."""
        return point.parameter_violation


class LevelsAndShares(Coefficients):
    """The same with tied hazards, whose variables follow those of the coefficients.

    A knot's shares are ``x² / Σx²``, so that one can reach zero. A level's variable is the log of
    the entries expected in its bin, which the data pin down whatever the shares.
    """

    def __init__(self, point: TiedPoint) -> None:
        super().__init__(point)
        self.cells = cells = point.cells
        self.response, self.with_shares = point.response, point.with_shares
        self.roots = np.sqrt(self.start.shares)
        self.root_steps = (self.roots > 0) / (
            2 * np.sqrt(point.share_exposure + _LEAST_EXPOSURE * point.objective.unit)
        )
        self.level_steps = cells.dated**-0.5
        self.parts = np.cumsum([self.size, cells.dated.size])
        self.size += cells.dated.size + self.roots.size

    def parameters(self, z: np.ndarray) -> Parameters:
        of_beta, of_levels, of_shares = np.split(z, self.parts)
        shares = self.cells.normalised((self.roots + self.root_steps * of_shares) ** 2)
        growth = np.exp(np.minimum(self.level_steps * of_levels, 100))
        levels = self.with_shares(shares).levels * growth
        return Parameters(super().parameters(of_beta).beta, bounded(levels), shares)

    def gradient(self, point: Point, z: np.ndarray) -> np.ndarray:
        assert isinstance(point, TiedPoint)
        of_log_levels = point.parameters.levels * point.level_slope
        roots = self.roots + self.root_steps * z[self.parts[1] :]
        of_roots = (
            2 * roots * point.share_gradient(self.response) / self.cells.knot_totals(roots**2)
        )
        of_tie = [self.level_steps * of_log_levels, self.root_steps * of_roots]
        return np.concatenate([super().gradient(point, z), *of_tie])

    def violation(self, point: Point) -> float:
        assert isinstance(point, TiedPoint)
        of_levels, of_shares = point.residuals
        worst = [np.abs(point.score) / point.objective.n, of_levels, of_shares[self.roots > 0]]
        return float(np.concatenate(worst).max())


def parameter_coordinates(point: Point) -> Coefficients:
    return LevelsAndShares(point) if isinstance(point, TiedPoint) else Coefficients(point)
