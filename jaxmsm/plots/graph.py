"""The diagram of a model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.patches import FancyArrowPatch
from numpy.typing import NDArray

from jaxmsm.model import Model, as_model
from jaxmsm.model.arguments import in_order
from jaxmsm.plots import style

# Lengths are in inches: the room around a label in its box, and between boxes for an arrow.
_PADDING, _GAP = 0.16, 0.42
_BENDS = (0.0, *(sign * bend for bend in np.arange(0.15, 1.3, 0.1) for sign in (1, -1)))

Points = NDArray[np.float64]


def diagram(model: Model | str, *, ax: Axes | None = None) -> Axes:
    """Draw the states as boxes and the transitions as arrows.

    Parameters
    ----------
    model : Model or str
        A state whose entry is exactly observed gets a heavy border.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    model, ax = as_model(model), style.prepare(ax)
    labels = [style.wrap(state, 1.3) for state in model.states]
    boxes = np.array([style.text_size(label) for label in labels]) + _PADDING
    centres = _place(_layers(model), boxes.max(axis=0), style.size(ax)[0])

    edges = list(zip(model.sources.tolist(), model.targets.tolist(), strict=True))
    bends: list[float] = []
    for a, b in edges:
        # Arrows in opposite directions with the same bend curve apart. Detours take turns at
        # the two sides.
        side = 1 if sum(bend for bend in bends if abs(bend) > _BENDS[1]) <= 0 else -1
        choices = _BENDS[1::2] if (b, a) in edges else [side * bend for bend in _BENDS]
        bends.append(_bend(a, b, choices, centres, boxes))
    arcs = [_arc(centres[a], centres[b], bend) for (a, b), bend in zip(edges, bends, strict=True)]
    drawn = np.vstack([centres - boxes / 2, centres + boxes / 2, *arcs])
    low, high = drawn.min(axis=0) - 0.08, drawn.max(axis=0) + 0.08
    style.set_height(ax, high[1] - low[1] + 0.15)
    # Text does not shrink with the axes, so it is set to the scale at which the diagram fits.
    room = np.array(style.size(ax)) - 0.1
    scale = min(1.0, *(room / (high - low)))
    middle, reach = (low + high) / 2, room / scale / 2
    ax.set_xlim(middle[0] - reach[0], middle[0] + reach[0])
    ax.set_ylim(middle[1] - reach[1], middle[1] + reach[1])
    ax.set_aspect("equal")
    ax.set_axis_off()

    patches = [
        _box(ax, model, state, label, centre, scale)
        for state, label, centre in zip(model.states, labels, centres, strict=True)
    ]
    for (a, b), bend in zip(edges, bends, strict=True):
        arrow = FancyArrowPatch(
            tuple(centres[a]),
            tuple(centres[b]),
            patchA=patches[a],
            patchB=patches[b],
            connectionstyle=f"arc3,rad={bend}",
            arrowstyle="-|>",
            mutation_scale=12 * scale,
            color="0.25",
            # Above the labels, whose boxes have no size to stop at until they are drawn.
            zorder=4,
            in_layout=False,
        )
        ax.add_artist(arrow)
    return ax


def _layers(model: Model) -> list[list[int]]:
    """Put each state one layer past the furthest that leads to it, ignoring ways back."""
    order = in_order(model).tolist()
    depth: dict[int, int] = {}
    parents: dict[int, list[int]] = {}
    for state in order:
        parents[state] = [a for a in model.sources[model.targets == state].tolist() if a in depth]
        depth[state] = 1 + max((depth[a] for a in parents[state]), default=-1)
    layers, offset = [], dict.fromkeys(order, 0.0)
    for level in range(max(depth.values()) + 1):
        layer = [state for state in sorted(depth) if depth[state] == level]
        # A state beside the middle of its parents leaves few arrows crossing.
        layer.sort(key=lambda s: sum(offset[a] for a in parents[s]) / max(len(parents[s]), 1))
        offset |= {state: k - (len(layer) - 1) / 2 for k, state in enumerate(layer)}
        layers.append(layer)
    return layers


def _place(layers: list[list[int]], box: Points, width: float) -> Points:
    """Lay the layers from left to right, or from the top down if that is narrower and needed."""
    pitch = box + _GAP
    across = len(layers) * pitch[0] - _GAP < width - 0.3 or len(layers) <= max(map(len, layers))
    centres = np.zeros((sum(map(len, layers)), 2))
    for level, layer in enumerate(layers):
        offsets = np.arange(len(layer)) - (len(layer) - 1) / 2
        centres[layer, 0], centres[layer, 1] = (level, -offsets) if across else (offsets, -level)
    if across:
        pitch[0] = max(pitch[0], min((width - 0.3 - box[0]) / max(len(layers) - 1, 1), 1.5))
    return centres * pitch


def _arc(start: Points, end: Points, bend: float) -> Points:
    """Give points along the curve that matplotlib's arc3 draws."""
    dx, dy = end - start
    control = (start + end) / 2 + bend * np.array([dy, -dx])
    along = np.linspace(0, 1, 41)[:, None]
    return (1 - along) ** 2 * start + 2 * along * (1 - along) * control + along**2 * end


def _bend(a: int, b: int, choices: Sequence[float], centres: Points, boxes: Points) -> float:
    """Find the straightest arrow that passes clear of the other boxes."""
    others = ~np.isin(np.arange(len(centres)), [a, b])

    def hits(bend: float) -> int:
        distance = np.abs(_arc(centres[a], centres[b], bend)[:, None] - centres[others])
        return int((distance < boxes[others] / 2 + 0.08).all(axis=2).sum())

    return min(choices, key=hits)


def _box(ax: Axes, model: Model, state: Any, label: str, centre: Points, scale: float) -> Any:
    fill = style.colour(model, state)
    is_light = np.dot(to_rgb(fill), [0.3, 0.59, 0.11]) > 0.5
    border = "black" if state in model.exact else "none"
    text = ax.text(
        centre[0],
        centre[1],
        label,
        ha="center",
        va="center",
        fontsize=style.FONT_SIZE * scale,
        color="black" if is_light else "white",
        bbox={"boxstyle": "round,pad=0.6", "facecolor": fill, "edgecolor": border, "lw": 2.5},
        **style.AS_TYPED,
    )
    return text.get_bbox_patch()
