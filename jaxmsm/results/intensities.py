"""What fits and predictions have in continuous time alone: the intensities themselves."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxmsm.errors import ModelError
from jaxmsm.model import Model
from jaxmsm.model.arguments import as_times
from jaxmsm.prediction.curves import RiskSets, read_risk_sets
from jaxmsm.prediction.prediction import Prediction, Predictor
from jaxmsm.prediction.tables import Tables
from jaxmsm.prediction.uncertainty import INTERVAL_COLUMNS
from jaxmsm.results.fit import Fit
from jaxmsm.results.recording import FittedRecording, read_recording
from jaxmsm.storage.archive import Contents, Reader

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


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FitWithIntensities(WithIntensities, Fit):
    """A fit in continuous time. Any two can be nested, if their baselines are."""

    _family = "continuous-time"
    _prediction_type = ContinuousPrediction

    _risk_sets: RiskSets
    _recording: FittedRecording
    # With sampling weights or clusters, what `aic` counts in place of `edf`.
    _optimism: float | None = None

    def misclassification(self, *, level: float | None = None) -> pd.DataFrame:
        """Give the chance of each error in the records that the model allows.

        Returns
        -------
        DataFrame
            `true_state`, `recorded_state`, `estimate`, `std_error`, `ci_lower`, `ci_upper` and
            `status`. That is `ok`, `fixed` by the model, `boundary` at 0 or 1, or `undetermined`.
        """
        return self._recording.errors(self.model, self._draws, self._at_level(level)._level)

    def initial_probabilities(self, *, level: float | None = None) -> pd.DataFrame:
        """Give the chance of each true state at a subject's first visit, where the curves start.

        Unless `first_state` was `"estimate"`, they are the shares seen, and have no intervals.

        Returns
        -------
        DataFrame
            `state`, and the other columns of `misclassification`.
        """
        level, initial = self._at_level(level)._level, self._estimate.initial
        return self._recording.first_states(self.model, self._draws, level, initial)

    @property
    def _first_state(self) -> str:
        return "estimate" if self._recording.estimates_first else "known"

    def _record_tables(self) -> dict[str, pd.DataFrame]:
        tables = {}
        if self.model.misclassification:
            tables["misclassification"] = self.misclassification()
        if self._recording.estimates_first:
            tables["initial_probabilities"] = self.initial_probabilities()
        return tables

    @property
    def edf(self) -> float:
        """The effective degrees of freedom. Without a penalty, the number of parameters."""
        return float(self._n_parameters)

    @property
    def aic(self) -> float:
        """Akaike's criterion: minus twice the log-likelihood, plus twice the `edf`.

        With sampling weights or clusters it is design-based (Lumley and Scott 2015): the weights
        sum to their effective sample size, and each degree of freedom counts by its design effect.
        """
        optimism = self.edf if self._optimism is None else self._optimism
        return -2 * self.log_likelihood / self._sample.unit_weight + 2 * optimism

    @property
    def _aic_text(self) -> str:
        return f"{self.aic:.4f}{' (design-based)' * self._sample.robust}"

    def _shared_contents(self) -> Contents:
        """Give what every saved fit in continuous time holds."""
        optimism = {} if self._optimism is None else {"optimism": repr(float(self._optimism))}
        risk_sets = Contents(optimism, {"risk_sets": vars(self._risk_sets)})
        return risk_sets.joined(self._recording.contents())

    @staticmethod
    def _read_shared(file: Reader, model: Model) -> dict[str, Any]:
        optimism = file.manifest.get("optimism")
        return {
            "_recording": read_recording(file, model),
            "_optimism": None if optimism is None else float(optimism),
            "_risk_sets": read_risk_sets(file, model),
        }

    @property
    def _subject(self) -> WithIntensities:
        return cast(WithIntensities, self._mean_subject)

    def _baseline_basis(self, times: np.ndarray) -> list[np.ndarray] | None:
        """Give, for each transition, the functions that its log baseline is a sum of, if known."""
        raise NotImplementedError

    def _require_baseline_within(self, larger: "FitWithIntensities") -> None:
        times = np.linspace(*self.follow_up, 1001)[1:]
        few, many = self._baseline_basis(times), larger._baseline_basis(times)
        if few is None or many is None or self._n_parameters >= larger._n_parameters:
            return
        for (source, target), own, span in zip(self.model.transitions, few, many, strict=True):
            if np.abs(own - span @ np.linalg.lstsq(span, own)[0]).max() > 1e-9:
                raise ModelError(
                    "The fits are not nested: the second cannot take the shape in time that the "
                    f"first gives {source}->{target}. Compare their aic."
                )
