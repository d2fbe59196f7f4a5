"""Whether one fit is a special case of another, as a likelihood-ratio test needs."""

from itertools import compress
from typing import Any, NamedTuple, cast

import numpy as np

from jaxmsm.data.panel import at_risk
from jaxmsm.design.matrix import Design
from jaxmsm.errors import DataError, ModelError
from jaxmsm.process.family import Family
from jaxmsm.process.part import is_zero, not_nested
from jaxmsm.process.process import Process
from jaxmsm.process.roles import Latent
from jaxmsm.results.at_maximum import maximum_of
from jaxmsm.results.criteria import require_same_data
from jaxmsm.results.effects import Effects
from jaxmsm.results.fit import Fit
from jaxmsm.results.jumps_frailty import WithFrailty
from jaxmsm.results.maximum import Maximum
from jaxmsm.results.nonparametric import NonparametricFit

_ROWS_CHECKED = 20_000


class Nesting(NamedTuple):
    """What a likelihood-ratio test needs to know of two nested fits.

    Attributes
    ----------
    df
        The difference in their free parameters.
    inflation
        The factor by which their likelihood ratio varies more than chi-squared.
    on_boundary
        How many of the added parameters are variances or shares, which are zero in the smaller.
    """

    df: int
    inflation: float
    on_boundary: int


def nesting(smaller: Fit, larger: Fit) -> Nesting:
    """Compare two fits, and refuse them if they are not nested."""
    _check_comparable(smaller, larger)
    df = larger._n_parameters - smaller._n_parameters
    if df <= 0:
        raise ModelError(
            f"The second fit must have more parameters than the first, and has "
            f"{larger._n_parameters} against {smaller._n_parameters}. Give the smaller fit first."
        )
    if not _terms_nested(smaller, larger):
        raise ModelError(
            "The fits are not nested: the first has a covariate effect that the second cannot "
            "express. Give the larger fit every term of the smaller."
        )
    on_boundary = 0
    if isinstance(larger, WithFrailty):
        on_boundary = _added_frailty(smaller._process.random_effect, larger._process.random_effect)
    elif not larger._process.markov:
        on_boundary = _on_boundary(maximum_of(smaller), maximum_of(larger))
    return Nesting(df, _inflation(smaller._effects, larger._effects), on_boundary)


def _check_comparable(smaller: Fit, larger: Fit) -> None:
    if smaller._likelihood_type != larger._likelihood_type:
        raise ModelError(
            f"A {smaller._likelihood_type} fit and a {larger._likelihood_type} one have no "
            "chi-squared test between them. Compare their curves, or their goodness_of_fit."
        )
    if smaller._sample.imputations or larger._sample.imputations:
        raise ModelError("A pooled fit has no likelihood ratio. Use wald_test.")
    require_same_data(smaller._other_data, larger._other_data)
    if smaller._sample.robust or larger._sample.robust:
        raise ModelError(
            "With sampling weights or clusters, the likelihood ratio is not chi-squared. Use the "
            "robust Wald tests in coefficients(), or wald_test for several terms. In continuous "
            "time, aic is corrected too."
        )
    if smaller._penalised or larger._penalised:
        raise ModelError(
            "A penalised fit, as fit_smooth and `priors` give, has no chi-squared test. Compare "
            "the fits' aic, or use wald_test."
        )
    one, other = smaller.model, larger.model
    if one.transitions != other.transitions or set(one.exact) != set(other.exact):
        raise ModelError(
            "The fits have different models. Give both the same transitions, in the same order, "
            "and the same exactly observed states."
        )
    if smaller._first_state != larger._first_state:
        raise ModelError(
            "One likelihood includes the first visits, and the other does not. Give both fits the "
            "same first_state."
        )
    if smaller._process.beginning != larger._process.beginning:
        raise ModelError(
            "The fits are not nested. Give both the same `began`, or compare their aic."
        )
    if smaller._strata != larger._strata:
        raise ModelError(
            "The fits have different strata, and no chi-squared test compares free baselines. Give "
            "both the same `strata`. To compare the strata themselves, use contrast."
        )
    if isinstance(smaller._each[0], NonparametricFit):
        for pair in zip(smaller._each, larger._each, strict=True):
            _require_same_baseline(*cast(tuple[NonparametricFit, NonparametricFit], pair))
    elif smaller._n_parameters < larger._n_parameters:
        _require_shapes_within(smaller._process, larger._process, smaller._sample.span)
        _require_parts_within(maximum_of(smaller), maximum_of(larger))
    if smaller._sample.fingerprint != larger._sample.fingerprint:
        raise DataError(
            f"The fits are to different data ({smaller.n_subjects:,} and {larger.n_subjects:,} "
            "subjects), so their likelihoods cannot be compared. Fit both to the same visits and "
            "weights, leaving out of both any subject with a missing covariate."
        )


def _require_same_baseline(smaller: NonparametricFit, larger: NonparametricFit) -> None:
    if not np.array_equal(smaller.times, larger.times):
        raise ModelError("The fits are on different grids. Give both the same substeps.")
    if bool(smaller._ties) != bool(larger._ties):
        raise ModelError(
            "One fit ties the origins of dated entries and the other does not. An untied fit "
            "has a free jump for each origin at each date, so its gain grows with the study "
            "and is not chi-squared. Give both the same share_knots."
        )
    if smaller._ties != larger._ties:
        raise ModelError(
            "The fits tie the origins of dated entries at different knots, so their baselines "
            "differ. Give both the same share_knots."
        )


