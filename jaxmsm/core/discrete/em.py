"""The EM algorithms of Gomon and Putter (2024), as one loop on the device.

Each turn takes an M-step, and makes a pass over the data. That pass is the next
E-step, and also gives the log-likelihood, the KKT violation and whether to stop.

An M-step takes the matrices M and the gradient G of the observed log-likelihood. The expected
number of moves is ``d = M ⊙ G``, and the expected number at risk Y is d's row sum.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxmsm.arrays import Numeric
from jaxmsm.core.discrete import kkt
from jaxmsm.core.discrete.graph import Graph, Matrices, ratio
from jaxmsm.core.discrete.likelihood import PackedData, sweep

Update = Callable[[Numeric, Numeric, Graph, Numeric], Numeric]


def uniform(graph: Graph, n_bins: int) -> Numeric:
    """Give jumps of ``1 / bins``, or less where that would leave a state no chance to stay."""
    ones = np.ones((graph.n_transitions, n_bins))
    return ones / np.maximum(n_bins, graph.sum_exits(ones)[graph.source] + 1)


def multinomial(matrices: Numeric, gradient: Numeric, graph: Graph, n: Numeric) -> Numeric:
    """Update to ``d / Y``, which also solves the linear system of the canonical likelihood."""
    return graph.normalised(matrices * gradient)


def multinoulli(matrices: Numeric, gradient: Numeric, graph: Graph, n: Numeric) -> Numeric:
    """Update to ``d / n``, which solves the multinoulli likelihood's linear system."""
    return graph.with_stays(graph.jumps(matrices * gradient) / n)


def poisson(matrices: Numeric, gradient: Numeric, graph: Graph, n: Numeric) -> Numeric:
    """The latent Poisson update, where R is the number under observation.

    It is ``(α (R - Y) + d exp(-other exits)) / R``.
    """
    expected = matrices * gradient
    jumps = graph.jumps(matrices)
    moves = graph.jumps(expected)
    at_risk = graph.sum_rows(expected)
    observed = at_risk.sum(axis=0)
    unopposed = jnp.exp(jumps - graph.sum_exits(jumps)[graph.source])
    latent = jumps * (observed - at_risk[graph.source]) + moves * unopposed
    return graph.with_stays(ratio(latent, observed))


UPDATES: dict[str, Update] = {
    "multinomial": multinomial,
    "canonical": multinomial,
    "poisson": poisson,
    "multinoulli": multinoulli,
}


RUNNING, CONVERGED, OUT_OF_ITERATIONS, NOT_FINITE = range(4)


class EStep(NamedTuple):
    """Matrices M, and their E-step: the gradient G, and each cell's number at risk Y."""

    matrices: Matrices
    gradient: Matrices
    at_risk: Matrices
    log_likelihood: Float[Array, ""]
    violation: Float[Array, ""]


def e_step(matrices: Matrices, data: PackedData, graph: Graph, n: ArrayLike) -> EStep:
    """Make one pass over the data, of subjects whose weights sum to ``n``."""
    value, gradient, at_risk, _ = sweep(matrices, data, graph)
    violation = kkt.residuals(matrices, gradient - at_risk, at_risk, n).max()
    return EStep(matrices, gradient, at_risk, value, violation)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Method:
    """An M-step, and the name of the rule that stops it."""

    update: Update
    criterion: str


class EMState(NamedTuple):
    """The last finite estimate, after ``n_iter`` updates. The count is -1 before the first E-step.

    ``history`` has the latest log-likelihoods and violations, in row ``n_iter`` modulo its length.
    """

    estimate: EStep
    n_iter: Int[Array, ""]
    status: Int[Array, ""]
    history: Float[Array, "latest 2"]


def start(matrices: Matrices, latest: int, zeros: Callable[..., Numeric] = jnp.zeros) -> EMState:
    """Give the state before the first E-step. With NumPy's ``zeros``, nothing is compiled."""
    estimate = EStep(matrices, *(zeros(shape) for shape in [matrices.shape] * 2 + [()] * 2))
    return EMState(estimate, zeros((), int) - 1, zeros((), int) + RUNNING, zeros((latest, 2)))


def run(
    state: EMState,
    data: PackedData,
    graph: Graph,
    n: ArrayLike,
    method: Method,
    tol: ArrayLike,
    max_iter: ArrayLike,
    pause_at: ArrayLike,
) -> EMState:
    """Update until there is a reason to stop, or the count reaches ``pause_at``.

    An update that is not finite is not taken. The start is judged only if no update is allowed,
    and only by the KKT conditions.
    """

    def figures(at: EStep) -> kkt.StoppingFigures:
        slopes = at.matrices, at.gradient - at.at_risk, at.at_risk
        return kkt.StoppingFigures(
            at.log_likelihood,
            at.violation,
            lambda: graph.jumps(at.matrices),
            lambda: kkt.largest_reduced_gradient(*slopes, graph, tol),
        )

    def turn(state: EMState) -> EMState:
        old, first = state.estimate, state.n_iter < 0
        updated = method.update(old.matrices, old.gradient, graph, n)
        new = e_step(jnp.where(first, old.matrices, updated), data, graph, n)
        finite = jnp.isfinite(new.log_likelihood) & ~jnp.isnan(new.violation)
        judged = ~first | (max_iter == 0) & (method.criterion == "kkt")
        met = judged & (kkt.CRITERIA[method.criterion](figures(old), figures(new)) <= tol)
        # The start is kept even if it is not finite, since there is no earlier estimate.
        taken = finite | first
        n_iter = jnp.where(taken, state.n_iter + 1, state.n_iter)
        status = jnp.where(met, CONVERGED, jnp.where(n_iter < max_iter, RUNNING, OUT_OF_ITERATIONS))
        new = jax.tree.map(lambda if_taken, if_not: jnp.where(taken, if_taken, if_not), new, old)
        row = jnp.stack([new.log_likelihood, new.violation])
        history = state.history.at[n_iter % len(state.history)].set(row)
        return EMState(new, n_iter, jnp.where(finite, status, NOT_FINITE).astype(int), history)

    return jax.lax.while_loop(
        lambda state: (state.status == RUNNING) & (state.n_iter < pause_at), turn, state
    )
