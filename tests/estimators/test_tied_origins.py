"""Dated entries from an unknown state, against enumeration, the truth and SmoothHazard."""

import numpy as np
import pandas as pd
import pytest

import jaxmsm
from jaxmsm import Model, ModelError, Visits
from jaxmsm.nonparametric import profile
from jaxmsm.nonparametric.objectives import aggregated, full_grid, proportional
from jaxmsm.simulation import RandomVisits
from tests import oracle
from tests.reference import CASES, FILES, ILLNESS_DEATH, study

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxmsm.DataWarning")]

DYING = Model(ILLNESS_DEATH, exact=[3])
SCHEDULE = RandomVisits(6, 4.4, end=15)
MODELS = {
    "three origins": Model(
        "a->b, b->c, a->d, b->d, c->d", exact=["d"], state_sets={"ab": ["a", "b"]}
    ),
    "two exact states": Model("a->b, a->c, b->c, a->d, b->d", exact=["c", "d"]),
    "exact and not absorbing": Model("a->b, a->c, b->c, a->d, b->d, c->d", exact=["c", "d"]),
}


def small_study(name, seed=0):
    """Weighted subjects with delayed entry, on a grid that is short enough to enumerate."""
    model, rng = MODELS[name], np.random.default_rng(seed)
    first = rng.integers(0, 2, (40, 1))
    visits = np.hstack([first, first + rng.integers(2, 4, (40, 1)), np.full((40, 1), 5)])
    table = jaxmsm.simulate(model, [0.2] * len(model.transitions), 40, visits=visits, seed=seed)
    table = table.assign(time=np.ceil(table["time"])).drop_duplicates(["id", "time"])
    # Rounding can merge a dated entry with the next, and leave a visit that follows from neither.
    table = table[table["state"].isin(["a", "b"]).groupby(table["id"]).shift(fill_value=True)]
    if model.state_sets:
        blurred = (
            table["state"].isin(["a", "b"]) & table["id"].duplicated() & (table["id"] % 3 == 0)
        )
        table["state"] = table["state"].astype(str).mask(blurred, "ab")
    return table.assign(weight=rng.uniform(0.5, 2, 41)[table["id"]]), model


def tied_matrices(fit, levels, shares, free):
    """Build every bin's matrix from the definition in the manual, one bin at a time."""
    model, size = fit.model, len(fit.model.states)
    hazards, levels, shares = np.zeros(fit.jump_array.shape), list(levels), list(shares)
    for transitions, knots in fit._ties:
        lines = [[shares.pop(0) for _ in knots] for _ in transitions]
        for k in np.flatnonzero(fit.jump_array[:, transitions].any(axis=1)):
            level = levels.pop(0)
            hazards[k, transitions] = [level * np.interp(fit.times[k + 1], knots, s) for s in lines]
    out = oracle.matrices(free, model)
    for k, state in np.ndindex(len(out), size):
        exits = np.flatnonzero(model.sources == state)
        if total := hazards[k, exits].sum():
            out[k, state] *= np.exp(-total)
            out[k, state, model.targets[exits]] += -np.expm1(-total) * hazards[k, exits] / total
    return out


def free_jumps(fit):
    tied = np.isin(np.arange(len(fit.model.transitions)), sum((t for t, _ in fit._ties), ()))
    taken = (fit.jump_array * tied) @ (fit.model.sources[:, None] == fit.model.sources)
    return fit.jump_array * ~tied / np.maximum(1 - taken, 1e-300)


