"""What every fit in continuous time has: piecewise, parametric, smooth and user-written ones."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np
import pandas as pd

from jaxmsm.confidence import (
    INTERVAL_COLUMNS,
    critical_value,
    two_sided_p,
)
from jaxmsm.data.panel import Panel
from jaxmsm.design.terms import Profile, Terms
from jaxmsm.errors import ConvergenceWarning, ModelError, warn
from jaxmsm.fitting import halving
from jaxmsm.fitting.mixture import likelihood_of
from jaxmsm.fitting.objective import Point
from jaxmsm.fitting.placement import as_placement
from jaxmsm.fitting.profiles import profile_interval
from jaxmsm.fitting.runtime import numerics
from jaxmsm.model import Model
from jaxmsm.model.arguments import as_level, one_of, round_times, transition_names
from jaxmsm.model.labels import listed
from jaxmsm.prediction.continuous import ContinuousCurves
from jaxmsm.prediction.curves import Curves, RiskSets
from jaxmsm.prediction.hidden import HiddenCurves
from jaxmsm.prediction.intensities import ContinuousPrediction, WithIntensities
from jaxmsm.prediction.prediction import Prediction
from jaxmsm.prediction.tabulating import labels
from jaxmsm.prediction.uncertainty import STEP, Delta, Uncertainty, Unsettled
from jaxmsm.process.constraints import natural
from jaxmsm.process.part import Fitted, Part
from jaxmsm.process.process import Process
from jaxmsm.results import posterior, saved_parts
from jaxmsm.results.criteria import Criterion
from jaxmsm.results.effects import Effects
from jaxmsm.results.estimated import CurvesOf
from jaxmsm.results.estimates import link_covariance, table_of_estimates
from jaxmsm.results.fit import Fit
from jaxmsm.results.maximum import Maximum, as_estimate, as_vector
from jaxmsm.results.replicates import Draws, Estimate, read_draws
from jaxmsm.results.sampling import Sampled, normal_draws
from jaxmsm.results.subjects import data_of, subjects_of
from jaxmsm.results.summary import Check, Section, Sections
from jaxmsm.simulation.sources import OfProcess, Source
from jaxmsm.storage.archive import Contents, Reader

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ContinuousFit(WithIntensities, Fit):
    """A fit of intensities that are functions of time: the tables and plots of `Fit`, at any time.

    Intervals come from the delta method, or from the replicates after `jaxmsm.bootstrap`.
    `at_risk` counts the study's subjects under observation whose latest visit showed the state.
    """

    _likelihood_type = "continuous-time"
    _prediction_type = ContinuousPrediction

    _maximum: Maximum
    _risk_sets: RiskSets

    def __post_init__(self) -> None:
        tagged = Criterion(self.log_likelihood, self._other_data)
        object.__setattr__(self, "log_likelihood", tagged)

    def estimates(
        self, method: str = "wald", *, level: float | None = None, visits: Any = None
    ) -> pd.DataFrame:
        """Give every parameter of the model, by the name that `fixed`, `equal` and `priors` take.

        A rate is that of a subject whose terms are all zero.

        Parameters
        ----------
        method : "wald" or "profile"
            Wald intervals are symmetric on the link scale: the log of a rate or a shape, and the
            logit of a chance. After `jaxmsm.bootstrap` they give way to the replicates'. Profile
            intervals refit the model with each parameter held at other values. They take longer,
            and are better where moves are few.
        visits : Visits or DataFrame, optional
            For the profile of a fit that was loaded from a file, the fitted data.

        Returns
        -------
        DataFrame
            `name`, `estimate`, `std_error`, `ci_lower`, `ci_upper` and `status`. That is `ok`;
            `fixed`; `boundary`, for a rate or a chance at 0 or a chance at 1; `infinite`;
            `unbounded`, for a rate whose interval has no upper end; `undetermined`; `out of reach`,
            for the shape of a stay that its phases cannot follow; `collapsed`, for an outcome's
            spread; or `few clusters`.
        """
        fit, maximum = self._at_level(level), self._maximum
        few_clusters = np.zeros(len(maximum.vector), dtype=bool)
        few_clusters[self._process.coefficients] = self._effects.marked("few clusters")
        table = table_of_estimates(maximum, fit._level, fit._df, fit._vectors, few_clusters)
        if one_of("method", method, ("wald", "profile")) == "wald":
            return table
        if self._sample.robust:
            raise ModelError(
                "With sampling weights or clusters, the likelihood ratio is not chi-squared, so "
                "there are no profile intervals. Use the robust Wald ones, or jaxmsm.bootstrap."
            )
        ends, groups = np.full((len(table), 2), np.nan), maximum.constraints.groups
        with numerics():
            point = fitted_point(self, *data_of(self, visits))
            for row in np.flatnonzero(table["status"] != "fixed").tolist():
                if np.isnan(ends[row, 0]):
                    interval = profile_interval(point, row, maximum.link_errors[row], fit._level)
                    ends[groups == groups[row]] = interval
        lower, upper = natural(maximum.process, ends.T)
        return table.assign(ci_lower=lower, ci_upper=upper)

    def coefficients(self, *, level: float | None = None) -> pd.DataFrame:
        """Give the covariates' effects, as `Fit.coefficients` does.

        A row is `unbounded` if a group's moves may be too fast for its visits. One end of its
        interval is then open.
        """
        table = super().coefficients(level=level)
        if (unbounded := table["status"] == "unbounded").any():
            rows = self._process.coefficient_rows
            ends = self.estimates(level=level)[rows][["ci_lower", "ci_upper"]].to_numpy()
            table.loc[unbounded, ["ci_lower", "ci_upper"]] = np.exp(ends[unbounded])
            # A ratio of 1 can still be tested, if it lies towards the end that is closed.
            estimate = table["estimate"].to_numpy()
            reach = np.abs(estimate - np.where(estimate > 0, *ends.T))
            ratios = estimate / reach * critical_value(self._at_level(level)._level, self._df)
            p_values = np.where(np.isfinite(reach), two_sided_p(ratios, self._df), np.nan)
            table.loc[unbounded, "p_value"] = p_values[unbounded]
        return table

    def covariance(self, *, full: bool = False) -> pd.DataFrame:
        """Give the covariance matrix of the rows of `coefficients()`, in their order.

        Parameters
        ----------
        full : bool
            Give that of all the `estimates()` instead, on their link scales and labelled by name.
            A fixed parameter has zeros, and one without a standard error has NaN.
        """
        if not full:
            return super().covariance()
        return link_covariance(self._maximum, self._vectors, self.estimates()["status"].to_numpy())

    def misclassification(self, *, level: float | None = None) -> pd.DataFrame:
        """Give the chance of each error in the records that the model allows.

        Returns
        -------
        DataFrame
            `true_state`, `recorded_state`, `estimate`, `std_error`, `ci_lower`, `ci_upper` and
            `status`. That is `ok`, `fixed`, `boundary` at 0 or 1, or `undetermined`.
        """
        none = labels(self.model, np.zeros(0, int))
        empty = pd.DataFrame({"true_state": none, "recorded_state": none} | _not_estimated([]))
        return self._at_level(level)._part_tables().get("misclassification", empty)

    def initial_probabilities(self, *, level: float | None = None) -> pd.DataFrame:
        """Give the chance of each true state at a subject's first visit, where the curves start.

        Unless the first states were estimated, they are the shares seen, and have no intervals.

        Returns
        -------
        DataFrame
            `state`, and the other columns of `misclassification`.
        """
        states = labels(self.model, np.arange(len(self.model.states)))
        seen = pd.DataFrame({"state": states} | _not_estimated(self._sample.initial))
        return self._at_level(level)._part_tables().get("initial_probabilities", seen)

    def outcomes(self, *, level: float | None = None) -> pd.DataFrame:
        """Give the distribution of each outcome in each true state, where every term is zero.

        Returns
        -------
        DataFrame
            `outcome`, `state`, `parameter`, and the other columns of `estimates`. A covariate's row
            has its effect on the first parameter, on the link scale.
        """
        part, fitted = self._at_level(level)._part("outcomes", 'outcomes={"fev": "normal"}')
        return part.tables(fitted)["outcomes"]

    def plot_outcomes(
        self, outcome: str | None = None, *, visits: Any = None, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw an outcome's histogram, under the share of it that the fit gives to each state.

        Parameters
        ----------
        outcome : str, optional
            By default, the first.
        visits : Visits or DataFrame, optional
            Other subjects than the fit's own. A loaded fit needs some.
        """
        from jaxmsm import plots

        part, fitted = self._part("outcomes", 'outcomes={"fev": "normal"}')
        name = one_of("outcome", part.measured[0] if outcome is None else outcome, part.measured)
        subjects = subjects_of(self, visits)
        with numerics():
            chances = posterior.states_at_visits(self._maximum, subjects)
            seen, densities = part.densities(
                fitted.values, name, subjects.panel, subjects.design, chances
            )
        return plots.outcome(seen, densities, self.model, name, ax=ax)

    def frailties(self, *, visits: Any = None, level: float | None = None) -> pd.DataFrame:
        """Give what the data say of each group's effect on the log intensities.

        The fit's parameters are taken as known. With loadings, it is the effect on the first group
        of transitions.

        Parameters
        ----------
        visits : Visits or DataFrame, optional
            Other subjects than the fit's own. A loaded fit needs some, unless its frailty is by
            centre. It holds no label that may be a subject's id.

        Returns
        -------
        DataFrame
            The frailty's column or `id`, the posterior `mean` and `sd`, and `hazard_ratio`, which
            is exp(mean), with its `ci_lower` and `ci_upper`.
        """
        part, fitted = self._part("frailty", 'frailty="centre"')
        others = None
        if visits is not None or part.column is None or not part.whole:
            others = posterior.random_effects(self._maximum, subjects_of(self, visits))
        return part.hazard_ratios(fitted.values, self._at_level(level)._level, others)

    def plot_frailties(self, *, visits: Any = None, ax: "Axes | None" = None) -> "Axes":
        """Rank the `frailties` by their hazard ratios, with intervals."""
        from jaxmsm import plots

        return plots.frailties(self.frailties(visits=visits), ax=ax)

    def with_draws(self, draws: Any, *, level: float = 0.95) -> Self:
        """Give the same fit, with the percentiles of a sampler's draws as its intervals.

        The estimates stay those of the fit. Its `replicates` has each draw's own tables.

        Parameters
        ----------
        draws : array [..., parameters], DataFrame or dict
            Draws of the vector of `jaxmsm.log_density`, on its link scales. Any leading axes, such
            as chains, are joined. A DataFrame or a dict is read by the density's `names`.
        """
        estimates = tuple(map(self._as_estimate, Sampled.of(self._maximum).vectors_of(draws)))
        return replace(
            self, _draws=Draws(estimates, np.ones(len(estimates), bool), as_level(level), "sampler")
        )

    @property
    def edf(self) -> float:
        """The effective degrees of freedom. Without a penalty, the number of free parameters."""
        return float(self._maximum.covariance.freedom.sum())

    @property
    def aic(self) -> float:
        """Akaike's criterion: minus twice the log-likelihood, plus twice the `edf`.

        With sampling weights or clusters it is design-based (Lumley and Scott 2015): the weights
        sum to their effective sample size, and each degree of freedom counts by its design effect.
        """
        optimism = self.edf if self._maximum.optimism is None else self._maximum.optimism
        value = -2 * self.log_likelihood / self._sample.unit_weight + 2 * optimism
        return Criterion(value, self._other_data)

    @property
    def _vectors(self) -> np.ndarray | None:
        """The vector of each replicate, if there are any."""
        return None if self._draws is None else np.array([*map(as_vector, self._draws.estimates)])

    @property
    def _family(self) -> Any:
        """The family of intensities."""
        return self._maximum.process.family

    @property
    def _process(self) -> Process:
        return self._maximum.process

    @cached_property
    def _further_parts(self) -> dict[Part, Fitted]:
        return {
            part: Fitted(
                self,
                self.model,
                self._maximum.vector[positions],
                self.estimates()[rows].reset_index(drop=True),
                partial(self._covariance_of, rows),
                self._df,
                self._panel is not None,
            )
            for part, positions, rows in self._process.further
        }

    def _covariance_of(self, rows: slice) -> np.ndarray:
        return self.covariance(full=True).to_numpy()[rows, rows]

    def _part(self, kind: str, example: str) -> tuple[Any, Fitted]:
        """Give one of the further parts, or say which argument would add it."""
        for part, fitted in self._further_parts.items():
            if part.kind == kind:
                return part, fitted
        raise ModelError(f"This fit has no {kind}. Fit it with an argument such as {example}.")

    @property
    def _estimate(self) -> Estimate:
        return self._as_estimate(self._maximum.vector)

    def _as_estimate(self, vector: np.ndarray) -> Estimate:
        return as_estimate(self._maximum.process, vector, np.array(self._sample.initial))

    @property
    def _subject(self) -> WithIntensities:
        return cast(WithIntensities, self._mean_subject)

    def _predict_one(self, values: Mapping[str, Any] | None) -> Prediction:
        return self._prediction(self._curves_for(self._profile(values)))

    def _profile(self, values: Mapping[str, Any] | None) -> Profile:
        self._effects.require_covariates_for(values)
        terms = cast(Terms, self._effects.terms)
        return Profile.of(terms, values if terms.for_curves else None)

    def _curves_for(self, subjects: Profile) -> CurvesOf:
        maximum, sample = self._maximum, self._sample
        kind: Any = partial(HiddenCurves, delayed_entry=sample.delayed_entry)
        fitted = (ContinuousCurves if maximum.process.markov else kind)(
            self.model, *sample.span, self._estimate.initial, maximum.process, maximum.vector,
            subjects, self._risk_sets, sample.mixed_entry, sample.unit_weight,
            conditions=self._given,
        )  # fmt: skip
        return lambda estimate: fitted.at(as_vector(estimate), estimate.initial)

    def _log_ratios_of(self, subjects: Profile) -> np.ndarray:
        return cast(ContinuousCurves, self._curves_for(subjects)(self._estimate)).log_ratios

    def _uncertainty_of(
        self, resampled: Uncertainty | None, curves: CurvesOf
    ) -> Uncertainty | None:
        def at(vector: np.ndarray) -> Any:
            return curves(self._as_estimate(vector))

        maximum = self._maximum
        if resampled is None and not maximum.has_errors:
            return None
        if resampled is not None and (drift := maximum.covariance.drift).any():
            resampled = Unsettled(resampled, at(maximum.vector + drift / np.abs(drift).max()))
        if resampled is not None and self._draws is not None and self._draws.method == "normal":
            directions, determined = maximum.covariance[:2]
            for undrawn in directions[:, ~determined].T:
                resampled = Unsettled(resampled, at(maximum.vector + STEP * undrawn), STEP)
        return maximum.widened(resampled or self._delta(curves), at, self._level)

    def _delta(self, curves: CurvesOf) -> Delta:
        """Give the delta method's errors: those of the parameters, and of the first states."""
        maximum, initial = self._maximum, np.array(self._sample.initial)
        (directions, determined), of_initial = maximum.covariance[:2], self._sample.initial_errors

        def after(step: np.ndarray) -> Curves:
            in_vector, in_initial = np.split(step, [len(determined)])
            vector = maximum.vector + directions @ in_vector
            return curves(as_estimate(maximum.process, vector, initial + of_initial @ in_initial))

        with_initial = np.append(determined, np.ones(of_initial.shape[1], bool))
        return Delta(after, with_initial, self._level, df=self._df)

    def _simulator(self) -> Source:
        terms, curves = self._effects.terms, self._mean_subject._curves
        return OfProcess(self._process, self._maximum.vector, terms, curves)

    def _normal_draws(self, count: int, rng: np.random.Generator) -> list[Estimate]:
        if not self._maximum.has_errors:
            raise ModelError('This fit has no covariance to draw from. Leave out method="normal".')
        estimates = self.estimates()
        if names := listed(
            estimates["name"][~estimates["status"].isin(["ok", "fixed", "boundary"])], 5
        ):
            warn(
                f"The data give {names} no usable standard error, so the draws do not vary it, and "
                "what depends on it has no interval. Give it a prior, or resample.",
                ConvergenceWarning,
            )
        return [*map(self._as_estimate, normal_draws(self._maximum, count, rng))]

    @property
    def _n_parameters(self) -> int:
        return int(self._maximum.constraints.free.sum())

    @property
    def _penalised(self) -> bool:
        return bool(self._maximum.constraints.priors)

    def _facts(self) -> dict[str, str]:
        constraints, design = self._maximum.constraints, " (design-based)" * self._sample.robust
        facts = {
            "AIC": f"{self.aic:.4f}{design}, with {self.edf:.4g} degrees of freedom",
            "Fixed": "; ".join(f"{name} = {x:g}" for name, x in constraints.fixed.items()),
            "Equal": "; ".join(" = ".join(group) for group in constraints.equal),
            "Priors": "; ".join(
                f"{name} ~ N({m:g}, sd {s:g})" for name, (m, s) in constraints.priors.items()
            ),
        }
        return {name: text for name, text in facts.items() if text} | self._assumptions()

    def _assumptions(self) -> dict[str, str]:
        """Say what each further part assumes."""
        each = (part.facts(fitted) for part, fitted in self._further_parts.items())
        return {name: text for facts in each for name, text in facts.items()}

    def _cautions(self, made: np.ndarray) -> list[str]:
        """Warn of what the data leave open, given which transitions anybody ``made``."""
        process, covariance = self._maximum.process, self._maximum.covariance
        directions, determined = covariance[:2]
        slack = 0.01 * np.linalg.norm(directions[:, determined], axis=1, keepdims=True)
        open_ = covariance.open & (np.abs(directions[:, ~determined]) > slack).any(axis=1)
        own = slice(len(self._family.start))
        open_ = process.transitions[own][open_[own]].any(axis=0) & made
        infinite = np.pad(self._effects.marked("infinite"), (own.stop, 0))
        open_ &= ~process.transitions[: len(infinite)][infinite].any(axis=0)
        if not (self.converged and open_.any()):
            return []
        return [
            f"The data do not determine the intensity of {transition_names(self.model, open_)}: "
            "other curves fit as well, or it runs to zero or infinity. Whatever depends on that "
            "has no standard error. Give it a simpler shape, or merge states."
        ]

    def _shape_in_words(self) -> str:
        """End the report's sentence "The rate of each move, its intensity, …"."""
        raise NotImplementedError

    def _report_sections(self) -> Sections:
        caption = "Intensities, in moves for each unit of time at risk"
        table = self.intensities(round_times(*self._sample.span))
        own = [
            Section(f"own-{k}", "computation", caption, table)
            for k, (caption, table) in enumerate(self._summary_tables().items())
        ]
        violation, tol = float(self._history["kkt_violation"][-1]), self.options["tol"]
        facts = ContinuousFit._facts(self)
        given = "".join(
            f" {name}: {facts[name]}." for name in ("Fixed", "Equal", "Priors") if name in facts
        )
        sections = Sections(
            self._shape_in_words(),
            check=Check(violation <= tol, violation, tol),
            computation=f"Its AIC is {self.aic:.2f}, on {self.edf:.3g} degrees of freedom.{given}",
            tables=(Section("rates", "intensities", caption, table), *own),
            plot=self.plot_intensities,
            figures=tuple(
                figure
                for part, fitted in self._further_parts.items()
                for figure in part.figures(fitted).items()
            ),
        )
        if assumptions := [f"{name}: {text}" for name, text in self._assumptions().items()]:
            if self._process.markov:
                assumptions.append(
                    "Given the present state, the future does not depend on the past."
                )
            if not self._process.explains_times:
                assumptions.append("The times of the visits say nothing about the state.")
            sections = sections._replace(assumptions=" ".join(assumptions))
        if cast(Terms, self._effects.terms).timed:
            effects = "Covariates multiply these rates, by factors that may change with time."
            return sections._replace(effects=effects)
        return sections

    def _exports(self) -> tuple[dict[str, pd.DataFrame], dict[str, Any]]:
        tables = {"intensities": self.intensities(), "estimates": self.estimates()}
        return tables, {"aic": self.aic, "edf": self.edf}

    def _own_contents(self) -> Contents:
        return saved_parts.continuous_contents(self._maximum, self._risk_sets)

    def _read_draws(self, file: Reader) -> Draws:
        return read_draws(file, self._estimate, n_rows=1, signed=True)

    @classmethod
    def _read_own(cls, file: Reader, model: Model, effects: Effects) -> dict[str, Any]:
        maximum, risk_sets = saved_parts.read_continuous(file, model, effects)
        return {"_maximum": maximum, "_risk_sets": risk_sets}


