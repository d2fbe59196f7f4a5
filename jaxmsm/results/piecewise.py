"""Fits with constant or piecewise-constant intensities."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxmsm.errors import ModelError
from jaxmsm.model import Model
from jaxmsm.model.arguments import can_leave
from jaxmsm.prediction.curves import Curves, exits
from jaxmsm.prediction.tables import labels
from jaxmsm.prediction.uncertainty import INTERVAL_COLUMNS, Delta, Uncertainty, Unsettled
from jaxmsm.results.fit import frozen
from jaxmsm.results.intensities import ContinuousPrediction, FitWithIntensities
from jaxmsm.results.kind import CurvesOf
from jaxmsm.results.piecewise_curves import PiecewiseCurves
from jaxmsm.results.piecewise_limits import RUNS_OFF, STILL, rate_status
from jaxmsm.results.replicates import Estimate
from jaxmsm.results.summary import Section, Sections, time_text
from jaxmsm.storage.archive import Contents, Reader


class PiecewisePrediction(ContinuousPrediction):
    """One subject's tables and plots under a piecewise-constant fit."""

    # Whether each intensity is ok, boundary, infinite or undetermined: [periods, transitions].
    _status: np.ndarray

    def intensities(
        self, times: ArrayLike | None = None, *, level: float | None = None
    ) -> pd.DataFrame:
        """Give each transition's intensity in each period. See `PiecewiseFit.intensities`."""
        if times is not None:
            return super().intensities(times, level=level)
        keys = {"from_state": self.model.sources, "to_state": self.model.targets}
        values = self._at_level(level)._by_period(np.eye(len(self.model.transitions)))
        return self._period_table(keys, values, self._status)

    def sojourn_times(self, *, level: float | None = None) -> pd.DataFrame:
        """Give the mean stay in each state. See `PiecewiseFit.sojourn_times`."""
        states = np.flatnonzero(can_leave(self.model))
        by_state, status = exits(self.model)[:, states], self._status
        total, std_error, lower, upper = self._at_level(level)._by_period(by_state)
        never = (status != "boundary") @ by_state == 0
        at_once = (status == "infinite") @ by_state > 0
        with np.errstate(all="ignore"):
            values = np.array([1 / total, std_error / total**2, 1 / upper, 1 / lower])
        unknown = (status == "undetermined") @ by_state > 0
        status = np.select(
            [never, at_once, unknown], ["infinite", "boundary", "undetermined"], "ok"
        )
        return self._period_table({"state": states}, values, status)

    def _by_period(self, sums: np.ndarray) -> np.ndarray:
        """Give sums of intensities and their intervals, [4, periods, sums]."""

        def quantity(curves: Curves, periods: np.ndarray) -> np.ndarray:
            return cast(PiecewiseCurves, curves).rates[periods] @ sums

        periods = np.arange(len(self._status))
        estimate = quantity(self._curves, periods)
        interval = cast(Uncertainty, self._uncertainty).interval(quantity, periods, estimate, None)
        return np.array([estimate, *interval])

    def _period_table(
        self, keys: dict[str, np.ndarray], values: np.ndarray, status: np.ndarray
    ) -> pd.DataFrame:
        curves = cast(PiecewiseCurves, self._curves)
        periods, cells = status.shape
        estimate = np.select([status == "boundary", status == "infinite"], [0.0, np.inf], values[0])
        # Replicates can leave the boundary, so their intervals mean something there.
        shown = (status == "ok") | ((status == "boundary") & (self.replicates is not None))
        status = np.where((status == "ok") & np.isnan(values[1]), "undetermined", status)
        interval = np.where(shown, values[1:], np.nan).reshape(3, -1)
        return pd.DataFrame(
            {
                "start": np.repeat(np.append(curves.origin, curves.cuts), cells),
                "end": np.repeat(np.append(curves.cuts, np.inf), cells),
                **{name: labels(self.model, np.tile(at, periods)) for name, at in keys.items()},
                "estimate": estimate.ravel(),
                **dict(zip(INTERVAL_COLUMNS, interval, strict=True)),
                "status": status.ravel().tolist(),
            }
        )


