"""The inside of a fit: what it holds, and what each kind of fit must answer for itself.

`fit.Fit` adds the public methods. The summary, saving, the bootstrap, the report and the command
ask the questions here, and need not know which kind a fit is.
"""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from itertools import chain
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from jaxmsm.arrays import Unchecked
from jaxmsm.confidence import DEFAULT_LEVEL
from jaxmsm.data.panel import Panel
from jaxmsm.design.matrix import Design
from jaxmsm.design.strata import Strata
from jaxmsm.design.terms import Profile
from jaxmsm.errors import ModelError
from jaxmsm.model import Model
from jaxmsm.model.arguments import as_level
from jaxmsm.prediction.curves import Curves
from jaxmsm.prediction.jump_errors import JumpErrors
from jaxmsm.prediction.linearised import Linearised
from jaxmsm.prediction.observed import Nudge
from jaxmsm.prediction.population import (
    stand_ins,
)
from jaxmsm.prediction.prediction import Prediction, TablesAndPlots
from jaxmsm.prediction.uncertainty import Resampled, Uncertainty, Unsettled
from jaxmsm.process.part import Fitted, Part, Saved
from jaxmsm.process.process import Process
from jaxmsm.process.roles import Given, Records
from jaxmsm.results.effects import Effects
from jaxmsm.results.replicates import Draws, Estimate
from jaxmsm.results.sample import Sample
from jaxmsm.results.summary import Sections
from jaxmsm.simulation.sources import Source
from jaxmsm.storage.archive import Contents, Reader

SubjectValues = Mapping[str, Any]
"""One subject's value of each covariate, as a user gives them."""

Exports = tuple[dict[str, pd.DataFrame], Saved]
"""The command's tables by file name, and its keys of summary.json."""

CurvesOf = Callable[[Estimate], Curves]


