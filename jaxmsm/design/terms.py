"""What turns covariates into a row of the design matrix. It holds no subject's data.

A column of the design is a product of factors. Those that do not name the clock are multiplied once
for each visit or subject. The others, as in ``smoker:time``, are computed at each time asked for.
"""

import copy
import numbers
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmsm.arrays import Bools, Floats, Ints
from jaxmsm.design import smooths
from jaxmsm.design.expressions import Expression, categorical
from jaxmsm.errors import DataError, ModelError, NoValueError
from jaxmsm.model.labels import find, listed, quoted, suggestion, text_of

MAX_LEVELS = 200
QUANTILES = 0.025, 0.25, 0.5, 0.75, 0.975
# What a formula calls the time, unless a covariate has that name.
CLOCK = "time"


@dataclass(frozen=True, eq=False)
class Factor:
    """An expression, with what it learned from the data.

    Attributes
    ----------
    name
        The expression as the tables show it.
    levels
        A category's levels, the reference first; None for numbers.
    width
        The number of its columns: one for each level, or for each function of a basis.
    """

    name: str
    expression: Expression
    learned: dict[str, Any]
    levels: tuple[str, ...] | None
    width: int

    @classmethod
    def learn(
        cls,
        name: str,
        expression: Expression,
        columns: Mapping[str, Any],
        weights: Floats,
        timed: bool,
    ) -> "Factor":
        """Find the levels, knots and means of an expression from the weighted rows."""
        learned: dict[str, Any] = {"clock": CLOCK} if timed and expression.is_smooth else {}
        values = expression.evaluate(columns, learned, weights)
        learned["fitted"] = True
        if not isinstance(values, pd.Categorical):
            return cls(name, expression, learned, None, int(np.prod(np.shape(values)[1:])))
        levels = tuple(values.remove_unused_categories().categories)
        if len(levels) > MAX_LEVELS:
            raise DataError(
                f"The term {quoted(name)} has {len(levels):,} categories, and the limit is "
                f"{MAX_LEVELS}. Merge categories, or use it as a number."
            )
        return cls(name, expression, learned, levels, len(levels))

    def matrix(self, columns: Mapping[str, Any], timed: bool = False) -> Floats:
        """Give the factor's values, [rows, width].

        If it is ``timed``, the clock runs on past the range of a B-spline, which then stays level.
        """
        values = self.expression.evaluate(columns, self.learned | {"timed": timed})
        if self.levels is None:
            return np.asarray(values, dtype=float).reshape(-1, self.width)
        values = categorical(values).remove_unused_categories()
        places = [_level(level, self.levels, self.name) for level in values.categories]
        return np.eye(self.width)[np.array(places, dtype=np.intp)[values.codes]]

    @property
    def is_curve(self) -> bool:
        """Whether its columns are the functions of a basis, of which none means anything alone."""
        return self.levels is None and self.width > 1

    @property
    def bends(self) -> list[tuple[str, int]]:
        """For a smooth term, its `smooths.parts`."""
        return smooths.parts(self.learned["s"])


class Column(NamedTuple):
    """A column of the design: the product of `parts`, each a (factor, column of that factor)."""

    name: str
    parts: tuple[tuple[int, int], ...]