@pytest.mark.parametrize("name", MODELS)
def test_the_fit_is_a_maximum_of_the_tied_sum_over_all_paths(name):
    table, model = small_study(name)
    fit = jaxmsm.fit(
        Visits(table, weights="weight", weight_type="frequency"), model, starts=1, tol=1e-9
    )
    weights, rng = table.groupby("id")["weight"].first(), np.random.default_rng(0)

    def by_enumeration(*parts):
        matrices = tied_matrices(fit, *parts)
        return weights @ oracle.by_enumeration(table, model, fit.times, lambda _: matrices)[0]

    levels, shares, free = fit._tied.levels, fit._tied.shares, free_jumps(fit)
    assert fit.kkt.satisfied
    assert len(fit._ties) == len(model.exact)
    assert by_enumeration(levels, shares, free) == pytest.approx(fit.log_likelihood, abs=1e-9)
    other = np.concatenate(
        [rng.dirichlet(np.ones(len(t)), len(knots)).T.ravel() for t, knots in fit._ties]
    )
    growth = np.exp(1e-3 * rng.normal(size=levels.size))
    for nearby in [
        (levels * growth, shares, free),
        (levels / growth, shares, free),
        (levels, 0.999 * shares + 0.001 * other, free),
        (levels, shares, 0.999 * free + 0.0003 * free.any(axis=0)),
    ]:
        assert -0.1 < by_enumeration(*nearby) - fit.log_likelihood < 0


@pytest.fixture(scope="module")
def visits():
    group = {
        "x": np.arange(300) % 2,
    }
    options = {"covariates": group, "effects": {"2->3": {"x": 0.5}}, "seed": 1}
    return jaxmsm.simulate(DYING, [0.1, 0.05, 0.2], 300, visits=SCHEDULE, **options)


@pytest.fixture(scope="module")
def fitted(visits):
    return jaxmsm.fit(visits, DYING, starts=1)


@pytest.fixture(scope="module")
def with_covariate(visits):
    return jaxmsm.fit_cox(visits, DYING, "x", starts=1)


def test_the_certificate_fails_on_a_wrong_share_and_on_a_wrong_level(visits, fitted):
    def certificate(table):
        return jaxmsm.fit(visits, DYING, init=table, max_iter=0, tol=1).kkt

    jumps = fitted.jumps()
    assert certificate(jumps).satisfied
    # The best fit with one constant share has the right levels and free jumps for that share.
    constant = jaxmsm.fit(visits, DYING, share_knots=1, starts=1, tol=1e-8)
    wrong = certificate(constant.jumps())
    assert not wrong.satisfied
    assert wrong.table().query("to_state == 2")["satisfied"].all()
    assert wrong.table()["violation"].max() == pytest.approx(wrong.max_violation)

    death = jumps.query("to_state == 3")["time"].iloc[100]
    jumps.loc[(jumps["time"] == death) & (jumps["to_state"] == 3), "estimate"] *= 1.1
    table = certificate(jumps).table()
    assert table.loc[table["jump_violation"].idxmax(), "time"] == death
    assert table["jump_violation"].max() > 1e-2


def test_a_large_study_gives_the_truth_and_the_untied_estimator_does_not():
    table = jaxmsm.simulate(DYING, [0.1, 0.05, 0.2], 8000, visits=SCHEDULE, seed=1)
    tied = jaxmsm.fit(table, DYING)
    np.testing.assert_allclose(tied.cumulative_intensities(10)["estimate"], [1, 0.5, 2], rtol=0.08)
    assert not any("unknown state" in sentence for sentence in tied.warnings)
    untied = jaxmsm.fit(table[table["id"] <= 1000], DYING, share_knots=None, starts=1)
    assert untied.kkt.satisfied
    assert untied.cumulative_intensities(10)["estimate"][2] < 1.6
    assert any("unknown state" in sentence for sentence in untied.warnings)


def test_no_knot_lies_before_anybody_is_seen_ill():
    waves = jaxmsm.simulation.ScheduledVisits(np.arange(0, 13, 2), 0.25)
    table = jaxmsm.simulate(DYING, [0.1, 0.05, 0.2], 300, visits=waves, seed=1)
    fit = jaxmsm.fit(table, DYING, share_knots=8, starts=1)
    assert fit._ties[0].knots[0] > table.query("state == 2")["time"].min()
    assert fit.cumulative_intensities(10)["estimate"][2] < 3


