"""The labels in the data, matched to the model's names and counted in pairs."""

import numpy as np
import pandas as pd

from jaxmsm.arrays import Ints
from jaxmsm.errors import DataError
from jaxmsm.files import cells, labelled
from jaxmsm.layouts import equal_times
from jaxmsm.layouts.records import VisitRows
from jaxmsm.model import Label, Model
from jaxmsm.model.labels import find, listed, typed
from jaxmsm.model.paths import as_set

MISSING, UNKNOWN = -1, -2
# More labels than this mean the wrong column.
_MAX_LABELS = 1000


def meanings(model: Model) -> dict[str, tuple[Label, ...]]:
    """Give the states that each name in the model stands for."""
    return {str(state): (state,) for state in model.states} | dict(model.state_sets)


def match(records: VisitRows, names: list[str]) -> Ints:
    """Give each label's position in `names`, MISSING or UNKNOWN; then MISSING, for the code -1."""

    def place(label: str) -> int:
        found = find(label, names) if len(records.labels) <= _MAX_LABELS or label in names else []
        if len(found) == 1:
            return found[0]
        return MISSING if not found and cells.is_missing(label) else UNKNOWN

    places = [place(labelled.bare(label)) for label in records.labels]
    # A model uses a file's value labels or its numbers throughout, never some of each.
    numbered = [
        place(records.aliases[x]) if x in records.aliases else MISSING for x in records.labels
    ]
    if records.aliases and numbered.count(UNKNOWN) < places.count(UNKNOWN):
        places = numbered
    return np.array([*places, MISSING], dtype=np.intp)


def state_table(records: VisitRows, model: Model | None) -> pd.DataFrame:
    """Count consecutive pairs of visits, whether or not a model allows them."""
    names = [] if model is None else list(meanings(model))
    places = match(records, names)
    seen = np.bincount(records.state + 1, minlength=len(places))[1:] > 0
    for code in np.flatnonzero(seen):
        label = records.labels[code]
        # With no model to say otherwise, "None" is taken for a state, and "NA" is not.
        if places[code] == UNKNOWN or (model is None and not cells.is_blank(label)):
            places[code] = len(names)
            names.append(label)
    if len(names) > _MAX_LABELS:
        raise DataError(f"The states are {listed(names, 5)}. Check which column holds them.")

    state = places[records.state]
    at = np.flatnonzero((state >= 0) & (records.subject >= 0) & np.isfinite(records.time))
    state, subject = state[at], records.subject[at]
    time = equal_times.distinct_times(records.time[at])[1]
    rank = np.zeros(len(names), dtype=np.intp)
    if model is not None:
        sets = np.array([as_set(model, members) for members in meanings(model).values()])
        rank[: len(sets)] = equal_times.order_in_ties(model, sets, np.zeros(len(sets), dtype=bool))
    order = np.lexsort((state, rank[state], time, subject))
    state, subject, time = state[order], subject[order], time[order]
    pairs = (np.diff(subject) == 0) & ((np.diff(time) != 0) | (np.diff(state) != 0))
    counts = np.zeros((len(names), len(names)), dtype=np.int64)
    np.add.at(counts, (state[:-1][pairs], state[1:][pairs]), 1)

    labels: list[Label] = list(typed(names))
    if model is not None:
        labels[: len(model.states)] = model.states
        order = np.arange(len(names))
    elif all(isinstance(label, int) for label in labels):
        order = np.argsort(labels)
    else:  # States that are mostly left come first, and those that are only entered last.
        entered = counts.sum(axis=0) - counts.diagonal()
        left = counts.sum(axis=1) - counts.diagonal()
        order = np.lexsort((names, entered / np.maximum(entered + left, 1)))
    labels = [labels[i] for i in order]
    return pd.DataFrame(
        counts[np.ix_(order, order)],
        index=pd.Index(labels, name="from_state"),
        columns=pd.Index(labels, name="to_state"),
    )
