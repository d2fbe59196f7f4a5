"""Hazard ratios: as a forest plot, as curves, and for each centre."""

import re

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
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
        tests = rows.reindex(columns=["status", "p_value"]).itertuples(index=False)
        each = zip(rows[["term", *values]].itertuples(index=False), tests, strict=True)
        for (term, ratio, lower, upper), (status, p_value) in each:
            row = len(labels)
            if status == "curve" and not np.isnan(p_value):
                test = "p < 0.001" if p_value < 0.001 else f"p = {p_value:.2g}"
                term = f"{term.removesuffix(', as a curve')}: {test}"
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


def effect(
    table: pd.DataFrame, model: Model | str, *, unit: str | None = None, ax: Axes | None = None
) -> Axes:
    """Draw a covariate's hazard ratios, against whichever of the table's columns has most values.

    Parameters
    ----------
    table : DataFrame
        As from a fit's ``effect``. Keep the rows of some transitions, to draw only those.
    model : Model or str
    unit : str, optional
        That of the time.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    style.require(table, "from_state", "to_state", "term", "value", "reference", "estimate")
    if table.empty:
        raise ValueError("There are no hazard ratios to draw.")
    name, reference = table["term"].iloc[0], _short(table["reference"].iloc[0])
    settings = ["value", *table.loc[:, "reference":"estimate"].columns[1:-1]]
    numbers = [x for x in settings if table[x].dtype.kind in "if" and table[x].nunique() > 2]
    if not numbers:
        return forest(table.assign(term=_named(table, settings, name)), model, ax=ax)
    along = max(numbers, key=lambda column: table[column].nunique())
    varying = [x for x in settings if x != along and table[x].nunique() > 1]
    model, ax = as_model(model), style.prepare(ax)
    entries: list[tuple[Line2D, str]] = []
    curves = table.assign(term=_named(table, varying, name))
    for (source, target, which), rows in curves.groupby(
        ["from_state", "to_state", "term"], sort=False
    ):
        colour, rows = style.colour(model, target), rows.sort_values(along)
        dashes = style.dashes(sum(line.get_color() == colour for line, _ in entries))
        ax.fill_between(
            rows[along], rows["ci_lower"], rows["ci_upper"], color=colour, alpha=0.13, lw=0
        )
        (line,) = ax.plot(rows[along], rows["hazard_ratio"], color=colour, linestyle=dashes)
        entries.append((line, ", ".join(filter(None, [style.arrow(source, target), which]))))
    ratios = table["hazard_ratio"].clip(1 / _FURTHEST, _FURTHEST)
    # A wide band at one end must not flatten the curves.
    low = max(min(table["ci_lower"].fillna(ratios).min(), 0.8), ratios.min() / 4) / 1.1
    high = min(max(table["ci_upper"].fillna(ratios).max(), 1.25), ratios.max() * 4) * 1.1
    ax.axhline(1, color=style.GREY, linewidth=0.8, zorder=1)
    ax.set(yscale="log", ylim=(low, high), yticks=_ticks(low, high))
    ax.yaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_minor_locator(NullLocator())
    ax.margins(x=0)
    one = "" if along == "value" or "value" in varying else f" {_short(table['value'].iloc[0])}"
    ylabel = f"Hazard ratio\n{name}{one} against {reference}"
    xlabel = {"value": name, "time": "Time"}.get(along, along)
    style.label_time(ax, unit if along == "time" else None, ylabel, xlabel)
    style.legend(ax, entries)
    return ax


def _names_of(column: str) -> tuple[str, ...]:
    """Give the name of a column, of its term, and of the covariate in a term such as C(grade)."""
    term = re.sub(r"\[.*?\]", "", column)
    return column, term, re.sub(r"^C\(([^,]*).*\)$", r"\1", term)


def proportional_test(
    table: pd.DataFrame, model: Model | str, term: str | None = None, *, unit: str | None = None,
    ax: Axes | None = None,
) -> Axes:  # fmt: skip
    """Draw a term's hazard ratio against time, as one Newton step from the fit suggests it.

    It is a sketch, to choose a model by. To report such an effect, fit ``s(time, by=x)``.

    Parameters
    ----------
    table : DataFrame
        As from `jaxmsm.proportional_test`, for a fit without strata.
    model : Model or str
    term : str, optional
        A term of the table that is no curve, or of ``coefficients()``. By default, that with the
        least p-value.
    unit, ax
        As in `effect`.

    Returns
    -------
    matplotlib.axes.Axes
    """
    style.require(table, "term", "p_value")
    if "drifts" not in table.attrs:
        raise ValueError(
            "This table has no effect to draw. That needs a plain term with a p-value, in the "
            "table as proportional_test gave it."
        )
    drifts = table.attrs["drifts"].table
    columns = drifts["term"].unique().tolist()
    wanted = table.sort_values("p_value")["term"] if term is None else [term]
    for name in wanted:
        if found := [x for x in columns if name in _names_of(x)]:
            rows = drifts[drifts["term"].isin(found)]
            ax = effect(rows.assign(term="", value=rows["term"]), model, unit=unit, ax=ax)
            ax.set_ylabel(f"Hazard ratio of {found[0] if len(found) == 1 else name}", **style.LABEL)
            return ax
    raise ValueError(f"{term!r} is not among the terms that can be drawn: {', '.join(columns)}.")


def _short(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def _named(table: pd.DataFrame, columns: list[str], name: str) -> list[str]:
    """Name each row by its values in some columns, of which "value" is the covariate's own."""
    names = [name if column == "value" else column for column in columns]
    return [
        ", ".join(f"{key} {_short(x)}".strip() for key, x in zip(names, row, strict=True))
        for row in table[columns].to_numpy(object)
    ]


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
