"""Fit constant or piecewise-constant intensities by maximum likelihood."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxmsm.data.building import build_panel
from jaxmsm.data.periods import check_cuts, crude_counts
from jaxmsm.estimators.continuous import Request, fit_family, settings
from jaxmsm.options import takes_parts
from jaxmsm.process.piecewise import Piecewise
from jaxmsm.process.process import design_for_parts, first_state_for
from jaxmsm.results.piecewise import PiecewiseFit


@takes_parts
def fit_piecewise(
    visits: Any,
    model: Any,
    *,
    cuts: ArrayLike | None = None,
    covariates: str | Mapping[Any, str] | None = None,
    shared: Mapping[str, Sequence[Any]] | None = None,
    missing: str = "raise",
    first_state: str | None = None,
    tol: float = 1e-6,
    max_iter: int = 1000,
    progress: bool | None = None,
    fixed: Mapping[str, float] | None = None,
    equal: Sequence[Sequence[str]] | None = None,
    priors: Mapping[str, tuple[float, float]] | None = None,
    init: Any = None,
    devices: Any = None,
    **parts: Any,
) -> PiecewiseFit:
    """Fit a Markov model whose intensities are constant between cuts. It may have loops.

    Parameters
    ----------
    visits : Visits or DataFrame
    model : Model or str
    cuts : list of numbers, optional
        The times at which the intensities change. By default they never do.
    covariates, shared, missing
        As in `fit_parametric`, but a formula cannot use the `time`.
    first_state, tol, max_iter, progress, fixed, equal, priors, init, devices
        As in `fit_parametric`.
    **parts
        The assumptions to lift, such as `sojourn` and `frailty`, as in `fit_parametric`.

    Returns
    -------
    PiecewiseFit
        With standard errors from the Hessian, and delta-method intervals in every table.

    Examples
    --------
    Three deaths in twelve years at risk:

    >>> import jaxmsm
    >>> import pandas as pd
    >>> visits = pd.DataFrame({
    ...     "id": [1, 1, 2, 2, 3, 3, 4, 4],
    ...     "time": [0, 1, 0, 2, 0, 4, 0, 5],
    ...     "state": ["alive", "dead"] * 3 + ["alive", "alive"],
    ... })
    >>> fit = jaxmsm.fit_piecewise(visits, jaxmsm.Model("alive->dead", exact=["dead"]))
    >>> fit.intensities()[["estimate", "std_error"]].round(3)
       estimate  std_error
    0      0.25      0.144
    """
    options = settings("piecewise", tol, max_iter)
    panel = build_panel(visits, model, first_state_for(parts, first_state))
    panel, design = design_for_parts(panel, parts, covariates, missing, shared=shared)
    times = check_cuts(cuts, panel)
    crude = crude_counts(panel, times)
    # Each period leans on the pooled rate by one move's worth, so that none starts at zero.
    by_period = (crude.moves + 1) / (crude.exposure * crude.pooled + 1)
    family = Piecewise(np.log(crude.rates), times, np.log(by_period))
    request = Request(parts, progress, fixed, equal, priors, init, devices)
    return fit_family(PiecewiseFit, panel, design, family, options, request)