def _require_shapes_within(few: Process, many: Process, span: tuple[float, float]) -> None:
    """Refuse a baseline whose shape in time the larger model's cannot take."""
    first, second = families = few.family, many.family
    if not all(isinstance(family, Family) for family in families):
        return
    if first.constant and second.constant and not set(first.breaks) <= set(second.breaks):
        raise ModelError(
            "The fits are not nested: the first has a cut that the second lacks. Give the "
            "larger fit every cut of the smaller."
        )
    times = np.linspace(*span, 1001)[1:]
    for k, (source, target) in enumerate(few.model.transitions):
        basis, wider = (family.basis_of(k, times)[0] for family in families)
        if _outside(basis, wider) > 1e-9:
            raise ModelError(
                "The fits are not nested: the second cannot take the shape in time that "
                f"the first gives {source}->{target}. Compare their aic."
            )


def _require_parts_within(smaller: Maximum, larger: Maximum) -> None:
    """Refuse further parts that the larger model lacks, and constraints that only it has."""
    few, many = smaller.process, larger.process
    of_kind = {part.kind: part for part in few.parts}
    for part in many.parts:
        part.require_contains(of_kind.get(part.kind))
    for part, _, rows in few.further:
        if not set(few.keys[rows]) <= set(many.keys):
            raise not_nested(part)
    if name := larger.constraints.broken_by(dict(zip(few.keys, smaller.links, strict=True))):
        raise ModelError(
            f'The fits are not nested: the second has a constraint on "{name}" that the first '
            "lacks. Give the smaller fit every constraint of the larger."
        )


def _on_boundary(smaller: Maximum, larger: Maximum) -> int:
    """Count the variances and shares of the larger model that are zero in the smaller."""
    at_zero = smaller.constraints.is_fixed & is_zero(smaller.links)
    present, count = set(compress(smaller.process.keys, ~at_zero)), 0
    for part, positions, rows in larger.process.further:
        free = larger.constraints.free[positions]
        first = larger.process.parameters[rows.start]
        added = (first.role, first.name) not in present
        if isinstance(part, Latent) and free[0] and first.period >= 0 and added:
            if free[1:].any():
                raise ModelError(
                    f'If "{first.name}" is zero, the other parameters of that part have no '
                    "meaning, and the likelihood ratio is not chi-squared. Test it without them "
                    "first."
                )
            count += 1
    return count


def _added_frailty(smaller: Any, larger: Any) -> int:
    """Give 1 if only the larger of two non-parametric fits has a frailty, whose variance is new."""
    if larger is None:
        if smaller is not None:
            raise not_nested(smaller)
        return 0
    larger.require_contains(smaller)
    if smaller is None and larger.loads.shape[1] > 1:
        raise ModelError(
            "With no variance the frailty's loadings have no meaning, and the likelihood ratio is "
            "not chi-squared. Test it without them first."
        )
    return int(smaller is None)


def _terms_nested(smaller: Fit, larger: Fit) -> bool:
    """Say whether each effect of `smaller` is a combination of those of `larger`."""
    few, many = smaller._effects.terms, larger._effects.terms
    if few is None or not few.n_coefficients:
        return True
    if many is not None and not many.proportional:
        return True
    if many is None or not many.n_coefficients:
        return False
    if smaller._panel is None or smaller._design is None or larger._design is None:
        # Without the data, only the names are left to check.
        return set(few.variables) <= set(many.variables)
    visits, transitions = np.nonzero(at_risk(smaller._panel))
    every = len(visits) // _ROWS_CHECKED + 1
    visits, transitions = visits[::every], transitions[::every]

    def patterns(design: Design) -> np.ndarray:
        """Give what each coefficient adds to the log intensity in each cell at risk."""
        table = np.zeros((len(visits), design.spec.n_coefficients + 1))
        for column, slots in zip(design.matrix.T, design.spec.slots, strict=True):
            table[np.arange(len(visits)), slots[transitions]] += column[visits]
        return table[:, :-1]

    baselines = np.eye(len(smaller.model.transitions))[transitions]
    span = np.hstack([baselines, patterns(larger._design)])
    wanted = patterns(smaller._design)
    # An effect that is fixed at zero is none.
    absent = (smaller._effects.marked("fixed")) & (np.abs(smaller._effects.beta) < 1e-9)
    return _outside(wanted * ~absent, span) < 1e-6


def _inflation(smaller: Effects, larger: Effects) -> float:
    """The first-order correction of Rao and Scott (1984), from the terms that are added."""
    if larger.terms is None or not larger.inflation:
        return 1.0
    shared = {row[1:] for row in ([] if smaller.terms is None else smaller.terms.rows())}
    added = {row[0] for row in larger.terms.rows() if row[1:] not in shared}
    # A test of whether terms share a coefficient adds no name.
    return float(np.mean([larger.inflation[j] for j in added] or larger.inflation))


def _outside(columns: np.ndarray, span: np.ndarray) -> float:
    """Give the most by which some columns differ from any combination of those of ``span``."""
    return float(np.abs(columns - span @ np.linalg.lstsq(span, columns)[0]).max())
