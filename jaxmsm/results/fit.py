"""What users can ask of every kind of fit."""

import os
from dataclasses import dataclass, replace
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd

from jaxmsm.arrays import Unchecked
from jaxmsm.design.terms import Terms
from jaxmsm.errors import DataError, DataWarning, ModelError, warn
from jaxmsm.model.arguments import as_stay
from jaxmsm.prediction.curves import Curves
from jaxmsm.prediction.population import (
    changing,
    far_outside,
    population,
    require_subjects,
)
from jaxmsm.prediction.prediction import Prediction, Replicates
from jaxmsm.process.roles import Given, Latent
from jaxmsm.results.effect_curves import WithEffectCurves
from jaxmsm.results.estimated import SubjectValues
from jaxmsm.results.saving import contents_of
from jaxmsm.results.summary import Summary, summary_of
from jaxmsm.simulation import requests, studies
from jaxmsm.storage import archive

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(WithEffectCurves):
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
        if self._draws is None or self._has_one_curve:
            return None if self._draws is None else self._mean_subject.replicates
        curves = self._each[0]._mean_subject._curves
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
            standard error. The rows of a spline mean nothing one by one: see `effect`.
        """
        return self._effects.table(
            self.model, self._drawn_beta, self._at_level(level)._level, self._df
        )

    def covariance(self) -> pd.DataFrame:
        """Give the covariance matrix of the rows of `coefficients()`, in their order."""
        return self._effects.covariance_table(self.model, self._drawn_beta)

    def summary(self) -> Summary:
        """Describe the data, the fit, and what to beware of, as text."""
        return summary_of(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit and its intervals to a file for `jaxmsm.load`, without subjects' rows."""
        archive.write(Path(path).expanduser(), contents_of(self))

    def predict(
        self,
        values: SubjectValues | pd.DataFrame | None = None,
        *,
        weights: Unchecked = None,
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
        if conditions := self._checked(stayed=as_stay(stayed), frailty=frailty, stayer=stayer):
            return replace(self, _given=conditions).predict(values, weights=weights, path=path)
        if path is not None and not (values is None and weights is None):
            raise ValueError("path has all the covariates of one subject. Leave out the others.")
        if path is not None and not self._effects.has_covariates:
            raise DataError("This fit has no covariates, so there is no path to follow.")
        if weights is not None and not isinstance(values, pd.DataFrame):
            raise ValueError("weights belong to the rows of a DataFrame. Leave them out.")
        if not self._effects.has_covariates or (path is None and values is None):
            return self._predict_one(None if isinstance(values, pd.DataFrame) else values)

        terms = cast(Terms, self._effects.terms)
        columns = self._sample.column_names
        if path is not None:
            subject = changing(terms, path, columns)
            prediction = self._prediction(self._curves_for(subject))
            given = subject.values
        elif isinstance(values, pd.DataFrame):
            require_subjects(values, terms, columns)
            everyone = population(terms, values, weights)
            prediction = self._predict_population(everyone)
            given = everyone.values
        else:
            prediction = self._predict_one(values)
            given = terms.match(values or {})
        for sentence in (notes := far_outside(terms, given)):
            warn(sentence, DataWarning)
        prediction.notes = (*notes, "`at_risk` counts the whole study, and not only such subjects.")
        return prediction

    def simulate(
        self,
        n: int | None = None,
        *,
        visits: Unchecked = None,
        initial: Unchecked = None,
        covariates: pd.DataFrame | SubjectValues | None = None,
        paths: bool = False,
        seed: Unchecked = None,
    ) -> pd.DataFrame:
        """Simulate a study from the fitted model, with all its parts.

        Parameters
        ----------
        n : int, optional
            The number of subjects. By default they are the study's own, with their first states,
            covariates and visits. With `n`, they are drawn from those with replacement. Whoever
            died, or reached another absorbing state, goes on with the later visits and changes of
            covariates of others who were still followed.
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
            doubt, `hidden_state` is the truth. A column `scheduled`, `true_state` or `exact_time`
            is for that argument of `Visits`. Paths have `id`, `start`, `stop`, `state` and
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
        plan = requests.as_asked(source, self._panel, rng, n, visits, initial, covariates, paths)
        return (studies.spells if paths else studies.visits)(plan, rng)

    def plot_coefficients(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the hazard ratios and their intervals as a forest plot.

        A curve shows as its test, and as its ratios at a few values.
        """
        from jaxmsm import plots

        if not len(self._effects.beta):
            raise ModelError(
                "This fit has no covariates with hazard ratios, so there are none to plot."
            )
        return plots.forest(self._shown_effects(self.coefficients()), self.model, ax=ax)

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

    def _checked(self, **conditions: object) -> Given:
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


class _CoefficientsOnly(Replicates):
    """The replicates of a fit with covariates, whose curves need a subject as the fit's do."""

    @property
    def _curves(self) -> Curves:
        raise ModelError(
            "This fit has covariates or strata, so its curves differ between subjects. Ask "
            "predict({name: value, ...}).replicates for them."
        )


def frozen(values: np.ndarray) -> np.ndarray:
    """Give a read-only NumPy view, so that a caller cannot change a fit through an array."""
    view: np.ndarray = values.view()
    view.setflags(write=False)
    return view


def require_fit(fit: object) -> None:
    """Refuse anything but the result of an estimator."""
    if not isinstance(fit, Fit):
        raise TypeError(
            f"Expected the result of an estimator such as fit, not a {type(fit).__name__}."
        )
