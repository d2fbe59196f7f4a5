"""Where each subject may be between two visits, and so which moves they are at risk of."""

import numpy as np

from jaxmsm.arrays import Bools
from jaxmsm.data.panel import Panel
from jaxmsm.data.paths import moves


def between_visits(panel: Panel) -> Bools:
    """Tell, [visits, states], whether the subject may be in a state before the next visit."""
    unseen, entering = moves(panel.model)
    before, after = panel.states[:-1], panel.states[1:]
    ahead = np.where(panel.exact[1:, None], after @ entering.T, after @ unseen.T)
    between = (before @ unseen) & ahead & (panel.subject[:-1] == panel.subject[1:])[:, None]
    return np.pad(between, ((0, 1), (0, 0)))


def at_risk(panel: Panel) -> Bools:
    """Tell, [visits, transitions], whether the subject may be at risk before the next visit."""
    return between_visits(panel)[:, panel.model.sources]
