"""Check the steps in time by halving them, and refine those of the chains that change.

The steps are of fourth order, so the change on halving is 15/16 of their error. It is judged by its
sum over subjects and by the root of its sum of squares, in which errors cannot cancel.
"""

from dataclasses import replace

import numpy as np

from jaxmsm.fitting.likelihood import Likelihood

# In the log-likelihood of up to 1,000 subjects. It grows as the sampling error does.
_LIMIT = 5e-4
# Past these, memory and time would run out before the error did.
_MOST_HALVINGS, _MOST_STEPS, _MOST_GROWTH = 10, 2**19, 8


def limit(likelihood: Likelihood) -> float:
    """Give the error that the log-likelihood may have."""
    return _LIMIT * max(1.0, np.sqrt(likelihood.weights.sum() / 1000))


def error_at(likelihood: Likelihood, parameters: np.ndarray) -> float:
    """Give the error of the log-likelihood with the steps as they are."""
    values = likelihood.chain_values(parameters)
    halved = likelihood.chain_values(parameters, 2 * likelihood.layout.steps)
    with np.errstate(invalid="ignore"):
        return float(_errors(halved - values, likelihood.chain_weights)[-1])


def refine(likelihood: Likelihood, parameters: np.ndarray) -> tuple[Likelihood, float]:
    """Give a likelihood whose steps are fine enough here, if there is one, and its error."""
    layout, weights = likelihood.layout, likelihood.chain_weights
    study, steps, allowed = layout.study, layout.steps, limit(likelihood)
    if study.clock.constant:
        return likelihood, 0.0
    values = likelihood.chain_values(parameters)
    while True:
        halved = likelihood.chain_values(parameters, 2 * steps)
        with np.errstate(invalid="ignore"):
            changes = np.where(weights > 0, halved - values, 0.0)
        order = np.argsort(np.abs(changes))
        errors = _errors(changes[order], weights[order])
        # The chains that change least are left alone, while they use up half of the allowance.
        rough = np.empty(len(order), dtype=bool)
        rough[order] = ~(np.maximum.accumulate(errors) <= allowed / 2)
        finer = np.where(rough[study.pieces.chain], 2 * steps, steps)
        affordable = (finer >> _MOST_HALVINGS <= study.steps).all() and finer.sum() <= max(
            _MOST_STEPS, _MOST_GROWTH * study.steps.sum()
        )
        if errors[-1] <= allowed or not affordable:
            break
        steps, values = finer, np.where(rough, halved, values)
    if steps is not layout.steps:
        likelihood = Likelihood(replace(layout, steps=steps), likelihood.rates, likelihood.weights)
    return likelihood, float(errors[-1])


def _errors(changes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Give the error of the first chain, of the first two, and so on."""
    with np.errstate(invalid="ignore", over="ignore"):
        squares = np.cumsum(weights * changes**2)
        return np.maximum(np.abs(np.cumsum(weights * changes)), np.sqrt(squares))
