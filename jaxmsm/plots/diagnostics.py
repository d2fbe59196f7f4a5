"""How a fit converged, and how well it matches the visits."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator, NullLocator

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
    ax.set_xlabel("Iteration", **style.LABEL)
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
            style.marker(model.index(source)),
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
        entries.append((style.sample(colour, linewidth=5), state))
    entries.append((style.sample(marker="o", linestyle=""), "observed"))
    entries.append((style.sample(), "expected"))
    ax.set_ylim(bottom=-0.02)
    style.label_time(ax, unit, "Share of visits")
    style.legend(ax, entries)
    return ax


def prevalence(
    table: pd.DataFrame, model: Model | str, *, unit: str | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the observed share of each state over time, and the expected one with its band.

    Parameters
    ----------
    table : DataFrame
        As from `jaxmsm.prevalence`. If that was split `by` a column, each group has its own marker
        and line. For a plot of each, pass its rows.
    model, unit, ax
        As in `goodness_of_fit`.

    Returns
    -------
    matplotlib.axes.Axes
    """
    style.require(table, "time", "state", "observed", "expected", "ci_lower", "ci_upper")
    model = as_model(model)
    ax = style.prepare(ax)
    by = list(table.loc[:, :"time"].columns[:-1])
    entries: list[Any] = [
        (style.sample(style.colour(model, x), linewidth=5), x) for x in table["state"].unique()
    ]
    for k, (key, rows) in enumerate(
        table.groupby(by, sort=False, dropna=False) if by else [((), table)]
    ):
        totals = rows.groupby("time")[["observed", "expected"]].transform("sum")
        shares = rows[["expected", "ci_lower", "ci_upper"]].div(totals["expected"], axis=0)
        shares = shares.assign(
            observed=rows["observed"] / totals["observed"], time=rows["time"], state=rows["state"]
        )
        dashes, marker = style.dashes(k), style.marker(k)
        for state, curve in shares.sort_values("time", kind="stable").groupby("state", sort=False):
            colour = style.colour(model, state)
            style.band(ax, curve, colour)
            ax.plot(curve["time"], curve["expected"], color=colour, linestyle=dashes)
            ax.plot(
                curve["time"], curve["observed"], marker, color=colour, mec="white", markersize=5
            )
        whose = "".join(f", {name} = {value}" for name, value in zip(by, key, strict=True))
        entries.append((style.sample(marker=marker, linestyle=""), f"observed{whose}"))
        entries.append((style.sample(linestyle=dashes), f"expected{whose}"))
    ax.set_ylim(-0.02, 1.02)
    style.label_time(ax, unit, "Share of those counted")
    style.legend(ax, entries)
    return ax


