"""The visits of individual subjects."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from jaxmsm.errors import ModelError
from jaxmsm.model import Model, as_model
from jaxmsm.model.arguments import in_order, is_living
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
            marker = style.marker(others)
            look = {"color": style.GREY, "mfc": "white", "marker": marker}
            others = others + 1
        (dots,) = ax.plot(rows["time"], rows["row"], linestyle="", markersize=5, **look)
        entries.append((dots, state))
    # On axes too low for every id, some are left out so that the rest can be read.
    every = max(int(np.ceil(pitch * len(ids) / style.size(ax)[1])), 1)
    ax.set_yticks(range(0, len(ids), every), labels[::every], **style.AS_TYPED)
    ax.set_ylim(len(ids) - 0.3, -0.7)
    style.label_time(ax, unit, "Subject")
    style.legend(ax, entries)
    return ax


def decoded(
    table: pd.DataFrame,
    model: Model | str,
    subject: Any,
    *,
    unit: str | None = None,
    ax: Axes | None = None,
    outcome: str | None = None,
) -> Axes:
    """Draw one subject's records, the probability of each true state, and the likeliest path.

    Parameters
    ----------
    table : DataFrame
        From `jaxmsm.decode`.
    model : Model or str
        Gives the states their colours.
    subject
        The subject's id.
    unit, ax
        As in `histories`.
    outcome : str, optional
        Draw the measurements of this column, over the colour of the likeliest state. A model with
        `outcomes` has its first drawn by default.

    Returns
    -------
    matplotlib.axes.Axes
    """
    model = as_model(model)
    names = [f"probability_{state}" for state in model.states]
    style.require(table, "id", "time", "recorded_state", "likeliest_state", *names)
    rows = table[table["id"].isin([subject]) | (table["id"].astype(str) == str(subject))]
    if rows.empty:
        raise ValueError(f"The table has no subject {subject!r}.")
    if (outcome := next(iter(model.outcomes), None) if outcome is None else outcome) is not None:
        style.require(table, outcome)
    ax = style.prepare(ax)
    if outcome is None:
        _likeliest(rows, model, ax)
    else:
        _measured(rows, model, outcome, ax)
    ax.set_title(f"Subject {subject}", **style.LABEL)
    style.label_time(ax, unit, outcome or "State")
    return ax


def _likeliest(rows: pd.DataFrame, model: Model, ax: Axes) -> None:
    """Draw the records and the likeliest path, over a disc for the chance of each state."""
    # From the first states at the top, to the absorbing ones at the bottom.
    heights = np.argsort(in_order(model))
    times = rows["time"].to_numpy()
    style.set_height(ax, max(1.2 + 0.45 * len(heights), 2.4))
    largest = float(np.clip(60 * style.size(ax)[0] / len(rows), 6, 22)) ** 2
    for state, height in zip(model.states, heights, strict=True):
        look: dict[str, Any] = {"color": style.colour(model, state), "alpha": 0.6, "linewidths": 0}
        ax.scatter(
            times,
            np.full(len(rows), height),
            largest * rows[f"probability_{state}"].to_numpy(),
            **look,
        )
    path = heights[[*map(model.index, rows["likeliest_state"])]]
    (line,) = ax.plot(times, path, color="0.25", linewidth=1)
    shown = [
        (time, heights[model.index(state)])
        for time, label in zip(times, rows["recorded_state"], strict=True)
        for state in _members(model, label)
    ]
    (marks,) = ax.plot(
        *np.transpose(shown), "x", color="black", markersize=min(largest**0.5 / 2, 6)
    )
    (disc,) = ax.plot([], [], "o", color=style.GREY, alpha=0.6, markersize=10, markeredgewidth=0)
    ax.set_yticks(heights, [style.wrap(state, 1.6) for state in model.states], **style.AS_TYPED)
    ax.set_ylim(len(heights) - 0.5, -0.5)
    style.legend(ax, [(marks, "recorded"), (line, "likeliest path"), (disc, "probability (area)")])


def _measured(rows: pd.DataFrame, model: Model, outcome: str, ax: Axes) -> None:
    """Each visit has a band behind it, which is paler where its likeliest state is less sure."""
    times, entries = rows["time"].to_numpy(), dict[Any, Any]()
    margin = np.ptp(times) / 50 or 0.5
    edges = np.concatenate([times[:1] - margin, (times[1:] + times[:-1]) / 2, times[-1:] + margin])
    ended = ~is_living(model)[[*map(model.index, rows["likeliest_state"])]]
    edges[:-1][ended] = times[ended]
    for k, row in enumerate(rows.to_dict("records")):
        state = row["likeliest_state"]
        colour = style.colour(model, state)
        sure = row[f"probability_{state}"]
        ax.axvspan(edges[k], edges[k + 1], color=colour, alpha=0.05 + 0.35 * sure**2, lw=0)
        entries[state] = Patch(color=colour, alpha=0.4, lw=0)
    shown = rows[rows[outcome].notna() & ~ended]
    values = shown[outcome]
    if model.outcomes.get(outcome) == "categorical":
        values, names = pd.factorize(values, sort=True)
        ax.set_yticks(range(len(names)), [*map(str, names)], **style.AS_TYPED)
    (line,) = ax.plot(
        shown["time"], pd.to_numeric(values), "o-", color="black", markersize=3, lw=0.8
    )
    ax.set_xlim(edges[0], edges[-1])
    style.legend(
        ax, [(line, "measured"), *((patch, f"likeliest: {x}") for x, patch in entries.items())]
    )


def _members(model: Model, label: Any) -> Sequence[Any]:
    """Give the states of a record, which may be a set, or what two sets have in common."""
    if _position(model, label) < len(model.states):
        return [label]
    return model.state_sets.get(str(label)) or str(label).split(" or ")


def _position(model: Model, label: Any) -> int:
    try:
        return model.index(label)
    except ModelError:
        return len(model.states)
