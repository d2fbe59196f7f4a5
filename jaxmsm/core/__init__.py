"""The differentiable core: pure functions of jumps or hazards, and of `jaxmsm.prepare`'s result.

Arrays are ``[bins, transitions]``, with the columns in the order of ``model.transitions``.
All of it needs float64, which the caller switches on.
"""

from jaxmsm.core.api import (
    em_step,
    jumps_from_hazards,
    kkt_violation,
    log_likelihood,
    product_integral,
    subject_log_likelihoods,
    uniform_jumps,
)
from jaxmsm.core.intervals import Intervals

__all__ = [
    "Intervals",
    "em_step",
    "jumps_from_hazards",
    "kkt_violation",
    "log_likelihood",
    "product_integral",
    "subject_log_likelihoods",
    "uniform_jumps",
]
