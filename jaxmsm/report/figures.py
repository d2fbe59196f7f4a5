"""The report's plots, as SVG to place in the page."""

import io
import re
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import matplotlib.style
import numpy as np
import pandas as pd
from markupsafe import Markup
from matplotlib.figure import Figure

from jaxmsm import plots
from jaxmsm.plots.style import new_axes
from jaxmsm.prediction.curves import Curves
from jaxmsm.results.presenting import Presentation
from jaxmsm.results.summary import Sections

# Narrow enough to be read on a phone. A wide screen shows two side by side.
_INCHES = (4.5, 2.8)
# About one point for each pixel of width, which bounds the page's size whatever the data.
_POINTS = 300
_SETTINGS = {
    # The browser sets the text, so any script shows, and labels can be searched and copied.
    "svg.fonttype": "none",
    "svg.hashsalt": "jaxmsm",
    "font.sans-serif": ["DejaVu Sans", "Verdana", "Arial"],
}


def draw(
    shown: Presentation,
    sections: Sections,
    years: pd.DataFrame | None,
    more: dict[str, Callable[..., object]],
) -> dict[str, Markup]:
    """Draw the plots that suit this fit, and some ``more``, by name."""
    fit = shown.fit
    subject = shown.subject
    times = _times(shown.curves)
    shared: dict[str, Any] = {"model": fit.model, "step": shown.curves.steps, "unit": fit.unit}
    jobs: dict[str, Callable[..., object]] = {
        "diagram": partial(plots.diagram, fit.model),
        "intensities": partial(
            plots.cumulative_intensities,
            shown.for_plots(subject.cumulative_intensities(times)),
            **shared,
        ),
    }
    if not shown.ageing:
        later = np.union1d(shown.start, times[times > shown.start])
        states = shown.for_plots(subject.state_probabilities(later, shown.start))
        jobs["stacked"] = partial(plots.stacked, states, **shared)
        if "ci_lower" in states:
            jobs["bands"] = partial(plots.probabilities, states, **shared)
    if years is not None:
        jobs["years"] = partial(plots.life_expectancy, years, fit.model, unit=fit.unit)
    if sections.plot is not None:
        jobs["rates"] = sections.plot
    if len(fit.coefficients()):
        jobs["forest"] = fit.plot_coefficients
        jobs |= {f"curve-{k}": partial(fit.plot_effect, x) for k, x in enumerate(shown.curved)}
    if sections.check is not None:
        history = fit.history
        rows = np.unique(np.linspace(0, len(history) - 1, _POINTS).round().astype(int))
        jobs["convergence"] = partial(plots.convergence, history.iloc[rows])
    # The page looks the same whatever style the user has chosen for their own plots.
    with matplotlib.style.context(["default", _SETTINGS]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        return {name: _svg(job) for name, job in (jobs | more).items()}


def of_groups(table: pd.DataFrame, shown: Presentation) -> Callable[..., object] | None:
    """Give a plot of a table of state probabilities by `group`, without the groups' differences."""
    if not {"group", "time", "state", "estimate"} <= set(table.columns):
        return None
    table = table.attrs["curves"].table if "curves" in table.attrs else table
    groups = {
        str(name): rows.drop(columns="at_risk", errors="ignore")
        for name, rows in table.groupby("group", sort=False)
        if np.allclose(rows.groupby("time")["estimate"].sum(), 1.0)
    }
    if not groups:
        return None
    return partial(
        plots.compare,
        groups,
        shown.fit.model,
        smooth=list(groups),
        ylabel="Probability",
        unit=shown.fit.unit,
    )


def _times(curves: Curves) -> np.ndarray:
    """Give an even grid, with the times of the jumps if they are few."""
    times = np.linspace(curves.origin, curves.end, _POINTS)
    if curves.steps and len(curves.default_times) <= _POINTS:
        return np.union1d(times, curves.default_times)
    return times


def _svg(job: Callable[..., object]) -> Markup:
    figure = Figure(figsize=_INCHES)
    job(ax=new_axes(figure))
    file = io.StringIO()
    figure.savefig(
        file, format="svg", metadata=dict.fromkeys(["Creator", "Date", "Format", "Type"])
    )
    svg = re.sub(r'<path d="[^"]*"', _shorten, file.getvalue())
    # Every figure numbers its groups from 1, and a page may use an id only once.
    return Markup(re.sub(r'<g id="[^"]*"', "<g", svg[svg.index("<svg") :]))


def _shorten(path: re.Match[str]) -> str:
    """Halve a path's text, by dropping digits below a tenth of a point."""
    return re.sub(r"(\.\d)\d+", r"\1", path[0]).replace(" \nL ", "L")
