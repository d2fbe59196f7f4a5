"""The work on one block: predictors from the values, the forward pass, and sums of its results.

The pass is compiled for a model, and knows no formula. The other functions take its slopes back to
the model's values by the chain rule. They run in NumPy or as kernels, as the `placement` chooses.
The first argument of each is the same for all blocks, and the others belong to one block.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxmsm.arrays import Numeric
from jaxmsm.core.compiling import looping_kernel, matrix_kernel
from jaxmsm.core.continuous.forward import Block, Chances, Forward, forward, other_events
from jaxmsm.core.continuous.states import StateSpace
from jaxmsm.core.continuous.stays import staying
from jaxmsm.process.predictors import Linear, Predictor, joined, sum_by

Inputs = tuple[Numeric, ...]
"""The log rates, and then each contributor's predictors, each [channels, nodes * steps]."""

# The follow-up has so many bins, in the weights of `gram_of_block`.
_BINS = 20


class BlockData(NamedTuple):
    """What the forward pass reads of a block, which stays on the device.

    ``allowed`` and ``opening`` are the states that the subject may be in after each step, and
    before it. If ``forced`` marks a hidden state, every chain begins in that one instead.
    ``contributions`` has the function of each `Contributor` part.
    """

    block: Block
    allowed: np.ndarray
    opening: np.ndarray
    forced: np.ndarray
    contributions: tuple[Partial, ...]
    space: StateSpace


class BlockPredictors(NamedTuple):
    """What the sums read of a block.

    ``predictors`` has terms that sum to the log rates, and then one for each contribution.
    ``chain`` is each step's position among the block's chains, where padding has the last.
    """

    predictors: tuple[tuple[Predictor, ...], ...]
    chain: Numeric

    def joined(self) -> "BlockPredictors":
        return self._replace(predictors=tuple(map(joined, self.predictors)))

    def gradient(self, vector: Numeric, slopes: Inputs) -> Numeric:
        each = zip(self.predictors, slopes, strict=True)
        return sum(
            term.gradient(vector, its_slopes) for terms, its_slopes in each for term in terms
        )

    def by_step(self, vector: Numeric, slopes: Inputs) -> Numeric:
        each = zip(self.predictors, slopes, strict=True)
        size = len(self.chain)
        return sum(
            term.by_step(vector, its_slopes, size) for terms, its_slopes in each for term in terms
        )

    def weighted(self, weights: Numeric, by_step: Inputs) -> Inputs:
        """Multiply by each step's chain's weight. A weight of 0 gives 0, even for NaN."""
        xp, of_steps = weights.__array_namespace__(), weights[self.chain]
        each = (
            xp.where(of_steps > 0, x.reshape(-1, len(of_steps)) * of_steps, 0.0) for x in by_step
        )
        return tuple(x.reshape(like.shape) for x, like in zip(each, by_step, strict=True))


class Pass(NamedTuple):
    """The forward pass over a block, and what its gradient gives, at each step.

    Attributes
    ----------
    slopes
        The log-likelihood's derivatives in each of the kernel's inputs.
    moves : [transitions, steps]
        The expected number of moves, given all of the chain's records.
    after : [states, steps]
        The chance of each state after the step, given the same records.
    """

    forward: Forward
    slopes: tuple[Array, ...]
    moves: Array
    after: Array


@jax.tree_util.register_static
class Which(tuple[int, ...]):
    """Positions among the kernel's inputs."""


def chances_of(inputs: Inputs, data: BlockData, nudges: Numeric = 0.0) -> Chances:
    """Let each part in turn add to what the data alone say of a block's steps."""
    log_rates = inputs[0].reshape(-1, *jnp.shape(data.block.spans))
    log_first = jnp.where(data.opening, 0.0, -jnp.inf)
    chances = Chances(log_rates, jnp.where(data.allowed, nudges, -jnp.inf), log_first)
    for contribution, predictors in zip(data.contributions, inputs[1:], strict=True):
        chances = contribution(chances, predictors)
    forced = jnp.where(data.forced, 0.0, -jnp.inf)[:, None]
    return chances._replace(log_first=jnp.where(data.forced.any(), forced, chances.log_first))


def _one_pass(inputs: Inputs, data: BlockData, stiff: bool, wide: bool) -> Pass:
    def total(inputs: Inputs, tally: Array, nudges: Array) -> tuple[Array, Forward]:
        found = forward(
            chances_of(inputs, data, nudges), data.block, data.space, stiff, tally, wide
        )
        return found.terms.sum(), found

    dummies = jnp.zeros(jnp.shape(data.block.entered)), jnp.zeros(data.allowed.shape)
    slopes, found = jax.grad(total, (0, 1, 2), has_aux=True)(inputs, *dummies)
    return Pass(found, *slopes)


@looping_kernel
def gentle_pass(_: None, inputs: Inputs, data: BlockData) -> Pass:
    return _one_pass(inputs, data, stiff=False, wide=False)


@looping_kernel
def wide_pass(_: None, inputs: Inputs, data: BlockData) -> Pass:
    return _one_pass(inputs, data, stiff=False, wide=True)


@looping_kernel
def stiff_pass(_: None, inputs: Inputs, data: BlockData) -> Pass:
    return _one_pass(inputs, data, stiff=True, wide=False)


