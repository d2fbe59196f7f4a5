"""Follow subjects through the jumps of a non-parametric fit, by the forward algorithm.

Between two visits a subject's vector of chances loses whatever makes a dated move. A dated entry
has the chance of its jump, which is 0 at a time at which the fit has none.
"""

from collections.abc import Iterator

import numpy as np

from jaxmsm.arrays import first_of_run
from jaxmsm.data.panel import Panel
from jaxmsm.inference.expected import given_evidence
from jaxmsm.model import Model
from jaxmsm.prediction.step_curves import StepCurves, hazards_of, jumps_and_stays


def follow(
    curves: StepCurves,
    ratios: np.ndarray,
    panel: Panel,
    times: np.ndarray,
    seen_until: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Give each subject's log-likelihood, and their chances [times, subjects, states].

    ``ratios`` [visits or 1, transitions] are the hazard ratios that hold after each visit. Any rows
    after a subject is ``seen_until`` only change those.
    """
    model = curves.model
    n = len(panel.ids)
    slack = curves.slack
    hazards = hazards_of(model, curves.jumps, curves.stays)
    unseen = ~np.isin(range(len(model.states)), model.dated)
    first = panel.first
    last = panel.last if seen_until is None else panel.time >= seen_until[panel.subject]
    shares = np.zeros((n, len(unseen)))
    arriving = np.zeros((n, len(unseen)))
    logs = np.zeros(n)
    in_force = np.ones((n if len(ratios) > 1 else 1, len(model.transitions)))
    ahead = np.zeros((n, 1), dtype=bool)
    visits: dict[int, list[np.ndarray]] = {}
    for passed, at in in_rounds(panel, curves.times - slack):
        visits.setdefault(passed, []).append(at)
    wanted = np.searchsorted(curves.times - slack, times, "right")
    chances = np.empty((len(times), *shares.shape))
    for passed in range(max(*visits, *wanted, 0) + 1):
        if passed:
            staying, arriving = over_a_jump(model, shares, hazards[passed - 1] * in_force)
            shares = staying + arriving * (unseen | ahead)
        for at in visits.get(passed, []):
            who = panel.subject[at]
            on_time = passed and np.abs(panel.time[at] - curves.times[passed - 1]) <= slack
            reached = np.where(
                panel.exact[at, None], arriving[who] * np.reshape(on_time, (-1, 1)), shares[who]
            )
            with np.errstate(divide="ignore"):
                logs[who] += np.where(
                    first[at], 0.0, np.log((reached * panel.states[at]).sum(axis=1))
                )
            shares[who] = given_evidence(reached, panel.states[at])
            ahead[who, 0] = last[at]
            if len(ratios) > 1:
                in_force[who] = ratios[at]
        chances[wanted == passed] = shares
    return logs, chances


def in_rounds(panel: Panel, ends: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Yield how many cells have passed, and visits made then, no subject twice in one yield."""
    passed = np.searchsorted(ends, panel.time, side="right")
    position = np.arange(len(passed))
    fresh = panel.first | first_of_run(passed)
    turn = position - np.maximum.accumulate(position * fresh)
    order = np.lexsort((turn, passed))
    changes = (np.diff(passed[order]) != 0) | (np.diff(turn[order]) != 0)
    for at in np.split(order, np.flatnonzero(changes) + 1):
        yield int(passed[at[0]]), at


def over_a_jump(
    model: Model, shares: np.ndarray, hazards: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Give the shares [subjects, states] that stay through a jump, and those that arrive at it."""
    jumps, stays = jumps_and_stays(model, hazards)
    into = np.eye(len(model.states))[model.targets]
    return shares * stays, (shares[:, model.sources] * jumps) @ into
