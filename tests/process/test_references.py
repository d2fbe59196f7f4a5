"""Each part against another program's maximum, from default starts."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import jaxmsm
from jaxmsm import Model, Visits
from tests.reference import FILES, ILLNESS_DEATH, PARTS

pytestmark = pytest.mark.slow

DYING = Model(ILLNESS_DEATH, exact=[3])
CAV = Model("1->2, 1->4, 2->3, 2->4, 3->4", exact=[4], misclassification="1<->2, 2<->3")
ERRORS = ["12", "21", "23", "32"]
BY_SEX = {f"error {a}->{b}": "sex" for a, b in ERRORS}


def table_of(name):
    return pd.read_csv(FILES / "parts" / PARTS[name]["data"])


def on_links(table):
    """Give the estimates by name: logs of what is positive, and logits of chances."""
    x, name = table["estimate"].to_numpy(), table["name"]
    chance = name.str.fullmatch(r"error \S+|first state \d|stayers: share")
    positive = name.str.contains(": (?:rate|sd|shape|ratio)") | name.str.match(r"y2? in \d: mean")
    with np.errstate(all="ignore"):
        return dict(
            zip(
                name,
                np.select([chance, positive], [np.log(x / (1 - x)), np.log(x)], x),
                strict=True,
            )
        )


def check(fit, name, theirs=None):
    """``theirs`` has the reference's other parameters, as a name or a function of ours."""
    case, links, covariance = PARTS[name], on_links(fit.estimates()), fit.covariance(full=True)
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(case["loglik"], abs=2e-3)
    usual = {f"logq{a}{b}": f"{a}->{b}: rate" for a, b in fit.model.transitions}
    wanted = {key: own for key, own in usual.items() if key in case["estimates"]} | (theirs or {})
    assert set(wanted) == {key for key, error in case["se"].items() if error}
    for key, own in wanted.items():
        read = own if callable(own) else lambda x, own=own: x[own]
        slopes = pd.Series(
            {k: (read(links | {k: x + 1e-6}) - read(links)) / 1e-6 for k, x in links.items()}
        )
        slopes = slopes[slopes.abs() > 0]
        error = np.sqrt(slopes @ covariance.loc[slopes.index, slopes.index] @ slopes)
        assert read(links) == pytest.approx(case["estimates"][key], abs=0.01 * case["se"][key]), key
        assert error == pytest.approx(case["se"][key], rel=0.01), key


def test_two_phases_in_the_first_state_of_psor(public_data):
    visits = Visits(public_data("psor.csv"), id="ptnum", time="months", entered="first")
    fit = jaxmsm.fit_piecewise(visits, "1->2->3->4", sojourn={1: 2})
    names = {"logq_1a_1b": "stay in 1: rate into phase 2", "logq_1a_2": "1->2: rate"}
    names["logq_1b_2"] = lambda x: x["1->2: rate"] + x["1->2: ratio in phase 2"]
    check(fit, "psor_phase_state1", names)


def test_two_phases_of_illness():
    fit = jaxmsm.fit_piecewise(table_of("sim_phase_illness"), DYING, sojourn={2: 2})
    names = {"logq_2a_2b": "stay in 2: rate into phase 2", "logq_2a_3": "2->3: rate"}
    names["logq_2b_3"] = lambda x: x["2->3: rate"] + x["2->3: ratio in phase 2"]
    check(fit, "sim_phase_illness", names)


@pytest.mark.parametrize("name", ["weibull_stay_0.6", "weibull_stay_1.5"])
def test_a_weibull_stay_is_near_the_exact_maximum(name):
    options = {"covariates": {"2->3": "x"}, "sojourn": {2: "weibull"}}
    fit, case = jaxmsm.fit_piecewise(table_of(name), DYING, **options), PARTS[name]
    assert fit.log_likelihood == pytest.approx(case["loglik"], abs=0.5)
    names = "1->2: rate", "1->3: rate", "2->3: rate", "stay in 2: shape", "2->3: x"
    links, covariance = on_links(fit.estimates()), fit.covariance(full=True)
    for own, (key, value) in zip(names, case["estimates"].items(), strict=True):
        assert links[own] == pytest.approx(value, abs=case["se"][key] / 4)
        assert covariance.loc[own, own] ** 0.5 == pytest.approx(case["se"][key], rel=0.1)


def test_chosen_visits():
    visits = Visits(table_of("chosen_visits"), scheduled="scheduled")
    model, case = Model(DYING, state_sets={"alive": [1, 2]}), PARTS["chosen_visits"]
    fit = jaxmsm.fit_piecewise(visits, model, informative_visits=True)
    assert fit.log_likelihood == pytest.approx(case["loglik"], abs=2e-3)
    np.testing.assert_allclose(fit.estimates()["estimate"], [*case["estimates"].values()], 2e-3)


