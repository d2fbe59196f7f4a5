"""The one table of estimators, which the command, loading and refits read."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxmsm.estimators import (
    continuous,
    cox,
    custom,
    jumps,
    nonparametric,
    parametric,
    piecewise,
    smooth,
    strata,
)
from jaxmsm.nonparametric.options import METHODS
from jaxmsm.results import (
    CoxFit,
    CustomFit,
    Fit,
    NonparametricFit,
    ParametricFit,
    PiecewiseFit,
    SmoothFit,
    StratifiedFit,
)
from jaxmsm.results.replicates import Estimate

Refit = Callable[[np.ndarray, np.ndarray], tuple[Estimate, bool]]
"""From the subjects' weights and the initial distribution, to an estimate and whether its fit
converged. It must be picklable, to reach the bootstrap's workers. One that needs much memory on an
accelerator has a ``memory_per_visit``, which makes its batches smaller."""


class Estimator(NamedTuple):
    """A kind of result, the public function that makes it, and how to fit it again.

    ``refitter(fit, panel, design)`` gives a `Refit`. ``methods`` are the values of the command's
    ``--method`` that choose this estimator, and so do the options ``chosen_by``. The command
    passes on each flag that is an argument of ``function``.
    """

    result: type[Fit]
    function: Callable[..., Fit]
    refitter: Callable[[Any, Any, Any], Refit]
    methods: tuple[str, ...]
    chosen_by: tuple[str, ...] = ()


SHAPES = ("weibull", "gompertz")
_ROWS = (
    Estimator(NonparametricFit, nonparametric.fit, jumps.refitter, METHODS),
    Estimator(CoxFit, cox.fit_cox, jumps.refitter, ("npmle",), ("covariates", "frailty")),
    Estimator(
        PiecewiseFit, piecewise.fit_piecewise, continuous.refitter, ("piecewise",), ("cuts",)
    ),
    Estimator(ParametricFit, parametric.fit_parametric, continuous.refitter, SHAPES, ("shape",)),
    Estimator(SmoothFit, smooth.fit_smooth, continuous.refitter, ("smooth",), ("smoothing",)),
    Estimator(StratifiedFit, nonparametric.fit, strata.refitter, ()),
    Estimator(CustomFit, custom.fit_custom, custom.refitter, ()),
)
ESTIMATORS = {row.result._kind: row for row in _ROWS}
