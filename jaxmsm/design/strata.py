"""Strata: the groups of subjects that each have baselines of their own."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from jaxmsm.arrays import Bools, Ints
from jaxmsm.data.panel import Panel, at_risk
from jaxmsm.design.covariates import groups_by, refuse_spellings, with_a_group
from jaxmsm.design.matrix import Design
from jaxmsm.errors import DataError, ModelError
from jaxmsm.model.arguments import transition_name
from jaxmsm.model.labels import find, listed, quoted, suggestion, text_of

# A column with more values than this is a measurement, or an id.
_MOST_STRATA = 200


class Stratum(NamedTuple):
    """A stratum's ``number``, and its ``members`` among the study's subjects, with their data."""

    number: int
    members: Bools
    panel: Panel
    design: Design | None


class Strata(NamedTuple):
    """A column, and its values as text."""

    column: str
    labels: tuple[str, ...]

    @classmethod
    def of(cls, panel: Panel, column: object) -> Self:
        """Find the strata of subjects who all have a value: see `complete_cases`."""
        labels = tuple(map(text_of, groups_by(panel, text_of(column), "strata")[1]))
        if not 1 < len(labels) <= _MOST_STRATA:
            raise DataError(
                f"{quoted(column)} has {len(labels):,} value(s) among these subjects, and `strata` "
                f"takes 2 to {_MOST_STRATA}. Merge its values, or make it a covariate."
            )
        refuse_spellings(text_of(column), list(labels))
        return cls(text_of(column), labels)

    @staticmethod
    def complete_cases(panel: Panel, column: object, missing: str) -> Panel:
        if not isinstance(column, str | int):
            raise ModelError(
                f'strata is one column, such as "arm", and not {column!r:.80}. For several, make '
                "a column that joins their values."
            )
        return with_a_group(panel, text_of(column), "strata", missing)

    def name(self, number: int) -> str:
        return f"{self.column} = {self.labels[number]}"

    def number(self, value: object) -> int:
        if len(found := find(value, self.labels)) != 1:
            raise DataError(
                f"{quoted(value)} is not a stratum of {quoted(self.column)}, which was fitted with "
                f"{listed(self.labels)}.{suggestion(value, self.labels)}"
            )
        return found[0]

    def key_among(self, keys: list[object]) -> object:
        """Find the strata's column among a dict's keys or a table's columns."""
        if len(found := find(self.column, [*map(text_of, keys)])) != 1:
            raise DataError(
                f"This fit has strata, so a prediction needs {quoted(self.column)}: one of "
                f"{listed(self.labels)}."
            )
        return keys[found[0]]

    def of_rows(self, table: pd.DataFrame) -> Ints:
        codes, values = pd.factorize(table[self.key_among([*table.columns])], use_na_sentinel=False)
        return np.array([*map(self.number, values)], int)[codes]

    def of_subjects(self, panel: Panel) -> Ints:
        groups, values = groups_by(panel, self.column, "strata")
        return np.array([*map(self.number, values)])[groups]

    def split(self, panel: Panel, design: Design | None) -> Iterator[Stratum]:
        """Yield each stratum that has any of these subjects."""
        of_subject = self.of_subjects(panel)
        for number in np.unique(of_subject).tolist():
            members = of_subject == number
            part = replace(panel.select(members), notes=(), counts={})
            if part.cluster is not None and np.ptp(part.cluster) == 0:
                part = replace(part, cluster=None)
            rows = members[panel.subject]
            yield Stratum(
                number, members, part, design and replace(design, matrix=design.matrix[rows])
            )

    def require_effects_within(self, panel: Panel, design: Design) -> None:
        """Refuse a coefficient whose term does not vary within any stratum."""
        terms, exposed = design.spec, at_risk(panel)
        of_visit = self.of_subjects(panel)[panel.subject]
        varies = np.zeros(terms.n_coefficients + 1, bool)
        for rows, slots in zip(exposed.T, terms.slots.T, strict=True):
            groups = pd.DataFrame(design.matrix[rows]).groupby(of_visit[rows])
            varies[slots[(groups.nunique() > 1).any().to_numpy() | ~rows.any()]] = True
        for j, transition, term in terms.rows():
            if not varies[j]:
                raise DataError(
                    f"The term {quoted(term)} on {transition_name(panel.model, transition)} is "
                    f"constant within each stratum of {quoted(self.column)}, whose baselines "
                    "already have its effect. Remove it from the formula."
                )
