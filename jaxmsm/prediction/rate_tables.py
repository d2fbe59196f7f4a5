"""The tables that need an intensity at every time: of fits, predictions and contrasts alike."""

from collections.abc import Callable
from typing import Any, Self, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxmsm.errors import DataWarning, ModelError, warn
from jaxmsm.model.arguments import as_initial, as_states, as_times
from jaxmsm.prediction import stays
from jaxmsm.prediction.continuous import ContinuousCurves
from jaxmsm.prediction.curves import Curves
from jaxmsm.prediction.tables import Tables
from jaxmsm.prediction.tabulating import Initial, States, transition_keys
from jaxmsm.prediction.uncertainty import Ceiling

_OfCurves = Callable[[ContinuousCurves], Any]


class RateTables(Tables):
    """The intensities, and what follows from them for one stay and for the long run."""

    @property
    def _subject(self) -> Self:
        """Whose intensities these are."""
        return self

    def intensities(
        self, times: ArrayLike | None = None, *, level: float | None = None
    ) -> pd.DataFrame:
        """Give each transition's intensity. A fit with covariates gives those at their mean.

        Parameters
        ----------
        times : number or array, optional
            By default, 100 times over the follow-up.

        Returns
        -------
        DataFrame
            `time`, `from_state`, `to_state`, `estimate`, pointwise intervals, and `at_risk`.
        """
        tables = self._of_subject(level)
        at = tables._curves.default_times if times is None else as_times(times)
        table = tables._table(_intensities, at, transition_keys(self.model))
        return tables._with_time_past(table, at, at)

    def intensity_ratio(
        self, numerator: Any, denominator: Any, times: ArrayLike | None = None, *,
        level: float | None = None,
    ) -> pd.DataFrame:  # fmt: skip
        """Give one transition's intensity over another's, as of recovery over progression.

        Parameters
        ----------
        numerator, denominator : transition
            Such as ``"2->1"``.
        times : number or array, optional
            By default those of `intensities`, or where they are constant the end of each period.

        Returns
        -------
        DataFrame
            `time`, `numerator`, `denominator`, `estimate` and intervals.
        """
        tables = self._of_subject(level)
        above, below = map(self.model.transition_index, (numerator, denominator))
        curves = cast(ContinuousCurves, tables._curves)
        at = curves.default_times if times is None else as_times(times)
        if times is None and curves.process.constant and curves.process.markov:
            at = at[np.isin(at, curves._breaks) | (at == at[-1])]

        def ratio(curves: Curves, times: np.ndarray) -> np.ndarray:
            rates = _intensities(curves, times)
            with np.errstate(divide="ignore", invalid="ignore"):
                return np.asarray(rates[:, [above]] / rates[:, [below]])

        table = tables._table(ratio, at, {"numerator": self.model.sources[[above]]})
        table = table.drop(columns="at_risk", errors="ignore")
        table["numerator"] = self.model._arrows[above]
        table.insert(2, "denominator", self.model._arrows[below])
        return tables._with_time_past(table, at, at)

    def next_state_probabilities(
        self, start: float | None = None, from_state: States = None, *, level: float | None = None
    ) -> pd.DataFrame:
        """Give the chance that each move is the one that ends a stay.

        A state's chances sum to less than 1 if some subjects never leave it.

        Parameters
        ----------
        start : number, optional
            When the state was entered. By default, at the earliest visit.
        from_state : label or list of labels, optional

        Returns
        -------
        DataFrame
            `start`, `from_state`, `to_state`, `estimate` and intervals.
        """
        tables = self._of_subject(level)
        begin, states = tables._start_of_stays(start, from_state)
        moves = np.concatenate([np.flatnonzero(self.model.sources == k) for k in states])
        keys = {name: ends[moves] for name, ends in transition_keys(self.model).items()}

        def chances(curves: ContinuousCurves) -> np.ndarray:
            each = np.array([stays.next_states(curves, begin, state) for state in states])
            return np.asarray(each[np.searchsorted(states, keys["from_state"]), keys["to_state"]])

        return tables._from(begin, chances, keys, 1.0)

    def sojourn_times(
        self,
        start: float | None = None,
        from_state: States = None,
        *,
        quantiles: ArrayLike | None = None,
        level: float | None = None,
    ) -> pd.DataFrame:
        """Give the mean length of one stay in each state, under the intensities as they change.

        Parameters
        ----------
        start, from_state
            As in `next_state_probabilities`.
        quantiles : number or array, optional
            Give these in place of the mean: 0.5 is the median stay. One that too few subjects ever
            reach is infinite.

        Returns
        -------
        DataFrame
            `start`, `state`, any `quantile`, `estimate`, intervals, and `past_follow_up`: the share
            of the estimate that lies past the last visit.
        """
        tables = self._of_subject(level)
        begin, states = tables._start_of_stays(start, from_state)
        each = cast(tuple[ContinuousCurves, ...], tables._each_curves)
        seen_until = max(tables._seen_until, begin)
        if quantiles is None:
            if start is None and each[0].process.constant and len(each[0].process.breaks):
                raise ModelError(
                    "Give a `start`, for stays that run on through the later periods. Only one "
                    "subject has a mean stay for each period."
                )

            def lengths(curves: ContinuousCurves, end: float = np.inf) -> np.ndarray:
                return np.array([stays.mean_stay(curves, begin, state, end) for state in states])

            table = tables._from(begin, lengths, {"state": states})
            within = [lengths(curves, seen_until) for curves in each]
        else:
            chances = as_times(quantiles, "quantiles")
            if not (len(chances) and ((chances > 0) & (chances < 1)).all()):
                raise ValueError("quantiles must be above 0 and below 1, such as 0.5.")
            tried = {
                k: np.unique(np.hstack([stays.stays_to_try(x, begin, k, chances) for x in each]))
                for k in states
            }

            def lengths(curves: ContinuousCurves, end: float = np.inf) -> np.ndarray:
                return np.hstack(
                    [stays.quantiles(curves, begin, k, chances, tried[k]) for k in states]
                )

            table = tables._from(begin, lengths, {"state": states.repeat(len(chances))})
            table.insert(2, "quantile", np.tile(chances, len(states)))
            within = [np.full(len(table), seen_until - begin)] * len(each)
        if not np.isfinite(whole := np.array([*map(lengths, each)])).all():
            warn(
                "Some stays are infinite, or too long to compute: with the fit's intensities "
                "carried on past the follow-up, some subjects never leave. Ask for lower "
                "`quantiles`.",
                DataWarning,
            )
        with np.errstate(divide="ignore", invalid="ignore"):
            past = np.maximum(1 - within / whole, 0.0).max(axis=0)
        return table.assign(past_follow_up=past.round(5))

    def long_run_probabilities(
        self, start: float | None = None, initial: Initial = None, *, level: float | None = None
    ) -> pd.DataFrame:
        """Give the share of each state in the end: the limit of `state_probabilities`.

        It is refused where the shares never settle, as when subjects move to and fro at intensities
        that keep their trends.

        Parameters
        ----------
        start, initial
            As in `state_probabilities`. They matter only if subjects can end in different ways.

        Returns
        -------
        DataFrame
            `state`, `estimate` and intervals.
        """
        tables = self._of_subject(level)
        begin = tables._window(start, None)[0]
        shares = None if initial is None else as_initial(self.model, initial)
        each = cast(tuple[ContinuousCurves, ...], tables._each_curves)
        end = max(stays.time_to_settle(curves, begin) for curves in each)
        table = tables.state_probabilities(end, begin, shares)
        return table.drop(columns=["time", "at_risk", "past_follow_up"], errors="ignore")

    def _of_subject(self, level: float | None) -> Self:
        if self._subject._curves.steps:
            raise ModelError("A non-parametric fit has only cumulative_intensities. Ask for those.")
        return self._subject._at_level(level)

    def _start_of_stays(self, start: float | None, from_state: States) -> tuple[float, np.ndarray]:
        begin, states = self._window(start, None)[0], np.unique(as_states(self.model, from_state))
        self._check_early_start(begin)
        if not np.isin(states, self.model.sources).all():
            raise ModelError("Nobody leaves an absorbing state. Name another as from_state.")
        return begin, states

    def _from(
        self, start: float, read: _OfCurves, keys: dict[str, np.ndarray], ceiling: Ceiling = None
    ) -> pd.DataFrame:
        """Tabulate what is read off the curves for one start."""
        table = self._table(
            lambda curves, _: read(cast(ContinuousCurves, curves))[None],
            np.array([start]), keys, ceiling=ceiling,
        )  # fmt: skip
        return table.drop(columns="at_risk", errors="ignore").rename(columns={"time": "start"})


def _intensities(curves: Curves, times: np.ndarray) -> np.ndarray:
    return cast(ContinuousCurves, curves).intensities(times)
