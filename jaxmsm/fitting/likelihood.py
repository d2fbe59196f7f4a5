"""The log-likelihood in continuous time, with its gradient and its information.

The kernel makes one pass over a block: it takes the log rates and the parts' other predictors, and
gives the log-likelihood and its slopes in them. Everything here is sums of such passes, taken back
to the model's values by the chain rule. Use it with 64-bit JAX enabled.
"""

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import product
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.sparse import csr_array

from jaxmsm.core.compiling import looping_kernel
from jaxmsm.core.continuous.forward import (
    Chances,
    Forward,
    StateSpace,
    forward,
    other_events,
)
from jaxmsm.fitting.blocks import Data, Laid, Layout
from jaxmsm.fitting.runtime import in_threads
from jaxmsm.process.predictors import Linear

_COMPILING = threading.Lock()
# The change in a predictor, for differences of the gradient.
_SHIFT = 2e-7
_STRETCHES, _LEAST_SHARE = 20, 0.2


class Pass(NamedTuple):
    """The forward pass over a block, and what its gradient gives, at each step.

    Attributes
    ----------
    slopes
        In each of the kernel's inputs.
    moves : [transitions, steps]
        The expected number of moves, given all of the chain's records.
    after : [states, steps]
        Likewise the chance of each state after the step.
    """

    forward: Forward
    slopes: tuple[Array, ...]
    moves: Array
    after: Array


def chances_of(inputs: tuple[Array, ...], data: Data, nudges: Any = 0.0) -> Chances:
    """Let each part in turn add to what the data alone say of a block's steps."""
    log_rates = inputs[0].reshape(-1, *jnp.shape(data.block.spans))
    log_first = jnp.where(data.opening, 0.0, -jnp.inf)
    chances = Chances(log_rates, jnp.where(data.allowed, nudges, -jnp.inf), log_first)
    for contribution, predictors in zip(data.contributions, inputs[1:], strict=True):
        chances = contribution(chances, predictors)
    forced = jnp.where(data.forced, 0.0, -jnp.inf)[:, None]
    return chances._replace(log_first=jnp.where(data.forced.any(), forced, chances.log_first))


def _one_pass(inputs: tuple[Array, ...], data: Data, space: StateSpace, stiff: bool) -> Pass:
    def total(inputs: tuple[Array, ...], tally: Array, nudges: Array) -> tuple[Array, Forward]:
        found = forward(chances_of(inputs, data, nudges), data.block, space, stiff, tally)
        return found.terms.sum(), found

    dummies = jnp.zeros(jnp.shape(data.block.entered)), jnp.zeros(data.allowed.shape)
    slopes, found = jax.grad(total, (0, 1, 2), has_aux=True)(inputs, *dummies)
    return Pass(found, *slopes)


@looping_kernel
def gentle_pass(inputs: tuple[Array, ...], data: Data, space: StateSpace) -> Pass:
    return _one_pass(inputs, data, space, stiff=False)


@looping_kernel
def stiff_pass(inputs: tuple[Array, ...], data: Data, space: StateSpace) -> Pass:
    return _one_pass(inputs, data, space, stiff=True)


