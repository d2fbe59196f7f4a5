"""What one pass over the data says about an estimate, as the solver's kernels take it.

On the device, every array is padded with bins that nobody is at risk in, and with tied cells that
count for nothing. The formulas on these tuples also serve the host, on NumPy's unpadded views.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxmsm.arrays import Numeric
from jaxmsm.core.discrete.graph import Graph, Matrices
from jaxmsm.core.discrete.shares import TiedCells


class Parameters(NamedTuple):
    """All of an estimate but its free jumps: coefficients, and the parts of tied hazards."""

    beta: Float[Numeric, " coefficients"] = np.zeros(0)
    levels: Float[Numeric, " levels"] = np.zeros(0)
    shares: Float[Numeric, " shares"] = np.zeros(0)


class JumpsEstimate(NamedTuple):
    """With tied origins, ``matrices`` are the free part of each bin's matrix."""

    matrices: Matrices
    parameters: Parameters


class Setting(NamedTuple):
    """What the solver must know of an objective, apart from its data. See `Objective`."""

    graph: Graph
    n: Numeric
    unit: Numeric
    timed: Bool[Numeric, "transitions bins"]
    allowed_jumps: Bool[Numeric, "transitions bins"]
    tied: TiedCells | None


class CoxTerms(NamedTuple):
    """``exposure`` is the number at risk, with each subject counted by their hazard ratio.

    ``least_ratios`` has each transition's smallest hazard ratio, or 1 if none is smaller. Only
    the ``free`` coefficients must have a score of zero.
    """

    score: Float[Numeric, " coefficients"]
    free: Bool[Numeric, " coefficients"]
    exposure: Matrices
    moves: Float[Numeric, " transitions"]
    least_ratios: Float[Numeric, " transitions"]


class TieTerms(NamedTuple):
    """The gradient in each tied cell's hazard, and the whole matrices with theirs."""

    slope: Float[Numeric, " tied"]
    matrices: Matrices
    reduced_gradient: Matrices


class JumpsEvaluation(NamedTuple):
    """An estimate, the multiplier Y of each cell's row, and the reduced gradient ``G - Y``."""

    matrices: Matrices
    parameters: Parameters
    reduced_gradient: Matrices
    at_risk: Matrices
    cox: CoxTerms | None = None
    tie: TieTerms | None = None

    @property
    def gradient(self) -> Matrices:
        return self.reduced_gradient + self.at_risk

    @property
    def exposure(self) -> Matrices:
        return self.at_risk if self.cox is None else self.cox.exposure


def rounding_error(log_likelihood: Numeric, n: Numeric) -> Numeric:
    """How far rounding may have moved a log-likelihood."""
    return 1e-14 * (abs(log_likelihood) + n)
