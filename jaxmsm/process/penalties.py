"""Penalties on the values of a model, and the choice of their strength.

A `Ridge` has a strength lambda for each group of parameters b, whose prior deviation is then
s = lambda^-1/2. That has an exponential prior of its own, exp(-theta s), which keeps a curve
from bending round each of a few moves. The strength is the one at which the marginal likelihood
times that prior is stationary, by the Fellner-Schall update (Wood and Fasiolo 2017):

    lambda <- (size of the group - lambda tr(V[group]) + theta s) / (b' b)

with V = (information + ridge)^-1. Intervals that take that lambda as known are too narrow, most of
all when it leaves a straight line. So their variance is averaged over its posterior (Kass and
Steffey 1989), from a prior that is even in the degrees of freedom.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, Self

import numpy as np
from jax import Array

# Bends of about 1 are believable: a log intensity may turn so much from one segment to the next.
_THETA = 1.0
# This leaves a group no degree of freedom, in a study of any size.
_STRONGEST = 1e10
# Values of about 0.3. As bends, that is a curve of moderate shape in 10 segments.
FIRST_STRENGTH = 10.0
_MOST_UPDATES = 40
# A strength changes by at most this factor for one expansion of the log-likelihood. That holds
# further where moves are many, so the factor may also be the square of their number in these units.
_LARGEST_FACTOR, _MANY_MOVES = 10.0, 150.0
_GRID = np.geomspace(1e-2, 1e8, 81)
# Degrees of freedom that are not worth another update.
SETTLED = 1e-4


class Penalty(Protocol):
    """A function of a vector of values, which is taken from the log-likelihood."""

    def value(self, vector: np.ndarray) -> float: ...

    def gradient(self, vector: np.ndarray) -> np.ndarray: ...

    def hessian(self, vector: np.ndarray, exact: bool = True) -> np.ndarray:
        """Unless ``exact``, a cheaper matrix that is good enough to guide a search will do."""


@dataclass(frozen=True, eq=False)
class Shifted:
    """One part's penalty, as a function of the whole vector."""

    penalty: Penalty
    positions: slice

    def value(self, vector: np.ndarray) -> float:
        return self.penalty.value(vector[self.positions])

    def in_jax(self, vector: Array) -> Array:
        """Give the value as a JAX function, for a penalty that is one."""
        return self.penalty.in_jax(vector[self.positions])  # type: ignore[attr-defined]

    def gradient(self, vector: np.ndarray) -> np.ndarray:
        return np.pad(self.penalty.gradient(vector[self.positions]), self._margins(vector))

    def hessian(self, vector: np.ndarray, exact: bool = True) -> np.ndarray:
        return np.pad(self.penalty.hessian(vector[self.positions], exact), self._margins(vector))

    def _margins(self, vector: np.ndarray) -> tuple[int, int]:
        return self.positions.start, len(vector) - self.positions.stop


