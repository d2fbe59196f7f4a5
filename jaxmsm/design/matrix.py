"""The design matrix of a panel, and the check that every coefficient can be estimated."""

import hashlib
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxmsm.arrays import Bools, Floats, Ints
from jaxmsm.data.panel import Panel, at_risk
from jaxmsm.design import changes, parsing, smooths
from jaxmsm.design.covariates import (
    as_missing,
    carried_forward,
    categories_of,
    clock_name,
    complete_cases,
    refuse_follow_up_as_time,
    variable,
)
from jaxmsm.design.expressions import Expression
from jaxmsm.design.jumps import own_jumps
from jaxmsm.design.rows import rows_read
from jaxmsm.design.terms import CLOCK, QUANTILES, Column, Factor, Terms, columns_at
from jaxmsm.errors import DataError, ModelError
from jaxmsm.model.arguments import transition_name
from jaxmsm.model.labels import listed, quoted
from jaxmsm.problems import counted

__all__ = ["Design", "Terms", "build_design", "rebuild_design"]


@dataclass(frozen=True, eq=False)
class Design:
    """Covariates as numbers.

    Attributes
    ----------
    matrix : float [visits, columns]
        Centred and scaled. A row holds until the subject's next visit, or, if terms change with
        time, at its `sample_times`. An entry is 0 where it cannot matter, as at a last visit
        or where the subject is at risk of none of the column's transitions.
    spec : Terms
    fixed, values
        If terms change with time, what `columns_at` computes them from.
    """

    matrix: Floats
    spec: Terms
    fixed: Floats | None = None
    values: Mapping[str, Any] = field(default_factory=dict)

    def fingerprint(self) -> str:
        """Give a SHA-256 of the matrix, in single precision so that machines agree on it."""
        digest = hashlib.sha256(repr(self.matrix.shape).encode())
        digest.update((np.round(self.matrix, 6) + 0.0).astype("<f4").tobytes())
        return digest.hexdigest()

    def at(self, times: Floats, visit: Ints) -> Floats:
        """Give [columns, nodes or 1, steps], at times [nodes, steps] after each step's visit."""
        if self.fixed is None:
            return self.matrix[visit].T[:, None]
        rows = np.tile(visit, len(times))
        columns = columns_at(self.spec, self.fixed, self.values, rows, times.ravel())
        return columns.T.reshape(columns.shape[1], *times.shape)

    def jumps(self, visit: Ints, left: Floats, right: Floats) -> tuple[Ints, Floats]:
        """Give the stretch and the time of each jump of a subject's own, as `own_jumps` does."""
        return own_jumps(self.spec, self.values, visit, left, right)

    @property
    def breaks(self) -> Floats:
        """The times after last visits at which some subject's covariates change."""
        return np.zeros(0)

    def signature(self, visit: Ints) -> list[Any]:
        """Give arrays that all agree at two visits only if the visits' covariates do."""
        rows = self.matrix if self.fixed is None else self.fixed
        return [*rows[visit].T, *(column[visit] for column in self.values.values())]


