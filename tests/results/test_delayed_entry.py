import numpy as np
import pytest

import jaxmsm
from tests.reference import FILES
from tests.results.fits import frame

LATE = FILES / "late_entry.csv"
MODEL = jaxmsm.Model("well->ill->dead", exact=["ill", "dead"])


def ill(fit, times, start=None):
    return fit.state_probabilities(times, start).query("state == 'ill'")["estimate"].to_numpy()


def test_curves_start_from_those_under_observation():
    np.testing.assert_allclose(ill(jaxmsm.fit(LATE, MODEL), [60, 66]), [0, 0.5], atol=1e-6)
    # One move in 25 years at risk.
    smooth = jaxmsm.fit_piecewise(LATE, MODEL)
    np.testing.assert_allclose(ill(smooth, [60, 66]), [0, 1 - np.exp(-6 / 25)], atol=1e-6)
    assert "start from the 2 subjects under observation at the earliest time, 60" in smooth.notes[0]


@pytest.mark.parametrize("estimator", [jaxmsm.fit, jaxmsm.fit_piecewise])
def test_a_later_start_takes_those_under_observation_then(estimator, tmp_path):
    estimator(LATE, MODEL).save(tmp_path / "a.jaxmsm")
    fit = jaxmsm.load(tmp_path / "a.jaxmsm")
    found = [ill(fit, start, start)[0] for start in (59, 62, 66, 70, 77, 80)]
    np.testing.assert_allclose(found[1:], [0, 1 / 2, 2 / 3, 3 / 4, 3 / 4], atol=1e-6)
    assert found[0] == 0


def test_a_cohort_that_enters_together_keeps_its_first_states_at_any_start():
    table = frame([(0, "well"), (1, "ill"), (4, "ill")], [(0, "ill"), (4, "ill")], n=[3, 1])
    fit = jaxmsm.fit_piecewise(jaxmsm.Visits(table, weights="n", weight_type="frequency"), MODEL)
    assert [ill(fit, start, start)[0] for start in (0, 2)] == [1 / 4, 1 / 4]


def test_each_replicate_starts_from_its_own_earliest_subjects():
    replicates = jaxmsm.bootstrap(jaxmsm.fit_piecewise(LATE, MODEL), 30, seed=0).replicates
    seeds = np.random.SeedSequence(0).spawn(30)
    drawn = np.array([np.random.default_rng(seed).multinomial(4, [1 / 4] * 4) for seed in seeds])
    only_late = drawn[:, :2].sum(axis=1) == 0
    assert only_late.any()
    np.testing.assert_array_equal(ill(replicates, 60), only_late)
