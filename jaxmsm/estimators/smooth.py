"""Fit smooth intensities by penalised likelihood."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from jaxmsm.data.building import build_panel
from jaxmsm.data.move_times import MoveTimes
from jaxmsm.data.panel import Panel
from jaxmsm.data.periods import crude_counts, require_inside
from jaxmsm.design.knots import Knots
from jaxmsm.design.terms import CLOCK
from jaxmsm.estimators.continuous import Request, fit_family, settings
from jaxmsm.fitting.mixture import likelihood_of
from jaxmsm.fitting.objective import Point
from jaxmsm.model.arguments import as_times, by_transition, whole_number
from jaxmsm.options import takes_parts
from jaxmsm.process.process import design_for_parts, first_state_for
from jaxmsm.process.spline import MAX_SEGMENTS, Spline
from jaxmsm.results.smooth import SmoothFit

_FIRST_SEGMENTS, _MOST_UNASKED = 10, 40


@takes_parts
def fit_smooth(
    visits: Any,
    model: Any,
    *,
    covariates: str | Mapping[Any, str] | None = None,
    segments: int | None = None,
    knots: Any = None,
    smoothing: str | float | Mapping[Any, str | float] = "auto",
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
) -> SmoothFit:
    """Fit a Markov model whose log intensities are penalised splines in time. It may have loops.

    Parameters
    ----------
    visits : Visits or DataFrame
    model : Model or str
    covariates, shared, missing, first_state
        As in `fit_parametric`.
    segments : int, optional
        The number of parts of the follow-up, on each of which a spline is a cubic. They are short
        where the moves are many. By default there are 10, and any that the data find too coarse are
        split. The penalty decides how much of their detail is used.
    knots : list or dict, optional
        The times between the segments, in place of `segments`. A dict from `"a->b"` to such a list
        leaves the other transitions with the default.
    smoothing : "auto", number or dict
        The weight of the penalty on a spline's bends. By default
        the data choose it for each transition. 0 is no penalty, and infinity leaves a Gompertz. A
        dict from `"a->b"` to either leaves the other transitions at `"auto"`.
    tol, max_iter, progress, fixed, equal, priors, init, devices
        As in `fit_parametric`.
    **parts
        The assumptions to lift, such as `sojourn` and `frailty`, as in `fit_parametric`.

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
    options["segments"] = None if segments is None else whole_number("segments", segments, 1)
    if (segments or 0) > MAX_SEGMENTS:
        raise ValueError(f"segments must be at most {MAX_SEGMENTS}. Between 10 and 40 is usual.")
    panel = build_panel(visits, model, first_state_for(parts, first_state))
    strengths = np.array(
        [*map(_strength, by_transition("smoothing", smoothing, panel.model, "auto"))]
    )
    trends = [[CLOCK]] * len(strengths)
    panel, design = design_for_parts(
        panel, parts, covariates, missing, shared=shared, trends=trends
    )
    moves = MoveTimes.of(panel)
    family = splines(panel, moves, strengths, segments, knots)
    free = [given is None for given in by_transition("knots", knots, panel.model, None)]
    finer = partial(_with_finer_knots, moves, free) if segments is None and any(free) else None
    request = Request(parts, progress, fixed, equal, priors, init, devices)
    return fit_family(SmoothFit, panel, design, family, options, request, finer=finer)


def splines(
    panel: Panel,
    moves: MoveTimes,
    strengths: np.ndarray,
    segments: int | None = None,
    knots: Any = None,
) -> Spline:
    """Give the family for a study. A strength of NaN is for the data to choose."""
    strays = bool(panel.time.min() < panel.span[0]), bool(panel.time.max() > panel.span[1])
    given = by_transition("knots", knots, panel.model, None)
    if segments is not None and all(inner is not None for inner in given):
        raise ValueError("knots takes the place of segments. Give one of them.")
    edges = moves.edges(segments or _FIRST_SEGMENTS)
    usual = Knots(edges if segments else moves.evened(edges, 2 * _FIRST_SEGMENTS))
    each = tuple(usual if inner is None else _by_hand(inner, panel) for inner in given)
    if panel.beginning is not None and panel.beginning.time < panel.span[0]:
        # The first states speak of the time before any visit, which gets one segment.
        longer = {x: Knots(np.append(panel.beginning.time, x.edges)) for x in each}
        each, strays = tuple(longer[x] for x in each), (False, strays[1])
    return Spline(np.log(crude_counts(panel).rates), strengths, each, strays)


def _by_hand(knots: Any, panel: Panel) -> Knots:
    if isinstance(knots, Real):
        raise ValueError(f"knots is a list of times. For {knots} knots, give one more as segments.")
    inner = np.unique(as_times(knots, "knots"))
    first, last = panel.span
    require_inside("knot", inner, first, last, "Give only the inner knots.")
    if len(inner) >= MAX_SEGMENTS:
        raise ValueError(f"Give fewer than {MAX_SEGMENTS} knots. Between 10 and 40 is usual.")
    return Knots(np.concatenate([[first], inner, [last]]))


def _with_finer_knots(moves: MoveTimes, free: list[bool], point: Point) -> Point | None:
    """Give a maximum on more knots, if the ``free`` transitions' are too coarse for its curves."""
    likelihood, process = point.likelihood, point.process
    family, size = process.family, len(process.family.start)
    named = point.constraints.named
    if not point.at.outer.size or any(process.parameters[k].role == "bend" for k in named):
        return None
    knots = family.knots[free.index(True)]
    # The smoothing has just changed, and Newton's step tells where the values will follow it to.
    covariance = point.rough_covariance()
    coarse = family.too_coarse(point.vector + covariance @ point.gradient, covariance, knots)
    finer = Knots(moves.split(knots.edges, coarse))
    if not knots.segments < finer.segments <= _MOST_UNASKED:
        return None
    refined = replace(family, knots=tuple(finer if x is knots else x for x in family.knots))
    vector = np.append(refined.nearest(family, point.vector[:size]), point.vector[size:])
    process, study = process.with_part(refined), likelihood.study
    constraints = replace(point.constraints, process=process)
    likelihood = likelihood_of(study.panel, study.design, process, likelihood.layout.place)
    first = Point.first(likelihood, constraints, constraints.solved(vector))
    return replace(first, ridge=replace(first.ridge, strengths=point.ridge.strengths))


def _strength(value: object) -> float:
    if isinstance(value, str) and value == "auto":
        return np.nan
    if isinstance(value, bool) or not (isinstance(value, Real) and float(value) >= 0):
        raise ValueError(
            f'smoothing must be "auto" or a number that is not negative, not {value!r}.'
        )
    return float(value)
