"""The report's tables, as text ready to show."""

import math
from collections.abc import Collection, Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxmsm.confidence import INTERVAL_COLUMNS
from jaxmsm.data.panel import Panel
from jaxmsm.model import Model
from jaxmsm.model.arguments import round_times
from jaxmsm.results.presenting import Presentation
from jaxmsm.results.summary import Sections, number_text, span, time_text

_UNDETERMINED = "not determined by the data"
# From here on a number is shown by its first digits, whatever the layout of its table.
_LARGE = 1e6
# The parts' tables that have a section of the page. Any other goes with the further results.
OF_CHANCES = ("misclassification", "initial_probabilities")


class Cell(NamedTuple):
    """A value, and a remark such as its interval to set below it."""

    text: str
    remark: str = ""


class PageTable(NamedTuple):
    """Rows of cells under a header. The first `keys` columns name the row."""

    header: list[str]
    rows: list[list[Cell]]
    keys: int = 1


def build(
    shown: Presentation, sections: Sections, years: pd.DataFrame | None
) -> dict[str, PageTable]:
    """Give the tables that suit this fit, by name."""
    fit, times = shown.fit, round_times(shown.start, shown.curves.end)
    time = f"Time ({fit.unit})" if fit.unit else "Time"
    cumulative = shown.subject.cumulative_intensities(times)
    tables = {"cumulative": _by_time(cumulative, time, _arrows(cumulative), ".3f")}
    if not shown.ageing:
        tables |= _probabilities(shown, times, time)
    if years is not None:
        starts = years["start"].map(time_text)
        tables["years"] = _wide(years, "From", starts, years["to_state"], None)
    if "at_risk" in cumulative:
        counts = pd.DataFrame({"time": cumulative["time"], "estimate": cumulative["at_risk"]})
        tables["risk"] = _by_time(counts, time, cumulative["from_state"], ",.0f")
    if shown.panel is not None:
        tables["pairs"] = _pairs(shown.panel.as_seen)
    if len(coefficients := shown.effects):
        tables["coefficients"] = _coefficients(coefficients)
    for name in shown.parts.keys() & OF_CHANCES:
        tables[name] = _chances(shown.parts[name])
    return tables | {
        section.name: _of_section(section.table, fit.model) for section in sections.tables
    }


def _probabilities(shown: Presentation, times: np.ndarray, corner: str) -> dict[str, PageTable]:
    """Give the tables that follow a subject through time."""
    subject = shown.subject
    start = shown.start
    absorbing = shown.fit.model.absorbing
    states = subject.state_probabilities(times, start)
    # The data say nothing about a start in a state in which nobody was at the earliest time.
    first = subject.state_probabilities(start, start)
    began = first["state"][(first["estimate"] > 0) & ~first["state"].isin(absorbing)]
    stay = subject.expected_time(start=start, from_state=began.tolist() or None)
    entered = subject.entry_probabilities(times, start, shown.commonest)
    entered = entered[entered["to_state"] != shown.commonest]
    return {
        "states": _by_time(states, corner, states["state"], ".3f"),
        "stay": _wide(stay, "Starting in", stay["from_state"], stay["to_state"], None),
        "entered": _by_time(entered, corner, entered["to_state"], ".3f"),
    }


def _period(start: float, end: float) -> str:
    return span(start, end) if math.isfinite(end) else f"{number_text(start, 4, trim=True)} onwards"


def heading(name: object) -> str:
    """Spell the name of a column or a table for a reader."""
    return str(name).replace("_", " ").capitalize()


def _arrows(table: pd.DataFrame) -> list[str]:
    return [f"{a} → {b}" for a, b in zip(table["from_state"], table["to_state"], strict=True)]


def _cell(
    value: float, lower: float, upper: float, layout: str | None, remark: str | None = None
) -> Cell:
    """Show a value with its interval, or with a ``remark`` in place of that."""

    def show(number: float) -> str:
        return format(number, layout) if layout and abs(number) < _LARGE else number_text(number)

    if remark or math.isnan(lower) or lower == upper:
        return Cell(show(value), remark or "")
    return Cell(show(value), f"{show(lower)} to {show(upper)}")


def _wide(
    table: pd.DataFrame,
    corner: str,
    rows: Iterable[object],
    columns: Collection[object],
    layout: str | None,
) -> PageTable:
    """Spread a tidy table's estimates over the given row and column labels."""
    values = table.reindex(columns=["estimate", "ci_lower", "ci_upper"]).to_numpy(float)
    cells: dict[str, dict[str, Cell]] = {}
    arbitrary = table.reindex(columns=["status"])["status"].isin(["undetermined"])
    for row, column, (value, lower, upper), unknown in zip(
        rows, columns, values, arbitrary, strict=True
    ):
        cell = _cell(value, lower, upper, layout, _UNDETERMINED if unknown else None)
        cells.setdefault(str(row), {})[str(column)] = cell
    header = list(dict.fromkeys(map(str, columns)))
    body = [[Cell(row), *(found[name] for name in header)] for row, found in cells.items()]
    return PageTable([corner, *header], body)


def _by_time(
    table: pd.DataFrame, corner: str, columns: Collection[object], layout: str | None
) -> PageTable:
    """Spread a tidy table's estimates, with a row for each time."""
    return _wide(table, corner, table["time"].map(time_text), columns, layout)


