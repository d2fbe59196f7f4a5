"""Whether one fit is a special case of another, as a likelihood-ratio test needs."""

import numpy as np

from jaxmsm.data.panel import at_risk
from jaxmsm.design.matrix import Design
from jaxmsm.errors import DataError, ModelError
from jaxmsm.results.criteria import require_same_data
from jaxmsm.results.effects import Effects
from jaxmsm.results.fit import Fit

_ROWS_CHECKED = 20_000


def nesting(smaller: Fit, larger: Fit) -> tuple[int, float, bool, int]:
    """Refuse fits that are not nested.

    Give the difference in their free parameters, the factor by which their likelihood ratio varies
    more than chi-squared, whether both are at a maximum, and how many of the added parameters are
    variances or shares, whose value of zero is on the boundary.
    """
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
    inflation = _inflation(smaller._effects, larger._effects)
    return (
        df,
        inflation,
        smaller._at_maximum and larger._at_maximum,
        smaller._at_boundary_within(larger),
    )


def _check_comparable(smaller: Fit, larger: Fit) -> None:
    if smaller._likelihood_type != larger._likelihood_type:
        raise ModelError(
            f"A {smaller._likelihood_type} fit and a {larger._likelihood_type} one have no "
            "chi-squared test between them. Compare their curves, or their goodness_of_fit."
        )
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
    smaller._require_within(larger)
    if smaller._sample.fingerprint != larger._sample.fingerprint:
        raise DataError(
            f"The fits are to different data ({smaller.n_subjects:,} and {larger.n_subjects:,} "
            "subjects), so their likelihoods cannot be compared. Fit both to the same visits and "
            "weights, leaving out of both any subject with a missing covariate."
        )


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
    span, wanted = np.hstack([baselines, patterns(larger._design)]), patterns(smaller._design)
    # An effect that is fixed at zero is none.
    absent = (np.array(smaller._effects.status) == "fixed") & (np.abs(smaller._effects.beta) < 1e-9)
    wanted = wanted * ~absent
    return bool(np.abs(wanted - span @ np.linalg.lstsq(span, wanted)[0]).max() < 1e-6)


def _inflation(smaller: Effects, larger: Effects) -> float:
    """The first-order correction of Rao and Scott (1984), from the terms that are added."""
    if larger.terms is None or not larger.inflation:
        return 1.0
    shared = {row[1:] for row in ([] if smaller.terms is None else smaller.terms.rows())}
    added = {row[0] for row in larger.terms.rows() if row[1:] not in shared}
    # A test of whether terms share a coefficient adds no name.
    return float(np.mean([larger.inflation[j] for j in added] or larger.inflation))