def build_design(
    panel: Panel,
    covariates: Any,
    *,
    shared: Any = None,
    missing: str = "raise",
    trends: Sequence[Collection[str]] | None = None,
    proportional: bool = True,
    plain: bool = False,
    others: Mapping[str, str] | None = None,
) -> tuple[Panel, Design]:
    """Give the panel to fit, and its design for a formula or for a dict of formulas.

    An estimator whose formulas may use the time gives ``trends``: for each transition, the terms in
    time that its baseline has already. One that is ``plain`` takes no offset and no penalty.
    ``others`` has the keys that the model's further parts take, each with the rows that it reads.
    """
    carries, missing = as_missing(missing)
    others = others or {}
    terms, other_terms, by_name = parsing.parse(covariates, panel.model, others)
    kinds, count = [others[key] for key in other_terms], len(terms)
    clock = clock_name(panel)
    refuse_follow_up_as_time(panel, by_name.values())
    if any(clock in expression.variables for expression in by_name.values()):
        panel, terms = _without_trends(panel, terms, trends)
    for key, formula in other_terms.items():
        used_here = [by_name[name] for term in formula for name in term]
        if any(clock in x.variables or x.is_offset for x in used_here):
            raise ModelError(
                f"The formula for {quoted(key)} cannot have an offset, or the {CLOCK}. To use the "
                "time of each visit, copy it to a column with another name."
            )
    terms = [_with_own_curves(panel, x, by_name) for x in (*terms, *other_terms.values())]
    in_use = {name for formula in terms for term in formula for name in term}
    by_name = {name: expression for name, expression in by_name.items() if name in in_use}
    expressions = list(by_name.values())
    acts = np.array(
        [[any(name in term for term in formula) for formula in terms] for name in by_name]
    )
    needed = acts.reshape(-1, len(terms)).astype(bool) @ rows_read(panel, kinds).T
    if carries:
        named = dict.fromkeys(name for x in expressions for name in x.variables if name != clock)
        panel = carried_forward(panel, named)
    panel, values, needed = complete_cases(panel, expressions, needed, missing, clock)

    variables, ranges, quantiles = {}, {}, {}
    for name, column in values.items():
        users = [i for i, expression in enumerate(expressions) if name in expression.variables]
        declared = all(expressions[i].code.startswith("C(") for i in users)
        rows = np.asarray(needed[users].any(axis=0))
        used = column[rows]
        variables[name] = categories_of(panel, name, used, declared=declared)
        if variables[name] is None and len(used):
            ranges[name] = float(used.min()), float(used.max())
            quantiles[name] = _quantiles(panel, column, rows)
            if any(name in expressions[i].added_to(clock or "") for i in users):
                quantiles[f"{name} + {CLOCK}"] = _quantiles(
                    panel, column + sample_times(panel), rows
                )
    factors = [
        _learn(panel, name, expression, values, rows)
        for (name, expression), rows in zip(by_name.items(), needed, strict=True)
    ]
    of_time = [i for i, expression in enumerate(expressions) if expression.variables == [clock]]
    columns, slots, penalised = parsing.lay_out(
        terms, factors, shared, panel.model, of_time * proportional
    )
    unscaled = np.zeros(len(columns)), np.ones(len(columns))
    more = {
        key: (others[key], tuple(np.flatnonzero(slots[:, k] >= 0).tolist()))
        for k, key in enumerate(other_terms, count)
    }
    spec = Terms(
        variables, tuple(factors), columns, slots[:, :count], *unscaled, proportional,
        ranges=ranges, others=more, penalised=penalised, quantiles=quantiles, carries=carries,
    )  # fmt: skip
    for column in (spec.columns[j] for j in spec.offsets):
        if len(column.parts) > 1 or plain or not proportional:
            raise ModelError(
                f"The term {quoted(column.name)} cannot be fitted. An offset stands by itself in "
                "the formula of fit_piecewise, fit_parametric or fit_smooth."
            )
    for term in penalised:
        if term.formula < count and (plain or not proportional):
            raise ModelError(
                f"The term {quoted(term.name)} needs fit_smooth, fit_parametric or fit_piecewise. "
                "Here a curve has a fixed number of degrees of freedom, as in cr(x, df=4)."
            )

    changing = changes.changing(panel, {name: values[name] for name in spec.for_rates})
    ageing = changes.ageing(panel, {name: values[name] for name in changing})
    spec = replace(spec, changing=changing, ageing=ageing)

    raw, fixed, used = _raw(panel, spec, values, needed)
    centre, spread = _moments(panel, spec, raw, used)
    if proportional:
        spec = replace(spec, centre=centre, spread=spread)
        _require_main_effects_of_time(spec, trends or ())
    if spec.timed or not proportional:
        spec = _with_mean_subject(panel, spec, values, needed, fixed, used)
    design = _design(spec, values, raw, fixed, used)
    check_rank(panel, spec, design.matrix)
    for key, rows in zip(more, rows_read(panel, kinds).T[count:], strict=True):
        _check_other_rank(spec, key, design.matrix[rows])
    notes = [
        f"The covariate {quoted(name)} falls or rises with time, as an age does, and is held from "
        "each visit to the next. So the fit has hazard ratios and intensities, but no "
        "probabilities over a longer time."
        for name in ageing
    ]
    return panel.with_notes(*notes), design


