"""Fit intensities that a user writes as a JAX function."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxmsm.core.continuous.subjects import Histories
from jaxmsm.data.building import build_panel
from jaxmsm.data.panel import Panel
from jaxmsm.data.periods import check_cuts
from jaxmsm.design.matrix import Design
from jaxmsm.design.parsing import ALL
from jaxmsm.errors import ModelError
from jaxmsm.estimators import continuous
from jaxmsm.estimators.custom_start import require_numbers, usable_start
from jaxmsm.fitting import halving, histories, objective
from jaxmsm.fitting.first_order import Minimiser
from jaxmsm.fitting.mixture import likelihood_of
from jaxmsm.fitting.runtime import numerics
from jaxmsm.fitting.search import Solver, maximise
from jaxmsm.model.arguments import whole_number
from jaxmsm.options import takes_parts
from jaxmsm.process.custom import Custom
from jaxmsm.process.process import Process, design_for_parts, first_state_for, formulas_of_parts
from jaxmsm.process.pytrees import Tree
from jaxmsm.results.custom import CustomFit
from jaxmsm.results.replicates import Estimate

LogIntensities = Callable[[Any, Any, Any], Any]
_FIRST_RATE = 0.03


@takes_parts
def fit_custom(
    visits: Any,
    model: Any,
    log_intensities: LogIntensities,
    params: Any,
    *,
    covariates: str | Mapping[str, str] | None = None,
    penalty: Callable[[Any], Any] | None = None,
    optimizer: Any = None,
    batch_size: int | None = None,
    seed: int | None = 0,
    missing: str = "raise",
    first_state: str | None = None,
    tol: float = 1e-6,
    max_iter: int = 5000,
    progress: bool | None = None,
    fixed: Mapping[str, float] | None = None,
    equal: Sequence[Sequence[str]] | None = None,
    priors: Mapping[str, tuple[float, float]] | None = None,
    init: Any = None,
    devices: Any = None,
    **parts: Any,
) -> CustomFit:
    """Fit a Markov model whose intensities are any JAX function. It may have loops.

    Parameters
    ----------
    visits : Visits or DataFrame
    model : Model or str
    log_intensities : function
        ``log_intensities(params, time, x)`` gives one value for each transition, in the model's
        order, at one time and for one row ``x`` of the formula's unscaled columns. It runs in
        float64. It may jump at fixed times, and be infinite at time 0.
    params : pytree
        The starting values. Every number in it is fitted. If their intensities are far from the
        crude rates, the search may begin nearer to those, with a note.
    covariates : str, optional
        The formula of ``x``, which has no intercept. The fit's `columns` names its entries.
    penalty : function, optional
        ``penalty(params)`` is taken from the study's log-likelihood, with any sampling weights
        scaled to sum to their effective sample size.
    optimizer : optax optimiser, optional
        It minimises the penalised loss divided by the number of subjects. The default is a
        Newton-like method, or optax's L-BFGS above 1,000 parameters, or for batches Adam with a
        rate that falls from 0.03 to 0 over `max_iter` updates.
        If chances of errors or of first states are estimated, it sees ``(params, logits)``.
    batch_size : int, optional
        Make each update on a random batch of so many subjects. The fit is judged on all the data
        after each epoch, which is a row of its `history`. `max_iter` still counts updates.
    seed : int or None
        It decides the batches.
    missing, first_state, tol, max_iter, progress, fixed, equal, priors, init, devices
        As in `fit_parametric`. A name is a place in the pytree, such as ``"params['slope'][0]"``.
    **parts
        The assumptions to lift, such as `sojourn` and `frailty`, as in `fit_parametric`.

    Returns
    -------
    CustomFit
        With the fitted `params`. Up to 1,000 parameters, it has intervals from the Hessian.

    Examples
    --------
    >>> import jax.numpy as jnp
    >>> import jaxmsm
    >>> def gompertz(params, time, x):
    ...     return params["level"] + params["slope"] * time
    >>> start = {"level": jnp.full(3, -2.0), "slope": jnp.zeros(3)}
    >>> visits = jaxmsm.simulation.scenario(1, 500, seed=1)
    >>> fit = jaxmsm.fit_custom(visits, "1->2, 1->3, 2->3", gompertz, start)
    >>> fit.converged, fit.params["slope"].shape
    (True, (3,))
    """
    options = continuous.settings("custom", tol, max_iter)
    options |= {"penalty": penalty is not None, "optimizer": optimizer is not None}
    if batch_size is not None:
        options |= _batching(batch_size, seed)
    panel, design, family = _pose(
        visits, model, log_intensities, params, covariates, missing, parts, penalty, first_state
    )
    with numerics():
        keep = max_iter == 0 or init is not None
        panel, family = usable_start(panel, design, family, keep, devices)
    solver = _solver(family, optimizer, options)
    request = continuous.Request(parts, progress, fixed, equal, priors, init, devices)
    fit = continuous.fit_family(CustomFit, panel, design, family, options, request, solver)
    with numerics():
        options["penalty_value"] = (
            0.0 if family.penalty is None else family.penalty.value(fit._params_vector)
        )
    return replace(fit, options=options, _optimizer=optimizer)


def _pose(
    visits: Any, model: Any, log_intensities: LogIntensities, params: Any, covariates: Any,
    missing: str, parts: Mapping[str, object], penalty: Any = None,
    first_state: str | None = "known",
) -> tuple[Panel, Design, Custom]:  # fmt: skip
    panel = build_panel(visits, model, first_state_for(parts, first_state))
    others = formulas_of_parts(panel, parts)
    if isinstance(covariates, Mapping) and not set(covariates) <= {ALL, *others}:
        raise ModelError(
            "covariates is one formula here, which gives x. Your function decides what each entry "
            f'of x does to each transition. In a dict, that formula has the key "{ALL}".'
        )
    count = len(panel.model.transitions)
    panel, design = design_for_parts(
        panel, parts, covariates, missing, trends=[()] * count, proportional=False
    )
    family = Custom(log_intensities, Tree(params), (design.spec.n_for_rates, count), penalty)
    require_numbers(panel, design, family)
    return panel, design, family


def _batching(batch_size: int, seed: int | None) -> dict[str, Any]:
    return {
        "batch_size": whole_number("batch_size", batch_size, 1),
        "seed": None if seed is None else whole_number("seed", seed, 0),
    }


def _solver(family: Custom, optimizer: Any, options: Mapping[str, Any]) -> Solver:
    size = options.get("batch_size")
    if optimizer is None and size is None and len(family.start) <= objective.MOST_FOR_MATRICES:
        return maximise
    import optax

    if optimizer is None:
        falling = optax.cosine_decay_schedule(_FIRST_RATE, max(options["max_iter"], 1))
        optimizer = optax.lbfgs() if size is None else optax.adam(falling)
    if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise ModelError(
            f"optimizer must be one of optax's, such as optax.adam(0.05), not {optimizer!r:.80}."
        )
    return Minimiser(optimizer, size, options.get("seed"))


def refitter(
    fit: CustomFit, panel: Panel, design: Design
) -> Callable[[np.ndarray, np.ndarray], tuple[Estimate, bool]]:
    """Refit with the fit's own penalty and optimiser, which a loaded fit must have been given."""
    family = fit._family
    for name, given in (
        ("penalty", family.penalty is not None),
        ("optimizer", fit._optimizer is not None),
    ):
        if fit.options[name] and not given:
            raise ModelError(
                f"This fit had its own {name}, and a saved fit holds no code. To refit it, give "
                f"that too, as in load(path, log_intensities=f, {name}=...)."
            )
    return continuous.refitter(fit, panel, design, _solver(family, fit._optimizer, fit.options))


