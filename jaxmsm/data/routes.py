"""Routes through another state that fit between two neighbouring visit times.

A non-parametric fit has one bin between two distinct times, and a bin allows one move. So someone
who goes from a through b to c within a bin counts as a direct move from a to c, and is missing from
the moves from a to b. Where visits are spread over time, bins are too short for that. Where they
come in waves, the direct move's jumps hold the route's too, and take on its covariates' effects.

The number of such routes is estimated from the crude rates and the bins' widths. It matters once it
is a fair part of the sampling error of a transition's count of moves.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from jaxmsm.arrays import Bools, Floats
from jaxmsm.data.panel import Panel
from jaxmsm.data.periods import crude_counts

# Miscounted moves matter from this many standard errors of the count, and from this share of it.
_STANDARD_ERRORS, _SHARE = 0.5, 0.01
# Bins are taken together if their widths agree to within about a tenth.
_WIDTHS_IN_A_DOUBLING = 8


class HiddenRoutes(NamedTuple):
    """The transitions whose jumps hold ``too_many`` moves, and those that hold ``too_few``."""

    too_many: Bools
    too_few: Bools


def hidden_routes(panel: Panel) -> HiddenRoutes:
    """Find the transitions whose moves the bins miscount by enough to matter."""
    gained, lost, moves = miscounted_moves(panel)
    harmless = np.maximum(_STANDARD_ERRORS * np.sqrt(moves + 1), _SHARE * moves)
    too_many = gained > harmless
    return HiddenRoutes(too_many, (lost > harmless) & too_many.any())


def miscounted_moves(panel: Panel) -> tuple[Floats, Floats, Floats]:
    """Give the moves that each transition gains from routes, loses to them, and has in all."""
    model, crude = panel.model, crude_counts(panel)
    sources, targets, size = model.sources, model.targets, len(model.states)
    generator = np.zeros((size, size))
    generator[sources, targets] = crude.rates
    generator -= np.diag(generator.sum(axis=1))
    # A route through an exactly observed state is seen, so no hidden route goes on from one.
    onward = generator.copy()
    onward[model.dated] = np.diag(np.diag(generator))[model.dated]
    direct = np.zeros((size, size), dtype=bool)
    direct[sources, targets] = True

    gained, lost = np.zeros((2, size, size))
    for width, time_at_risk in zip(*_time_at_risk_by_width(panel), strict=True):
        for first_move in np.flatnonzero(~np.isin(targets, model.dated)):
            origin, through = sources[first_move], targets[first_move]
            chances = _after_first_move(generator, onward, origin, through, width)
            chances[through] = 0.0
            routes = time_at_risk[origin] / width * chances * direct[origin]
            gained[origin] += routes
            lost[origin, through] += routes.sum()
    return gained[sources, targets], lost[sources, targets], crude.moves[0]


def _after_first_move(
    generator: Floats, onward: Floats, origin: int, through: int, width: float
) -> Floats:
    """Give the chance of each state at a bin's end, by paths that begin with this one move."""
    size = len(generator)
    waiting = np.pad(onward, (0, 1))
    waiting[size, size], waiting[size, through] = generator[origin, [origin, through]]
    return expm(waiting * width)[size, :size]


def _time_at_risk_by_width(panel: Panel) -> tuple[Floats, Floats]:
    """Give some widths of bins, and the time in such bins by the state last seen."""
    times, place = np.unique(panel.time, return_inverse=True)
    widths, earlier = np.diff(times), np.flatnonzero(~panel.last)
    weights = panel.weights[panel.subject[earlier]] / panel.unit_weight
    shares = panel.states[earlier].T * weights / panel.states[earlier].sum(axis=1)
    kind = np.unique(np.round(np.log2(widths) * _WIDTHS_IN_A_DOUBLING), return_inverse=True)[1]
    by_state = []
    for share in shares:
        changes = np.bincount(place[earlier], share, len(times))
        changes -= np.bincount(place[earlier + 1], share, len(times))
        by_state.append(np.bincount(kind, np.cumsum(changes)[:-1] * widths))
    return np.bincount(kind, widths) / np.bincount(kind), np.transpose(by_state)
