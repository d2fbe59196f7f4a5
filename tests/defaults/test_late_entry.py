"""Under delayed entry, no handful of subjects defines where the curves start."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import jaxmsm
from tests.defaults.studies import UNDATED, case, saved_and_loaded


@cache
def youngest_is_ill():
    return jaxmsm.fit_piecewise(case("youngest_is_ill"), UNDATED)


@pytest.mark.parametrize("start", [None, 60, 60.02])
def test_one_ill_entrant_does_not_make_everyone_ill(start, tmp_path):
    for fit in youngest_is_ill(), saved_and_loaded(youngest_is_ill(), tmp_path):
        well = fit.state_probabilities([65], start).iloc[0]
        assert well["estimate"] == pytest.approx(0.60, abs=0.05)
        assert well["ci_lower"] < 0.60 < well["ci_upper"]


def test_the_shares_at_the_start_have_their_binomial_error():
    first = case("youngest_is_ill").drop_duplicates("id")
    early = first[first["time"] <= first["time"].sort_values().iloc[125]]
    share, found = (early["state"] == 1).mean(), youngest_is_ill().state_probabilities(60).iloc[0]
    assert found["estimate"] == pytest.approx(share)
    assert found["std_error"] == pytest.approx(np.sqrt(share * (1 - share) / len(early)))
    assert f"the {len(early)} subjects who entered first" in youngest_is_ill().notes[0]


def test_a_late_start_does_not_rest_on_the_last_subject_left():
    last = pd.DataFrame({"id": -1, "time": [69, 95], "state": 2})
    fit = jaxmsm.fit_piecewise(pd.concat([case("youngest_is_ill"), last]), UNDATED)
    assert fit.state_probabilities(90, 90)["estimate"][0] > 0.3


def test_curves_begin_after_a_collapse_as_the_command_s_do(tmp_path):
    """The first entrant dies before anybody else has entered. Of the others, half die by 70."""
    ends = np.append(61, np.where(np.arange(100) % 2, np.linspace(63, 69, 100), 70))
    table = {"entry": [60] + [62] * 100, "end": ends, "died": ends < 70}
    visits = jaxmsm.Visits.from_events(table, {"dead": ("end", "died")}, entry="entry")
    with pytest.warns(jaxmsm.DataWarning, match="begin later, at start=62"):
        fit = jaxmsm.fit(visits, "at_risk->dead")
    for each in fit, saved_and_loaded(fit, tmp_path):
        assert each.state_probabilities(70)["estimate"][0] == pytest.approx(0.5, abs=1e-5)
        assert each.transition_matrix().iloc[0, 0] == pytest.approx(0.5, abs=1e-5)
    assert fit.transition_matrix(60, 70).iloc[0, 0] == pytest.approx(0, abs=1e-5)