class Moved(NamedTuple):
    """Another ``estimate`` than that of a ``fit``."""

    fit: Any
    estimate: Estimate


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Estimated(TablesAndPlots):
    # Its name in a saved file and in the table of estimators, and the heading of its summary.
    _kind: ClassVar[str]
    _title: ClassVar[str]
    # Fits with one type of likelihood can be nested in each other.
    _likelihood_type: ClassVar[str]
    _prediction_type: ClassVar[type[Prediction]] = Prediction

    model: Model
    log_likelihood: float
    converged: bool
    n_iter: int
    options: dict[str, Any]
    device: str
    _sample: Sample
    _effects: Effects
    _history: dict[str, np.ndarray]
    _warnings: tuple[str, ...]
    _draws: Draws | None = None
    _wald_level: float = DEFAULT_LEVEL
    # What its predictions are given, beyond the covariates.
    _given: Given = field(default_factory=dict)
    _strata: Strata | None = None
    # Where every path of a non-parametric fit is known, it gives the errors of its jumps.
    _errors: Callable[[], JumpErrors] | None = None
    # For a fit that has been `_moved_to` other numbers: where from, and where to.
    _moved: Moved | None = None
    _nudge: Nudge | None = None
    # A loaded fit has neither.
    _panel: Panel | None = None
    _design: Design | None = None

    @property
    def _level(self) -> float:
        return self._wald_level if self._draws is None else self._draws.level

    @property
    def _df(self) -> float:
        """The degrees of freedom behind its standard errors."""
        return self._sample.df if self._draws is None else self._draws.df

    @property
    def _drawn_beta(self) -> np.ndarray | None:
        """The coefficients of each replicate, if there are any."""
        return None if self._draws is None else self._draws.beta

    def _at_level(self, level: float | None) -> Self:
        if level is None:
            return self
        draws = self._draws and replace(self._draws, level=as_level(level))
        return replace(self, _wald_level=as_level(level), _draws=draws)

    @property
    def _one_subject(self) -> float:
        return self._sample.unit_weight

    @cached_property
    def _mean_subject(self) -> Prediction:
        return self._predict_one(None)

    @property
    def _has_one_curve(self) -> bool:
        return not self._effects.has_covariates and self._strata is None

    @property
    def _curves(self) -> Curves:
        if not self._has_one_curve:
            raise needs_covariates(self._strata)
        return self._mean_subject._curves

    @property
    def _uncertainty(self) -> Uncertainty | None:
        return self._mean_subject._uncertainty

    @property
    def _unit(self) -> str | None:
        return self._sample.unit

    def _prediction(
        self, exact: CurvesOf, quick: CurvesOf | None = None, kind: type[Prediction] | None = None
    ) -> Prediction:
        """Give some curves with their errors, for which ``quick`` ones may stand in."""
        curves = exact(self._present)
        draws = self._draws
        quick = quick or exact
        replicates = resampled = None
        if draws is not None:
            each = [*map(exact, draws.estimates)]
            replicates = draws.opened(self.model, self._effects, curves, each)
            resampled = Resampled(each, draws.level, df=draws.df)
            if quick is not exact:
                resampled = Resampled(
                    [*map(quick, draws.estimates)], draws.level, quick(self._estimate), draws.df
                )
        errors = None
        if self._moved is None:
            errors = self._errors_of(resampled or self._by_linearising(quick), quick)
        prediction = (kind or self._prediction_type)(
            self.model, curves, errors, replicates, self._unit
        )
        prediction._source = draws or self._effects
        prediction._one_subject, prediction._df = self._one_subject, self._df
        prediction._curves_of, prediction._observed_by = (exact, quick), self._observed
        return prediction

    @property
    def _present(self) -> Estimate:
        """The numbers behind its tables."""
        return self._estimate if self._moved is None else self._moved.estimate

    def _moved_to(self, estimate: Estimate) -> Self:
        """Give the fit whose tables are those of another estimate, and have no intervals."""
        effects = replace(self._effects, beta=estimate.beta)
        return replace(self, _moved=Moved(self, estimate), _effects=effects, _draws=None)

    def _predict_population(self, everyone: Profile) -> Prediction:
        """The intervals of a large population come from a few subjects who stand in for it."""
        few = stand_ins(everyone, sum(self._sample.span) / 2, self._log_ratios_of(everyone))
        exact = self._curves_for(everyone)
        return self._prediction(exact, exact if few is everyone else self._curves_for(few))

    def _by_linearising(self, curves: CurvesOf) -> Uncertainty | None:
        """Give the errors of step curves that have some. None holds if a coefficient is open."""
        if not all(fit._errors for fit in self._each):
            return None
        estimate, effects = self._estimate, self._effects
        errors = Linearised(curves(estimate), self._level, self._df)
        if not (open_ := effects.marked("infinite") | effects.marked("boundary")).any():
            return errors
        return Unsettled(errors, curves(replace(estimate, beta=estimate.beta + open_)))

    def _errors_of(self, resampled: Uncertainty | None, curves: CurvesOf) -> Uncertainty | None:
        """Give the errors of some curves, but none that rest on a term of too few clusters."""
        errors = self._uncertainty_of(resampled, curves)
        estimate = self._estimate
        few = self._effects.marked("few clusters")
        if errors is None or not (few.any() and self._sample.small_sample):
            return errors
        return Unsettled(errors, curves(replace(estimate, beta=estimate.beta + few)))

    def __getstate__(self) -> dict[str, Any]:
        """Leave out what is only cached."""
        return {kept.name: getattr(self, kept.name) for kept in fields(self)}

    # What each kind of fit answers for itself.

    @property
    @abstractmethod
    def _estimate(self) -> Estimate:
        """The fitted numbers, in the form that a bootstrap replicate has too."""

    def _uncertainty_of(
        self, resampled: Uncertainty | None, curves: CurvesOf
    ) -> Uncertainty | None:
        """Give the errors of some curves: those of any bootstrap, or this kind's own."""
        return resampled

    @abstractmethod
    def _further_contents(self) -> Contents:
        """Give what a saved fit of this kind holds beyond what all do."""

    @classmethod
    @abstractmethod
    def _read_further(cls, file: Reader, model: Model, effects: Effects) -> dict[str, Any]:
        """Give this kind's own fields, from a file that has its `_further_contents`."""

    def _with_code(self, code: Mapping[str, Unchecked]) -> Self:
        """Give a loaded fit the functions that no file holds, named as `load`'s arguments are."""
        for name in code:
            raise ValueError(f"{name} applies only to a fit from fit_custom. Leave it out.")
        return self

    @property
    @abstractmethod
    def _n_parameters(self) -> int:
        """The parameters that a likelihood-ratio test counts."""

    @abstractmethod
    def _read_draws(self, file: Reader) -> Draws:
        """Read the replicates of this estimate."""

    @property
    def _at_maximum(self) -> bool:
        return self.converged

    @cached_property
    def _process(self) -> Process:
        """The model and its parts, of which a non-parametric fit has none."""
        return Process(self.model, ())

    @property
    def _further_parts(self) -> dict[Part, Fitted]:
        """The parts beyond the baseline and the effects, each with what it is to show."""
        return {}

    @property
    def _first_state(self) -> str:
        """The estimator's `first_state`."""
        return "estimate" if self._process.estimates_first else "known"

    @property
    def _other_data(self) -> dict[str, str]:
        """Join every `Records.other_data`."""
        each = (part.other_data.items() for part, _ in self._process.having(Records))
        return dict(chain.from_iterable(each))

    def _part_tables(self) -> dict[str, pd.DataFrame]:
        """Give the tables of the further parts that have any rows, by name."""
        each = (part.tables(fitted).items() for part, fitted in self._further_parts.items())
        return {name: table for name, table in chain.from_iterable(each) if len(table)}

    @property
    def _each(self) -> Sequence["Estimated"]:
        """The fit of each stratum, or without strata the fit itself."""
        return (self,)

    @property
    def _typical(self) -> tuple[Prediction, str]:
        """The subject whom a report shows, and the name of their stratum if there are strata."""
        return self._predict_one(None), ""

    def _require_followable(self) -> None:
        """Refuse to follow single subjects, if this fit cannot."""

    @property
    def _penalised(self) -> bool:
        return False

    def _of_penalties(self) -> dict[str, pd.DataFrame]:
        """Give the table of any curves and ridges, by its heading."""
        return {}

    @abstractmethod
    def _facts(self) -> dict[str, str]:
        """Give this kind's own lines of the summary."""

    @abstractmethod
    def _summary_tables(self) -> dict[str, pd.DataFrame]:
        """Give this kind's own tables of the summary, by heading."""

    @abstractmethod
    def _report_sections(self) -> Sections:
        """Give this kind's own parts of the report."""

    @abstractmethod
    def _exports(self) -> Exports:
        """Give the command this kind's own tables by file name, and its keys of summary.json."""

    @abstractmethod
    def _simulator(self) -> Source:
        """Give what simulates its paths and its records."""

    def _normal_draws(self, count: int, rng: np.random.Generator) -> list[Estimate]:
        raise ModelError(
            'A non-parametric fit has no covariance for its curves. Leave out method="normal", '
            "or use fit_smooth."
        )

    @abstractmethod
    def _predict_one(self, values: SubjectValues | None) -> Prediction:
        """Predict for one subject, or with no values for the one at the mean covariates."""

    def _log_ratios_of(self, subjects: Profile) -> np.ndarray:
        """Give some subjects' log hazard ratios, [subjects, transitions]. Strata ask their own."""
        raise NotImplementedError

    def _curves_for(self, subjects: Profile) -> CurvesOf:
        """Give the mean curves of some subjects under any estimate. Strata ask their own."""
        raise NotImplementedError


def needs_covariates(strata: Strata | None = None) -> ModelError:
    if strata is not None:
        return ModelError(
            "This fit has strata, each with curves of its own. Call "
            f'predict({{"{strata.column}": "{strata.labels[0]}"}}), with any covariates too, and '
            f"ask that for tables and plots."
        )
    return ModelError(
        "This fit has covariates, so its curves differ between subjects. Call "
        "predict({name: value, ...}) and ask that for tables and plots, or predict() for a "
        "subject at the mean covariates."
    )
