"""What a fit in continuous time expects at each visit, given the subject's earlier records.

A dated entry sets the time of its own row, so what is expected of it is its intensity, summed over
the time at risk. Observed less expected is then a martingale, for visits and for entries alike.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxmsm.data.panel import Panel, timed_entries
from jaxmsm.errors import DataError, DataWarning, warn
from jaxmsm.fitting.blocks import PlacedBlock
from jaxmsm.fitting.passes import Pass, step_hazards
from jaxmsm.fitting.runtime import numerics
from jaxmsm.fitting.study import BETWEEN
from jaxmsm.model.labels import listed
from jaxmsm.prediction.curves import exits
from jaxmsm.process.roles import Records
from jaxmsm.results import posterior
from jaxmsm.results.maximum import Maximum
from jaxmsm.results.subjects import Subjects

# Of the moves seen. Leaving out more would bias the counts by more than their noise often does.
_MOST_LEFT_OUT = 0.02


class Expected(NamedTuple):
    """What a fit expects of some subjects, each time from their earlier records alone.

    ``chances`` [visits, states] are those of each visit's record. ``entries`` [stretches, states]
    is the weighted intensity of each dated entry, summed over a stretch of time that follows a
    ``visit`` and ends at a ``time``.
    """

    chances: np.ndarray
    entries: np.ndarray
    visit: np.ndarray
    time: np.ndarray


def expected_of(
    maximum: Maximum, subjects: Subjects, cuts: np.ndarray, exact: np.ndarray
) -> Expected:
    """Run the fit's own forward pass in continuous time.

    No stretch runs across one of the ``cuts``.
    """
    panel = subjects.panel
    design = subjects.design
    vector = maximum.vector
    with numerics():
        likelihood = posterior.evaluated(maximum, subjects, checking=cuts).likelihood
        likelihood = likelihood.on(likelihood.layout.halved()).at(vector, False).likelihood
        study, space = likelihood.study, likelihood.study.space
        dated = space.reporting[list(space.targets)].T * space.dated

        def read(placed: PlacedBlock, found: Pass) -> Any:
            """Those still under observation have made no dated move, so the vector lost those."""
            started, arrived = found.forward.started, found.forward.arrived
            arrived, left = arrived / (arrived.sum(axis=0) + 1e-300), arrived.sum(axis=0)
            hazards, events = step_hazards(None, placed.inputs(vector), placed.data)
            flows = dated @ (space.leaving.T @ (started + arrived) * np.asarray(hazards))
            lost = flows.sum(axis=0) + ((started + arrived) * np.asarray(events)).sum(axis=0)
            return started, arrived, -np.log(left + 1e-300) * flows / (lost + 1e-300)

        started, arrived, entries = likelihood.by_step(vector, read)
    started, arrived = (x @ space.reporting[space.carried] for x in (started, arrived))
    # A state that only the marks make exact is entered unseen in the model, and then kept.
    marked = exact & ~np.isin(range(len(exact)), panel.model.dated)
    piece = likelihood.layout.piece
    entries = np.where(marked, _marked_entries(started, arrived, marked), entries)
    weights = study.chain_weights(panel.weights)[study.pieces.chain] * (
        study.pieces.role == BETWEEN
    )

    chances = arrived[np.cumsum(likelihood.layout.steps) - 1][study.piece_at] * ~marked
    chances /= chances.sum(axis=1, keepdims=True) + 1e-300
    for part, positions in maximum.process.having(Records)[::-1]:
        chances = part.recorded(vector[positions], chances, panel, design)
    return Expected(
        chances,
        entries * weights[piece, None],
        *(x[piece] for x in (study.pieces.visit, study.pieces.right)),
    )


def _marked_entries(started: np.ndarray, arrived: np.ndarray, marked: np.ndarray) -> np.ndarray:
    """Give the intensity of entering each of some absorbing states, summed over each step."""
    gains = (arrived - started) * marked
    total = gains.sum(axis=1, keepdims=True)
    before = (started @ ~marked)[:, None]
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.where(total > 0, -np.log1p(-total / before) * gains / total, 0.0)


def _marks(panel: Panel) -> tuple[np.ndarray, np.ndarray, str]:
    """Mark the states whose entries all set the times of their visits, and those of which some do.

    Give also any reason why the visits cannot be counted.
    """
    states = panel.shown
    later = np.flatnonzero(~panel.first)
    seen_late = later[~panel.exact[later]]
    exact, marked, unmarked = timed_entries(panel)
    refusal = ""
    if not len(later) or (panel.measured and (states[seen_late].sum(axis=1) > 1).all()):
        refusal = (
            "No visit after a first names a state, so there is nothing to count. For a model with "
            "`outcomes`, see the fit's plot_outcomes."
        )
    if panel.only_intervals and unmarked.any():
        refusal = (
            "This check needs every visit, and data given as intervals keep only the last "
            "before each event and the first after it. Those are chosen by the outcome, so the "
            "counts would differ from what even the right model expects. Fit the table of all "
            "visits, or compare the curves of fit_piecewise with those of fit."
        )
    partly = marked & ~exact
    left_out = panel.exact & states[:, partly].any(axis=1)
    weights = panel.weights[panel.subject]
    share = weights[left_out].sum() / (weights[panel.moved | left_out].sum() or 1.0)
    if share > _MOST_LEFT_OUT and not refusal:
        refusal = (
            f"{share:.0%} of the moves are entries into {_named(panel, partly)} that set the times "
            "of their own visits, while the model does not take every such entry for dated. The "
            "counts would differ from what even the right model expects. If all those entries are "
            "dated, say so in Model(exact=). If not, compare the curves of two kinds of fit."
        )
    return exact, partly, refusal


def _named(panel: Panel, states: np.ndarray) -> str:
    return listed(panel.model.states[k] for k in np.flatnonzero(states))


def can_be_counted(panel: Panel) -> bool:
    """Say whether `timed_states` would neither refuse nor warn."""
    _, partly, refusal = _marks(panel)
    return not (refusal or partly.any())


def timed_states(panel: Panel) -> np.ndarray:
    """Mark the states whose entries set the times of their visits. Refuse a bias that matters."""
    exact, partly, refusal = _marks(panel)
    if refusal:
        raise DataError(refusal)
    if names := _named(panel, partly):
        warn(f"A few exactly timed entries into {names} are left out of the counts.", DataWarning)
    return exact


def counts_at(
    panel: Panel, at: np.ndarray, chances: np.ndarray, exact: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give some visits' times, and their weighted records beside the ``chances`` of each record."""
    model, timed = panel.model, panel.exact[at][:, None]
    # With no unseen way out of an exact state, a later visit in it says nothing about the fit.
    telling = ~exact | (~exact[model.targets] @ exits(model) > 0)
    weights = (
        panel.weights[panel.subject[at], None]
        * np.where(timed, exact, telling)
        * ~panel.added[at, None]
    )
    return (
        panel.time[at],
        weights * given_evidence(chances, panel.shown[at]),
        weights * chances * ~timed,
    )


def given_evidence(chances: np.ndarray, evidence: np.ndarray) -> np.ndarray:
    """Apply Bayes's rule to each row. Where nothing was expected, the evidence alone decides."""
    joint = chances * evidence
    joint = np.where(joint.any(axis=1, keepdims=True), joint, evidence)
    return joint / joint.sum(axis=1, keepdims=True)
