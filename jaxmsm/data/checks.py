"""The comparison of visits with a model: unknown states, ties and impossible moves."""

from itertools import compress

import numpy as np

from jaxmsm.arrays import Bools, Floats, Ints
from jaxmsm.errors import DataError
from jaxmsm.files.cells import is_missing
from jaxmsm.files.decoding import encoding_hint
from jaxmsm.layouts import equal_times
from jaxmsm.layouts.records import VisitRows
from jaxmsm.layouts.states import UNKNOWN, match, meanings
from jaxmsm.model import Model, paths
from jaxmsm.model.arguments import is_living
from jaxmsm.model.labels import find, listed, quoted, suggestion, text_of
from jaxmsm.model.paths import Sets
from jaxmsm.problems import Problem, counted, problem


def with_exact_states(model: Model, records: VisitRows) -> Model:
    """Add to the model's exactly observed states those that the layout of the data declares."""
    names = [str(state) for state in model.states]
    more = [label for label in records.exact_states if len(find(label, names)) == 1]
    if records.whole_paths:
        more += [names[target] for target in model.targets]
    return Model(model, exact=[*model.exact, *more]) if more else model


def require_every_visit(records: VisitRows, model: Model) -> None:
    """Refuse errors in records that were chosen by their outcome."""
    if records.only_intervals and model.misclassification:
        raise DataError(
            "A model with `misclassification` needs every visit, and data given as intervals keep "
            "only the last before each event and the first after it. Give the table of all visits."
        )


def usable_rows(
    records: VisitRows, model: Model
) -> tuple[Sets, Ints, dict[str, int], list[Problem]]:
    """Give the states that each row shows, the rows to use, counts of the rest, and problems."""
    names = meanings(model)
    places = match(records, list(names))[records.state]
    sets = np.array(
        [*(paths.as_set(model, members) for members in names.values()), 0, 0], np.uint64
    )
    shown, strange = sets[places], places == UNKNOWN

    weightless = (records.weights == 0) & (records.subject >= 0)
    strange &= ~weightless
    open_rows = ~(weightless | strange | records.faulty)
    missed = open_rows & (shown == 0) & records.missable
    open_rows &= ~missed
    # A row with no state still counts if something was measured, or if it ends the follow-up.
    counts_anyway = _measured(records, model) | records.marks.get("scheduled", False)
    shown = np.where(
        (shown == 0) & counts_anyway,
        paths.as_set(model, tuple(compress(model.states, is_living(model)))),
        shown,
    )
    no_time = open_rows & np.isnan(records.time)
    timed = open_rows & ~no_time
    no_state = timed & (shown == 0)
    complete = timed & ~no_state
    nameless = complete & (records.subject < 0)
    counts = {
        "no_time": int(no_time.sum()),
        "no_state": int(no_state.sum()),
        "one_visit": 0,
        "missed_waves": int(missed.sum()),
        "zero_weight": len(np.unique(records.subject[weightless])),
    }
    problems = problem(
        "Rows with no subject",
        np.flatnonzero(nameless),
        lambda visit: f"There is no id for {records.seen(visit)}.",
        "Fill in the id on every row, or remove these rows.",
    )
    if strange.any():
        problems.append(_unknown_states(records, np.flatnonzero(strange), list(names)))
    if records.whole_paths:
        problems += _unclear_spells(records, model, timed & ~paths.is_single(shown))
    return shown, np.flatnonzero(complete & ~nameless), counts, problems


def _measured(records: VisitRows, model: Model) -> Bools:
    """Mark the rows that have a value of some outcome."""
    names = [text_of(column) for column in records.covariates.columns]
    measured = np.zeros(len(records.covariates), dtype=bool)
    for name in model.outcomes:
        if len(found := find(name, names)) != 1:
            raise DataError(
                f"The model has the outcome {quoted(name)}, so the table needs one such column. It "
                f"has {listed(names) or 'no other'}.{suggestion(name, names)}"
            )
        measured |= records.covariates.iloc[:, found[0]].notna().to_numpy()
    return measured[records.origin_row]


