"""The log-likelihood in continuous time, summed over blocks. Use it with 64-bit JAX enabled."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.linalg import block_diag
from scipy.sparse import csr_array

from jaxmsm.core.continuous import derivatives
from jaxmsm.core.continuous.derivatives import Intensities, Process
from jaxmsm.core.continuous.forward import Block
from jaxmsm.core.continuous.study import Inputs, Study

# So many blocks are sent to the device before the first result is waited for.
_AHEAD = 16
# A few chains have a few scores, whose outer products miss most of what long histories show.
_CHAINS_A_PARAMETER, _LONG = 3, 30


@dataclass(frozen=True, eq=False)
class Layout:
    """A study with so many ``steps`` in each piece. Its blocks stay on the device for refits."""

    study: Study
    inputs: Inputs
    steps: np.ndarray

    @cached_property
    def blocks(self) -> list[tuple[Block, np.ndarray]]:
        made = self.study.blocks(self.steps, self.inputs)
        return [(jax.device_put(block), chains) for block, chains in made]

    def __reduce__(self) -> tuple[Any, ...]:
        # A worker would unpickle the device's arrays in single precision.
        return Layout, (self.study, self.inputs, self.steps)


class Slopes(NamedTuple):
    """The log-likelihood and its gradient, the scores' outer products and the expected moves.

    Where chains are few and long, minus the Hessian, made positive, stands in for those products.
    """

    value: float
    gradient: np.ndarray
    outer: np.ndarray
    moves: np.ndarray


class Likelihood:
    """One weighting of a layout's subjects."""

    def __init__(self, layout: Layout, rates: Intensities, weights: np.ndarray) -> None:
        self.layout, self.rates, self.weights = layout, rates, weights
        self.chain_weights = layout.study.chain_weights(weights)
        self.process = self.process_of(rates)
        padded = np.append(self.chain_weights, 0.0)
        self.parts = [(block, jax.device_put(padded[chains])) for block, chains in layout.blocks]

    def process_of(self, rates: Intensities) -> Process:
        study = self.layout.study
        return jax.device_put(Process(rates, study.incidence, study.recording))

    def with_logits(self, parameters: np.ndarray) -> np.ndarray:
        """Add the starting logits of any recording to the parameters of the intensities."""
        return np.pad(parameters, (0, self.layout.study.n_logits))

    def _each(self, kernel: Any, parameters: np.ndarray, model: Any, parts: Iterable) -> Iterator:
        waiting, point = [], jax.device_put(parameters)
        for part in parts:
            waiting.append(kernel(point, model, *part))
            if len(waiting) > _AHEAD:
                yield waiting.pop(0)
        yield from waiting

    def _sum(self, kernel: Any, parameters: np.ndarray, model: Any) -> np.ndarray:
        with np.errstate(invalid="ignore", over="ignore"):
            return sum(map(np.asarray, self._each(kernel, parameters, model, self.parts)))  # type: ignore[return-value]

    def value_and_gradient(self, parameters: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Give the log-likelihood, its gradient, and the expected moves along each transition."""
        total = self._sum(derivatives.value_and_gradient, parameters, self.process)
        return float(total[0]), *np.split(total[1:], [len(parameters)])  # type: ignore[return-value]

    def slopes(self, parameters: np.ndarray) -> Slopes:
        totals: list[Any] = [0.0] * len(Slopes._fields)
        with np.errstate(invalid="ignore", over="ignore"):
            for scores in self._each(derivatives.scores, parameters, self.process, self.parts):
                totals = [a + np.asarray(b) for a, b in zip(totals, scores, strict=False)]
        slopes = Slopes(float(totals[0]), *totals[1:])
        chains, pieces = np.count_nonzero(self.chain_weights), len(self.layout.steps)
        if chains >= _CHAINS_A_PARAMETER * len(parameters) or pieces < _LONG * chains:
            return slopes
        information = self.information(parameters)
        if not np.isfinite(information).all():
            return slopes
        strengths, axes = np.linalg.eigh(information)
        return slopes._replace(outer=axes * np.abs(strengths) @ axes.T)

    def subject_scores(self, parameters: np.ndarray) -> np.ndarray:
        """Give the gradient of each subject's own log-likelihood, [subjects, parameters]."""
        study = self.layout.study
        of_chains = np.zeros((len(self.chain_weights) + 1, len(parameters)))
        each = self._each(derivatives.scores, parameters, self.process, self.parts)
        for (_, chains), scores in zip(self.layout.blocks, each, strict=True):
            of_chains[chains] = scores.chain_scores
        runs = csr_array((np.ones(len(study.member)), (study.subject, study.member)))
        return runs @ of_chains[:-1]

    def information(self, parameters: np.ndarray, rates: Intensities | None = None) -> np.ndarray:
        """Give minus the Hessian, in the parameters of other ``rates`` if there are any."""
        process = self.process if rates is None else self.process_of(rates)
        hessian = self._sum(derivatives.hessian, parameters, process)
        return -(hessian + hessian.T) / 2

    def gram(self, parameters: np.ndarray, log_rates: Intensities) -> np.ndarray:
        """Give G, such that d' G d is the mean square change in the log intensities of a step d.

        A change in a logit counts as the same change in a log intensity.
        """
        pieces, count = self.layout.study.pieces, self.layout.study.n_logits
        exposure = (pieces.right - pieces.left) @ self.chain_weights[pieces.chain]
        own = parameters[: len(parameters) - count]
        gram = self._sum(derivatives.gram, own, jax.device_put(log_rates)) / exposure
        return block_diag(gram, np.eye(count))

    def step_matrices(self, parameters: np.ndarray) -> np.ndarray:
        """Give the matrix of every step, in order of chain and time: [steps, states, states]."""
        blocks = ((block,) for block, _ in self.parts)
        each = self._each(derivatives.matrices, parameters, self.process, blocks)
        places = self.layout.study.places(self.layout.steps)[0]
        return np.concatenate([np.moveaxis(np.asarray(stack), 2, 0) for stack in each])[places]

    def chain_values(self, parameters: np.ndarray, steps: np.ndarray | None = None) -> np.ndarray:
        """Give each chain's log-likelihood. Blocks for other ``steps`` are made and not kept."""
        study, values = self.layout.study, np.zeros(len(self.chain_weights) + 1)
        blocks = self.layout.blocks if steps is None else study.blocks(steps, self.layout.inputs)
        for block, chains in blocks:
            values[chains] = derivatives.chain_values(parameters, self.process, block)
        return values[:-1]

    def value(self, parameters: np.ndarray) -> float:
        counted = self.chain_weights > 0
        return float(self.chain_values(parameters)[counted] @ self.chain_weights[counted])
