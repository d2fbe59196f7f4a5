"""What parametric, smooth and user-written fits have in common."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, cast

import numpy as np
import pandas as pd

from jaxmsm.design.matrix import Terms
from jaxmsm.design.terms import Profile
from jaxmsm.fitting.covariance import Curvature
from jaxmsm.intensities.family import Family
from jaxmsm.intensities.log_linear import LogLinear
from jaxmsm.model import Model
from jaxmsm.model.arguments import round_times
from jaxmsm.prediction.continuous import ContinuousCurves
from jaxmsm.prediction.prediction import Prediction
from jaxmsm.prediction.uncertainty import (
    INTERVAL_COLUMNS,
    Delta,
    percentile_interval,
    symmetric_interval,
    wald_interval,
)
from jaxmsm.results.cautions import transition_names
from jaxmsm.results.intensities import FitWithIntensities
from jaxmsm.results.kind import CurvesOf
from jaxmsm.results.replicates import Estimate
from jaxmsm.results.summary import Check, Section, Sections
from jaxmsm.storage.archive import Contents, Reader, require


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ContinuousFit(FitWithIntensities):
    """A fit of intensities that are functions of time: the tables and plots of `Fit`, at any time.

    Intervals come from the delta method, or from the replicates after `jaxmsm.bootstrap`.
    `at_risk` counts the subjects under observation whose latest visit showed the state.
    """

    _family_type: ClassVar[type[Family]]
    _signed = True

    _intensities: Family
    _parameters: np.ndarray
    # Of the parameters, and then of any logits.
    _curvature: Curvature
    # The strengths at which a ridge penalty settled, if there is one.
    _strengths: np.ndarray

    @property
    def edf(self) -> float:
        """The effective degrees of freedom. Without a penalty, the number of parameters."""
        return float(self._curvature.freedom.sum())

    def _predict_one(self, values: Mapping[str, Any] | None) -> Prediction:
        self._effects.require_covariates_for(values)
        terms = cast(Terms, self._effects.terms)
        return self._prediction(
            self._curves_for(Profile.of(terms, values if terms.variables else None))
        )

    def _fitted_curves(self, subjects: Profile) -> ContinuousCurves:
        return ContinuousCurves(
            self.model,
            *self.follow_up,
            self._estimate.initial,
            self._intensities,
            self._parameters,
            subjects,
            self._risk_sets,
            self._sample.mixed_entry,
        )

    def _curves_for(self, subjects: Profile) -> CurvesOf:
        fitted = self._fitted_curves(subjects)
        return lambda estimate: fitted.at(_vector(estimate), estimate.initial)

    def _log_ratios_of(self, subjects: Profile) -> np.ndarray:
        return self._fitted_curves(subjects).log_ratios

    def _wald_uncertainty(self, quick: CurvesOf, exact: CurvesOf) -> Delta | None:
        return self._delta(quick) if len(self._curvature.determined) else None

    def _delta(self, read: Callable[[Estimate], Any]) -> Delta:
        """Give the spread of a function of the estimate."""
        (directions, determined), fitted = self._curvature[:2], self._estimate

        def moved(step: np.ndarray) -> Any:
            change, logits = np.split(directions @ step, [len(self._parameters)])
            own = estimate_of(self._parameters + change, len(fitted.beta), fitted.initial)
            return read(self._recording.completed(own, fitted.logits + logits))

        return Delta(moved, np.diag(np.where(determined, 1.0, np.nan)), 0.01, self._level)

    def _intervals_of(
        self, function: Callable[[np.ndarray], np.ndarray], positive: np.ndarray | bool
    ) -> dict[str, np.ndarray]:
        """Give a table's columns for a function of the parameters, some of it ``positive``."""
        estimate = function(self._parameters)
        if self._draws is not None:
            draws = np.array([function(_vector(each)) for each in self._draws.estimates])
            interval = percentile_interval(draws, self._draws.level)
        else:
            std_error = np.full(len(estimate), np.nan)
            if len(self._curvature.determined):
                delta = self._delta(lambda moved: function(_vector(moved)))
                std_error = delta.std_error(lambda values: values, estimate)
            plain = symmetric_interval(estimate, std_error, self._level)
            logged = wald_interval(estimate, std_error, None, self._level)
            interval = np.where(positive & (estimate > 0), logged, plain)  # type: ignore[assignment]
        return {"estimate": estimate, **dict(zip(INTERVAL_COLUMNS, interval, strict=True))}

    @property
    def _estimate(self) -> Estimate:
        initial = np.array(self._sample.initial)
        own = estimate_of(self._parameters, len(self._effects.beta), initial)
        return self._recording.completed(own)

    def _baseline_basis(self, times: np.ndarray) -> list[np.ndarray] | None:
        if not isinstance(family := self._intensities, LogLinear):
            return None
        return [family.basis(times)[used].T for used in family.used.T]

    def _cautions(self, made: np.ndarray) -> list[str]:
        """Warn of what the data leave open, given which transitions anybody ``made``."""
        places = cast(LogLinear, self._intensities).places
        directions, determined = self._curvature[:2]
        slack = 0.01 * np.linalg.norm(directions[:, determined], axis=1, keepdims=True)
        free = (np.abs(directions[:, ~determined]) > slack).any(axis=1)
        open_ = ((self._curvature.open & free)[places] & (places >= 0)).any(axis=0) & made
        if "infinite" in self._effects.status or not (self.converged and open_.any()):
            return []
        return [
            f"The data do not determine the intensity of {transition_names(self.model, open_)}: "
            "other curves fit as well, or it runs to zero or infinity. Whatever depends on that "
            "has no standard error. Give it a simpler shape, or merge states."
        ]

    def _facts(self) -> dict[str, str]:
        return {"AIC": f"{self._aic_text}, with {self.edf:.4g} degrees of freedom"}

    def _shape_in_words(self) -> str:
        raise NotImplementedError

    def _report_sections(self) -> Sections:
        caption = "Intensities, in moves for each unit of time at risk"
        table = self.intensities(round_times(*self.follow_up))
        own = [
            Section(f"own-{k}", "computation", caption, table)
            for k, (caption, table) in enumerate(self._summary_tables().items())
        ]
        violation, tol = float(self._history["kkt_violation"][-1]), self.options["tol"]
        sections = Sections(
            self._shape_in_words(),
            check=Check(violation <= tol, violation, tol),
            computation=f"Its AIC is {self.aic:.2f}, with {self.edf:.3g} degrees of freedom.",
            tables=(Section("rates", "intensities", caption, table), *own),
            plot=self.plot_intensities,
        )
        if cast(Terms, self._effects.terms).timed:
            effects = "Covariates multiply these rates, by factors that may change with time."
            return sections._replace(effects=effects)
        return sections

    def _exports(self) -> tuple[dict[str, pd.DataFrame], dict[str, Any]]:
        return {"intensities": self.intensities()}, {"aic": self.aic, "edf": self.edf}

    def _own_contents(self) -> Contents:
        arrays = {"values": self._parameters, "strengths": self._strengths}
        groups = {"curvature": self._curvature._asdict()}
        own = Contents({"family": self._intensities.to_dict()}, {"parameters": arrays, **groups})
        return own.joined(self._shared_contents())

    @classmethod
    def _read_own(cls, file: Reader, model: Model, n_coefficients: int) -> dict[str, Any]:
        family = cls._family_type.from_dict(file.manifest["family"])
        values = file.array("parameters/values", len(family.start))
        determined = file.array("curvature/determined", None, kind="b")
        require(np.isfinite(values).all() and file.manifest["terms"] is not None, "parameters")
        shared = cls._read_shared(file, model)
        size = len(values) + len(shared["_recording"].logits)
        curvature = Curvature(
            file.array("curvature/directions", size, len(determined)),
            determined,
            file.array("curvature/open", size, kind="b"),
            file.array("curvature/freedom", size),
        )
        return shared | {
            "_intensities": family,
            "_parameters": values,
            "_curvature": curvature,
            "_strengths": file.amounts("parameters/strengths", None),
        }


def estimate_of(parameters: np.ndarray, n_coefficients: int, initial: np.ndarray) -> Estimate:
    """Hold a vector of parameters as replicates are held."""
    others, beta = np.split(parameters, [len(parameters) - n_coefficients])
    return Estimate.dense(others[None], beta, initial)


def _vector(estimate: Estimate) -> np.ndarray:
    return np.append(estimate.values, estimate.beta)
