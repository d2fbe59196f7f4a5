"""Probabilities, intensities and cumulative intensities against time."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from jaxmsm.model import Model, as_model
from jaxmsm.plots import layers, lines, panels, style
from jaxmsm.plots.lines import Layer, Scales


def stacked(
    table: pd.DataFrame,
    model: Model | str,
    *,
    step: bool = True,
    unit: str | None = None,
    ax: Axes | None = None,
    label: str | None = None,
) -> Axes:
    """Stack the probabilities of the states, so that each is the height of its colour.

    Parameters
    ----------
    table : DataFrame
        As from ``state_probabilities()``. With ``at_risk``, the plot pales where few are.
    model : Model or str
        Gives the states their order and colours.
    step : bool, optional
        Hold each value until the next time. Otherwise join the values by lines.
    unit : str, optional
        The unit of time, for the axis.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new figure.
    label : str, optional
        What the legend calls this table. One that is drawn over an earlier one looks different.

    Returns
    -------
    matplotlib.axes.Axes
    """
    style.require(table, "time", "state", "estimate")
    model, ax = as_model(model), style.prepare(ax)
    entries: list[tuple[Artist, Any]] = []
    floor: Any = 0.0
    curves = lines.split(table, model)
    if layers.has_stack(ax):
        tops = np.cumsum([rows["estimate"].to_numpy() for rows in curves.values()], axis=0)[:-1]
        times = table["time"][np.isfinite(table["estimate"])].unique()
        kind = "steps-post" if step else "default"
        style.legend(
            ax, layers.over_stack(ax, ax.plot(np.sort(times), tops.T, drawstyle=kind), label)
        )
        return ax
    for (state,), rows in curves.items():
        top = floor + rows["estimate"].to_numpy()
        area = ax.fill_between(
            rows["time"],
            floor,
            top,
            step="post" if step else None,
            color=style.colour(model, state),
            lw=0,
        )
        entries.append((area, state))
        floor = top
    if curves and (few := lines.few_at_risk(rows)).any():
        times = np.repeat(rows["time"].to_numpy(), 2)[1:-1]
        ax.fill_between(times, 0, 1, where=np.repeat(few, 2), color="white", alpha=0.5, lw=0)
        entries.append((Patch(color=style.GREY, alpha=lines.FADED, lw=0), lines.FEW))
    ax.margins(x=0)
    ax.set_ylim(0, 1)
    style.label_time(ax, unit, "Probability")
    style.legend(ax, layers.of_stack(ax, entries, label))
    return ax


def probabilities(
    table: pd.DataFrame,
    model: Model | str,
    *,
    step: bool = True,
    unit: str | None = None,
    ax: Axes | None = None,
    label: str | None = None,
) -> Axes:
    """Draw state or transition probabilities, with bands if the table has intervals.

    Parameters
    ----------
    table : DataFrame
        As from ``state_probabilities()`` or ``transition_probabilities()``, or some of its rows.
        With ``at_risk``, a line fades where fewer than five are.
    model, step, unit, ax, label
        As in `stacked`.

    Returns
    -------
    matplotlib.axes.Axes
    """
    scales = Scales("Probability", unit, shared=True)
    ax = lines.draw([Layer(table, step, label)], as_model(model), scales, ax)
    ax.set_ylim(-0.01, 1.01)
    return ax


def cumulative_intensities(
    table: pd.DataFrame,
    model: Model | str,
    *,
    step: bool = True,
    unit: str | None = None,
    ax: Axes | None = None,
    label: str | None = None,
) -> Axes:
    """Draw cumulative intensities, with bands if the table has intervals.

    On a new figure, each transition gets a panel if there are more than three, or their heights
    differ threefold. The first panel is returned, and a table drawn on it goes to all of them.

    Parameters
    ----------
    table : DataFrame
        As from ``cumulative_intensities()``, or some of its rows. With ``at_risk``, a line fades
        where fewer than five are.
    model, step, unit, ax, label
        As in `stacked`.

    Returns
    -------
    matplotlib.axes.Axes
    """
    scales = Scales("Cumulative intensity", unit)
    return lines.draw([Layer(table, step, label)], as_model(model), scales, ax)


def intensities(
    table: pd.DataFrame,
    model: Model | str,
    *,
    unit: str | None = None,
    ax: Axes | None = None,
    label: str | None = None,
) -> Axes:
    """Draw intensities on a logarithmic scale, with bands if the table has intervals.

    Parameters
    ----------
    table : DataFrame
        As from ``intensities(times)`` or ``sojourn_hazards()``, or some of its rows. With
        ``at_risk``, a line fades where fewer than five are.
    model, unit, ax, label
        As in `stacked`.

    Returns
    -------
    matplotlib.axes.Axes
    """
    scales = Scales("Intensity", unit, logarithmic=True)
    if isinstance(table, pd.DataFrame) and "stayed" in table:
        table = table.rename(columns={"stayed": "time"})
        scales = Scales("Hazard", unit, "Time in the state", logarithmic=True)
    return lines.draw([Layer(table, False, label)], as_model(model), scales, ax)


def life_expectancy(
    table: pd.DataFrame,
    model: Model | str,
    *,
    unit: str | None = None,
    ax: Axes | None = None,
    label: str | None = None,
) -> Axes:
    """Draw the time left in each state and in all, against the time that it is counted from.

    Parameters
    ----------
    table : DataFrame
        As from ``life_expectancy()``, or some of its rows.
    model, unit, ax, label
        As in `stacked`.

    Returns
    -------
    matplotlib.axes.Axes
    """
    style.require(table, "start", "from_state", "to_state", "estimate")
    model, ax, drawn = as_model(model), style.prepare(ax), {}
    table = table.drop(columns="at_risk", errors="ignore").rename(columns={"start": "time"})
    sources = list(table["from_state"].unique())
    for (source, target), rows in table.groupby(["from_state", "to_state"], sort=False):
        rows = rows[np.isfinite(rows["estimate"])].sort_values("time")
        if rows["estimate"].any():
            colour = style.colour(model, target) if target in model.states else "black"
            earlier = len(ax.lines)
            lines.one(ax, rows, False, colour, sources.index(source))
            name = f"{target}, if {source} at the start" if source in model.states else str(target)
            drawn[name] = ax.lines[earlier:]
    ax.autoscale(axis="y")
    scales = Scales(f"Expected time ({unit})" if unit else "Expected time", unit, "Start")
    lines.finish(ax, layers.of_lines(ax, drawn, label), False, scales)
    ax.set_ylim(bottom=0)
    return ax


def compare(
    tables: Mapping[str, pd.DataFrame],
    model: Model | str,
    *,
    smooth: Collection[str] = (),
    ylabel: str = "Estimate",
    unit: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the same curves from several fits, each fit in its own kind of line.

    Parameters
    ----------
    tables : dict
        From a name for the legend to a table of probabilities or cumulative intensities.
    smooth : collection of str, optional
        The names whose values are joined by lines, not drawn as steps.
    ylabel : str, optional
        What the tables hold.
    model, unit, ax
        As in `stacked`.

    Returns
    -------
    matplotlib.axes.Axes
    """
    if not isinstance(tables, Mapping):
        raise TypeError(
            'compare takes a dict of tables, such as {"men": fit.state_probabilities()}, '
            f"not a {type(tables).__name__}."
        )
    smooth = [smooth] if isinstance(smooth, str) else smooth
    if unknown := [name for name in smooth if name not in tables]:
        raise ValueError(f"smooth names {unknown}, but the tables are {list(tables)}.")
    each = [Layer(table, name not in smooth, name) for name, table in tables.items()]
    return lines.draw(each, as_model(model), Scales(ylabel, unit), ax)


