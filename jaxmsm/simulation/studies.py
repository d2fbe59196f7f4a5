"""Simulate a planned study from a fit: the paths, and then what each part records of them."""

from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from jaxmsm.arrays import first_of_run, last_of_run
from jaxmsm.errors import ModelError
from jaxmsm.layouts.visits import Visits
from jaxmsm.model.arguments import can_leave
from jaxmsm.model.labels import typed
from jaxmsm.model.paths import misread
from jaxmsm.process.roles import Records, Seen
from jaxmsm.simulation.plans import Plan
from jaxmsm.simulation.records import Paths, final_states, observe
from jaxmsm.simulation.sources import OfProcess, Walkers, draw


class Stretches(NamedTuple):
    """Each stretch of a path with one state and one ``row`` of covariates, and when it stops."""

    paths: Paths
    row: np.ndarray
    stop: np.ndarray


def _columns(plan: Plan, rows: np.ndarray) -> np.ndarray:
    """Give rows of the design, for the parts that do not depend on time."""
    assert plan.profile is not None
    return plan.profile.of_each(np.array([plan.source.curves.end]))[0][rows]


def _first(
    plan: Plan, effects: np.ndarray, own_effects: bool, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Draw the hidden states at the first visits, and give the times of entry into them.

    What came before selects any ``own_effects``, which then change in place.
    """
    source, start, rows = plan.source, plan.time[plan.opens], plan.row[plan.opens]
    process, chances = source.process, plan.first
    entered = np.fmin(np.asarray(plan.subjects.get("entered", start), dtype=float), start)
    if chances is None:
        chances = process.initial(source.vector, _columns(plan, rows))
    states = draw(cast(np.ndarray, chances), rng)
    allowed = np.eye(len(source.model.states), dtype=bool)[states]
    if (beginning := process.beginning) is not None:
        if (start < beginning.time).any():
            raise ModelError(f"No visit can come before the fit's `began`, at {beginning.time:g}.")
        allowed = (
            allowed if plan.first is not None else np.tile(beginning.entering, (len(start), 1))
        )
        states[:], entered[:] = beginning.state, beginning.time
    everyone = Walkers(plan.profile, rows, effects, states, entered)
    selected = own_effects and process.random_effect is not None and (entered < start).any()
    if beginning is None and not selected:
        return source.first_hidden(everyone, start, rng), entered
    return cast(OfProcess, source).survivors(everyone, start, allowed, selected, rng), entered


def _stays(plan: Plan, rng: np.random.Generator) -> Stretches:
    """Move everyone through their first stretch of equal covariates, then the second, and so on."""
    source = plan.source
    n = len(plan.subjects)
    centre = source.process.centre_column
    group = (
        np.arange(n)
        if centre is None
        else pd.factorize(plan.subjects[centre], use_na_sentinel=False)[0]
    )
    effects = rng.normal(size=group.max() + 1)[group]
    state, entered = _first(plan, effects, np.bincount(group).max() == 1, rng)

    follows = ~last_of_run(plan.subject)
    heads = np.flatnonzero(first_of_run(plan.subject) | (first_of_run(plan.row) & follows))
    owner, ends = plan.subject[heads], plan.time[~follows]
    stops = np.where(~last_of_run(owner), np.roll(plan.time[heads], -1), ends[owner])
    turn = np.arange(len(heads)) - np.searchsorted(owner, owner)
    found = []
    for at in np.split(np.argsort(turn, kind="stable"), np.cumsum(np.bincount(turn))[:-1]):
        who = owner[at]
        rows = plan.row[heads[at]]
        begins = plan.time[heads[at]]
        found.append((who, begins, state[who], rows))
        if (begins < stops[at]).any():
            walkers = Walkers(plan.profile, rows, effects[who], state[who], entered[who])
            found += [
                (who[k], when, to, rows[k])
                for k, when, to in source.moves(walkers, begins, stops[at], rng)
            ]
            state[who], entered[who] = walkers.state, walkers.entered
    subject, time, hidden, row = map(np.concatenate, zip(*found, strict=True))
    order = np.argsort(subject, kind="stable")
    subject, time, row = subject[order], time[order], row[order]
    state = np.array(source.space.reported)[hidden[order]]
    first, moved = first_of_run(subject), first_of_run(state)
    followed = can_leave(source.model)[state] | ~np.isin(state, plan.dated)
    kept = first | moved | (first_of_run(row) & followed)
    subject, time = subject[kept], time[kept]
    stop = np.where(~last_of_run(subject), np.roll(time, -1), ends[subject])
    return Stretches(Paths(subject, time, state[kept]), row[kept], stop)


def _named(plan: Plan, role: str) -> str:
    """Name a column with a role. A covariate or an outcome keeps its name, such as "weight"."""
    return role + "_" * (role in (*plan.covariates, *plan.source.process.measured))


def _table(
    plan: Plan, subject: np.ndarray, row: np.ndarray, columns: dict[str, Any]
) -> pd.DataFrame:
    """Put the id first, and the covariates last. Categories are as plain as they came."""
    covariates = {
        name: pd.Index(typed(x.cat.categories)).take(x.cat.codes.to_numpy()[row])
        if x.dtype == "category"
        else x.to_numpy()[row]
        for name, x in plan.covariates.items()
    }
    of_subjects = {
        _named(plan, name) if name in ("weight", "entered") else name: x.array.take(subject)
        for name, x in plan.subjects.items()
    }
    return pd.DataFrame(
        {"id": of_subjects["id"], **columns, **of_subjects, **covariates}, copy=False
    )


def spells(plan: Plan, rng: np.random.Generator) -> pd.DataFrame:
    """Give whole paths, as `Visits.from_spells` reads them."""
    (subject, time, state), row, stop = _stays(plan, rng)
    first, last = first_of_run(subject), last_of_run(subject)
    onward = np.where(last | (np.roll(state, -1) == state), -1, np.roll(state, -1))
    kept = first | (can_leave(plan.source.model)[state] & (time < stop))
    labels = pd.Series(plan.source.model.states).convert_dtypes().array
    columns = {
        "start": time[kept],
        "stop": stop[kept],
        "state": pd.Index(plan.source.model.states).take(state[kept]),
    }
    columns["next_state"] = labels.take(onward[kept], allow_fill=True)
    return _table(plan, subject[kept], row[kept], columns)


def visits(plan: Plan, rng: np.random.Generator) -> pd.DataFrame:
    """Give one row for each visit, and for each entry into a dated state."""
    source, model, patterns = plan.source, plan.source.model, plan.patterns
    stays = _stays(plan, rng)
    who, when, of_visit, paths = plan.subject, plan.time, plan.pattern, stays.paths
    records = [(part, source.vector[at]) for part, at in source.process.having(Records)]
    for part, values in records:
        if part.explains_times:
            seen = Seen(paths.state, _columns(plan, stays.row), np.zeros(len(stays.row), bool))
            stay, elapsed = part.draw_visits(values, seen, stays.stop - paths.time, rng)
            who = np.append(who, paths.subject[stay])
            when = np.append(when, paths.time[stay] + elapsed)
            of_visit = np.append(of_visit, patterns.draw_chosen(len(stay), rng))
    errors = misread(model)
    dated = plan.dated
    final = final_states(model, errors)
    dated_ends = final & np.isin(range(len(final)), dated)
    subject, time, entry, visit = observe(paths, who, when, dated, dated_ends)
    is_visit, true, pattern = visit >= 0, paths.state[entry], of_visit[visit]
    planned = is_visit & (visit < len(plan.time))
    row = stays.row[entry]
    row[planned] = plan.row[visit[planned]]
    certain = ~is_visit | patterns.certain[pattern]
    drawn: dict[str, Any] = {"state": true}
    for part, values in records:
        drawn |= part.draw_records(values, Seen(true, _columns(plan, row), ~certain), rng)
    unmeasured = patterns.missing[pattern].T & is_visit
    for name, lacking in zip(source.process.measured, unmeasured, strict=True):
        drawn[name] = pd.Series(drawn[name]).mask(lacking).infer_objects().array
    vague = patterns.sets[pattern, drawn["state"]] & is_visit
    columns = {
        "time": time,
        "state": _records(plan, drawn.pop("state"), patterns.sets[pattern[vague]], vague),
    }
    if errors.any() or source.process.measured or vague.any():
        columns["hidden_state"] = pd.Index(model.states).take(true)
    given = plan.opens if plan.first is not None else plan.opens[:0]
    if errors.any() and np.delete(patterns.certain[of_visit], given).any():
        columns[_named(plan, "true_state")] = certain
    if len(dated) > len(model.dated):
        columns[_named(plan, "exact_time")] = ~is_visit
    if patterns.scheduled[plan.pattern].any():
        columns[_named(plan, "scheduled")] = planned & patterns.scheduled[pattern]
    table = _table(plan, subject, row, columns | drawn)
    if source.process.measured:  # An outcome is still measured in an absorbing state.
        return table
    return _until(table, subject, final[true] & ~vague)


def _until(table: pd.DataFrame, subject: np.ndarray, closes: np.ndarray) -> pd.DataFrame:
    """Keep each subject's rows up to the first that ``closes`` their follow-up."""
    earlier = np.cumsum(closes) - closes
    at_entry = np.maximum.accumulate(earlier * first_of_run(subject))
    return table[earlier == at_entry].reset_index(drop=True)


def _records(plan: Plan, states: np.ndarray, sets: np.ndarray, vague: np.ndarray) -> Any:
    """Name each state, or where it is ``vague`` its set.

    A set with no name leaves the cell empty.
    """
    model = plan.source.model
    if not vague.any():
        return pd.Index(model.states).take(states)
    names = {
        tuple([x in members for x in model.states]): name
        for name, members in model.state_sets.items()
    }
    distinct, which = np.unique(sets, axis=0, return_inverse=True)
    labels = np.array(
        [*model.states, *(names.get(tuple(marks)) for marks in distinct.tolist())], dtype=object
    )
    states = states.copy()
    states[vague] = len(model.states) + which
    return labels[states]


def as_visits(table: pd.DataFrame, plan: Plan, sampling: bool) -> Visits:
    """Read a simulated table, with the role of each column that `visits` may give it."""
    names = {x: _named(plan, x) for x in ("entered", "scheduled", "true_state", "exact_time")}
    roles: dict[str, Any] = {role: name for role, name in names.items() if name in table}
    if "weight" in plan.subjects:
        kind = "sampling" if sampling else "frequency"
        roles |= {"weights": _named(plan, "weight"), "weight_type": kind}
    return Visits(table, **roles)