def test_no_knot_lies_before_anybody_is_seen_in_a_set_of_origins():
    model = Model("1->2, 2->3, 1->4, 2->4, 3->4", exact=[4], state_sets={"ill": [2, 3]})
    table = jaxmsm.simulate(model, [0.1] * 5, 100, visits=np.arange(0, 13, 3), seed=1)
    table["state"] = table["state"].replace([2, 3], "ill")
    fit = jaxmsm.fit(table, model, share_knots=4, max_iter=0, tol=1e9)
    assert fit._ties[0].knots[0] > 3


@pytest.mark.parametrize("death", [1, 1 - 1e-12])
def test_a_start_with_a_sure_death_that_somebody_survives_is_left(death):
    rows = [(1, 0, 1), (1, 2, 3), (2, 0, 2), (2, 4, 3), (3, 0, 2), (3, 5, 2), (4, 0, 2), (4, 3, 3)]
    table = pd.DataFrame(rows, columns=["id", "time", "state"])
    rows = [(t, g, 3, death if t == 4 else 0.2 * g) for t in (2, 3, 4) for g in (1, 2)]
    start = pd.DataFrame(rows, columns=["time", "from_state", "to_state", "estimate"])
    table = pd.concat([table, pd.DataFrame({"id": 5, "time": [0, 1], "state": 1})])
    fit = jaxmsm.fit(table, DYING, share_knots=1, init=start)
    assert fit.kkt.satisfied
    best = jaxmsm.fit(table, DYING, share_knots=1).log_likelihood
    assert fit.log_likelihood == pytest.approx(best, abs=1e-5)


def test_paquid_agrees_with_smoothhazard(public_data, monkeypatch):
    expected = np.array([-0.519, -0.122, 0.127, 0.536, -0.208, 0.579])
    std_errors = np.array([0.2016, 0.1597, 0.1264, 0.1199, 0.2324, 0.1865])
    data = study(CASES["paquid"], public_data)
    fit = jaxmsm.fit_cox(*data, "certif + gender", starts=1)
    table = fit.coefficients()
    assert fit.kkt.satisfied
    assert len(fit._ties[0].knots) == 4
    assert (np.abs(table["estimate"] - expected) < 2 * std_errors).all()
    # The profile's curvature is near the Weibull model's, and the sandwich is wider than both.
    monkeypatch.setattr(profile, "_widening", lambda scores, *_: np.eye(scores.shape[1]))
    curvature = jaxmsm.fit_cox(*data, "certif + gender", init=fit).coefficients()["std_error"]
    np.testing.assert_allclose(curvature, std_errors, rtol=0.3)
    assert (table["std_error"] > np.maximum(curvature, 0.95 * std_errors)).all()
    for knots in (2, 8):
        other = jaxmsm.fit_cox(*data, "certif + gender", share_knots=knots, starts=1)
        assert (np.abs(other.coefficients()["estimate"] - table["estimate"]) < std_errors).all()


def test_a_share_reaches_zero_where_nobody_dies_healthy():
    table = jaxmsm.simulate(DYING, [0.1, 0, 0.1], 300, visits=RandomVisits(30, 1, end=15), seed=3)
    fit = jaxmsm.fit(table, DYING, share_knots=1, starts=1)
    assert fit.kkt.satisfied
    assert fit._tied.shares.tolist() == [0, 1]


def test_an_origin_that_nobody_is_seen_in_is_harmless(visits, fitted):
    fit = jaxmsm.fit(visits, Model(ILLNESS_DEATH + ", 1->4, 4->3", exact=[3]), starts=1)
    assert fit.kkt.satisfied
    assert fit.log_likelihood >= fitted.log_likelihood - 1e-6
    np.testing.assert_allclose(
        fit.transition_matrix(0, 10).loc[1, 3], fitted.transition_matrix(0, 10).loc[1, 3], atol=0.01
    )