def contrast(
    table: pd.DataFrame,
    model: Model | str,
    *,
    kind: str = "difference",
    of: str = "probability",
    step: bool = False,
    unit: str | None = None,
    ax: Axes | None = None,
    label: str | None = None,
) -> Axes:
    """Draw differences or ratios against time, with a line where the two groups would be equal.

    Parameters
    ----------
    table : DataFrame
        As from a `jaxmsm.contrast`, with a `time`.
    kind : "difference" or "ratio"
        A ratio is drawn on a logarithmic scale.
    of : str, optional
        What was compared, for the axis.
    model, step, unit, ax, label
        As in `stacked`.

    Returns
    -------
    matplotlib.axes.Axes
    """
    if kind not in ("difference", "ratio"):
        raise ValueError(f'kind must be "difference" or "ratio", not {kind!r}.')
    ratio = kind == "ratio"
    scales = Scales(f"{'Ratio of' if ratio else 'Difference in'} {of}", unit, logarithmic=ratio)
    ax = lines.draw([Layer(table, step, label)], as_model(model), scales, ax)
    for panel in panels.of(ax):
        panel.axhline(float(ratio), color=style.GREY, lw=0.8, zorder=1)
        if ratio:
            low, high = panel.get_ylim()
            panel.set_ylim(min(low, 0.8), max(high, 1.25))
    return ax
