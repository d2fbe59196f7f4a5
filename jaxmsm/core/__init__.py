"""The differentiable core: pure functions of jumps or hazards, and of `jaxmsm.prepare`'s result.

Arrays are ``[bins, transitions]``, with the columns in the order of ``model.transitions``.
`continuous_log_likelihoods` takes any function of time instead, and `jaxmsm.prepare_continuous`'s
result. All of it needs float64, which the caller switches on.
"""

from jaxmsm.core.api import (
    EMFit,
    continuous_log_likelihoods,
    em_step,
    fit_em,
    jumps_from_hazards,
    kkt_violation,
    log_likelihood,
    product_integral,
    subject_log_likelihoods,
    uniform_jumps,
)
from jaxmsm.core.continuous.subjects import Histories
from jaxmsm.core.intervals import Intervals

__all__ = [
    "EMFit",
    "Histories",
    "Intervals",
    "continuous_log_likelihoods",
    "em_step",
    "fit_em",
    "jumps_from_hazards",
    "kkt_violation",
    "log_likelihood",
    "product_integral",
    "subject_log_likelihoods",
    "uniform_jumps",
]
