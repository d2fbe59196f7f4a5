"""The arguments of `fit`, and data at the edge of what can be fitted."""

import numpy as np
import pandas as pd
import pytest

import jaxmsm
from jaxmsm import ConvergenceWarning, DataError, Model
from jaxmsm.nonparametric import grid as limits
from tests.reference import CASES, FILES, ILLNESS_DEATH, study


def table(*rows):
    return pd.DataFrame(rows, columns=["id", "time", "state"])


@pytest.fixture(scope="module")
def visits():
    return pd.read_csv(FILES / "scenario3_n100.csv")


@pytest.mark.parametrize("seed", range(3))
def test_order_labels_and_unit_change_nothing(visits, seed):
    rng = np.random.default_rng(seed)
    names, scale = (
        dict(zip([1, 2, 3], rng.permutation(["x", "y", "z"]), strict=True)),
        rng.lognormal(0, 5),
    )
    other = visits.assign(state=visits["state"].map(names), time=(visits["time"] - 3) * scale)
    model = [(names[g], names[h]) for g, h in [(1, 2), (1, 3), (2, 3)]]
    found = jaxmsm.fit(other.sample(frac=1, random_state=seed), model)
    np.testing.assert_array_equal(found.jump_array, jaxmsm.fit(visits, ILLNESS_DEATH).jump_array)


def test_one_seed_gives_one_answer(visits):
    one, same, other = (
        jaxmsm.fit(visits, ILLNESS_DEATH, starts=3, seed=s).starts for s in (5, 5, 6)
    )
    pd.testing.assert_frame_equal(one, same)
    assert len(one) == 3
    assert not one.equals(other)


@pytest.mark.filterwarnings("ignore::jaxmsm.DataWarning")
def test_more_starts_find_a_higher_maximum(public_data):
    fit = jaxmsm.fit(*study(CASES["psor"], public_data), starts=12)
    assert fit.starts["converged"].all()
    assert fit.log_likelihood > fit.starts["log_likelihood"].min() + 0.1
    assert fit.counts["split_bins"] == 1


def test_no_update_gives_the_start(visits):
    with pytest.warns(ConvergenceWarning):
        fit = jaxmsm.fit(visits, ILLNESS_DEATH, max_iter=0)
    np.testing.assert_array_equal(fit.jump_array, 1 / 309)


def test_an_impossible_start_is_refused_by_em_and_mended_by_the_default(visits):
    start = pd.DataFrame({"time": [5], "from_state": [1], "to_state": [2], "estimate": [0.1]})
    with pytest.raises(DataError, match="impossible"):
        jaxmsm.fit(visits, ILLNESS_DEATH, method="multinomial", init=start)
    assert jaxmsm.fit(visits, ILLNESS_DEATH, init=start).kkt.satisfied


@pytest.mark.parametrize(
    "option",
    [
        {"method": "newton"}, {"criterion": "gradient"}, {"tol": -1}, {"tol": float("nan")},
        {"max_iter": 2.5}, {"starts": 0}, {"substeps": 0}, {"init": "random"}, {"init": 3},
        {"seed": -1}, {"init": pd.DataFrame({"time": [1]})},
    ],
)  # fmt: skip
def test_a_bad_option_is_named(visits, option):
    with pytest.raises(ValueError, match=next(iter(option))):
        jaxmsm.fit(visits, ILLNESS_DEATH, **option)


@pytest.mark.parametrize("method", ["npmle", "multinomial", "poisson", "canonical", "multinoulli"])
@pytest.mark.parametrize("init", ["uniform", "unfortunate"])
def test_a_single_bin_gives_finite_estimates(method, init):
    visits = table(
        *[(i, t, s) for i, end in enumerate([1, 2, 3, 3]) for t, s in [(0, 1), (1, end)]]
    )
    fit = jaxmsm.fit(visits, ILLNESS_DEATH, method=method, init=init)
    assert np.isfinite(fit.log_likelihood)
    assert np.isfinite(fit.transition_probabilities([0.5, 1])["estimate"]).all()
    if method != "poisson":
        np.testing.assert_allclose(fit.jump_array[0, :2], [0.25, 0.5])


def test_a_path_longer_than_its_bins_splits_the_last_one():
    fit = jaxmsm.fit(table((1, 0, 1), (1, 4, 4), (2, 0, 1), (2, 2, 1)), "1->2, 2->3, 3->4")
    assert fit.times.tolist() == [0, 2, 3, 4]
    assert fit.log_likelihood == pytest.approx(np.log(1 / 4), abs=1e-6)
    assert "split" in fit.summary()


def test_a_set_on_the_way_splits_no_bin_that_another_path_spares():
    model = Model("1->2, 2->3", state_sets={"either": [1, 2]})
    fit = jaxmsm.fit(table((1, 0, 1), (1, 1, "either"), (1, 2, 3)), model)
    assert fit.times.tolist() == [0, 1, 2]
    assert fit.log_likelihood == pytest.approx(0, abs=1e-6)


def test_substeps_cut_every_bin():
    intervals = jaxmsm.prepare(table((1, 0, 1), (1, 3, 1), (1, 9, 2)), "1->2", substeps=3)
    assert intervals.times.tolist() == [0, 1, 2, 3, 5, 7, 9]


def test_limits_refuse_before_allocating(visits, monkeypatch):
    with pytest.raises(DataError, match=r"bins, and the limit is.*Round the times"):
        jaxmsm.fit(visits, ILLNESS_DEATH, substeps=10**9)
    monkeypatch.setattr(limits, "MAX_BYTES", 1000)
    with pytest.raises(DataError, match=r"GB of memory.*Round the times"):
        jaxmsm.fit(visits, ILLNESS_DEATH)


def test_progress_shows_only_when_wanted(visits, capsys):
    jaxmsm.fit(visits, ILLNESS_DEATH)
    assert capsys.readouterr() == ("", "")
    jaxmsm.fit(visits, ILLNESS_DEATH, progress=True)
    assert "Fitting" in capsys.readouterr().err


def warns_of_lone_entries(fit):
    return any(sentence.startswith("Exact times from an unknown") for sentence in fit.warnings)


def test_exact_times_from_a_known_state_do_not_warn():
    fit = jaxmsm.fit(*study(CASES["scenario4_n100"]), starts=1, share_knots=None)
    assert not warns_of_lone_entries(fit)


def test_the_reduced_gradient_is_not_met_because_every_jump_is_small(visits):
    options = {"method": "multinomial", "criterion": "reduced_gradient", "substeps": 20}
    with pytest.warns(jaxmsm.ConvergenceWarning, match="reduced_gradient"):
        fit = jaxmsm.fit(visits, ILLNESS_DEATH, tol=0.1, max_iter=3, **options)
    assert fit.jumps().query("at_risk > 5")["estimate"].max() < 0.1 / 10
    assert not fit.converged
    still = table((1, 0, 1), (1, 1, 1), (2, 0, 1), (2, 2, 1))
    assert jaxmsm.fit(still, "1->2", **options).converged


def test_dated_moves_leave_no_long_gap():
    visits = table((1, 0, 1), (1, 1, 2), (2, 0, 1), (2, 9, 2))
    for exact, warned in (([], True), ([2], False)):
        fit = jaxmsm.fit(visits, jaxmsm.Model("1->2", exact=exact))
        assert any(sentence.startswith("Long gaps") for sentence in fit.warnings) == warned
