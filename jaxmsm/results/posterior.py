"""What a fit in continuous time says of the hidden states and the random effects of some subjects.

A state's probability after a step is the log-likelihood's slope in the log chance of its record, so
it comes from the fit's own forward pass and its gradient. Use these with the estimate taken as
known.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, cast

import numpy as np

from jaxmsm.errors import ConvergenceWarning, DataError, warn
from jaxmsm.fitting import halving
from jaxmsm.fitting.blocks import Layout
from jaxmsm.fitting.likelihood import Evaluation, Likelihood
from jaxmsm.fitting.mixture import Mixed, likelihood_of
from jaxmsm.fitting.runtime import numerics
from jaxmsm.model.labels import listed
from jaxmsm.process.roles import Normals
from jaxmsm.results.maximum import Maximum
from jaxmsm.results.subjects import Subjects

# The error allowed in a probability, from the steps in time and from a random effect's nodes.
_TOLERANCE, _OF_NODES = 1e-5, 1e-4


def evaluated(maximum: Maximum, subjects: Subjects, **arranging: Any) -> Evaluation:
    """Give some subjects' likelihood at the estimate, with fine enough steps. It needs `numerics`.

    New subjects may be seen past the follow-up, and their centres may be known from the fit.
    """
    process = replace(maximum.process, predicting=not subjects.fitted or "ahead" in arranging)
    likelihood = likelihood_of(subjects.panel, subjects.design, process, **arranging)
    if subjects.centres is not None:
        likelihood = cast(Mixed, likelihood).starting_from(*subjects.centres)
    at = likelihood.at(maximum.vector, matrices=False)
    if not np.isfinite(at.value):  # Subjects whom the fit rules out must not decide the steps.
        possible = np.isfinite(at.likelihood.by_subject(at.chain_values))
        at = at.likelihood.weighted(likelihood.weights * possible).at(maximum.vector, False)
    return halving.evaluated_finely(at, maximum.vector)


def require_possible(at: Evaluation) -> None:
    panel = at.likelihood.study.panel
    if (ruled_out := ~np.isfinite(at.likelihood.by_subject(at.chain_values))).any():
        raise DataError(
            f"The fit gives the records of the subjects {listed(panel.ids[ruled_out], 5)} no "
            "chance at all, as when they need a move or a first state that nobody in the study "
            "had. Leave them out, or refit with them."
        )


def after_pieces(likelihood: Likelihood, vector: np.ndarray) -> np.ndarray:
    """Give the chance of each state at the end of each piece, given all its subject's records."""
    (after,) = likelihood.by_step(vector, lambda _, found: (found.after,))
    return after[np.cumsum(likelihood.layout.steps) - 1]


def fine_enough(likelihood: Likelihood, vector: np.ndarray) -> tuple[Likelihood, np.ndarray]:
    """Give `after_pieces`, and the likelihood whose steps are fine enough for that.

    The fit's time steps are accurate for the total log-likelihood, but may be too coarse for one
    subject's probabilities. So those of the chains whose probabilities change are halved.
    """

    def on(layout: Layout) -> Likelihood:
        if layout is likelihood.layout:  # It has been evaluated at this vector.
            return likelihood
        return likelihood.on(layout).at(vector, matrices=False).likelihood

    def judge(coarse: np.ndarray, fine: np.ndarray) -> tuple[float, np.ndarray]:
        changes = np.abs(fine - coarse).max(axis=1)
        return changes.max(), np.bincount(
            likelihood.study.pieces.chain, ~(changes <= _TOLERANCE)
        ) > 0

    if likelihood.study.clock.constant:
        return likelihood, after_pieces(likelihood, vector)
    layout, found, error = halving.halve_until(
        lambda layout: after_pieces(on(layout), vector), judge, likelihood.layout, _TOLERANCE,
        halving.affordable,
    )  # fmt: skip
    if not error <= _TOLERANCE:
        warn(
            f"The intensities change so abruptly that some probabilities may be off by {error:.0e} "
            "or more. Use smoother intensities.",
            ConvergenceWarning,
        )
    return on(layout), found


def with_enough_nodes(
    likelihood: Likelihood,
    vector: np.ndarray,
    chances: Callable[[Likelihood, np.ndarray], np.ndarray],
) -> Likelihood:
    """Take more nodes of any random effect, until some ``chances`` stop changing."""
    found = None
    for finer in likelihood.with_more_nodes():
        found = chances(likelihood, vector) if found is None else found
        finer = finer.at(vector, matrices=False).likelihood
        if np.abs((better := chances(finer, vector)) - found).max() <= _OF_NODES:
            break
        likelihood, found = finer, better
    return likelihood


def at_visits(likelihood: Likelihood, after: np.ndarray) -> np.ndarray:
    """Give the chance of each state at each visit, from `after_pieces`."""
    study = likelihood.study
    in_doubt = study.panel.states.sum(axis=1, keepdims=True) > 1
    return np.where(in_doubt, after[study.piece_at], study.panel.states)


def states_at_visits(maximum: Maximum, subjects: Subjects) -> np.ndarray:
    """Give `at_visits`, with the likelihood's own steps in time. It needs `numerics`."""
    require_possible(at := evaluated(maximum, subjects))
    return at_visits(at.likelihood, after_pieces(at.likelihood, maximum.vector))


def random_effects(maximum: Maximum, subjects: Subjects) -> tuple[np.ndarray, Normals]:
    """Give the groups' labels, and the posterior means and deviations of their standard effects."""
    with numerics():
        require_possible(at := evaluated(maximum, subjects))
        mixed = cast(Mixed, at.likelihood)
        return mixed.effect.groups(subjects.panel)[1], mixed.effects(maximum.vector)
