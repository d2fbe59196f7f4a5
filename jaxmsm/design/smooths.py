"""The columns of ``s(x)``: a straight line in x, and the bends of a cubic spline about it.

They are those of a smooth baseline, and so is the penalty on the bends. With ``by``, they are
repeated for each group, or multiplied by a standardised number.
"""

from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from jaxmsm.arrays import Floats
from jaxmsm.design.knots import Knots
from jaxmsm.errors import NoValueError
from jaxmsm.model.labels import quoted, text_of

SEGMENTS, MOST_SEGMENTS = 10, 40
# The knots' density is this power of the values'. So a far outlier takes few of them.
_CROWDING = 0.125
_MOST_CATEGORIES = 15


def are_groups(by: Any) -> bool:
    """Say whether a column holds categories, or two numbers that stand for them."""
    return isinstance(by, pd.Categorical) or pd.Series(by).nunique() == 2


def learn(
    x: Floats, by: Any, weights: Floats | None, segments: int, of_time: bool
) -> dict[str, Any]:
    """Spread the knots nearly evenly, and somewhat closer where the values are many.

    In a curve ``of_time``, the first category gets none, since it has the baseline.
    """
    weights = np.ones(len(x)) if weights is None else weights
    values, which = np.unique(x, return_inverse=True)
    if len(values) < 4:
        raise ValueError("a curve needs four distinct values or more. Write the plain term.")
    shares = np.bincount(which, weights) / weights.sum()
    lengths = np.diff(values) ** (1 - _CROWDING) * (shares[1:] + shares[:-1]) ** _CROWDING
    warped = np.append(0, np.cumsum(lengths))
    levels = np.linspace(0, warped[-1], min(segments, len(values) - 3) + 1)
    state: dict[str, Any] = {"edges": np.interp(levels, warped, values).tolist()}
    if isinstance(by, pd.Categorical):
        seen = list(by.remove_unused_categories().categories)
        if not 1 < len(seen) <= _MOST_CATEGORIES:
            raise ValueError(f"`by` takes from 2 to {_MOST_CATEGORIES} categories.")
        state["categories"] = seen[of_time:]
    elif by is not None and not of_time and are_groups(by):
        state["categories"] = np.unique(by).tolist()
    elif by is not None:
        mean = np.average(by, weights=weights)
        if not (deviation := np.sqrt(np.average((by - mean) ** 2, weights=weights))) > 0:
            raise ValueError("its `by` is constant.")
        state |= {"mean": float(mean), "deviation": float(deviation)}
    return state


def columns(x: Floats, by: Any, state: dict[str, Any], timed: bool) -> Floats:
    """Past the knots a curve follows its tangent, or stays level if it is ``timed``."""
    edges = np.array(state["edges"], dtype=float)
    if not (1 < len(edges) <= MOST_SEGMENTS + 1 and (np.diff(edges) > 0).all()):
        raise NoValueError(f"its knots, {quoted(edges)}, are not in order.")
    x = np.clip(x, edges[0], edges[-1]) if timed else x
    basis = np.vstack([2 * (x - edges[0]) / np.ptp(edges) - 1, _knots(*edges).bends(x)]).T
    if "categories" in state:
        return np.hstack([basis * share[:, None] for share in _shares(by, state["categories"])])
    if by is None:
        return basis
    return basis * ((np.asarray(by, dtype=float) - state["mean"]) / state["deviation"])[:, None]


def _shares(by: Any, groups: list[Any]) -> list[np.ndarray]:
    """Give each row's share in each group. A number between the two, as their mean is, has both."""
    if isinstance(by, pd.Categorical):
        return [np.asarray(by == name) for name in groups]
    second = (np.asarray(by, dtype=float) - groups[0]) / (groups[1] - groups[0])
    return [1 - second, second]


@lru_cache(maxsize=64)
def _knots(*edges: float) -> Knots:
    """Every step of a prediction asks again, and the cubics take a while."""
    return Knots(np.array(edges))


def parts(state: dict[str, Any]) -> list[tuple[str, int]]:
    """Give each column's category, as text to follow the term's name, and its bend. A line is 0."""
    names = [f"[{text_of(name)}]" for name in state.get("categories", ())] or [""]
    return [(name, bend) for name in names for bend in range(len(state["edges"]) + 1)]