class PenalisedTerm(NamedTuple):
    """A curve or a ridge of a formula, on a ``transition`` or -1: its part's values that it has."""

    name: str
    transition: int
    values: tuple[int, ...]
    shrunk: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Ridge:
    """``members`` [groups, parameters] is 0 or 1. The data choose the ``chosen`` strengths.

    One part's ridge lists any ``terms`` of a formula that it is on, each with its group.
    """

    members: np.ndarray
    strengths: np.ndarray
    chosen: np.ndarray
    terms: tuple[tuple[PenalisedTerm, int], ...] = ()

    @classmethod
    def on(cls, terms: list[PenalisedTerm], size: int) -> Self | None:
        """Give each term a strength for the data to choose. Those that are shared have one."""
        groups = list(dict.fromkeys(term.shrunk for term in terms))
        if not groups:
            return None
        members = np.array([np.isin(np.arange(size), group) for group in groups], dtype=float)
        placed = tuple((term, groups.index(term.shrunk)) for term in terms)
        return cls(
            members, np.full(len(groups), FIRST_STRENGTH), np.ones(len(groups), bool), placed
        )

    @classmethod
    def joined(cls, ridges: list[tuple["Ridge", slice]], size: int) -> Self:
        """Give one ridge on a vector of this size, from those on some slices of it."""
        members = [
            np.pad(r.members, ((0, 0), (positions.start, size - positions.stop)))
            for r, positions in ridges
        ]
        return cls(
            np.vstack([np.zeros((0, size)), *members]),
            np.concatenate([np.zeros(0), *(ridge.strengths for ridge, _ in ridges)]),
            np.concatenate([np.zeros(0, bool), *(ridge.chosen for ridge, _ in ridges)]),
        )

    def among(self, kept: np.ndarray) -> Self:
        """Give the ridge on some of the values. A group with none of them is left as it is."""
        members = self.members[:, kept]
        return replace(self, members=members, chosen=self.chosen & members.any(axis=1))

    def value(self, parameters: np.ndarray) -> float:
        return float(self.gradient(parameters) @ parameters) / 2

    def gradient(self, parameters: np.ndarray) -> np.ndarray:
        return self.strengths @ self.members * parameters

    def hessian(self, parameters: np.ndarray, exact: bool = True) -> np.ndarray:
        return np.diag(self.strengths @ self.members)

    def tuned(
        self, parameters: np.ndarray, gradient: np.ndarray, information: np.ndarray,
        moves: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:  # fmt: skip
        """Give strengths that suit the data better, and the degrees of freedom that they change.

        It works on the log-likelihood's quadratic expansion, which needs no pass over the data.
        ``moves`` has the expected number of moves behind each group.
        """
        information, target = _expansion(parameters, gradient, information)
        counted = np.nan_to_num(moves[self.chosen], posinf=0.0)
        factor = np.maximum(_LARGEST_FACTOR, (counted / _MANY_MOVES) ** 2)
        lowest = np.log(self.strengths[self.chosen] / factor)
        # Past a hundred times the data's own precision, a stronger penalty changes next to nothing.
        enough = self.strengths[self.chosen] > 100 * self.members[self.chosen] @ np.diag(
            information
        )
        highest = self.strengths[self.chosen] * np.maximum(1e3 * enough, factor)
        highest = np.log(np.minimum(highest, _STRONGEST))
        members = self.members[self.chosen]
        strengths = self.strengths.copy()
        freedoms = []
        last = np.zeros(len(members))
        boost = np.ones(len(members))
        for _ in range(_MOST_UPDATES):
            variance = np.linalg.inv(information + np.diag(strengths @ self.members))
            # This is the update's numerator, in a form that keeps its digits for a large lambda.
            freedoms.append(members @ (variance * information).sum(axis=1))
            logs = np.log(strengths[self.chosen])
            squares = members @ (variance @ target) ** 2
            wanted = np.maximum(freedoms[-1], 0.0) + _THETA * np.exp(-logs / 2)
            change = np.log(wanted / (squares + 1e-200)) - logs
            # The plain update creeps when lambda is large, so it grows while its sign is the same.
            boost = np.where(change * last > 0, 1.5 * boost, 1.0)
            moved = np.clip(logs + boost * change, lowest, highest)
            last = change
            if np.abs(moved - logs).max() < SETTLED:
                break
            strengths[self.chosen] = np.exp(moved)
        changed = np.zeros(len(strengths))
        changed[self.chosen] = np.abs(freedoms[-1] - freedoms[0])
        return strengths, changed

    def uncertainty(
        self, parameters: np.ndarray, gradient: np.ndarray, information: np.ndarray
    ) -> np.ndarray:
        """Give what the choice of the strengths adds to the covariance.

        It averages over each group's lambda in turn, with the others as they are.
        """
        information, target = _expansion(parameters, gradient, information)
        total = np.zeros_like(information)
        for group in np.flatnonzero(self.chosen):
            inside = self.members[group] > 0
            # Integrate out the other parameters, which follow this group's in a straight line.
            whole = information + np.diag(np.where(inside, 0.0, self.strengths @ self.members))
            follow = np.eye(len(inside))[:, inside]
            follow[~inside] = -np.linalg.solve(
                whole[np.ix_(~inside, ~inside)], whole[np.ix_(~inside, inside)]
            )
            precisions, axes = np.linalg.eigh(follow.T @ whole @ follow)
            precisions, follow = np.abs(precisions), follow @ axes
            pulls = target @ follow
            variances = 1 / (precisions + _GRID[:, None])
            shrinkage = _GRID[:, None] * variances
            evidence = (np.log(shrinkage) + pulls**2 * variances).sum(axis=1) / 2
            chances = np.exp(evidence - evidence.max()) * (shrinkage * (1 - shrinkage)).sum(axis=1)
            chances *= np.exp(-_THETA * _GRID**-0.5)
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
