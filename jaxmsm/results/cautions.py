"""Sentences that say where an estimate is fragile, or rests on no data."""

from collections.abc import Mapping

import numpy as np

from jaxmsm.data.panel import Panel
from jaxmsm.data.routes import HiddenRoutes
from jaxmsm.model import Model
from jaxmsm.model.arguments import can_leave, transition_names
from jaxmsm.results.certificate import Bins
from jaxmsm.results.sample import Sample, first_visits
from jaxmsm.results.summary import span

_FEW_AT_RISK = 5
_FEW_MOVES = 50
_LONG_GAP = 0.1
_DISAGREEMENT = 0.01
_COLLAPSED = 0.01
_NOBODY = 1e-3
_MANY_LONE = 20
_LONE_SHARE = 0.25
# How a warning begins that adds to that of an infinite coefficient.
AT_THE_MEAN = "For a subject at the mean covariates"


def unseen_states(model: Model, sample: Sample) -> list[str]:
    """Note the states that no visit shows."""
    unseen = [f'"{state}"' for state, n in zip(model.states, sample.seen, strict=True) if not n]
    if not unseen:
        return []
    return [
        f"Nobody is seen in state {' or '.join(unseen)}: the data say little or nothing about "
        "the moves into and out of it."
    ]


def anybody_moves(moves: np.ndarray, sample: Sample) -> np.ndarray:
    """Mark the transitions whose expected number of moves is not nothing."""
    return moves / sample.unit_weight >= _NOBODY


def rare_moves(model: Model, moves: np.ndarray, sample: Sample) -> list[str]:
    """Note the transitions whose expected number of moves is none, or about one."""
    moves = moves / sample.unit_weight
    notes = []
    if (never := moves < _NOBODY).any():
        notes.append(
            f"Nobody makes the move {transition_names(model, never)} in this fit: the data give "
            "no evidence of it, and its estimate is zero or close to it."
        )
    if (once := ~never & (moves < 1.5)).any():
        notes.append(
            f"The estimate for {transition_names(model, once)} rests on about one subject: the "
            "data say almost nothing about it."
        )
    return notes


def few_moves(model: Model, moves: np.ndarray, sample: Sample, modelled: np.ndarray) -> list[str]:
    """Warn of hazard ratios beside a non-parametric baseline that rests on few moves."""
    if not (
        few := modelled & anybody_moves(moves, sample) & (moves < _FEW_MOVES * sample.unit_weight)
    ).any():
        return []
    return [
        f"Few moves: the hazard ratios of {transition_names(model, few)} rest on fewer than "
        f"{_FEW_MOVES}. A baseline of no assumed shape then follows the noise, and they tend to "
        "come out too far from 1. Compare them with those of fit_smooth."
    ]


def tiny_risk_sets(model: Model, bins: Bins, sample: Sample) -> list[str]:
    """Warn of the jumps that rest on a handful of subjects."""
    one = sample.unit_weight
    rows, columns = np.nonzero(bins.jumps > 0.01)
    at_risk = bins.at_risk[rows, model.sources[columns]] / one
    thin = (at_risk < _FEW_AT_RISK) & (at_risk > _NOBODY)
    if not thin.any():
        return []
    rows, states = rows[thin], model.sources[columns[thin]]
    places = []
    for state in np.unique(states):
        # Risk sets are thin before they fill and after they drain, and sound in between.
        own, fullest = rows[states == state], bins.at_risk[:, state].argmax()
        ends = [part for part in (own[own < fullest], own[own >= fullest]) if len(part)]
        spans = (span(bins.times[part.min()], bins.times[part.max() + 1]) for part in ends)
        places.append(f'"{model.states[state]}" (times {" and ".join(spans)})')
    return [
        f"Tiny risk sets: fewer than {_FEW_AT_RISK} subjects are at risk at {thin.sum():,} of the "
        f"jumps, out of state {', '.join(places)}. The curves are unreliable there: see the "
        "at_risk column."
    ]


