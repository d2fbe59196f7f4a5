"""The difference or the ratio of two predictions, with intervals that respect their shared fit."""

import copy
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from jaxmsm.arrays import PyTree, Unchecked
from jaxmsm.confidence import two_sided_p
from jaxmsm.errors import ModelError
from jaxmsm.prediction.curves import Curves
from jaxmsm.prediction.observed import Observed
from jaxmsm.prediction.prediction import Prediction
from jaxmsm.prediction.rate_tables import RateTables
from jaxmsm.prediction.tabulating import Initial, States
from jaxmsm.prediction.uncertainty import Ceiling, Quantity, Uncertainty, paired, with_interval

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_KINDS = {"difference": np.subtract, "ratio": np.divide}
# A smaller standard error belongs to a quantity that is the same for sure.
_ROUNDING = 1e-9


class Contrast(RateTables):
    """The tables and plots of a prediction, with each `estimate` a difference or a ratio of two.

    Attributes
    ----------
    kind : "difference" or "ratio"
    """

    def __init__(self, a: Prediction, b: Prediction, kind: str) -> None:
        self.model, self.kind, self._pair = a.model, kind, (a, b)

    def __repr__(self) -> str:
        return f"<Contrast: the {self.kind} of two predictions>"

    def plot(
        self, start: float | None = None, initial: Initial = None, *, ax: "Axes | None" = None,
        label: str | None = None,
    ) -> "Axes":  # fmt: skip
        """Draw the contrast of the `state_probabilities`, with its bands."""
        table = self.state_probabilities(self._plot_times(start), start, initial)
        return self._drawn(table, "probability", ax=ax, label=label)

    def plot_transition_probabilities(
        self, start: float | None = None, from_state: States = None, *, ax: "Axes | None" = None,
        label: str | None = None,
    ) -> "Axes":  # fmt: skip
        """Draw that of the probabilities from `from_state`, by default the commonest."""
        if from_state is None:
            from_state = self._pair[0]._commonest(self._window(start, None)[0])
        table = self.transition_probabilities(self._plot_times(start), start, from_state)
        return self._drawn(table, "probability", ax=ax, label=label)

    def plot_cumulative_intensities(
        self, *, ax: "Axes | None" = None, label: str | None = None
    ) -> "Axes":
        """Draw that of the `cumulative_intensities`."""
        table = self.cumulative_intensities(self._plot_times(self._curves.origin))
        return self._drawn(table, "cumulative intensity", ax=ax, label=label)

    def plot_intensities(self, *, ax: "Axes | None" = None, label: str | None = None) -> "Axes":
        """Draw that of the `intensities`. Their ratio is the hazard ratio at each time."""
        table = self.intensities(self._plot_times(None)[1:])
        return self._drawn(table, "intensity", ax=ax, label=label)

    def _plot_times(self, start: float | None) -> np.ndarray:
        begin = self._window(start, None)[0]
        return np.union1d(*(one._plot_times(begin) for one in self._pair))

    def _drawn(self, table: pd.DataFrame, of: str, **where: Any) -> "Axes":
        from jaxmsm import plots

        first = self._pair[0]
        return plots.contrast(
            first._to_plot(table), self.model, kind=self.kind, of=of, step=self._curves.steps,
            unit=first._unit, **where,
        )  # fmt: skip

    @property
    def _curves(self) -> Curves:
        return self._pair[0]._curves

    def _at_level(self, level: float | None) -> Self:
        other = copy.copy(self)
        other._pair = self._pair[0]._at_level(level), self._pair[1]._at_level(level)
        return other

    @property
    def _each_curves(self) -> tuple[Curves, ...]:
        return tuple(one._curves for one in self._pair)

    def _observed(self, visits: Unchecked) -> Observed | None:
        return self._pair[0]._observed(visits)

    def _warn_if_useless(self, table: pd.DataFrame) -> None:
        """The interval of a contrast may well reach 0, and says something even then."""

    def _unsettled(self, table: pd.DataFrame) -> pd.Series:
        """Under a ratio, a state that neither can reach is NaN too, and no cause for a warning."""
        ends = zip(table["from_state"], table["to_state"], strict=True)
        reached = [self.model.reachable[self.model.index(a), self.model.index(b)] for a, b in ends]
        return table["estimate"].isna() & np.array(reached, dtype=bool)

    def _compared(self, quantity: Quantity) -> Quantity:
        def compared(pair: PyTree, times: np.ndarray) -> np.ndarray:
            first, second = (quantity(curves, times) for curves in pair)
            with np.errstate(divide="ignore", invalid="ignore"):
                values = _KINDS[self.kind](first, second)
            return np.where(np.isfinite(first) & np.isfinite(second), values, np.nan)

        return compared

    def _estimate_of(self, quantity: Quantity, times: np.ndarray) -> np.ndarray:
        return self._compared(quantity)(self._each_curves, times)  # type: ignore[arg-type]

    @property
    def _uncertainty(self) -> Uncertainty | None:
        a, b = (one._uncertainty for one in self._pair)
        return a and b and paired(a, b, self._each_curves, signed=self.kind == "difference")

    def _values(
        self, quantity: Quantity, times: np.ndarray, ceiling: Ceiling, further: Sequence[Quantity]
    ) -> dict[str, np.ndarray]:
        estimate = self._estimate_of(quantity, times)
        errors = self._errors_with(further, times, estimate, signed=self.kind == "difference")
        values = with_interval(errors, self._compared(quantity), times, estimate, None)
        if errors is None:
            return values
        with np.errstate(divide="ignore", invalid="ignore"):
            distance = estimate if self.kind == "difference" else estimate * np.log(estimate)
            ratios = np.where(
                values["std_error"] > _ROUNDING, distance / values["std_error"], np.nan
            )
        return values | {"p_value": two_sided_p(ratios, self._pair[0]._df)}


