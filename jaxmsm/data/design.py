"""Design matrices for proportional hazards, shared by the estimators that take covariates."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from jaxmsm.arrays import Bools, Floats
from jaxmsm.data.covariates import categories_of, variable
from jaxmsm.data.panel import Panel
from jaxmsm.data.paths import moves
from jaxmsm.errors import DataError
from jaxmsm.formulas import parsing
from jaxmsm.formulas.expressions import Expression
from jaxmsm.formulas.terms import Column, Factor, Terms
from jaxmsm.model.labels import listed, quoted
from jaxmsm.problems import counted

__all__ = ["Design", "Terms", "build_design", "rebuild_design"]

# A column counts as a combination of others when this share of its length is left, as in R's lm.
_COLLINEAR = 1e-7


@dataclass(frozen=True, eq=False)
class Design:
    """Covariates as numbers.

    Attributes
    ----------
    matrix : float [visits, columns]
        Centred and scaled. A row holds until the subject's next visit. An entry is 0 where it
        cannot matter: at last visits, and where the subject is at risk of none of the column's
        transitions.
    spec : Terms
    """

    matrix: Floats
    spec: Terms

    def fingerprint(self) -> str:
        """Give a SHA-256 of the matrix, in single precision so that machines agree on it."""
        digest = hashlib.sha256(repr(self.matrix.shape).encode())
        digest.update((np.round(self.matrix, 6) + 0.0).astype("<f4").tobytes())
        return digest.hexdigest()


def build_design(
    panel: Panel, covariates: Any, *, shared: Any = None, missing: str = "raise"
) -> tuple[Panel, Design]:
    """Give the panel to fit, and its design for a formula or for a dict of formulas."""
    if missing not in ("raise", "drop"):
        raise ValueError(f'missing is "raise" or "drop", not {missing!r}.')
    terms, by_name = parsing.parse(covariates, panel.model)
    expressions = list(by_name.values())
    acts = np.array([[any(name in term for term in own) for own in terms] for name in by_name])
    panel, values, needed = _complete(panel, expressions, acts, missing)

    variables = {}
    for name, column in values.items():
        users = [i for i, expression in enumerate(expressions) if name in expression.variables]
        declared = all(expressions[i].code.startswith("C(") for i in users)
        used = column[needed[users].any(axis=0)]
        variables[name] = categories_of(panel, name, used, declared=declared)
    factors = []
    for (name, expression), rows in zip(by_name.items(), needed, strict=True):
        if not rows.any():
            raise DataError(f"Nobody is at risk where {quoted(name)} acts. Remove the term.")
        weights = panel.weights[panel.subject[rows]]
        factors.append(Factor.learn(name, expression, _part(values, expression, rows), weights))
        if factors[-1].levels is not None and factors[-1].width < 2:
            raise DataError(
                f"The term {quoted(name)} is constant: everyone has "
                f"{listed(factors[-1].levels or ())}. Remove it from the formula."
            )
    columns, slots = parsing.lay_out(terms, factors, shared, panel.model)

    raw, used = _raw(panel, values, factors, needed, columns, slots >= 0)
    centre, spread = np.zeros(len(columns)), np.ones(len(columns))
    for j in np.flatnonzero(used.any(axis=0)):
        x, weights = raw[used[:, j], j], panel.weights[panel.subject[used[:, j]]]
        size = np.abs(x).max() or 1.0
        centre[j] = size * np.average(x / size, weights=weights)
        spread[j] = size * np.sqrt(np.average(((x - centre[j]) / size) ** 2, weights=weights))
        if spread[j] <= 1e-13 * size:
            raise DataError(
                f"The term {quoted(columns[j].name)} is constant: it is {x[0]:g} for everyone at "
                "risk. Remove it from the formula."
            )
    spec = Terms(variables, tuple(factors), columns, slots, centre, spread)
    design = Design(np.where(used, (raw - centre) / spread, 0.0), spec)
    _check_rank(panel, design)
    return panel, design


def rebuild_design(panel: Panel, terms: Terms) -> tuple[Panel, Design]:
    """Give the panel and design behind saved terms, without the subjects who lack a covariate."""
    acts = np.zeros((len(terms.factors), terms.slots.shape[1]), dtype=bool)
    for column, slots in zip(terms.columns, terms.slots, strict=True):
        acts[[factor for factor, _ in column.parts]] |= slots >= 0
    expressions = [factor.expression for factor in terms.factors]
    panel, values, needed = _complete(panel, expressions, acts, "drop")
    raw, used = _raw(panel, values, terms.factors, needed, terms.columns, terms.slots >= 0)
    return panel, Design(np.where(used, (raw - terms.centre) / terms.spread, 0.0), terms)


def at_risk(panel: Panel) -> Bools:
    """Tell, [visits, transitions], whether the subject may be at risk before the next visit."""
    model = panel.model
    unseen, entering = moves(model)
    before, after = panel.states[:-1], panel.states[1:]
    ahead = np.where(panel.exact[1:, None], after @ entering.T, after @ unseen.T)
    between = (before @ unseen) & ahead & (panel.subject[:-1] == panel.subject[1:])[:, None]
    return np.pad(between[:, model.sources], ((0, 1), (0, 0)))


def _complete(
    panel: Panel, expressions: list[Expression], acts: Bools, missing: str
) -> tuple[Panel, dict[str, Any], Bools]:
    """Deal with missing values. Give also each covariate, and the visits that need each factor."""
    if not expressions:
        return panel, {}, np.zeros((0, len(panel.time)), dtype=bool)
    names = dict.fromkeys(name for expression in expressions for name in expression.variables)
    values = {name: variable(panel, name) for name in names}
    needed = acts @ at_risk(panel).T
    lacking = {name: np.zeros(len(panel.ids), dtype=bool) for name in names}
    for expression, rows in zip(expressions, needed, strict=True):
        for name in expression.variables:
            lacking[name][panel.subject[rows & pd.isna(values[name])]] = True
    drop = np.any(list(lacking.values()), axis=0)
    if not drop.any():
        return panel, values, needed
    count = int(drop.sum())
    which = ", ".join(f"{quoted(name)}: {x.sum():,}" for name, x in lacking.items() if x.any())
    if missing == "raise" or drop.all():
        remedy = 'pass missing="drop" (in the command, --missing drop) to leave them out'
        raise DataError(
            f"A covariate is missing for {counted(count, 'subject')} of {len(drop):,} ({which}), "
            f"namely {listed(panel.ids[drop], 5)}. Give a value at every visit but the last, or "
            f"{'remove the term' if drop.all() else remedy}."
        )
    visits = ~drop[panel.subject]
    note = f"Left out {counted(count, 'subject')} with a missing covariate ({which})."
    panel = replace(
        panel.select(~drop),
        notes=(*panel.notes, note),
        counts=panel.counts | {"missing_covariate": count},
    )
    return panel, {name: column[visits] for name, column in values.items()}, needed[:, visits]


def _part(values: dict[str, Any], expression: Expression, rows: Bools) -> dict[str, Any]:
    return {name: values[name][rows] for name in expression.variables}


def _raw(
    panel: Panel,
    values: dict[str, Any],
    factors: Sequence[Factor],
    needed: Bools,
    columns: Sequence[Column],
    acts: Bools,
) -> tuple[Floats, Bools]:
    """Give the columns in the user's units, and where each matters."""
    raw = np.ones((len(panel.time), len(columns)))
    if not columns:
        return raw, raw.astype(bool)
    for position, (factor, rows) in enumerate(zip(factors, needed, strict=True)):
        matrix = factor.matrix(_part(values, factor.expression, rows))
        wrong = np.flatnonzero(rows)[~np.isfinite(matrix).all(axis=1)]
        if len(wrong):
            ids = panel.ids[np.unique(panel.subject[wrong])]
            raise DataError(
                f"The term {quoted(factor.name)} is not a finite number for "
                f"{counted(len(ids), 'subject')}: {listed(ids, 5)}. Correct the values or the term."
            )
        for j, column in enumerate(columns):
            if (part := dict(column.parts).get(position)) is not None:
                raw[rows, j] *= matrix[:, part]
    return raw, at_risk(panel) @ acts.T


def _check_rank(panel: Panel, design: Design) -> None:
    """Refuse a coefficient that the baselines and the other coefficients can stand in for."""
    spec = design.spec
    if not spec.n_coefficients:
        return
    blocks = []
    for slots, rows in zip(spec.slots.T, at_risk(panel).T, strict=True):
        if rows.any() and (slots >= 0).any():
            x = design.matrix[np.ix_(rows, slots >= 0)]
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
    bad, names = int(lost[0]), {slot: name for slot, _, name in spec.rows()}
    where = [panel.model.transitions[t] for slot, t, _ in spec.rows() if slot == bad]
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
        f"{' and '.join(f'{a}->{b}' for a, b in where)}, so its effect there cannot be estimated. "
        "Remove a term, merge categories, or give each transition its own formula."
    )
