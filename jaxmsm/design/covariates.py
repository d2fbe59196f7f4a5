"""The columns that a formula names, as numbers or as categories, and their missing values."""

import datetime
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxmsm.arrays import Bools, Ints
from jaxmsm.data.panel import Panel
from jaxmsm.design.expressions import Expression, written
from jaxmsm.design.terms import CLOCK, MAX_LEVELS
from jaxmsm.errors import DataError
from jaxmsm.files import cells
from jaxmsm.model.forms import several
from jaxmsm.model.labels import find, listed, loose, quoted, suggestion, text_of
from jaxmsm.problems import counted

_NUMBER = re.compile(r"[+-]?(0|[1-9][0-9]*)?([.,][0-9]+)*(?<=[0-9])")
# A number after a currency's sign, or before a unit. "Site 12", "12th" and "12-15" are no such.
_WITH_UNIT = re.compile(
    r"-?([$€£¥₹]) ?-?[0-9][0-9.,]*|-?[0-9][0-9.,]* ?(?!th$)([^\s0-9.,+–-][^\s]*)"
)
_NUMERIC_KINDS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")


def clock_name(panel: Panel) -> str | None:
    """Give what a formula calls the time, or None if a covariate has taken that name."""
    return None if find(CLOCK, [*map(text_of, panel.covariates.columns)]) else CLOCK


def refuse_follow_up_as_time(panel: Panel, expressions: Iterable[Expression]) -> None:
    """Refuse a covariate called time where the clock must have been meant.

    Many tables keep the length of follow-up under that name, beside a copy in another unit.
    """
    naming = [expression for expression in expressions if CLOCK in expression.variables]
    if (
        not naming
        or clock_name(panel)
        or isinstance(given := variable(panel, CLOCK), pd.Categorical)
    ):
        return
    by_subject = pd.Series(given).groupby(panel.subject)
    followed = pd.Series(panel.time[panel.last] - panel.time[panel.first])
    is_fixed = by_subject.nunique().max() == 1 and min(followed.nunique(), len(set(given))) > 1
    if any(x.by for x in naming) or (
        is_fixed and by_subject.first().corr(followed, "spearman") > 0.5
    ):
        raise DataError(
            f"The formula names {quoted(CLOCK)}, and the table has a covariate of that name, such "
            "as a length of follow-up. Drop that column to mean the study's clock, or rename it to "
            "use it as a covariate."
        )


def column_of(panel: Panel, name: str, user: str | None = None) -> pd.Series:
    """Give the column that a formula names, or that some other ``user`` does."""
    names = [*map(text_of, panel.covariates.columns)]
    found = find(name, names)
    if len(found) > 1:
        raise DataError(f"Several columns are called {quoted(name)}. Rename all but one.")
    if found:
        return panel.covariates.iloc[:, found[0]]
    if user is not None:
        raise DataError(
            f"{user} names {quoted(name)}, which is not among the columns: "
            f"{listed([panel.column_names.get('id', 'id'), *names])}.{suggestion(name, names)}"
        )
    if "time" in panel.column_names and find(name, [panel.column_names["time"]]):
        raise DataError(
            f"The formula names {quoted(name)}, which is the time of this study, so its effect is "
            "the shape of the intensities. Leave it out of the formula, and use fit_smooth, or "
            "fit_parametric with a Gompertz shape for a log-linear effect. For an effect that "
            f"changes with it, write {CLOCK}, as in x + x:{CLOCK}."
        )
    raise DataError(
        f"The formula names {quoted(name)}, which is not among the covariates: "
        f"{listed(names) or 'the table has none'}.{suggestion(name, names)} The columns for "
        f"the id, the time and the state are not covariates. Write {CLOCK} for an effect that "
        "changes with time."
    )


def variable(panel: Panel, name: str) -> Any:
    """Give a covariate at every visit: floats, or a Categorical with the reference first."""
    column = column_of(panel, name)
    if conflict := panel.conflicts.get(str(column.name)):
        raise DataError(f"{conflict} Keep one of the rows, or make them agree.")
    kind = pd.api.types.infer_dtype(column, skipna=True)
    mixed = cells.distinct(column)[1] if kind == "mixed" else []
    stored = any(isinstance(cell, datetime.date | datetime.timedelta) for cell in mixed)
    if stored or kind.startswith(("date", "time", "period")):
        raise DataError(
            f"The covariate {quoted(name)} holds dates or durations. Turn it into a number, such "
            "as a calendar year or an age."
        )
    if cells.is_numeric(column) or kind in _NUMERIC_KINDS:
        return cells.numbers(column)[0]
    codes, texts = cells.labels(column)
    if isinstance(column.dtype, pd.CategoricalDtype):
        order = [text for text in dict.fromkeys(map(text_of, column.cat.categories)) if text]
    elif all(re.fullmatch(r"-?[0-9]+(\.[0-9]+)?", text) for text in texts):
        order = sorted(sorted(texts), key=float)
    else:
        order = sorted(texts)
    return pd.Categorical.from_codes(codes, list(texts)).set_categories(order)


