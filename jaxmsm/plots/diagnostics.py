"""How a fit converged, and how well it matches the visits."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator

from jaxmsm.model import Model, as_model
from jaxmsm.plots import style


def convergence(history: pd.DataFrame, *, tol: float = 1e-6, ax: Axes | None = None) -> Axes:
    """Draw the KKT violation, and the log-likelihood still to gain, against the iteration.

    Parameters
    ----------
    history : DataFrame
        A fit's ``history``.
    tol : float, optional
        Where to draw the tolerance of the certificate.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    style.require(history, "iteration", "log_likelihood")
    ax = style.prepare(ax)
    series = {
        "log-likelihood below its best": history["log_likelihood"].max() - history["log_likelihood"]
    }
    if "kkt_violation" in history:
        series["KKT violation"] = history["kkt_violation"]
    entries = []
    for (name, values), colour in zip(series.items(), ("0.65", "black"), strict=False):
        known = (values > 0) & np.isfinite(values)
        if known.any():
            marker = "." if known.sum() < 60 else ""
            (line,) = ax.plot(history["iteration"][known], values[known], c=colour, marker=marker)
            entries.append((line, name))
    entries.append(_log_axis(ax, tol))
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    ax.set_xlabel("Iteration", fontsize=style.FONT_SIZE + 1)
    style.legend(ax, entries)
    return ax


def kkt_residuals(
    table: pd.DataFrame,
    model: Model | str,
    *,
    tol: float = 1e-6,
    unit: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Show at which times, and for which transitions, the KKT conditions are violated most.

    Parameters
    ----------
    table : DataFrame
        As from ``fit.kkt.table()``. Violations under a millionth of `tol` are left out.
    model : Model or str
        Gives the transitions their colours.
    tol : float, optional
        Where to draw the tolerance of the certificate.
    unit : str, optional
        The unit of time, for the axis.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    style.require(table, "time", "from_state", "to_state", "violation")
    model, ax = as_model(model), style.prepare(ax)
    entries = []
    for (source, target), rows in table.groupby(["from_state", "to_state"], sort=False):
        shown = rows[rows["violation"].abs() > tol * 1e-6]
        (dots,) = ax.plot(
            shown["time"],
            shown["violation"].abs(),
            style.MARKERS[model.index(source) % len(style.MARKERS)],
            color=style.colour(model, target),
            markersize=3,
            rasterized=len(shown) > 2000,
        )
        entries.append((dots, style.arrow(source, target)))
    entries.append(_log_axis(ax, tol))
    style.label_time(ax, unit, "KKT violation")
    style.legend(ax, entries)
    return ax


def goodness_of_fit(
    table: pd.DataFrame, model: Model | str, *, unit: str | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the observed and the expected share of each state among each period's visits.

    Parameters
    ----------
    table : DataFrame
        As from `jaxmsm.goodness_of_fit`: ``start``, ``end``, ``state``, ``observed``,
        ``expected``.
    model : Model or str
        Gives the states their colours.
    unit : str, optional
        The unit of time, for the axis.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    style.require(table, "start", "end", "state", "observed", "expected")
    model, ax = as_model(model), style.prepare(ax)
    counts = ["observed", "expected"]
    shares = table[counts] / table.groupby("start")[counts].transform("sum")
    shares = shares.assign(state=table["state"], time=(table["start"] + table["end"]) / 2)
    entries = []
    for state, rows in shares.sort_values("time", kind="stable").groupby("state", sort=False):
        colour = style.colour(model, state)
        ax.plot(rows["time"], rows["expected"], color=colour, marker="_", markersize=9)
        ax.plot(rows["time"], rows["observed"], "o", color=colour, mec="white", markersize=6)
        entries.append((Line2D([], [], color=colour, linewidth=5), state))
    entries.append((Line2D([], [], color="black", marker="o", linestyle=""), "observed"))
    entries.append((Line2D([], [], color="black"), "expected"))
    ax.set_ylim(bottom=-0.02)
    style.label_time(ax, unit, "Share of visits")
    style.legend(ax, entries)
    return ax


def _log_axis(ax: Axes, tol: float) -> tuple[Line2D, str]:
    """Make the vertical axis logarithmic, and mark the tolerance on it."""
    line = ax.axhline(tol, color=style.GREY, linestyle=":", linewidth=1)
    ax.update_datalim([(0, tol / 10), (0, tol * 10)], updatex=False)
    ax.set_yscale("log")
    # Plain labels spare the start-up of matplotlib's formula parser.
    ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.0e}"))
    ax.yaxis.set_minor_locator(NullLocator())
    return line, "tolerance"