class Penalised(NamedTuple):
    """A curve or a ridge in one ``formula``: its ``columns``, and those that are ``shrunk``.

    The formulas are numbered as in `Terms.acts`.
    """

    name: str
    formula: int
    columns: tuple[int, ...]
    shrunk: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Terms:
    """The columns of a design, and which coefficient multiplies each on each transition.

    Attributes
    ----------
    variables
        The covariates that the formulas name, each with its categories, or None for a number.
    slots : int [columns, transitions]
        The coefficient, or -1 where the column does not act on the transition.
    centre, spread : float [columns]
        In the user's units. The design holds (value - centre) / spread.
    proportional
        Whether the columns have coefficients. If not, they go unscaled to a user's function.
    means, typical
        The mean subject, where that is not `centre`: each column's mean without its factors that
        change with time, and the mean or commonest value of each covariate within those factors.
    ranges
        The least and the greatest fitted value of each covariate that is a number.
    others
        For each formula that is not a transition's, by its key: the `rows` that it reads, and its
        columns.
    changing
        The transitions' covariates that changed within a subject. None if a file does not say.
    latest
        For each covariate that a term adds to the time, the greatest such sum that was lived.
    ageing
        The changing covariates that follow the clock, each with the longest time for which it may
        be held.
    penalised
        The terms whose penalty the data choose.
    quantiles
        The `QUANTILES` of each covariate that is a number, and of any sum of one with the time.
    carries
        Whether a missing value is the subject's last known one.
    """

    variables: Mapping[str, tuple[str, ...] | None]
    factors: tuple[Factor, ...]
    columns: tuple[Column, ...]
    slots: Ints
    centre: Floats
    spread: Floats
    proportional: bool = True
    means: Floats | None = None
    typical: Mapping[str, float | str] = field(default_factory=dict)
    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    others: Mapping[str, tuple[str, tuple[int, ...]]] = field(default_factory=dict)
    changing: tuple[str, ...] | None = None
    ageing: Mapping[str, float] = field(default_factory=dict)
    latest: Mapping[str, float] = field(default_factory=dict)
    penalised: tuple[Penalised, ...] = ()
    quantiles: Mapping[str, tuple[float, ...]] = field(default_factory=dict)
    carries: bool = False

    @property
    def shrunk(self) -> Bools:
        """Mark the columns that are under a penalty in each formula, as `acts` does."""
        marks = np.zeros(self.acts.shape, dtype=bool)
        for term in self.penalised:
            marks[term.shrunk, term.formula] = True
        return marks

    def used_by(self, key: str | None) -> Bools:
        """Mark the columns of one of the ``others``."""
        return np.isin(np.arange(len(self.columns)), self.others.get(key or "", ("", ()))[1])

    def columns_with(self, factor: int) -> tuple[list[int], list[int]]:
        """Give the columns that a factor multiplies, and the factor's own column in each."""
        parts = {j: i for j, c in enumerate(self.columns) for f, i in c.parts if f == factor}
        return list(parts), list(parts.values())

    @property
    def acts(self) -> Bools:
        """Mark the columns of each transition, and then of each of the ``others``."""
        return np.column_stack([self.slots >= 0, *map(self.used_by, self.others)])

    @property
    def n_for_rates(self) -> int:
        """The number of columns that act on some transition. They come first."""
        return int((self.slots >= 0).any(axis=1).sum())

    @property
    def for_curves(self) -> list[str]:
        """The covariates that a prediction needs. The rest bear only on what is recorded."""
        if not self.others:
            return list(self.variables)
        counts = [True] * self.slots.shape[1] + [x == "first" for x, _ in self.others.values()]
        return self._variables_in(self.acts @ counts)

    @property
    def for_rates(self) -> list[str]:
        """The covariates that act on some transition."""
        return self._variables_in(np.asarray((self.slots >= 0).any(axis=1)))

    def _variables_in(self, columns: Bools) -> list[str]:
        factors = {f for j in np.flatnonzero(columns) for f, _ in self.columns[j].parts}
        named = {name for f in factors for name in self.factors[f].expression.variables}
        return [name for name in self.variables if name in named]

    @property
    def offsets(self) -> list[int]:
        """The positions of the columns that are written offset(x), whose coefficient is 1."""
        return [
            j
            for j, column in enumerate(self.columns)
            if any(self.factors[f].expression.is_offset for f, _ in column.parts)
        ]

    @property
    def timed(self) -> list[int]:
        """The positions of the factors that change with time."""
        if CLOCK in self.variables:
            return []
        return [i for i, factor in enumerate(self.factors) if CLOCK in factor.expression.variables]

    @property
    def mean_row(self) -> Floats:
        return self.centre if self.means is None else self.means

    @property
    def n_coefficients(self) -> int:
        """The number of free coefficients."""
        return int(self.slots.max(initial=-1)) + 1 if self.proportional else 0

    @property
    def scale(self) -> Floats:
        """What to divide each internal coefficient by, to have it in the user's units."""
        scale = np.ones(self.n_coefficients)
        columns, transitions = np.nonzero((self.slots >= 0) & self.proportional)
        scale[self.slots[columns, transitions]] = self.spread[columns]
        return scale

    def rows(self) -> list[tuple[int, int, str]]:
        """Give (coefficient, transition, term), by transition and then term."""
        return [
            (int(self.slots[column, transition]), int(transition), self.columns[column].name)
            for transition, column in np.argwhere((self.slots.T >= 0) & self.proportional)
        ]

    def encode(self, values: Mapping[Any, Any]) -> Floats:
        """Give the centred and scaled row of a subject with these covariates."""
        return (self.fixed_parts(self.match(values))[0] - self.centre) / self.spread

    def fixed_parts(self, given: Mapping[str, Any]) -> Floats:
        """Give [subjects, columns] in the user's units, less any factors that change with time."""
        rows = np.ones((max(map(len, given.values()), default=1), len(self.columns)))
        for position, factor in enumerate(self.factors):
            if position not in self.timed and given.keys() >= set(factor.expression.variables):
                columns, parts = self.columns_with(position)
                with np.errstate(all="ignore"):
                    rows[:, columns] *= factor.matrix(given)[:, parts]
        for column in np.flatnonzero(~np.isfinite(rows).all(axis=0))[:1]:
            name = self.columns[column].name
            raise DataError(f"The term {quoted(name)} is not a finite number for these values.")
        return rows

    def as_column(self, name: str, values: list[Any]) -> Any:
        """Give a covariate's values as formulas take them."""
        if (levels := self.variables[name]) is None:
            return np.array([_number(name, value) for value in values])
        texts = [*map(text_of, values)]
        codes = {text: _level(text, levels, name) for text in dict.fromkeys(texts)}
        return pd.Categorical.from_codes([codes[text] for text in texts], list(levels))

    def as_columns(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Give each covariate's value as a column of one row."""
        for name, value in values.items():
            if np.ndim(value) != 0:
                raise DataError(
                    f"Give one value for {quoted(name)}, or a DataFrame for the mean over its rows."
                )
        return {name: self.as_column(name, [value]) for name, value in values.items()}

    def match(self, values: Mapping[Any, Any]) -> dict[str, Any]:
        """Give `as_columns` of a user's values, which must name every covariate."""
        names = list(self.variables)
        if not isinstance(values, Mapping | pd.Series):
            raise DataError(f"Give the covariates as a dict, with a value for {listed(names)}.")
        given: dict[str, Any] = {}
        for key, value in values.items():
            found = find(key, names)
            if not found:
                raise DataError(
                    f"{quoted(key)} is not a covariate of this fit, which has "
                    f"{listed(names) or 'none'}.{suggestion(key, names)}"
                )
            given |= self.as_columns({names[i]: value for i in found})
        # A formula may spell one column in two ways, as in "age + log(Age)".
        for name in names:
            if name not in given and len(same := find(name, list(given))) == 1:
                given[name] = given[list(given)[same[0]]]
        if lacking := [name for name in self.for_curves if name not in given]:
            raise DataError(f"A prediction needs every covariate. Give also {listed(lacking)}.")
        return given

    def to_dict(self) -> dict[str, Any]:
        """Give the terms as values that `json` can write."""
        saved = {
            "variables": dict(self.variables),
            "factors": [
                {
                    "name": factor.name,
                    "code": factor.expression.code,
                    "learned": copy.deepcopy(factor.learned),
                    "levels": factor.levels,
                    "width": factor.width,
                }
                for factor in self.factors
            ],
            "columns": [column._asdict() for column in self.columns],
            "transitions": self.slots.shape[1],
            "slots": self.slots.tolist(),
            "centre": self.centre.tolist(),
            "spread": self.spread.tolist(),
        }
        optional = {
            "ranges": self.ranges,
            "latest": self.latest,
            "others": self.others,
            "quantiles": self.quantiles,
        }
        saved |= {name: dict(entries) for name, entries in optional.items() if entries}
        if self.carries:
            saved["carries"] = True
        if self.penalised:
            saved["penalised"] = [term._asdict() for term in self.penalised]
        if self.changing is not None:
            saved |= {"changing": self.changing, "ageing": dict(self.ageing)}
        if self.means is not None:
            saved |= {
                "means": self.means.tolist(),
                "typical": dict(self.typical),
                "proportional": self.proportional,
            }
        return saved

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any]) -> "Terms":
        """Rebuild the terms that `to_dict` described. Nothing in `saved` is run."""
        try:
            size = len(saved["columns"])
            terms = cls(
                {str(name): _texts(levels) for name, levels in saved["variables"].items()},
                tuple(
                    Factor(
                        str(factor["name"]),
                        Expression(str(factor["code"])),
                        dict(factor["learned"]),
                        _texts(factor["levels"]),
                        int(factor["width"]),
                    )
                    for factor in saved["factors"]
                ),
                tuple(
                    Column(str(column["name"]), tuple((int(f), int(i)) for f, i in column["parts"]))
                    for column in saved["columns"]
                ),
                np.array(saved["slots"], dtype=np.intp).reshape(size, saved["transitions"]),
                np.array(saved["centre"], dtype=float).reshape(size),
                np.array(saved["spread"], dtype=float).reshape(size),
                bool(saved.get("proportional", True)),
                np.array(saved["means"], dtype=float).reshape(size) if "means" in saved else None,
                dict(saved.get("typical", {})),
                {name: (float(a), float(b)) for name, (a, b) in saved.get("ranges", {}).items()},
                {
                    str(key): (str(rows), _whole(columns))
                    for key, (rows, columns) in saved.get("others", {}).items()
                },
                _texts(saved.get("changing")),
                {str(name): float(gap) for name, gap in saved.get("ageing", {}).items()},
                {str(name): float(x) for name, x in saved.get("latest", {}).items()},
                tuple(
                    Penalised(
                        str(x["name"]), int(x["formula"]), *map(_whole, (x["columns"], x["shrunk"]))
                    )
                    for x in saved.get("penalised", ())
                ),
                {str(k): tuple(map(float, x)) for k, x in saved.get("quantiles", {}).items()},
                bool(saved.get("carries")),
            )
            terms._check()
        except ModelError as error:
            raise DataError(f"The saved formula was refused. {error}") from None
        except (LookupError, TypeError, ValueError, AttributeError, OverflowError) as error:
            raise DataError(f"The saved formula is damaged: {error}") from None
        return terms

    def _check(self) -> None:
        known = {*self.variables, *([] if self.means is None else [CLOCK])}
        for factor in self.factors:
            named = factor.expression.variables
            if not named or not set(named) <= known:
                raise ValueError(f"{quoted(factor.name)} names no covariate of the fit.")
            if factor.width > MAX_LEVELS or (factor.levels and len(factor.levels) != factor.width):
                raise ValueError(f"{quoted(factor.name)} has the wrong number of columns.")
        if not all(0 <= i < self.factors[f].width for c in self.columns for f, i in c.parts):
            raise ValueError("a column refers to no factor.")
        if (self.shrunk & ~self.acts).any():
            raise ValueError("a penalty is on a column that its formula lacks.")
        if self.n_coefficients > self.slots.size or not (self.spread > 0).all():
            raise ValueError("the coefficients do not match the columns.")