def test_known_origins_are_not_tied():
    table, model = study(CASES["scenario4_n100"])
    fit = jaxmsm.fit(table, model, starts=1)
    np.testing.assert_array_equal(
        fit.jump_array, jaxmsm.fit(table, model, starts=1, share_knots=None).jump_array
    )
    assert "Tied" not in fit.summary()
    # Everybody is seen at every time, so no bin has room for an unseen illness before a death.
    yearly = jaxmsm.simulate(DYING, [0.1, 0.05, 0.2], 100, visits=np.arange(6), seed=1)
    assert not jaxmsm.fit(yearly.assign(time=np.ceil(yearly["time"])), DYING, starts=1)._ties


def test_an_origin_that_is_always_known_keeps_nelson_aalen():
    model = Model("a->b, a->c, a->d, b->d, c->d", exact=["c", "d"])
    table = jaxmsm.simulate(model, [0.1] * 5, 200, visits=SCHEDULE, seed=1)
    fit = jaxmsm.fit(table, model, starts=1)
    assert "into d come from a or b in smooth shares" in " ".join(fit.summary().split())
    own = fit.jumps().query("from_state == 'c'")
    np.testing.assert_allclose(own["estimate"], 1 / own["at_risk"].round(), rtol=1e-3)


def test_deaths_flagged_one_by_one_are_tied(visits, fitted):
    flagged = visits.assign(dated=visits["state"] == 3)
    fit = jaxmsm.fit(Visits(flagged, exact_time="dated"), ILLNESS_DEATH, starts=1)
    assert fit.log_likelihood == pytest.approx(fitted.log_likelihood, abs=1e-5)
    flagged["dated"] &= flagged["id"] % 4 > 0
    flagged["time"] += 0.5 * ((flagged["state"] == 3) & ~flagged["dated"])
    partly = jaxmsm.fit_cox(Visits(flagged, exact_time="dated"), ILLNESS_DEATH, "x", starts=1)
    assert partly.kkt.satisfied
    assert partly._ties


def test_frequency_weights_equal_repeated_subjects(visits):
    table = visits.assign(weight=1 + visits["id"] % 2 * 2)
    copies = [table[table["weight"] > copy].assign(copy=copy) for copy in range(3)]
    repeated = pd.concat(copies).eval("id = id + 1000 * copy")
    one = jaxmsm.fit(Visits(table, weights="weight", weight_type="frequency"), DYING, starts=1)
    other = jaxmsm.fit(repeated, DYING, starts=1)
    assert one._ties == other._ties
    assert one.log_likelihood == pytest.approx(other.log_likelihood, abs=1e-6)


def test_working_sets_and_tables_by_pattern_give_the_same_fit(
    visits, fitted, with_covariate, monkeypatch
):
    monkeypatch.setattr(aggregated, "_FEW_BINS", 0)
    monkeypatch.setattr(full_grid, "_WORTH_MERGING", 0)
    sparse = jaxmsm.fit(visits, DYING, init=fitted, max_iter=0)
    columns = ["gradient", "multiplier", "violation"]
    np.testing.assert_allclose(sparse.kkt.table()[columns], fitted.kkt.table()[columns], atol=1e-8)
    monkeypatch.setattr(proportional, "_tables_pay", lambda *_: True)
    scanned = jaxmsm.fit_cox(visits, DYING, "x", starts=1)
    assert scanned.log_likelihood == pytest.approx(with_covariate.log_likelihood, abs=1e-5)
    pd.testing.assert_frame_equal(scanned.coefficients(), with_covariate.coefficients(), rtol=0.02)


def test_going_on_from_a_saved_fit_loses_nothing(visits, with_covariate, tmp_path):
    few = jaxmsm.fit_cox(visits, DYING, "x", share_knots=2, starts=1)
    few.save(tmp_path / "fit.jaxmsm")
    loaded = jaxmsm.load(tmp_path / "fit.jaxmsm")
    assert loaded.summary() == few.summary()
    pd.testing.assert_frame_equal(loaded.kkt.table(), few.kkt.table())
    again = jaxmsm.fit_cox(visits, DYING, "x", init=loaded, max_iter=0)
    assert again.kkt.satisfied
    assert again._ties == few._ties != with_covariate._ties
    assert again.log_likelihood == pytest.approx(few.log_likelihood, abs=1e-9)
    pd.testing.assert_frame_equal(again.coefficients(), few.coefficients(), rtol=1e-3)


