"""Penalties on the parameters of intensities, and the choice of their strength.

A `Ridge` has a strength lambda for each group of parameters b. It is the one at which the marginal
likelihood is level, by the Fellner-Schall update (Wood and Fasiolo 2017):

    lambda <- (size of the group - lambda tr(V[group])) / (b' b),   V = (information + ridge)^-1

Intervals that take that lambda as known are too narrow, most of all when it leaves a straight line.
So their variance is averaged over its posterior (Kass and Steffey 1989), from a prior that is even
in the degrees of freedom.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

# From all but free, to a group with no degree of freedom left in a study of any size.
_WEAKEST, _STRONGEST = 0.03, 1e10
_MOST_UPDATES, _LARGEST_FACTOR = 40, 10.0
_GRID = np.geomspace(_WEAKEST, 1e8, 40)
# Degrees of freedom that are not worth another update.
SETTLED = 1e-3


class Penalty:
    """No penalty. Others take `value` from the log-likelihood."""

    def value(self, parameters: np.ndarray) -> float:
        return 0.0

    def gradient(self, parameters: np.ndarray) -> np.ndarray:
        return np.zeros(len(parameters))

    def hessian(self, parameters: np.ndarray) -> np.ndarray:
        return np.zeros((len(parameters),) * 2)

    def tuned(
        self, parameters: np.ndarray, gradient: np.ndarray, information: np.ndarray
    ) -> tuple[Self, float]:
        """Give a penalty that suits the data better, and the degrees of freedom that it moves."""
        return self, 0.0

    def uncertainty(
        self, parameters: np.ndarray, gradient: np.ndarray, information: np.ndarray
    ) -> np.ndarray:
        """Give what the choice of the penalty adds to the parameters' covariance."""
        return np.zeros_like(information)

    def beside(self, others: int) -> Self:
        """Give the same penalty for a vector that ends in so many more parameters."""
        return self


@dataclass(frozen=True, eq=False)
class Ridge(Penalty):
    """``members`` [groups, parameters] is 0 or 1. The data choose the ``chosen`` strengths."""

    members: np.ndarray
    strengths: np.ndarray
    chosen: np.ndarray

    def value(self, parameters: np.ndarray) -> float:
        return float(self.gradient(parameters) @ parameters) / 2

    def gradient(self, parameters: np.ndarray) -> np.ndarray:
        return self.strengths @ self.members * parameters

    def hessian(self, parameters: np.ndarray) -> np.ndarray:
        return np.diag(self.strengths @ self.members)

    def beside(self, others: int) -> Self:
        return replace(self, members=np.pad(self.members, ((0, 0), (0, others))))

    def tuned(
        self, parameters: np.ndarray, gradient: np.ndarray, information: np.ndarray
    ) -> tuple[Self, float]:
        """Update on the log-likelihood's quadratic expansion, which needs no pass over data."""
        if not self.chosen.any():
            return self, 0.0
        information, target = _expansion(parameters, gradient, information)
        lowest = np.log(np.maximum(self.strengths[self.chosen] / _LARGEST_FACTOR, _WEAKEST))
        highest = np.log(np.minimum(self.strengths[self.chosen] * _LARGEST_FACTOR, _STRONGEST))
        members, strengths = self.members[self.chosen], self.strengths.copy()
        freedoms, last, boost = [], np.zeros(len(members)), np.ones(len(members))
        for _ in range(_MOST_UPDATES):
            variance = np.linalg.inv(information + np.diag(strengths @ self.members))
            # This is the update's numerator, in a form that keeps its digits for a large lambda.
            freedoms.append(members @ (variance * information).sum(axis=1))
            logs = np.log(strengths[self.chosen])
            squares = members @ (variance @ target) ** 2
            change = np.log(np.maximum(freedoms[-1], 1e-100) / (squares + 1e-200)) - logs
            # The plain update creeps when lambda is large, so it lengthens while it keeps its way.
            boost = np.where(change * last > 0, 1.5 * boost, 1.0)
            moved, last = np.clip(logs + boost * change, lowest, highest), change
            if np.abs(moved - logs).max() < SETTLED / 10:
                break
            strengths[self.chosen] = np.exp(moved)
        return replace(self, strengths=strengths), float(np.abs(freedoms[-1] - freedoms[0]).max())

    def uncertainty(
        self, parameters: np.ndarray, gradient: np.ndarray, information: np.ndarray
    ) -> np.ndarray:
        """Average over each group's lambda in turn, with the others as they are."""
        information, target = _expansion(parameters, gradient, information)
        total = np.zeros_like(information)
        for group in np.flatnonzero(self.chosen):
            own = self.members[group] > 0
            # Integrate out the other parameters, which follow this group's in a straight line.
            whole = information + np.diag(np.where(own, 0.0, self.strengths @ self.members))
            follow = np.eye(len(own))[:, own]
            follow[~own] = -np.linalg.solve(whole[np.ix_(~own, ~own)], whole[np.ix_(~own, own)])
            precisions, axes = np.linalg.eigh(follow.T @ whole @ follow)
            precisions, follow = np.abs(precisions), follow @ axes
            pulls, variances = target @ follow, 1 / (precisions + _GRID[:, None])
            shrinkage = _GRID[:, None] * variances
            evidence = (np.log(shrinkage) + pulls**2 * variances).sum(axis=1) / 2
            chances = np.exp(evidence - evidence.max()) * (shrinkage * (1 - shrinkage)).sum(axis=1)
            chances /= chances.sum()
            changes = variances - 1 / (precisions + self.strengths[group])
            shifts = changes * pulls
            total += follow @ (np.diag(chances @ changes) + shifts.T * chances @ shifts) @ follow.T
        return total


def _expansion(
    parameters: np.ndarray, gradient: np.ndarray, information: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give A and c, such that the log-likelihood is about c' x - x' A x / 2 and a constant."""
    # The small ridge stands in where the data say nothing, as of a move that nobody makes.
    information = information + 1e-6 * np.eye(len(parameters))
    return information, gradient + information @ parameters
