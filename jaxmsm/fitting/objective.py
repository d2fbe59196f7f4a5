"""What a fit maximises: the log-likelihood less any penalties, over the values that are free.

A value is not free if a constraint makes it depend on others, or if the search *holds* it: a rate
at zero, or a coefficient that was running off to infinity.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from jaxmsm.caching import cached_property
from jaxmsm.fitting import halving
from jaxmsm.fitting.likelihood import Evaluation, Likelihood
from jaxmsm.fitting.study import Study
from jaxmsm.process.constraints import Constraints
from jaxmsm.process.part import is_zero
from jaxmsm.process.penalties import Penalty, Ridge
from jaxmsm.process.process import Process

# A matrix with a row for each of more values than this takes too long.
MOST_FOR_MATRICES = 1000
# A few chains have a few scores, whose outer products miss most of what long histories show.
_CHAINS_A_VALUE, _LONG_CHAIN = 3, 30
# Matrices, which take most of a pass, are kept until some value has moved a log rate by this much.
_SAME_MATRICES = 2e-3


@dataclass(frozen=True, eq=False)
class Point:
    """A vector of values, with all that is known there.

    Attributes
    ----------
    ridge
        The smoothing penalty, at the strengths that have been chosen so far.
    scale : float [values]
        How far a unit of each value moves the log intensities, in root mean square.
    step_error
        The error in the log-likelihood that its steps in time leave. None until the search is done.
    """

    vector: np.ndarray
    at: Evaluation
    constraints: Constraints
    ridge: Ridge
    held: np.ndarray
    scale: np.ndarray
    step_error: float | None = None

    @classmethod
    def first(cls, likelihood: Likelihood, constraints: Constraints, vector: np.ndarray) -> Self:
        """Begin at a vector that meets the constraints."""
        return cls.of(_evaluate(likelihood, vector), constraints, vector)

    @classmethod
    def of(cls, at: Evaluation, constraints: Constraints, vector: np.ndarray) -> Self:
        """Give the point of an evaluation, with only the rates that are zero held."""
        process = at.likelihood.process
        held = is_zero(vector) & process.is_level
        return cls(vector, at, constraints, process.ridge, held, np.ones(len(vector)))

    def moved_to(self, vector: np.ndarray, matrices: bool = True) -> Self:
        """Give the point with these free values."""
        vector = self.constraints.solved(vector)
        origin = self.vector if self.at.matrices_from is None else self.at.matrices_from
        near = (np.abs(vector - origin) * self.scale).max(initial=0.0) <= _SAME_MATRICES
        if not matrices:
            at = self.likelihood.at(vector, matrices=False)
        elif near and self.at.outer.size:
            at = self.likelihood.at(vector, matrices=False)
            at = replace(at, outer=self.at.outer, guide=self.at.guide, matrices_from=origin)
        else:
            at = _evaluate(self.likelihood, vector)
        return replace(self, vector=vector, at=at, step_error=None)

    def on(self, likelihood: Likelihood) -> Self:
        """Give the same point, with other steps in time."""
        return replace(self, at=_evaluate(likelihood, self.vector))

    def with_strengths(self, strengths: np.ndarray) -> Self:
        """Give the same point, under other strengths of the smoothing."""
        return replace(self, ridge=replace(self.ridge, strengths=strengths))

    @property
    def likelihood(self) -> Likelihood:
        return self.at.likelihood

    @property
    def process(self) -> Process:
        return self.likelihood.process

    @property
    def study(self) -> Study:
        return self.likelihood.study

    @property
    def n_subjects(self) -> float:
        """The subjects' total weight."""
        return self.likelihood.weights.sum()

    @property
    def log_likelihood(self) -> float:
        return self.at.value

    @property
    def has_matrices(self) -> bool:
        """Whether the values are few enough for a Hessian."""
        return _has_matrices(self.likelihood)

    @cached_property
    def penalties(self) -> list[Penalty]:
        """All but the ridge: the parts' own, and any priors."""
        prior = self.constraints.prior
        return [*self.likelihood.process.penalties, *([] if prior is None else [prior])]

    @cached_property
    def objective(self) -> float:
        if np.isnan(self.vector).any():
            return -np.inf
        value = self.at.value - sum(x.value(self.vector) for x in [self.ridge, *self.penalties])
        return -np.inf if np.isnan(value) else value

    @cached_property
    def gradient(self) -> np.ndarray:
        """The objective's gradient in every value, as if all were free."""
        return self.at.gradient - sum(
            x.gradient(self.vector) for x in [self.ridge, *self.penalties]
        )

    def penalty_hessian(self, exact: bool) -> np.ndarray:
        """Give the Hessian of all the penalties."""
        return sum(x.hessian(self.vector, exact) for x in [self.ridge, *self.penalties])  # type: ignore[return-value]

    @property
    def free(self) -> np.ndarray:
        return self.constraints.free & ~self.held

    @cached_property
    def tangent(self) -> np.ndarray:
        """How the vector follows each free value, [values, free]."""
        return self.constraints.tangent(self.vector)[:, self.free]

    def reduced(self, matrix: np.ndarray) -> np.ndarray:
        """Take a matrix of second derivatives to the free values."""
        if self.constraints.free.all():
            return matrix[np.ix_(self.free, self.free)]
        return self.tangent.T @ matrix @ self.tangent

    @cached_property
    def score(self) -> np.ndarray:
        """The objective's gradient in the free values."""
        return (
            self.gradient[self.free]
            if self.constraints.free.all()
            else self.gradient @ self.tangent
        )

    @property
    def full_score(self) -> np.ndarray:
        """The `score` in the places of the free values, with 0 in those of the others."""
        score = np.zeros(len(self.vector))
        score[self.free] = self.score
        return score

    @property
    def violation(self) -> float:
        """The largest score for each subject, in a unit of the log intensities."""
        scores = np.abs(self.score / self.scale[self.free])
        return float(scores.max(initial=0.0) / self.n_subjects)

    def expansion(self, information: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Give the free values, with their gradient and their curvature, both without the ridge.

        Where the log-likelihood seems to bend upwards, it is taken to bend as much downwards.
        """
        gradient = self.score + self.ridge.gradient(self.vector)[self.free]
        others = sum(x.hessian(self.vector, exact=False) for x in self.penalties)
        sizes = np.outer(self.scale[self.free], self.scale[self.free])
        strengths, axes = np.linalg.eigh(self.reduced(information + others) / sizes)
        return self.vector[self.free], gradient, axes * np.abs(strengths) @ axes.T * sizes

    def rough_covariance(self) -> np.ndarray:
        """Give the covariance of the values from the `Evaluation.guide`, which needs no pass."""
        curvature = self.expansion(self.at.guide)[2] + self.reduced(self.ridge.hessian(self.vector))
        curvature += 1e-6 * np.eye(len(curvature))  # For what the data say nothing of.
        return np.asarray(self.tangent @ np.linalg.solve(curvature, self.tangent.T))

    def information(self) -> np.ndarray:
        """Give minus the Hessian of the log-likelihood, with what bent constraints add to it."""
        checked_here = self.step_error is not None
        likelihood = halving.for_hessian(self.likelihood) if checked_here else self.likelihood
        plain = likelihood.information(self.vector, self.scale)
        return plain + self.constraints.curvature(self.vector, self.gradient)


def _has_matrices(likelihood: Likelihood) -> bool:
    return len(likelihood.process.nonlinear) <= MOST_FOR_MATRICES


def _evaluate(likelihood: Likelihood, vector: np.ndarray) -> Evaluation:
    """Where chains are few and long, the Hessian stands in for the products of their scores."""
    at = likelihood.at(vector, _has_matrices(likelihood))
    chains = np.count_nonzero(likelihood.chain_weights)
    pieces = len(likelihood.layout.steps)
    if (
        chains >= _CHAINS_A_VALUE * len(vector)
        or pieces < _LONG_CHAIN * chains
        or not at.outer.size
    ):
        return at
    information = at.likelihood.information(vector, 1 / np.maximum(np.abs(vector), 1.0))
    if not np.isfinite(information).all():
        return at
    strengths, axes = np.linalg.eigh(information)
    return replace(at, outer=axes * np.abs(strengths) @ axes.T, guide=information)