def prepare_continuous(
    visits: Any,
    model: Any,
    log_intensities: LogIntensities,
    params: Any,
    *,
    covariates: str | None = None,
    missing: str = "raise",
    constant: bool = False,
    cuts: ArrayLike | None = None,
    batch_size: int | None = None,
    seed: int | None = 0,
) -> Histories | list[Histories]:
    """Check visits, and cut them into steps for `jaxmsm.core.continuous_log_likelihoods`.

    The steps are halved until they are fine enough for this function at these parameters. If your
    search ends far from those, prepare again at its end, and see that the value holds. Each first
    record is taken as given. To let it be wrong, use `log_density` of a fit.

    Parameters
    ----------
    visits, model, log_intensities, params, covariates, missing
        As in `fit_custom`.
    constant : bool
        Say that the intensities do not depend on time, or only jump at the `cuts`. Each step then
        costs a third as much, there are fewer, and equal histories are computed once.
    batch_size, seed : int, optional
        Give a list of random batches of at most so many subjects. All have one shape, so a jitted
        function compiles once. One that is a subject short ends in a weight and a value of 0.

    Returns
    -------
    Histories, or a list of them
        A pytree, with the `weights`, the `subjects` and the names of the `columns` of ``x``.
    """
    panel, design, family = _pose(visits, model, log_intensities, params, covariates, missing, {})
    if panel.measured:
        raise ModelError("A model with `outcomes` has more parameters. Use log_density of a fit.")
    process = Process.of(family, panel, design, {})
    if cuts is not None and not constant:
        raise ModelError("cuts applies only with constant=True. Other jumps are found unasked.")
    if constant:
        process = process.with_part(family.as_constant(check_cuts(cuts, panel)))
    with numerics():
        at = likelihood_of(panel, design, process).at(process.start, matrices=False)
        layout = halving.refine(at, process.start)[0].layout
    if batch_size is None:
        return histories.of_study(layout)
    size, seed = _batching(batch_size, seed).values()
    return histories.in_batches(layout, size, np.random.default_rng(seed))