def rebuild_design(panel: Panel, terms: Terms, missing: str = "drop") -> tuple[Panel, Design]:
    """Give the panel and design behind saved terms, without the subjects who lack a covariate."""
    acts = np.zeros((len(terms.factors), terms.acts.shape[1]), dtype=bool)
    for column, formulas in zip(terms.columns, terms.acts, strict=True):
        acts[[factor for factor, _ in column.parts]] |= formulas
    expressions = [factor.expression for factor in terms.factors]
    clock = CLOCK if terms.timed else None
    if terms.carries:
        panel = carried_forward(panel, terms.variables)
    panel, values, needed = complete_cases(
        panel, expressions, acts @ _rows_of(panel, terms).T, missing, clock
    )
    return panel, _design(terms, values, *_raw(panel, terms, values, needed))


def _rows_of(panel: Panel, terms: Terms) -> Bools:
    return rows_read(panel, (rows for rows, _ in terms.others.values()))


def sample_times(panel: Panel) -> Floats:
    """Give a time between each visit and the next, spread evenly over the ways to choose one."""
    shares = np.arange(1, len(panel.time) + 1) * (np.sqrt(5) - 1) / 2 % 1
    gaps = np.diff(panel.time, append=0.0) * ~panel.last
    return panel.time + shares * gaps


def _quantiles(panel: Panel, values: Floats, rows: Bools) -> tuple[float, ...]:
    """Give the `QUANTILES` among subjects, each of whom shares their weight among their rows."""
    subject = panel.subject[rows]
    weights = panel.weights[subject] / np.bincount(subject)[subject]
    return tuple(
        np.quantile(values[rows], QUANTILES, method="inverted_cdf", weights=weights).tolist()
    )


def _without_trends(
    panel: Panel, terms: list[list[parsing.Term]], trends: Sequence[Collection[str]] | None
) -> tuple[Panel, list[list[parsing.Term]]]:
    """Leave out, with a note, the terms in time that a baseline has, as "sex * time" brings one."""
    if trends is None:
        raise ModelError(
            f"The formula names {quoted(CLOCK)}, and this fit's effects are the same at all times. "
            "Its baseline already changes with time. For an effect that does, write "
            f'covariates="x + x:{CLOCK}" in fit_smooth or fit_parametric. Here, for a step at time '
            f'5, give Visits changes={{"time": [0, 5], "late": [0, 1]}}, write "x + x:late", and '
            "predict with that table as the `path`."
        )
    if any(term == (f"s({CLOCK})",) for formula in terms for term in formula):
        raise ModelError(
            f"s({CLOCK}) is the baseline of fit_smooth, so leave it out and use that. For an "
            f"effect that changes with time, write s({CLOCK}, by=x)."
        )
    kept = [
        [term for term in formula if _as_trend(":".join(term)) not in spanned]
        for formula, spanned in zip(terms, trends, strict=True)
    ]
    notes = [
        f"The baseline of {arrow} has the term {quoted(term[0])}, so it has no "
        "coefficient of its own."
        for arrow, formula, left in zip(panel.model._arrows, terms, kept, strict=True)
        for term in formula
        if term not in left
    ]
    return panel.with_notes(*notes), kept


def _with_own_curves(
    panel: Panel, formula: list[parsing.Term], by_name: dict[str, Expression]
) -> list[parsing.Term]:
    """Add s(x) to s(x, by=dose), which only says how the effect of the dose changes with x.

    There is no need if the formula has x without the dose, or if x is the time.
    """
    for term in formula:
        for smooth in (by_name[name] for name in term):
            if smooth.by is None or smooths.are_groups(variable(panel, smooth.by)):
                continue
            curve = smooth.without_by()
            held = ({x for name in other for x in by_name[name].variables} for other in formula)
            has_it = any(x >= {*curve.variables} and smooth.by not in x for x in held)
            if not has_it and curve.variables != [clock_name(panel)]:
                by_name.setdefault(curve.code, curve)
                formula = [(curve.code,), *formula]
    return formula


def _as_trend(term: str) -> str:
    return re.sub(r"\s|n(um)?py?\.", "", term)


