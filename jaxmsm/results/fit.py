"""What every kind of fit has in common.

Summaries, saving, the bootstrap, tests, the report and the command ask a fit what it has, and never
which class it is. The questions are the methods at the end of `Fit`.
"""

import os
from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from itertools import chain
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self, cast

import numpy as np
import pandas as pd

from jaxmsm.confidence import DEFAULT_LEVEL
from jaxmsm.data.panel import Panel
from jaxmsm.design.matrix import Design
from jaxmsm.design.terms import Profile, Terms
from jaxmsm.errors import DataError, DataWarning, ModelError, warn
from jaxmsm.model import Model
from jaxmsm.model.arguments import as_level, as_stay
from jaxmsm.prediction.curves import Curves
from jaxmsm.prediction.population import (
    changing,
    far_outside,
    population,
    require_subjects,
    stand_ins,
)
from jaxmsm.prediction.prediction import Prediction, Predictor, Replicates
from jaxmsm.prediction.uncertainty import Resampled, Uncertainty, Unsettled
from jaxmsm.process.part import Fitted, Part
from jaxmsm.process.process import Process
from jaxmsm.process.roles import Latent, Records
from jaxmsm.results.effects import Effects
from jaxmsm.results.replicates import Draws, Estimate
from jaxmsm.results.sample import Sample
from jaxmsm.results.saving import contents_of
from jaxmsm.results.summary import Sections, Summary, summary_of
from jaxmsm.simulation import plans, studies
from jaxmsm.simulation.sources import Source
from jaxmsm.storage import archive
from jaxmsm.storage.archive import Contents, Reader

