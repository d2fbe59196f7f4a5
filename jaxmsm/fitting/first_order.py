"""Maximise a penalised likelihood with any optax optimiser.

It minimises the loss for one subject, -(log-likelihood - penalty) / subjects, over the user's own
pytree, so that learning rates carry over between studies and masks can name parameters. The
value and the gradient come from the same passes as in `search`, on all the data or on a batch. An
optimiser that searches along a line also gets the loss as a JAX function, and the value and the
gradient with which its search ends then serve for the next update.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import TYPE_CHECKING, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from jaxmsm.arrays import Floats, Numeric, PyTree
from jaxmsm.core.compiling import Kernel, looping_kernel
from jaxmsm.errors import ModelError
from jaxmsm.fitting import boundaries, halving
from jaxmsm.fitting.batches import Weighted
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
    """Update until no score per subject exceeds ``tol``. Replicates share one, and its kernel.

    With a ``batch_size``, the scores are judged on all the data after each epoch.
    """

    optimizer: "optax.GradientTransformation"
    batch_size: int | None = None
    seed: int | None = None

    def __call__(
        self, search: Search, first: Point, observe: Callable[[Point], None] | None = None
    ) -> Solution[Point]:
        steps = (_OnAll if self.batch_size is None else _OnBatches)(self, first, search)
        rounds = -(-search.max_iter // steps.in_a_round)
        judged = _judged(steps, search, first)
        return iterate(next(judged), judged, finished, rounds, observe)


def _as_tree(family: Custom, vector: jax.Array) -> PyTree:
    """Give the user's pytree, in a pair with the other parts' values if there are any."""
    size = len(family.start)
    params = family.tree.of(vector[:size], only_numbers=True)
    return params if len(vector) == size else (params, vector[size:])


def _line_searches(state: PyTree) -> list[PyTree]:
    import optax

    kinds = optax.ScaleByZoomLinesearchState, optax.ScaleByBacktrackingLinesearchState
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, kinds))
    return [node for node in nodes if isinstance(node, kinds)]


@lru_cache(maxsize=1)
def _kernel(minimiser: Minimiser, family: Custom) -> Kernel:
    import optax

    optimizer = optax.with_extra_args_support(minimiser.optimizer)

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
        ends = [(x.value, x.grad) for x in _line_searches(state) if x.grad is not None]
        reached = -n * ravel_pytree(ends[-1])[0] if ends else None
        return ravel_pytree(change)[0], state, reached

    return update


class _OnAll:
    """The optimiser's state. A round is one update, on all the data."""

    in_a_round = 1

    def __init__(self, minimiser: Minimiser, first: Point, search: Search) -> None:
        family = first.process.family
        self.search, self.count = search, 0
        self.kernel = _kernel(minimiser, family)
        self.state = minimiser.optimizer.init(_as_tree(family, jnp.asarray(first.vector)))
        self.data: tuple[Likelihood | None, PyTree] = None, None
        self.trusted = first.constraints.prior is None

    def update(self, point: Point, local: PyTree, data: PyTree, n: float) -> tuple[Floats, Numeric]:
        """Give the next vector, and what any line search reached."""
        arguments = point.vector, point.objective, point.full_score, local, data, n
        change, self.state, reached = self.kernel(self.state, *arguments)
        moved, process = point.vector + np.asarray(change) * point.free, point.process
        vector = np.where(point.free, moved.clip(process.floors, process.ceilings), moved)
        self.count += 1
        self.trusted &= bool(point.free.all() and (vector == moved).all())
        return vector, reached

    @property
    def checks_steps(self) -> bool:
        """Such a search may never end, so the steps in time are checked along the way too."""
        return is_power_of_two(self.count) and self.count >= 256

    def round(self, point: Point) -> Point:
        if self.data[0] is not point.likelihood:
            self.data = point.likelihood, PureLikelihood.of(point.likelihood)
        vector, reached = self.update(point, _local(point), self.data[1], point.n_subjects)
        near = _from_line_search(point, vector, reached) if self.trusted else None
        # Evaluate afresh at powers of two, at convergence and at the last update.
        checked = is_power_of_two(self.count) or self.count == self.search.max_iter
        if not (near is None or near.violation <= self.search.tol or checked):
            return near
        point = point.moved_to(vector, matrices=False)
        # An optimiser may change a step after its search, whose end is then of no use.
        self.trusted = near is not None and math.isclose(near.at.value, point.at.value)
        return point


class _OnBatches(_OnAll):
    """A round is an epoch: an update on each batch, in a new order."""

    def __init__(self, minimiser: Minimiser, first: Point, search: Search) -> None:
        super().__init__(minimiser, first, search)
        if _line_searches(self.state):
            raise ModelError(
                "A line search needs all the data. Leave out batch_size, or use an optimizer such "
                "as optax.adam."
            )
        if not first.likelihood.separable or first.likelihood.layout.place.mesh is not None:
            raise ModelError("batch_size does not go with a frailty or `devices`. Leave one out.")
        self.size, self.rng = cast(int, minimiser.batch_size), np.random.default_rng(minimiser.seed)
        self.in_a_round = -(-len(first.likelihood.weights) // self.size)

    @property
    def checks_steps(self) -> bool:
        """The noise of batches dwarfs the steps' error, and other steps would compile again."""
        return self.count == self.search.max_iter

    def round(self, point: Point) -> Point:
        if self.data[0] is None or self.data[0].layout.fewest is not point.likelihood.layout.fewest:
            self.data = None, None  # The earlier batches' memory is free for these.
            self.data = point.likelihood, Weighted.each(point.likelihood, self.size, self.rng)
        vector, n = point.vector, point.n_subjects
        for number in self.rng.permutation(self.in_a_round)[: self.search.max_iter - self.count]:
            value, gradient = self.data[1][number].at(vector)
            at = replace(point.at, value=value, gradient=gradient)
            moved = self.update(replace(point, vector=vector, at=at), None, None, n)[0]
            vector = point.constraints.solved(moved)
        return point.moved_to(vector, matrices=False)


def _judged(steps: _OnAll, search: Search, point: Point) -> Iterator[Point]:
    """Yield the start, and then the point after each round."""
    held, rounds = point.held, 0
    while True:
        if is_power_of_two(rounds) and len(point.vector) <= MOST_FOR_MATRICES:
            point = replace(point, scale=np.sqrt(np.diag(metric_at(point))))
        converged = rounds > 0 and point.violation <= search.tol
        if converged or steps.checks_steps:
            finer, error = point.likelihood, np.nan
            if search.checks_steps:
                finer, error = halving.refine(point.at, point.vector)
            if finer is not point.likelihood:
                point = point.on(finer)
                continue
            point = replace(point, step_error=error if converged else None)
        yield point
        point, rounds = steps.round(point), rounds + 1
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
