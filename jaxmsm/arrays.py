"""Short names for the types of arrays, and a few idioms on them that many files need."""

from collections.abc import Iterable, Iterator
from itertools import accumulate, pairwise
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Ints = NDArray[np.intp]
Floats = NDArray[np.float64]
Bools = NDArray[np.bool_]

Numeric: TypeAlias = Any
"""A NumPy array or a JAX one. Code that takes either asks it for its ``__array_namespace__``."""

PyTree: TypeAlias = Any
"""Arrays, in any nest of tuples, lists, dicts and classes that JAX knows."""

Unchecked: TypeAlias = Any
"""An argument as a user gave it, which may be of any type until it has been checked."""


def first_of_run(numbers: np.ndarray) -> Bools:
    """Mark the first of each run of equal numbers, such as each subject's first visit.

    None may be negative.
    """
    return np.diff(numbers, prepend=-1) != 0


def last_of_run(numbers: np.ndarray) -> Bools:
    """Mark the last of each run of equal numbers, none of which is negative."""
    return np.diff(numbers, append=-1) != 0


def end_to_end(lengths: Iterable[int]) -> list[slice]:
    """Give the slices of items of these lengths, when they are laid one after another."""
    return [slice(*ends) for ends in pairwise(accumulate(lengths, initial=0))]


def spread_out(counts: np.ndarray) -> tuple[Ints, Ints]:
    """Give each item so many places. For each place, give its item and its position in that."""
    item = np.repeat(np.arange(len(counts)), counts)
    return item, np.arange(len(item)) - (np.cumsum(counts) - counts)[item]


def chunks(count: int, size: int) -> Iterator[slice]:
    """Take so many items in slices of this size, or one by one if that is 0."""
    size = max(size, 1)
    return (slice(first, first + size) for first in range(0, count, size))