@looping_kernel
def stay_pass(_: None, inputs: Inputs, data: BlockData) -> Pass:
    (log_rates,), space = inputs, data.space
    by_node = log_rates.reshape(-1, *np.shape(data.block.spans))
    found, slopes, moves = staying(by_node, data.block, space)
    after: Numeric = np.eye(len(space.reported))[:, space.carried] @ found.filtered
    return Pass(found, (slopes.reshape(log_rates.shape),), moves, after)


@looping_kernel
def step_hazards(_: None, inputs: Inputs, data: BlockData) -> tuple[Array, Array]:
    """Give each move's hazard over each step, and that of the other events that a vector loses."""
    chances = chances_of(inputs, data)
    hazards = (
        jnp.exp(chances.log_rates[:, : np.shape(data.block.spans)[0]]) * data.block.spans
    ).sum(axis=1)
    return hazards, other_events(chances, data.block, data.space)[0] + jnp.zeros(())


@matrix_kernel
def inputs_at(vector: Numeric, terms: BlockPredictors) -> Inputs:
    """Give the kernel's inputs: the log rates, and the other parts' predictors."""
    return tuple(
        sum(term.at(vector) for term in of_input) for of_input in terms.joined().predictors
    )


@matrix_kernel
def totals(
    vector: Numeric, terms: BlockPredictors, weights: Numeric, found: Pass
) -> tuple[Numeric, Numeric, Numeric]:
    """Give each chain's log-likelihood, and the weighted sums of the gradient and of the moves."""
    moves, *slopes = terms.weighted(weights, (found.moves, *found.slopes))
    values = sum_by(terms.chain, found.forward.terms, len(weights))
    return values, terms.joined().gradient(vector, tuple(slopes)), moves.sum(axis=1)


@matrix_kernel
def with_products(
    shared: tuple[Numeric, Which], terms: BlockPredictors, weights: Numeric, found: Pass
) -> tuple[Numeric, ...]:
    """Give the `totals`, and three matrices from which an `Evaluation` estimates the information.

    They are the sum of the outer products of the chains' scores; X' diag(slopes) X for the log
    rates; and the sum of the outer products of single records' scores. ``shared`` has the vector of
    values, and the positions of the inputs with `many_records`.
    """
    (vector, many), terms = shared, terms.joined()
    xp = vector.__array_namespace__()
    slopes = terms.weighted(weights, found.slopes)
    scores = sum_by(terms.chain, terms.by_step(vector, slopes).T, len(weights))
    scores = scores / xp.sqrt(xp.where(weights > 0, weights, 1.0))[:, None]
    rates = terms.predictors[0][0]
    nothing = xp.zeros((len(vector),) * 2)
    squares = (xp.nan_to_num(slopes[k] * found.slopes[k]) for k in many)
    of_records = (
        terms.predictors[k][0].gram(vector, x) for k, x in zip(many, squares, strict=True)
    )
    of_rates = rates.gram(vector, slopes[0]) if isinstance(rates, Linear) else nothing
    matrices = scores.T @ scores, of_rates, sum(of_records, nothing)
    return *totals.function(vector, terms, weights, found), *matrices


@matrix_kernel
def by_chain(
    shared: tuple[Numeric, Which], terms: BlockPredictors, chains: Numeric, found: Pass
) -> Numeric:
    """Give a row for each chain, at the vector of values in ``shared``.

    It has the chain's log-likelihood, its derivative in the last channel of each input that
    ``shared`` lists (the random effect), its gradient, and its expected moves.
    """
    (vector, inputs), xp = shared, shared[0].__array_namespace__()
    scores = terms.joined().by_step(vector, found.slopes)
    rows = found.forward.terms, *(found.slopes[k][-1] for k in inputs), scores, found.moves
    return sum_by(terms.chain, xp.vstack(rows).T, len(chains))


@matrix_kernel
def chain_values(_: None, terms: BlockPredictors, chains: Numeric, found: Pass) -> Numeric:
    return sum_by(terms.chain, found.forward.terms, len(chains))


@matrix_kernel
def exposure(
    ends: Numeric, terms: BlockPredictors, weights: Numeric, times: Numeric, spans: Numeric
) -> Numeric:
    """Give the weighted time at risk in equal bins between the ``ends``, and on either side."""
    (spans,) = terms.weighted(weights, (spans,))
    return sum_by(_bin_of(ends, times).ravel(), spans.ravel(), _BINS + 2)


@matrix_kernel
def gram_of_block(
    shared: tuple[Numeric, Numeric, Numeric],
    terms: BlockPredictors,
    weights: Numeric,
    times: Numeric,
    spans: Numeric,
    inputs: Inputs,
) -> Numeric:
    """Give one block's share of `Likelihood.gram`, before that is divided by the time at risk.

    ``shared`` has the vector, the ends of `exposure`, and a weight for each of its bins.
    """
    vector, ends, bin_weights = shared
    xp = weights.__array_namespace__()
    total = 0.0
    spans = terms.weighted(weights, (spans,))[0] * bin_weights[_bin_of(ends, times)]
    for its_terms, channels in zip(terms.joined().predictors, inputs, strict=True):
        by_node = spans.ravel() if channels.shape[1] == spans.size else spans.sum(axis=0)
        total += sum(
            term.gram(vector, xp.broadcast_to(by_node, channels.shape)) for term in its_terms
        )
    return total


def _bin_of(ends: Numeric, times: Numeric) -> Numeric:
    xp, length = ends.__array_namespace__(), ends[1] - ends[0]
    position = (times - ends[0]) / xp.where(length > 0, length, 1.0)
    return xp.clip(xp.ceil(position * _BINS), 0, _BINS + 1).astype(int)