def long_gaps(panel: Panel, bins: Bins) -> list[str]:
    """Warn of long stretches in which nobody has a visit, unless every move is dated."""
    model, visit_times = panel.model, np.unique(panel.time)
    if all(target in model.exact for _, target in model.transitions):
        return []
    shares = np.diff(visit_times) / (bins.times[-1] - bins.times[0])
    count, widest = int((shares > _LONG_GAP).sum()), int(shares.argmax())
    if not count:
        return []
    return [
        f"Long gaps between visit times: nobody is seen from "
        f"{span(visit_times[widest], visit_times[widest + 1])}, {shares[widest]:.0%} of the "
        f"follow-up{f' (one of {count} such gaps)' if count > 1 else ''}. The data do not say when "
        "in a gap the moves happen, so read the curves at the visit times only, or use fit_smooth."
    ]


def hidden_routes(routes: HiddenRoutes) -> str:
    """Say which intensities the fit withholds, since its bins hide routes."""
    names = transition_names(
        routes.model, routes.too_many | routes.too_few | routes.unknown_at_risk
    )
    return (
        f"{routes.describe(routes.too_many)} The probabilities at the visits are sound, but the "
        f"cumulative intensity of {names} is not known, and is given as NaN. Use fit_smooth for it."
    )


def lone_entries(model: Model, moves: np.ndarray, sample: Sample, lone: np.ndarray) -> list[str]:
    """Warn of exactly timed entries whose origin the estimate does not get right on average.

    ``lone`` is, for each state, the weight of the entries from an unknown state that share
    their time with no other. A maximum gives each wholly to its likeliest origin.
    """
    size = len(model.states)
    entries = np.bincount(model.targets, moves, size)
    rivalled = np.bincount(model.targets, minlength=size) > 1
    affected = rivalled & (
        lone >= np.maximum(_MANY_LONE * sample.unit_weight, _LONE_SHARE * entries)
    )
    if not affected.any():
        return []
    states = " and ".join(f'"{model.states[state]}"' for state in np.flatnonzero(affected))
    return [
        f"Exact times from an unknown state: {lone[affected].sum() / entries[affected].sum():.0%} "
        f"of the entries into {states} have a time to themselves, and nobody saw which state they "
        "came from. The chance of entering is sound, but the estimates for single transitions and "
        "any hazard ratios are biased, however large the study. Tie their origins, with "
        'method="npmle" and share_knots="auto", which are the defaults.'
    ]


def disagreeing_starts(starts: Mapping[str, np.ndarray], unit_weight: float = 1.0) -> list[str]:
    """Warn if converged starts reached different maxima."""
    reached = starts["log_likelihood"][starts["converged"]]
    if len(reached) < 2 or np.ptp(reached) <= _DISAGREEMENT * unit_weight:
        return []
    return [
        f"The starts disagree: {len(reached)} converged, to log-likelihoods from "
        f"{reached.min():.3f} to {reached.max():.3f}. The best is kept, and more starts "
        "(starts=32) may find a higher maximum."
    ]


def collapse(panel: Panel, bins: Bins, sample: Sample) -> tuple[list[str], float | None]:
    """Warn if a few early subjects empty a state before most of its subjects have entered.

    Give also the time from which the curves are sound.
    """
    first = first_visits(panel)
    found = []
    for state in np.flatnonzero(can_leave(panel.model)):
        entering = panel.states[first, state]
        entries = panel.time[first][entering]
        if not len(entries) or entries.max() <= sample.origin:
            continue
        order = np.argsort(entries)
        entries, entered = entries[order], np.cumsum(panel.weights[entering][order])
        median = entries[np.searchsorted(entered, entered[-1] / 2, side="right")]
        early = slice(0, np.searchsorted(bins.times, median))
        typical = sample.total_weight / sample.n_subjects
        thin = bins.at_risk[early, state] < _FEW_AT_RISK * typical
        # The chance of staying from each bin until the median entry, through thin bins alone.
        staying = np.cumprod(np.where(thin, bins.stays[early, state], 1.0)[::-1])[::-1]
        if len(staying) and staying[0] < _COLLAPSED:
            emptied = bins.times[np.flatnonzero(staying < 0.25)[-1] + 1]
            found.append((state, entries[np.searchsorted(entries, emptied)]))
    if not found:
        return [], None
    start = float(max(time for _, time in found))
    states = " and ".join(f'"{panel.model.states[state]}"' for state, _ in found)
    return [
        f"Curves from the first time collapse: the few subjects at risk early on in state {states} "
        "all leave it before most others enter the study. So by default the tables and plots of "
        f"probabilities begin later, at start={start:.15g}."
    ], start