def test_replicates_keep_the_knots(visits):
    fit = jaxmsm.bootstrap(jaxmsm.fit(visits, DYING, share_knots=2, starts=1), 3)
    assert fit.replicates.converged.all()
    for estimate in fit._draws.estimates:
        # Where only tied moves happen, a stay gives its state's hazard.
        rows = (estimate.values[:, 0] == 0) & (estimate.stays[:, :2] > 1e-3).all(axis=1)
        hazards, times = -np.log(estimate.stays[rows, :2]), fit.times[estimate.rows[rows] + 1]
        share = hazards[:, 0] / hazards.sum(axis=1)
        line = np.interp(times, fit._ties[0].knots, share[[0, -1]])
        np.testing.assert_allclose(share, line, atol=1e-9)


def test_only_fits_with_the_same_ties_are_compared(visits, fitted, with_covariate):
    test = jaxmsm.likelihood_ratio_test(fitted, with_covariate)
    table = with_covariate.coefficients()
    wald = table["estimate"] @ np.linalg.solve(with_covariate.covariance(), table["estimate"])
    assert (test.df, test.statistic) == (3, pytest.approx(wald, rel=0.15))
    for knots, reason in ((None, "One fit ties"), (5, "different knots")):
        other = jaxmsm.fit(visits, DYING, share_knots=knots, starts=1)
        with pytest.raises(ModelError, match=reason):
            jaxmsm.likelihood_ratio_test(other, with_covariate)


def test_uniqueness_sees_whether_the_shares_are_determined(visits, fitted):
    found = jaxmsm.uniqueness(fitted)
    # Until somebody is seen ill, an earlier illness and a lower level explain a death as well.
    last_open = found.table().query("kind == 'undetermined'")["end"].max()
    assert last_open == visits.query("state == 2")["time"].min()
    assert 0 < found.least_curvature < 1
    # Nobody is seen between the start and the one time of death, so any origin explains it.
    rows = [(i, t, s) for i in range(9) for t, s in ((0, 1), (2, 3 if i < 4 else "alive"))]
    table = pd.DataFrame([*rows, (9, 1, 2), (9, 1.5, 2)], columns=["id", "time", "state"])
    model = Model(ILLNESS_DEATH, exact=[3], state_sets={"alive": [1, 2]})
    open_ = jaxmsm.uniqueness(jaxmsm.fit(table, model, starts=1)).table()
    assert {*open_.query("kind == 'undetermined' and to_state == 3")["from_state"]} == {1, 2}


def test_a_ridge_on_which_a_share_vanishes_as_a_level_grows_is_certified():
    model = Model("a->b, a->d, a->c, b->c, b->d, c->d", exact=["d"])
    study = Visits(FILES / "vanishing_share.csv", exact_time="dated")
    fit = jaxmsm.fit_cox(study, model, {"a->b": "x", "c->d": "x"}, starts=1)
    assert fit.kkt.satisfied
    assert fit.coefficients()["std_error"].notna().all()


def test_the_papers_methods_never_tie(visits):
    paper = jaxmsm.fit(visits, DYING, method="multinomial", tol=1e-2)
    assert paper.options["share_knots"] is None
    assert any("unknown state" in sentence for sentence in paper.warnings)
    assert jaxmsm.fit(visits, DYING, init=paper).kkt.satisfied
    with pytest.raises(ValueError, match="never tie"):
        jaxmsm.fit(visits, DYING, method="multinomial", share_knots=3)


@pytest.mark.parametrize("value", [0, 2.5, True, "none"])
def test_a_bad_number_of_knots_is_refused(visits, value):
    with pytest.raises(ValueError, match="share_knots must be"):
        jaxmsm.fit(visits, DYING, share_knots=value)
