"""Small studies, in which moves are rare and estimates run to zero or to infinity."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import expm

import jaxmsm
from tests.reference import FILES
from tests.results.fits import ILLNESS_DEATH, frame

pytestmark = pytest.mark.slow

EXACT = jaxmsm.Model("1->2", exact=[2])
INTERVAL = ["std_error", "ci_lower", "ci_upper"]


def test_marks_that_look_like_whole_paths_are_refused():
    visits = jaxmsm.Visits(FILES / "exact_flags.csv", exact_time="ex")
    with pytest.raises(jaxmsm.DataError, match=r'nobody saw.*exact=\["2"\].*as_recorded=True'):
        jaxmsm.fit_piecewise(visits, ILLNESS_DEATH)
    advised = jaxmsm.fit_piecewise(visits, jaxmsm.Model(ILLNESS_DEATH, exact=["2"]))
    np.testing.assert_allclose(advised.intensities()["estimate"], [1 / 6, 1 / 6, 1], rtol=1e-5)


def test_only_the_move_that_one_subject_makes_is_called_rare():
    fit = jaxmsm.fit_piecewise(FILES / "rare_move.csv", jaxmsm.Model("1->2->3", exact=[2, 3]))
    (note,) = fit.notes
    assert note.startswith("The estimate for 2->3 rests on about one subject")


@pytest.mark.parametrize(("moves", "rare"), [(1, True), (2, False)])
def test_moves_that_nobody_saw_are_counted_too(moves, rare):
    """Each who ends in 3 has passed through 2, so 1->2 has one move more than 2->3."""
    table = frame(*[[(0, 1), (1, 3)]] * moves, [(0, 1), (1, 2)], *[[(0, 1), (1, 1)]] * 3)
    notes = jaxmsm.fit_piecewise(table, "1->2->3").notes
    assert [note[:30] for note in notes] == ["The estimate for 2->3 rests on"] * rare


def test_an_infinite_coefficient_leaves_the_mean_subject_undetermined(tmp_path):
    with pytest.warns(jaxmsm.ConvergenceWarning, match="mean covariates.*is not determined"):
        live = jaxmsm.fit_piecewise(FILES / "infinite_effect.csv", EXACT, covariates="x")
    live.save(tmp_path / "a.jaxmsm")
    for fit in (live, jaxmsm.load(tmp_path / "a.jaxmsm"), jaxmsm.bootstrap(live, 2)):
        statuses = []
        for values in (None, {"x": 0.1}, {"x": 0}, {"x": 1}):
            subject = fit.predict(values)
            rate, moved = subject.intensities().iloc[0], subject.transition_probabilities(3).iloc[1]
            statuses.append(rate["status"])
            assert moved["estimate"] == pytest.approx(-np.expm1(-3 * rate["estimate"]), abs=1e-14)
            assert moved[INTERVAL].isna().all() == (rate["status"] == "undetermined")
        assert statuses == ["undetermined", "undetermined", "ok", "boundary"]
        assert fit.sojourn_times()["status"].tolist() == ["undetermined"]
        assert fit.predict({"x": 0}).intensities()["estimate"][0] == pytest.approx(3 / 6, rel=1e-5)


def test_even_a_tiny_group_leaves_the_mean_subject_undetermined():
    table = frame([(0, 1), (2, 2)], [(0, 1), (2, 1)], x=[0, 1], n=[99, 1])
    with pytest.warns(jaxmsm.ConvergenceWarning, match="is not determined"):
        fit = jaxmsm.fit_piecewise(
            jaxmsm.Visits(table, weights="n", weight_type="frequency"), EXACT, covariates="x"
        )
    assert fit.intensities()["status"].tolist() == ["undetermined"]
    others = fit.predict({"x": 0}).intensities().iloc[0]
    assert others["status"] == "ok"
    assert others["std_error"] == pytest.approx(0.5 / np.sqrt(99), rel=1e-3)
    # Version 0.1.0 saved the baseline's small drift as zero.
    covariance = fit._maximum.covariance._replace(drift=fit._maximum.covariance.drift * [0, 1])
    earlier = replace(fit, _maximum=replace(fit._maximum, covariance=covariance))
    assert earlier.predict({"x": 0}).intensities().iloc[0].equals(others)


def test_an_infinite_intensity_gives_its_sum_no_interval():
    with pytest.warns(jaxmsm.ConvergenceWarning, match="runs to infinity"):
        fit = jaxmsm.fit_piecewise(frame([(0, 1), (1, 2)], [(0, 1), (2, 2)]), "1->2")
    assert fit.cumulative_intensities(1)[INTERVAL].isna().all(axis=None)


def test_a_loop_that_runs_to_infinity_converges_to_its_true_likelihood():
    paths = [[(0, 1), (2.3, 1), (3.4, 1), (3.6, 3)], [(0, 1), (0.4, 2), (1.4, 3)]]
    paths += [[(0, 1), (0.1, 3)], [(0, 1), (2, 2), (4, 2)], [(0, 1), (1.3, 3)]]
    paths += [[(0, 1), (0.2, 2), (1.7, 1)]]
    model = jaxmsm.Model("1<->2, 2->3", exact=[3])
    with pytest.warns(jaxmsm.ConvergenceWarning):
        fit = jaxmsm.fit_piecewise(frame(*paths), model, cuts=[2])
    assert "1->2, 2->1 runs to infinity" in fit.warnings[0]
    generators = np.zeros((2, 3, 3))
    generators[:, model.sources, model.targets] = (
        fit.intensities([1, 3])["estimate"].to_numpy().reshape(2, 3)
    )
    generators -= generators.sum(axis=2)[:, :, None] * np.eye(3)
    total = 0.0
    for (start, a), (end, b) in itertools.chain(*map(itertools.pairwise, paths)):
        spent = np.diff(np.clip([0, 2, np.inf], start, end))
        matrix = expm(generators[0] * spent[0]) @ expm(generators[1] * spent[1])
        total += np.log((matrix @ generators[int(end > 2)] if b == 3 else matrix)[a - 1, b - 1])
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(total, abs=1e-6)


def test_a_huge_hazard_ratio_does_not_hide_that_the_fit_is_perfect():
    table = frame([(0, 1), (1.7, 2), (4.2, 3)], [(0, 1), (0.4, 3)], [(0, 1), (0.8, 3)], x=[0, 1, 1])
    with pytest.warns(jaxmsm.ConvergenceWarning):
        fit = jaxmsm.fit_piecewise(table, ILLNESS_DEATH, cuts=[1.4, 2.8], covariates="x")
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(0, abs=1e-5)
