"""What all plots share: colours, axes, legends, and text that stays as typed."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any
from weakref import WeakKeyDictionary, WeakSet

import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_hex, to_rgb
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import AutoLocator, MaxNLocator, ScalarFormatter
from matplotlib.transforms import ScaledTranslation

from jaxmsm.model import Model

# Okabe and Ito's colours, then three of Paul Tol's. Both sets suit colour-blind readers.
_PALETTE = (
    *("#0072B2", "#E69F00", "#882255", "#009E73", "#56B4E9"),
    *("#D55E00", "#CC79A7", "#332288", "#999933", "#555555"),
)
GREY = "#666666"
_DASHES: tuple[Any, ...] = ("-", (0, (4, 1.5)), (0, (1, 1.2)), (0, (5, 1.5, 1, 1.5)), (0, (9, 2)))
_MARKERS = "osD^vP"
FONT_SIZE = 9
# A generous width of one character, in inches. Measuring text would need a renderer.
CHARACTER = 0.62 * FONT_SIZE / 72
# Without these, matplotlib reads a label with two dollar signs as a formula.
AS_TYPED: dict[str, Any] = {"parse_math": False, "usetex": False}

LABEL: dict[str, Any] = {"fontsize": FONT_SIZE + 1, **AS_TYPED}
# Axes on figures of our own making, which may be resized to suit what is drawn on them.
_OURS: WeakSet[Axes] = WeakSet()
# The height that was added for each one's legend, which a later legend takes over.
_LEGENDS: WeakKeyDictionary[Axes, float] = WeakKeyDictionary()


def colour(model: Model, state: Any) -> str:
    """Give a state's colour. Past the palette's end the colours return, paler each time."""
    return numbered_colour(model.index(state))


def numbered_colour(number: int) -> str:
    turn, position = divmod(number, len(_PALETTE))
    red, green, blue = (1 - (1 - part) * 0.6**turn for part in to_rgb(_PALETTE[position]))
    return to_hex((red, green, blue))


def dashes(number: int) -> Any:
    return _DASHES[number % len(_DASHES)]


def marker(number: int) -> str:
    return _MARKERS[number % len(_MARKERS)]


def sample(colour: Any = "black", **look: Any) -> Line2D:
    """Give a line that is shown only in a legend."""
    return Line2D([], [], color=colour, **look)


def band(ax: Axes, rows: pd.DataFrame, colour: str, step: bool = False) -> None:
    """Shade a curve's interval."""
    ends = rows["ci_lower"], rows["ci_upper"]
    ax.fill_between(
        rows["time"], *ends, step="post" if step else None, color=colour, alpha=0.16, lw=0
    )


def new_axes(figure: Figure) -> Axes:
    """Add axes to an empty figure, whose height the plot may then set."""
    figure.set_layout_engine("constrained")
    ax = figure.add_subplot()
    _OURS.add(ax)
    return ax


def prepare(ax: Axes | None) -> Axes:
    """Give the axes to draw on, made by pyplot if there are none."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = new_axes(plt.figure(figsize=(6.4, 3.6)))
    elif not isinstance(ax, Axes):
        raise TypeError("ax is one matplotlib Axes. Leave it out to get any panels.")
    ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params(labelsize=FONT_SIZE)
    return ax


def is_ours(ax: Axes) -> bool:
    return ax in _OURS


def size(ax: Axes) -> tuple[float, float]:
    """Give the width and height in inches of the axes' share of their figure."""
    box = ax.figure.bbox if ax in _OURS else ax.bbox
    return box.width / ax.figure.dpi, box.height / ax.figure.dpi


def set_height(ax: Axes, inches: float) -> None:
    """Resize the figure, unless it is the user's."""
    if ax in _OURS and isinstance(ax.figure, Figure):
        ax.figure.set_figheight(inches)


def wrap(text: Any, inches: float) -> str:
    """Break a label that would not fit in a width."""
    text, characters = str(text), max(int(inches / CHARACTER), 6)
    return text if len(text) <= characters else textwrap.fill(text, characters)


def text_size(text: str) -> tuple[float, float]:
    """Estimate a label's width and height in inches."""
    lines = text.split("\n")
    return max(map(len, lines)) * CHARACTER, len(lines) * 1.25 * FONT_SIZE / 72


