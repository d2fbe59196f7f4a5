"""Proportional hazards, with a non-parametric baseline for each transition."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, cast

import numpy as np

from jaxmsm.arrays import Bools
from jaxmsm.data.building import build_panel
from jaxmsm.data.panel import Panel, at_risk
from jaxmsm.data.routes import HiddenRoutes
from jaxmsm.design.matrix import Design, build_design
from jaxmsm.design.strata import Strata
from jaxmsm.errors import DataError
from jaxmsm.estimators.init import Init
from jaxmsm.estimators.jumps import Search, estimate
from jaxmsm.estimators.strata import estimate_in_strata
from jaxmsm.fitting.loop import Solution, Status
from jaxmsm.model import as_model
from jaxmsm.nonparametric.objectives.base import JumpsPoint
from jaxmsm.nonparametric.objectives.proportional import CoxObjective
from jaxmsm.nonparametric.options import resolve
from jaxmsm.nonparametric.problem import JumpsProblem
from jaxmsm.nonparametric.profile import ProfileErrors, profile, unprofiled
from jaxmsm.nonparametric.stopping import Observer
from jaxmsm.options import markov_only
from jaxmsm.process.frailty import Frailty
from jaxmsm.results.effects import Effects
from jaxmsm.results.jumps_frailty import JumpsFrailty


@markov_only
def fit_cox(
    visits: Any,
    model: Any,
    covariates: str | Mapping[Any, str] | None = None,
    *,
    strata: str | None = None,
    frailty: str | Mapping[str, Any] | None = None,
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
) -> Any:
    """Fit proportional hazards on each transition, assuming no shape for the baselines.

    The fit is certified when the baseline meets the KKT conditions and the score is zero.
    Standard errors come from the profile likelihood. With no terms, this equals `fit`.

    Parameters
    ----------
    visits : Visits or DataFrame
        Its other columns are the covariates. A value holds from its visit to the next.
    model : Model or str
        A model without loops.
    covariates : str or dict, optional
        A formula for every transition, such as ``"age + sex"``, or a dict from ``"a->b"``
        to the formula of that transition.
    strata : str, optional
        A column with one value for each subject. Each value gets baselines of its own, and all
        share the coefficients.
    frailty : str or dict, optional
        A normal random effect on the log intensities, for each value of a column: `"id"`, or a
        centre. A dict names the transitions that it acts on, as in `fit_parametric`.
    shared : dict, optional
        Terms with one coefficient for several transitions: ``{"age": ["a->b", "a->c"]}``.
    missing : {"raise", "carry", "drop", "carry, drop"}
        What to do about a missing covariate: use the subject's last known value, leave the subject
        out, or the one and then the other. `jaxmsm.impute` fills in those that are never known.
    tol, max_iter, init, starts, substeps, share_knots, seed, progress
        As in `fit`. Each start first climbs without covariates, and `max_iter` counts the
        updates after that. An earlier fit as `init` brings its coefficients, and skips that climb.

    Returns
    -------
    CoxFit, or with `strata` a StratifiedFit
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
    if strata is not None:
        panel = Strata.complete_cases(panel, strata, missing)
    if frailty is not None:
        panel = Frailty.prepared(panel, frailty, missing)
    panel, design = build_design(panel, covariates, shared=shared, missing=missing, plain=True)
    part = None if frailty is None else _frailty(panel, design, frailty)
    # Each baseline has bins of its own, in which routes can hide.
    baselines = [(panel, design)]
    if strata is not None:
        baselines = [
            (x.panel, x.design or design) for x in Strata.of(panel, strata).split(panel, design)
        ]
    routes = [(HiddenRoutes.of(subjects), subjects, rows) for subjects, rows in baselines]
    with_effects = np.asarray((design.spec.slots >= 0).any(axis=0))
    if part is not None:
        with_effects |= part.loads.any(axis=1)
    for hidden, _, _ in routes:
        _refuse_routes(hidden, hidden.too_many & hidden.touched(with_effects))
    search = Search(
        options, init, starts, progress, partial(_effects, design, panel, routes, part), part
    )
    if strata is None:
        return estimate(panel, search, design)
    return estimate_in_strata(panel, strata, search, design)


def _frailty(panel: Panel, design: Design, asked: object) -> Frailty:
    part = Frailty.of(panel, design, asked)
    if part.one_move and not design.spec.n_coefficients:
        raise DataError(
            "Hardly any subject or centre is seen to move twice, and there are no covariates. A "
            "free baseline then fits as well with any frailty as with none. Leave `frailty` out."
        )
    return part


def _described(
    part: Frailty, panel: Panel, point: JumpsPoint, found: ProfileErrors, own: slice
) -> JumpsFrailty:
    """Describe a frailty, whose coefficients are the point's ``own``, with a positive first one."""
    assert point.found.cox is not None and point.found.cox.posterior is not None
    places, chances = point.found.cox.posterior
    sign = np.copysign(1, point.beta[own][0])
    means = (places * chances).sum(axis=0)
    normals = sign * means, np.sqrt(((places - means) ** 2 * chances).sum(axis=0))
    if part.column is not None:
        part = part.knowing(panel, *normals)
    posterior = part.groups(panel)[1], normals
    return JumpsFrailty(
        part, sign * point.beta[own], found.covariance[own, own], found.status[own], posterior
    )


def _refuse_routes(routes: HiddenRoutes, direct: Bools) -> None:
    if direct.any():
        raise DataError(
            f"{routes.describe(direct)} Its hazard ratios would take on those of the route, and "
            "show effects that are not there. Use fit_smooth, which allows for such routes."
        )


def _effects(
    design: Design,
    panel: Panel,
    routes: list[tuple[HiddenRoutes, Panel, Design]],
    part: Frailty | None,
    problem: JumpsProblem,
    solution: Solution,
    observe: Observer | None,
) -> tuple[Effects, JumpsFrailty | None, list[str]]:
    terms, point = design.spec, solution.point
    found = ProfileErrors(np.zeros((0, 0)), (), converged=True)
    if point.beta.size:
        objective = cast(CoxObjective, point.objective)
        if solution.converged:
            found = profile(problem, panel, objective, point, observe)
        else:
            found = unprofiled(objective, point)
    own = slice(terms.n_coefficients)
    beta, covariance = point.beta[own], found.covariance[own, own]
    effects = Effects(
        terms, beta, covariance, point.score[own], found.status[own], found.inflation[own]
    )
    for hidden, subjects, rows in routes if terms.n_coefficients else ():
        log_ratios = effects.log_ratios(rows.matrix, beta * effects.marked("ok"))
        _refuse_routes(hidden, hidden.biased(np.asarray(log_ratios), at_risk(subjects)))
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
    if part is None:
        return effects, None, warnings
    frailty = _described(part, panel, point, found, slice(terms.n_coefficients, None))
    status = frailty.table(panel.model, None, 0.95, np.inf)["status"][0]
    if status == "undetermined" and solution.status is not Status.OUT_OF_ITERATIONS:
        warnings.append(
            "The data barely determine the frailty's standard deviation, so it has no interval. It "
            "needs several moves for each subject or centre. With one, only the covariates tell it "
            "from the shape of the baseline. Compare the hazard ratios with those without it."
        )
    return effects, frailty, warnings