def contrast(a: Prediction, b: Prediction, *, kind: str = "difference") -> Contrast:
    """Compare two predictions of one fit: `a` less `b`, or `a` over `b`.

    The two share their errors, so the interval is not one that their own would give. It is by the
    delta method, on the log scale for a ratio, or from the replicates after `jaxmsm.bootstrap`.

    Parameters
    ----------
    a, b : Prediction
        From the same fit's `predict`, each for one subject or for a table of them.
    kind : "difference" or "ratio"

    Returns
    -------
    Contrast
        It has the tidy tables of a prediction, and plots of them. With intervals, they also have
        the `p_value` of no difference, from the standard error. It is for that row's time alone. A
        cell with no number, such as 0 / 0, is NaN.

    Examples
    --------
    >>> import jaxmsm
    >>> model = jaxmsm.Model("healthy->ill, healthy->dead, ill->dead", exact=["dead"])
    >>> fit = jaxmsm.fit_piecewise(jaxmsm.datasets.example(), model, covariates="smoker")
    >>> smoking = jaxmsm.contrast(fit.predict({"smoker": "yes"}), fit.predict({"smoker": "no"}))
    >>> years = smoking.expected_time(10, from_state="healthy")
    >>> bool(years["ci_upper"][0] < 0)
    True
    """
    if not isinstance(kind, str) or kind not in _KINDS:
        raise ValueError(f'kind must be "difference" or "ratio", not {kind!r}.')
    if not (isinstance(a, Prediction) and isinstance(b, Prediction)):
        raise TypeError('contrast takes two predictions, such as fit.predict({"sex": "F"}).')
    if a._source is None or a._source is not b._source:
        raise ModelError(
            "The predictions come from different fits, so their joint error is not known. Fit both "
            "groups at once, with the group as a covariate or as `strata`, and predict twice from "
            "that fit."
        )
    return Contrast(a, b, kind)
