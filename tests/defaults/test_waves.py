"""Between two waves of visits, a route through another state passes for a direct move."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import jaxmsm
from jaxmsm import DataError
from jaxmsm.data.building import build_panel
from jaxmsm.data.routes import HiddenRoutes
from tests.defaults.studies import UNDATED, case, command, path, saved_and_loaded


@cache
def in_waves():
    return jaxmsm.fit(case("waves"), UNDATED, starts=1)


@pytest.mark.parametrize("options", [{}, {"substeps": 3}])
@pytest.mark.parametrize("formula", ["x", {"1->3": "x"}, {"1->2": "x"}, {"2->3": "x"}])
def test_fit_cox_refuses_and_names_the_fit_that_is_right(formula, options):
    with pytest.raises(DataError, match=r'1->3 by way of "2".*Use fit_smooth'):
        jaxmsm.fit_cox(case("waves"), UNDATED, formula, **options)


def test_the_command_names_its_method(tmp_path):
    done = command("fit", path("waves"), "--model", UNDATED, "--covariates", "x", "--out", tmp_path)
    assert done.exit_code == 2
    assert "Use --method smooth" in done.output


@pytest.mark.slow
def test_the_fit_that_it_names_is_right():
    fit = jaxmsm.fit_smooth(case("waves"), UNDATED, covariates="x")
    ratio = fit.coefficients().iloc[1]
    assert ratio["ci_lower"] < 1 < ratio["ci_upper"]
    table = jaxmsm.simulate(UNDATED, [0.25, 0.02, 0.4], 20_000, visits=range(9), seed=0)
    total = jaxmsm.fit_smooth(table, UNDATED).cumulative_intensities(8).iloc[1]
    assert total["ci_lower"] < 0.16 < total["ci_upper"] < 0.22


def test_fit_keeps_its_probabilities_and_withholds_what_it_miscounts(tmp_path):
    table = case("waves")
    states = table.pivot(index="id", columns="time", values="state").ffill(axis=1)[8]
    for fit in in_waves(), saved_and_loaded(in_waves(), tmp_path):
        found = fit.state_probabilities(8)["estimate"]
        np.testing.assert_allclose(found, states.value_counts(True).sort_index(), atol=1e-5)
        assert fit.cumulative_intensities(8)["estimate"].isna().tolist() == [True, True, False]
        entered = fit.entry_probabilities(8)["estimate"]
        assert entered.isna().tolist() == [False, True, False, False, False, False]
        assert fit.first_passage_time(2, end=8)["estimate"].isna().tolist() == [True, False]
        assert fit.first_passage_time([2, 3], end=8)["estimate"].notna().all()
        jumps = fit.jumps().query("from_state == 1 and to_state == 3")
        assert set(jumps["status"]) == {"includes other routes"}
        assert "NaN. Use fit_smooth" in fit.warnings[0]


def test_the_paper_s_algorithm_keeps_its_numbers():
    fit = jaxmsm.fit(case("waves"), UNDATED, method="multinomial")
    assert fit.cumulative_intensities(8)["estimate"][1] == pytest.approx(0.524493, abs=1e-6)


def test_the_count_of_hidden_routes_is_near_that_of_the_true_paths():
    rng, n = np.random.default_rng(0), 20_000
    ill, dies, lasts = (rng.exponential(1 / rate, n) for rate in (0.1, 0.1, 0.2))
    dead = np.where(ill < dies, ill + lasts, dies)
    times = np.arange(13) / 2
    states = np.where(times >= dead[:, None], 3, 1 + (times >= ill[:, None]))
    table = pd.DataFrame(states, columns=times).melt(ignore_index=False, var_name="time")
    visits = jaxmsm.Visits(table.reset_index(), id="index", state="value")
    hidden = ((ill < dies) & (dead <= 6) & (np.ceil(2 * ill) == np.ceil(2 * dead))).sum()
    counts = HiddenRoutes.of(build_panel(visits, UNDATED)).counts
    assert counts[0, 1] == counts.sum()
    # The crude rates miss the hidden routes themselves, so the count is on the low side.
    assert 0.75 * hidden < counts.sum() < hidden


@pytest.mark.parametrize(
    "model", ["1->2->3", jaxmsm.Model(UNDATED, exact=[2])], ids=["no direct move", "dated route"]
)
def test_waves_hide_nothing_without_a_direct_move_and_an_unseen_route(model):
    assert not HiddenRoutes.of(build_panel(case("waves"), model)).counts.any()


@pytest.mark.slow
def test_coarse_times_are_refused_only_where_the_route_has_strong_effects():
    def study(effect):
        rng, n = np.random.default_rng(1), 600
        times = np.pad(
            np.round(8 * rng.uniform(0.5, 1.5, (n, 8)).cumsum(axis=1)) / 8, ((0, 0), (1, 0))
        )
        effects = {"1->2": {"x": effect}, "2->3": {"x": effect}}
        options = {"covariates": {"x": np.arange(n) % 2}, "effects": effects, "seed": rng}
        return jaxmsm.simulate(UNDATED, [0.15, 0.06, 0.4], n, visits=times, **options)

    assert jaxmsm.fit_cox(study(0.2), UNDATED, "x", starts=1).converged
    with pytest.raises(DataError, match="fit_smooth"):
        jaxmsm.fit_cox(study(1.0), UNDATED, "x", starts=1)


@pytest.mark.slow
def test_the_report_and_the_bootstrap_of_such_a_fit(tmp_path):
    fit = jaxmsm.bootstrap(in_waves(), 3)
    assert fit.state_probabilities(8)["std_error"].notna().all()
    assert "come in waves" in jaxmsm.write_report(fit, tmp_path / "page").read_text("utf-8")


def test_dates_of_death_do_not_mend_waves():
    model, x = jaxmsm.Model("1->2, 1->3, 2->3", exact=[3]), {"x": np.arange(600) % 2}
    table = jaxmsm.simulate(model, [0.15, 0.06, 0.4], 600, visits=range(9), covariates=x, seed=1)
    assert jaxmsm.fit(table, model, starts=1).cumulative_intensities([4])["estimate"].isna().all()
    with pytest.raises(jaxmsm.DataError, match=r"waves.*fit_smooth"):
        jaxmsm.fit_cox(table, model, "x")
