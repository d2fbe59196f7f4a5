"""The forest plot of hazard ratios."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, NullLocator

from jaxmsm.model import Model, as_model
from jaxmsm.plots import style

# An interval that reaches further than this factor from 1 runs off the plot.
_FURTHEST = 1e4


def forest(table: pd.DataFrame, model: Model | str, *, ax: Axes | None = None) -> Axes:
    """Draw hazard ratios and their intervals, grouped by transition.

    Parameters
    ----------
    table : DataFrame
        As from ``coefficients()``. A ratio that is 0, infinite or beyond the axis is drawn as
        an arrowhead at the edge.
    model : Model or str
        Gives the transitions their colours.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    values = ["hazard_ratio", "ci_lower", "ci_upper"]
    style.require(table, "from_state", "to_state", "term", *values)
    if table.empty:
        raise ValueError("There are no coefficients to draw. Fit with covariates first.")
    model, ax = as_model(model), style.prepare(ax)
    numbers = table[values].to_numpy(float)
    shown = numbers[(numbers > 1 / _FURTHEST) & (numbers < _FURTHEST)]
    left = shown.min(initial=0.8) / 1.15
    right = shown.max(initial=1.25) * 1.15

    room = 0.42 * style.size(ax)[0]
    labels: list[str] = []
    headings = []
    for (source, target), rows in table.groupby(["from_state", "to_state"], sort=False):
        headings.append(len(labels))
        labels.append(style.wrap(style.arrow(source, target), room))
        colour = style.colour(model, target)
        for term, ratio, lower, upper in rows[["term", *values]].itertuples(index=False):
            row = len(labels)
            labels.append(style.wrap(term, room))
            ax.plot(np.clip([lower, upper], left, right), [row, row], color=colour, linewidth=1.8)
            marker = "<" if ratio < left else ">" if ratio > right else "o"
            ax.plot(np.clip(ratio, left, right), row, marker, color=colour, ms=5, clip_on=False)

    pitch = max(style.text_size(label)[1] for label in labels) + 0.06
    style.set_height(ax, 0.7 + pitch * len(labels))
    ax.axvline(1, color=style.GREY, linewidth=0.8, zorder=1)
    ax.set_xscale("log")
    ax.set_xlim(left, right)
    ax.set_xticks(_ticks(left, right))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_locator(NullLocator())
    ax.set_xlabel("Hazard ratio", **style.LABEL)
    ax.set_yticks(range(len(labels)), labels, **style.AS_TYPED)
    ticks = ax.get_yticklabels()
    for row in headings:
        ticks[row].set_fontweight("bold")
    ax.set_ylim(len(labels) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    return ax


def _ticks(left: float, right: float) -> list[float]:
    """Choose at most five round ratios that lie evenly on a logarithmic axis."""
    fine = [[0.5, 0.6, 0.8, 1, 1.25, 1.5, 2, 2.5], [0.35, 0.5, 0.7, 1, 1.5, 2, 3]]
    ladders = [ticks for ticks in fine if left > ticks[0] / 1.3 and right < ticks[-1] * 1.3]
    ladders += [[base**power for power in range(-14, 15)] for base in (2.0, 10.0, 100.0)]
    inside = ([tick for tick in ladder if left <= tick <= right] for ladder in ladders)
    return next(ticks for ticks in inside if len(ticks) <= 5)


def frailties(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Rank centres or subjects by their hazard ratios. Those whose interval leaves out 1 stand out.

    Parameters
    ----------
    table : DataFrame
        As from a fit's ``frailties()``. Up to 40 groups are named.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    style.require(table, "hazard_ratio", "ci_lower", "ci_upper")
    ax = style.prepare(ax)
    rows = table.sort_values("hazard_ratio", kind="stable")
    ranks, few = np.arange(1, len(rows) + 1), len(rows) <= 40
    colours = np.where((rows["ci_lower"] > 1) | (rows["ci_upper"] < 1), "black", "0.6").tolist()
    many = len(rows) > 2000
    ax.hlines(
        ranks, rows["ci_lower"], rows["ci_upper"], colours, lw=1.2 if few else 0.6, rasterized=many
    )
    ax.scatter(
        rows["hazard_ratio"],
        ranks,
        14 if few else 3,
        colours,
        linewidths=0,
        zorder=3,
        rasterized=many,
    )
    ax.axvline(1, color=style.GREY, linestyle=":", linewidth=1)
    ax.set_xscale("log")
    narrow = rows["ci_upper"].max() < 100 * rows["ci_lower"].min()
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if narrow else (1,)))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter("")
    if few:
        ax.set_yticks(ranks, [style.wrap(x, 1.6) for x in rows.iloc[:, 0]], **style.AS_TYPED)
        style.set_height(ax, max(0.8 + 0.16 * len(rows), 2.0))
    ax.set_xlabel("Hazard ratio, against an effect of 0", **style.LABEL)
    name = str(table.columns[0])
    ax.set_ylabel(name if few else f"{name}, by rank", **style.LABEL)
    ax.margins(y=0.02)
    return ax
