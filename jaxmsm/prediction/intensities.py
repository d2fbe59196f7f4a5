"""What fits and predictions have in continuous time alone: the intensities themselves."""

from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxmsm.confidence import INTERVAL_COLUMNS
from jaxmsm.errors import ModelError
from jaxmsm.model.arguments import as_states, as_times
from jaxmsm.prediction.continuous import ContinuousCurves
from jaxmsm.prediction.prediction import Prediction, TablesAndPlots
from jaxmsm.prediction.rate_tables import RateTables
from jaxmsm.prediction.tabulating import States, transition_keys

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_QUANTITIES = {
    "cumulative_intensities": "Cumulative intensity",
    "transition_probabilities": "Probability",
}


class WithIntensities(RateTables, TablesAndPlots):
    """The tables and plots of curves that have an intensity at every time."""

    def plot_intensities(self, *, ax: "Axes | None" = None, label: str | None = None) -> "Axes":
        """Draw the `intensities` and their bands, on a logarithmic scale."""
        from jaxmsm import plots

        times = self._subject._plot_times(None)[1:]
        # A point just after each shows a jump at a cut as a jump.
        times = np.union1d(times, times[:-1] + 1e-6 * np.diff(times))
        return plots.intensities(
            self._to_plot(self.intensities(times)), self.model, unit=self._unit, ax=ax, label=label
        )

    def sojourn_hazards(
        self,
        stays: ArrayLike | None = None,
        start: float | None = None,
        *,
        level: float | None = None,
    ) -> pd.DataFrame:
        """Give each transition's hazard against the time since its state was entered.

        Parameters
        ----------
        stays : number or array, optional
            By default, 100 lengths up to half the follow-up.
        start : number, optional
            When the state was entered. By default, at the earliest visit.

        Returns
        -------
        DataFrame
            `stayed`, `from_state`, `to_state`, `estimate` and pointwise intervals.
        """
        tables = self._subject._at_level(level)
        begin = tables._window(start, None)[0]
        length = tables._curves.end - tables._curves.origin
        at = length * np.arange(1, 101) / 200 if stays is None else as_times(stays, "stays")
        if not len(at) or at.min() < 0:
            raise ValueError("stays must be one length of time or more, and none negative.")
        table = tables._table(
            lambda curves, stays: cast(ContinuousCurves, curves).stay_hazards(begin, stays),
            at,
            transition_keys(self.model),
        )
        table = tables._with_time_past(table, begin + at, begin + at)
        return table.drop(columns="at_risk").rename(columns={"time": "stayed"})

    def plot_sojourn_hazards(
        self,
        start: float | None = None,
        from_state: States = None,
        *,
        ax: "Axes | None" = None,
        label: str | None = None,
    ) -> "Axes":
        """Draw the `sojourn_hazards` out of some states: by default, of those with a `sojourn`."""
        from jaxmsm import plots

        table = self.sojourn_hazards(start=start)
        shaped = cast(ContinuousCurves, self._subject._curves).process.shaped
        states = shaped if from_state is None and shaped else as_states(self.model, from_state)
        table = table[table["from_state"].isin([self.model.states[k] for k in states])]
        return plots.intensities(table, self.model, unit=self._unit, ax=ax, label=label)

    def plot_over(
        self,
        other: TablesAndPlots,
        quantity: str = "cumulative_intensities",
        *,
        start: float | None = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw these curves over those of another fit, to check their shape.

        Parameters
        ----------
        other : Fit or Prediction
            Usually the non-parametric fit of the same visits. With covariates, compare
            predictions, as in ``smooth.predict().plot_over(cox.predict())``.
        quantity : str
            `"cumulative_intensities"`, or `"transition_probabilities"` from the commonest state.
        start : number, optional
            Where both begin. With delayed entry, choose a time at which many are at risk.
        ax : matplotlib.axes.Axes, optional
        """
        from jaxmsm import plots

        if not isinstance(other, TablesAndPlots):
            raise TypeError(f"plot_over takes a fit or a prediction, not a {type(other).__name__}.")
        if quantity not in _QUANTITIES:
            raise ValueError(f"quantity is one of {list(_QUANTITIES)}, not {quantity!r}.")
        if set(other.model.transitions) != set(self.model.transitions):
            raise ModelError("The fits have different transitions. Fit both with one model.")
        begin = max(each._window(start, None)[0] for each in (self, other))
        state = self._commonest(begin)
        name = "non-parametric" if other._curves.steps else "other fit"
        tables = {
            "this fit": _from(self, quantity, begin, state),
            name: _from(other, quantity, begin, state).drop(
                columns=list(INTERVAL_COLUMNS), errors="ignore"
            ),
        }
        smooth = ["this fit", "other fit"][: 1 if other._curves.steps else 2]
        return plots.compare(
            tables, self.model, smooth=smooth, ylabel=_QUANTITIES[quantity], unit=self._unit, ax=ax
        )


def _from(curves: TablesAndPlots, quantity: str, start: float, state: Any) -> pd.DataFrame:
    times = curves._plot_times(start)
    if quantity == "transition_probabilities":
        return curves._to_plot(curves.transition_probabilities(times, start, state))
    first, keys = np.array([start]), transition_keys(curves.model)
    table = curves._table(lambda c, t: c.cumulative(t) - c.cumulative(first), times, keys)
    return curves._to_plot(table)


class ContinuousPrediction(WithIntensities, Prediction):
    """The tables, plots and intensities of some subjects, under a fit in continuous time."""
