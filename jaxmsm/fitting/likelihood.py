"""The log-likelihood in continuous time, with its gradient and its information.

The kernel makes one pass over a block: it takes the log rates and the parts' other predictors, and
gives the log-likelihood and its slopes in them. Everything here is sums of such passes, taken back
to the model's values by the chain rule. Use it with 64-bit JAX enabled.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.sparse import csr_array

from jaxmsm.core.compiling import looping_kernel
from jaxmsm.core.continuous.forward import GENTLE, Chances, Forward, StateSpace, forward
from jaxmsm.data.panel import Panel
from jaxmsm.design.matrix import Design
from jaxmsm.fitting.blocks import Data, Laid, Layout
from jaxmsm.fitting.study import arrange
from jaxmsm.process.predictors import Linear
from jaxmsm.process.process import Process

# So many passes are sent to the device before the first result is waited for.
_AHEAD = 2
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
    before, after : [states, steps]
        Likewise the chance of each state before a chain's first step, and after any step.
    """

    forward: Forward
    slopes: tuple[Array, ...]
    moves: Array
    before: Array
    after: Array


def chances_of(inputs: tuple[Array, ...], data: Data, nudges: Any = (0.0, 0.0)) -> Chances:
    """Let each part in turn add to what the data alone say of a block's steps."""
    log_rates = inputs[0].reshape(-1, *jnp.shape(data.block.spans))
    masks = zip((data.allowed, data.opening), nudges, strict=True)
    chances = Chances(log_rates, *(jnp.where(mask, nudge, -jnp.inf) for mask, nudge in masks))
    for contribution, predictors in zip(data.contributions, inputs[1:], strict=True):
        chances = contribution(chances, predictors)
    return chances


def _one_pass(inputs: tuple[Array, ...], data: Data, space: StateSpace, stiff: bool) -> Pass:
    def total(inputs: tuple[Array, ...], nudges: Any, lost: Array) -> tuple[Array, Forward]:
        found = forward(chances_of(inputs, data, nudges), data.block, space, stiff, lost)
        return found.terms.sum(), found

    nudges, lost = (jnp.zeros(data.allowed.shape),) * 2, jnp.zeros(jnp.shape(data.block.at_risk))
    (slopes, (after, before), exposed), found = jax.grad(total, (0, 1, 2), has_aux=True)(
        inputs, nudges, lost
    )
    # The slope in a log rate is the expected moves less the expected hazard.
    moves = slopes[0].reshape(len(lost), -1, lost.shape[1]).sum(axis=1) - exposed
    return Pass(found, slopes, moves, before, after)


@looping_kernel
def gentle_pass(inputs: tuple[Array, ...], data: Data, space: StateSpace) -> Pass:
    return _one_pass(inputs, data, space, stiff=False)


