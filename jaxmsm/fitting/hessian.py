"""The Hessian of the log-likelihood, by differences of its exact gradient.

Chains are independent, so one pass can shift each in a direction of its own. Along a short chain, a
linear predictor's functions X span only a few directions, however many values there are. Pivoted
Gram-Schmidt finds them: X is a sum of terms, each a *field* over the nodes times *loadings* that
are the same all along a chain. A *probe* shifts one channel by one field, and the change in the
chains' scores, times the loadings, adds to that channel's rows of the Hessian.

A chain in which the subject stays in one state needs no probe. Its log-likelihood is minus the
integrated rates, plus the log rate of any dated move, so its Hessian is X' diag(-hazards) X.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import cast

import jax
import numpy as np

from jaxmsm.arrays import Numeric
from jaxmsm.core.compiling import looping_kernel, matrix_kernel
from jaxmsm.fitting.blocks import PassKind, PlacedBlock
from jaxmsm.fitting.passes import BlockPredictors, Inputs, Pass, Which, totals
from jaxmsm.process.predictors import Linear, joined

# The change in a predictor, for differences of the gradient.
_SHIFT = 2e-7
# Functions are of a size near 1, and what is left of them below this is ignored.
_NOTHING_LEFT = 1e-6

HessianRows = tuple[np.ndarray | slice | int, np.ndarray]
"""Some rows of the Hessian, and what to add to them."""


def row_jobs(
    placed: PlacedBlock,
    weights: Numeric,
    vector: np.ndarray,
    scale: np.ndarray,
    nonlinear: list[int],
) -> list[Callable[[], HessianRows]]:
    """List a block's probes, or its closed form. Each gives rows of the Hessian, and what to add.

    The ``nonlinear`` values are moved one by one. ``scale`` is about how far a unit of each value
    moves the predictors.
    """
    inputs = placed.inputs(vector)
    here = placed.run(inputs)
    if placed.kind == PassKind.STAY and not nonlinear:
        whole = placed.place.total(placed.compute(_of_stays, vector, placed.terms, weights, here))
        return [lambda: (slice(None), whole)]

    def probe(
        which: int, channel: int, places: np.ndarray, field: Numeric, loadings: Numeric
    ) -> HessianRows:
        shifted = placed.compute(_shifted, np.array(channel), inputs[which], field)
        there = placed.run((*inputs[:which], shifted, *inputs[which + 1 :])).slopes
        rows = placed.compute(_changes, vector, placed.terms, weights, here.slopes, there, loadings)
        return places[places >= 0], placed.place.total(rows)[places >= 0] / _SHIFT

    def gradient(vector: np.ndarray, found: Pass) -> np.ndarray:
        return placed.place.total(placed.compute(totals, vector, placed.terms, weights, found)[1])

    def move(k: int, before: np.ndarray) -> HessianRows:
        there = vector + _SHIFT / scale * (np.arange(len(vector)) == k)
        return k, (gradient(there, placed.run(placed.inputs(there))) - before) * scale[k] / _SHIFT

    jobs: list[Callable[[], HessianRows]] = [
        partial(probe, *each) for each in _probes(placed, weights)
    ]
    before = gradient(vector, here) if nonlinear else vector
    return jobs + [partial(move, k, before) for k in nonlinear]


def _probes(
    placed: PlacedBlock, weights: Numeric
) -> Iterator[tuple[int, int, np.ndarray, Numeric, Numeric]]:
    """Yield each probe's input, its channel, the values of that channel, its field and loadings."""
    for which, places in enumerate(placed.places):
        patterns, pattern = np.unique(places.T >= 0, axis=0, return_inverse=True)
        for number in np.flatnonzero(patterns.any(axis=1)):
            left = placed.compute(
                _functions, (Which([which]), patterns[number]), placed.terms, weights
            )
            more = True
            while more:
                left, field, loadings, size = placed.compute(
                    _one_term, None, left, placed.terms.chain, weights
                )
                more = np.max(placed.place.fetch(size)) > _NOTHING_LEFT**2
                for channel in np.flatnonzero(pattern == number).tolist():
                    yield which, channel, places[:, channel], field, loadings


@matrix_kernel
def _functions(shared: tuple[Which, Numeric], terms: BlockPredictors, weights: Numeric) -> Numeric:
    """Give the functions that some channels of an input use, [functions, nodes, steps]."""
    (which,), used = shared
    functions = cast(Linear, joined(terms.predictors[which])[0]).functions.T * used[:, None]
    return functions.reshape(len(used), -1, len(terms.chain)) * (weights[terms.chain] > 0)


@looping_kernel
def _one_term(
    _: None, left: Numeric, chain: Numeric, chains: Numeric
) -> tuple[Numeric, Numeric, Numeric, Numeric]:
    """Take a step of pivoted Gram-Schmidt in each chain, on what is ``left`` of the functions.

    Give what is left then, the field, the loadings at each step, and the largest squared row left.
    """
    xp, sizes = left.__array_namespace__(), (left * left).sum(axis=0)
    largest = _max_by(chain, sizes.max(axis=0), len(chains))[chain]
    rows = xp.where(sizes == largest, xp.arange(sizes.size).reshape(sizes.shape), 0)
    loadings = left.reshape(len(left), -1)[:, _max_by(chain, rows.max(axis=0), len(chains))[chain]]
    field = (left * loadings[:, None]).sum(axis=0) / (largest + 1e-300)
    left = left - field * loadings[:, None]
    return left, field.ravel(), loadings, (left * left).sum(axis=0).max()


def _max_by(index: Numeric, values: Numeric, size: int) -> Numeric:
    if not isinstance(values, np.ndarray):
        return jax.ops.segment_max(values, index, size, mode="promise_in_bounds")
    largest = np.zeros(size, values.dtype)
    np.maximum.at(largest, index, values)
    return largest


@matrix_kernel
def _shifted(channel: Numeric, inputs: Numeric, field: Numeric) -> Numeric:
    return inputs + _SHIFT * field * (np.arange(len(inputs))[:, None] == channel)


@matrix_kernel
def _changes(
    vector: Numeric,
    terms: BlockPredictors,
    weights: Numeric,
    here: Inputs,
    there: Inputs,
    loadings: Numeric,
) -> Numeric:
    changes = terms.weighted(weights, tuple(b - a for a, b in zip(here, there, strict=True)))
    return loadings @ terms.joined().by_step(vector, changes).T


@matrix_kernel
def _of_stays(vector: Numeric, terms: BlockPredictors, weights: Numeric, found: Pass) -> Numeric:
    """Give the Hessian of chains that are stays. A dated move's rate is read at the last node."""
    slopes, moves = terms.weighted(weights, (found.slopes[0], found.moves))
    dated = vector.__array_namespace__().pad(moves, ((0, 0), (slopes.shape[1] - moves.shape[1], 0)))
    return joined(terms.predictors[0])[0].gram(vector, slopes - dated)
