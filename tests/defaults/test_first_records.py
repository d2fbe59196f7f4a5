"""Under misclassification, first records that differ are as fallible as any others."""

import pytest

import jaxmsm
from jaxmsm import Visits
from jaxmsm.data.building import build_panel
from tests.defaults.studies import case, saved_and_loaded

MODEL = jaxmsm.Model("1->2", misclassification="1<->2")


def test_the_first_state_is_estimated_where_first_records_differ(tmp_path):
    table = case("fallible_first_test")
    fit, known = (jaxmsm.fit_piecewise(table, MODEL, first_state=x) for x in (None, "known"))
    assert fit.misclassification()["estimate"][1] == pytest.approx(0.14, abs=0.01)
    assert known.misclassification()["estimate"][1] == pytest.approx(0.26, abs=0.01)
    each = jaxmsm.log_likelihoods(saved_and_loaded(fit, tmp_path), table)
    assert each.sum() == pytest.approx(fit.log_likelihood)


def test_first_records_stand_where_they_agree_or_cannot_be_wrong():
    table = case("fallible_first_test")
    all_well = table[table.groupby("id")["state"].transform("first") == 1]
    assert not build_panel(all_well, MODEL).estimates_first
    checked = Visits(table.assign(sure=~table["id"].duplicated()), true_state="sure")
    assert not build_panel(checked, MODEL).estimates_first
    rows = {"id": [1, 1, 2, 2], "time": [0, 1, 0, 1], "state": [1, 4, 2, 3]}
    late_errors = jaxmsm.Model("1->2->3->4", misclassification="3<->4")
    assert not build_panel(rows, late_errors).estimates_first