def entry_times(records: VisitRows, visits: Ints, first: Bools) -> tuple[Floats, list[Problem]]:
    """Give each first visit the time at which its state was entered, and the others NaN."""
    entered = np.where(first, records.marks["entered"][visits], np.nan)
    return entered, problem(
        "Entries that are not before the first visit",
        np.flatnonzero((entered > records.time[visits]) | np.isinf(entered)),
        lambda k: (
            f"{records.who(visits[k])} is first seen in {records.seen(visits[k])}, and "
            f"entered it at {entered[k]:.12g}."
        ),
        "`entered` is when the state of the first visit began. Correct it, or leave it empty.",
    )


def _unknown_states(records: VisitRows, visits: Ints, names: list[str]) -> Problem:
    codes, firsts, sizes = np.unique(records.state[visits], return_index=True, return_counts=True)
    examples = []
    for which in np.argsort(firsts)[:10]:
        label = records.labels[codes[which]]
        cases = visits[records.state[visits] == codes[which]]
        places = ", ".join(
            records.row(visit) + (f" ({records.who(visit).replace('S', 's', 1)})" if known else "")
            for visit, known in zip(cases[:3], records.subject[cases] >= 0, strict=False)
        )
        examples.append(
            f"{quoted(label)} is in {counted(sizes[which], 'row')}: {places}"
            f"{', ...' if len(cases) > 3 else '.'}{suggestion(label, names)}"
        )
    otherwise = "declare a state set for it"
    if records.whole_paths:
        otherwise = "pass the label as `censored` if it means no move"
    remedy = (
        f"The model knows {listed(names)}. Correct the rows, add the state to the model, or "
        f"{otherwise}."
    )
    remedy += encoding_hint(records.labels[code] for code in codes)
    return Problem("Unknown states", len(codes), tuple(examples), remedy)


def _unclear_spells(records: VisitRows, model: Model, vague: Bools) -> list[Problem]:
    """Report what a whole path cannot hold: a doubt about the state, or about a move."""
    used = [records.labels[code] for code in np.unique(records.state) if code >= 0]
    passed_over = [
        state
        for state in map(str, model.states)
        if is_missing(state) and find(state, records.labels) and not find(state, used)
    ]
    return [
        *problem(
            "Spells that do not name one state",
            np.flatnonzero(vague & (records.state >= 0)),
            lambda visit: f"{records.who(visit)} is in {records.seen(visit)}.",
            "Spells are whole paths, so they take no state set and no missing state. Give the "
            "state, or read the data as visits.",
        ),
        *problem(
            "States that cannot be told from a missing next state",
            passed_over,
            lambda state: f"{quoted(state)} is a state of the model, and may also mean no move.",
            "Give the state another name.",
        ),
    ]


def erased_states(records: VisitRows, model: Model) -> list[str]:
    """Point out a state such as "None" that pandas may have read as a missing value."""
    erased = [s for s in map(str, model.states) if is_missing(s) and not find(s, records.labels)]
    if not erased or (records.state >= 0).all():
        return []
    return [
        f"No row has the state {listed(erased)}, which pandas.read_csv takes for a missing value. "
        "If that is what happened, give Visits the file itself."
    ]


def contradicting_sets(records: VisitRows, visits: Ints) -> list[Problem]:
    """Report rows at one time whose state sets overlap in pairs, but share no state."""
    return problem(
        "State sets at one time with no state in common",
        visits,
        lambda visit: f"{records.who(visit)}, starting from {records.seen(visit)}.",
        "Correct the times, or keep one of the rows.",
    )