@pytest.mark.parametrize(
    ("name", "model"),
    [
        ("re_current_status", Model("1->2")),
        ("re_exact_illness_death", Model(ILLNESS_DEATH, exact=[2, 3])),
    ],
)
def test_a_frailty_for_clusters(name, model):
    fit = jaxmsm.fit_piecewise(table_of(name), model, covariates="x", frailty="cluster")
    effects = {f"x{a}{b}": f"{a}->{b}: x" for a, b in model.transitions}
    check(fit, name, effects | {"sd": lambda x: np.exp(x["frailty: sd"])})
    # Ours are posterior means, and lme4's are modes, so they differ by the posterior's skew.
    modes = PARTS[name]["conditional_modes_first_five_clusters"]
    first = fit.frailties()[:5]
    assert (np.abs(first["mean"] - modes) < first["sd"] / 4).all()


def test_stayers():
    options = {"stayers": ["1->2"], "covariates": {"stayers": "x"}}
    fit = jaxmsm.fit_piecewise(table_of("sim_mover_stayer"), "1->2->3", **options)
    check(fit, "sim_mover_stayer", {"logit_stayer": "stayers: share", "x_stayer": "stayers: x"})


def with_states(table, outcome):
    """Everyone starts in 1, and 999 is a death."""
    state = np.select([table[outcome] == 999, table["id"].diff() != 0], [3, 1], np.nan)
    return table.assign(state=state)


def test_lung_function(public_data):
    table = pd.read_csv(public_data("fev.csv")).rename(columns={"ptnum": "id", "days": "time"})
    options = {"covariates": {"fev": "acute"}, "equal": [["fev in 1: acute", "fev in 2: acute"]]}
    model = Model(DYING, outcomes={"fev": "normal"})
    fit = jaxmsm.fit_piecewise(with_states(table, "fev"), model, **options)
    names = {
        f"{a}{k}": f"fev in {k}: {b}" for k in "12" for a, b in (("mean",) * 2, ("logsd", "sd"))
    }
    check(fit, "fev_normal", names | {"acute": "fev in 1: acute"})


def test_counts():
    model, table = Model("1<->2", outcomes={"y": "poisson"}), table_of("sim_poisson")
    fit = jaxmsm.fit_piecewise(with_states(table, "y"), model, covariates={"y": "x"})
    names = {
        f"{a}{k}": f"y in {k}: {b}" for k in "12" for a, b in (("lograte", "mean"), ("x", "x"))
    }
    check(fit, "sim_poisson", names)


def test_two_outcomes():
    model = Model(DYING, outcomes={"y1": "normal", "y2": "poisson"})
    fit = jaxmsm.fit_piecewise(with_states(table_of("sim_normal_and_poisson"), "y1"), model)
    own = {"mean": "y1 in {}: mean", "logsd": "y1 in {}: sd", "lograte": "y2 in {}: mean"}
    check(fit, "sim_normal_and_poisson", {a + k: b.format(k) for k in "12" for a, b in own.items()})


def log_odds(name, group):
    """From the logit of a chance, to its log odds against what a group of chances leaves."""
    return lambda x: np.log(expit(x[name]) / (1 - sum(expit(x[own]) for own in group)))


ODDS = {
    f"lo{a}{b}": log_odds(f"error {a}->{b}", [f"error {c}->{d}" for c, d in ERRORS if c == a])
    for a, b in ERRORS
}


def cav(public_data, name="cav.csv"):
    return Visits(public_data(name), id="PTNUM", time="years")


def test_errors_by_sex(public_data):
    with pytest.warns(jaxmsm.ConvergenceWarning, match='"error 1->2: sex"'):
        fit = jaxmsm.fit_piecewise(cav(public_data), CAV, covariates=BY_SEX)
    check(
        fit,
        "cav_errors_by_sex",
        ODDS | {f"sex{a}{b}": f"error {a}->{b}: sex" for a, b in ERRORS[1:]},
    )
    assert fit.estimates().set_index("name").loc["error 1->2: sex", "estimate"] == -np.inf


def test_two_effects_of_sex_on_errors(public_data):
    equal = [["error 1->2: sex", "error 2->3: sex"], ["error 2->1: sex", "error 3->2: sex"]]
    fit = jaxmsm.fit_piecewise(cav(public_data), CAV, covariates=BY_SEX, equal=equal)
    check(
        fit,
        "cav_errors_by_sex_two_effects",
        ODDS | {"sex_over": equal[0][0], "sex_under": equal[1][0]},
    )


def test_the_first_state_by_donor_age(public_data):
    options = {"first_state": "estimate", "covariates": {"first state": "dage10"}}
    fit = jaxmsm.fit_piecewise(cav(public_data, "cav_from_second_visit.csv"), CAV, **options)
    group = ["first state 2", "first state 3"]
    names = {f"init{own[-1]}": log_odds(own, group) for own in group}
    names |= {f"dage10_init{own[-1]}": f"{own}: dage10" for own in group}
    check(fit, "cav_initial_by_donor_age", ODDS | names)
