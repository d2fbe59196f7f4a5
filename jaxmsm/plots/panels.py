"""Give each transition a panel of its own, where one pair of axes would hide some of them.

The axes that the user holds become the first panel, and stand for all: a later table that is drawn
on them goes to the same panels.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any
from weakref import WeakKeyDictionary

from matplotlib.artist import Artist
from matplotlib.axes import Axes

from jaxmsm.plots import style

# One pair of axes holds so many curves, the highest of which is so many times the lowest.
_MOST_CURVES, _WIDEST_RATIO = 3, 3.0
_WIDTH, _HEIGHT = 2.1, 1.6
# A panel's axes, and the name of its curve.
_NAMES: WeakKeyDictionary[Axes, str] = WeakKeyDictionary()


def of(ax: Axes) -> list[Axes]:
    """Give all the panels that some axes stand for."""
    return [x for x in ax.figure.axes if x in _NAMES] if ax in _NAMES else [ax]


def in_use(ax: Axes) -> bool:
    return ax in _NAMES


def are_needed(ax: Axes, heights: Mapping[str, float]) -> bool:
    """Say whether curves of these heights need panels. The user's own axes are never parted."""
    seen = [height for height in heights.values() if height > 0] or [1.0]
    unequal = max(seen) > _WIDEST_RATIO * min(seen)
    return style.is_ours(ax) and not ax.has_data() and (unequal or len(heights) > _MOST_CURVES)


def make(ax: Axes, names: Iterable[str]) -> dict[str, Axes]:
    """Add the panels that are lacking, and give each curve's."""
    panels = {_NAMES[x]: x for x in of(ax) if x in _NAMES}
    if not (new := [name for name in names if name not in panels]):
        return panels
    count, width = len(panels) + len(new), style.size(next(iter(panels.values()), ax))[0]
    rows = math.ceil(count / max(int(width / _WIDTH), 1))
    columns = math.ceil(count / rows)
    grid = ax.figure.add_gridspec(rows, columns)
    for name in new:
        panels[name] = style.prepare(ax.figure.add_subplot(grid[0], sharex=ax)) if panels else ax
        _NAMES[panels[name]] = name
    for number, (name, panel) in enumerate(panels.items()):
        panel.set_subplotspec(grid[number])
        title = style.wrap(name, width / columns - 0.5)
        panel.set_title(title, loc="left", fontsize=style.FONT_SIZE, **style.AS_TYPED)
    style.set_height(of(ax)[0], max(rows * _HEIGHT + 1.0, 3.0))
    return panels


def label(ax: Axes, unit: str | None, ylabel: str, xlabel: str) -> None:
    """Label the axes: for panels, under the lowest of each column and once at the side."""
    panels = of(ax)
    for number, panel in enumerate(panels):
        style.label_time(panel, unit, ylabel, xlabel)
        if in_use(ax) and (place := panel.get_subplotspec()) is not None:
            panel.xaxis.label.set_visible(number + place.get_gridspec().ncols >= len(panels))
            panel.yaxis.label.set_visible(False)
            ax.figure.supylabel(ylabel, **style.LABEL)


def legend(ax: Axes, entries: Sequence[tuple[Artist, Any]]) -> None:
    style.legend(of(ax)[0], entries, of_figure=in_use(ax))
