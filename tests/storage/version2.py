"""The fits in fixtures/version2, which release 0.2.0 saved, and the numbers read off them."""

import warnings

import numpy as np
import pandas as pd

import jaxmsm

PLAIN = jaxmsm.Model("1->2, 1->3, 2->3", exact=[3])
MISREAD = jaxmsm.Model(PLAIN, misclassification="1<->2")
VALUES = ["estimate", "std_error", "ci_lower", "ci_upper", "status"]


def study(model=PLAIN):
    z = np.arange(120) % 2
    errors = {"1->2": 0.05, "2->1": 0.1} if model is MISREAD else None
    options = {"covariates": {"z": z}, "effects": {"1->2": {"z": 0.5}}, "initial": {1: 0.7, 2: 0.3}}
    table = jaxmsm.simulate(
        model, [0.15, 0.06, 0.2], 120, visits=range(7), misclassification=errors, seed=3, **options
    )
    return table.assign(time=table["time"].round(2), clinic=table["id"] % 40)


def separated():
    """Nobody with z = 1 dies, and nobody dies without having been ill."""
    table = study()
    states = table.groupby("id")["state"]
    dies, ill = states.transform("max") == 3, states.transform(lambda own: 2 in set(own))
    return table[~dies | (ill & (table["z"] == 0))]


def gompertz(params, time, x):
    return params["level"] + params["slope"] * time + params["effect"] * x[0]


START = {"level": np.full(3, -2.0), "slope": np.zeros(3), "effect": np.zeros(3)}
HIDDEN = {"covariates": "z", "first_state": "estimate"}
FITS = {
    "nonparametric": lambda: jaxmsm.fit(study(), PLAIN, starts=1),
    "cox": lambda: jaxmsm.fit_cox(study(), PLAIN, "z", starts=1),
    "piecewise": lambda: jaxmsm.fit_piecewise(study(MISREAD), MISREAD, cuts=[3], **HIDDEN),
    "piecewise_replicates": lambda: jaxmsm.bootstrap(FITS["piecewise"](), 3),
    "piecewise_limits": lambda: jaxmsm.fit_piecewise(separated(), PLAIN, cuts=[3], covariates="z"),
    "piecewise_robust": lambda: jaxmsm.fit_piecewise(
        jaxmsm.Visits(study(), cluster="clinic"), PLAIN, covariates="z"
    ),
    "parametric": lambda: jaxmsm.fit_parametric(
        study(), PLAIN, {"1->2": "weibull", "2->3": "gompertz"}, covariates="z"
    ),
    "smooth": lambda: jaxmsm.fit_smooth(study(MISREAD), MISREAD, segments=4, **HIDDEN),
    "smooth_replicates": lambda: jaxmsm.bootstrap(jaxmsm.fit_smooth(study(), PLAIN, segments=4), 3),
    "custom": lambda: jaxmsm.fit_custom(study(), PLAIN, gompertz, START, covariates="z"),
}


def numbers(fit):
    """Stack a fit's tables, within its follow-up and past it."""
    subject = fit.predict({"z": 1} if "z" in fit.summary().split() else None)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxmsm.DataWarning)
        tables = {
            "coefficients": fit.coefficients(),
            "probabilities": subject.state_probabilities([4]),
            "mean subject": fit.predict().cumulative_intensities([4]),
            "time": subject.expected_time(9, from_state=1),
        }
    own = ["misclassification", "initial_probabilities", "parameters"]
    own += ["sojourn_times"] if hasattr(fit, "cuts") else []
    tables |= {name: getattr(fit, name)() for name in own if hasattr(fit, name)}
    if hasattr(fit, "aic"):
        tables["intensities"] = subject.intensities(None if hasattr(fit, "cuts") else [2, 12])
        tables["aic"] = pd.DataFrame({"estimate": [fit.aic, fit.edf]})
    stacked = pd.concat({name: t.reindex(columns=VALUES) for name, t in tables.items() if len(t)})
    return stacked.reset_index(level=0, names="table").reset_index(drop=True)
