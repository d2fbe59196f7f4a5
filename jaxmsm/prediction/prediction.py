"""One set of curves, with its tables and plots."""

import copy
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxmsm.model import Model
from jaxmsm.model.arguments import as_level, can_leave
from jaxmsm.model.labels import Label
from jaxmsm.prediction.continuous import ContinuousCurves
from jaxmsm.prediction.curves import Curves
from jaxmsm.prediction.observed import Observed
from jaxmsm.prediction.stepwise import probabilities_of_each
from jaxmsm.prediction.tables import Tables
from jaxmsm.prediction.tabulating import Initial, States
from jaxmsm.prediction.uncertainty import Ceiling, Quantity, Uncertainty

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# More steps than this are finer than a figure can show.
_MOST_PLOTTED = 2000


class TablesAndPlots(Tables):
    """The tables and plots that fits and predictions have in common."""

    @property
    def _unit(self) -> str | None:
        raise NotImplementedError

    @property
    def _one_subject(self) -> float:
        """The weight that counts as one subject at risk."""
        raise NotImplementedError

    def plot(
        self,
        start: float | None = None,
        initial: Initial = None,
        *,
        ax: "Axes | None" = None,
        label: str | None = None,
    ) -> "Axes":
        """Stack the `state_probabilities` over time, on `ax` if given.

        Over an earlier stack, it draws the edges of its own as lines, and names them by `label`.
        """
        from jaxmsm import plots

        table = self.state_probabilities(self._plot_times(start), start, initial)
        return self._drawn(plots.stacked, table, ax=ax, label=label)

    def plot_transition_probabilities(
        self,
        start: float | None = None,
        from_state: States = None,
        *,
        ax: "Axes | None" = None,
        label: str | None = None,
    ) -> "Axes":
        """Draw the probabilities from `from_state`, by default the commonest at the start.

        Curves that are drawn on the `ax` of earlier ones get another kind of line, which the legend
        calls by their `label`. The other plots of lines do likewise.
        """
        from jaxmsm import plots

        if from_state is None:
            from_state = self._commonest(self._window(start, None)[0])
        times = self._plot_times(start)
        table = self.transition_probabilities(times, start, from_state)
        if (at_risk := self._curves.at_risk(times)) is not None:
            # The curves from a state rest on those at risk where its subjects are by then.
            size = len(self.model.states)
            chances = table["estimate"].to_numpy().reshape(len(times), -1, size)
            likeliest = np.where(can_leave(self.model), chances, -1).argmax(axis=2)
            just_before = np.concatenate([likeliest[:1], likeliest[:-1]])
            table["at_risk"] = np.take_along_axis(at_risk, just_before, axis=1).repeat(size)
        return self._drawn(plots.probabilities, table, ax=ax, label=label)

    def plot_cumulative_intensities(
        self, *, ax: "Axes | None" = None, label: str | None = None
    ) -> "Axes":
        """Draw the `cumulative_intensities`, with bands if they have intervals."""
        from jaxmsm import plots

        table = self.cumulative_intensities(self._plot_times(self._curves.origin))
        return self._drawn(plots.cumulative_intensities, table, ax=ax, label=label)

    def plot_life_expectancy(
        self,
        starts: ArrayLike | None = None,
        from_state: States = None,
        *,
        initial: Initial = None,
        end: float = np.inf,
        discount: float = 0.0,
        ax: "Axes | None" = None,
        label: str | None = None,
    ) -> "Axes":
        """Draw the `life_expectancy` against the start, by default from the commonest state."""
        from jaxmsm import plots

        curves = self._curves
        if starts is None and not isinstance(initial, str):
            starts = np.linspace(curves.start, min(curves.end, end), 13)[:-1]
        if from_state is None and initial is None:
            from_state = self._commonest(curves.start)
        table = self.life_expectancy(
            starts, from_state, initial=initial, end=end, discount=discount
        )
        return plots.life_expectancy(table, self.model, unit=self._unit, ax=ax, label=label)

    def _commonest(self, start: float) -> Label:
        shares = np.where(can_leave(self.model), self._curves.initial_at(start), -1.0)
        return self.model.states[int(shares.argmax())]

    def _to_plot(self, table: pd.DataFrame) -> pd.DataFrame:
        """Count those at risk in subjects, so that a plot fades alike for any scale of weights."""
        if "at_risk" not in table:
            return table
        return table.assign(at_risk=table["at_risk"] / self._one_subject)

    def _drawn(self, plot: Callable[..., "Axes"], table: pd.DataFrame, **where: object) -> "Axes":
        return plot(
            self._to_plot(table), self.model, step=self._curves.steps, unit=self._unit, **where
        )

    def _plot_times(self, start: float | None) -> np.ndarray:
        """Give the times of the steps, and an even grid for the bands and risk sets between."""
        begin, times = self._window(start, None)
        end = self._curves.end
        if begin >= end:
            raise ValueError(f"There is nothing to plot from {begin:g}: follow-up ends at {end:g}.")
        times = times[:: len(times) // _MOST_PLOTTED + 1]
        return np.union1d(times, np.linspace(begin, end, 201))


class Prediction(TablesAndPlots):
    """The tables and plots for one subject, for the mean of several, or for a known process.

    Attributes
    ----------
    replicates : Replicates or None
        The same tables for each replicate, if the fit was bootstrapped.
    notes : tuple of str
        What to beware of in reading it, such as covariates far outside those of the study.
    """

    notes: tuple[str, ...] = ()

    # What stands for the fit that this came from, and that fit's unit of weight.
    _source: object = None
    # From an estimate to its curves, and to those that stand in for them in an interval.
    _curves_of: tuple[Callable[[Any], Curves], ...] = ()
    _one_subject: float = 1.0
    _df: float = np.inf
    _observed_by: Callable[[Any], Observed | None] | None = None

    def __init__(
        self,
        model: Model,
        curves: Curves,
        spread: Uncertainty | None = None,
        replicates: "Replicates | None" = None,
        unit: str | None = None,
    ) -> None:
        self.model = model
        self.replicates = replicates
        self._parts = curves, spread, unit

    @property
    def _curves(self) -> Curves:
        return self._parts[0]

    @property
    def _uncertainty(self) -> Uncertainty | None:
        return self._parts[1]

    @property
    def _unit(self) -> str | None:
        return self._parts[2]

    def _observed(self, visits: Any) -> Observed | None:
        return (self._observed_by or super()._observed)(visits)

    def _at_level(self, level: float | None) -> Self:
        if level is None:
            return self
        curves, spread, unit = self._parts
        other = copy.copy(self)
        level = as_level(level)
        other._parts = curves, spread and spread.at_level(level), unit
        return other

    def __repr__(self) -> str:
        states = ", ".join(map(str, self.model.states))
        notes = "".join(f"\n  {note}" for note in self.notes)
        return f"<{type(self).__name__} of the states {states}{notes}>"


class Replicates(Tables):
    """The estimates of each bootstrap replicate, for contrasts of your own.

    Every table takes the fit's arguments, and has one more column, `replicate`, counted from 0.

    Attributes
    ----------
    converged : array of bool
        Whether each replicate's fit converged. All of them enter the intervals.
    level : float
        The confidence level of the intervals.
    """

    def __init__(
        self,
        model: Model,
        fitted: Curves,
        each: Sequence[Curves],
        converged: np.ndarray,
        level: float,
        coefficients: tuple[pd.DataFrame, np.ndarray],
        noun: str = "bootstrap replicates",
    ) -> None:
        self.model, self._noun = model, noun
        self.converged = converged.copy()
        self.level = level
        # The columns that name the coefficients, and their values in each replicate.
        self._fitted = fitted
        self._each = each
        self._coefficients = coefficients

    def __len__(self) -> int:
        return len(self.converged)

    def __repr__(self) -> str:
        refitted = f", {self.converged.sum():,} converged" * ("bootstrap" in self._noun)
        return f"<{len(self):,} {self._noun}{refitted}>"

    @property
    def _curves(self) -> Curves:
        return self._fitted

    def coefficients(self) -> pd.DataFrame:
        """Give `replicate`, `from_state`, `to_state`, `term` and `estimate`."""
        return self._stack(*self._coefficients)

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
        at = times if start is None else np.maximum(times, start)
        values = np.stack([quantity(curves, at) for curves in self._each])
        values[:, ~self._known(times, start, extrapolate)] = np.nan
        return self._stack(pd.DataFrame(self._key_columns(times, keys)), values)

    def _probabilities_to(self, start: float, end: np.ndarray, stayed: float | None) -> np.ndarray:
        each: list[Any] = [curves.given(stayed=stayed) for curves in self._each]
        fitted = self._fitted
        alone = isinstance(fitted, ContinuousCurves) and len(fitted.shares) == 1
        if alone and all(x.process is each[0].process and not x.process.clocked for x in each):
            return probabilities_of_each(each, start, end)
        return np.concatenate([curves.probabilities(start, end) for curves in each])

    def _matrices(self, matrices: np.ndarray) -> pd.DataFrame:
        one = super()._matrices(matrices)
        index = pd.MultiIndex.from_product([pd.RangeIndex(len(self), name="replicate"), one.index])
        return pd.DataFrame(np.vstack([*matrices]), index, one.columns)

    def _reaches_past(self, times: np.ndarray, extrapolate: bool) -> bool:
        """The fit's own tables say how far they do."""
        return False

    def _stack(self, keys: pd.DataFrame, values: np.ndarray) -> pd.DataFrame:
        table = keys.take(np.tile(np.arange(len(keys)), len(self))).reset_index(drop=True)
        table.insert(0, "replicate", np.repeat(np.arange(len(self)), len(keys)))
        return table.assign(estimate=values.ravel())
