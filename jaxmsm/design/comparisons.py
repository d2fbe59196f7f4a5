"""Compare subjects who differ in one covariate, whatever terms of the formula hold it."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxmsm.arrays import Bools, Floats, Unchecked
from jaxmsm.design.terms import CLOCK, QUANTILES, Factor, Terms
from jaxmsm.errors import DataError
from jaxmsm.model.arguments import as_times
from jaxmsm.model.labels import find, listed, quoted, suggestion, typed

_POINTS = 50


@dataclass(frozen=True, eq=False)
class Covariate:
    """A ``variable`` of some terms. If it is a ``calendar``, its sum with the time is meant.

    With a ``transition``, only the terms of that one count.
    """

    terms: Terms
    variable: str
    calendar: bool = False
    transition: int | None = None

    @classmethod
    def each(cls, terms: Terms) -> list[Self]:
        """Give every covariate of the transitions, or its sum with the time if a term has that."""
        sums = [cls(terms, name, True) for name in terms.latest]
        plain = (cls(terms, name) for name in terms.for_rates)
        return [x for x in plain if x.variable not in terms.latest] + sums

    @classmethod
    def named(cls, terms: Terms, name: object) -> Self:
        known = [cls(terms, x) for x in terms.for_rates] + [
            cls(terms, x, True) for x in terms.latest
        ]
        names = [covariate.name for covariate in known]
        if (
            len(found := find(re.sub(r"\s*\+\s*", " + ", str(name)), names) or find(name, names))
            != 1
        ):
            raise DataError(
                f"{quoted(name)} is not a covariate of this fit's transitions, which have "
                f"{listed(names)}.{suggestion(name, names)}"
            )
        return known[found[0]]

    @property
    def name(self) -> str:
        return f"{self.variable} + {CLOCK}" if self.calendar else self.variable

    @property
    def has_defaults(self) -> bool:
        """Whether the usual values are known. Files of the first three versions lack them."""
        return bool(self.terms.quantiles) or all(self.terms.variables.values())

    @property
    def transitions(self) -> list[int]:
        return [*range(self.terms.slots.shape[1])] if self.transition is None else [self.transition]

    def _holds(self, factor: Factor) -> bool:
        expression = factor.expression
        return self.variable in (
            expression.added_to(CLOCK) if self.calendar else expression.variables
        )

    @cached_property
    def columns(self) -> Bools:
        """Mark the columns of the design that hold it."""
        factors = self.terms.factors
        holding = [any(self._holds(factors[f]) for f, _ in x.parts) for x in self.terms.columns]
        return np.array(holding) & (self.terms.slots[:, self.transitions] >= 0).any(axis=1)

    @cached_property
    def _factors(self) -> dict[int, Factor]:
        """The factors of those columns, by position."""
        parts = (self.terms.columns[j].parts for j in np.flatnonzero(self.columns))
        return {f: self.terms.factors[f] for of_column in parts for f, _ in of_column}

    @property
    def curved(self) -> Bools:
        """Mark the transitions on which a basis, such as a spline's, has to do with its effect."""
        factors = self.terms.factors
        basis = [any(factors[f].is_curve for f, _ in x.parts) for x in self.terms.columns]
        return np.asarray((self.terms.slots[self.columns & basis] >= 0).any(axis=0))

    def counterparts(self, transition: int) -> dict[int, int]:
        """Pair each column of a group with that of the first group, where every group has one.

        In s(x, by=sex) or x:sex, sex has no effect if the pairs are equal, not if they are zero.
        """
        sets: dict[object, list[int]] = {}
        sizes: dict[object, int] = {}
        for j in np.flatnonzero(self.columns & (self.terms.slots[:, transition] >= 0)).tolist():
            parts = self.terms.columns[j].parts
            for f, k in parts:
                factor = self.terms.factors[f]
                if (count := self._groups_in(factor)) > 1:
                    key = f, k % (factor.width // count), frozenset(parts) - {(f, k)}
                    sets.setdefault(key, []).append(j)
                    sizes[key] = count
        return {j: x[0] for key, x in sets.items() if len(x) == sizes[key] for j in x}

    def _groups_in(self, factor: Factor) -> int:
        """Count the covariate's groups, if the factor has columns for each."""
        if factor.expression.by == self.variable:
            # In a curve of the time the first group has the baseline, and no columns.
            if factor.expression.without_by().code.startswith((f"s({CLOCK})", f"s({CLOCK},")):
                return 0
            return len({group for group, _ in factor.bends})
        return len(factor.levels or ()) * (factor.expression.variables == [self.variable])

    @cached_property
    def levels(self) -> dict[str, tuple[str, ...]]:
        """The categories of each covariate that has them, or that the formula gives them."""
        own = {name: levels for name, levels in self.terms.variables.items() if levels}
        made = {x.expression.category: x.levels for x in self.terms.factors if x.levels}
        return own | {name: levels for name, levels in made.items() if name}

    @cached_property
    def partners(self) -> list[str]:
        """The other covariates on which its effect depends, and perhaps the time."""
        named = (name for factor in self._factors.values() for name in factor.expression.variables)
        return [
            x
            for x in dict.fromkeys(named)
            if x != self.variable and not (self.calendar and x == CLOCK)
        ]

    @property
    def axis(self) -> str:
        """What its effect is best drawn against: itself, the time, or one of its partners."""
        curves = (factor.expression for factor in self._factors.values() if factor.is_curve)
        along = [name for curve in curves for name in curve.variables if name != curve.by]
        if self.calendar or self.variable in along:
            return self.name
        return CLOCK if CLOCK in self.partners else next(iter(along), self.name)

    def grid(
        self, values: Unchecked, reference: Unchecked, at: Unchecked, span: tuple[float, float],
        points: int = _POINTS,
    ) -> pd.DataFrame:  # fmt: skip
        """Give every combination of the values and the partners' values, with the reference."""
        given = self._settings(at)
        if reference is None:
            compares_quartiles = values is None and self.axis != self.name
            reference = (
                self._usual(self.name, span)[0] if compares_quartiles else self._middle(self.name)
            )
        if np.ndim(reference):
            raise DataError(f"The reference is one value of {quoted(self.name)}.")
        if values is None and self.axis == self.name:
            values = self._along(self.name, span, points)
        elif values is None:
            values = [x for x in self._usual(self.name, span) if x != reference]
        for name in self.partners:
            if name not in given:
                along = name == self.axis or self.levels.get(name)
                given[name] = (
                    self._along(name, span, points) if along else [self._middle(name, span)]
                )
        rows = product(*given.values(), _listed(values), [reference])
        return pd.DataFrame(rows, columns=[*range(len(given)), "value", "reference"]).set_axis(
            [*given, "value", "reference"], axis=1
        )

    def _settings(self, at: Unchecked) -> dict[str, list[Any]]:
        """Give the user's values of the partners. Those of other covariates change nothing."""
        if at is not None and not isinstance(at, Mapping):
            at = {CLOCK: at}
        names = list(dict.fromkeys([*self.terms.variables, CLOCK]))
        given = {}
        for key, values in (at or {}).items():
            if len(found := find(key, names)) != 1 or names[found[0]] == self.variable:
                raise DataError(
                    f"`at` takes the {CLOCK} and the other covariates, and not {quoted(key)}."
                    + suggestion(key, names)
                )
            if names[found[0]] in self.partners:
                given[names[found[0]]] = _listed(values)
        return given

    def _quantiles(self, name: str, span: tuple[float, float]) -> Floats:
        if name == CLOCK and name not in self.terms.variables:
            return np.interp(QUANTILES, [0, 1], span)
        if name not in self.terms.quantiles:
            raise DataError(
                f"This saved fit does not know the usual values of {quoted(name)}. Give the "
                "values, the reference, and any others as `at`."
            )
        return np.array(self.terms.quantiles[name])

    def _middle(self, name: str, span: tuple[float, float] = (0, 0)) -> Any:
        """Give the median, or the reference category."""
        usual = self._usual(name, span)
        quantiles = None if self.levels.get(name) else self._quantiles(name, span)
        return usual[0] if quantiles is None or len(set(quantiles)) < 3 else quantiles[2]

    def _usual(self, name: str, span: tuple[float, float]) -> list[Any]:
        """Give the categories or the quartiles, or if those are equal the two extremes."""
        if levels := self.levels.get(name):
            return list(typed(levels))
        quartiles = self._quantiles(name, span)[[1, 3]]
        return list(quartiles if np.ptp(quartiles) else self.terms.ranges.get(name, quartiles))

    def _along(self, name: str, span: tuple[float, float], points: int) -> list[Any]:
        """Give values over the middle 95%, or the few that there are."""
        if self.levels.get(name) or len(set(self._quantiles(name, span))) < 3:
            return self._usual(name, span)
        quantiles = self._quantiles(name, span)
        few = points <= len(quantiles)
        return list(
            np.unique(quantiles) if few else np.linspace(quantiles[0], quantiles[-1], points)
        )

    def differences(self, grid: pd.DataFrame) -> Floats:
        """Give the scaled columns at each row's value less those at its reference."""
        return self._columns_at(grid, -2) - self._columns_at(grid, -1)

    def _columns_at(self, grid: pd.DataFrame, own: int) -> Floats:
        terms = self.terms
        values = {name: grid.iloc[:, k].tolist() for k, name in enumerate(grid.columns[:-2])}
        values[self.variable] = grid.iloc[:, own].tolist()
        given = {
            name: terms.as_column(name, x) if name in terms.variables else _times(x)
            for name, x in values.items()
        }
        if self.calendar:
            given[CLOCK] = np.zeros(len(grid))
        rows = np.tile(self.columns / terms.spread, (len(grid), 1))
        for position, factor in self._factors.items():
            columns, parts = terms.columns_with(position)
            rows[:, columns] *= factor.matrix(given, position in terms.timed)[:, parts]
        if not np.isfinite(rows[:, self.columns]).all():
            raise DataError(
                f"A term in {quoted(self.name)} is not a finite number for these values."
            )
        return np.where(self.columns, rows, 0.0)


def _listed(values: Unchecked) -> list[Any]:
    if not (found := list(values) if np.ndim(values) else [values]):
        raise DataError("Give one value or more.")
    return found


def _times(values: list[Any]) -> Floats:
    return as_times(values, f"The {CLOCK} in `at`")