def refuse_spellings(name: str, words: list[str]) -> None:
    """Refuse "Male" beside "male". They cannot just be merged, since "AA" is not "Aa"."""
    seen: dict[str, str] = {}
    for word in words:
        if (other := seen.setdefault(loose(word), word)) != word:
            raise DataError(
                f"The covariate {quoted(name)} has both {quoted(other)} and {quoted(word)}. Spell "
                f"them in one way, or write C({written(name)}) if they are different categories."
            )


def _refuse_units(name: str, words: list[str]) -> None:
    """Refuse measurements with their unit in each cell. A few, such as doses, are categories."""
    found = [match for match in map(_WITH_UNIT.fullmatch, words) if match]
    for unit, count in Counter(match[1] or match[2] for match in found).most_common(1):
        if count > 10:
            raise DataError(
                f"The covariate {quoted(name)} holds numbers with the unit {quoted(unit)}, such as "
                f"{quoted(found[0][0])}. Take the unit out of the cells, or write "
                f"C({written(name)}) to use it as a category."
            )


def categories_of(
    panel: Panel, name: str, values: Any, *, declared: bool
) -> tuple[str, ...] | None:
    """Give a covariate's categories, or None for a number. Refuse numbers spoiled by some text."""
    if not isinstance(values, pd.Categorical):
        return None
    levels = tuple(values.remove_unused_categories().categories)
    words = [level for level in levels if not _NUMBER.fullmatch(level)]
    numbers = [level for level in levels if _NUMBER.fullmatch(level)]
    # Whole numbers beside a word, as in 0, 1, 2, "3+", may well be meant as categories.
    measured = any(not number.lstrip("+-").isdigit() for number in numbers)
    spoiled = len(numbers) > max(2 if measured else 10, 2 * len(words))
    if not declared and (errors := [word for word in words if cells.is_error(word)]):
        raise DataError(
            f"The covariate {quoted(name)} holds {'numbers, but also ' * bool(numbers)}"
            f"{listed(errors, 3)}, which a spreadsheet shows for an error. Correct or empty those "
            f"cells, or write C({written(name)}) to use it as a category."
        )
    is_categorical = isinstance(column_of(panel, name).dtype, pd.CategoricalDtype)
    declared |= not words and is_categorical
    if spoiled and not declared:
        cause = f"also {listed(words, 3)}" if words else f"as text, such as {quoted(levels[-1])}"
        how = "for a file with decimal commas, pass `decimal`"
        if is_categorical:
            how = "for a value label, declare its code missing or remove the label"
        raise DataError(
            f"The covariate {quoted(name)} holds numbers, but {cause}. Make it numeric ({how}), "
            f"or write C({written(name)}) to use it as a category."
        )
    if not declared and not is_categorical:
        refuse_spellings(name, words)
        _refuse_units(name, words)
    if len(levels) > MAX_LEVELS:
        raise DataError(
            f"The covariate {quoted(name)} has {len(levels):,} categories, such as "
            f"{listed(levels[:3])}, and the limit is {MAX_LEVELS}. Merge them, or make it a number."
        )
    return levels


def as_missing(missing: object) -> tuple[bool, str]:
    """Say whether ``missing`` carries values forward, and what it does with the rest."""
    asked = several(missing.split(",") if isinstance(missing, str) else missing)
    actions = [str(action).strip() for action in asked]
    if actions not in (["raise"], ["drop"], ["carry"], ["carry", "drop"]):
        raise ValueError(f'missing is "raise", "carry", "drop" or "carry, drop", not {missing!r}.')
    return actions[0] == "carry", "drop" if "drop" in actions else "raise"


def carried_forward(panel: Panel, names: Iterable[str]) -> Panel:
    """Give each missing value of some covariates the subject's last known one, and count those."""
    table, position, filled = panel.covariates.copy(deep=False), np.arange(len(panel.time)), {}
    for name in names:
        column, known = column_of(panel, name), ~pd.isna(variable(panel, name))
        if find(name, list(panel.measured)):
            raise DataError(
                f"{quoted(name)} is an outcome, which cannot be carried. Copy it first."
            )
        latest = np.maximum.accumulate(position * (known | panel.first))
        table[column.name] = column.take(latest).array
        if count := int((known[latest] & ~known & ~panel.last & ~panel.added).sum()):
            filled[name] = count
    panel = replace(panel, covariates=table)
    if not (total := sum(filled.values())):
        return panel
    which = ", ".join(f"{quoted(name)}: {count:,}" for name, count in filled.items())
    note = f"Carried the last known value into {counted(total, 'empty cell')} ({which})."
    return replace(panel.with_notes(note), counts=panel.counts | {"carried": total})


