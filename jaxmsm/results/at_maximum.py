"""The curves of a fit in continuous time, their errors and its saved form, from its `Maximum`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self, cast

import numpy as np

from jaxmsm.arrays import Unchecked
from jaxmsm.data.panel import Panel
from jaxmsm.design.matrix import Design
from jaxmsm.design.terms import Profile, Terms
from jaxmsm.errors import ModelError
from jaxmsm.fitting import halving
from jaxmsm.fitting.mixture import likelihood_of
from jaxmsm.fitting.objective import Point
from jaxmsm.fitting.placement import as_placement
from jaxmsm.model import Model
from jaxmsm.prediction.clocked import ClockedCurves
from jaxmsm.prediction.continuous import ContinuousCurves
from jaxmsm.prediction.curves import Curves, RiskSets
from jaxmsm.prediction.hidden import HiddenCurves
from jaxmsm.prediction.intensities import ContinuousPrediction, WithIntensities
from jaxmsm.prediction.prediction import Prediction
from jaxmsm.prediction.uncertainty import STEP, Delta, Uncertainty, Unsettled
from jaxmsm.process.process import Process
from jaxmsm.results import saved_parts
from jaxmsm.results.criteria import Criterion
from jaxmsm.results.effects import Effects
from jaxmsm.results.estimated import CurvesOf, SubjectValues
from jaxmsm.results.fit import Fit, require_fit
from jaxmsm.results.maximum import Maximum, as_estimate, as_vector
from jaxmsm.results.replicates import Draws, Estimate, read_draws
from jaxmsm.simulation.sources import OfProcess, Source
from jaxmsm.storage.archive import Contents, Reader


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class AtMaximum(WithIntensities, Fit):
    _likelihood_type = "continuous-time"
    _prediction_type = ContinuousPrediction

    _maximum: Maximum
    _risk_sets: RiskSets

    def __post_init__(self) -> None:
        tagged = Criterion(self.log_likelihood, self._other_data)
        object.__setattr__(self, "log_likelihood", tagged)

    @property
    def _vectors(self) -> np.ndarray | None:
        """The vector of each replicate, if there are any."""
        return None if self._draws is None else np.array([*map(as_vector, self._draws.estimates)])

    @property
    def _family(self) -> Any:
        """The family of intensities. Each subclass knows the class of its own."""
        return self._process.family

    @property
    def _process(self) -> Process:
        return self._maximum.process

    @property
    def _estimate(self) -> Estimate:
        return self._as_estimate(self._maximum.vector)

    def _as_estimate(self, vector: np.ndarray) -> Estimate:
        return as_estimate(self._process, vector, np.array(self._sample.initial))

    @property
    def _subject(self) -> Self:
        return cast(Self, self._mean_subject)

    def _predict_one(self, values: SubjectValues | None) -> Prediction:
        return self._prediction(self._curves_for(self._profile(values)))

    def _profile(self, values: SubjectValues | None) -> Profile:
        self._effects.require_covariates_for(values)
        terms = cast(Terms, self._effects.terms)
        return Profile.of(terms, values if terms.for_curves else None)

    def _moved_to(self, estimate: Estimate) -> Self:
        return replace(super()._moved_to(estimate), _maximum=self._maximum.at(as_vector(estimate)))

    def _curves_for(self, subjects: Profile) -> CurvesOf:
        if (
            self._moved is not None
        ):  # It keeps the fit's steps in time, so that it changes smoothly.
            return cast(AtMaximum, replace(self._moved.fit, _given=self._given))._curves_for(
                subjects
            )
        process, sample = self._process, self._sample
        kind: Callable[..., ContinuousCurves] = ContinuousCurves
        if not process.markov or process.beginning is not None:
            hidden = ClockedCurves if process.clocked else HiddenCurves
            kind = partial(hidden, delayed_entry=sample.delayed_entry)
        fitted = kind(
            self.model, *sample.span, self._estimate.initial, process, self._maximum.vector,
            subjects, self._risk_sets, sample.mixed_entry, sample.unit_weight,
            conditions=self._given,
        )  # fmt: skip
        return lambda estimate: fitted.at(as_vector(estimate), estimate.initial)

    def _log_ratios_of(self, subjects: Profile) -> np.ndarray:
        return cast(ContinuousCurves, self._curves_for(subjects)(self._estimate)).log_ratios

    def _uncertainty_of(
        self, resampled: Uncertainty | None, curves: CurvesOf
    ) -> Uncertainty | None:
        def at(vector: np.ndarray) -> Curves:
            return curves(self._as_estimate(vector))

        maximum = self._maximum
        if resampled is None:
            return (
                maximum.widened(self._delta(curves), at, self._level)
                if maximum.has_errors
                else None
            )
        directions, determined, *_, drift = maximum.covariance
        if drift.any():
            resampled = Unsettled(resampled, at(maximum.vector + drift / np.abs(drift).max()))
        if cast(Draws, self._draws).method == "normal":
            for undrawn in directions[:, ~determined].T:
                resampled = Unsettled(resampled, at(maximum.vector + STEP * undrawn), STEP)
        return maximum.widened(resampled, at, self._level)

    def _delta(self, curves: CurvesOf) -> Delta:
        """Give the delta method's errors, from the parameters and the first states' shares."""
        maximum, initial = self._maximum, np.array(self._sample.initial)
        directions, determined = maximum.covariance[:2]
        of_initial = self._sample.initial_errors

        def after(step: np.ndarray) -> Curves:
            in_vector, in_initial = np.split(step, [len(determined)])
            vector = maximum.vector + directions @ in_vector
            return curves(as_estimate(maximum.process, vector, initial + of_initial @ in_initial))

        with_initial = np.append(determined, np.ones(of_initial.shape[1], bool))
        return Delta(after, with_initial, self._level, df=self._df)

    def _simulator(self) -> Source:
        terms, curves = self._effects.terms, self._mean_subject._curves
        return OfProcess(self._process, self._maximum.vector, terms, curves)

    @property
    def _n_parameters(self) -> int:
        return int(self._maximum.constraints.free.sum())

    @property
    def _penalised(self) -> bool:
        return bool(self._maximum.constraints.priors or cast(Terms, self._effects.terms).penalised)

    @property
    def _penalties_on_effects(self) -> np.ndarray:
        return self._maximum.penalties[self._process.coefficients]

    def _further_contents(self) -> Contents:
        return saved_parts.continuous_contents(self._maximum, self._risk_sets)

    def _read_draws(self, file: Reader) -> Draws:
        return read_draws(file, self._estimate, n_rows=1, signed=True)

    @classmethod
    def _read_further(cls, file: Reader, model: Model, effects: Effects) -> dict[str, Any]:
        maximum, risk_sets = saved_parts.read_continuous(file, model, effects)
        return {"_maximum": maximum, "_risk_sets": risk_sets}


def maximum_of(fit: Fit, purpose: str = "This") -> Maximum:
    """Give the model and the estimate of a fit in continuous time, or say what needs one."""
    require_fit(fit)
    if not isinstance(fit, AtMaximum):
        raise ModelError(
            f"{purpose} needs a fit in continuous time, as from fit_piecewise or fit_smooth."
        )
    return fit._maximum


def fitted_point(fit: Fit, panel: Panel, design: Design | None, devices: Unchecked = None) -> Point:
    """Rebuild a fit's likelihood, and give it at the estimate, where its time steps are refined.

    Use it with 64-bit JAX enabled.
    """
    maximum = maximum_of(fit)
    likelihood = likelihood_of(panel, cast(Design, design), maximum.process, as_placement(devices))
    likelihood = halving.refine(likelihood.at(maximum.vector, matrices=False), maximum.vector)[0]
    return Point.first(likelihood, maximum.constraints, maximum.vector).with_strengths(
        maximum.strengths
    )
