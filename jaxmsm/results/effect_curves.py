"""A covariate's hazard ratio at any value, and how a summary shows one that is a curve."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd

from jaxmsm.arrays import Unchecked
from jaxmsm.confidence import WaldTest, differences, joint_test
from jaxmsm.design.comparisons import Covariate
from jaxmsm.design.terms import QUANTILES, Terms
from jaxmsm.errors import DataWarning, ModelError, warn
from jaxmsm.prediction.population import far_outside
from jaxmsm.prediction.tabulating import transition_columns
from jaxmsm.results.effects import hazard_ratio_columns
from jaxmsm.results.estimated import Estimated
from jaxmsm.results.summary import number_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A ratio has the first of these statuses that any coefficient behind it has.
_WITHOUT_ERRORS = "infinite", "boundary", "unbounded", "few clusters"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class WithEffectCurves(Estimated):
    def effect(
        self,
        name: str,
        values: Unchecked = None,
        *,
        reference: Unchecked = None,
        at: Unchecked = None,
        level: float | None = None,
    ) -> pd.DataFrame:
        """Give the hazard ratio of each value of a covariate against a reference value.

        It joins every term that holds the covariate, such as a spline or an interaction.

        Parameters
        ----------
        name : str
            A covariate. For a term in the calendar, the sum too: ``"born + time"``.
        values : list, optional
            By default, its categories, or the middle 95% of its values. If its effect is a curve in
            something else, the upper quartile is compared with the lower.
        reference : optional
            By default, the first category or the median.
        at : dict, optional
            The `time`, and any other covariates that the effect depends on: a value or a list for
            each. By default each category is taken, a number's median, and the whole follow-up.
        level : float, optional

        Returns
        -------
        DataFrame
            The columns of `coefficients`, with the `value`, the `reference`, and a column for each
            thing that the effect depends on.

        Examples
        --------
        >>> import jaxmsm
        >>> model = jaxmsm.Model("healthy->ill, healthy->dead, ill->dead", exact=["dead"])
        >>> fit = jaxmsm.fit_piecewise(jaxmsm.datasets.example(), model, covariates="s(age)")
        >>> ratios = fit.effect("age", [50, 70], reference=60)
        >>> ratios["value"].tolist()
        [50, 70, 50, 70, 50, 70]
        """
        covariate = self._covariate(name)
        grid = covariate.grid(values, reference, at, self._sample.span)
        return self._at_level(level)._hazard_ratios(covariate, grid)

    def plot_effect(
        self,
        name: str,
        values: Unchecked = None,
        *,
        reference: Unchecked = None,
        at: Unchecked = None,
        level: float | None = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw an `effect`, against whichever of its columns has the most values."""
        from jaxmsm import plots

        table = self.effect(name, values, reference=reference, at=at, level=level)
        return plots.effect(table, self.model, unit=self._unit, ax=ax)

    def _covariate(self, name: str) -> Covariate:
        if not len(self._effects.beta):
            raise ModelError(
                "This fit has no covariates with hazard ratios. To compare two of its subjects, "
                'use contrast(a, b, kind="ratio").'
            )
        return Covariate.named(cast(Terms, self._effects.terms), name)

    def _hazard_ratios(self, covariate: Covariate, grid: pd.DataFrame) -> pd.DataFrame:
        effects, terms, draws = self._effects, covariate.terms, self._drawn_beta
        apart = covariate.differences(grid)
        if terms.variables[covariate.variable] is None and not covariate.calendar:
            ends = grid.iloc[:, -2:].to_numpy(float).ravel()
            for sentence in far_outside(terms, {covariate.variable: ends}):
                warn(sentence, DataWarning)
        transitions = np.array(covariate.transitions)
        transitions = transitions[(terms.slots[covariate.columns][:, transitions] >= 0).any(axis=0)]
        places = np.eye(len(effects.beta) + 1)[:, :-1]
        weights = np.vstack([apart @ places[terms.slots[:, k]] for k in transitions])
        marks = [
            (weights[:, effects.marked(status)] != 0).any(axis=1) for status in _WITHOUT_ERRORS
        ]
        variances = (weights @ np.nan_to_num(effects.covariance) * weights).sum(axis=1)
        unknown = (weights[:, np.isnan(np.diag(effects.covariance))] != 0).any(axis=1)
        ratios = hazard_ratio_columns(
            weights @ effects.beta,
            np.where(unknown, np.nan, np.sqrt(np.maximum(variances, 0.0))),
            None if draws is None else draws @ weights.T,
            np.select(marks, _WITHOUT_ERRORS, "ok"),
            self._level,
            self._df,
        )
        keys = transition_columns(self.model, transitions.repeat(len(grid)))
        settings = pd.concat([grid] * len(transitions), ignore_index=True)
        taken = [*keys, "term", "value", "reference", *ratios]
        partners = [name + "_" * (name in taken) for name in grid.columns[:-2]]
        settings = settings.set_axis([*partners, "value", "reference"], axis=1)
        return pd.concat(
            [
                pd.DataFrame(keys).assign(term=covariate.name),
                settings[["value", "reference", *partners]],
                pd.DataFrame(ratios),
            ],
            axis=1,
        )

    @property
    def _penalties_on_effects(self) -> np.ndarray:
        """The strength of any ridge on each coefficient."""
        return np.zeros(len(self._effects.beta))

    @property
    def _curved(self) -> list[Covariate]:
        """The covariates whose effect is a curve on some transition."""
        terms = self._effects.terms if len(self._effects.beta) else None
        return [] if terms is None else [x for x in Covariate.each(terms) if x.curved.any()]

    def _test_of_curve(self, covariate: Covariate, transition: int) -> WaldTest:
        """Test that a covariate has no effect on one transition."""
        effects, draws = self._effects, self._drawn_beta
        slots = covariate.terms.slots[:, transition]
        columns = np.flatnonzero(covariate.columns & (slots >= 0)).tolist()
        own = slots[columns]
        covariance = effects.covariance if draws is None else np.cov(draws, rowvar=False)
        test = None
        if (effects.marked("ok") | effects.marked("fixed"))[own].all():
            penalties = self._penalties_on_effects[own]
            contrasts = differences(columns, covariate.counterparts(transition))
            test = joint_test(
                effects.beta[own], covariance[np.ix_(own, own)], self._df, penalties,
                contrasts / covariate.terms.spread[columns],
            )  # fmt: skip
        return test or WaldTest(np.nan, np.nan, np.nan)

    def _shown_effects(self, coefficients: pd.DataFrame) -> pd.DataFrame:
        """Put a curve's test, and its ratios at a few values, in place of its coefficients."""
        if not (curved := self._curved):
            return coefficients
        slots = curved[0].terms.slots
        in_curve = np.any([np.outer(x.columns, x.curved) for x in curved], axis=0)
        transition = np.nonzero(slots.T >= 0)[0]
        plain = ~in_curve.T[slots.T >= 0]
        each = [coefficients[plain].set_axis(transition[plain])]
        for covariate in curved:
            for k in np.flatnonzero(covariate.curved).tolist():
                source, target = self.model.transitions[k]
                test = self._test_of_curve(covariate, k)
                heading = {"from_state": source, "to_state": target, "p_value": test.p_value}
                heading |= {"term": f"{covariate.name}, as a curve", "status": "curve"}
                each.append(pd.DataFrame(heading, [k]))
                if covariate.has_defaults:
                    rows = self._at_few_values(replace(covariate, transition=k))
                    each.append(rows.set_axis([k] * len(rows)))
        shown = pd.concat([x for x in each if len(x)]).sort_index(kind="stable")
        return shown.reindex(columns=coefficients.columns).reset_index(drop=True)

    def _at_few_values(self, covariate: Covariate) -> pd.DataFrame:
        grid = covariate.grid(None, None, None, self._sample.span, len(QUANTILES))
        grid = grid[grid.iloc[:, -2] != grid.iloc[:, -1]]
        names = [
            f"{covariate.name} {_text(value)} against {_text(reference)}"
            + "".join(f", {name} {_text(x)}" for name, x in zip(grid.columns, others, strict=False))
            for *others, value, reference in grid.itertuples(index=False)
        ]
        rows = self._hazard_ratios(covariate, grid)
        return rows.assign(term=names, p_value=np.nan)


def _text(value: object) -> str:
    return number_text(value, 3, trim=True) if isinstance(value, float) else str(value)