def _pairs(panel: Panel) -> PageTable:
    """Count consecutive visits by their two states."""
    size = len(panel.model.states)
    seen = np.where(panel.shown.sum(axis=1) == 1, panel.shown.argmax(axis=1), size)
    same = panel.subject[1:] == panel.subject[:-1]
    codes = (seen[:-1] * (size + 1) + seen[1:])[same]
    counts = np.bincount(codes, minlength=(size + 1) ** 2).reshape(size + 1, -1)
    names = [*map(str, panel.model.states), "one of several"][: size + (seen == size).any()]
    rows = [
        [Cell(name), *(Cell(f"{count:,}") for count in row[: len(names)])]
        for name, row in zip(names, counts, strict=False)
        if row.any()
    ]
    return PageTable(["From", *names], rows)


def observed_and_expected(table: pd.DataFrame) -> PageTable:
    """Lay out a `goodness_of_fit`."""
    rows = [
        [
            Cell(_period(*ends)),
            *(
                Cell(f"{a:,.0f}", f"{b:,.1f}")
                for a, b in zip(period["observed"], period["expected"], strict=True)
            ),
        ]
        for ends, period in table.groupby(["start", "end"])
    ]
    return PageTable(["Period", *map(str, table["state"].unique())], rows)


def _coefficients(table: pd.DataFrame) -> PageTable:
    remarks = {
        "infinite": "no finite estimate",
        "boundary": _UNDETERMINED,
        "fixed": "fixed",
        "few clusters": "too few clusters for an interval",
    }
    rows = []
    for name, row in zip(_arrows(table), table.itertuples(), strict=True):
        ratio = _cell(row.hazard_ratio, row.ci_lower, row.ci_upper, None, remarks.get(row.status))
        p_value = "< 0.001" if row.p_value < 0.001 else number_text(row.p_value, 2)
        rows.append([Cell(name), Cell(row.term), ratio, Cell(p_value)])
    return PageTable(["Transition", "Term", "Hazard ratio", "p-value"], rows, keys=2)


def _chances(table: pd.DataFrame) -> PageTable:
    """Lay out the chances of errors, or of first states, after the states that name them."""
    keys = list(table.loc[:, :"estimate"].columns[:-1])
    remarks = {"fixed": "fixed", "boundary": "on the boundary", "undetermined": _UNDETERMINED}
    rows = []
    for row in table.to_dict("records"):
        remark = remarks.get(row["status"])
        chance = _cell(row["estimate"], row["ci_lower"], row["ci_upper"], ".3f", remark)
        rows.append([*(Cell(str(row[key])) for key in keys), chance])
    return PageTable([*map(heading, keys), "Probability"], rows, len(keys))


def _of_section(table: pd.DataFrame, model: Model) -> PageTable:
    """Lay out a table that a fit has given for itself."""
    if {"start", "end", "estimate"} <= set(table.columns):
        periods = [_period(*ends) for ends in zip(table["start"], table["end"], strict=True)]
        return _wide(table, "Period", periods, _arrows(table), None)
    if {"time", "estimate"} <= set(table.columns):
        return _by_time(table, "Time", _arrows(table), None)
    return long(table, model)


def long(table: pd.DataFrame, model: Model) -> PageTable:
    """Lay out a tidy table row by row, without the pairs of states that no path joins."""
    columns: dict[str, list[Cell]] = {}
    hidden = ["at_risk", *(INTERVAL_COLUMNS if "ci_lower" in table and "estimate" in table else ())]
    if pairs := {"from_state", "to_state"} <= set(table.columns):
        apart = {(model.states[a], model.states[b]) for a, b in np.argwhere(~model.reachable)}
        ends = zip(table["from_state"], table["to_state"], strict=True)
        table = table.loc[[pair not in apart for pair in ends]]
        hidden = [*hidden, "to_state"]
    # The rows of a life expectancy are no transitions.
    times_in_states = pairs and not table["to_state"].isin(model.states).all()
    for name, values in table.items():
        if name == "from_state" and pairs and times_in_states:
            columns["Starting in"] = [Cell(str(x)) for x in values]
            columns["Time in"] = [Cell(str(x)) for x in table["to_state"]]
        elif name == "from_state" and pairs:
            columns["From → to"] = [*map(Cell, _arrows(table))]
        elif name in ("time", "start") and values.dtype.kind in "if":
            columns[heading(name)] = [Cell(time_text(x)) for x in values.tolist()]
        elif name == "estimate":
            limits = table.reindex(columns=["ci_lower", "ci_upper"]).to_numpy(float)
            columns["Estimate"] = [
                _cell(x, a, b, None) for x, (a, b) in zip(values, limits, strict=True)
            ]
        elif name == "past_follow_up":
            shares = ("–" if math.isnan(x) else f"{x:.0%}" for x in values.tolist())
            columns["Past the follow-up"] = [*map(Cell, shares)]
        elif name not in hidden:
            texts = (number_text(x) if isinstance(x, float) else str(x) for x in values.tolist())
            columns[heading(name)] = [*map(Cell, texts)]
    keys = max([*columns].index("Estimate"), 1) if "Estimate" in columns else 1
    return PageTable([*columns], [*map(list, zip(*columns.values(), strict=True))], keys)