def outcome(
    measured: pd.DataFrame,
    fitted: pd.DataFrame,
    model: Model | str,
    name: str,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Draw an outcome's histogram, under each state's share of its fitted density.

    Parameters
    ----------
    measured : DataFrame
        Each measurement's `value` and `weight`. Integers and categories get a bar each.
    fitted : DataFrame
        `value`, `state` and `density`, as a fit's `plot_outcomes` makes them. Rows that an optional
        column `atom` marks hold the chance of an exact zero. Zeros then have a bar of their own, to
        the left of 0, whose area is their share.
    name : str
        The outcome's name, for the axis.
    model, ax
        As in `goodness_of_fit`.

    Returns
    -------
    matplotlib.axes.Axes
    """
    style.require(measured, "value", "weight")
    style.require(fitted, "value", "state", "density")
    model, ax = as_model(model), style.prepare(ax)
    values, places = measured["value"], fitted["value"]
    if values.dtype == "category":
        ax.set_xticks(range(len(values.cat.categories)), values.cat.categories, **style.AS_TYPED)
        values, places = values.cat.codes, places.cat.codes
    counts = values.dtype.kind == "i" and np.ptp(values) <= 60
    atoms = fitted.get("atom", pd.Series(False, fitted.index))
    is_zero = (values == 0) & atoms.any()
    shares = measured["weight"] / measured["weight"].sum()
    if counts:
        edges = np.arange(values.min(), values.max() + 2) - 0.5
    else:
        span = (0.0, values.max() or 1.0) if atoms.any() else None
        edges = np.histogram_bin_edges(values, min(int(len(values) ** 0.5) + 1, 50), span)
    width = edges[1] - edges[0]
    ax.hist(values, list(edges), weights=shares * ~is_zero / width, color="0.85", edgecolor="white")
    entries: list[Any] = [(Patch(color="0.85"), "measured")]
    if atoms.any():
        zero_share, zeros = shares[is_zero].sum(), fitted[atoms]
        ax.bar(-width / 2, zero_share / width, width, color="0.65", edgecolor="white")
        entries.append((Patch(color="0.65"), f"exactly 0 ({zero_share:.1%})"))
        for state, chance in zip(zeros["state"], zeros["density"], strict=True):
            ax.plot(-width / 2, chance / width, "o", markersize=4, color=style.colour(model, state))
        ax.plot(-width / 2, zeros["density"].sum() / width, "_", color="black")
        fitted, places = fitted[~atoms], places[~atoms]
    tallest = ax.dataLim.ymax
    look: dict[str, Any] = {"marker": "o", "markersize": 3} if counts else {}
    for state, rows in fitted.groupby("state", sort=False):
        (line,) = ax.plot(
            places[rows.index], rows["density"], color=style.colour(model, state), **look
        )
        entries.append((line, state))
    total = fitted["density"].groupby(places).sum()
    # A gamma or a beta density may be infinite at an end, which would flatten all else.
    if not counts and total.max() > 2 * tallest and total.argmax() in (0, len(total) - 1):
        ax.set_ylim(0, 2 * tallest)
    entries.append(
        (
            ax.plot(total.index, total, color="black", linestyle=style.dashes(1), lw=1)[0],
            "all states",
        )
    )
    ax.set_xlabel(name, **style.LABEL)
    ax.set_ylabel("Share" if counts else "Density", **style.LABEL)
    style.legend(ax, entries)
    return ax


def _log_axis(ax: Axes, tol: float) -> tuple[Line2D, str]:
    """Make the vertical axis logarithmic, and mark the tolerance on it."""
    line = ax.axhline(tol, color=style.GREY, linestyle=":", linewidth=1)
    ax.update_datalim([(0, tol / 10), (0, tol * 10)], updatex=False)
    ax.set_yscale("log")
    # Plain labels spare the start-up of matplotlib's formula parser.
    ax.yaxis.set_major_formatter("{x:.0e}")
    ax.yaxis.set_minor_locator(NullLocator())
    return line, "tolerance"


def calibration(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Draw the observed share against the mean forecast, for groups of subjects by their risk.

    Parameters
    ----------
    table : DataFrame
        As from `jaxmsm.validate`.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    if "calibration" not in getattr(table, "attrs", {}):
        raise ValueError("This table has no forecasts to draw. Pass that of validate as it came.")
    groups, ax = table.attrs["calibration"].table, style.prepare(ax)
    groups = groups[groups["fit"].isin(table.get("fit", groups["fit"]))]
    entries = []
    for number, (name, rows) in enumerate(groups.groupby("fit", sort=False)):
        colour = style.numbered_colour(number)
        ax.vlines(rows["expected"], rows["ci_lower"], rows["ci_upper"], color=colour, alpha=0.5)
        look: dict[str, Any] = {
            "color": colour,
            "marker": style.marker(number),
            "markersize": 4,
            "lw": 1,
        }
        entries.append((ax.plot(rows["expected"], rows["estimate"], **look)[0], name))
    top = 1.05 * groups[["expected", "estimate", "ci_upper"]].max(axis=None)
    (ideal,) = ax.plot([0, top], [0, top], color=style.GREY, ls=style.dashes(2), lw=1)
    ax.set(xlim=(0, top), ylim=(0, top))
    style.label_time(ax, None, "Observed share", "Forecast risk")
    style.legend(ax, [*entries * ("fit" in table), (ideal, "perfect calibration")])
    return ax
