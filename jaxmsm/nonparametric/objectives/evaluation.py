"""What one pass over the data says about an estimate."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmsm.core.discrete.graph import Matrices

ByTransitionAndBin = Float[np.ndarray, "transitions bins"]


class Parameters(NamedTuple):
    """All of an estimate but its free jumps: coefficients, and the parts of tied hazards."""

    beta: Float[np.ndarray, " coefficients"] = np.zeros(0)
    levels: Float[np.ndarray, " levels"] = np.zeros(0)
    shares: Float[np.ndarray, " shares"] = np.zeros(0)


class EndVectors(NamedTuple):
    """The forward and backward vectors at both ends of each unobserved interval.

    They are scaled so that their product is each state's chance, given the data. With covariates,
    ``ratios`` has the intervals' hazard ratios. With a frailty, each interval stands once for each
    node, and ``per_interval`` gives the posterior mean of any values over those.
    """

    forward: Float[np.ndarray, "2 states intervals"]
    backward: Float[np.ndarray, "2 states intervals"]
    ratios: Float[np.ndarray, "transitions intervals"] | float = 1.0
    per_interval: Callable[[np.ndarray], np.ndarray] = np.asarray


class Posterior(NamedTuple):
    """The values of a standard normal frailty at its nodes, and their chances given the data."""

    places: Float[np.ndarray, "nodes groups"]
    chances: Float[np.ndarray, "nodes groups"]


class CoxTerms(NamedTuple):
    """``exposure`` is the number at risk, with each subject counted by their hazard ratio.

    ``least_ratios`` has each transition's smallest hazard ratio, or 1 if none is smaller.
    """

    score: Float[np.ndarray, " coefficients"]
    exposure: Matrices
    moves: Float[np.ndarray, " transitions"]
    least_ratios: Float[np.ndarray, " transitions"]
    posterior: Posterior | None = None


class Pass(NamedTuple):
    """The log-likelihood, the multiplier Y of each cell's row, and the reduced gradient ``G - Y``.

    ``vectors`` is a function, since few passes are asked for theirs.
    """

    log_likelihood: float
    reduced_gradient: Matrices
    at_risk: Matrices
    vectors: Callable[[], EndVectors] | None = None
    cox: CoxTerms | None = None

    @property
    def exposure(self) -> Matrices:
        return self.at_risk if self.cox is None else self.cox.exposure


def rounding_error(log_likelihood: float, n: float) -> float:
    """How far rounding may have moved a log-likelihood."""
    return 1e-14 * (abs(log_likelihood) + n)
