"""Check the steps in time by halving them, and refine those of the chains that change.

The steps are of fourth order, so the change on halving is 15/16 of their error. A log-likelihood's
is judged by its sum over subjects and by the root of its sum of squares, in which errors cannot
cancel.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeAlias, TypeVar

import numpy as np

from jaxmsm.arrays import Bools
from jaxmsm.fitting.blocks import Layout
from jaxmsm.fitting.likelihood import Check, Evaluation, Likelihood

# The error allowed in the log-likelihood of up to 1,000 subjects. It grows as the sampling error
# does.
_LIMIT = 5e-4
# A Hessian's steps may leave this error for each subject, as the limit does in a study of 100.
FOR_HESSIAN = _LIMIT / 100
# Past these, memory and time would run out before the error did.
_MOST_HALVINGS, _MOST_STEPS, _MOST_GROWTH, _MOST_STIFF = 10, 2**19, 8, 2**12
# Steps and nodes that were fine enough are not checked again until the log intensities have moved
# by this much, in root mean square.
_NO_MATTER = 0.01

Result = TypeVar("Result")
Halvable: TypeAlias = Any
"""Some steps in time, whose method ``halved`` halves all of them, or those that it is given."""


def halve_until(
    measure: Callable[[Halvable], Result],
    judge: Callable[[Result, Result], tuple[float, Bools | bool]],
    first: Halvable,
    limit: float,
    affordable: Callable[[Halvable], bool],
) -> tuple[Halvable, Result, float]:
    """Halve steps until a result changes by no more than ``limit``, or finer ones cost too much.

    ``judge(coarse, fine)`` compares two results of ``measure``. It gives the error of the coarse
    one, and what to pass to ``halved``. Returns the steps, their result and its error.
    """
    steps, result, last = first, measure(first), None
    while True:
        error, rough = judge(result, fine := measure(steps.halved()))
        # Finer steps near a pole of a hazard may overflow. The last finite error then stands.
        if last is not None and np.isfinite(last[-1]) and not np.isfinite(error):
            return last
        last = steps, result, error
        if error <= limit or not affordable(finer := steps.halved(rough)):
            return last
        steps, result = finer, fine if np.all(rough) else measure(finer)


def limit(likelihood: Likelihood) -> float:
    """Give the error that the log-likelihood may have."""
    return _LIMIT * max(1.0, np.sqrt(likelihood.weights.sum() / 1000))


def affordable(layout: Layout) -> bool:
    """Say whether a layout's steps are still few enough."""
    first = layout.study.steps
    few = layout.steps.sum() <= max(_MOST_STEPS, _MOST_GROWTH * first.sum())
    few &= layout.steps[layout.stiff[layout.study.pieces.chain]].sum() <= max(
        _MOST_STIFF, 2 * first.sum()
    )
    return bool(few and (layout.steps >> _MOST_HALVINGS <= first).all())


def for_hessian(likelihood: Likelihood) -> Likelihood:
    """Give the likelihood with the fewest steps that its last check found to suit a Hessian.

    The estimates of a large study are precise, and need fine steps. Its standard errors need no
    more digits than those of a small study.
    """
    check = likelihood.checked
    if check is None or check.for_hessian is likelihood.layout:
        return likelihood
    # Each block is used once, unless there are nodes of a random effect.
    return likelihood.on(check.for_hessian, keeps=not likelihood.separable)


def refine(
    at: Evaluation,
    vector: np.ndarray,
    halves: bool = True,
    allowed: float = 0.0,
    metric: np.ndarray | None = None,
) -> tuple[Likelihood, float]:
    """Give a likelihood whose steps are fine enough at this vector, and the error of its value.

    Unless it ``halves``, give the error of the steps as they are. More than the usual `limit`
    may be ``allowed``. A trust region's ``metric`` measures how far the vector is from the last
    one that was checked.
    """
    if check := at.likelihood.checked:
        move = vector - check.vector
        if move @ (move if metric is None else metric @ move) < _NO_MATTER**2:
            return at.likelihood, check.error
    at = at.likelihood.integrated(at, vector) if halves else at
    likelihood = at.likelihood
    first_error = last_error = 0.0
    if not likelihood.study.clock.constant:
        allowed = max(allowed, limit(likelihood))
        layout, first_error, last_error = _fine_steps(at, vector, halves, allowed)
        likelihood = likelihood if layout is likelihood.layout else likelihood.on(layout)
    error = last_error + likelihood.node_error
    likelihood.checked = None
    if halves and max(last_error, likelihood.node_error) <= limit(likelihood):
        nearly_right = first_error <= FOR_HESSIAN * likelihood.weights.sum()
        coarsest = at.likelihood.layout if nearly_right else likelihood.layout
        likelihood.checked = Check(vector, error, coarsest)
    return likelihood, error


def evaluated_finely(at: Evaluation, vector: np.ndarray) -> Evaluation:
    """`refine`, and evaluate again if that has changed the steps or the nodes."""
    finer = refine(at, vector)[0]
    return at if finer is at.likelihood else finer.at(vector, matrices=False)


def _fine_steps(
    at: Evaluation, vector: np.ndarray, halves: bool, allowed: float
) -> tuple[Layout, float, float]:
    """Give steps that are fine enough, the error of the given steps, and that of these."""
    likelihood = at.likelihood
    weights = likelihood.chain_weights
    measured = [(likelihood.layout.steps, at.chain_values)]
    chain = likelihood.study.pieces.chain
    errors_so_far: list[float] = []

    def chain_values(layout: Layout) -> np.ndarray:
        """Compute only the chains whose steps are new."""
        values = np.zeros(len(weights))
        new = np.ones(len(weights), dtype=bool)
        for steps, earlier in measured:
            same = np.bincount(chain, steps != layout.steps) == 0
            same &= likelihood.separable or same.all()
            values[same], new[same] = earlier[same], False
        if new.any():
            only_new = likelihood.on(replace(layout, chosen=new), keeps=False)
            values[new] = only_new.chain_values(vector)[new]
            measured.append((layout.steps, values))
        return values

    @np.errstate(invalid="ignore", over="ignore")
    def judge(coarse: np.ndarray, fine: np.ndarray) -> tuple[float, np.ndarray]:
        changes = np.where(weights > 0, fine - coarse, 0.0)
        order = np.argsort(np.abs(changes))
        sums, squares = (np.cumsum(weights[order] * changes[order] ** k) for k in (1, 2))
        errors = np.maximum(np.abs(sums), np.sqrt(squares))
        rough = np.empty(len(order), dtype=bool)
        # The chains that change least are left alone, while they use up half of the allowance.
        rough[order] = ~(np.maximum.accumulate(errors) <= allowed / 2)
        errors_so_far.append(float(errors[-1]))
        return errors_so_far[-1], rough

    may = affordable if halves else lambda _: False
    layout, _, error = halve_until(chain_values, judge, likelihood.layout, allowed, may)
    return layout, errors_so_far[0], error