@dataclass(frozen=True, eq=False)
class Rates:
    """Intensities at the mean covariates, [periods, transitions], in the user's unit of time.

    `covariance` and `drift` are of the log intensities, period by period, then the scaled
    coefficients and any logits. The drift is a direction in which the likelihood rises for ever, or
    zeros.
    """

    cuts: np.ndarray
    values: np.ndarray
    covariance: np.ndarray
    drift: np.ndarray


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PiecewiseFit(FitWithIntensities):
    """The result of `jaxmsm.fit_piecewise`: the tables and plots of `Fit`, at any time.

    Intervals come from the delta method, or from the replicates after `jaxmsm.bootstrap`.
    `at_risk` counts the subjects under observation whose latest visit showed the state.
    """

    _kind = "piecewise"
    _title = "Multi-state fit with piecewise-constant intensities"

    _rates: Rates

    @property
    def cuts(self) -> np.ndarray:
        """The times at which the intensities change."""
        return frozen(self._rates.cuts)

    def intensities(
        self, times: ArrayLike | None = None, *, level: float | None = None
    ) -> pd.DataFrame:
        """Give each transition's intensity in each period. With covariates, at their mean.

        Parameters
        ----------
        times : number or array, optional
            Give the intensities at these times instead, in the table that a smooth fit gives.

        Returns
        -------
        DataFrame
            `start`, `end`, `from_state`, `to_state`, `estimate`, `std_error`, `ci_lower`,
            `ci_upper` and `status`. The status is `ok`, `boundary` for an intensity of zero,
            `infinite`, or `undetermined` where other values fit as well.
        """
        return cast(PiecewisePrediction, self._mean_subject).intensities(times, level=level)

    def sojourn_times(self, *, level: float | None = None) -> pd.DataFrame:
        """Give the mean length of one stay in each state, if a period's intensities held for ever.

        Returns
        -------
        DataFrame
            `start`, `end`, `state`, `estimate`, `std_error`, `ci_lower`, `ci_upper`, `status`.
        """
        return cast(PiecewisePrediction, self._mean_subject).sojourn_times(level=level)

    def _predict_one(self, values: Mapping[str, Any] | None) -> PiecewisePrediction:
        row = self._effects.encode(values)
        status = self._rate_status(None if values is None else row)
        kept = status != "boundary"
        curves = replace(self._curves_of(self._estimate, row), rates=self._rates_of(row) * kept)

        def curves_of(estimate: Estimate) -> Curves:
            return self._curves_of(replace(estimate, values=kept * estimate.values), row)

        resampled = super()._predict_one(values)
        spread: Any = self._delta(curves_of) if self._draws is None else resampled._uncertainty
        if (unsettled := kept & (status != "ok")).any():
            spread = Unsettled(spread, replace(curves, rates=curves.rates * (1 + unsettled)))
        prediction = self._as_prediction(PiecewisePrediction, curves, spread, resampled.replicates)
        prediction._status = status
        return prediction

    def _wald_uncertainty(self, quick: CurvesOf, exact: CurvesOf) -> Uncertainty:
        if not (drift := self._rates.drift).any():
            return self._delta(quick)
        return Unsettled(self._delta(quick), exact(self._moved(drift / np.abs(drift).max())))

    def _delta(self, curves_of: CurvesOf) -> Delta:
        return Delta(
            lambda step: curves_of(self._moved(step)), self._rates.covariance, 0.0, self._level
        )

    def _moved(self, step: np.ndarray) -> Estimate:
        """Take a step in the coordinates of the covariance."""
        fitted = self._estimate
        logs, beta, logits = np.split(step, np.cumsum([fitted.values.size, fitted.beta.size]))
        values = fitted.values * np.exp(logs.reshape(fitted.values.shape))
        moved = replace(fitted, values=values, beta=fitted.beta + beta)
        return self._recording.completed(moved, fitted.logits + logits)

    def _rates_of(self, row: np.ndarray) -> np.ndarray:
        return self._curves_of(self._estimate, row).rates

    def _rate_status(self, row: np.ndarray | None) -> np.ndarray:
        """Give the status of each intensity for a row of the design, or for the mean subject."""
        rates, effects = self._rates, self._effects
        own = effects.encode(None) if row is None else row
        baseline, coefficients, _ = np.split(
            rates.drift, np.cumsum([rates.values.size, len(effects.beta)])
        )
        drift = baseline.reshape(rates.values.shape) + effects.log_ratios(own, coefficients)
        infinite = np.array(effects.status, dtype=str) == "infinite"
        by_group = effects.log_ratios(np.ones_like(own), infinite.astype(float)) > 0
        hazards = self._rates_of(own) * (self._sample.end - self._sample.origin)
        # Earlier releases saved a small drift as zero, and then only a large one shows.
        still = np.where(baseline.reshape(drift.shape) == 0, RUNS_OFF, STILL)
        return rate_status(
            hazards, np.where(np.abs(drift) > still, drift, 0), by_group, row is None
        )

    @property
    def _estimate(self) -> Estimate:
        own = Estimate.dense(self._rates.values, self._effects.beta, np.array(self._sample.initial))
        return self._recording.completed(own)

    def _curves_of(self, estimate: Estimate, row: np.ndarray) -> PiecewiseCurves:
        ratios = np.exp(np.minimum(self._effects.log_ratios(row, estimate.beta), 200.0))
        return PiecewiseCurves(
            self.model,
            *self.follow_up,
            estimate.initial,
            self._rates.cuts,
            estimate.values * ratios,
            self._risk_sets,
            mixed_entry=self._sample.mixed_entry,
        )

    def _facts(self) -> dict[str, str]:
        cuts = ", ".join(f"{cut:.12g}" for cut in self.cuts)
        return {"AIC": self._aic_text, "Cuts": cuts or "none: the intensities are constant"}

    def _summary_tables(self) -> dict[str, pd.DataFrame]:
        per = f", with time in {self.unit}" if self.unit else ""
        where = ", at the mean covariates" if len(self._effects.beta) else ""
        return {f"Intensities{per}{where}": self.intensities()}

    def _report_sections(self) -> Sections:
        shape = "was taken to be constant over time."
        if len(self.cuts):
            times = ", ".join(map(time_text, self.cuts)) + (f" {self.unit}" if self.unit else "")
            shape = f"was taken to be constant within periods, which change at {times}."
        caption = "Intensities, in moves for each unit of time at risk"
        table = Section("rates", "intensities", caption, self.intensities())
        plot = self.plot_intensities if len(self.cuts) else None
        return Sections(
            shape, computation=f"Its AIC is {self.aic:.2f}.", tables=(table,), plot=plot
        )

    def _exports(self) -> tuple[dict[str, pd.DataFrame], dict[str, Any]]:
        return {"intensities": self.intensities()}, {"aic": self.aic}

    def _baseline_basis(self, times: np.ndarray) -> list[np.ndarray]:
        periods = np.eye(len(self.cuts) + 1)[np.searchsorted(self.cuts, times)]
        return [periods] * len(self.model.transitions)

    def _require_baseline_within(self, larger: FitWithIntensities) -> None:
        if not isinstance(larger, PiecewiseFit):
            super()._require_baseline_within(larger)
        elif self._n_parameters < larger._n_parameters and not set(self.cuts) <= set(larger.cuts):
            raise ModelError(
                "The fits are not nested: the first has a cut that the second lacks. Give the "
                "larger fit every cut of the smaller."
            )

    def _own_contents(self) -> Contents:
        return Contents({}, {"rates": vars(self._rates)}).joined(self._shared_contents())

    @classmethod
    def _read_own(cls, file: Reader, model: Model, n_coefficients: int) -> dict[str, Any]:
        cuts = file.times("rates/cuts", 0)
        values = file.amounts("rates/values", len(cuts) + 1, len(model.transitions))
        shared = cls._read_shared(file, model)
        size = values.size + n_coefficients + len(shared["_recording"].logits)
        covariance = file.array("rates/covariance", size, size)
        drift = file.array("rates/drift", size)
        return shared | {"_rates": Rates(cuts, values, covariance, drift)}