CurvesOf = Callable[[Estimate], Curves]

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Predictor):
    """A fitted multi-state model.

    Attributes
    ----------
    model : Model
    log_likelihood : float
    converged : bool
        Whether the fit met its stopping criterion.
    n_iter : int
        The number of updates made.
    options : dict
        The estimator's settings.
    device : str
        Where the fit was computed.
    """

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
    _given: Mapping[str, Any] = field(default_factory=dict)
    # A loaded fit has neither.
    _panel: Panel | None = None
    _design: Design | None = None

    @property
    def n_subjects(self) -> int:
        """The number of subjects fitted, whatever their weights."""
        return self._sample.n_subjects

    @property
    def n_visits(self) -> int:
        """The number of visits fitted."""
        return self._sample.n_visits

    @property
    def method(self) -> str:
        """The estimator's name, such as `"npmle"` or `"piecewise"`."""
        return str(self.options.get("method", "npmle"))

    @property
    def follow_up(self) -> tuple[float, float]:
        """The times of the earliest and the last visit."""
        return self._sample.origin, self._sample.end

    @property
    def unit(self) -> str | None:
        """The unit of time, if the visits declared one."""
        return self._sample.unit

    @property
    def notes(self) -> tuple[str, ...]:
        """Sentences on what was dropped, merged or split, and on where the data say nothing."""
        return self._sample.notes

    @property
    def counts(self) -> dict[str, int]:
        """How much was dropped, merged or split, by kind."""
        return dict(self._sample.counts)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Sentences on what makes this estimate fragile, each kind once."""
        return (*self._warnings, *(() if self._draws is None else self._draws.cautions()))

    @property
    def replicates(self) -> Replicates | None:
        """The tables of each bootstrap replicate, or None before `jaxmsm.bootstrap`."""
        if self._draws is None or not self._effects.has_covariates:
            return self._mean_subject.replicates
        curves = self._mean_subject._curves
        return self._draws.opened(self.model, self._effects, curves, (), _CoefficientsOnly)

    @property
    def history(self) -> pd.DataFrame:
        """The `log_likelihood` and `kkt_violation` at each `iteration`."""
        return pd.DataFrame(self._history)

    def coefficients(self, *, level: float | None = None) -> pd.DataFrame:
        """Give the covariates' effects, one row for each transition and term.

        Parameters
        ----------
        level : float, optional
            The intervals' confidence level: by default 0.95, or the bootstrap's.

        Returns
        -------
        DataFrame
            `from_state`, `to_state`, `term`, `estimate` (the log hazard ratio), its `std_error`,
            `hazard_ratio`, that ratio's `ci_lower` and `ci_upper`, `p_value` and `status`.
            The status is `ok`, `fixed`, `infinite` if the coefficient runs off, `boundary` if the
            data do not determine it, or `few clusters` if too few carry it. Only an `ok` row has a
            standard error.
        """
        draws = None if self._draws is None else self._draws.beta
        return self._effects.table(self.model, draws, self._at_level(level)._level, self._df)

    def covariance(self) -> pd.DataFrame:
        """Give the covariance matrix of the rows of `coefficients()`, in their order."""
        draws = None if self._draws is None else self._draws.beta
        return self._effects.covariance_table(self.model, draws)

    def summary(self) -> Summary:
        """Describe the data, the fit, and what to beware of, as text."""
        return summary_of(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit and its intervals to a file for `jaxmsm.load`, without subjects' rows."""
        archive.write(Path(path).expanduser(), contents_of(self))

    def predict(
        self,
        values: Mapping[str, Any] | pd.DataFrame | None = None,
        *,
        weights: Any = None,
        path: pd.DataFrame | None = None,
        stayed: float | None = None,
        frailty: float | None = None,
        stayer: bool | None = None,
    ) -> Prediction:
        """Give the tables and plots for a subject with these covariates, or for a population.

        The `at_risk` in its tables counts the whole study, whatever the covariates.

        Parameters
        ----------
        values : mapping or DataFrame, optional
            A value for each covariate, such as ``{"age": 60, "sex": "F"}``, which holds at all
            times. By default every term is at its mean. A DataFrame has a row for each subject,
            and gives the mean of their curves. Its intervals take those subjects as given.
        weights : str or array, optional
            With a DataFrame, the column of its rows' weights, or those weights.
        path : DataFrame, optional
            In place of `values`, one subject's covariates as they change. Each row holds from its
            `time` until the next row's, and the first also before its own.
        stayed : number, optional
            How long the subject has been in the state that they start from, for every table.
        frailty, stayer : number and bool, optional
            By default the curves are those of the population. These give the curves of a subject
            with this effect on the log intensities, such as 0, or who is or is not a stayer.
        """
        if given := self._checked(stayed=as_stay(stayed), frailty=frailty, stayer=stayer):
            return replace(self, _given=given).predict(values, weights=weights, path=path)
        if path is not None and not (values is None and weights is None):
            raise ValueError("path has all the covariates of one subject. Leave out the others.")
        if path is not None and not self._effects.has_covariates:
            raise DataError("This fit has no covariates, so there is no path to follow.")
        terms, is_table = cast(Terms, self._effects.terms), isinstance(values, pd.DataFrame)
        if weights is not None and not is_table:
            raise ValueError("weights belong to the rows of a DataFrame. Leave them out.")
        if path is None and (values is None or not self._effects.has_covariates):
            return self._predict_one(None if is_table else values)
        if path is not None:
            subject = changing(terms, path, self._sample.column_names)
            prediction, notes = (
                self._prediction(self._curves_for(subject)),
                far_outside(terms, subject.values),
            )
        elif is_table:
            require_subjects(values, terms, self._sample.column_names)
            everyone = population(terms, values, weights)
            notes = far_outside(terms, everyone.values)
            few = stand_ins(everyone, sum(self._sample.span) / 2, self._log_ratios_of(everyone))
            exact = self._curves_for(everyone)
            prediction = self._prediction(
                exact, exact if few is everyone else self._curves_for(few)
            )
        else:
            prediction, notes = (
                self._predict_one(values),
                far_outside(terms, terms.match(values or {})),
            )
        for sentence in notes:
            warn(sentence, DataWarning)
        prediction.notes = (*notes, "`at_risk` counts the whole study, and not only such subjects.")
        return prediction

    def simulate(
        self,
        n: int | None = None,
        *,
        visits: Any = None,
        initial: Any = None,
        covariates: pd.DataFrame | Mapping[str, Any] | None = None,
        paths: bool = False,
        seed: Any = None,
    ) -> pd.DataFrame:
        """Simulate a study from the fitted model, with all its parts.

        Parameters
        ----------
        n : int, optional
            The number of subjects. By default they are the study's own, with their first states,
            covariates and visits. With `n`, they are drawn from those with replacement.
        visits : array_like, RandomVisits, ScheduledVisits or callable, optional
            Other visits, as in `jaxmsm.simulate`. A subject enters at their first, and keeps the
            covariates of their own first visit. A loaded fit needs these, unless for `paths`.
        initial : label, mapping or array, optional
            The first state, or each state's chance.
        covariates : DataFrame or dict, optional
            A row for each subject, or one value for all. A loaded fit needs these if it has any.
        paths : bool
            Give every move at its true time, from each first visit to each last.
        seed : int or numpy.random.Generator, optional

        Returns
        -------
        DataFrame
            `id`, `time`, `state`, any outcomes, and the covariates. Where the state can be in
            doubt, `hidden_state` is the truth. Paths have `id`, `start`, `stop`, `state` and
            `next_state`, which `Visits.from_spells` reads.

        Examples
        --------
        >>> import jaxmsm
        >>> visits = jaxmsm.simulation.scenario(1, 100, seed=1)
        >>> fit = jaxmsm.fit_piecewise(visits, "1->2, 1->3, 2->3")
        >>> list(fit.simulate(50, visits=[0, 2, 4], seed=1).columns)
        ['id', 'time', 'state']
        """
        rng, source = np.random.default_rng(seed), self._simulator()
        plan = plans.as_asked(source, self._panel, rng, n, visits, initial, covariates, paths)
        return studies.spells(source, plan, rng) if paths else studies.visits(source, plan, rng)

    def plot_coefficients(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the hazard ratios and their intervals as a forest plot."""
        from jaxmsm import plots

        if not len(self._effects.beta):
            raise ModelError(
                "This fit has no covariates with hazard ratios, so there are none to plot."
            )
        return plots.forest(self.coefficients(), self.model, ax=ax)

    def plot_convergence(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the log-likelihood and the KKT violation against the iterations."""
        from jaxmsm import plots

        return plots.convergence(self.history, ax=ax)

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}(n_subjects={self.n_subjects}, "
            f"log_likelihood={self.log_likelihood:.4f}, converged={self.converged})"
        )

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @property
    def _level(self) -> float:
        return self._wald_level if self._draws is None else self._draws.level

    @property
    def _df(self) -> float:
        """The degrees of freedom behind its standard errors."""
        return self._sample.df if self._draws is None else self._draws.df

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
        return self.predict()

    @property
    def _curves(self) -> Curves:
        if self._effects.has_covariates:
            raise _needs_covariates()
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
        curves, draws, quick = exact(self._estimate), self._draws, quick or exact
        replicates = resampled = None
        if draws is not None:
            each = [*map(exact, draws.estimates)]
            replicates = draws.opened(self.model, self._effects, curves, each)
            resampled = Resampled(each, draws.level, df=draws.df)
            if quick is not exact:
                resampled = Resampled(
                    [*map(quick, draws.estimates)], draws.level, quick(self._estimate), draws.df
                )
        errors = self._errors_of(resampled, quick)
        prediction = (kind or self._prediction_type)(
            self.model, curves, errors, replicates, self.unit
        )
        prediction._source, prediction._one_subject = draws or self._effects, self._one_subject
        return prediction

    def _errors_of(self, resampled: Uncertainty | None, curves: CurvesOf) -> Uncertainty | None:
        """Give the errors of some curves, but none that rest on a term of too few clusters."""
        errors, estimate = self._uncertainty_of(resampled, curves), self._estimate
        few = self._effects.marked("few clusters")
        if errors is None or not (few.any() and self._sample.small_sample):
            return errors
        return Unsettled(errors, curves(replace(estimate, beta=estimate.beta + few)))

    def __getstate__(self) -> dict[str, Any]:
        """Leave out what is only cached."""
        return {own.name: getattr(self, own.name) for own in fields(self)}

    # What each kind of fit answers for itself. It must answer those that raise.

    @property
    def _estimate(self) -> Estimate:
        """The fitted numbers, in the form that a bootstrap replicate has too."""
        raise NotImplementedError

    def _uncertainty_of(
        self, resampled: Uncertainty | None, curves: CurvesOf
    ) -> Uncertainty | None:
        """Give the errors of some curves: those of any bootstrap, or this kind's own."""
        return resampled

    @abstractmethod
    def _own_contents(self) -> Contents:
        """Give what a saved fit of this kind holds beyond what all do."""

    @classmethod
    def _read_own(cls, file: Reader, model: Model, effects: Effects) -> dict[str, Any]:
        """Give this kind's own fields, from a file that has its `_own_contents`."""
        raise NotImplementedError

    def _with_code(self, code: Mapping[str, Any]) -> Self:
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
    def _penalised(self) -> bool:
        return False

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
    def _exports(self) -> tuple[dict[str, pd.DataFrame], dict[str, Any]]:
        """Give the command this kind's own tables by file name, and its keys of summary.json."""

    def _checked(self, **conditions: object) -> dict[str, Any]:
        """Give the conditions of a prediction that were set. Refuse any that mean nothing here."""
        given = {name: value for name, value in conditions.items() if value is not None}
        # How long a subject has stayed is a fair question of a Markov model too.
        known = ["stayed", *(part.condition for part, _ in self._process.having(Latent))]
        for name, value in given.items():
            if name not in known:
                raise ModelError(
                    f"This fit has no {name}{'s' * (name == 'stayer')}. Leave `{name}` out."
                )
            if not (isinstance(value, Real | np.bool_) and np.isfinite(float(value))):
                raise ValueError(f"{name} must be one value, not {value!r:.80}.")
        return given

    @abstractmethod
    def _simulator(self) -> Source:
        """Give what simulates its paths and its records."""

    def _normal_draws(self, count: int, rng: np.random.Generator) -> list[Estimate]:
        raise ModelError(
            'A non-parametric fit has no covariance for its curves. Leave out method="normal", '
            "or use fit_smooth."
        )

    @abstractmethod
    def _predict_one(self, values: Mapping[str, Any] | None) -> Prediction:
        """Predict for one subject, or with no values for the one at the mean covariates."""

    @abstractmethod
    def _log_ratios_of(self, subjects: Profile) -> np.ndarray:
        """Give some subjects' log hazard ratios, [subjects, transitions]."""

    @abstractmethod
    def _curves_for(self, subjects: Profile) -> CurvesOf:
        """Give the mean curves of some subjects under any estimate."""


class _CoefficientsOnly(Replicates):
    """The replicates of a fit with covariates, whose curves need a subject as the fit's do."""

    @property
    def _curves(self) -> Curves:
        raise _needs_covariates()


def _needs_covariates() -> ModelError:
    return ModelError(
        "This fit has covariates, so its curves differ between subjects. Call "
        "predict({name: value, ...}) and ask that for tables and plots, or predict() for a "
        "subject at the mean covariates."
    )


def frozen(values: Any, dtype: type = float) -> np.ndarray:
    """Give a read-only NumPy view, so that a caller cannot change a fit through an array."""
    view: np.ndarray = np.asarray(values, dtype=dtype).view()
    view.setflags(write=False)
    return view


def require_fit(fit: Any) -> None:
    """Refuse anything but the result of an estimator."""
    if not isinstance(fit, Fit):
        raise TypeError(
            f"Expected the result of an estimator such as fit, not a {type(fit).__name__}."
        )
