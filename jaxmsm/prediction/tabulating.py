"""From a quantity that is read off some curves to a tidy table, with intervals and warnings."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Self, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxmsm.arrays import Ints
from jaxmsm.errors import DataWarning, ModelError, NoValueError, warn
from jaxmsm.model import Model
from jaxmsm.model.arguments import (
    as_initial,
    as_start,
    as_states,
    as_stay,
    as_times,
    as_values,
    can_leave,
)
from jaxmsm.model.labels import Label, listed
from jaxmsm.prediction.curves import Curves
from jaxmsm.prediction.observed import Observed
from jaxmsm.prediction.uncertainty import (
    SIGNED,
    Ceiling,
    Joined,
    Quantity,
    Uncertainty,
    with_interval,
)

States = Label | Iterable[Label] | None
Worths = Mapping[Any, float] | ArrayLike | None
Initial = Label | Mapping[Any, float] | ArrayLike | None


def labels(model: Model, positions: np.ndarray) -> pd.Index:
    """Give the user's labels for positions in the model's states."""
    return pd.Index(list(model.states)).take(positions)


def transition_columns(model: Model, which: Ints | slice = slice(None)) -> dict[str, pd.Index]:
    """Give a table's `from_state` and `to_state`, for some transitions or for all."""
    return {name: labels(model, states[which]) for name, states in transition_keys(model).items()}


def transition_keys(model: Model) -> dict[str, np.ndarray]:
    """Give the positions of the states that name each transition in a table."""
    return {"from_state": model.sources, "to_state": model.targets}


def total_label(model: Model) -> str:
    """Name the sum over states, as no state is named."""
    return "total of all" if "total" in model.states else "total"


def share_of_time_past(end: float, start: float | np.ndarray, times: np.ndarray) -> np.ndarray:
    """Give the share of the time from a start that lies past an end. An instant has 0 or 1."""
    with np.errstate(invalid="ignore", divide="ignore"):
        shares = 1 - (end - start) / (times - start)
    return np.select([times <= end, start >= end], [0.0, 1.0], shares)


class StateSums(NamedTuple):
    """The rows of a table at one time: sums over the states to start from, and the states reached.

    ``sources`` is [sums, states] and ``targets`` [states, sums]. A sum that is not one of the
    model's states has a label in ``names``.
    """

    sources: np.ndarray
    targets: np.ndarray
    names: dict[str, list[Any]]

    @classmethod
    def of(
        cls, model: Model, from_state: States, initial: Initial = None, values: Worths = None,
        targets: np.ndarray | None = None,
    ) -> Self:  # fmt: skip
        """Take a user's arguments. With some ``targets``, their total follows them."""
        identity, names = np.eye(len(model.states)), dict[str, list[Any]]()
        sources, sums = identity[as_states(model, from_state)], identity
        if initial is not None:
            if from_state is not None:
                raise ValueError("Give from_state or initial, and not both.")
            sources = as_initial(model, initial)[None]
            names |= {"from_state": ["mixture"]} if np.count_nonzero(sources) > 1 else {}
        if values is not None:
            sums = as_values(model, values)[:, None]
            names["to_state"] = [total_label(model)]
        elif targets is not None:
            sums = np.column_stack([identity[:, targets], identity[:, targets].sum(axis=1)])
            names["to_state"] = [*labels(model, targets), total_label(model)]
        return cls(sources, sums, names)

    @property
    def keys(self) -> dict[str, np.ndarray]:
        rows = self.sources.argmax(axis=1)
        columns = self.targets.argmax(axis=0)
        return {"from_state": rows.repeat(len(columns)), "to_state": np.tile(columns, len(rows))}

    def ceiling(self, most: np.ndarray) -> Ceiling:
        """Give what the sums cannot exceed, if no state's own can exceed ``most``."""
        if (self.targets < 0).any():
            return SIGNED
        return most[:, None] if np.isin(self.targets, (0, 1)).all() else None

    def read(self, matrices: np.ndarray) -> np.ndarray:
        """Give [times, cells]. An infinite entry counts only where it has a weight."""
        each = (np.outer(source, target) for source in self.sources for target in self.targets.T)
        sums = [matrices[:, weights != 0] @ weights[weights != 0] for weights in each]
        return np.reshape(sums, (len(sums), len(matrices))).T

    def named(self, table: pd.DataFrame) -> pd.DataFrame:
        """Put the labels of the sums in place. A mixture has no number at risk."""
        for column, names in self.names.items():
            table[column] = pd.Series(
                np.resize(np.array(names, dtype=object), len(table)), dtype=object
            )
        return table.drop(columns=["at_risk"] * ("from_state" in self.names), errors="ignore")


