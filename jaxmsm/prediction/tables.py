"""The prediction tables, which every kind of fit shares."""

from collections.abc import Iterable, Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxmsm.errors import DataWarning, ModelError, warn
from jaxmsm.layouts.equal_times import tolerance
from jaxmsm.model import Model
from jaxmsm.model.arguments import (
    as_discount,
    as_initial,
    as_start,
    as_states,
    as_times,
    can_leave,
    round_times,
)
from jaxmsm.model.labels import listed
from jaxmsm.prediction.curves import Curves
from jaxmsm.prediction.stepwise import discounted
from jaxmsm.prediction.uncertainty import INTERVAL_COLUMNS, Quantity, Uncertainty

Label = int | str
States = Label | Iterable[Label] | None
Initial = Label | Mapping[Any, float] | ArrayLike | None


def labels(model: Model, positions: np.ndarray) -> pd.Index:
    """Give the user's labels for positions in the model's states."""
    return pd.Index(list(model.states)).take(positions)


def total_label(model: Model) -> str:
    """Name the sum over states, as no state is named."""
    return "total of all" if "total" in model.states else "total"


class Tables:
    """Tidy tables of a set of curves.

    Steps are right-continuous, and a probability covers (start, time]. Tables with intervals
    have the columns `std_error`, `ci_lower` and `ci_upper`. Their `level` is by default 0.95, or
    the bootstrap's. `at_risk` is the number under observation in `from_state` at that time, in the
    whole study: a prediction for some covariates has the same counts as any other.
    """

    model: Model

    @property
    def _curves(self) -> Curves:
        raise NotImplementedError

    @property
    def _uncertainty(self) -> Uncertainty | None:
        return None

    def _at_level(self, level: float | None) -> Self:
        """Give the same tables, with intervals of this confidence level."""
        return self

    def cumulative_intensities(
        self,
        times: ArrayLike | None = None,
        *,
        extrapolate: bool = False,
        level: float | None = None,
    ) -> pd.DataFrame:
        """Give each transition's intensity, summed from the earliest visit.

        Parameters
        ----------
        times : number or array, optional
            By default, the times of the jumps.
        extrapolate : bool
            Past the last visit a non-parametric fit gives NaN, unless this carries its last
            value forward.

        Returns
        -------
        DataFrame
            `time`, `from_state`, `to_state`, `estimate`, any intervals, and `at_risk`.
        """
        at = self._curves.default_times if times is None else as_times(times)
        keys = {"from_state": self.model.sources, "to_state": self.model.targets}
        return self._at_level(level)._table(
            lambda c, t: c.cumulative(t), at, keys, None, None, extrapolate
        )

    def transition_probabilities(
        self,
        times: ArrayLike | None = None,
        start: float | None = None,
        from_state: States = None,
        *,
        extrapolate: bool = False,
        level: float | None = None,
    ) -> pd.DataFrame:
        """Give the chance of being in each state at `times`, given the state at `start`.

        Parameters
        ----------
        times : number or array, optional
            By default, the times of the jumps after `start`.
        start : number, optional
            By default, the earliest visit.
        from_state : label or list of labels, optional
            By default, every state that can be left.
        extrapolate : bool
            Carry a non-parametric fit's last value past the last visit, in place of NaN.

        Returns
        -------
        DataFrame
            `time`, `from_state`, `to_state`, `estimate`, any intervals, and `at_risk`.
        """
        begin, at = self._window(start, times)
        rows, columns = self._pairs(from_state)
        return self._at_level(level)._table(
            lambda curves, t: curves.probabilities(begin, t)[:, rows, columns],
            at,
            {"from_state": rows, "to_state": columns},
            begin,
            1.0,
            extrapolate,
        )

    def state_probabilities(
        self,
        times: ArrayLike | None = None,
        start: float | None = None,
        initial: Initial = None,
        *,
        extrapolate: bool = False,
        level: float | None = None,
    ) -> pd.DataFrame:
        """Give the chance of being in each state at `times`.

        Parameters
        ----------
        times, start, extrapolate
            As in `transition_probabilities`.
        initial : label, mapping or array, optional
            The state at `start`, or each state's probability then. By default, the shares of
            the states at subjects' first visits. Where subjects enter at different times and in
            different states, it is the shares among those under observation at `start`.

        Returns
        -------
        DataFrame
            `time`, `state`, `estimate`, any intervals, and `at_risk` in that state.
        """
        begin, at = self._window(start, times)
        shares = None if initial is None else as_initial(self.model, initial)

        def quantity(curves: Curves, t: np.ndarray) -> np.ndarray:
            first = curves.initial_at(begin) if shares is None else shares
            return first @ curves.probabilities(begin, t)

        keys = {"state": np.arange(len(self.model.states))}
        return self._at_level(level)._table(quantity, at, keys, begin, 1.0, extrapolate)

    def expected_time(
        self,
        end: ArrayLike | None = None,
        start: float | None = None,
        from_state: States = None,
        *,
        discount: float = 0.0,
        extrapolate: bool = False,
        level: float | None = None,
    ) -> pd.DataFrame:
        """Give the expected time spent in each state between `start` and `end`.

        Parameters
        ----------
        end : number or array, optional
            By default, the last visit. A fit in continuous time takes infinity, for the rest of
            life. The time in an absorbing state is then infinite.
        start, from_state, extrapolate
            As in `transition_probabilities`.
        discount : number
            A moment at time t counts exp(-discount (t - start)).

        Returns
        -------
        DataFrame
            `time` (the end), `from_state`, `to_state`, `estimate`, any intervals, and `at_risk`.
            With an infinite end it has `past_follow_up` too, as in `life_expectancy`.
        """
        rate, (rows, columns) = as_discount(discount), self._pairs(from_state)
        begin, at = self._window(start, self._curves.end if end is None else end, endless=True)
        table = self._at_level(level)._table(
            lambda curves, t: curves.expected_time(begin, t, rate)[:, rows, columns],
            at,
            {"from_state": rows, "to_state": columns},
            begin,
            discounted(at - begin, rate)[:, None],
            extrapolate,
        )
        if np.isinf(at).any():
            self._warn_if_early(begin)
            self._warn_if_useless(table[~table["to_state"].isin(self.model.absorbing)])
        self._warn_of_endless(table[np.isinf(table["time"])])
        if self._curves.steps or not np.isinf(at).any():
            return table
        within = np.minimum(at, max(self._curves.end, begin))
        return self._with_share_past(
            table, self._curves.expected_time(begin, within, rate)[:, rows, columns]
        )

    def life_expectancy(
        self,
        starts: ArrayLike | None = None,
        from_state: States = None,
        *,
        end: float | None = np.inf,
        discount: float = 0.0,
        level: float | None = None,
    ) -> pd.DataFrame:
        """Give the time left in each state that is not absorbing, and in all of them together.

        Parameters
        ----------
        starts : number or array, optional
            The times, such as ages, to count from. By default, round ones within the follow-up.
        from_state, discount
            As in `expected_time`.
        end : number
            Count only up to this time. A non-parametric fit needs one within its follow-up.

        Returns
        -------
        DataFrame
            `start`, `from_state`, `to_state`, `estimate`, any intervals, and `at_risk` at the
            start. The sum over the states has the `to_state` `"total"`. If the end is past the
            follow-up, `past_follow_up` is the share of each estimate that lies there, and so rests
            on an assumption.
        """
        rate, curves = as_discount(discount), self._curves
        end = np.inf if end is None else as_start(end, "end", endless=True)
        at = (
            round_times(curves.origin, curves.end) if starts is None else as_times(starts, "starts")
        )
        at = at[at < min(curves.end, end)] if starts is None else at
        last = self._window(at.max(initial=curves.origin), end, endless=True)[1]
        self._warn_if_early(at.min(initial=curves.origin))
        if not self._known(last, None, False).all():
            raise self._silent_after_end()
        rows, living = as_states(self.model, from_state), np.flatnonzero(can_leave(self.model))

        def quantity(curves: Curves, starts: np.ndarray, until: np.ndarray = last) -> np.ndarray:
            each = [
                curves.expected_time(t, np.maximum(until, t), rate)[0, rows][:, living]
                for t in starts
            ]
            spent = np.reshape(each, (len(starts), len(rows), len(living)))
            spent = np.concatenate([spent, spent.sum(axis=2, keepdims=True)], axis=2)
            return spent.reshape(len(starts), len(rows) * (len(living) + 1))

        columns = np.tile([*living, living[0]], len(rows))
        keys = {"from_state": rows.repeat(len(living) + 1), "to_state": columns}
        ceiling = discounted(last - at, rate)[:, None]
        table = self._at_level(level)._table(quantity, at, keys, None, ceiling, False)
        total = np.arange(len(table)) % (len(living) + 1) == len(living)
        self._warn_of_endless(table[~total])
        self._warn_if_useless(table[total])
        if not curves.steps and last[0] > curves.end:
            table = self._with_share_past(table, quantity(curves, at, np.array([curves.end])))
        names = table["to_state"].astype(object).mask(total, total_label(self.model))
        return table.assign(to_state=names).rename(columns={"time": "start"})

    def entry_probabilities(
        self,
        times: ArrayLike | None = None,
        start: float | None = None,
        from_state: States = None,
        *,
        extrapolate: bool = False,
        level: float | None = None,
    ) -> pd.DataFrame:
        """Give the chance to have entered each state by `times`, whatever happened next.

        It is the cumulative incidence, and at infinity the lifetime risk. For the state at `start`
        it is 1.

        Parameters
        ----------
        times, start, from_state, extrapolate
            As in `transition_probabilities`. A fit in continuous time takes infinity.

        Returns
        -------
        DataFrame
            `time`, `from_state`, `to_state`, `estimate`, any intervals, and `at_risk`.
        """
        begin, at = self._window(start, times, endless=True)
        self._warn_if_early(begin)
        rows, columns = self._pairs(from_state)
        table = self._at_level(level)._table(
            lambda curves, t: curves.entry_probabilities(begin, t)[:, rows, columns],
            at,
            {"from_state": rows, "to_state": columns},
            begin,
            1.0,
            extrapolate,
        )
        if self._unsettled(table[np.isinf(table["time"])]).any():
            warn(
                "Some chances have not settled after a million follow-ups, and are given as NaN. "
                "Ask for a finite time.",
                DataWarning,
            )
        return table

    def _with_share_past(self, table: pd.DataFrame, within: np.ndarray) -> pd.DataFrame:
        """Add the share of each time that is not ``within`` the follow-up."""
        estimate = table["estimate"].to_numpy()
        with np.errstate(invalid="ignore", divide="ignore"):
            shares = np.where(estimate == 0, 0.0, 1 - within.ravel() / estimate)
        # The two times come from different steps, and agree to about six digits.
        return table.assign(past_follow_up=shares.round(5) + 0.0)

    def _warn_if_useless(self, table: pd.DataFrame) -> None:
        """Warn of a time whose interval spans a factor of ten, and several follow-ups."""
        if "ci_upper" not in table:
            return
        length, ends = self._curves.end - self._curves.origin, table[["ci_lower", "ci_upper"]].abs()
        wide = (ends["ci_upper"] > 10 * ends["ci_lower"]) & (ends["ci_upper"] > 5 * length)
        for row in table[wide & np.isfinite(table["estimate"])][:1].itertuples():
            warn(
                "The data say next to nothing of this expected time: from "
                f"{listed([row.from_state])} its interval runs from {row.ci_lower:.2g} to "
                f"{row.ci_upper:.2g}. It rests on intensities that few moves speak of, or on their "
                "course past the follow-up. Give a finite end, or simpler intensities.",
                DataWarning,
            )

    def _unsettled(self, table: pd.DataFrame) -> pd.Series:
        return ~np.isfinite(table["estimate"])

    def _warn_of_endless(self, table: pd.DataFrame) -> None:
        states = table["to_state"][self._unsettled(table)].unique()
        if states := [state for state in states.tolist() if state not in self.model.absorbing]:
            warn(
                f"The expected time in {listed(states)} is infinite, or too long to compute: with "
                "the fit's intensities carried on past the follow-up, some subjects never leave "
                "for good. Give a finite end or a `discount`, or intensities that do not die away.",
                DataWarning,
            )

    def _warn_if_early(self, start: float) -> None:
        curves = self._curves
        if start < curves.origin - (curves.end - curves.origin) / 20:
            taken = "nobody moves" if curves.steps else "the intensities are carried back"
            warn(
                f"The start, {start:g}, is well before the earliest visit, at {curves.origin:g}. "
                f"No data speak of the time between, in which {taken}. Ask for a later start.",
                DataWarning,
            )

    def _silent_after_end(self) -> ModelError:
        return ModelError(
            f"A non-parametric fit says nothing past the last visit, at {self._curves.end:.15g}. "
            "Ask for a finite time up to that, or use fit_parametric or fit_smooth."
        )

    def _window(
        self, start: float | None, times: ArrayLike | None, endless: bool = False
    ) -> tuple[float, np.ndarray]:
        curves = self._curves
        begin = curves.origin if start is None else as_start(start)
        slack = tolerance(curves.origin, curves.end)
        if times is None:
            return begin, curves.default_times[curves.default_times > begin + slack]
        at = as_times(times, endless=endless)
        if curves.steps and np.isinf(at).any():
            raise self._silent_after_end()
        if start is not None and (at < begin - slack).any():
            raise ValueError(
                f"Time {at.min():.15g} is before the start, {begin:.15g}. "
                "Ask for later times or an earlier start."
            )
        return begin, at

    def _pairs(self, from_state: States) -> tuple[np.ndarray, np.ndarray]:
        size = len(self.model.states)
        rows = as_states(self.model, from_state)
        return np.repeat(rows, size), np.tile(np.arange(size), len(rows))

    def _known(self, times: np.ndarray, start: float | None, extrapolate: bool) -> np.ndarray:
        """Mark the times at which the curves say something."""
        curves = self._curves
        slack = tolerance(curves.origin, curves.end)
        last = curves.end + slack if curves.steps and not extrapolate else np.inf
        return (times <= last) & (times >= (-np.inf if start is None else start - slack))

    def _table(
        self,
        quantity: Quantity,
        times: np.ndarray,
        keys: dict[str, np.ndarray],
        start: float | None,
        ceiling: np.ndarray | float | None,
        extrapolate: bool,
    ) -> pd.DataFrame:
        at = times if start is None else np.maximum(times, start)
        values = self._values(quantity, at, ceiling)
        known = self._known(times, start, extrapolate)[:, None]
        columns = self._key_columns(times, keys)
        columns |= {name: np.where(known, v, np.nan).ravel() for name, v in values.items()}
        at_risk = self._curves.at_risk(times)
        if at_risk is not None:
            states = next(iter(keys.values()))
            columns["at_risk"] = (at_risk * can_leave(self.model))[:, states].ravel()
        return pd.DataFrame(columns)

    def _values(self, quantity: Quantity, times: np.ndarray, ceiling: Any) -> dict[str, np.ndarray]:
        values = {"estimate": quantity(self._curves, times)}
        if self._uncertainty is not None:
            interval = self._uncertainty.interval(quantity, times, values["estimate"], ceiling)
            values.update(zip(INTERVAL_COLUMNS, interval, strict=True))
        return values

    def _key_columns(self, times: np.ndarray, keys: dict[str, np.ndarray]) -> dict[str, Any]:
        cells = len(next(iter(keys.values())))
        named = {name: labels(self.model, np.tile(at, len(times))) for name, at in keys.items()}
        return {"time": np.repeat(times, cells), **named}