def _require_main_effects_of_time(spec: Terms, trends: Sequence[Collection[str]]) -> None:
    """Refuse x:f(time) where the baseline cannot follow f, and x is far from zero.

    Only a subject with x = 0 would have the baseline's shape, so the coefficient would be spent on
    keeping everyone else near it.
    """
    for slots, spanned in zip(spec.slots.T, trends, strict=False):
        present = {
            frozenset(f for f, _ in spec.columns[j].parts) for j in np.flatnonzero(slots >= 0)
        }
        for pair in (
            sorted(term, key=spec.timed.__contains__) for term in present if len(term) == 2
        ):
            x, shape = (spec.factors[f] for f in pair)
            alone = [j for j, column in enumerate(spec.columns) if column.parts == ((pair[0], 0),)]
            if shape.expression.variables != [CLOCK] or pair[1] not in spec.timed or x.levels:
                continue
            follows = frozenset(pair[1:]) in present or _as_trend(shape.name) in spanned
            if (
                alone
                and not follows
                and abs(spec.centre[alone[0]]) > _FAR_FROM_ZERO * spec.spread[alone[0]]
            ):
                raise ModelError(
                    f"The baseline cannot follow {shape.name}, so the coefficient of "
                    f"{x.name}:{shape.name} would depend on where {x.name} has its zero, which is "
                    f"far from the data. Write center({x.name}):{shape.name}, or s({CLOCK}, "
                    f"by={x.name})."
                )


def _learn(
    panel: Panel, name: str, expression: Expression, values: dict[str, Any], rows: Bools
) -> Factor:
    if not rows.any():
        raise DataError(f"Nobody is at risk where {quoted(name)} acts. Remove the term.")
    visits, given = np.flatnonzero(rows), {}
    weights = panel.weights[panel.subject[visits]] / (panel.weights.mean() if panel.sampling else 1)
    if not values.keys() >= set(expression.variables):
        # A spline covers the times that each subject lived through, and one in time alone all.
        ends = [panel.time.min(), panel.time.max()] if expression.variables == [CLOCK] else []
        ends = [] if expression.is_smooth else ends
        left, right = panel.time[visits], panel.time[visits + 1]
        times, shares = [left, right], [1, 1]
        if "bs(" in expression.code or expression.is_smooth:
            # Many may start or finish at one time, which would take the knots. The middles do not.
            times, shares = [left, right, (left + right) / 2], [0, 0, 3]
        given[CLOCK] = np.concatenate([*times, ends])
        small = [min(weights.mean(), 1.0)] * len(ends)
        weights = np.concatenate([*(share * weights for share in shares), small])
        visits = np.append(np.tile(visits, len(times)), visits[: len(ends)])
    factor = Factor.learn(
        name, expression, _part(values, expression, visits) | given, weights, bool(given)
    )
    if factor.levels is not None and factor.width < 2:
        raise DataError(
            f"The term {quoted(name)} is constant: everyone has {listed(factor.levels)}. "
            "Remove it from the formula."
        )
    return factor


def _part(values: dict[str, Any], expression: Expression, rows: Ints | Bools) -> dict[str, Any]:
    return {name: values[name][rows] for name in expression.variables if name in values}


def _raw(
    panel: Panel, spec: Terms, values: dict[str, Any], needed: Bools
) -> tuple[Floats, Floats, Bools]:
    """Give the unscaled columns, their parts that do not change, and where they matter."""
    raw = np.ones((len(panel.time), len(spec.columns)))
    if not spec.columns:
        return raw, raw, raw.astype(bool)
    fixed = raw.copy() if spec.timed else raw
    for position, (factor, rows) in enumerate(zip(spec.factors, needed, strict=True)):
        timed = position in spec.timed
        clock = {CLOCK: sample_times(panel)[rows]} if timed else {}
        matrix = factor.matrix(_part(values, factor.expression, rows) | clock, timed)
        wrong = np.flatnonzero(rows)[~np.isfinite(matrix).all(axis=1)]
        if len(wrong):
            ids = panel.ids[np.unique(panel.subject[wrong])]
            raise DataError(
                f"The term {quoted(factor.name)} is not a finite number for "
                f"{counted(len(ids), 'subject')}: {listed(ids, 5)}. Correct the values or the term."
            )
        columns, parts = spec.columns_with(position)
        raw[np.ix_(rows, columns)] *= matrix[:, parts]
        if spec.timed and not timed:
            fixed[np.ix_(rows, columns)] *= matrix[:, parts]
    return raw, fixed, _rows_of(panel, spec) @ spec.acts.T