def _texts(levels: Any) -> tuple[str, ...] | None:
    return None if levels is None else tuple(map(str, levels))


def _whole(numbers: Any) -> tuple[int, ...]:
    return tuple(map(int, numbers))


def _level(value: object, levels: tuple[str, ...], name: str) -> int:
    found = find(value, levels)
    if len(found) != 1:
        raise DataError(
            f"{quoted(value)} is not a category of {quoted(name)}, which was fitted with "
            f"{listed(levels)}.{suggestion(value, levels)}"
        )
    return found[0]


def _number(name: str, value: Any) -> float:
    try:
        number = float(value) if isinstance(value, numbers.Number | str | np.bool_) else np.nan  # type: ignore[arg-type]
    except (ValueError, TypeError):
        number = np.nan
    if not np.isfinite(number):
        raise DataError(f"The covariate {quoted(name)} needs a number, not {quoted(value)}.")
    return number


def columns_at(
    terms: Terms, fixed: Floats, values: Mapping[str, Any], rows: Ints, times: Floats
) -> Floats:
    """Give the design's scaled columns, [times, columns], each time with its own row.

    ``fixed`` [rows, columns] has the products that do not change, and is NaN where a column cannot
    matter. ``values`` has the covariates that share a factor with the clock.
    """
    raw = fixed[rows]
    matters = ~np.isnan(raw)
    for position in terms.timed:
        factor = terms.factors[position]
        columns, parts = terms.columns_with(position)
        needed = matters[:, columns].any(axis=1)
        if needed.any():
            names = set(factor.expression.variables) - {CLOCK}
            given = {name: values[name][rows[needed]] for name in names}
            matrix = factor.matrix(given | {CLOCK: times[needed]}, timed=True)
            with np.errstate(invalid="ignore"):
                raw[np.ix_(needed, np.array(columns))] *= matrix[:, parts]
    return np.where(matters, (raw - terms.centre) / terms.spread, 0.0)


