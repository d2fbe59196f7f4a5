"""Probabilities, intensities and cumulative intensities against time."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import LogLocator

from jaxmsm.model import Model, as_model
from jaxmsm.plots import layers, style

FEW_AT_RISK = 5
_FADED = 0.3
_ROOM_FOR_BANDS = 2.5
_FEW = f"under {FEW_AT_RISK} at risk"

# A curve is known by its state, or by its two states.
Key = tuple[Any, ...]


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
    curves = _split(table, model)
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
    if curves and (few := _few(rows)).any():
        times = np.repeat(rows["time"].to_numpy(), 2)[1:-1]
        ax.fill_between(times, 0, 1, where=np.repeat(few, 2), color="white", alpha=0.5, lw=0)
        entries.append((Patch(color=style.GREY, alpha=_FADED, lw=0), _FEW))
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
    ax = _curves(table, as_model(model), step, ax, label)
    ax.set_ylim(-0.01, 1.01)
    style.label_time(ax, unit, "Probability")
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
    ax = _curves(table, as_model(model), step, ax, label)
    style.label_time(ax, unit, "Cumulative intensity")
    return ax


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
        As from ``intensities(times)``, or some of its rows. With ``at_risk``, a line fades where
        fewer than five are.
    model, unit, ax, label
        As in `stacked`.

    Returns
    -------
    matplotlib.axes.Axes
    """
    ax = _curves(table, as_model(model), False, ax, label)
    values = _heights(ax)
    values = values[values > 0]
    if len(values):
        ax.set_yscale("log")
        # Bands widen without end where few are at risk, and a move that nobody makes has no floor.
        ax.set_ylim(max(values.min(), 1e-5 * values.max()) / 3, values.max() * 3)
        if values.max() < 100 * values.min():
            ax.yaxis.set_major_locator(LogLocator(subs=(1, 3)))
        ax.yaxis.set_major_formatter("{x:g}")
        ax.yaxis.set_minor_formatter("")
    style.label_time(ax, unit, "Intensity")
    return ax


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
            _draw(ax, rows, False, colour, sources.index(source))
            drawn[f"{target}, if {source} at the start"] = ax.lines[earlier:]
    style.label_time(ax, unit, f"Expected time ({unit})" if unit else "Expected time", "Start")
    ax.autoscale(axis="y")
    _finish(ax, layers.of_lines(ax, drawn, label), False)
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
    model = as_model(model)
    fits = {name: _split(table, model) for name, table in tables.items()}
    ax, faded = style.prepare(ax), False
    entries: layers.Entries = []
    for name, curves in fits.items():
        entries, its_faded = _draw_all(ax, curves, model, name not in smooth, name)
        faded |= its_faded
    style.label_time(ax, unit, ylabel)
    _finish(ax, entries, faded)
    return ax


def _curves(
    table: pd.DataFrame, model: Model, step: bool, ax: Axes | None, label: str | None
) -> Axes:
    curves, ax = _split(table, model), style.prepare(ax)
    _finish(ax, *_draw_all(ax, curves, model, step, label))
    return ax


def _draw_all(
    ax: Axes, curves: dict[Key, pd.DataFrame], model: Model, step: bool, label: str | None
) -> tuple[layers.Entries, bool]:
    """Draw one table's curves. Give the legend's entries, and whether any curve is faded."""
    sources = list(dict.fromkeys(key[:-1] for key in curves))
    targets = [key[-1] for key in curves]
    drawn, faded = {}, False
    for k, (key, rows) in enumerate(curves.items()):
        # With many sources, dashes tell apart only the curves that share a colour.
        kind = sources.index(key[:-1]) if len(sources) <= 3 else targets[:k].count(key[-1])
        earlier = len(ax.lines)
        faded |= _draw(ax, rows, step, style.colour(model, key[-1]), kind)
        drawn[style.arrow(*key) if len(key) == 2 else str(key[0])] = ax.lines[earlier:]
    return layers.of_lines(ax, drawn, label), faded


def _split(table: pd.DataFrame, model: Model) -> dict[Key, pd.DataFrame]:
    """Give each curve's rows in order of time, without the pairs that no path joins."""
    style.require(table, "time", "estimate")
    columns = ["state"] if "state" in table else ["from_state", "to_state"]
    style.require(table, *columns)
    table = table[np.isfinite(table["estimate"]) & np.isfinite(table["time"])]
    if "state" in table and "at_risk" in table:
        # A state's probability rests on everyone who is under observation.
        table = table.assign(at_risk=table.groupby("time")["at_risk"].transform("sum", min_count=1))
    curves = {}
    for key, rows in table.groupby(columns, observed=True, sort=False):
        positions = tuple(model.index(state) for state in key)
        if model.reachable[positions[0], positions[-1]]:
            curves[positions] = rows.sort_values("time", kind="stable")
    return {tuple(model.states[k] for k in key): curves[key] for key in sorted(curves)}


def _few(rows: pd.DataFrame) -> np.ndarray:
    """Flag the stretches between consecutive times on which few are at risk."""
    if "at_risk" not in rows:
        return np.zeros(len(rows) - 1, dtype=bool)
    return rows["at_risk"].to_numpy(float)[1:] < FEW_AT_RISK


def _draw(ax: Axes, rows: pd.DataFrame, step: bool, colour: str, dashes: int) -> bool:
    """Draw one curve and its band, and say whether any of it is faded."""
    times = rows["time"].to_numpy()
    values = rows["estimate"].to_numpy()
    few = _few(rows)
    if "ci_lower" in rows and "ci_upper" in rows:
        style.band(ax, rows, colour, step)
    changes = np.flatnonzero(np.diff(few)) + 1
    for is_few in np.unique(few):
        # One line for each shade, broken by NaN, however often the shade changes.
        runs = [
            np.r_[first : last + 1, -1]
            for first, last in zip([0, *changes], [*changes, len(few)], strict=True)
            if few[first] == is_few
        ]
        picks = np.concatenate(runs)[:-1]
        ax.plot(
            np.append(times, np.nan)[picks],
            np.append(values, np.nan)[picks],
            drawstyle="steps-post" if step else "default",
            alpha=_FADED if is_few else 1,
            color=colour,
            linestyle=style.dashes(dashes),
        )
    if not few.size:
        ax.plot(times, values, "o", color=colour)
    return bool(few.any())


def _heights(ax: Axes) -> np.ndarray:
    """Give the finite values of all the lines that have been drawn."""
    values = np.concatenate([[], *(np.asarray(line.get_ydata(), float) for line in ax.lines)])
    return values[np.isfinite(values)]


def _keep_to_the_lines(ax: Axes) -> None:
    """Let a band that is far wider than all the curves run off the axes, and not flatten them."""
    highest = np.abs(_heights(ax)).max(initial=0.0)
    if highest and ax.dataLim.y1 > _ROOM_FOR_BANDS * highest:
        ax.dataLim.y1 = _ROOM_FOR_BANDS * highest
        ax.autoscale_view(scalex=False)


def _finish(ax: Axes, entries: list[tuple[Line2D, str]], faded: bool) -> None:
    if faded:
        entries.append((style.sample(alpha=_FADED), _FEW))
    ax.margins(x=0.01, y=0.02)
    _keep_to_the_lines(ax)
    ax.grid(axis="y", color="0.92")
    ax.set_axisbelow(True)
    style.legend(ax, entries)