def _moments(panel: Panel, spec: Terms, raw: Floats, used: Bools) -> tuple[Floats, Floats]:
    """Give each column's mean and standard deviation. Refuse one that is constant."""
    centre = np.zeros(len(spec.columns))
    spread = np.ones(len(spec.columns))
    for j in np.flatnonzero(used.any(axis=0)):
        x = raw[used[:, j], j]
        weights = panel.weights[panel.subject[used[:, j]]]
        size = np.abs(x).max() or 1.0
        centre[j] = size * np.average(x / size, weights=weights)
        spread[j] = size * np.sqrt(np.average(((x - centre[j]) / size) ** 2, weights=weights))
        if spread[j] <= 1e-13 * size:
            raise DataError(
                f"The term {quoted(spec.columns[j].name)} is constant: it is {x[0]:g} for everyone "
                "at risk. Remove it from the formula."
            )
    for place, column in enumerate(spec.columns):
        for f, k in column.parts:
            if spec.factors[f].expression.is_smooth and spec.factors[f].bends[k][1]:
                spread[place] = _scale_of_bend(spec, column, f, spread)
    return centre, spread


def _scale_of_bend(spec: Terms, column: Column, smooth: int, spread: Floats) -> float:
    """A curve's bends share one scale. It is 1, or that of its line if a number multiplies it."""
    k = dict(column.parts)[smooth]
    line = k - spec.factors[smooth].bends[k][1]
    if all(spec.factors[f].levels for f, _ in column.parts if f != smooth):
        return 1.0
    parts = tuple((f, line if f == smooth else i) for f, i in column.parts)
    return float(spread[[other.parts for other in spec.columns].index(parts)])


def _with_mean_subject(
    panel: Panel, spec: Terms, values: dict[str, Any], needed: Bools, fixed: Floats, used: Bools
) -> Terms:
    weights = panel.weights[panel.subject]
    means = weights @ (fixed * used) / np.where(used.any(axis=0), weights @ used, 1.0)
    typical: dict[str, float | str] = {}
    latest: dict[str, float] = {}
    for position in spec.timed:
        rows = needed[position]
        for name in spec.factors[position].expression.added_to(CLOCK):
            latest[name] = float((values[name] + np.roll(panel.time, -1))[rows].max())
        for name, x in _part(values, spec.factors[position].expression, rows).items():
            if isinstance(x, pd.Categorical):
                typical[name] = x.categories[np.bincount(x.codes, weights[rows]).argmax()]
            else:
                typical[name] = float(np.average(x, weights=weights[rows]))
    return replace(spec, means=means, typical=typical, latest=latest)


def _design(spec: Terms, values: dict[str, Any], raw: Floats, fixed: Floats, used: Bools) -> Design:
    matrix = np.where(used, (raw - spec.centre) / spec.spread, 0.0)
    if not spec.timed:
        return Design(matrix, spec)
    within = {name: values[name] for name in spec.typical}
    return Design(matrix, spec, np.where(used, fixed, np.nan), within)


# In standard deviations. A column of zeros and ones is within it, unless over 80% are ones.
_FAR_FROM_ZERO = 2.0
# A column counts as a combination of others when this share of its length is left, as in R's lm.
_COLLINEAR = 1e-7


