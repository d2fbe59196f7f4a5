"""A table of visits, with the role of each column declared once."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxmsm.arrays import Bools
from jaxmsm.errors import DataError
from jaxmsm.files import cells
from jaxmsm.files.reading import read_table
from jaxmsm.files.table import Table
from jaxmsm.layouts import rows as layouts
from jaxmsm.layouts import spells, waves
from jaxmsm.layouts.changes import with_changes
from jaxmsm.layouts.records import ReadOptions, VisitRows
from jaxmsm.layouts.states import state_table
from jaxmsm.layouts.times import means_first_visit
from jaxmsm.layouts.weights import with_declarations
from jaxmsm.model import as_model
from jaxmsm.model.labels import text_of, typed
from jaxmsm.problems import counted, raise_any

_Layout = Callable[[Table, Mapping[str, Any], ReadOptions], VisitRows]


class Visits:
    """Who was seen, when, and in which state: one row for each visit.

    Parameters
    ----------
    table_or_path : DataFrame or path
        A pandas, polars or Arrow table, or a CSV, TSV, Excel, Parquet, Stata, SAS, SPSS or R file.
        Columns with no role below stay, as covariates.
    id, time, state : str
        The columns for the subject, the time and the state. Case and outer spaces do not matter.
        Times are numbers, dates or durations. For a model with `outcomes`, the state may be None.
    weights : str, optional
        The column of subjects' weights.
    weight_type : "frequency" or "sampling", optional
        Whether a weight counts equal subjects, or is a survey's, with robust standard errors. Whole
        numbers may be either, and need it. Any others are by default sampling weights.
    cluster : str, optional
        The column of the subjects' clusters, such as clinics or households. Standard errors are
        then robust, and the bootstrap draws clusters.
    exact_time : str, optional
        A column that is 1 or true where the visit is the exact time of entry into its state.
    true_state : str, optional
        For a model with misclassification, a column that is 1 or true where the state is known to
        be right, as after a biopsy.
    entered : str, optional
        For a fit with `sojourn`, the column of the times at which subjects entered the state of
        their first visit, which is read on that visit's row. Or ``"first"``, if everyone entered
        it at that visit.
    scheduled : str, optional
        For a fit with `informative_visits`, a column that is 1 or true at the visits that the
        subject did not choose, and at the end of follow-up, whose state may be empty.
    changes : DataFrame or path, or a list of them, optional
        Covariates that change between visits: an id, a time, and their values from then on. The two
        are named and read as in the visits. A table with no ids applies to everyone.
    origin : str or date, optional
        What time is counted from, which dates need: a column, a fixed date, or ``"first"`` for
        each subject's first visit.
    unit : str, optional
        ``"days"``, ``"months"`` or ``"years"``; also seconds, minutes, hours or weeks. Dates and
        durations are converted to it, by default to days. For numbers it is only a label.
    as_recorded : bool
        Say that the data are true where they look like a slip, which is otherwise refused: a time
        far from all the others, or many dated entries on one day.
    date_format, decimal, encoding, sheet : str, optional
        Needed only when an error asks for one: a format such as ``"%d/%m/%Y"``, the decimal mark,
        a file's encoding, or the table to read from a file that has several.

    Examples
    --------
    >>> import pandas as pd
    >>> table = pd.DataFrame(
    ...     {"patient": [1, 1, 1, 2, 2], "age": [60, 62, 65, 61, 64], "state": [1, 1, 2, 1, 2]}
    ... )
    >>> Visits(table, id="patient", time="age").state_table()
    to_state    1  2
    from_state
    1           1  2
    2           0  0
    """

    _records: VisitRows

    def __init__(
        self,
        table_or_path: Any,
        *,
        id: Any = "id",
        time: Any = "time",
        state: Any = "state",
        weights: Any = None,
        weight_type: str | None = None,
        cluster: Any = None,
        exact_time: Any = None,
        true_state: Any = None,
        origin: Any = None,
        unit: str | None = None,
        date_format: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
        sheet: str | None = None,
        entered: Any = None,
        scheduled: Any = None,
        as_recorded: bool = False,
        changes: Any = None,
    ) -> None:
        roles = {
            "id": id,
            "time": time,
            "state": state,
            "weights": weights,
            "exact_time": exact_time,
            "true_state": true_state,
            "scheduled": scheduled,
        }
        options = ReadOptions(
            weight_type,
            cluster,
            origin,
            unit,
            date_format,
            decimal,
            encoding,
            sheet,
            entered,
            as_recorded,
        )
        self._read(table_or_path, layouts.from_visits, roles, options, changes=changes)

    def _read(
        self,
        source: Any,
        layout: _Layout,
        roles: Mapping[str, Any],
        options: ReadOptions,
        more_columns: Sequence[Any] = (),
        changes: Any = None,
    ) -> "Visits":
        """Read a table in some layout. It must have the columns of the ``roles``, and any more."""
        entered = None if means_first_visit(options.entered) else options.entered
        names = [name for name in (*roles.values(), options.cluster, entered) if name is not None]
        table = read_table(
            source,
            [*names, *more_columns],
            decimal=options.decimal,
            encoding=options.encoding,
            sheet=options.sheet,
        )
        records = with_declarations(layout(table, roles, options), table, options)
        if changes is not None and not records.problems:
            records = with_changes(
                records, table, changes, roles.get("time", roles.get("start", "time")), options
            )
        return self._hold(records)

    def _hold(self, records: VisitRows) -> "Visits":
        raise_any(records.problems)
        self._records = records
        return self

    @classmethod
    def from_intervals(
        cls,
        table: Any,
        *,
        left: Any = "left",
        right: Any = "right",
        status: Any = None,
        entry: Any = None,
        cause: Any = None,
        weights: Any = None,
        weight_type: str | None = None,
        cluster: Any = None,
        origin: Any = None,
        unit: str | None = None,
        date_format: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
        sheet: str | None = None,
        entered: Any = None,
        as_recorded: bool = False,
        id: Any = None,
        changes: Any = None,
    ) -> "Visits":
        """Read one row for each subject, whose one event lies in (left, right].

        The states are ``at_risk`` and ``event``, or ``at_risk`` and the causes. The options not
        listed here are those of `Visits`.

        Parameters
        ----------
        left, right : str
            The columns of the interval's ends. Equal ends are an exact time. A missing or infinite
            right end is right-censored, and so is a far one such as 9999, unless `as_recorded`. A
            missing left end is left-censored.
        status : str, optional
            A column with the codes of R's ``Surv``: 0 is right-censored at `left`, 1 an event at
            `left`, 2 an event by `left`, and 3 an event in (left, right]. A column of only 0 and
            1, or only 1 and 2, says whether the event happened: in (left, right], or at `left` if
            there is no right end. With a status, `right` may be None. Codes of 0, 1 and 2 then need
            `as_recorded`, since competing causes are often written so.
        entry : str, optional
            The column of times from which subjects were followed. Without it, all start at 0.
        id : str, optional
            The column for the subject. Without it, subjects are named after their rows.
        cause : str, optional
            The column that names the event, among competing ones.

        Examples
        --------
        >>> table = {"left": [1, 2, None], "right": [3, None, 4]}
        >>> Visits.from_intervals(table).state_table()
        to_state    at_risk  event
        from_state
        at_risk           2      2
        event             0      0
        """
        roles = {
            "left": left,
            "right": right,
            "status": status,
            "entry": entry,
            "cause": cause,
            "id": id,
            "weights": weights,
        }
        options = ReadOptions(
            weight_type,
            cluster,
            origin,
            unit,
            date_format,
            decimal,
            encoding,
            sheet,
            entered,
            as_recorded,
        )
        return cls.__new__(cls)._read(
            table, layouts.from_intervals, roles, options, changes=changes
        )

    @classmethod
    def from_events(
        cls,
        table: Any,
        events: Mapping[Any, tuple[Any, Any]],
        *,
        initial: Any = layouts.AT_RISK,
        entry: Any = None,
        weights: Any = None,
        weight_type: str | None = None,
        cluster: Any = None,
        origin: Any = None,
        unit: str | None = None,
        date_format: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
        sheet: str | None = None,
        entered: Any = None,
        as_recorded: bool = False,
        id: Any = None,
        changes: Any = None,
    ) -> "Visits":
        """Read one row for each subject, with a time and a status for each state.

        The options not listed here are those of `Visits`.

        Parameters
        ----------
        events : dict
            ``{state: (time_column, status_column)}``. Status 1 is an entry at that time, and 0 is
            censoring; if all statuses are 1 or 2, then 2 is the entry. These states are exactly
            observed, whatever the model says. Follow-up ends at the subject's latest time.
        initial : label
            The state in which everyone starts.
        entry : str, optional
            The column of times from which subjects were followed. Without it, all start at 0.
        id : str, optional
            The column for the subject. Without it, subjects are named after their rows.

        Examples
        --------
        >>> table = {"t1": [2, 5], "ill": [1, 0], "t2": [4, 5], "dead": [1, 0]}
        >>> events = {"ill": ("t1", "ill"), "dead": ("t2", "dead")}
        >>> Visits.from_events(table, events, initial="well").to_frame()["state"].tolist()
        ['well', 'ill', 'dead', 'well', 'well']
        """
        roles = layouts.event_columns(events) | {"entry": entry, "weights": weights, "id": id}
        options = ReadOptions(
            weight_type,
            cluster,
            origin,
            unit,
            date_format,
            decimal,
            encoding,
            sheet,
            entered,
            as_recorded,
        )
        layout = partial(layouts.from_events, [*map(text_of, events)], text_of(initial))
        return cls.__new__(cls)._read(table, layout, roles, options, changes=changes)

    @classmethod
    def from_spells(
        cls,
        table: Any,
        *,
        id: Any = "id",
        start: Any = "start",
        stop: Any = "stop",
        state: Any = "state",
        next_state: Any = "next_state",
        status: Any = None,
        censored: Any = None,
        weights: Any = None,
        weight_type: str | None = None,
        cluster: Any = None,
        origin: Any = None,
        unit: str | None = None,
        date_format: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
        sheet: str | None = None,
        entered: Any = None,
        as_recorded: bool = False,
        changes: Any = None,
    ) -> "Visits":
        """Read whole paths, as rows that each hold a stay in one state from a start to a stop.

        Every move is taken to be recorded at its time, so every state that can be entered is
        exactly observed, whatever the model says. The options not listed here are those of
        `Visits`.

        Parameters
        ----------
        id, start, stop, state : str
            The columns for the subject, the two times, and the state between them. Each of a
            subject's spells starts when the one before stops.
        next_state : str
            The column of the state entered at the stop. One that is missing or unchanged is no
            move.
        status : str, optional
            For a table with a row for each possible move, as mstate makes: the column that is 1
            for the move that happened, and 0 for those that did not.
        censored : label, optional
            A label in `next_state` that means no move, such as ``"censor"`` or 0.

        Examples
        --------
        >>> table = {
        ...     "id": [1, 1, 1],
        ...     "start": [0, 2, 3],
        ...     "stop": [2, 3, 7],
        ...     "state": ["well", "ill", "well"],
        ...     "next_state": ["ill", "well", None],
        ... }
        >>> Visits.from_spells(table).to_frame()["state"].tolist()
        ['well', 'ill', 'well', 'well']
        """
        roles = {
            "id": id,
            "start": start,
            "stop": stop,
            "state": state,
            "next_state": next_state,
            "status": status,
            "weights": weights,
        }
        options = ReadOptions(
            weight_type,
            cluster,
            origin,
            unit,
            date_format,
            decimal,
            encoding,
            sheet,
            entered,
            as_recorded,
        )
        return cls.__new__(cls)._read(
            table, partial(spells.from_spells, censored), roles, options, changes=changes
        )

    @classmethod
    def from_waves(
        cls,
        table: Any,
        *,
        id: Any = "id",
        states: Sequence[Any],
        times: Sequence[Any],
        weights: Any = None,
        weight_type: str | None = None,
        cluster: Any = None,
        origin: Any = None,
        unit: str | None = None,
        date_format: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
        sheet: str | None = None,
        entered: Any = None,
        as_recorded: bool = False,
        changes: Any = None,
    ) -> "Visits":
        """Read one row for each subject, with a column of states for each wave of a survey.

        The options not listed here are those of `Visits`.

        Parameters
        ----------
        id : str or None
            The column for the subject. With None, subjects are named after their rows.
        states : list of str
            The column of each wave. A wave with no state was missed.
        times : list
            For each wave, a column of times, or one number or date for all subjects.

        Examples
        --------
        >>> table = {"id": [1, 2], "s1": ["a", "a"], "s2": ["a", None], "s3": ["b", "b"]}
        >>> Visits.from_waves(table, states=["s1", "s2", "s3"], times=[0, 2, 4])
        <Visits: 5 visits of 2 subjects, at times 0 to 4>
        """
        states, times = waves.as_lists(states, times)
        roles = {"id": id, "weights": weights}
        options = ReadOptions(
            weight_type,
            cluster,
            origin,
            unit,
            date_format,
            decimal,
            encoding,
            sheet,
            entered,
            as_recorded,
        )
        layout = partial(waves.from_waves, states, times)
        return cls.__new__(cls)._read(
            table, layout, roles, options, waves.column_names(states, times), changes
        )

    def state_table(self, model: Any = None) -> pd.DataFrame:
        """Count the pairs of consecutive visits, by the state at the first and at the second.

        Repeated rows count once, and weights are not applied. With a model, the table has the
        model's labels and order.
        """
        return state_table(self._records, None if model is None else as_model(model))

    def to_frame(self) -> pd.DataFrame:
        """Give the visits as they were read: ``id``, ``time``, ``state``, and the covariates.

        Any `changes`, and the marks of exact times, are not among them.
        """
        records = self._records
        ids = records.ids if records.subject.min() >= 0 else pd.array([*records.ids, None])
        labels = pd.Series([*typed(records.labels), None], dtype=object).to_numpy()
        visits = {"id": ids[records.subject], "time": records.time, "state": labels[records.state]}
        others = records.covariates.take(records.origin_row).reset_index(drop=True)
        others = others.drop(columns=list(visits), errors="ignore")
        frame = pd.concat([pd.DataFrame(visits), others], axis=1)[~_missed(records)]
        return frame.assign(**frame[list(visits)].infer_objects()).reset_index(drop=True)

    def __repr__(self) -> str:
        return f"<Visits: {describe(self._records)}>"


def describe(records: VisitRows) -> str:
    """Say how much was read. A row with an empty cell, such as a row of totals, is no visit."""
    filled = np.isfinite(records.time) & (records.subject >= 0) & ~_missed(records)
    filled &= (records.state >= 0) | (not records.labels)
    times = records.time[filled]
    subjects = np.count_nonzero(np.bincount(records.subject[filled]))
    text = f"{counted(len(times), 'visit')} of {counted(int(subjects), 'subject')}"
    if len(times):
        text += f", at times {times.min():g} to {times.max():g} {records.unit or ''}"
    return text.strip()


def _missed(records: VisitRows) -> Bools:
    """Mark the waves that show no state."""
    blank = np.array([*map(cells.is_blank, records.labels), True])[records.state]
    return blank & records.missable


def as_records(visits: Any, needs_state: bool = True) -> VisitRows:
    """Give the records of a Visits, or of a table whose columns are id, time and state."""
    if isinstance(visits, VisitRows):
        return visits
    if isinstance(visits, Visits):
        return visits._records
    if isinstance(visits, list | tuple) and any(isinstance(x, Visits) for x in visits):
        raise DataError("This is a list of tables. Fit each by itself, and `pool` the fits.")
    read = read_table(visits, ["id", "time", *["state"] * needs_state])
    state = "state" if needs_state or read.matches("state") else None
    # With no weights and no clusters, there is nothing to declare.
    return layouts.from_visits(read, {"id": "id", "time": "time", "state": state}, ReadOptions())
