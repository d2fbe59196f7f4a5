"""Fill the template and write the page."""

import os
import platform
import warnings
from collections.abc import Mapping
from functools import partial
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path

import numpy as np
import pandas as pd

from jaxmsm.data.panel import Panel
from jaxmsm.errors import DataWarning, NoValueError
from jaxmsm.flags import as_flags
from jaxmsm.inference.expected import can_be_counted
from jaxmsm.inference.goodness import goodness_of_fit
from jaxmsm.model.arguments import round_times
from jaxmsm.report.tables import OF_CHANCES, build, heading, long, observed_and_expected
from jaxmsm.results.fit import Fit
from jaxmsm.results.presenting import Presentation
from jaxmsm.results.summary import time_text

_PACKAGES = ("jaxmsm", "jax", "numpy", "scipy", "pandas", "matplotlib")


def write_report(
    fit: Fit, path: str | os.PathLike[str], *, tables: Mapping[str, pd.DataFrame] | None = None
) -> Path:
    """Write a fit as one self-contained HTML page, for a reader who has no software.

    The page says in plain words what was fitted and whether it converged, and gives the
    warnings, a description of the data, plots, tables and the software's versions. It holds no
    subject's rows and no script, and loads nothing from the network. Its warnings name the flags
    of the command, and not Python's arguments.

    Parameters
    ----------
    fit : Fit
        Any fit, live or loaded. Intervals appear if it has them. With covariates, the curves are
        those of a subject at their means.
    path : str or path
        The file to write. Its folder is made if need be.
    tables : dict, optional
        More tables to show, by their captions, such as those of a `contrast` or of `markov_test`.

    Returns
    -------
    pathlib.Path
        The file written.
    """
    if not isinstance(fit, Fit):
        raise TypeError(
            "write_report takes the result of an estimator such as fit, or of bootstrap or load, "
            f"not a {type(fit).__name__}."
        )
    if not all(isinstance(table, pd.DataFrame) for table in (tables or {}).values()):
        raise TypeError("tables is a dict from each caption to a DataFrame.")
    page = _render(fit, tables or {})
    file = Path(path).expanduser()
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_text(page, encoding="utf-8")
    return file


def _goodness(shown: Presentation) -> pd.DataFrame | None:
    """Give the goodness of fit, unless there are no data, or its counts would mislead."""
    frail_steps = shown.curves.steps and "frailty" in shown.parts
    if shown.panel is None or frail_steps or not can_be_counted(shown.panel):
        return None
    return goodness_of_fit(shown.fit, _round_periods(shown.panel))


def _life_expectancy(shown: Presentation) -> pd.DataFrame | str:
    """Give the life expectancy from the commonest state, or the reason for giving none."""
    subject = shown.subject
    curves = shown.curves
    model = shown.fit.model
    if shown.ageing:
        return "a covariate runs with the clock"
    if not model.absorbing:
        return "the model has no state that ends a life"
    if curves.steps:
        return "a non-parametric fit says nothing past the last visit"
    if subject.transition_matrix().loc[shown.commonest, list(model.absorbing)].sum() < 0.5:
        return "fewer than half reach a final state within the follow-up, so it would be a guess"
    starts = np.append(curves.origin, round_times(curves.origin, curves.end))[:-1]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # The page says so itself.
        try:
            table = subject.life_expectancy(starts, shown.commonest)
        except NoValueError:
            return "the fit's intensities have no value past the follow-up"
    if not np.isfinite(table["estimate"]).all():
        return "it is infinite if the fit's intensities go on as they end"
    return table


def _round_periods(panel: Panel) -> np.ndarray:
    """Give round times that part the later visits into five groups of about one size."""
    edges = np.unique(np.quantile(panel.time[~panel.first], np.linspace(0, 1, 6)))
    room = np.minimum(np.diff(edges)[:-1], np.diff(edges)[1:])
    digits = -np.floor(np.log10(room / 2)).astype(int)
    return np.array([round(edge, places) for edge, places in zip(edges[1:-1], digits, strict=True)])


def _render(fit: Fit, more: Mapping[str, pd.DataFrame]) -> str:
    import jinja2

    from jaxmsm import plots
    from jaxmsm.report.figures import draw, of_groups

    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"thousands": "{:,}".format, "time": time_text, "flags": as_flags}
    folder = files(__package__)
    shown = Presentation.of(fit)
    sections, lifetimes = shown.sections, _life_expectancy(shown)
    of_parts = {heading(name): x for name, x in shown.parts.items() if name not in OF_CHANCES}
    more = of_parts | dict(more)
    years = None if isinstance(lifetimes, str) else lifetimes
    added = {f"more-{k}": long(table, fit.model) for k, table in enumerate(more.values())}
    goodness, drawings = _goodness(shown), dict(sections.figures)
    for caption, table in more.items():
        if (job := of_groups(table, shown)) is not None:
            drawings[caption] = job
    jobs = {f"drawing-{k}": job for k, job in enumerate(drawings.values())}
    drawn = dict(zip(jobs, drawings, strict=True))
    if goodness is not None:
        added["goodness"] = observed_and_expected(goodness)
        jobs["goodness"] = partial(plots.goodness_of_fit, goodness, fit.model, unit=fit.unit)
    return environment.from_string(folder.joinpath("report.html.jinja").read_text("utf-8")).render(
        style=folder.joinpath("report.css").read_text("utf-8"),
        fit=fit,
        shown=shown,
        sections=sections,
        has_intervals="ci_lower" in shown.subject.cumulative_intensities(shown.curves.end),
        level=f"{100 * shown.level:g}%",
        figures=draw(shown, sections, years, jobs),
        drawings=drawn,
        tables=build(shown, sections, years) | added,
        captions=dict(zip(added, more, strict=False)),
        no_lifetimes=lifetimes if years is None else "",
        share_past=None
        if years is None
        else f"{years['past_follow_up'][years['start'] == shown.start].iloc[-1]:.0%}",
        versions={name: version(name) for name in _PACKAGES}
        | {"Python": platform.python_version()},
    )