def check_rank(panel: Panel, spec: Terms, matrix: Floats) -> None:
    """Refuse a coefficient that the baselines and the other coefficients can stand in for."""
    # An offset's coefficient is not estimated, and a penalty settles those that it shrinks.
    settled = spec.shrunk[:, : spec.slots.shape[1]]
    settled[spec.offsets] = True
    if settled.any():
        slots = np.where(settled, -1, spec.slots)
        slots[slots >= 0] = np.unique(slots[slots >= 0], return_inverse=True)[1]
        spec = replace(spec, slots=slots)
    if not spec.n_coefficients:
        return
    blocks = []
    for slots, rows in zip(spec.slots.T, at_risk(panel).T, strict=True):
        if rows.any() and (slots >= 0).any():
            x = matrix[np.ix_(rows, slots >= 0)]
            # The triangle of a QR has the lengths and angles of the columns, in a few rows.
            triangle = np.linalg.qr((x - x.mean(axis=0)) / np.sqrt(len(x)), mode="r")
            blocks.append(np.zeros((len(triangle), spec.n_coefficients)))
            blocks[-1][:, slots[slots >= 0]] = triangle
    stacked = np.vstack([*blocks, np.zeros((spec.n_coefficients,) * 2)])
    lengths = np.linalg.norm(stacked, axis=0)
    left = np.abs(np.diag(np.linalg.qr(stacked, mode="r")))
    flat = lengths < 1e-10
    lost = np.flatnonzero(flat | (left < _COLLINEAR * lengths))
    if not len(lost):
        return
    bad = int(lost[0])
    names = {slot: name for slot, _, name in spec.rows()}
    where = [transition_name(panel.model, t) for slot, t, _ in spec.rows() if slot == bad]
    if flat[bad]:
        cause = "is constant"
    else:
        share = np.linalg.lstsq(stacked[:, :bad], stacked[:, bad])[0] * lengths[:bad]
        others = dict.fromkeys(
            names[int(k)] for k in np.flatnonzero(abs(share) > 1e-5 * lengths[bad])
        )
        cause = f"is collinear with {listed(others)}"
    raise DataError(
        f"The term {quoted(names[bad])} {cause} among those at risk of "
        f"{' and '.join(where)}, so its effect there cannot be estimated. "
        "Remove a term, merge categories, or give each transition its own formula."
    )


def _check_other_rank(spec: Terms, key: str, rows: Floats) -> None:
    """Refuse a constant or collinear term in a further part's formula, on the rows it reads."""
    shrunk = spec.shrunk[:, spec.slots.shape[1] + list(spec.others).index(key)]
    columns = np.flatnonzero(spec.used_by(key) & ~shrunk)
    x = np.vstack([rows[:, columns] - rows[:, columns].mean(axis=0), np.zeros((len(columns),) * 2)])
    left = np.abs(np.diag(np.linalg.qr(x, mode="r")))
    for j in columns[left <= _COLLINEAR * np.linalg.norm(rows[:, columns], axis=0)][:1]:
        raise DataError(
            f"The term {quoted(spec.columns[j].name)} is constant, or collinear with others, on "
            f"the rows that {quoted(key)} reads. Remove a term, or merge categories."
        )


def effective_clusters(panel: Panel, design: Design, clusters: Ints) -> Floats:
    """Give the effective number of clusters behind each coefficient.

    A coefficient is told by what is left of its column, once the baselines and the other columns
    are taken out. If the clusters have the shares s of that remainder's sum of squares, their
    effective number is 1 / sum of s^2.
    """
    spec, size = design.spec, design.spec.n_coefficients
    gaps = np.diff(np.clip(panel.time, *panel.span), append=0.0)
    blocks, total = [], np.zeros((size, size))
    for slots, rows in zip(spec.slots.T, at_risk(panel).T, strict=True):
        weights = (panel.weights[panel.subject] * gaps)[rows]
        if weights.any() and (acting := slots >= 0).any():
            x = design.matrix[np.ix_(rows, acting)]
            x = (x - np.average(x, 0, weights)) * np.sqrt(weights)[:, None]
            total[np.ix_(slots[acting], slots[acting])] += x.T @ x
            blocks.append((x, slots[acting], clusters[panel.subject[rows]]))
    inverse = np.linalg.pinv(total, hermitian=True)
    squares = np.zeros((clusters.max() + 1, size))
    for x, slots, cluster_of_row in blocks:
        np.add.at(squares, cluster_of_row, (x @ inverse[slots]) ** 2)
    return squares.sum(axis=0) ** 2 / ((squares**2).sum(axis=0) + 1e-300)
