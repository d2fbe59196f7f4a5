"""The visits of individual subjects."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxmsm.errors import ModelError
from jaxmsm.model import Model, as_model
from jaxmsm.plots import style


def histories(
    table: pd.DataFrame,
    model: Model | str,
    *,
    subjects: int | Sequence[Any] = 30,
    unit: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a row for each subject, with a dot at each visit in the colour of its state.

    Parameters
    ----------
    table : DataFrame
        Visits, with the columns ``id``, ``time`` and ``state``.
    model : Model or str
        Gives the states their colours. Any other label, such as a set of states, is hollow.
    subjects : int or list, optional
        How many subjects to show, from the top of the table, or their ids.
    unit : str, optional
        The unit of time, for the axis.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
    """
    style.require(table, "id", "time", "state")
    model, known = as_model(model), pd.Index(table["id"].unique())
    ids = known[:subjects] if isinstance(subjects, int | np.integer) else pd.Index(subjects)
    if not ids.isin(known).all():
        raise ValueError(f"The table has no subjects {ids[~ids.isin(known)].tolist()}.")
    ids = ids.unique()
    shown = table[table["id"].isin(ids)]
    shown = shown.assign(row=ids.get_indexer(shown["id"]))

    ax = style.prepare(ax)
    labels = [style.wrap(name, 1.6) for name in ids]
    pitch = max((style.text_size(label)[1] for label in labels), default=0)
    style.set_height(ax, max(0.7 + pitch * len(ids), 1.6))
    spans = shown.groupby("row")["time"].agg(["min", "max"])
    ax.hlines(spans.index, spans["min"], spans["max"], color="0.8", linewidth=1, zorder=1)
    entries, others = [], 0
    groups = shown.groupby("state", observed=True, sort=False, dropna=False)
    for state, rows in sorted(groups, key=lambda group: _position(model, group[0])):
        if _position(model, state) < len(model.states):
            look: dict[str, Any] = {"color": style.colour(model, state), "marker": "o"}
        else:
            marker = style.MARKERS[others % len(style.MARKERS)]
            look, others = {"color": style.GREY, "mfc": "white", "marker": marker}, others + 1
        (dots,) = ax.plot(rows["time"], rows["row"], linestyle="", markersize=5, **look)
        entries.append((dots, state))
    # On axes too low for every id, some are left out so that the rest can be read.
    every = max(int(np.ceil(pitch * len(ids) / style.size(ax)[1])), 1)
    ax.set_yticks(range(0, len(ids), every), labels[::every], **style.AS_TYPED)
    ax.set_ylim(len(ids) - 0.3, -0.7)
    style.label_time(ax, unit, "Subject")
    style.legend(ax, entries)
    return ax


def _position(model: Model, label: Any) -> int:
    try:
        return model.index(label)
    except ModelError:
        return len(model.states)
