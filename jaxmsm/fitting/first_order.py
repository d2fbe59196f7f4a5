"""Maximise a penalised likelihood with any optax optimiser.

It minimises the loss for one subject, -(log-likelihood - penalty) / subjects, over the user's own
pytree, so that learning rates carry over between studies and masks can name parameters. Every
update sees all the data.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxmsm.core.compiling import looping_kernel
from jaxmsm.core.continuous import derivatives
from jaxmsm.fitting.likelihood import Likelihood, Slopes
from jaxmsm.fitting.loop import Solution, iterate
from jaxmsm.fitting.search import Point, Search

# A matrix with a row for each of more parameters than this takes too long.
MOST_FOR_MATRICES = 1000


class Descent(NamedTuple):
    """An optimiser, the pytree that it is to see, and the penalty as a JAX function of a vector."""

    optimizer: Any
    as_tree: Callable[[jax.Array], Any]
    penalty: Callable[[jax.Array], jax.Array]


def minimise(
    descent: Descent,
    search: Search,
    start: np.ndarray,
    observe: Callable[[Point], None] | None = None,
) -> Solution[Point]:
    """Update until no score per subject exceeds ``tol``."""
    updates = _updates(search, descent, start)

    def met(_: Point | None, point: Point) -> bool:
        return point.step_error is not None

    return iterate(next(updates), updates, met, search.max_iter, observe)


def _updates(search: Search, descent: Descent, parameters: np.ndarray) -> Iterator[Point]:
    """Yield the start, and then each update."""
    import optax

    if count := search.likelihood.layout.study.n_logits:
        descent = _with_logits(descent, count)
    optimizer, likelihood = optax.with_extra_args_support(descent.optimizer), search.likelihood
    update = looping_kernel(_update(descent._replace(optimizer=optimizer), likelihood))
    state, data = optimizer.init(descent.as_tree(jnp.asarray(parameters))), _stacked(likelihood)
    scale, count = np.ones(len(parameters)), 0
    while True:
        doubled = count & (count - 1) == 0
        if doubled and len(parameters) <= MOST_FOR_MATRICES:
            scale = np.sqrt(np.diag(search.metric(parameters)))
        following, next_state, value, gradient, moves = update(parameters, state, data)
        slopes = Slopes(float(value), np.asarray(gradient), np.zeros((0, 0)), np.asarray(moves))
        point = Point(parameters, slopes, likelihood, search.penalty, scale)
        level = count > 0 and point.violation <= search.tol
        # Such a search may never end, so the steps in time are checked along the way too.
        if level or (doubled and count >= 256):
            finer, error = search.refine(likelihood, parameters)
            if finer is not likelihood:
                likelihood, data = finer, _stacked(finer)
                continue
            point = replace(point, step_error=error if level else None)
        yield point
        parameters, state, count = np.asarray(following), next_state, count + 1


def _with_logits(descent: Descent, count: int) -> Descent:
    """Show the optimiser a pair: the user's pytree, and the logits of the recording."""
    return Descent(
        descent.optimizer,
        lambda vector: (descent.as_tree(vector[:-count]), vector[-count:]),
        lambda vector: descent.penalty(vector[:-count]),
    )


def _stacked(likelihood: Likelihood) -> Any:
    return jax.tree.map(lambda *arrays: jnp.stack(arrays), *likelihood.parts)


def _update(descent: Descent, likelihood: Likelihood) -> Callable[..., Any]:
    process, n = likelihood.process, likelihood.weights.sum()
    no_tally = np.ones(np.shape(process.incidence.moves)[2])

    def update(parameters: jax.Array, state: Any, data: Any) -> tuple[Any, ...]:
        def log_likelihood(point: jax.Array, tally: Any) -> jax.Array:
            def one(part: Any) -> jax.Array:
                block, weights = part
                return derivatives.log_likelihood(point, process, block, weights, tally)

            return jax.lax.map(jax.checkpoint(one), data).sum()

        def loss(tree: Any) -> jax.Array:
            point = ravel_pytree(tree)[0]
            return (descent.penalty(point) - log_likelihood(point, no_tally)) / n

        value, (gradient, moves) = jax.value_and_grad(log_likelihood, (0, 1))(parameters, no_tally)
        penalty, pull = jax.value_and_grad(descent.penalty)(parameters)
        slope = descent.as_tree((pull - gradient) / n)
        extras = {"value": (penalty - value) / n, "grad": slope, "value_fn": loss}
        change, state = descent.optimizer.update(
            slope, state, descent.as_tree(parameters), **extras
        )
        return parameters + ravel_pytree(change)[0], state, value, gradient, moves

    return update