@dataclass(frozen=True, eq=False)
class Profile:
    """Some subjects' rows of the design as functions of time, and their ``shares`` of a mean."""

    terms: Terms
    fixed: Floats
    values: Mapping[str, Any]
    shares: Floats
    # For one subject whose covariates change: the times after which each later row holds.
    changes: Floats | None = None

    @classmethod
    def of(cls, terms: Terms, values: Mapping[Any, Any] | None) -> "Profile":
        """Give one subject. With no values, each term's fixed part is at its mean."""
        if values is None:
            return cls(terms, terms.mean_row[None], terms.as_columns(terms.typical), np.ones(1))
        given = terms.match(values)
        return cls(terms, terms.fixed_parts(given), given, np.ones(1))

    @property
    def seen_until(self) -> float:
        """The time at which the mean subject passes the last date or age that anybody lived to."""
        each = (last - self.values[name] for name, last in self.terms.latest.items())
        return min(
            (float(np.average(x, weights=np.resize(self.shares, len(x)))) for x in each),
            default=np.inf,
        )

    def take(self, subjects: Ints | slice) -> "Profile":
        if self.changes is not None:
            return self
        values = {name: column[subjects] for name, column in self.values.items()}
        return Profile(self.terms, self.fixed[subjects], values, self.shares[subjects])

    def at(self, rows: Ints, times: Floats) -> Floats:
        """Give the scaled columns of some rows, each at its own time."""
        return columns_at(self.terms, self.fixed, self.values, rows, times)

    def of_each(self, times: Floats) -> Floats:
        """Give the scaled columns, [times, subjects, columns]."""
        count = len(self.shares)
        rows = np.tile(np.arange(count), len(times))
        each = times.repeat(count)
        if self.changes is not None:
            rows = np.searchsorted(self.changes, times)
        columns = self.at(rows, each)
        # The log of time is infinite at 0, which an integral from 0 never asks for.
        if (wrong := np.argwhere(~np.isfinite(columns) & (each != 0)[:, None])).size:
            row, column = wrong[0]
            raise NoValueError(
                f"The term {quoted(self.terms.columns[column].name)} is not a finite number for "
                f"these values at time {each[row]:g}."
            )
        return columns.reshape(len(times), count, columns.shape[1])
