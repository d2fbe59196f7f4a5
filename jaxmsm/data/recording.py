"""Set out which chances of a record, and of a first state, are to be estimated."""

import numpy as np

from jaxmsm.core.continuous.recording import Recording
from jaxmsm.data.panel import Panel
from jaxmsm.model import Model
from jaxmsm.model.misreadings import known_chances

# A search begins with these odds of a wrong record against a right one.
_FIRST_ODDS = 0.1


def recording_of(panel: Panel) -> Recording:
    """Give the table of a panel. Its first states start at their shares in the first records."""
    if not panel.estimates_first:
        return table_of(panel.model, None)
    first = np.diff(panel.subject, prepend=-1) != 0
    shown = panel.shown[first]
    counts = (panel.weights / panel.weights.mean() / shown.sum(axis=1)) @ shown
    return table_of(panel.model, (counts + 0.01 * counts.sum()) * panel.states[first].any(axis=0))


def table_of(model: Model, first: np.ndarray | None) -> Recording:
    """Give the table of a model, for first states that start in proportion to ``first``."""
    size = len(model.states)
    known, sharing = known_chances(model._misreadings, size)
    unknown = sharing & ~np.eye(size, dtype=bool)
    first = np.eye(size)[model.sources[0]] if first is None else first / first.max()
    errors = _FIRST_ODDS * unknown / np.maximum(unknown.sum(axis=1, keepdims=True), 1)
    reference = np.vstack([np.eye(size), np.eye(size)[first.argmax()]])
    starting = np.vstack([errors, first]) * (1 - reference)
    rows, columns = np.nonzero(starting)
    odds = np.zeros((size + 1, size, len(rows)))
    odds[rows, columns, np.arange(len(rows))] = starting[rows, columns]
    return Recording(np.vstack([known, np.zeros(size)]), reference, odds)
