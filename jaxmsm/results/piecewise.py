"""Fits with constant or piecewise-constant intensities."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxmsm.arrays import Numeric
from jaxmsm.confidence import INTERVAL_COLUMNS
from jaxmsm.model.arguments import transition_names
from jaxmsm.prediction.curves import Curves, exits
from jaxmsm.prediction.intensities import ContinuousPrediction
from jaxmsm.prediction.prediction import Prediction
from jaxmsm.prediction.tabulating import States, labels, transition_keys
from jaxmsm.process.part import ZERO, is_zero
from jaxmsm.results.cautions import AT_THE_MEAN
from jaxmsm.results.described import DescribedFit, rates_section
from jaxmsm.results.estimated import SubjectValues
from jaxmsm.results.fit import frozen
from jaxmsm.results.replicates import Draws, Estimate, read_draws
from jaxmsm.results.saved_parts import earlier_piecewise_replicate
from jaxmsm.results.status import decide, of_intensities
from jaxmsm.results.summary import Sections, time_text
from jaxmsm.storage.archive import Reader


class PiecewisePrediction(ContinuousPrediction):
    """One subject's tables and plots under a piecewise-constant fit."""

    # Whether each intensity is ok, boundary, infinite or undetermined: [periods, transitions].
    _status: np.ndarray
    _cuts: np.ndarray

    def intensities(
        self, times: ArrayLike | None = None, *, level: float | None = None
    ) -> pd.DataFrame:
        """Give the model's rates by period, or at some `times` the population's intensities.

        The two differ if there are hidden states or a frailty. See `PiecewiseFit.intensities`.
        """
        if times is not None:
            return super().intensities(times, level=level)
        keys = transition_keys(self.model)
        values = self._at_level(level)._by_period(lambda curves, t: curves.rates(t))
        return self._period_table(keys, values, self._status)

    def sojourn_times(
        self, start: float | None = None, from_state: States = None, *,
        quantiles: ArrayLike | None = None, level: float | None = None,
    ) -> pd.DataFrame:  # fmt: skip
        """Give the mean stay in each state. See `PiecewiseFit.sojourn_times`."""
        if start is not None or quantiles is not None:
            return super().sojourn_times(start, from_state, quantiles=quantiles, level=level)
        states = self._start_of_stays(None, from_state)[1]
        by_state, status = exits(self.model)[:, states], self._status
        total, std_error, lower, upper = self._at_level(level)._by_period(
            lambda curves, t: curves.exit_rates(t)[:, states]
        )
        with np.errstate(all="ignore"):
            values = np.array([1 / total, std_error / total**2, 1 / upper, 1 / lower])
        never_left = ((status != "boundary") @ by_state == 0) | (total == 0)
        marks = {
            "boundary": ((status == "infinite") @ by_state > 0) & ~never_left,
            "infinite": never_left,
            "undetermined": (status == "undetermined") @ by_state > 0,
        }
        return self._period_table({"state": states}, values, decide(marks))

    def _by_period(self, quantity: Callable[[Any, np.ndarray], np.ndarray]) -> np.ndarray:
        """Give some rates and their intervals, [4, periods, rates]."""
        # A period ends at its cut, and the last never does.
        periods = np.append(self._cuts, self._curves.end)
        estimate = quantity(self._curves, periods)
        interval: Numeric = np.full((3, *estimate.shape), np.nan)
        if self._uncertainty is not None:
            interval = self._uncertainty.interval(quantity, periods, estimate, None)
        return np.array([estimate, *interval])

    def _period_table(
        self, keys: dict[str, np.ndarray], values: np.ndarray, status: np.ndarray
    ) -> pd.DataFrame:
        curves = self._curves
        periods, cells = status.shape
        (fitted, std_error, lower, upper), regular = values, status == "ok"
        estimate = np.select([status == "boundary", status == "infinite"], [0.0, np.inf], fitted)
        at_end = np.isin(status, ["boundary", "infinite"]) & np.isin(fitted, [0, np.inf])
        # Only a rate that was given has no error at all.
        marks = {
            "fixed": std_error <= 1e-7 * fitted,
            "undetermined": np.isnan(lower),
            "unbounded": np.isnan(std_error),
        }
        # Replicates can leave the boundary, so their intervals mean something there.
        shown = (regular & ~marks["fixed"]) | (
            (status == "boundary") & (self.replicates is not None)
        )
        status = np.where(regular, decide(marks), status)
        interval = np.where(shown, values[1:], np.nan)
        # A rate of zero has no standard error, and yet the time at risk bounds it.
        bounded = at_end & (lower < upper)
        interval[1:, bounded] = values[2:, bounded]
        interval = interval.reshape(3, -1)
        return pd.DataFrame(
            {
                "start": np.repeat(np.append(curves.origin, self._cuts), cells),
                "end": np.repeat(np.append(self._cuts, np.inf), cells),
                **{name: labels(self.model, np.tile(at, periods)) for name, at in keys.items()},
                "estimate": estimate.ravel(),
                **dict(zip(INTERVAL_COLUMNS, interval, strict=True)),
                "status": status.ravel().tolist(),
            }
        )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PiecewiseFit(DescribedFit):
    """The result of `jaxmsm.fit_piecewise`: the tables and plots of `Fit`, at any time.

    Intervals come from the delta method, or from the replicates after `jaxmsm.bootstrap`.
    `at_risk` counts the subjects under observation whose latest visit showed the state.
    """

    _kind = "piecewise"
    _title = "Multi-state fit with piecewise-constant intensities"

    @property
    def cuts(self) -> np.ndarray:
        """The times at which the intensities change."""
        return frozen(self._family.cuts)

    def intensities(
        self, times: ArrayLike | None = None, *, level: float | None = None
    ) -> pd.DataFrame:
        """Give each transition's intensity in each period. With covariates, at their mean.

        With a frailty or stayers, they are those of a mover whose frailty is 0. A stay with a shape
        has its rate, as in `estimates`. At given `times` they are those of the population.

        Parameters
        ----------
        times : number or array, optional
            Give the intensities at these times instead, in the table that a smooth fit gives.

        Returns
        -------
        DataFrame
            `start`, `end`, `from_state`, `to_state`, `estimate`, `std_error`, `ci_lower`,
            `ci_upper` and `status`. The status is `ok`, `boundary` for an intensity of zero,
            `fixed`, `infinite`, `unbounded` where an infinite one fits about as well, or
            `undetermined` where other values fit as well.
        """
        return cast(PiecewisePrediction, self._mean_subject).intensities(times, level=level)

    def sojourn_times(
        self, start: float | None = None, from_state: States = None, *,
        quantiles: ArrayLike | None = None, level: float | None = None,
    ) -> pd.DataFrame:  # fmt: skip
        """Give the mean length of one stay in each state, if a period's intensities held for ever.

        With a `start` or `quantiles`, it gives the table of any fit in continuous time, whose stays
        run on through the later periods.

        Returns
        -------
        DataFrame
            `start`, `end`, `state`, `estimate`, `std_error`, `ci_lower`, `ci_upper`, `status`.
        """
        return self._subject.sojourn_times(start, from_state, quantiles=quantiles, level=level)

    def _predict_one(self, values: SubjectValues | None) -> Prediction:
        """An intensity that has run to zero for this subject is exactly zero in their curves."""
        status = self._rate_status(values)
        curves_of = self._curves_for(self._profile(values))
        vanished = (status == "boundary").T.ravel() & ~is_zero(self._estimate.values[0])
        replicates = () if self._draws is None else self._draws.estimates
        replicates = replicates if self._moved is None else (self._moved.estimate,)

        def with_zeros(estimate: Estimate) -> Curves:
            if estimate not in replicates:
                estimate = replace(estimate, values=np.where(vanished, ZERO, estimate.values))
            return curves_of(estimate)

        prediction = cast(
            PiecewisePrediction, self._prediction(with_zeros, kind=PiecewisePrediction)
        )
        prediction._status, prediction._cuts = status, self.cuts
        return prediction

    def _rate_status(self, values: SubjectValues | None) -> np.ndarray:
        """Call each intensity of one subject ok, boundary, infinite or undetermined."""
        (first, last), effects = self._sample.span, self._effects
        times = np.append(self.cuts, last)
        columns = self._profile(values).of_each(times)[:, 0]
        infinite = (effects.marked("infinite")) * 1.0
        by_group = np.greater(effects.log_ratios(np.ones(columns.shape[1]), infinite), 0)
        return decide(
            of_intensities(self._maximum, times, columns, by_group, last - first, values is None)
        )

    def _cautions(self, made: np.ndarray) -> list[str]:
        warnings, status = [], self._rate_status(None)
        shown = self.intensities()["status"].to_numpy().reshape(status.shape)
        if names := transition_names(self.model, (status == "undetermined").any(axis=0)):
            warnings.append(
                f"{AT_THE_MEAN}, the intensity of {names} is not "
                "determined: it depends on how far a coefficient ran before the search stopped. "
                "That subject's tables are arbitrary wherever they depend on it, and have no "
                "intervals there. Predict for each group."
            )
        if names := transition_names(self.model, (status == "infinite").any(axis=0)):
            warnings.append(
                f"The intensity of {names} runs to infinity: the visits are too far apart to see "
                "anyone wait for it. Merge states, or use fewer cuts."
            )
        open_ = ((shown == "undetermined") & (status == "ok")).any(axis=0)
        if self.converged and (names := transition_names(self.model, open_)):
            warnings.append(
                f"The data do not determine the intensity of {names}: other values fit as well, so "
                "it has no standard error. Use fewer cuts or transitions."
            )
        return warnings

    def _read_draws(self, file: Reader) -> Draws:
        if file.manifest["version"] >= 3:
            return super()._read_draws(file)
        by_period = replace(self._estimate, values=np.zeros(self._family.used.shape))
        draws = read_draws(file, by_period, len(by_period.values), signed=False)
        return replace(draws, estimates=tuple(map(earlier_piecewise_replicate, draws.estimates)))

    def _facts(self) -> dict[str, str]:
        cuts = ", ".join(f"{cut:.12g}" for cut in self.cuts)
        return super()._facts() | {"Cuts": cuts or "none: the intensities are constant"}

    def _summary_tables(self) -> dict[str, pd.DataFrame]:
        per = f", with time in {self.unit}" if self.unit else ""
        where = ", at the mean covariates" if len(self._effects.beta) else ""
        return {
            f"{'Intensities' if self._process.markov else 'Rates'}{per}{where}": self.intensities()
        }

    def _shape_in_words(self) -> str:
        if not len(self.cuts):
            return "was taken to be constant over time."
        times = ", ".join(map(time_text, self.cuts)) + (f" {self.unit}" if self.unit else "")
        return f"was taken to be constant within periods, which change at {times}."

    def _report_sections(self) -> Sections:
        sections = super()._report_sections()._replace(check=None)
        if not self._process.markov:  # The population's intensities are not constant.
            return sections
        plot = self.plot_intensities if len(self.cuts) else None
        return sections._replace(tables=(rates_section(self.intensities()),), plot=plot)
