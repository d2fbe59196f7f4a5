"""Studies of one event whose hazard is hard for a spline, seen exactly or at visits."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd

import jaxmsm


class Shape(NamedTuple):
    """A hazard from an ``origin``. Subjects enter evenly from then until the ``last_entry``."""

    hazard: Callable[[np.ndarray], np.ndarray]
    origin: float = 0.0
    last_entry: float = 0.0


def bell(times: np.ndarray, middle: float, width: float) -> np.ndarray:
    return np.exp(-(((times - middle) / width) ** 2) / 2)


SHAPES = {
    "An early peak, zero before it": Shape(lambda t: (t > 0.15) * (3 * bell(t, 0.3, 0.07) + 0.03)),
    "Weibull of shape 0.5": Shape(lambda t: 0.5 / np.sqrt(10 * t)),
    "High just after surgery": Shape(lambda t: 0.8 * np.exp(-t / 0.25) + 0.05),
    "Constant": Shape(lambda t: np.full(len(t), 0.1)),
    "A bump in the middle": Shape(lambda t: 0.03 + 0.3 * bell(t, 5, 0.8)),
    "Ageing, with delayed entry": Shape(lambda t: 0.0005 * np.exp(0.1 * (t - 30)), 30, 80),
}
FOLLOW_UP, VISITS = 10.0, 6


@cache
def cumulative(name: str) -> tuple[np.ndarray, np.ndarray]:
    """Give a fine grid of times, and the cumulative hazard at each."""
    shape = SHAPES[name]
    span = shape.last_entry + FOLLOW_UP - shape.origin
    times = shape.origin + span * np.linspace(0, 1, 200_001) ** 2
    middles = (times[1:] + times[:-1]) / 2
    return times, np.append(0, np.cumsum((shape.hazard(middles) + 1e-12) * np.diff(times)))


def draw(name: str, n: int, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """Give each subject's times of entry, of the event and of the end of follow-up."""
    shape, (times, totals) = SHAPES[name], cumulative(name)
    entry = rng.uniform(shape.origin, shape.last_entry, n)
    event = np.interp(np.interp(entry, times, totals) + rng.exponential(size=n), totals, times)
    return entry, event, entry + FOLLOW_UP * rng.uniform(0.5, 1, n)


def study(name: str, n: int, exact: bool, seed: int) -> tuple[pd.DataFrame, jaxmsm.Model]:
    """Visits are at random times, and most of them early, as after an operation."""
    rng = np.random.default_rng([list(SHAPES).index(name), exact, n, seed])
    entry, event, end = draw(name, n, rng)
    if exact:
        times = np.column_stack([entry, np.minimum(event, end)])
    else:
        shares = np.sort(rng.random((n, VISITS - 1))) ** 2
        times = np.column_stack([entry, entry[:, None] + (end - entry)[:, None] * shares, end])
    table = pd.DataFrame({"id": np.arange(n).repeat(times.shape[1]), "time": times.ravel()})
    table["state"] = 1 + (times >= event[:, None]).ravel()
    first_ill = table.groupby("id")["state"].shift(fill_value=1) == 1
    return table[first_ill], jaxmsm.Model("1->2", exact=[2] if exact else [])


@cache
def truth(name: str) -> tuple[float, np.ndarray, np.ndarray]:
    """Give a start, seven times at even quantiles of the events, and the survival to each."""
    shape, (times, totals) = SHAPES[name], cumulative(name)
    _, event, end = draw(name, 200_000, np.random.default_rng(0))
    at = np.quantile(event[event < end], (np.arange(7) + 0.5) / 7)
    start = shape.origin + (shape.last_entry - shape.origin) / 25
    return start, at, np.exp(np.interp(start, times, totals) - np.interp(at, times, totals))
