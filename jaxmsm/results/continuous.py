"""What users can ask of every fit in continuous time, about its parameters and its parts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from jaxmsm.arrays import Unchecked
from jaxmsm.confidence import (
    INTERVAL_COLUMNS,
    critical_value,
    two_sided_p,
)
from jaxmsm.errors import ConvergenceWarning, DataError, ModelError, warn
from jaxmsm.fitting.profiles import profile_interval
from jaxmsm.fitting.runtime import numerics
from jaxmsm.model.arguments import as_level, one_of
from jaxmsm.model.labels import listed
from jaxmsm.prediction.observed import Nudge, Observed
from jaxmsm.prediction.tabulating import labels
from jaxmsm.process.constraints import natural
from jaxmsm.process.part import Fitted, Part
from jaxmsm.results import posterior
from jaxmsm.results.at_maximum import AtMaximum, fitted_point
from jaxmsm.results.criteria import Criterion
from jaxmsm.results.estimates import link_covariance, table_of_estimates
from jaxmsm.results.first_visits import observed_in
from jaxmsm.results.replicates import Draws, Estimate
from jaxmsm.results.sampling import Sampled, normal_draws
from jaxmsm.results.subjects import data_of, subjects_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ContinuousFit(AtMaximum):
    """A fit of intensities that are functions of time: the tables and plots of `Fit`, at any time.

    Intervals come from the delta method, or from the replicates after `jaxmsm.bootstrap`.
    `at_risk` counts the study's subjects under observation whose latest visit showed the state.
    """

    def estimates(
        self, method: str = "wald", *, level: float | None = None, visits: Unchecked = None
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
            for a stay's shape in a fit that an earlier release saved; `collapsed`, for an outcome's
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
        ends = np.full((len(table), 2), np.nan)
        groups = maximum.constraints.groups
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

    def smoothness(self) -> pd.DataFrame:
        """Give the penalty of each curve and each ridge, and the degrees of freedom that it leaves.

        Returns
        -------
        DataFrame
            `from_state`, `to_state`, `smoothing` and `edf`, and with `s()` or `ridge()` the `term`.
            A baseline with an `edf` of 2 is a Gompertz, and an `s()` with 1 is a straight line.
            The terms of another part's formula have no states.
        """
        maximum, rows, first = self._maximum, [], 0
        for part, positions in self._process.placed:
            if (ridge := part.ridge) is not None:
                freedom = maximum.covariance.freedom[positions]
                for term, group in ridge.terms:
                    move = (*self.model.transitions, (None, None))[term.transition]
                    edf = freedom[list(term.values)].sum()
                    rows.append((*move, term.name, maximum.strengths[first + group], edf))
                first += len(ridge.strengths)
        return pd.DataFrame(rows, columns=["from_state", "to_state", "term", "smoothing", "edf"])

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
            `state`, and the other columns of `misclassification`. With `began` they depend on the
            time of entry, and are for the earliest, which is in the column `time`.
        """
        if self._process.beginning is not None:
            table = self.predict().state_probabilities(self._sample.span[0], level=level)
            table = table.reindex(columns=["time", "state", "estimate", *INTERVAL_COLUMNS])
            return table.assign(status=np.where(table["std_error"] == 0, "fixed", "ok"))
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
        self, outcome: str | None = None, *, visits: Unchecked = None, ax: "Axes | None" = None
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

    def frailties(self, *, visits: Unchecked = None, level: float | None = None) -> pd.DataFrame:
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

    def plot_frailties(self, *, visits: Unchecked = None, ax: "Axes | None" = None) -> "Axes":
        """Rank the `frailties` by their hazard ratios, with intervals."""
        from jaxmsm import plots

        return plots.frailties(self.frailties(visits=visits), ax=ax)

    def with_draws(self, draws: Unchecked, *, level: float = 0.95) -> Self:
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

    def _observed(self, visits: Unchecked) -> Observed | None:
        if self._process.beginning is not None:
            return None
        if self._process.shaped and "stayed" not in self._given:
            raise ModelError(
                "In this fit the time in a state matters, and a population's is not known. Fit it "
                "with `began`, or give the shares as `initial` and the time as `stayed`."
            )
        fit = self if self._moved is None else self._moved.fit
        if visits is None and fit._panel is None:
            raise DataError("This fit holds no data. Pass some with first visits as visits=.")
        found = (
            fit._observed_in_own
            if visits is None
            else observed_in(subjects_of(fit, visits), fit._maximum)
        )
        return found.nudged(self._nudge or Nudge())

    @cached_property
    def _observed_in_own(self) -> Observed:
        return observed_in(subjects_of(self), self._maximum)

    def _covariance_of(self, rows: slice) -> np.ndarray:
        return self.covariance(full=True).to_numpy()[rows, rows]

    def _part(self, kind: str, example: str) -> tuple[Any, Fitted]:
        """Give one of the further parts, or say which argument would add it."""
        for part, fitted in self._further_parts.items():
            if part.kind == kind:
                return part, fitted
        raise ModelError(f"This fit has no {kind}. Fit it with an argument such as {example}.")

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


def _not_estimated(values: Sequence[float]) -> dict[str, np.ndarray]:
    nothing = dict.fromkeys(INTERVAL_COLUMNS, np.full(len(values), np.nan))
    return {"estimate": np.array(values, float), **nothing, "status": np.full(len(values), "fixed")}