def _not_estimated(values: Any) -> dict[str, Any]:
    nothing = dict.fromkeys(INTERVAL_COLUMNS, np.full(len(values), np.nan))
    return {"estimate": np.array(values, float), **nothing, "status": np.full(len(values), "fixed")}


def maximum_of(fit: Fit, purpose: str = "This") -> Maximum:
    """Give the model and the estimate of a fit in continuous time, or say what needs one."""
    if not isinstance(fit, ContinuousFit):
        raise ModelError(
            f"{purpose} needs a fit in continuous time, as from fit_piecewise or fit_smooth."
        )
    return fit._maximum


def fitted_point(fit: Fit, panel: Panel, design: Any, devices: Any = None) -> Point:
    """Rebuild a fit's likelihood, and give it at the estimate, where its time steps are refined.

    Use it with 64-bit JAX enabled.
    """
    maximum = maximum_of(fit)
    likelihood = likelihood_of(panel, design, maximum.process, as_placement(devices))
    likelihood = halving.refine(likelihood.at(maximum.vector, matrices=False), maximum.vector)[0]
    point = Point.first(likelihood, maximum.constraints, maximum.vector)
    return replace(point, ridge=replace(point.ridge, strengths=maximum.strengths))


def named_values(fit: Fit) -> tuple[np.ndarray, pd.DataFrame, list[tuple[str, ...]]]:
    """Give any fit's named parameters on their link scales, and their covariance.

    Give also, for each coefficient, the name of its column and those of the column's factors.
    """
    terms, of_terms = fit._effects.terms, list[tuple[str, ...]]()
    if terms is not None:
        factors = {c.name: [terms.factors[f].name for f, _ in c.parts] for c in terms.columns}
        of_terms = [(column, *factors[column]) for _, _, column in terms.rows()]
    if not isinstance(fit, ContinuousFit):
        return fit.coefficients()["estimate"].to_numpy(), fit.covariance(), of_terms
    process = fit._maximum.process
    before: list[tuple[str, ...]] = [()] * len(process.family.parameters(fit.model))
    after: list[tuple[str, ...]] = [()] * (len(process.names) - len(before) - len(of_terms))
    links = fit._maximum.links
    return links, fit.covariance(full=True), before + of_terms + after
