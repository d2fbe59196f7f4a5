"""Intervals for any function of a fit's tables, by the route that the tables themselves take."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from jaxmsm.confidence import INTERVAL_COLUMNS
from jaxmsm.errors import DataWarning, ModelError
from jaxmsm.model.arguments import one_of
from jaxmsm.prediction.observed import Nudge
from jaxmsm.prediction.step_curves import hazards_of, jumps_and_stays
from jaxmsm.prediction.uncertainty import (
    DERIVING,
    SIGNED,
    Delta,
    Joined,
    Resampled,
    Uncertainty,
    with_interval,
)
from jaxmsm.results.fit import Fit, require_fit
from jaxmsm.results.replicates import Estimate
from jaxmsm.results.stratified import StratifiedFit, stacked

_CEILINGS = {"identity": SIGNED, "log": None, "logit": 1.0}
# These columns of a table describe its estimates, and would be wrong of any others.
_OF_ESTIMATES = (*INTERVAL_COLUMNS, "estimate", "hazard_ratio", "p_value", "status")


def derive(
    fit: Fit, function: Callable[[Any], Any], *, scale: str = "identity", level: float | None = None
) -> pd.DataFrame:
    """Give intervals for any numbers that a function reads off a fit's tables.

    They are by the delta method, or from the replicates or draws if the fit has any.

    Parameters
    ----------
    fit : Fit
    function : callable
        It takes a fit, and gives a number, a list, a dict, a Series, or a table with the column
        `estimate`. It is called again for other values of the parameters. So it must read only from
        its argument, and only the estimates of curves, coefficients and parameters. For the delta
        method it must be smooth, and so round nothing.
    scale : "identity", "log" or "logit"
        Where the delta method's interval is symmetric. Use the log for a ratio or a time, and the
        logit for a share.
    level : float, optional

    Returns
    -------
    DataFrame
        A row for each number, with its label: `estimate`, `std_error`, `ci_lower` and `ci_upper`.

    Examples
    --------
    >>> import jaxmsm
    >>> model = jaxmsm.Model("healthy->ill, healthy->dead, ill->dead", exact=["dead"])
    >>> fit = jaxmsm.fit_piecewise(jaxmsm.datasets.example(), model)
    >>> def ill_among_the_living(fit):
    ...     healthy, ill, dead = fit.state_probabilities(5)["estimate"]
    ...     return ill / (healthy + ill)
    >>> list(jaxmsm.derive(fit, ill_among_the_living, scale="logit").columns)
    ['estimate', 'std_error', 'ci_lower', 'ci_upper']
    """
    require_fit(fit)
    ceiling = _CEILINGS[one_of("scale", scale, tuple(_CEILINGS))]
    fit = fit._at_level(level)
    if (errors := _errors_of(fit)) is None:
        raise ModelError("This fit's curves have no intervals yet. Pass it to jaxmsm.bootstrap.")

    def read(estimate: Estimate, nudge: Nudge) -> pd.DataFrame:
        return _as_table(function(replace(fit._moved_to(estimate), _nudge=nudge)))

    token = DERIVING.set(True)
    try:
        table = read(fit._estimate, asked := Nudge())
    finally:
        DERIVING.reset(token)
    found = table["estimate"].to_numpy(float)[None]
    if ceiling is not SIGNED and ((found < 0) | (found > (ceiling or np.inf))).any():
        raise ValueError(f'Some of these numbers have no {scale}. Use scale="identity".')

    def numbers(estimate: Any, _: np.ndarray, nudge: Nudge | None = None) -> np.ndarray:
        if len(values := read(estimate, nudge or Nudge())) != len(table):
            raise ValueError(
                "The function must give as many numbers for any fit, such as at fixed times."
            )
        return values["estimate"].to_numpy(float)[None]

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # The first call has given them.
        if further := [numbers(fit._estimate, found, x) for x in asked.each()]:
            errors = Joined.of(errors, found, further, signed=False)
        values = with_interval(errors, numbers, np.zeros(1), found, ceiling)
        if (level_here := values["std_error"] == 0).any() and fit._draws is None:
            for estimate in _a_standard_error_off(errors):
                if (level_here & (np.abs(numbers(estimate, found) - found) > 1e-9)).any():
                    raise ModelError(
                        "Some of these numbers move in steps, as when they are rounded or read off "
                        "a grid, so the delta method finds no error. Interpolate, or pass the fit "
                        "to jaxmsm.bootstrap first."
                    )
    return table.assign(**{name: column[0] for name, column in values.items()})


def _a_standard_error_off(errors: Any) -> Iterator[Estimate]:
    while hasattr(errors, "inner"):
        errors = errors.inner
    for step in np.eye(len(errors.determined))[errors.determined]:
        yield from (errors.curves(step), errors.curves(-step))


def _as_table(result: Any) -> pd.DataFrame:
    if isinstance(result, pd.DataFrame):
        if "estimate" in result:
            keys = result.drop(columns=list(_OF_ESTIMATES), errors="ignore")
            return keys.assign(estimate=result["estimate"].to_numpy(float))
        result = result.stack()
    if isinstance(result, Mapping):
        result = pd.Series({name: np.asarray(x).item() for name, x in result.items()})
    if not isinstance(result, pd.Series):
        result = pd.Series(np.ravel(result))
    if not (len(result) and pd.api.types.is_numeric_dtype(result)):
        raise TypeError("The function must give numbers, or a table with the column estimate.")
    return result.astype(float).to_frame("estimate")


def _errors_of(fit: Fit) -> Uncertainty | None:
    """Give the errors of the estimate itself, in place of those of some curves."""
    errors: Uncertainty | None = None
    if fit._draws is not None:
        errors = Resampled(fit._draws.estimates, fit._level, df=fit._df)
    elif fit._by_linearising(fit._typical[0]._curves_of[0]) is not None:
        count = cast(Any, fit._each[0])._errors().n_directions
        errors = Delta(lambda step: _after(fit, step), np.ones(count, bool), fit._level, df=fit._df)
    return fit._errors_of(errors, cast(Any, lambda estimate: estimate))


def _after(fit: Any, step: np.ndarray) -> Estimate:
    """Move a non-parametric fit whose moves are all dated, along the errors of its jumps."""
    if isinstance(fit, StratifiedFit):
        return stacked([_after(own, step) for own in fit._each], fit._places)
    estimate, errors = fit._estimate, fit._errors()
    hazards = hazards_of(fit.model, estimate.values, estimate.stays)
    hazards[errors.block >= 0] *= np.exp(step[: errors.n_directions] @ errors.of_hazards)
    jumps, stays = jumps_and_stays(fit.model, hazards)
    own, beta = step[: len(errors.of_blocks)], estimate.beta.copy()
    if len(beta):
        slots = fit._effects.terms.slots
        beta[slots[slots >= 0]] += np.tensordot(own, errors.of_effects, 1)[slots >= 0]
    initial = estimate.initial + own @ errors.of_initial
    return replace(estimate, values=jumps, stays=stays, beta=beta, initial=initial)