def follow_paths(
    records: VisitRows, model: Model, at: Ints, shown: Sets, flagged: Bools, first: Bools,
    tied: Bools, fallible: Bools, estimates_first: bool, keeps_lone: bool,
) -> tuple[Sets, Bools, list[Problem]]:  # fmt: skip
    """Narrow the sorted visits `at` to the model's paths, and report those that lie on none."""
    # Spells give the order of their moves, so a tie among them is never in doubt.
    later = np.flatnonzero(tied & (not records.whole_paths))
    clashes = later[
        ~equal_times.in_succession(model, shown[later - 1], shown[later], flagged[later])
    ]
    # After a clash the state is unknown, so the moves into and out of it are not judged.
    fresh = first.copy()
    fresh[clashes] = fresh[clashes - 1] = True
    fresh[clashes[clashes + 1 < len(at)] + 1] = True
    possible = np.where(fallible, paths.behind(model, shown), shown) if fallible.any() else shown
    states, exact, stuck = paths.narrow(model, possible, fresh, flagged)

    before = states[stuck - 1]
    ended = (before & ~paths.as_set(model, model.absorbing)) == 0
    unseen = (paths.Relation(model.reachable)(before) & states[stuck]) != 0
    unseen &= not records.whole_paths
    vague = ~paths.is_single(np.where(first, shown, states)) & (not records.whole_paths)
    # A subject seen once may be left out whatever the visit shows.
    followed = ~np.roll(first, -1) | keeps_lone

    remedy = _remedy_for_moves(records, model, estimates_first)

    def move(i: int) -> str:
        return f"{records.who(at[i])} goes from {records.seen(at[i - 1])} to {records.seen(at[i])}."

    def visit(i: int) -> str:
        return f"{records.who(at[i])} is in {records.seen(at[i])}."

    problems = [
        *problem(
            "Two states at one time",
            clashes,
            lambda i: f"{visit(i - 1)[:-1]} and in {records.seen(at[i])}.",
            "Correct the times, or keep one of the rows. Two states can share a time only if the "
            "model leads from one to the other and the second is exactly observed.",
        ),
        *problem(
            "Another state after an absorbing one",
            stuck[ended],
            move,
            f"The model has no way out of such a state. {remedy}",
        ),
        *problem(
            "Moves that the model forbids",
            stuck[~ended & ~unseen],
            move,
            f"The model has no {'direct move' if records.whole_paths else 'path'} between these "
            f"states. {remedy}",
        ),
        *problem(
            "Moves that need an unrecorded entry into an exactly observed state",
            stuck[~ended & unseen],
            move,
            "Add a row for that entry. If its time is not always known, take the state out of "
            "`exact` and mark the known times with `exact_time`.",
        ),
        *problem(
            "First visits that show a state set",
            np.flatnonzero(first & followed & vague & (not estimates_first)),
            visit,
            "A first visit must name one state. Give it, or remove the row. Or fit in continuous "
            'time, as fit_piecewise does, with first_state="estimate".',
        ),
        *problem(
            "Exactly timed visits that show a state set",
            np.flatnonzero(flagged & ~fresh & vague),
            visit,
            "An exactly timed entry must name one state. Give it, or clear the mark.",
        ),
    ]
    return states, exact, problems


def _remedy_for_moves(records: VisitRows, model: Model, estimates_first: bool) -> str:
    remedy = "Correct the rows or add a transition."
    if records.whole_paths:
        return remedy
    if not model.misclassification:
        return f"{remedy} If records can be wrong, give the model `misclassification`."
    remedy += " Or allow more errors in `misclassification`, for those in it cannot explain this."
    if estimates_first:
        return remedy
    return f'{remedy} A first visit is taken as true, unless first_state="estimate".'


def unseen_beside_flags(model: Model, states: Sets, exact: Bools, first: Bools) -> list[Problem]:
    """Report where marks on visits seem to say that every entry into a state is recorded.

    A mark times one entry, and leaves the subject free to have passed through the state unseen.
    That is seldom meant if every entry that the visits show is marked, and none is needed unseen.
    """
    leads = paths.Relation(paths.moves(model)[1])
    before, found = np.roll(states, 1), []
    for state in (s for s in model.states if s not in (*model.exact, *model.absorbing)):
        this_state = paths.as_set(model, (state,))
        entries = ~first & ((states & this_state) != 0) & ((before & this_state) == 0)
        if not entries.any() or not exact[entries].all():
            continue
        detours = (
            ~first
            & ((leads(before) & this_state) != 0)
            & ((states & leads(np.array([this_state]))) != 0)
        )
        recorded = Model(model, exact=[*model.exact, state])
        if detours.any() and not len(paths.narrow(recorded, states, first, exact)[2]):
            found.append(state)
    return problem(
        "States whose every entry is marked as exactly timed",
        found,
        lambda state: f"No visit shows an entry into {quoted(state)} without a mark.",
        "A mark speaks only of its own visit, so the fit would also allow for entries that nobody "
        "saw, which can change it greatly. If every entry is recorded, pass "
        f"exact=[{listed(found, 64)}] with the model. If some may have gone unseen, pass "
        "as_recorded=True with the visits.",
    )
