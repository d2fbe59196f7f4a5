"""The second-order check, where the answer is known."""

import pandas as pd
import pytest

import jaxmsm
from tests.reference import CASES, ILLNESS_DEATH, study

pytestmark = pytest.mark.slow


def check(subjects, model, **options):
    rows = [(i, time, state) for i, seen in enumerate(subjects) for time, state in seen.items()]
    visits = pd.DataFrame(rows, columns=["id", "time", "state"])
    found = jaxmsm.uniqueness(jaxmsm.fit(visits, model, starts=1, **options))
    return found, [tuple(row) for row in found.table().to_numpy()]


def test_a_multinomial_is_unique():
    found, rows = check([{0: 1, 1: end} for end in (1, 2, 3, 3)], "1->2, 1->3")
    assert (found.unique, rows) == (True, [])
    assert found.least_curvature > 0.5


def test_overlapping_intervals_leave_only_the_place_open():
    # The events lie in (0, 5], (1, 4] and (2, 6]. The last subject's visit at 3 makes two bins.
    subjects = [{0: 1, 5: 2}, {0: 1, 1: 1, 4: 2}, {0: 1, 2: 1, 6: 2}, {0: 1, 3: 1, 7: 1}]
    found, rows = check(subjects, "1->2")
    assert (found.unique, rows) == (True, [(1, 2, 2, 4, "placement")])


def test_nobody_at_risk_is_named_with_its_period():
    found, rows = check([{0: 1, 1: 2}, {0: 1, 1: 1}, {3: 1, 4: 2}, {3: 1, 4: 1}], "1->2")
    assert (found.unique, found.unique_where_at_risk) == (False, True)
    assert rows == [(1, 2, 1, 3, "nobody_at_risk")]


def test_a_death_at_the_one_visit_may_have_passed_through_illness():
    found, rows = check([{0: 1, 1: end} for end in (1, 1, 2, 3, 3)], ILLNESS_DEATH, substeps=2)
    assert not found.unique_where_at_risk
    assert {row[:2] for row in rows if row[4] == "undetermined"} == {(1, 2), (1, 3), (2, 3)}
    assert "NOT locally unique" in found.summary()


def test_an_ordinary_study_is_unique_where_somebody_is_at_risk():
    fit = jaxmsm.fit(*study(CASES["scenario2_n100"]), starts=1)
    assert jaxmsm.uniqueness(fit).unique_where_at_risk


def test_a_fit_at_no_maximum_is_refused():
    fit = jaxmsm.fit(*study(CASES["scenario2_n100"]), method="multinomial", tol=0.1)
    with pytest.raises(ValueError, match="init=fit"):
        jaxmsm.uniqueness(fit)
