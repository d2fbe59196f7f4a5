"""Proportional hazards, with a non-parametric baseline for each transition."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from jaxmsm.arrays import Bools
from jaxmsm.data.building import build_panel
from jaxmsm.data.panel import Panel, at_risk
from jaxmsm.data.routes import HiddenRoutes
from jaxmsm.design.matrix import Design, build_design
from jaxmsm.errors import DataError
from jaxmsm.estimators.init import Init
from jaxmsm.estimators.nonparametric import estimate
from jaxmsm.fitting.loop import Solution
from jaxmsm.model import as_model
from jaxmsm.nonparametric.options import resolve
from jaxmsm.nonparametric.problem import JumpsProblem
from jaxmsm.nonparametric.profile import ProfileErrors, profile, unprofiled
from jaxmsm.nonparametric.stopping import Observer
from jaxmsm.options import markov_only
from jaxmsm.results.effects import Effects
from jaxmsm.results.nonparametric import NonparametricFit


@markov_only
def fit_cox(
    visits: Any,
    model: Any,
    covariates: str | Mapping[Any, str] | None,
    *,
    shared: Mapping[str, Sequence[Any]] | None = None,
    missing: str = "raise",
    tol: float | None = None,
    max_iter: int | None = None,
    init: Init = "uniform",
    starts: int | None = None,
    substeps: int = 1,
    share_knots: int | str | None = "auto",
    seed: int | None = 0,
    progress: bool | None = None,
) -> NonparametricFit:
    """Fit proportional hazards on each transition, assuming no shape for the baselines.

    The fit is certified when the baseline meets the KKT conditions and the score is zero.
    Standard errors come from the profile likelihood. With no terms, this equals `fit`.

    Parameters
    ----------
    visits : Visits or DataFrame
        Its other columns are the covariates. A value holds from its visit to the next.
    model : Model or str
        A model without loops.
    covariates : str or dict
        A formula for every transition, such as ``"age + sex"``, or a dict from ``"a->b"``
        to the formula of that transition.
    shared : dict, optional
        Terms with one coefficient for several transitions: ``{"age": ["a->b", "a->c"]}``.
    missing : {"raise", "drop"}
        What to do about subjects with a missing covariate.
    tol, max_iter, init, starts, substeps, share_knots, seed, progress
        As in `fit`. Each start first climbs without covariates, and `max_iter` counts the
        updates after that. An earlier fit as `init` brings its coefficients, and skips that climb.

    Returns
    -------
    CoxFit
        See its `coefficients` and `predict`.

    Raises
    ------
    DataError
        If visits come in waves, between which a route through another state would pass for a
        direct move. `fit_smooth` suits such data.

    Examples
    --------
    >>> import jaxmsm
    >>> model = jaxmsm.Model("healthy->ill, healthy->dead, ill->dead", exact=["dead"])
    >>> fit = jaxmsm.fit_cox(jaxmsm.datasets.example(), model, {"healthy->ill": "age"}, starts=1)
    >>> fit.coefficients()[["from_state", "to_state", "term", "status"]]
      from_state to_state term status
    0    healthy      ill  age     ok
    """
    as_model(model)._require_nonparametric()
    panel = build_panel(visits, model)
    options = resolve(panel.model, "npmle", "kkt", tol, max_iter, substeps, seed, share_knots)
    panel, design = build_design(panel, covariates, shared=shared, missing=missing, offsets=False)
    routes = HiddenRoutes.of(panel)
    with_effects = np.asarray((design.spec.slots >= 0).any(axis=0))
    _refuse_routes(routes, routes.too_many & routes.touched(with_effects))
    infer = partial(_effects, design, panel, routes)
    return estimate(panel, options, init, starts, progress, design, infer)


def _refuse_routes(routes: HiddenRoutes, direct: Bools) -> None:
    if direct.any():
        raise DataError(
            f"{routes.describe(direct)} Its hazard ratios would take on those of the route, and "
            "show effects that are not there. Use fit_smooth, which allows for such routes."
        )


def _effects(
    design: Design,
    panel: Panel,
    routes: HiddenRoutes,
    problem: JumpsProblem,
    solution: Solution,
    observe: Observer | None,
) -> tuple[Effects, list[str]]:
    terms, point = design.spec, solution.point
    found = ProfileErrors(np.zeros((0, 0)), (), converged=True)
    if terms.n_coefficients:
        objective = point.objective
        if solution.converged:
            found = profile(problem, panel, objective, point, observe)
        else:
            found = unprofiled(objective, point)
    effects = Effects(
        terms, point.beta, found.covariance, point.score, found.status, found.inflation
    )
    if terms.n_coefficients:
        log_ratios = effects.log_ratios(
            design.matrix, point.beta * (np.array(found.status) == "ok")
        )
        _refuse_routes(routes, routes.biased(np.asarray(log_ratios), at_risk(panel)))
    warnings = effects.cautions(panel.model)
    if warnings:
        warnings[-1] += (
            " The curves of a subject at the mean covariates are not determined, since they depend "
            "on where the search stopped. Predict for each group."
        )
    if not found.converged:
        warnings.append(
            "The profile likelihood did not converge everywhere, so the standard errors may be "
            "off. Check them with jaxmsm.bootstrap."
        )
    return effects, warnings
