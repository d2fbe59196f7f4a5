"""The EM algorithms of Gomon and Putter (2024), as one loop on the device.

Each turn takes an M-step from `updates`, and makes a pass over the data. That pass is the next
E-step, and also gives the log-likelihood, the KKT violation and whether to stop.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxmsm.core.discrete import kkt
from jaxmsm.core.discrete.graph import Graph
from jaxmsm.core.discrete.likelihood import Matrices, PackedData, sweep
from jaxmsm.core.discrete.updates import Update

CRITERIA = ("kkt", "intensity", "likelihood", "reduced_gradient")
RUNNING, CONVERGED, OUT_OF_ITERATIONS, NOT_FINITE = range(4)


class Estimate(NamedTuple):
    """Matrices M, and their E-step: the gradient G, and each cell's number at risk Y."""

    matrices: Matrices
    gradient: Matrices
    at_risk: Matrices
    log_likelihood: Float[Array, ""]
    violation: Float[Array, ""]


def e_step(matrices: Matrices, data: PackedData, graph: Graph, n: ArrayLike) -> Estimate:
    value, gradient, _ = sweep(matrices, data)
    value, at_risk = kkt.on_simplex(matrices, value, gradient, graph)
    violation = kkt.residuals(matrices, gradient - at_risk, at_risk, n).max()
    return Estimate(matrices, gradient, at_risk, value, violation)


def _distance(criterion: str, old: Estimate, new: Estimate, graph: Graph, tol: ArrayLike) -> Array:
    """What must fall to ``tol``."""
    if criterion == "intensity":
        return jnp.abs(graph.split(new.matrices - old.matrices)[0]).max()
    if criterion == "likelihood":
        return jnp.abs(new.log_likelihood - old.log_likelihood)
    if criterion == "reduced_gradient":
        reduced_gradient = new.gradient - new.at_risk
        return kkt.largest_reduced_gradient(new.matrices, reduced_gradient, new.at_risk, graph, tol)
    return new.violation


@jax.tree_util.register_static
@dataclass(frozen=True)
class Method:
    """An M-step, and the name of the rule that stops it."""

    update: Update
    criterion: str


class State(NamedTuple):
    """The last finite estimate, after ``n_iter`` updates. Before the first E-step, that is -1.

    ``history`` has the latest log-likelihoods and violations, in row ``n_iter`` modulo its length.
    """

    estimate: Estimate
    n_iter: Int[Array, ""]
    status: Int[Array, ""]
    history: Float[Array, "latest 2"]


def start(matrices: Matrices, latest: int, zeros: Callable[..., Any] = jnp.zeros) -> State:
    """Give the state before the first E-step. With NumPy's ``zeros``, nothing is compiled."""
    estimate = Estimate(matrices, *(zeros(shape) for shape in [matrices.shape] * 2 + [()] * 2))
    return State(estimate, zeros((), int) - 1, zeros((), int) + RUNNING, zeros((latest, 2)))


def run(
    state: State,
    data: PackedData,
    graph: Graph,
    n: ArrayLike,
    method: Method,
    tol: ArrayLike,
    max_iter: ArrayLike,
    pause_at: ArrayLike,
) -> State:
    """Update until there is a reason to stop, or the count reaches ``pause_at``.

    An update that is not finite is not taken. The start is judged only if no update is allowed,
    and only by the KKT conditions.
    """

    def turn(state: State) -> State:
        old, first = state.estimate, state.n_iter < 0
        updated = method.update(old.matrices, old.gradient, graph, n)
        new = e_step(jnp.where(first, old.matrices, updated), data, graph, n)
        finite = jnp.isfinite(new.log_likelihood) & ~jnp.isnan(new.violation)
        judged = ~first | (max_iter == 0) & (method.criterion == "kkt")
        met = judged & (_distance(method.criterion, old, new, graph, tol) <= tol)
        n_iter = state.n_iter + (finite | first)
        status = jnp.where(met, CONVERGED, jnp.where(n_iter < max_iter, RUNNING, OUT_OF_ITERATIONS))
        new = jax.tree.map(lambda a, b: jnp.where(finite | first, a, b), new, old)
        row = jnp.stack([new.log_likelihood, new.violation])
        history = state.history.at[n_iter % len(state.history)].set(row)
        return State(new, n_iter, jnp.where(finite, status, NOT_FINITE).astype(int), history)

    return jax.lax.while_loop(
        lambda state: (state.status == RUNNING) & (state.n_iter < pause_at), turn, state
    )