@looping_kernel
def stiff_pass(inputs: tuple[Array, ...], data: Data, space: StateSpace) -> Pass:
    return _one_pass(inputs, data, space, stiff=True)


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The log-likelihood at one vector. ``likelihood`` has steps that suit its hazards there.

    ``outer`` sums the outer products of the chains' scores, which estimates the information
    (Berndt, Hall, Hall and Hausman 1974). That is poor for a move that few make. ``guide`` is
    that less X' diag(slopes in the log rates) X, for the design X, which is exact for such a move.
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

    def on(self, layout: Layout, keeps: bool = True) -> "Likelihood":
        return Likelihood(layout, self.weights, keeps)

    def run(
        self, jobs: Iterable[tuple[Any, Laid, tuple[np.ndarray, ...]]]
    ) -> Iterator[tuple[Any, Pass]]:
        """Make a pass for each tag, block and inputs, and yield the tag with the result."""
        waiting: list[tuple[Any, Pass]] = []
        for tag, laid, inputs in jobs:
            kernel = stiff_pass if laid.stiff else gentle_pass
            waiting.append((tag, kernel(inputs, laid.on_device, self.process.space)))
            if len(waiting) > _AHEAD:
                yield waiting.pop(0)
        yield from waiting

    def passes(self, vector: np.ndarray) -> Iterator[tuple[Laid, Pass]]:
        """Pass over every block. That is right for the likelihood of an `Evaluation` here."""
        blocks = self.layout.blocks if self.keeps else self.layout.make_blocks()
        return self.run((laid, laid, laid.inputs(vector)) for laid in blocks)

    @np.errstate(invalid="ignore", over="ignore")
    def at(self, vector: np.ndarray, matrices: bool = True) -> Evaluation:
        """Evaluate the log-likelihood. Without ``matrices``, leave out `outer` and `guide`."""
        values, fastest = np.zeros(len(self.chain_weights)), np.zeros(len(self.layout.piece) + 1)
        gradient, moves = np.zeros(len(vector)), np.zeros(len(self.process.model.transitions))
        outer, own_share = np.zeros((2, *(len(vector) * matrices,) * 2))
        for laid, found in self.passes(vector):
            values[laid.chains] = laid.members @ np.asarray(found.forward.terms)
            fastest[laid.step] = 0.0 if laid.stiff else found.forward.fastest
            moves += self._weighted(laid, found.moves).sum(axis=1)
            slopes = [self._weighted(laid, each) for each in found.slopes]
            gradient += _gradient(laid, vector, slopes)
            if matrices:
                weights, scores = self.chain_weights[laid.chains], _scores(laid, vector, slopes)
                scores = scores / np.sqrt(np.where(weights > 0, weights, 1.0))[:, None]
                outer += scores.T @ scores
                if isinstance(rates := laid.predictors[0][0], Linear):
                    own_share += rates.gram(vector, slopes[0])
        if not (fastest <= GENTLE).all() and np.isfinite(vector).all():
            by_piece = np.maximum.reduceat(
                fastest[:-1], np.cumsum(self.layout.steps) - self.layout.steps
            )
            return self.on(self.layout.suited(by_piece), self.keeps).at(vector, matrices)
        value = float(self.chain_weights @ np.where(self.chain_weights > 0, values, 0.0))
        return Evaluation(self, value, values, gradient, moves, outer, outer - own_share)

    def _weighted(self, laid: Laid, by_step: Any) -> np.ndarray:
        """Multiply by the chains' weights, such that a chain with none may be impossible."""
        weights, values = self.chain_weights[laid.chains] @ laid.members, np.asarray(by_step)
        weights = np.tile(weights, values.shape[1] // len(weights))
        return np.where(weights > 0, values * weights, 0.0)

    def by_step(self, vector: np.ndarray, read: Callable[[Laid, Pass], Any]) -> list[np.ndarray]:
        """Gather arrays [..., steps] from every block, as [steps, ...] by chain and time."""
        gathered: list[np.ndarray] = []
        for laid, found in self.passes(vector):
            arrays = [np.asarray(array).T for array in read(laid, found)]
            gathered = gathered or [
                np.empty((len(self.layout.piece) + 1, *x.shape[1:])) for x in arrays
            ]
            for whole, array in zip(gathered, arrays, strict=True):
                whole[laid.step] = array
        return [whole[:-1] for whole in gathered]

    def step_matrices(self, vector: np.ndarray) -> np.ndarray:
        """Give what each step multiplies the forward vector by, [steps, hidden, hidden].

        A row comes from a pass in which every step is a chain that starts in that row's state.
        """
        reported = self.process.space.reported
        matrices = np.empty((len(self.layout.piece) + 1, len(reported), len(reported)))
        for laid, (row, state) in product(self.layout.blocks, enumerate(reported)):
            data, only = laid.data, np.arange(len(laid.data.opening))[:, None] == state
            block = data.block._replace(first=np.ones(np.shape(data.block.first), dtype=bool))
            contributions, _ = self.process.at(laid.steps._replace(opens=laid.steps.opens & False))
            alone = replace(
                laid, data=Data(block, data.allowed, only | (data.opening & False), contributions)
            )
            ((_, found),) = self.run([(None, alone, laid.inputs(vector))])
            matrices[laid.step, row] = (
                np.transpose(found.forward.filtered) * np.exp(found.forward.terms)[:, None]
            )
        return matrices[:-1]

    def subject_scores(self, vector: np.ndarray) -> np.ndarray:
        """Give the gradient of each subject's own log-likelihood, [subjects, values]."""
        of_chains, study = np.zeros((len(self.chain_weights), len(vector))), self.study
        for laid, found in self.passes(vector):
            of_chains[laid.chains] = _scores(laid, vector, [*map(np.asarray, found.slopes)])
        return csr_array((np.ones(len(study.member)), (study.subject, study.member))) @ of_chains

    def gram(self, vector: np.ndarray) -> np.ndarray:
        """Give G, such that d' G d is the mean square change in the predictors from a step d.

        The mean is over the time under observation, and the squares of the channels are summed.
        A stretch of time in which few are observed counts for a little more than its share.
        """
        total, exposure, blocks = np.zeros((len(vector),) * 2), 0.0, self.layout.blocks
        edges = np.linspace(*self.study.panel.span, _STRETCHES + 1)
        stretches = [np.searchsorted(edges, laid.steps.times) for laid in blocks]
        each = [self._weighted(laid, laid.data.block.spans) for laid in blocks]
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
        hessian, one_by_one = np.zeros((2, len(vector), len(vector)))
        for laid in self.layout.blocks:
            inputs = laid.inputs(vector)
            ((_, here),) = self.run([(None, laid, inputs)])
            slopes = [self._weighted(laid, each) for each in here.slopes]
            scores, gradient = _scores(laid, vector, slopes), _gradient(laid, vector, slopes)
            jobs = ((rows, laid, _shifted(inputs, *shift)) for shift, rows in _probes(laid))
            for (places, loadings), found in self.run(jobs):
                slopes = [self._weighted(laid, each) for each in found.slopes]
                hessian[places] += loadings.T @ (_scores(laid, vector, slopes) - scores) / _SHIFT

            # Each value of a part that is not linear is moved by itself.
            moved = (
                (k, vector + _SHIFT / scale * (np.arange(len(vector)) == k))
                for k in self.process.nonlinear
            )
            for (k, there), found in self.run((x, laid, laid.inputs(x[1])) for x in moved):
                slopes = [self._weighted(laid, each) for each in found.slopes]
                one_by_one[k] += (_gradient(laid, there, slopes) - gradient) * scale[k] / _SHIFT
        hessian[self.process.nonlinear] = one_by_one[self.process.nonlinear]
        return -(hessian + hessian.T) / 2


def likelihood_of(panel: Panel, design: Design, process: Process) -> Likelihood:
    """Give a study's likelihood, with its own weights and its first steps in time."""
    return Likelihood(Layout.of(arrange(panel, design, process)), panel.weights / panel.unit_weight)


def _gradient(laid: Laid, vector: np.ndarray, slopes: list[np.ndarray]) -> Any:
    inputs = zip(laid.predictors, slopes, strict=True)
    return sum(term.gradient(vector, own) for terms, own in inputs for term in terms)


def _scores(laid: Laid, vector: np.ndarray, slopes: list[np.ndarray]) -> Any:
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
