"""Tell apart the tables that are drawn one after another on the same axes.

Alone, a table's dashes tell its curves of one colour apart. Once there are several, the dashes tell
the tables apart, and markers take over that job.
"""

from collections.abc import Mapping, Sequence
from typing import Any
from weakref import WeakKeyDictionary

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from jaxmsm.plots import panels, style

Entries = list[tuple[Any, Any]]
Lines = Mapping[str, Sequence[Line2D]]

# For each line or area: which table it is from, that table's label, and its own name.
_LAYERS: WeakKeyDictionary[Artist, tuple[int, str | None, str]] = WeakKeyDictionary()


def of_lines(ax: Axes, drawn: Lines, label: str | None) -> Entries:
    """Enrol a table's lines by name, restyle all if need be, and give the legend's entries."""
    number = 1 + max((_LAYERS[line][0] for line in _enrolled(ax)), default=-1)
    _LAYERS.update({line: (number, label, name) for name in drawn for line in drawn[name]})
    named = not panels.in_use(ax)  # A panel's title names its curve.
    if not number and label is None:
        return [(_like(lines[0]), name) for name, lines in drawn.items() if named]
    curves: dict[str, Line2D] = {}
    tables: dict[int, str | None] = {}
    for line in _enrolled(ax):
        layer, tables[layer], name = _LAYERS[line]
        if name not in curves:
            rank = sum(other.get_color() == line.get_color() for other in curves.values())
            marker = style.marker(rank - 1) if rank and named else ""
            curves[name] = style.sample(line.get_color(), marker=marker, markersize=4)
        if len(line.get_xdata()) > 1:  # type: ignore[arg-type]
            marker = str(curves[name].get_marker())
            line.set(linestyle=style.dashes(layer), marker=marker, markersize=4, markevery=0.1)
    return [(line, name) for name, line in curves.items() if named] + [
        (style.sample(linestyle=style.dashes(layer)), _name(layer, tables[layer]))
        for layer in tables
    ]


def has_stack(ax: Axes) -> bool:
    return any(area in _LAYERS for area in ax.collections)


def of_stack(ax: Axes, entries: Entries, label: str | None) -> Entries:
    """Enrol a first stack's areas, and give the legend's entries."""
    _LAYERS.update(
        {area: (0, label, str(name)) for area, name in entries if area in ax.collections}
    )
    return entries + [(Patch(color=style.GREY, lw=0), f"colours: {label}")] * (label is not None)


def over_stack(ax: Axes, lines: Sequence[Line2D], label: str | None) -> Entries:
    """Style the edges of a later stack, and give the legend's entries."""
    number = 1 + max((_LAYERS[line][0] for line in _enrolled(ax)), default=0)
    for line in lines:
        line.set(color="black", linestyle=style.dashes(number), linewidth=1.2)
        _LAYERS[line] = number, label, ""
    areas = [area for area in ax.collections if area in _LAYERS]
    edges = {_LAYERS[line][:2]: line for line in _enrolled(ax)}
    return [
        *((area, _LAYERS[area][2]) for area in areas),
        (Patch(color=style.GREY, lw=0), f"colours: {_name(*_LAYERS[areas[0]][:2])}"),
        *((line, _name(*key)) for key, line in edges.items()),
    ]


def _like(line: Line2D) -> Line2D:
    copy = Line2D([], [])
    copy.update_from(line)
    copy.set(alpha=None, drawstyle="default", clip_box=None)
    return copy


def _name(layer: int, label: str | None) -> str:
    return f"plot {layer + 1}" if label is None else str(label)


def _enrolled(ax: Axes) -> list[Line2D]:
    return [line for panel in panels.of(ax) for line in panel.lines if line in _LAYERS]
