"""Draw tables' curves as lines with bands, which fade where few are at risk."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator

from jaxmsm.model import Model
from jaxmsm.plots import layers, panels, style

FEW_AT_RISK = 5
FADED = 0.3
FEW = f"under {FEW_AT_RISK} at risk"
_ROOM_FOR_BANDS = 2.5

# A curve is known by its state, or by its two states.
Key = tuple[Any, ...]


class Layer(NamedTuple):
    """A table, whether its values hold until the next time, and its name in the legend."""

    table: pd.DataFrame
    step: bool
    label: str | None


class Scales(NamedTuple):
    """What the axes measure. Unless they are ``shared``, transitions may each get a panel."""

    ylabel: str
    unit: str | None
    xlabel: str = "Time"
    logarithmic: bool = False
    shared: bool = False


def draw(tables: Sequence[Layer], model: Model, scales: Scales, ax: Axes | None) -> Axes:
    each = [split(layer.table, model) for layer in tables]
    ax = style.prepare(ax)
    heights = {
        _name(key): rows["estimate"].abs().mean() for x in each[::-1] for key, rows in x.items()
    }
    of_moves = not scales.shared and all(key in model.transitions for x in each for key in x)
    places: dict[str, Axes] = {}
    if panels.in_use(ax) or (of_moves and panels.are_needed(ax, heights)):
        places = panels.make(ax, heights)
    entries: layers.Entries = []
    faded = False
    for layer, curves in zip(tables, each, strict=True):
        drawn = {}
        for (key, rows), dashes in zip(curves.items(), _dashes([*curves]), strict=True):
            panel, colour = places.get(_name(key), ax), style.colour(model, key[-1])
            earlier = len(panel.lines)
            faded |= one(panel, rows, layer.step, colour, 0 if places else dashes)
            drawn[_name(key)] = panel.lines[earlier:]
        entries = layers.of_lines(ax, drawn, layer.label)
    finish(ax, entries, faded, scales)
    return ax


def _name(key: Key) -> str:
    return style.arrow(*key) if len(key) == 2 else str(key[0])


def _dashes(keys: list[Key]) -> list[int]:
    """Give each source its dashes. With many, they tell apart only curves that share a colour."""
    sources, targets = [*dict.fromkeys(key[:-1] for key in keys)], [key[-1] for key in keys]
    if len(sources) <= 3:
        return [sources.index(key[:-1]) for key in keys]
    return [targets[:k].count(target) for k, target in enumerate(targets)]


def split(table: pd.DataFrame, model: Model) -> dict[Key, pd.DataFrame]:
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


def few_at_risk(rows: pd.DataFrame) -> np.ndarray:
    """Flag the stretches between consecutive times on which few are at risk."""
    if "at_risk" not in rows:
        return np.zeros(len(rows) - 1, dtype=bool)
    return rows["at_risk"].to_numpy(float)[1:] < FEW_AT_RISK


def one(ax: Axes, rows: pd.DataFrame, step: bool, colour: str, dashes: int) -> bool:
    """Draw one curve and its band, and say whether any of it is faded."""
    times = rows["time"].to_numpy()
    values = rows["estimate"].to_numpy()
    few = few_at_risk(rows)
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
            alpha=FADED if is_few else 1,
            color=colour,
            linestyle=style.dashes(dashes),
        )
    if not few.size:
        ax.plot(times, values, "o", color=colour)
    return bool(few.any())


def finish(ax: Axes, entries: layers.Entries, faded: bool, scales: Scales) -> None:
    for panel in panels.of(ax):
        panel.margins(x=0.01, y=0.02)
        (_logarithmic if scales.logarithmic else _keep_to_the_lines)(panel)
        panel.grid(axis="y", color="0.92")
        panel.set_axisbelow(True)
    panels.label(ax, scales.unit, scales.ylabel, scales.xlabel)
    panels.legend(ax, entries + [(style.sample(alpha=FADED), FEW)] * faded)


def _heights(ax: Axes) -> np.ndarray:
    """Give the finite values of all the lines that have been drawn."""
    values = np.concatenate([[], *(np.asarray(line.get_ydata(), float) for line in ax.lines)])
    return values[np.isfinite(values)]


def _keep_to_the_lines(ax: Axes) -> None:
    """Let a band that is far wider than all the curves run off the axes, and not flatten them."""
    if room := _ROOM_FOR_BANDS * np.abs(_heights(ax)).max(initial=0.0):
        ax.dataLim.intervaly = np.clip(ax.dataLim.intervaly, -room, room)
        ax.autoscale_view(scalex=False)


def _logarithmic(ax: Axes) -> None:
    values = _heights(ax)
    if not len(values := values[values > 0]):
        return
    ax.set_yscale("log")
    # Bands widen without end where few are at risk, and a move that nobody makes has no floor.
    ax.set_ylim(max(values.min(), 1e-5 * values.max()) / 3, values.max() * 3)
    if values.max() < 100 * values.min():
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 3)))
    ax.yaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_minor_formatter("")
