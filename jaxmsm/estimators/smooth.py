"""Fit smooth intensities by penalised likelihood."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from jaxmsm.data.building import build_panel
from jaxmsm.data.panel import Panel
from jaxmsm.data.periods import crude_counts
from jaxmsm.design.matrix import Design
from jaxmsm.design.terms import CLOCK
from jaxmsm.estimators.continuous import ByName, Lifted, fit_family, settings
from jaxmsm.model.arguments import by_transition, one_of, whole_number
from jaxmsm.process.spline import MAX_SEGMENTS, TAILS, Spline
from jaxmsm.results.smooth import SmoothFit


def fit_smooth(
    visits: Any,
    model: Any,
    *,
    covariates: str | Mapping[Any, str] | None = None,
    segments: int = 10,
    smoothing: str | float | Mapping[Any, str | float] = "auto",
    shared: Mapping[str, Sequence[Any]] | None = None,
    missing: str = "raise",
    first_state: str | None = None,
    tol: float = 1e-6,
    max_iter: int = 1000,
    progress: bool | None = None,
    tail: str = "trend",
    fixed: Mapping[str, float] | None = None,
    equal: Sequence[Sequence[str]] | None = None,
    priors: Mapping[str, tuple[float, float]] | None = None,
    init: Any = None,
    sojourn: Mapping[Any, str | int] | None = None,
    informative_visits: bool = False,
    frailty: str | Mapping[str, Sequence[Any]] | None = None,
    stayers: Sequence[Any] | None = None,
    devices: Any = None,
) -> SmoothFit:
    """Fit a Markov model whose log intensities are P-splines in time. It may have loops.

    Parameters
    ----------
    visits : Visits or DataFrame
    model : Model or str
    covariates, shared, missing, first_state
        As in `fit_parametric`.
    segments : int
        The number of equal parts of the follow-up, on each of which the spline is a cubic. More
        allow finer detail, and the penalty decides how much of that is used.
    smoothing : "auto", number or dict
        The weight of the penalty on the second differences of a spline's coefficients. By default
        the data choose it for each transition. 0 is no penalty, and infinity leaves a Gompertz. A
        dict from `"a->b"` to either leaves the other transitions at `"auto"`.
    tail : "trend" or "tangent"
        How each log intensity goes on past the follow-up. By default it keeps to its recent trend
        if that rises, and else stays at its recent level. `"tangent"` follows the spline's last
        tangent, which is noisy, and gives an infinite life if it falls.
    tol, max_iter, progress, fixed, equal, priors, init, devices
        As in `fit_parametric`.
    sojourn, informative_visits, frailty, stayers
        The assumptions to lift, as in `fit_parametric`.

    Returns
    -------
    SmoothFit
        With pointwise intervals in every table, from the penalised Hessian.

    Examples
    --------
    >>> import jaxmsm
    >>> fit = jaxmsm.fit_smooth(jaxmsm.simulation.scenario(1, 500, seed=1), "1->2, 1->3, 2->3")
    >>> fit.intensities([2, 5]).shape
    (6, 8)
    """
    options = settings("smooth", tol, max_iter)
    options["segments"] = whole_number("segments", segments, 1)
    options["tail"] = one_of("tail", tail, TAILS)
    if segments > MAX_SEGMENTS:
        raise ValueError(f"segments must be at most {MAX_SEGMENTS}. Between 10 and 40 is usual.")
    panel = build_panel(visits, model, first_state)
    strengths = np.array(
        [*map(_strength, by_transition("smoothing", smoothing, panel.model, "auto"))]
    )
    trends = [[CLOCK]] * len(strengths)
    lifted = Lifted(sojourn, informative_visits, frailty, stayers)
    panel, design = lifted.design(panel, covariates, shared=shared, missing=missing, trends=trends)
    family = splines(panel, design, strengths, options["segments"])
    family = replace(family, tail=options["tail"])
    by_name = ByName(fixed, equal, priors, init)
    return fit_family(SmoothFit, panel, design, family, options, by_name, lifted, progress, devices)


def splines(panel: Panel, design: Design, strengths: np.ndarray, segments: int) -> Spline:
    """Give the family for a study. A strength of NaN is for the data to choose."""
    strays = bool(panel.time.min() < panel.span[0]), bool(panel.time.max() > panel.span[1])
    return Spline(np.log(crude_counts(panel).rates), strengths, segments, *panel.span, strays)


def _strength(value: Any) -> float:
    if isinstance(value, str) and value == "auto":
        return np.nan
    if isinstance(value, bool) or not (isinstance(value, Real) and float(value) >= 0):
        raise ValueError(
            f'smoothing must be "auto" or a number that is not negative, not {value!r}.'
        )
    return float(value)