def complete_cases(
    panel: Panel, expressions: list[Expression], needed: Bools, missing: str, clock: str | None
) -> tuple[Panel, dict[str, Any], Bools]:
    """Deal with missing values where each factor is ``needed``. Give also each covariate."""
    if not expressions:
        return panel, {}, np.zeros((0, len(panel.time)), dtype=bool)
    names = dict.fromkeys(name for expression in expressions for name in expression.variables)
    values = {name: variable(panel, name) for name in names if name != clock}
    lacking = {name: np.zeros(len(panel.ids), dtype=bool) for name in values}
    for expression, rows in zip(expressions, needed, strict=True):
        for name in values.keys() & expression.variables:
            lacking[name][panel.subject[rows & pd.isna(values[name])]] = True
    drop = np.any(list(lacking.values()), axis=0)
    if not drop.any():
        return panel, values, needed
    which = ", ".join(f"{quoted(name)}: {x.sum():,}" for name, x in lacking.items() if x.any())
    visits = ~drop[panel.subject]
    # For each subject who lacks a value, whether they had one at their first visit.
    had = np.concatenate([~pd.isna(values[name][panel.first])[x] for name, x in lacking.items()])
    offers = ['pass missing="carry" to use the last known value'] * bool(had.any())
    offers += ["fill them in with jaxmsm.impute and pool the fits"] * any(
        x.any()
        and pd.Series(values[name]).groupby(panel.subject).nunique().max() == 1
        and not pd.isna(values[name][panel.first]).all()
        for name, x in lacking.items()
    )
    if not had.any() and panel.added.any():
        offers.insert(0, "give the value before any first change in the visits")
    panel = without_missing(panel, drop, which, missing, offers)
    return panel, {name: column[visits] for name, column in values.items()}, needed[:, visits]


def without_missing(
    panel: Panel, drop: Bools, which: str, missing: str, offers: Sequence[str] = ()
) -> Panel:
    """Leave out subjects who lack a covariate, if ``missing`` allows, and count what is lost."""
    count, moved = int(drop.sum()), panel.moved
    lost = moved & drop[panel.subject]
    moves = f"{lost.sum():,} of the {counted(int(moved.sum()), 'move')} seen"
    if missing == "refuse" or as_missing(missing)[1] != "drop" or drop.all():
        remedy = 'pass missing="drop" (in the command, --missing drop) to leave them out'
        remedy = (
            "remove the term" if drop.all() else ", or ".join([*offers, f"{remedy}, with {moves}"])
        )
        if "carried" in panel.counts:
            remedy = remedy.replace('"drop" (in the command, --missing drop)', '"carry, drop"')
        raise DataError(
            f"A covariate is missing for {counted(count, 'subject')} of {len(drop):,} ({which}), "
            f"namely {listed(panel.ids[drop], 5)}. Give a value at every visit that needs one, or "
            f"{remedy if missing != 'refuse' else 'leave those subjects out'}."
        )
    note = f"Left out {counted(count, 'subject')} with a missing covariate ({which}), and {moves}"
    if ends := [
        f"{(lost & into).sum():,} of {(moved & into).sum():,} into {panel.model.states[k]}"
        for k, into in enumerate((panel.shown & (panel.shown.sum(axis=1) == 1)[:, None]).T)
        if (lost & into).any()
    ]:
        note += f": {', '.join(ends)}"
    totals = {"missing_covariate": count, "missing_covariate_moves": int(lost.sum())}
    totals = {kind: total + panel.counts.get(kind, 0) for kind, total in totals.items()}
    return replace(
        panel.select(~drop), notes=(*panel.notes, f"{note}."), counts=panel.counts | totals
    )


def with_a_group(panel: Panel, name: str, option: str, missing: str) -> Panel:
    """Deal with the subjects who have no value in the column that an ``option`` names."""
    codes = cells.subjects(column_of(panel, name, f"`{option}`"))[0]
    if not (drop := np.bincount(panel.subject, codes >= 0) == 0).any():
        return panel
    return without_missing(panel, drop, f"{quoted(name)}: {drop.sum():,}", missing)


def groups_by(panel: Panel, name: str, option: str) -> tuple[Ints, np.ndarray]:
    """Number each subject's value of the column that an ``option`` names. Give the values too."""
    codes, labels = cells.subjects(column_of(panel, name, f"`{option}`"))
    extremes = pd.Series(codes).where(codes >= 0).groupby(panel.subject).agg(["min", "max"])
    if (wrong := (extremes["min"] != extremes["max"]).to_numpy()).any():
        raise DataError(
            f"{quoted(name)} is missing, or changes between visits, for "
            f"{counted(int(wrong.sum()), 'subject')}: {listed(panel.ids[wrong], 5)}. `{option}` "
            "needs one value for each subject."
        )
    used, groups = np.unique(extremes["min"].to_numpy(int), return_inverse=True)
    return groups, labels[used]
