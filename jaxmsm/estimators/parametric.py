"""Fit constant, Weibull or Gompertz intensities by maximum likelihood."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxmsm.data.building import build_panel
from jaxmsm.data.periods import crude_counts
from jaxmsm.errors import DataError
from jaxmsm.estimators.continuous import Request, fit_family, settings
from jaxmsm.model.arguments import by_transition, one_of
from jaxmsm.options import takes_parts
from jaxmsm.process.parametric import PARAMETERS, TRENDS, Parametric
from jaxmsm.process.process import design_for_parts, first_state_for
from jaxmsm.results.parametric import ParametricFit


@takes_parts
def fit_parametric(
    visits: Any,
    model: Any,
    shape: str | Mapping[Any, str],
    *,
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
) -> ParametricFit:
    """Fit a Markov model whose intensities have a given shape in time. It may have loops.

    Parameters
    ----------
    visits : Visits or DataFrame
    model : Model or str
    shape : str or dict
        `"constant"`, `"weibull"` or `"gompertz"`. A dict from `"a->b"` to one of them leaves the
        other transitions constant. A Weibull's time counts from 0, as the visits' times do.
    covariates, shared, missing
        Effects on the log intensities, as in `fit_cox`. A formula may use `time`, as in
        ``"smoker + smoker:time"``, for an effect that changes, and ``offset(x)`` for a coefficient
        of 1. Beside transitions, a dict's keys may be `"transitions"` for all those that are not
        named, `"error 1->2"`, `"first state"`, an outcome, `"visits"` and `"stayers"`.
    first_state : "known" or "estimate", optional
        With `"known"`, the likelihood is conditional on each first visit, taken as true.
        `"estimate"` fits the `initial_probabilities` too, so that a first visit may be wrong, or a
        state set. By default they are estimated where first records differ and can be wrong.
    tol : float
        The fit has converged when no score, divided by the number of subjects, exceeds this.
    max_iter : int
        The most updates to make.
    progress : bool, optional
        Show a progress bar. By default a terminal or a notebook gets one.
    fixed : dict, optional
        Parameters to hold at given values, by their names in the fit's `estimates`, and on the
        scale shown there: ``{"1->2: sex": 0.5, "2->3: rate": 0.1}``.
    equal : list of lists, optional
        Groups of names whose parameters are equal: ``[["1->3: rate", "2->3: rate"]]``.
    priors : dict, optional
        Normal priors as (mean, standard deviation), on the link scale: the log of a rate or a
        shape, and the logit of a chance. A name may hold ``*``, as in ``{"*: sex": (0, 1)}``. The
        estimate is then the posterior's mode, and the intervals are from its curvature.
    init : Fit or dict, optional
        Where to start: an earlier fit, whose formula and shapes may differ, or values by name.
    sojourn : dict, optional
        Hazards that depend on the time in a state: ``{"ill": "weibull"}``. A key is a state, for
        one shape on all its exits, or one transition. A value is `"weibull"`, `"gamma"`, or a
        number of free phases.
    informative_visits : bool
        Let subjects come at a rate that depends on their state. The visits need `scheduled`, with
        each end of follow-up.
    frailty : str or dict, optional
        A normal effect on every log intensity, for each value of a column, which may be the id.
        ``{"centre": ["1->2"]}`` names the transitions, and with a list of lists each later group
        has a loading of its own.
    stayers : list, optional
        Transitions that an estimated share of the subjects never make.
    began : tuple, optional
        A state and a time before the study, such as ``("healthy", 50)``, at which everyone was in
        that state. The model then says who is left at each first visit, and in what hidden state.
    devices : list or int, optional
        Split the subjects over some of `jax.devices()`, or over the first so many. Under
        `jax.distributed`, every process makes the same call with the whole table.

    Returns
    -------
    ParametricFit
        With standard errors from the Hessian, and delta-method intervals in every table.

    Examples
    --------
    >>> import jaxmsm
    >>> visits = jaxmsm.simulation.scenario(3, 500, seed=1)
    >>> fit = jaxmsm.fit_parametric(visits, "1->2, 1->3, 2->3", {"1->2": "weibull"})
    >>> fit.parameters()["parameter"].tolist()
    ['rate', 'shape', 'rate', 'rate']
    """
    panel = build_panel(visits, model, first_state_for(parts, first_state))
    shapes = tuple(
        one_of("shape", name.lower() if isinstance(name, str) else name, PARAMETERS)
        for name in by_transition("shape", shape, panel.model, "constant")
    )
    options = settings(shapes[0] if len(set(shapes)) == 1 else "parametric", tol, max_iter)
    trends = [[TRENDS[name]] if name in TRENDS else [] for name in shapes]
    panel, design = design_for_parts(
        panel, parts, covariates, missing, shared=shared, trends=trends
    )
    if "weibull" in shapes and panel.time.min() < 0:
        raise DataError(
            "A Weibull intensity starts at time 0, and the earliest visit is at "
            f"{panel.time.min():g}. Count time from an earlier origin, or use a Gompertz shape, "
            "which needs none."
        )
    family = Parametric(np.log(crude_counts(panel).rates), shapes, *panel.span)
    request = Request(parts, progress, fixed, equal, priors, init, devices)
    return fit_family(ParametricFit, panel, design, family, options, request)
