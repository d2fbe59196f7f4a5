"""What fits and predictions have in continuous time alone: the intensities themselves."""

from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxmsm.errors import ModelError
from jaxmsm.model.arguments import as_times
from jaxmsm.prediction.prediction import Prediction, Predictor
from jaxmsm.prediction.tables import Tables
from jaxmsm.prediction.uncertainty import INTERVAL_COLUMNS

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_QUANTITIES = {
    "cumulative_intensities": "Cumulative intensity",
    "transition_probabilities": "Probability",
}


def intensity_table(tables: Tables, times: ArrayLike | None) -> pd.DataFrame:
    at = tables._curves.default_times if times is None else as_times(times)
    keys = {"from_state": tables.model.sources, "to_state": tables.model.targets}
    return tables._table(lambda c, t: cast(Any, c).intensities(t), at, keys, None, None, True)


class WithIntensities(Predictor):
    """The tables and plots of curves that have an intensity at every time."""

    @property
    def _subject(self) -> "WithIntensities":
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
        return intensity_table(self._subject._at_level(level), times)

    def plot_intensities(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the `intensities` and their bands, on a logarithmic scale."""
        from jaxmsm import plots

        times = self._subject._plot_times(None)[1:]
        # A point just after each shows a jump at a cut as a jump.
        times = np.union1d(times, times[:-1] + 1e-6 * np.diff(times))
        return plots.intensities(
            self._to_plot(self.intensities(times)), self.model, unit=self._unit, ax=ax
        )

    def plot_over(
        self,
        other: Predictor,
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

        if not isinstance(other, Predictor):
            raise TypeError(f"plot_over takes a fit or a prediction, not a {type(other).__name__}.")
        if quantity not in _QUANTITIES:
            raise ValueError(f"quantity is one of {list(_QUANTITIES)}, not {quantity!r}.")
        if set(other.model.transitions) != set(self.model.transitions):
            raise ModelError("The fits have different transitions. Fit both with one model.")
        begin = self._window(start, None)[0]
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


def _from(curves: Predictor, quantity: str, start: float, state: Any) -> pd.DataFrame:
    times = curves._plot_times(start)
    if quantity == "transition_probabilities":
        return curves._to_plot(curves.transition_probabilities(times, start, state))
    keys = {"from_state": curves.model.sources, "to_state": curves.model.targets}
    first = np.array([start])
    table = curves._table(
        lambda c, t: c.cumulative(t) - c.cumulative(first), times, keys, None, None, False
    )
    return curves._to_plot(table)


class ContinuousPrediction(WithIntensities, Prediction):
    """The tables, plots and intensities of some subjects, under a fit in continuous time."""
