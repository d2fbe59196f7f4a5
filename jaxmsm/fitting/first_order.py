"""Maximise a penalised likelihood with any optax optimiser.

It minimises the loss for one subject, -(log-likelihood - penalty) / subjects, over the user's own
pytree, so that learning rates carry over between studies and masks can name parameters. Every
update sees all the data. The value and the gradient come from the same passes as in `search`. An
optimiser that searches along a line also gets the loss as a JAX function, and the value and the
gradient with which its search ends then serve for the next update.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxmsm.arrays import Numeric, PyTree
from jaxmsm.core.compiling import Kernel, looping_kernel
from jaxmsm.fitting import boundaries, halving
from jaxmsm.fitting.likelihood import Likelihood
from jaxmsm.fitting.loop import Solution, iterate
from jaxmsm.fitting.objective import MOST_FOR_MATRICES, Point
from jaxmsm.fitting.pure import PureLikelihood
from jaxmsm.fitting.search import Search, finished
from jaxmsm.fitting.trust_region import is_power_of_two, metric_at
from jaxmsm.process.custom import Custom

if TYPE_CHECKING:
    import optax


@dataclass(frozen=True, eq=False)
class Minimiser:
    """Update until no score per subject exceeds ``tol``. Replicates share one, and its kernel."""

    optimizer: "optax.GradientTransformation"

    def __call__(
        self, search: Search, first: Point, observe: Callable[[Point], None] | None = None
    ) -> Solution[Point]:
        updates = _updates(self, search, first)
        return iterate(next(updates), updates, finished, search.max_iter, observe)


def _as_tree(family: Custom, vector: jax.Array) -> PyTree:
    """Give the user's pytree, in a pair with the other parts' values if there are any."""
    size = len(family.start)
    params = family.tree.of(vector[:size], only_numbers=True)
    return params if len(vector) == size else (params, vector[size:])


@lru_cache(maxsize=1)
def _kernel(minimiser: Minimiser, family: Custom) -> Kernel:
    import optax

    optimizer = optax.with_extra_args_support(minimiser.optimizer)
    searches = optax.ScaleByZoomLinesearchState, optax.ScaleByBacktrackingLinesearchState

    @looping_kernel
    def update(
        state: PyTree,
        vector: jax.Array,
        objective: jax.Array,
        gradient: jax.Array,
        local: PyTree,
        data: PureLikelihood,
        n: jax.Array,
    ) -> PyTree:
        def loss(tree: PyTree) -> jax.Array:
            return -_objective(family, ravel_pytree(tree)[0], vector, local, data) / n

        slope = _as_tree(family, -gradient / n)
        extras = {"value": -objective / n, "grad": slope, "value_fn": loss}
        change, state = optimizer.update(slope, state, _as_tree(family, vector), **extras)
        nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, searches))
        ends = [(x.value, x.grad) for x in nodes if isinstance(x, searches) and x.grad is not None]
        reached = -n * ravel_pytree(ends[-1])[0] if ends else None
        return ravel_pytree(change)[0], state, reached

    return update


def _updates(minimiser: Minimiser, search: Search, point: Point) -> Iterator[Point]:
    """Yield the start, and then each update."""
    process, held = point.process, point.held
    family, n, count = process.family, point.n_subjects, 0
    update = _kernel(minimiser, family)
    state = minimiser.optimizer.init(_as_tree(family, jnp.asarray(point.vector)))
    stacked: tuple[Likelihood | None, PureLikelihood | None] = None, None
    trusted = point.constraints.prior is None
    while True:
        power_of_two = is_power_of_two(count)
        if power_of_two and len(point.vector) <= MOST_FOR_MATRICES:
            point = replace(point, scale=np.sqrt(np.diag(metric_at(point))))
        converged = count > 0 and point.violation <= search.tol
        # Such a search may never end, so the steps in time are checked along the way too.
        if converged or (power_of_two and count >= 256):
            finer, error = point.likelihood, np.nan
            if search.checks_steps:
                finer, error = halving.refine(point.at, point.vector)
            if finer is not point.likelihood:
                point = point.on(finer)
                continue
            point = replace(point, step_error=error if converged else None)
        yield point
        if stacked[0] is not point.likelihood:
            stacked = point.likelihood, PureLikelihood.of(point.likelihood)
        arguments = point.vector, point.objective, point.full_score, _local(point), stacked[1], n
        change, state, reached = update(state, *arguments)
        moved = point.vector + np.asarray(change) * point.free
        count = count + 1
        vector = np.where(point.free, moved.clip(process.floors, process.ceilings), moved)
        trusted &= bool(point.free.all() and (vector == moved).all())
        near = _from_line_search(point, vector, reached) if trusted else None
        # Evaluate afresh at powers of two, at convergence and at the last update.
        checked = is_power_of_two(count) or count == search.max_iter
        if near is None or near.violation <= search.tol or checked:
            point = point.moved_to(vector, matrices=False)
            # An optimiser may change a step after its search, whose end is then of no use.
            trusted = near is not None and math.isclose(near.at.value, point.at.value)
        else:
            point = near
        point = replace(point, held=held | boundaries.pressed(point))


def _from_line_search(point: Point, vector: np.ndarray, reached: Numeric) -> Point | None:
    """Give the point from the objective and the gradient that a line search has ``reached``."""
    if reached is None or not np.isfinite(reached).all():
        return None
    objective, gradient = np.split(np.asarray(reached), [1])
    value = float(objective[0] + sum(x.value(vector) for x in point.penalties))
    gradient = gradient + sum(x.gradient(vector) for x in point.penalties)
    at = replace(point.at, value=value, gradient=gradient)
    return replace(point, vector=vector, at=at, step_error=None)


def _local(point: Point) -> PyTree:
    """Give any constraints and priors as they are near this point: linear, and quadratic."""
    prior, vector = point.constraints.prior, point.vector
    tangent = None if point.constraints.free.all() else point.constraints.tangent(vector)
    if prior is None:
        return tangent, None
    return tangent, (prior.value(vector), prior.gradient(vector), prior.hessian(vector, False))


def _objective(
    family: Custom, vector: jax.Array, near: jax.Array, local: PyTree, data: PureLikelihood
) -> jax.Array:
    tangent, prior = local
    vector = vector if tangent is None else near + tangent @ (vector - near)

    total, step = data(vector), vector - near
    if (penalty := family.penalty_function) is not None:
        total -= penalty(vector[: len(family.start)])
    return total if prior is None else total - prior[0] - step @ (prior[1] + prior[2] @ step / 2)