class Tabulating:
    """What every table is made with. A contrast and the replicates change a few of these steps."""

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

    def _observed(self, visits: Any) -> Observed | None:
        """Give the shares of the states at first visits, or None if the model has its own."""
        raise ModelError(
            'initial="observed" needs a fit in continuous time, or one of its predictions. Here, '
            "give the shares of the states."
        )

    @property
    def _each_curves(self) -> tuple[Curves, ...]:
        """The curves behind each estimate."""
        return (self._curves,)

    @property
    def _end(self) -> float:
        """The last visit. Strata have their own, and a contrast ends with the earlier."""
        return min(curves.end for curves in self._each_curves)

    @property
    def _default_times(self) -> np.ndarray:
        times = np.unique(np.hstack([curves.default_times for curves in self._each_curves]))
        return times[times <= self._end + self._curves.slack] if self._curves.steps else times

    @property
    def _seen_until(self) -> float:
        return min(curves.seen_until for curves in self._each_curves)

    def _reaches_past(self, times: np.ndarray, extrapolate: bool) -> bool:
        """Say whether some answer at these times is from past the follow-up."""
        curves = self._curves
        answers = extrapolate or not curves.steps
        return answers and bool((times > self._seen_until + curves.slack).any())

    def _with_time_past(
        self,
        table: pd.DataFrame,
        start: float | np.ndarray,
        times: np.ndarray,
        extrapolate: bool = False,
    ) -> pd.DataFrame:
        """Add the share of the time from ``start`` that lies past the follow-up, if any does."""
        if not self._reaches_past(times, extrapolate):
            return table
        shares = share_of_time_past(self._seen_until, start, times)
        return table.assign(past_follow_up=shares.repeat(len(table) // len(times)))

    def _with_share_past(
        self,
        table: pd.DataFrame,
        up_to: Quantity,
        start: float | np.ndarray,
        ends: np.ndarray,
        extrapolate: bool,
    ) -> pd.DataFrame:
        """Add the share of each sum that is gathered past the follow-up, if any is.

        The sum is from ``start`` ``up_to`` some ends. A contrast has the larger of its two shares.
        """
        if self._curves.steps or not self._reaches_past(ends, extrapolate):
            return self._with_time_past(table, start, ends, extrapolate)
        within = np.minimum(ends, np.maximum(self._seen_until, start))
        shares = []
        for curves in self._each_curves:
            whole = up_to(curves, np.maximum(ends, start))
            with np.errstate(invalid="ignore", divide="ignore"):
                past = 1 - up_to(curves, np.maximum(within, start)) / whole
            shares.append(np.where(whole == 0, 0.0, past))
        # The two sums come from different steps, and agree to about six digits.
        return table.assign(past_follow_up=np.max(shares, axis=0).ravel().round(5) + 0.0)

    def _warn_if_useless(self, table: pd.DataFrame) -> None:
        """Warn of a time whose interval spans a factor of ten, and several follow-ups."""
        if "ci_upper" not in table:
            return
        length = self._curves.end - self._curves.origin
        ends = table[["ci_lower", "ci_upper"]].abs()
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

    def _warn_of_endless(self, table: pd.DataFrame, weighted: bool = False) -> None:
        states = table["to_state"][self._unsettled(table)].unique()
        if states := [x for x in states.tolist() if weighted or x not in self.model.absorbing]:
            warn(
                f"The expected time in {'some state with a value' if weighted else listed(states)} "
                "is infinite, or too long to compute: with the fit's intensities carried on past "
                "the follow-up, some subjects never leave for good. Give a finite end or a "
                "`discount`, or intensities that do not die away.",
                DataWarning,
            )

    def _check_early_start(self, start: float) -> None:
        curves = self._curves
        check_early_start(start, (curves.origin, curves.end), curves.steps, "The start, {:g}, is")

    def _silent_after_end(self) -> ModelError:
        return ModelError(
            f"A non-parametric fit says nothing past the last visit, at {self._end:.15g}. "
            "Ask for a finite time up to that, or use fit_parametric or fit_smooth."
        )

    def _window(
        self, start: float | None, times: ArrayLike | None, endless: bool = False
    ) -> tuple[float, np.ndarray]:
        curves = self._curves
        begin = max(x.start for x in self._each_curves) if start is None else as_start(start)
        if times is None:
            return begin, self._default_times[self._default_times > begin + curves.slack]
        at = as_times(times, endless=endless)
        if curves.steps and np.isinf(at).any():
            raise self._silent_after_end()
        if start is not None and (at < begin - curves.slack).any():
            raise ValueError(
                f"Time {at.min():.15g} is before the start, {begin:.15g}. "
                "Ask for later times or an earlier start."
            )
        return begin, at

    def _known(self, times: np.ndarray, start: float | None, extrapolate: bool) -> np.ndarray:
        """Mark the times at which the curves say something."""
        curves = self._curves
        last = self._end + curves.slack if curves.steps and not extrapolate else np.inf
        return (times <= last) & (times >= (-np.inf if start is None else start - curves.slack))

    def _table(
        self,
        quantity: Quantity,
        times: np.ndarray,
        keys: dict[str, np.ndarray],
        start: float | None = None,
        ceiling: Ceiling = None,
        extrapolate: bool = False,
        further: Sequence[Quantity] = (),
    ) -> pd.DataFrame:
        """Each of ``further`` is the quantity after a `STEP` along an error of another fit."""
        at = times if start is None else np.maximum(times, start)
        values = self._values(quantity, at, ceiling, further)
        known = self._known(times, start, extrapolate)[:, None]
        columns = self._key_columns(times, keys)
        columns |= {name: np.where(known, v, np.nan).ravel() for name, v in values.items()}
        each = [curves.at_risk(times) for curves in self._each_curves]
        if all(counts is not None for counts in each):
            at_risk = np.minimum.reduce(cast(list[np.ndarray], each))
            states = next(iter(keys.values()))
            columns["at_risk"] = (at_risk * can_leave(self.model))[:, states].ravel()
        return pd.DataFrame(columns)

    def _table_of_sums(
        self, matrices: Quantity, cells: StateSums, stayed: float | None, start: float,
        ends: np.ndarray, most: np.ndarray, extrapolate: bool = False,
    ) -> pd.DataFrame:  # fmt: skip
        """Tabulate what gathers from a start to some ends. No state's own can exceed ``most``."""

        def quantity(curves: Curves, times: np.ndarray) -> np.ndarray:
            return cells.read(matrices(curves.given(stayed=as_stay(stayed)), times))

        table = self._table(quantity, ends, cells.keys, start, cells.ceiling(most), extrapolate)
        return self._with_share_past(table, quantity, start, ends, extrapolate)

    def _values(
        self, quantity: Quantity, times: np.ndarray, ceiling: Ceiling, further: Sequence[Quantity]
    ) -> dict[str, np.ndarray]:
        estimate = self._estimate_of(quantity, times)
        errors = self._errors_with(further, times, estimate, signed=False)
        return with_interval(errors, quantity, times, estimate, ceiling)

    def _errors_with(
        self, further: Sequence[Quantity], times: np.ndarray, estimate: np.ndarray, signed: bool
    ) -> Uncertainty | None:
        if (errors := self._uncertainty) is None or not further:
            return errors
        return Joined.of(errors, estimate, [self._estimate_of(x, times) for x in further], signed)

    def _key_columns(self, times: np.ndarray, keys: dict[str, np.ndarray]) -> dict[str, Any]:
        cells = len(next(iter(keys.values())))
        named = {name: labels(self.model, np.tile(at, len(times))) for name, at in keys.items()}
        return {"time": np.repeat(times, cells), **named}

    def _estimate_of(self, quantity: Quantity, times: np.ndarray) -> np.ndarray:
        return quantity(self._curves, times)

    def _probabilities_to(self, start: float, end: np.ndarray, stayed: float | None) -> np.ndarray:
        return self._estimate_of(
            lambda curves, times: curves.given(stayed=stayed).probabilities(start, times), end
        )

    def _matrices(self, matrices: np.ndarray) -> pd.DataFrame:
        states = labels(self.model, np.arange(len(self.model.states)))
        return pd.DataFrame(matrices[0], states.rename("from_state"), states.rename("to_state"))


def check_early_start(start: float, follow_up: tuple[float, float], steps: bool, what: str) -> None:
    """Refuse a start well before the earliest visit for ``steps``, and otherwise warn of it.

    ``what`` begins the message, and has a place for the start.
    """
    first, last = follow_up
    if start >= first - (last - first) / 20:
        return
    early = f"{what.format(start)} well before the earliest visit, at {first:g}."
    if steps:
        raise NoValueError(
            f"{early} A non-parametric fit knows nothing of the time between. Ask for a later "
            "start, or carry the intensities of fit_parametric back."
        )
    warn(
        f"{early} No data speak of the time between, to which the intensities are carried "
        "back. Ask for a later start.",
        DataWarning,
    )
