"""What a fit in continuous time says of itself: in its summary, its report and the command."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import cast

import numpy as np
import pandas as pd

from jaxmsm.design.terms import Terms
from jaxmsm.model.arguments import round_times, transition_names
from jaxmsm.results.continuous import ContinuousFit
from jaxmsm.results.estimated import Exports
from jaxmsm.results.summary import Check, Section, Sections


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DescribedFit(ContinuousFit):
    """Each family of intensities has a subclass, which adds its own lines and tables."""

    def _facts(self) -> dict[str, str]:
        design = " (design-based)" if self._sample.robust else ""
        aic = f"{self.aic:.4f}{design}, with {self.edf:.4g} degrees of freedom"
        return {"AIC": aic} | self._constraints() | self._assumptions()

    def _constraints(self) -> dict[str, str]:
        """Say what the user fixed, made equal or gave a prior."""
        given = self._maximum.constraints
        each = {
            "Fixed": [f"{name} = {x:g}" for name, x in given.fixed.items()],
            "Equal": [" = ".join(group) for group in given.equal],
            "Priors": [f"{name} ~ N({m:g}, sd {s:g})" for name, (m, s) in given.priors.items()],
        }
        return {heading: "; ".join(items) for heading, items in each.items() if items}

    def _of_penalties(self) -> dict[str, pd.DataFrame]:
        return {"Smoothness": table} if len(table := self.smoothness()) else {}

    def _assumptions(self) -> dict[str, str]:
        """Say what each further part assumes."""
        each = (part.facts(fitted) for part, fitted in self._further_parts.items())
        return {name: text for facts in each for name, text in facts.items()}

    def _cautions(self, made: np.ndarray) -> list[str]:
        """Warn of what the data leave open, given which transitions anybody ``made``."""
        process, covariance = self._process, self._maximum.covariance
        directions, determined = covariance[:2]
        slack = 0.01 * np.linalg.norm(directions[:, determined], axis=1, keepdims=True)
        open_ = covariance.open & (np.abs(directions[:, ~determined]) > slack).any(axis=1)
        of_family = slice(len(self._family.start))
        open_ = process.transitions[of_family][open_[of_family]].any(axis=0) & made
        infinite = np.pad(self._effects.marked("infinite"), (of_family.stop, 0))
        open_ &= ~process.transitions[: len(infinite)][infinite].any(axis=0)
        if not (self.converged and open_.any()):
            return []
        return [
            f"The data do not determine the intensity of {transition_names(self.model, open_)}: "
            "other curves fit as well, or it runs to zero or infinity. Whatever depends on that "
            "has no standard error. Give it a simpler shape, or merge states."
        ]

    @abstractmethod
    def _shape_in_words(self) -> str:
        """End the report's sentence "The rate of each move, its intensity, …"."""

    def _report_sections(self) -> Sections:
        further = [
            Section(f"own-{k}", "computation", caption, table)
            for k, (caption, table) in enumerate(
                (self._summary_tables() | self._of_penalties()).items()
            )
        ]
        violation = float(self._history["kkt_violation"][-1])
        tol = self.options["tol"]
        given = "".join(f" {name}: {text}." for name, text in self._constraints().items())
        if count := self._sample.imputations:
            given += (
                f" It pools the fits of {count} imputed tables, and those figures are their means."
            )
        sections = Sections(
            self._shape_in_words(),
            check=Check(violation <= tol, violation, tol),
            computation=f"Its AIC is {self.aic:.2f}, on {self.edf:.3g} degrees of freedom.{given}",
            tables=(rates_section(self.intensities(round_times(*self._sample.span))), *further),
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

    def _exports(self) -> Exports:
        tables = {"intensities": self.intensities(), "estimates": self.estimates()}
        return tables, {"aic": self.aic, "edf": self.edf}


def rates_section(table: pd.DataFrame) -> Section:
    """Give the report's table of the intensities."""
    caption = "Intensities, in moves for each unit of time at risk"
    return Section("rates", "intensities", caption, table)
