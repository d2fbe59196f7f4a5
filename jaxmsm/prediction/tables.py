"""The prediction tables, which every kind of fit shares."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxmsm.errors import DataWarning, warn
from jaxmsm.model.arguments import (
    as_discount,
    as_initial,
    as_start,
    as_states,
    as_stay,
    as_times,
    can_leave,
    round_times,
)
from jaxmsm.model.labels import Label
from jaxmsm.prediction.curves import Curves
from jaxmsm.prediction.stepwise import discounted
from jaxmsm.prediction.tabulating import (
    Initial,
    States,
    StateSums,
    Tabulating,
    Worths,
    share_of_time_past,
    transition_keys,
)


class Tables(Tabulating):
    """Tidy tables of a set of curves.

    Steps are right-continuous, and a probability covers (start, time]. Tables with intervals
    have the columns `std_error`, `ci_lower` and `ci_upper`. Their `level` is by default 0.95, or
    the bootstrap's. `at_risk` is the number under observation in `from_state` at that time, in the
    whole study: a prediction for some covariates has the same counts as any other.

    A table that reaches past the follow-up rests on an assumption there, and gains the column
    `past_follow_up`. For what adds up over time, such as an expected time, it is the share of the
    estimate that lies there. For the chance of being in a state, it is the share of the time.

    Under a fit with `sojourn`, a subject has just entered the state that they start from. `stayed`
    says instead that they have been in it for so long. In a Markov model it changes nothing.
    """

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
        at = self._default_times if times is None else as_times(times)
        keys = transition_keys(self.model)

        def quantity(curves: Curves, t: np.ndarray) -> np.ndarray:
            return curves.cumulative(t)

        table = self._at_level(level)._table(quantity, at, keys, None, None, extrapolate)
        return self._with_share_past(table, quantity, self._curves.origin, at, extrapolate)

    def transition_probabilities(
        self,
        times: ArrayLike | None = None,
        start: float | None = None,
        from_state: States = None,
        *,
        stayed: float | None = None,
        extrapolate: bool = False,
        level: float | None = None,
    ) -> pd.DataFrame:
        """Give the chance of being in each state at `times`, given the state at `start`.

        Parameters
        ----------
        times : number or array, optional
            By default, the times of the jumps after `start`.
        start : number, optional
            By default, the earliest visit. If a few early subjects would decide the whole of a
            non-parametric fit's curves, it is the later time that the fit's warning names.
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
        cells, stay = StateSums.of(self.model, from_state), as_stay(stayed)

        def quantity(curves: Curves, t: np.ndarray) -> np.ndarray:
            return cells.read(curves.given(stayed=stay).probabilities(begin, t))

        table = self._at_level(level)._table(quantity, at, cells.keys, begin, 1.0, extrapolate)
        return self._with_time_past(table, begin, at, extrapolate)

    def state_probabilities(
        self,
        times: ArrayLike | None = None,
        start: float | None = None,
        initial: Initial = None,
        *,
        stayed: float | None = None,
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
            different states, it is the shares among those under observation at `start`, or
            among the earliest entrants if those are few.

        Returns
        -------
        DataFrame
            `time`, `state`, `estimate`, any intervals, and `at_risk` in that state.
        """
        begin, at = self._window(start, times)
        shares = None if initial is None else as_initial(self.model, initial)
        given = {"stayed": as_stay(stayed)} | ({"as_entered": True} if shares is None else {})

        def quantity(curves: Curves, t: np.ndarray) -> np.ndarray:
            first = curves.initial_at(begin) if shares is None else shares
            return first @ curves.given(**given).probabilities(begin, t)

        keys = {"state": np.arange(len(self.model.states))}
        table = self._at_level(level)._table(quantity, at, keys, begin, 1.0, extrapolate)
        return self._with_time_past(table, begin, at, extrapolate)

    def expected_time(
        self,
        end: ArrayLike | None = None,
        start: float | None = None,
        from_state: States = None,
        *,
        stayed: float | None = None,
        initial: Initial = None,
        values: Worths = None,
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
        initial : label, mapping or array, optional
            In place of `from_state`, each state's share of a cohort at the start. Its rows have the
            `from_state` `"mixture"`.
        values : mapping or array, optional
            What one unit of time in each state is worth, such as a utility or a cost. An absorbing
            state may be left out, for 0. Each start then has one row, whose `to_state` is
            `"total"`.
        discount : number
            A moment at time t counts exp(-discount (t - start)).

        Returns
        -------
        DataFrame
            `time` (the end), `from_state`, `to_state`, `estimate`, any intervals, and `at_risk`.
        """
        rate = as_discount(discount)
        cells = StateSums.of(self.model, from_state, initial, values)
        begin, at = self._window(start, self._end if end is None else end, endless=True)
        table = self._at_level(level)._table_of_sums(
            lambda curves, ends: curves.expected_time(begin, ends, rate),
            cells, stayed, begin, at, discounted(at - begin, rate), extrapolate,
        )  # fmt: skip
        if np.isinf(at).any():
            self._check_early_start(begin)
            if values is None:
                self._warn_if_useless(table[~table["to_state"].isin(self.model.absorbing)])
        self._warn_of_endless(table[np.isinf(table["time"])], weighted=values is not None)
        return cells.named(table)

    def expected_entries(
        self,
        end: ArrayLike | None = None,
        start: float | None = None,
        from_state: States = None,
        *,
        stayed: float | None = None,
        initial: Initial = None,
        values: Worths = None,
        discount: float = 0.0,
        extrapolate: bool = False,
        level: float | None = None,
    ) -> pd.DataFrame:
        """Give the expected number of entries into each state between `start` and `end`.

        The stay in which a subject starts is not counted. The arguments and the columns are those
        of `expected_time`, but `values` has the worth of one entry, such as the cost of an
        admission, and any state may be left out of it.
        """
        if isinstance(values, Mapping | pd.Series):
            given = {self.model.states[self.model.index(state)]: x for state, x in values.items()}
            values = dict.fromkeys(self.model.states, 0.0) | given
        rate = as_discount(discount)
        cells = StateSums.of(self.model, from_state, initial, values)
        begin, at = self._window(start, self._end if end is None else end, endless=True)
        table = self._at_level(level)._table_of_sums(
            lambda curves, ends: curves.expected_entries(begin, ends, rate),
            cells, stayed, begin, at, np.full(len(at), np.inf), extrapolate,
        )  # fmt: skip
        return cells.named(table)

    def first_passage_time(
        self,
        to_state: Label | Iterable[Label],
        start: float | None = None,
        from_state: States = None,
        *,
        stayed: float | None = None,
        initial: Initial = None,
        end: ArrayLike = np.inf,
        level: float | None = None,
    ) -> pd.DataFrame:
        """Give the expected time from `start` until a state is first entered.

        It is infinite if some subjects never get there, as when they may die first.

        Parameters
        ----------
        to_state : label or list of labels
            With several, it is the time until any of them.
        start, from_state, initial
            As in `expected_time`.
        end : number or array
            Count only up to this time, for a restricted mean. A non-parametric fit needs one.

        Returns
        -------
        DataFrame
            `time` (the end), `from_state`, `to_state`, `estimate`, any intervals, and `at_risk`.
        """
        asked = [] if to_state is None else as_states(self.model, to_state).tolist()
        if not (states := tuple(sorted(set(asked)))):
            raise ValueError("first_passage_time needs a to_state, or a list of them.")
        cells = StateSums.of(self.model, from_state, initial)
        begin, at = self._window(start, end, endless=True)
        cells = cells._replace(targets=cells.targets[:, states[:1]])
        if len(states) > 1:
            cells.names["to_state"] = [" or ".join(str(self.model.states[k]) for k in states)]

        def before(curves: Curves, ends: np.ndarray) -> np.ndarray:
            times = curves.time_before(begin, ends, states)
            return times[:, :, None].repeat(len(self.model.states), axis=2)

        table = self._at_level(level)._table_of_sums(before, cells, stayed, begin, at, at - begin)
        return cells.named(table)

    def transition_matrix(
        self, start: float | None = None, end: float | None = None, *, extrapolate: bool = False,
        stayed: float | None = None,
    ) -> pd.DataFrame:  # fmt: skip
        """Give the probabilities over (start, end], from each row's state to each column's.

        By default the matrix covers the whole follow-up. The replicates' matrices come one below
        another, with `replicate` as the first level of the index. A matrix has no room for the
        column `past_follow_up`, which is among its ``attrs``.
        """
        begin, at = self._window(start, self._end if end is None else as_start(end, "end"))
        matrices = self._probabilities_to(begin, np.maximum(at, begin), as_stay(stayed))
        table = self._matrices(np.where(self._known(at, begin, extrapolate), matrices, np.nan))
        if self._reaches_past(at, extrapolate):
            table.attrs["past_follow_up"] = share_of_time_past(self._seen_until, begin, at).item()
        return table

    def life_expectancy(
        self,
        starts: ArrayLike | None = None,
        from_state: States = None,
        *,
        stayed: float | None = None,
        end: float | None = np.inf,
        initial: Initial = None,
        values: Worths = None,
        discount: float = 0.0,
        level: float | None = None,
        visits: Any = None,
    ) -> pd.DataFrame:
        """Give the time left in each state that is not absorbing, and in all of them together.

        Parameters
        ----------
        starts : number or array, optional
            The times, such as ages, to count from. By default, round ones within the follow-up.
        from_state, initial, values, discount
            As in `expected_time`. `initial="observed"` gives the population's, whose shares of the
            states are estimated from the first visits, by age and covariates.
        end : number
            Count only up to this time. A non-parametric fit needs one within its follow-up.
        visits : Visits or DataFrame, optional
            For `initial="observed"`, other subjects than the fit's own. A loaded fit needs some.

        Returns
        -------
        DataFrame
            `start`, `from_state`, `to_state`, `estimate`, any intervals, and `at_risk` at the
            start. The sum over the states has the `to_state` `"total"`.
        """
        rate, curves = as_discount(discount), self._curves
        end = np.inf if end is None else as_start(end, "end", endless=True)
        of_population = (
            isinstance(initial, str) and initial == "observed" and initial not in self.model.states
        )
        if visits is not None and not of_population:
            raise ValueError('visits belong to initial="observed". Leave them out.')
        observed = self._observed(visits) if of_population else None
        first, latest = (curves.start, curves.end) if observed is None else observed.entries
        if starts is None:
            starts = round_times(first, latest) if first < latest else first
            starts = np.extract(np.less(starts, min(curves.end, end)), starts)
        at = as_times(starts, "starts")
        if observed is not None:
            observed.require(at)
        last = self._window(at.max(initial=curves.origin), end, endless=True)[1]
        self._check_early_start(at.min(initial=curves.origin))
        if not self._known(last, None, False).all():
            raise self._silent_after_end()
        size, living = len(self.model.states), np.flatnonzero(can_leave(self.model))
        initial = np.full(size, 1 / size) if of_population else initial
        cells = StateSums.of(self.model, from_state, initial, values, living)

        def left(curves: Curves, start: float, end: np.ndarray) -> np.ndarray:
            """Give [states, states]. For the population, every row is its mean."""
            times = curves.expected_time(start, end, rate)[0]
            if not of_population:
                return np.asarray(times)
            shares = curves.initial_at(start)
            return np.tile(shares[shares > 0] @ times[shares > 0], (size, 1))

        def between(
            curves: Curves, starts: np.ndarray, ends: np.ndarray = last, among: Any = observed
        ) -> np.ndarray:
            curves = curves.given(
                stayed=as_stay(stayed), as_entered=of_population or None, observed=among
            )
            periods = zip(starts, np.maximum(ends, starts)[:, None], strict=True)
            each = [left(curves, *period) for period in periods]
            return cells.read(np.reshape(each, (len(starts), size, size)))

        ceiling = cells.ceiling(discounted(last - at, rate))
        width = cells.targets.shape[1]
        further = [partial(between, among=x) for x in (observed.each_error() if observed else ())]
        table = self._at_level(level)._table(
            between, at, cells.keys, ceiling=ceiling, further=further
        )
        total = np.arange(len(table)) % width == width - 1
        self._warn_of_endless(
            table[~total] if values is None else table, weighted=values is not None
        )
        if values is None:
            self._warn_if_useless(table[total])
        table = self._with_share_past(
            table, lambda curves, ends: between(curves, at, ends), at, last, False
        )
        return cells.named(table).rename(columns={"time": "start"})

    def entry_probabilities(
        self,
        times: ArrayLike | None = None,
        start: float | None = None,
        from_state: States = None,
        *,
        stayed: float | None = None,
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
        self._check_early_start(begin)
        table = self._at_level(level)._table_of_sums(
            lambda curves, ends: curves.entry_probabilities(begin, ends),
            StateSums.of(self.model, from_state), stayed, begin, at, np.ones(len(at)), extrapolate,
        )  # fmt: skip
        if self._unsettled(table[np.isinf(table["time"])]).any():
            warn(
                "Some chances have not settled after a million follow-ups, and are given as NaN. "
                "Ask for a finite time.",
                DataWarning,
            )
        return table
