"""The public functions of the core: pure, and composable with ``jit``, ``grad`` and ``vmap``."""

from collections.abc import Callable
from functools import wraps
from typing import NamedTuple, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxmsm.arrays import Numeric, PyTree
from jaxmsm.core.continuous import subjects
from jaxmsm.core.discrete import em, kkt, likelihood, proportional
from jaxmsm.core.discrete.hazards import to_matrices
from jaxmsm.core.discrete.products import running_products
from jaxmsm.core.intervals import Intervals

ByBin = Float[ArrayLike, "bins transitions"]
Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")


def require_float64() -> None:
    if not jax.enable_x64.value:
        raise RuntimeError(
            "jaxmsm.core and log_density need float64, and JAX has it switched off. Call "
            'jax.config.update("jax_enable_x64", True) first, or put your code, with its jit '
            "and grad, inside `with jax.enable_x64(True):`."
        )


def _public(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Compile a function, and refuse to run it in float32, where it would be quietly wrong."""
    compiled = jax.jit(function)

    @wraps(function)
    def checked(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Returned:
        require_float64()
        return compiled(*args, **kwargs)

    return checked


def _by_transition(table: ByBin, intervals: Intervals, name: str) -> Array:
    """Transpose a table after checking its shape, since JAX clamps a wrong index in silence."""
    values = jnp.asarray(table, float)
    shape = (intervals.n_bins, intervals.n_transitions)
    if values.shape != shape:
        raise ValueError(f"{name} must be [bins, transitions], here {shape}, not {values.shape}.")
    return values.T


def _matrices(jumps: ByBin, intervals: Intervals) -> Array:
    padding = intervals._packed.known.shape[1] - intervals.n_bins
    values = jnp.pad(_by_transition(jumps, intervals, "jumps"), ((0, 0), (0, padding)))
    return intervals._graph.with_stays(values)


def _jumps(matrices: Array, intervals: Intervals) -> Array:
    return intervals._graph.jumps(matrices)[:, : intervals.n_bins].T


def _e_step(jumps: ByBin, intervals: Intervals) -> em.EStep:
    matrices = _matrices(jumps, intervals)
    n = intervals.weights.sum()
    return em.e_step(matrices, intervals._packed, intervals._graph, n)


@_public
def uniform_jumps(intervals: Intervals) -> Float[Array, "bins transitions"]:
    """The paper's start: ``1 / bins``, or less where a state has that many exits."""
    return jnp.asarray(em.uniform(intervals._graph, intervals.n_bins).T)


@_public
def log_likelihood(jumps: ByBin, intervals: Intervals) -> Float[Array, ""]:
    """The observed log-likelihood, given each subject's first visit.

    A state's jumps in a bin must sum to at most one. The rest is its chance to stay.

    Examples
    --------
    >>> import jax, jaxmsm
    >>> intervals = jaxmsm.prepare(jaxmsm.simulation.scenario(1, 100, seed=1), "1->2, 1->3, 2->3")
    >>> with jax.enable_x64(True):
    ...     jumps = uniform_jumps(intervals)
    ...     better = em_step(jumps, intervals)
    ...     print(log_likelihood(better, intervals) > log_likelihood(jumps, intervals))
    True
    """
    return likelihood.log_likelihood(_matrices(jumps, intervals), intervals._packed)


@_public
def em_step(jumps: ByBin, intervals: Intervals) -> Float[Array, "bins transitions"]:
    """One update of the multinomial EM: expected moves over the expected number at risk."""
    graph = intervals._graph
    estimate = _e_step(jumps, intervals)
    updated = em.multinomial(estimate.matrices, estimate.gradient, graph, intervals.weights.sum())
    return _jumps(updated, intervals)


@_public
def kkt_violation(jumps: ByBin, intervals: Intervals) -> Float[Array, ""]:
    """The largest KKT residual, ``|min(M Y, (Y - G) / n)|``. A certified fit has at most 1e-6."""
    return _e_step(jumps, intervals).violation


class EMFit(NamedTuple):
    """The result of `fit_em`. ``converged`` is whether its own criterion was met."""

    jumps: Float[Array, "bins transitions"]
    log_likelihood: Float[Array, ""]
    kkt_violation: Float[Array, ""]
    n_iter: Int[Array, ""]
    converged: Bool[Array, ""]


def fit_em(
    jumps: ByBin,
    intervals: Intervals,
    *,
    tol: ArrayLike = 1e-4,
    max_iter: ArrayLike = 5000,
    method: str = "multinomial",
    criterion: str = "intensity",
) -> EMFit:
    """Run one of the paper's EM algorithms from these jumps, without leaving the device.

    It is the loop of `jaxmsm.fit`'s EM methods, with the same options, and composes with ``jit``
    and ``vmap``. ``tol`` and ``max_iter`` may be traced. For derivatives, scan `em_step` instead.
    A start that makes some visit impossible comes back unconverged, with no update made.

    Examples
    --------
    >>> import jax, jaxmsm, jax.numpy as jnp
    >>> intervals = jaxmsm.prepare(jaxmsm.simulation.scenario(1, 100, seed=1), "1->2, 1->3, 2->3")
    >>> with jax.enable_x64(True):
    ...     starts = jnp.stack([uniform_jumps(intervals), uniform_jumps(intervals) / 2])
    ...     fits = jax.vmap(lambda start: fit_em(start, intervals, tol=1e-3))(starts)
    >>> fits.converged.tolist()
    [True, True]
    """
    for name, value, known in [
        ("method", method, list(em.UPDATES)),
        ("criterion", criterion, list(kkt.CRITERIA)),
    ]:
        if value not in known:
            raise ValueError(f"{name} must be one of {', '.join(map(repr, known))}, not {value!r}.")
    if method == "poisson" and intervals._by_subject.dated:
        raise ValueError(
            'The Poisson EM has no likelihood for exactly timed entries. Use method="multinomial".'
        )
    return _fit_em(jumps, intervals, em.Method(em.UPDATES[method], criterion), tol, max_iter)


@_public
def _fit_em(
    jumps: ByBin, intervals: Intervals, method: em.Method, tol: ArrayLike, max_iter: ArrayLike
) -> EMFit:
    state = em.start(_matrices(jumps, intervals), latest=1)
    n = intervals.weights.sum()
    estimate, n_iter, status, _ = em.run(
        state, intervals._packed, intervals._graph, n, method, tol, max_iter, pause_at=jnp.inf
    )
    found = _jumps(estimate.matrices, intervals)
    return EMFit(found, estimate.log_likelihood, estimate.violation, n_iter, status == em.CONVERGED)


@_public
def product_integral(jumps: ByBin, intervals: Intervals) -> Float[Array, "bins+1 states states"]:
    """The transition matrices from the first time of the grid to each of ``intervals.times``."""
    graph = intervals._graph
    matrices = graph.with_stays(_by_transition(jumps, intervals, "jumps"))
    dense = jnp.zeros((intervals.n_bins, graph.n_states, graph.n_states))
    dense = dense.at[:, graph.rows, graph.columns].set(matrices.T)
    whole, before = running_products(dense[..., None])
    return jnp.concatenate([before, whole[None]])[..., 0]


@_public
def jumps_from_hazards(hazards: ByBin, intervals: Intervals) -> Float[Array, "bins transitions"]:
    """Turn hazards, which may be any numbers that are not negative, into jumps.

    With Θ the sum of a state's hazards in a bin, its stay is ``exp(-Θ)`` and its jumps share
    the rest in proportion to their hazards.
    """
    graph = intervals._graph
    return graph.jumps(to_matrices(_by_transition(hazards, intervals, "hazards"), graph)).T


@_public
def subject_log_likelihoods(
    hazards: ByBin, log_ratios: Float[ArrayLike, "subjects transitions"], intervals: Intervals
) -> Float[Array, " subjects"]:
    """Each subject's log-likelihood, with the hazards multiplied by ``exp(log_ratios)``.

    ``log_ratios`` broadcasts to [subjects, transitions], in the order of ``intervals.subjects``.
    The result is not weighted: ``intervals.weights @ result`` is the total. The cost is the
    number of visits times the number of bins, so round the times of a large study.
    """
    ratios = jnp.asarray(log_ratios, float)
    shape = (intervals.n_subjects, intervals.n_transitions)
    sizes = zip(ratios.shape[::-1], shape[::-1], strict=False)
    if ratios.ndim > 2 or any(given not in (1, wanted) for given, wanted in sizes):
        raise ValueError(
            f"log_ratios must broadcast to [subjects, transitions], here {shape}, but it is "
            f"{ratios.shape}. For one value a subject, pass values[:, None]."
        )
    return proportional.subject_log_likelihoods(
        _by_transition(hazards, intervals, "hazards"),
        jnp.broadcast_to(ratios, shape),
        intervals._by_subject,
    )


def continuous_log_likelihoods(
    log_intensities: Callable[[PyTree, Array, Array], Numeric],
    params: PyTree,
    histories: subjects.Histories,
    misclassification: Float[ArrayLike, "states states"] | None = None,
) -> Float[Array, " subjects"]:
    """Each subject's log-likelihood, for ``log_intensities(params, time, x)`` as in `fit_custom`.

    The result is not weighted: ``histories.weights @ result`` is the total. Put the call inside
    your own ``jit``. It has derivatives in both modes, so ``grad``, ``jvp`` and ``hessian`` work.
    A model with misclassification needs that matrix too, from true to recorded states in the
    model's order, with rows that sum to 1. First visits are taken as true.

    Examples
    --------
    >>> import jax, jaxmsm, numpy as np
    >>> def gompertz(params, time, x):
    ...     return params[0] + params[1] * time
    >>> params = np.array([[-2.0, -3.0, -2.0], [0.0, 0.0, 0.0]])
    >>> visits = jaxmsm.simulation.scenario(1, 100, seed=1)
    >>> histories = jaxmsm.prepare_continuous(visits, "1->2, 1->3, 2->3", gompertz, params)
    >>> with jax.enable_x64(True):
    ...     continuous_log_likelihoods(gompertz, params, histories).shape
    (100,)
    """
    require_float64()
    if isinstance(histories, list):
        raise TypeError("histories is a list of batches. Pass them one at a time.")
    count = max(histories._space.transitions) + 1

    def at(time: Array, x: Array) -> Array:
        values = jnp.atleast_1d(jnp.asarray(log_intensities(params, time, x), float))
        if values.shape != (count,):
            raise ValueError(
                f"log_intensities must give {count} values, one for each transition, and not an "
                f"array of shape {values.shape}."
            )
        return values

    records = None if misclassification is None else jnp.asarray(misclassification, float)
    shown = histories._batches.shown
    wanted = None if shown is None else (jnp.shape(shown)[1],) * 2
    if wanted != (None if records is None else records.shape):
        raise ValueError(
            "These visits were prepared for a model without misclassification. Leave it out."
            if wanted is None
            else f"This model needs misclassification, as a matrix of shape {wanted}."
        )
    return subjects.subject_log_likelihoods(at, histories, records)
