"""What the report and the command show of a fit, gathered so that they need none of its insides."""

from typing import NamedTuple

import pandas as pd

from jaxmsm.data.panel import Panel
from jaxmsm.design.terms import Terms
from jaxmsm.model.labels import Label
from jaxmsm.prediction.curves import Curves
from jaxmsm.prediction.prediction import Prediction
from jaxmsm.results.estimated import Exports
from jaxmsm.results.fit import Fit
from jaxmsm.results.sample import Sample
from jaxmsm.results.summary import Sections


class Presentation(NamedTuple):
    """A fit, with the subject at its mean covariates.

    Attributes
    ----------
    start
        Where probabilities start: at the earliest time, unless the curves from there collapse.
    commonest
        The state that most are in then.
    parts
        The tables of the model's further parts, such as `misclassification`.
    panel
        None for a fit that was loaded from a file.
    stratum
        With strata, the name of the largest, which the subject is in.
    """

    fit: Fit
    subject: Prediction
    curves: Curves
    start: float
    commonest: Label
    level: float
    sample: Sample
    parts: dict[str, pd.DataFrame]
    panel: Panel | None
    terms: Terms | None
    stratum: str

    @classmethod
    def of(cls, fit: Fit, level: float | None = None) -> "Presentation":
        fit = fit._at_level(level)
        (subject, stratum), sample = fit._typical, fit._sample
        start = subject._curves.start
        return cls(
            fit, subject, subject._curves, start, subject._commonest(start), fit._level, sample,
            fit._part_tables(), fit._panel, fit._effects.terms, stratum,
        )  # fmt: skip

    @property
    def ageing(self) -> list[str]:
        """The covariates that follow the clock. With any, the fit has no probabilities to show."""
        return list(self.fit._effects.ageing)

    @property
    def strata_columns(self) -> list[str]:
        return [] if self.fit._strata is None else [self.fit._strata.column]

    @property
    def effects(self) -> pd.DataFrame:
        """The coefficients, with each curve as its test and its ratios at a few values."""
        return self.fit._shown_effects(self.fit.coefficients())

    @property
    def curved(self) -> list[str]:
        """The covariates whose effect is a curve, and whose usual values the fit knows."""
        return [x.name for x in self.fit._curved if x.has_defaults]

    @property
    def sections(self) -> Sections:
        """The fit's own parts of the report."""
        return self.fit._report_sections()

    def exports(self, with_ids: bool) -> Exports:
        """Give the fit's own tables by file name, and its keys of the command's summary."""
        tables, keys = self.fit._exports()
        for part, fitted in self.fit._further_parts.items():
            tables |= part.files(fitted, with_ids)
        return tables, keys

    @property
    def draws(self) -> str:
        """What the fit's replicates are, if it has any."""
        return "" if self.fit._draws is None else self.fit._draws.noun

    def for_plots(self, table: pd.DataFrame) -> pd.DataFrame:
        return self.subject._to_plot(table)