@looping_kernel
def step_hazards(inputs: tuple[Array, ...], data: Data, space: StateSpace) -> tuple[Array, Array]:
    """Give each move's hazard over each step, and that of the other events that a vector loses."""
    chances = chances_of(inputs, data)
    hazards = (jnp.exp(chances.log_rates) * data.block.spans).sum(axis=1)
    return hazards, other_events(chances, data.block, space)[0] + jnp.zeros(())


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The log-likelihood at one vector. ``likelihood`` has steps that suit its hazards there.

    ``outer`` sums the outer products of the chains' scores, which estimates the information
    (Berndt, Hall, Hall and Hausman 1974). That is poor for a move that few make. ``guide`` is
    that less X' diag(slopes in the log rates) X, for the design X, which is exact for such a move.
    For a part with `many_records` it sums the squares of the records' own scores instead.
    """

    likelihood: "Likelihood"
    value: float
    chain_values: np.ndarray
    gradient: np.ndarray
    moves: np.ndarray
    outer: np.ndarray
    guide: np.ndarray


class Likelihood:
    """One weighting of a layout's subjects. It ``keeps`` the blocks, or each pass makes them."""

    def __init__(self, layout: Layout, weights: np.ndarray, keeps: bool = True) -> None:
        self.layout, self.weights, self.keeps = layout, weights, keeps
        self.study, self.process = layout.study, layout.study.process
        self.chain_weights = layout.study.chain_weights(weights)

    def on(self, layout: Layout, keeps: bool = True) -> Self:
        """Give the same likelihood with other steps in time."""
        other = copy(self)
        other.layout, other.keeps = layout, keeps
        return other

    def weighted(self, weights: np.ndarray) -> Self:
        """Give the same likelihood for other weights of the subjects."""
        other = copy(self)
        other.weights, other.chain_weights = weights, self.study.chain_weights(weights)
        return other

    @property
    def fineness(self) -> Any:
        """What grows when the likelihood is made more accurate."""
        return self.layout.steps.tobytes()

    def integrated(self, at: Evaluation, vector: np.ndarray) -> tuple[Evaluation, float]:
        """Refine any integral over a random effect. Give the evaluation then, and its error."""
        return at, 0.0

    def blocks(self) -> Iterable[Laid]:
        return self.layout.blocks if self.keeps else self.layout.make_blocks()

    def run(self, laid: Laid, inputs: tuple[np.ndarray, ...]) -> Pass:
        """Make one pass over a block."""
        kernel, key = stiff_pass if laid.stiff else gentle_pass, (laid.stiff, len(laid.step))
        if key not in self.study.compiled:
            with _COMPILING:  # Two threads would each compile it.
                kernel(inputs, laid.on_device, self.study.space)
                self.study.compiled.add(key)
        return jax.tree.map(np.asarray, kernel(inputs, laid.on_device, self.study.space))

    def each(self, vector: np.ndarray, read: Callable[[Laid, Pass], Any]) -> Iterator[Any]:
        """Pass over every block, and yield what is ``read`` off it.

        That is right for the likelihood of an `Evaluation` at this vector.
        """
        return in_threads(lambda x: read(x, self.run(x, x.inputs(vector))), self.blocks())

    @np.errstate(invalid="ignore", over="ignore")
    def at(self, vector: np.ndarray, matrices: bool = True) -> Evaluation:
        """Evaluate the log-likelihood. Without ``matrices``, leave out `outer` and `guide`."""
        values, fastest = np.zeros(len(self.chain_weights)), np.zeros(len(self.layout.piece) + 1)

        def sums(laid: Laid, found: Pass) -> list[Any]:
            values[laid.chains] = laid.members @ found.forward.terms
            fastest[laid.step] = 0.0 if laid.stiff else found.forward.fastest
            moves, *slopes = self._weighted(laid, found.moves, *found.slopes)
            outer = own_share = np.zeros((0, 0))
            if not matrices:
                return [gradient_of(laid, vector, slopes), moves.sum(axis=1), outer, outer]
            weights, scores = self.chain_weights[laid.chains], scores_of(laid, vector, slopes)
            scaled = scores / np.sqrt(np.where(weights > 0, weights, 1.0))[:, None]
            outer, rates = scaled.T @ scaled, laid.predictors[0][0]
            own_share = rates.gram(vector, slopes[0]) if isinstance(rates, Linear) else 0 * outer
            guide = outer - own_share
            for which, own in self.process.many_records:
                squares = slopes[which] * found.slopes[which]
                guide[own], guide[:, own] = 0.0, 0.0
                guide += laid.predictors[which][0].gram(vector, np.nan_to_num(squares))
            return [scores.sum(axis=0), moves.sum(axis=1), outer, guide]

        totals = reduce(lambda a, b: [*map(np.add, a, b)], self.each(vector, sums))
        if (gentler := self._gentler(vector, fastest)) is not None:
            return gentler.at(vector, matrices)
        value = float(self.chain_weights @ np.where(self.chain_weights > 0, values, 0.0))
        return Evaluation(self, value, values, *totals)

    def _gentler(self, vector: np.ndarray, fastest: np.ndarray) -> Self | None:
        """Give the likelihood with other steps, if some were too fast for the series."""
        if (fastest <= self.study.space.gentle).all() or not np.isfinite(vector).all():
            return None
        steps = self.layout.steps
        by_piece = np.maximum.reduceat(fastest[:-1], np.cumsum(steps) - steps)
        return self.on(self.layout.suited(by_piece), self.keeps)

    def _weighted(self, laid: Laid, *by_step: Any) -> list[np.ndarray]:
        """Multiply by the chains' weights, such that a chain with none may be impossible."""
        weights = np.append(self.chain_weights[laid.chains], 0.0)[laid.chain]
        each = (np.reshape(x, (-1, len(weights))) for x in by_step)
        return [
            np.where(weights > 0, x * weights, 0.0).reshape(like.shape)
            for x, like in zip(each, by_step, strict=True)
        ]

    def by_step(self, vector: np.ndarray, read: Callable[[Laid, Pass], Any]) -> list[np.ndarray]:
        """Gather arrays [..., steps] from every block, as [steps, ...] by chain and time."""
        gathered: list[np.ndarray] = []
        for step, arrays in self.each(vector, lambda laid, found: (laid.step, read(laid, found))):
            size = len(self.layout.piece) + 1
            gathered = gathered or [np.empty((size, *x.T.shape[1:])) for x in arrays]
            for whole, array in zip(gathered, arrays, strict=True):
                whole[step] = array.T
        return [whole[:-1] for whole in gathered]

    def step_matrices(self, vector: np.ndarray) -> np.ndarray:
        """Give what each step multiplies the forward vector by, [steps, hidden, hidden].

        A row comes from a pass in which every step is a chain that starts in that row's state.
        """
        carried = self.study.space.carried
        matrices = np.empty((len(self.layout.piece) + 1, len(carried), len(carried)))
        for laid, (row, state) in product(self.blocks(), enumerate(carried)):
            block, forced = laid.data.block, np.arange(len(laid.data.forced)) == state
            block = block._replace(first=block.first | True, given=block.given & False)
            alone = replace(laid, data=laid.data._replace(block=block, forced=forced))
            found = self.run(alone, laid.inputs(vector)).forward
            matrices[laid.step, row] = found.filtered.T * np.exp(found.terms)[:, None]
        return matrices[:-1]

    def chain_scores(self, vector: np.ndarray) -> np.ndarray:
        """Give the gradient of each chain's own log-likelihood, [chains, values]."""
        scores = np.zeros((len(self.chain_weights), len(vector)))

        def read(laid: Laid, found: Pass) -> Any:
            return laid.chains, scores_of(laid, vector, found.slopes)

        for chains, own in self.each(vector, read):
            scores[chains] = own
        return scores

    def by_subject(self, of_chains: np.ndarray) -> np.ndarray:
        """Sum values or scores over each subject's chains."""
        study = self.study
        return csr_array((np.ones(len(study.member)), (study.subject, study.member))) @ of_chains

    def subject_scores(self, vector: np.ndarray) -> np.ndarray:
        """Give the gradient of each subject's own log-likelihood, [subjects, values]."""
        return self.by_subject(self.chain_scores(vector))

    def gram(self, vector: np.ndarray) -> np.ndarray:
        """Give G, such that d' G d is the mean square change in the predictors from a step d.

        The mean is over the time under observation, and the squares of the channels are summed.
        A stretch of time in which few are observed counts for a little more than its share.
        """
        total, exposure, blocks = np.zeros((len(vector),) * 2), 0.0, self.layout.blocks
        edges = np.linspace(*self.study.panel.span, _STRETCHES + 1)
        stretches = [np.searchsorted(edges, laid.steps.times) for laid in blocks]
        each = [self._weighted(laid, laid.data.block.spans)[0] for laid in blocks]
        seen: Any = sum(
            np.bincount(k.ravel(), x.ravel(), _STRETCHES + 2)
            for k, x in zip(stretches, each, strict=True)
        )
        # The long way out to a stray time would swamp all the rest, and counts for nothing.
        counts = np.pad(
            1 + _LEAST_SHARE * seen[1:-1].mean() / (seen[1:-1] + 1e-3 * seen[1:-1].mean()), 1
        )
        for laid, stretch, spans in zip(blocks, stretches, each, strict=True):
            spans = spans * counts[stretch]
            exposure += spans.sum()
            for terms, inputs in zip(laid.predictors, laid.inputs(vector), strict=True):
                weights = spans.ravel() if inputs.shape[1] == spans.size else spans.sum(axis=0)
                total += sum(
                    term.gram(vector, np.broadcast_to(weights, inputs.shape)) for term in terms
                )
        return total / exposure

    @np.errstate(invalid="ignore", over="ignore")
    def information(self, vector: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """Give minus the Hessian, by differences of the exact gradient.

        Chains are independent, so one pass can shift each in a direction of its own. Along a short
        chain, a predictor's functions span only a few directions, however many values there are.
        ``scale`` is about how far a unit of each value moves the predictors.
        """
        nonlinear = self.process.nonlinear

        def jobs() -> Iterator[Callable[[], Any]]:
            """Each gives some rows of the Hessian, and what to add to them."""
            bases = self.each(vector, lambda laid, found: (laid, found.slopes, [*_probes(laid)]))
            for laid, slopes, probes in bases:
                inputs, slopes = laid.inputs(vector), self._weighted(laid, *slopes)
                for shift, rows in probes:
                    yield partial(probed, laid, _shifted(inputs, *shift), slopes, *rows)
                for k in nonlinear:
                    yield partial(moved, laid, gradient_of(laid, vector, slopes), k)

        def probed(laid: Laid, inputs: Any, slopes: Any, places: Any, loadings: Any) -> Any:
            there = self._weighted(laid, *self.run(laid, inputs).slopes)
            changes = scores_of(laid, vector, [*map(np.subtract, there, slopes)])
            return places, loadings.T @ changes / _SHIFT

        def moved(laid: Laid, gradient: np.ndarray, k: int) -> Any:
            """Each value of a part that is not linear is moved by itself."""
            there = vector + _SHIFT / scale * (np.arange(len(vector)) == k)
            slopes = self._weighted(laid, *self.run(laid, laid.inputs(there)).slopes)
            return k, (gradient_of(laid, there, slopes) - gradient) * scale[k] / _SHIFT

        hessian = np.zeros((len(vector), len(vector)))
        for rows, change in in_threads(lambda job: job(), jobs()):
            hessian[rows] += change
        return -(hessian + hessian.T) / 2


def gradient_of(laid: Laid, vector: np.ndarray, slopes: Sequence[Any]) -> Any:
    """Take a block's slopes in the kernel's inputs to the vector."""
    inputs = zip(laid.predictors, slopes, strict=True)
    return sum(term.gradient(vector, own) for terms, own in inputs for term in terms)


def scores_of(laid: Laid, vector: np.ndarray, slopes: Sequence[Any]) -> Any:
    """Give each chain's share of `gradient_of`."""
    inputs = zip(laid.predictors, slopes, strict=True)
    return sum(term.scores(vector, own, laid.members) for terms, own in inputs for term in terms)


def _probes(
    laid: Laid,
) -> Iterator[tuple[tuple[int, int, np.ndarray], tuple[np.ndarray, np.ndarray]]]:
    """Yield the shifts that together make up every linear predictor's response to its values.

    Each has its input, its channel and its size at every node. With it come the values that it
    stands in for, and how much of it each of those makes in each chain, [chains, values].
    """
    for which, terms in enumerate(laid.predictors):
        for term in (term for term in terms if isinstance(term, Linear)):
            for channels, field, loadings in term.directions(laid.members):
                for channel in channels:
                    own = term.places[:, channel] >= 0
                    yield (
                        (which, channel, _SHIFT * field),
                        (term.places[own, channel], loadings[:, own]),
                    )


def _shifted(
    inputs: tuple[np.ndarray, ...], which: int, channel: int, shift: np.ndarray
) -> tuple[np.ndarray, ...]:
    changed = inputs[which].copy()
    changed[channel] += shift
    return *inputs[:which], changed, *inputs[which + 1 :]
