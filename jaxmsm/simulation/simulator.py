"""Draw paths through a Markov model, and look at them at visits."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxmsm.arrays import first_of_run
from jaxmsm.errors import DataError, ModelError
from jaxmsm.model import Model, as_model
from jaxmsm.model.arguments import (
    as_initial,
    by_transition,
    can_leave,
    in_order,
    transition_name,
    whole_number,
)
from jaxmsm.simulation.hazards import (
    CumulativeHazard,
    Hazards,
    Times,
    as_cumulative_hazards,
    check_increasing,
    first_passage,
)
from jaxmsm.simulation.records import Paths, error_matrix, final_states, observe
from jaxmsm.simulation.schedules import Schedule, draw_visits
from jaxmsm.simulation.sources import MOST_MOVES


def simulate(
    model: Model | str,
    hazards: Hazards,
    n: int,
    *,
    visits: Schedule,
    initial: Any = None,
    covariates: pd.DataFrame | Mapping[str, Any] | None = None,
    effects: Mapping[Any, Any] | None = None,
    misclassification: Mapping[Any, float] | None = None,
    misread_first: bool = False,
    seed: Any = None,
) -> pd.DataFrame:
    """Simulate panel data from a Markov model, which may have loops.

    A subject starts at its first visit, and is followed to its last or until it is seen in an
    absorbing state. An entry into one of the model's exact states in that time gets a row of its
    own. An absorbing state that can be confused with another does not end the visits.

    Parameters
    ----------
    model : Model or str
        The states and transitions.
    hazards : dict or list
        For each transition, by name (``"a->b"``) or in the model's order: a constant rate, a
        `Weibull`, or a function from an array of times to cumulative hazards. Time is the
        study's clock, and does not restart on entering a state.
    n : int
        The number of subjects.
    visits : array_like, RandomVisits, ScheduledVisits or callable
        Times that all subjects share, or a row of times for each with NaN for no visit, or a
        function ``(rng, n)`` that draws such rows.
    initial : label or dict, optional
        The state at the first visit, or each state's probability. By default the model's first.
    covariates : DataFrame or dict, optional
        One row for each subject. Its columns are added to the visits.
    effects : dict, optional
        For any of the transitions, the log hazard ratios: a dict from numeric columns of
        `covariates` to coefficients, or an array with one log hazard ratio for each subject.
    misclassification : dict, optional
        The chance of each error in the records, such as ``{"1->2": 0.05}``. It adds to those that
        the model fixes, and must give those that the model leaves open.
    misread_first : bool
        Whether a first visit can be wrong too. If not, fit the data with ``first_state="known"``.
    seed : int or numpy.random.Generator, optional
        The same seed gives the same table.

    Returns
    -------
    DataFrame
        One row a visit, in order: ``id`` (from 1), ``time``, ``state``, then the covariates.
        With misclassification, ``state`` is the record, and ``hidden_state`` after it the truth.

    Examples
    --------
    >>> visits = simulate(
    ...     "healthy->ill, healthy->dead, ill->dead",
    ...     {"healthy->ill": 0.1, "healthy->dead": 0.05, "ill->dead": 0.2},
    ...     200,
    ...     visits=[0, 2, 4, 6],
    ...     covariates={"treated": [0, 1] * 100},
    ...     effects={"healthy->ill": {"treated": -0.7}},
    ...     seed=1,
    ... )
    >>> list(visits.columns), visits["id"].nunique()
    (['id', 'time', 'state', 'treated'], 200)
    """
    model = as_model(model)
    n = whole_number("n", n, 1)
    cumulative = as_cumulative_hazards(model, hazards)
    errors = error_matrix(model, misclassification)
    table = _covariate_table(covariates, n, errors is not None)
    log_ratios = _log_ratios(model, effects or {}, table)

    rng = np.random.default_rng(seed)
    times = draw_visits(visits, rng, n)
    start, end = times[:, 0], np.nanmax(times, axis=1)
    for j, hazard in enumerate(cumulative):
        check_increasing(hazard, transition_name(model, j), start.min(), end.max())
    shares = as_initial(model, model.states[0] if initial is None else initial)
    first = rng.choice(len(shares), size=n, p=shares)
    paths = _draw_paths(model, cumulative, log_ratios, first, start, end, rng)
    who, column = np.nonzero(~np.isnan(times))
    final = final_states(model, errors)
    subject, time, entry, _ = observe(paths, who, times[who, column], model.dated, final)
    state = paths.state[entry]

    labels = pd.Index(model.states)
    seen = pd.DataFrame({"id": subject + 1, "time": time, "state": labels.take(state)})
    if errors is not None:
        fallible = misread_first | ~first_of_run(subject)
        recorded = np.where(fallible, rng.multinomial(1, errors[state]).argmax(axis=1), state)
        seen = seen.assign(state=labels.take(recorded), hidden_state=seen["state"])
    return pd.concat([seen, table.take(subject).reset_index(drop=True)], axis=1)


def _covariate_table(covariates: Any, n: int, hidden: bool) -> pd.DataFrame:
    table = pd.DataFrame(index=range(n)) if covariates is None else pd.DataFrame(covariates)
    if len(table) != n:
        raise DataError(f"covariates has {len(table)} rows. It needs one for each of {n} subjects.")
    for name in ("id", "time", "state", *["hidden_state"] * hidden):
        if name in table:
            raise DataError(f'The visits have their own column "{name}". Rename that covariate.')
    return table


def _log_ratios(model: Model, effects: Mapping[Any, Any], table: pd.DataFrame) -> Times:
    """Give the log hazard ratios, as [transitions, subjects]."""
    log_ratios = np.zeros((len(model.transitions), len(table)))
    for j, effect in enumerate(by_transition("effects", effects, model, {})):
        name = transition_name(model, j)
        if isinstance(effect, Mapping):
            for column, coefficient in effect.items():
                if column not in table or not pd.api.types.is_numeric_dtype(table[column]):
                    raise DataError(
                        f'The effect on {name} needs a numeric column "{column}" in covariates. '
                        "For a category, give a 0/1 column or each subject's log hazard ratio."
                    )
                log_ratios[j] += coefficient * table[column].to_numpy(float, na_value=np.nan)
        elif np.shape(effect) == (len(table),):
            log_ratios[j] = effect
        else:
            raise DataError(
                f"The effect on {name} must be a dict of coefficients, or one log hazard ratio "
                f"for each of the {len(table)} subjects."
            )
        if not (np.abs(log_ratios[j]) < 700).all():
            raise DataError(
                f"Some log hazard ratios of {name} are missing or overflow. "
                "Fill in or centre the covariates."
            )
    return log_ratios


def _draw_paths(
    model: Model,
    hazards: list[CumulativeHazard],
    log_ratios: Times,
    first: NDArray[np.int64],
    start: Times,
    end: Times,
    rng: np.random.Generator,
) -> Paths:
    """Move everyone on from each state in turn, until nobody has a move left before their end."""
    state = first.copy()
    time = start.copy()
    moving = np.ones(len(first), dtype=bool)
    entries = [(np.arange(len(first)), start, first)]
    # Without loops, one round is enough.
    order = in_order(model)
    for _ in range(MOST_MOVES):
        for source in order[can_leave(model)[order]]:
            exits = np.flatnonzero(model.sources == source)
            here = np.flatnonzero(moving & (state == source))
            ratios = np.exp(log_ratios[exits][:, here])
            gains = rng.exponential(size=ratios.shape) / ratios
            moves = np.array(
                [
                    first_passage(hazards[j], time[here], end[here], gain)
                    for j, gain in zip(exits, gains, strict=True)
                ]
            )
            time[here] = moves.min(axis=0)
            state[here] = model.targets[exits][moves.argmin(axis=0)]
            moving[here] = np.isfinite(time[here])
            here = here[moving[here]]
            entries.append((here, time[here], state[here]))
        if not (moving & can_leave(model)[state]).any():
            subject, times, states = map(np.concatenate, zip(*entries, strict=True))
            by_subject = np.argsort(subject, kind="stable")
            return Paths(subject[by_subject], times[by_subject], states[by_subject])
    raise ModelError(
        f"Some subjects make more than {MOST_MOVES:,} moves. Give slower rates or a shorter time."
    )
