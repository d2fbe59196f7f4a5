"""The prediction tables, which every kind of fit shares."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxmsm.data.equal_times import tolerance
from jaxmsm.model import Model
from jaxmsm.results.arguments import as_initial, as_start, as_states, as_times
from jaxmsm.results.curves import Curves, can_leave
from jaxmsm.results.spread import INTERVAL_COLUMNS, Quantity, Spread

Label = int | str
States = Label | Iterable[Label] | None
Initial = Label | Mapping[Any, float] | ArrayLike | None


def labels(model: Model, positions: np.ndarray) -> pd.Index:
    """Give the user's labels for positions in the model's states."""
    return pd.Index(list(model.states)).take(positions)


class Tables:
    """Tidy tables of a set of curves.

    Steps are right-continuous, and a probability covers (start, time]. Tables with intervals
    have the columns `std_error`, `ci_lower` and `ci_upper`. `at_risk` is the number under
    observation in `from_state` at that time.
    """

    model: Model

    @property
    def _curves(self) -> Curves:
        raise NotImplementedError

    @property
    def _spread(self) -> Spread | None:
        return None

    def cumulative_intensities(
        self, times: ArrayLike | None = None, *, extrapolate: bool = False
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
        return self._table(lambda c, t: c.cumulative(t), at, keys, None, None, extrapolate)

    def transition_probabilities(
        self,
        times: ArrayLike | None = None,
        start: float | None = None,
        from_state: States = None,
        *,
        extrapolate: bool = False,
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
        return self._table(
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
        return self._table(quantity, at, keys, begin, 1.0, extrapolate)

    def expected_time(
        self,
        end: ArrayLike | None = None,
        start: float | None = None,
        from_state: States = None,
        *,
        extrapolate: bool = False,
    ) -> pd.DataFrame:
        """Give the expected time spent in each state between `start` and `end`.

        Parameters
        ----------
        end : number or array, optional
            By default, the last visit.
        start, from_state, extrapolate
            As in `transition_probabilities`.

        Returns
        -------
        DataFrame
            `time` (the end), `from_state`, `to_state`, `estimate`, any intervals, and `at_risk`.
        """
        begin, at = self._window(start, self._curves.end if end is None else end)
        rows, columns = self._pairs(from_state)
        return self._table(
            lambda curves, t: curves.expected_time(begin, t)[:, rows, columns],
            at,
            {"from_state": rows, "to_state": columns},
            begin,
            (at - begin)[:, None],
            extrapolate,
        )

    def _window(self, start: float | None, times: ArrayLike | None) -> tuple[float, np.ndarray]:
        curves = self._curves
        begin = curves.origin if start is None else as_start(start)
        slack = tolerance(curves.origin, curves.end)
        if times is None:
            return begin, curves.default_times[curves.default_times > begin + slack]
        at = as_times(times)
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
        values = {"estimate": quantity(self._curves, at)}
        if self._spread is not None:
            interval = self._spread.interval(quantity, at, values["estimate"], ceiling)
            values.update(zip(INTERVAL_COLUMNS, interval, strict=True))
        known = self._known(times, start, extrapolate)[:, None]
        columns = self._key_columns(times, keys)
        columns |= {name: np.where(known, v, np.nan).ravel() for name, v in values.items()}
        at_risk = self._curves.at_risk(times)
        if at_risk is not None:
            states = next(iter(keys.values()))
            columns["at_risk"] = (at_risk * can_leave(self.model))[:, states].ravel()
        return pd.DataFrame(columns)

    def _key_columns(self, times: np.ndarray, keys: dict[str, np.ndarray]) -> dict[str, Any]:
        cells = len(next(iter(keys.values())))
        named = {name: labels(self.model, np.tile(at, len(times))) for name, at in keys.items()}
        return {"time": np.repeat(times, cells), **named}
