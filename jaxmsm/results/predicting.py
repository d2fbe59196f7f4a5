"""From a fit and some covariates to curves with their errors."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar, TypeVar, cast

import numpy as np
import pandas as pd

from jaxmsm.design.terms import Profile, Terms
from jaxmsm.model import Model
from jaxmsm.prediction.curves import Curves
from jaxmsm.prediction.population import population, stand_ins
from jaxmsm.prediction.prediction import Prediction
from jaxmsm.prediction.uncertainty import Resampled
from jaxmsm.results.effects import Effects
from jaxmsm.results.kind import CurvesOf, Kind
from jaxmsm.results.replicates import Draws, Estimate, Replicates
from jaxmsm.results.sample import Sample

AnyPrediction = TypeVar("AnyPrediction", bound=Prediction)


class Predicting(Kind):
    """The part of `Fit` that predicts. By default, covariates multiply a baseline's hazards."""

    _prediction_type: ClassVar[type[Prediction]] = Prediction

    model: Model
    _sample: Sample
    _effects: Effects
    _draws: Draws | None

    def predict(
        self, values: Mapping[str, Any] | pd.DataFrame | None = None, *, weights: Any = None
    ) -> Prediction:
        """Give the tables and plots for a subject with these covariates, or for a population.

        Parameters
        ----------
        values : mapping or DataFrame, optional
            A value for each covariate, such as ``{"age": 60, "sex": "F"}``, which holds at all
            times. By default every term is at its mean. A DataFrame has a row for each subject,
            and gives the mean of their curves. Its intervals take those subjects as given.
        weights : str or array, optional
            With a DataFrame, the column of its rows' weights, or those weights.
        """
        if not isinstance(values, pd.DataFrame):
            if weights is not None:
                raise ValueError("weights belong to the rows of a DataFrame. Leave them out.")
            return self._predict_one(values)
        if not self._effects.has_covariates:
            return self._predict_one(None)
        everyone = population(cast(Terms, self._effects.terms), values, weights)
        exact = self._curves_for(everyone)
        few = stand_ins(
            everyone, (self._sample.origin + self._sample.end) / 2, self._log_ratios_of(everyone)
        )
        return self._prediction(exact, exact if few is everyone else self._curves_for(few))

    def _predict_one(self, values: Mapping[str, Any] | None) -> Prediction:
        row = self._effects.encode(values)
        return self._prediction(lambda estimate: self._curves_of(estimate, row))

    def _curves_for(self, subjects: Profile) -> CurvesOf:
        """Give the mean curves of some subjects under any estimate."""
        rows, effects = subjects.of_each(np.zeros(1))[0], self._effects

        def curves_of(estimate: Estimate) -> Curves:
            ratios = np.exp(np.clip(effects.log_ratios(rows, estimate.beta), -200.0, 200.0))
            baseline: Any = self._curves_of(estimate, effects.encode(None))
            return replace(baseline, ratios=ratios, shares=subjects.shares)

        return curves_of

    def _log_ratios_of(self, subjects: Profile) -> np.ndarray:
        rows = subjects.of_each(np.zeros(1))[0]
        return np.asarray(self._effects.log_ratios(rows, self._effects.beta))

    def _prediction(self, exact: CurvesOf, quick: CurvesOf | None = None) -> Prediction:
        """Give some curves with their errors, for which ``quick`` ones may stand in."""
        curves, draws, quick, replicates = exact(self._estimate), self._draws, quick or exact, None
        if draws is None:
            spread = self._wald_uncertainty(quick, exact)
        else:
            each = [*map(exact, draws.estimates)]
            replicates = Replicates(self.model, curves, each, draws, self._effects)
            spread = Resampled(each, draws.level)
            if quick is not exact:
                spread = Resampled(
                    [*map(quick, draws.estimates)], draws.level, quick(self._estimate)
                )
        return self._as_prediction(self._prediction_type, curves, spread, replicates)

    def _as_prediction(self, kind: type[AnyPrediction], *parts: Any) -> AnyPrediction:
        prediction = kind(self.model, *parts, unit=self._sample.unit)  # type: ignore[misc]
        prediction._source, prediction._one_subject = (
            self._draws or self._effects,
            self._sample.unit_weight,
        )
        return prediction