def arrow(source: Any, target: Any) -> str:
    """Name a transition."""
    return f"{source} → {target}"


class _RoomyLocator(AutoLocator):
    """The usual ticks, or fewer where labels as long as 2019.25 would run together."""

    def tick_values(self, vmin: float, vmax: float) -> Any:
        ticks = np.asarray(super().tick_values(vmin, vmax))
        ax = self.axis.axes  # type: ignore[union-attr]
        for bins in range(len(ticks) - 2, 0, -1):
            step = ticks[1] - ticks[0]
            whole = max(len(f"{tick:.0f}") for tick in ticks)
            decimals = len(f"{step:.10f}".rstrip("0").partition(".")[2])
            needed = (min(whole, 7) + decimals + 1.5) * CHARACTER * ax.figure.dpi
            if ax.bbox.width * step >= needed * abs(vmax - vmin):
                break
            ticks = np.asarray(MaxNLocator(bins, steps=[1, 2, 5, 10]).tick_values(vmin, vmax))
        return ticks


def label_time(ax: Axes, unit: str | None, ylabel: str, xlabel: str = "Time") -> None:
    """Label both axes of a plot against time."""
    formatter = ax.xaxis.get_major_formatter()
    if type(ax.xaxis.get_major_locator()) is AutoLocator and isinstance(formatter, ScalarFormatter):
        ax.xaxis.set_major_locator(_RoomyLocator())
        # Calendar years are not to be shown as 0.2 and "+2.02e3".
        formatter.set_useOffset(False)
    ax.set_xlabel(f"{xlabel} ({unit})" if unit else xlabel, **LABEL)
    ax.set_ylabel(ylabel, **LABEL)


def legend(ax: Axes, entries: Sequence[tuple[Artist, Any]], of_figure: bool = False) -> None:
    """Add a legend below the axes or their figure, or inside if the figure makes no room."""
    if not entries:
        return
    width, height = size(ax)
    handle = 0.45
    labels = [wrap(label, width - 0.8 - handle) for _, label in entries]
    widths, heights = zip(*map(text_size, labels), strict=True)
    place: dict[str, Any] = {"loc": "best"}
    if ax.figure.figure.get_layout_engine() is not None:
        columns = _columns(np.array(widths) + handle, width - 0.5)
        rows = math.ceil(len(labels) / columns)
        below = ScaledTranslation(0, -0.45, ax.figure.dpi_scale_trans)
        place = {
            "loc": "upper center",
            "bbox_to_anchor": (0.5, 0),
            "bbox_transform": ax.transAxes + below,
            "ncols": columns,
            "frameon": False,
        }
        if of_figure:
            place = {"loc": "outside lower center", "ncols": columns, "frameon": False}
        room, earlier = rows * (max(heights) + 0.05), ax.get_legend() or ax.figure.legends
        set_height(ax, height + room - (_LEGENDS.get(ax, 0.0) if earlier else 0.0))
        _LEGENDS[ax] = room
    # The labels go in afterwards, since matplotlib may skip one that starts with an underscore.
    handles = [artist for artist, _ in entries]
    if of_figure:
        ax.figure.legends.clear()
    owner = ax.figure if of_figure else ax
    box = owner.legend(handles, [" "] * len(labels), fontsize=FONT_SIZE, columnspacing=1, **place)
    for text, label in zip(box.get_texts(), labels, strict=True):
        text.set(text=label, **AS_TYPED)


def _columns(widths: np.ndarray, room: float) -> int:
    """Give the number of columns that fits the legend's entries in the fewest rows."""
    for rows in range(1, len(widths)):
        columns = math.ceil(len(widths) / rows)
        if sum(column.max() for column in np.array_split(widths, columns)) <= room:
            return columns
    return 1


def require(table: pd.DataFrame, *columns: str) -> None:
    """Refuse a table that cannot be drawn."""
    if not isinstance(table, pd.DataFrame):
        example = "visits.to_frame()" if "id" in columns else "one of the fit's tables"
        raise TypeError(
            f"This plot takes a table with the columns {', '.join(columns)}, "
            f"not a {type(table).__name__}. Pass {example}."
        )
    absent = [column for column in columns if column not in table]
    if absent:
        raise ValueError(f"This plot needs a table with the columns {', '.join(absent)}.")
