"""The fits in fixtures/version3, which release 0.3.0 saved, and the numbers read off them.

There is one of each estimator, each part, each kind of replicate and each way of sampling.
"""

import warnings

import numpy as np
import pandas as pd
from jax.scipy import stats

import jaxmsm
from tests.reference import FILES
from tests.storage.version2 import MISREAD, PLAIN, START, VALUES, gompertz

UNSEEN = jaxmsm.Model("1->2, 1->3, 2->3")
LOOP = jaxmsm.Model("1<->2")


class SavedHeavy(jaxmsm.Distribution):
    links = {"centre": "identity", "scale": "log"}  # noqa: RUF012

    def log_density(self, y, centre, scale):
        return stats.t.logpdf(y, 4, centre, scale)


def table(name):
    """The visits that were fitted, which a later simulator need not give again."""
    return pd.read_csv(FILES / "version3" / f"{name}.csv")


def measured(distribution):
    return jaxmsm.Model(PLAIN, outcomes={"score": distribution})


def piecewise(model=PLAIN, name="visits", roles=None, **options):
    return jaxmsm.fit_piecewise(jaxmsm.Visits(table(name), **(roles or {})), model, **options)


def sampled(fit):
    point = jaxmsm.log_density(fit).point
    return fit.with_draws(point + 0.1 * np.random.default_rng(0).normal(size=(4, len(point))))


Z = {"covariates": "z"}
FITS = {
    "nonparametric": lambda: jaxmsm.bootstrap(jaxmsm.fit(table("visits"), PLAIN, starts=1), 2),
    "paper": lambda: jaxmsm.fit(table("visits"), UNSEEN, method="multinomial", max_iter=20),
    "cox": lambda: jaxmsm.fit_cox(table("visits"), PLAIN, "z", starts=1),
    "piecewise": lambda: jaxmsm.bootstrap(piecewise(cuts=[3], **Z), 3),
    "parametric": lambda: jaxmsm.fit_parametric(
        table("visits"), PLAIN, {"1->2": "weibull", "2->3": "gompertz"}, covariates="z + z:time"
    ),
    "smooth": lambda: jaxmsm.fit_smooth(table("visits"), PLAIN, segments=4, **Z),
    "smooth_stray": lambda: jaxmsm.fit_smooth(table("stray"), PLAIN, segments=4),
    "custom": lambda: jaxmsm.fit_custom(table("visits"), PLAIN, gompertz, START, **Z),
    "constraints": lambda: piecewise(
        fixed={"1->3: z": 0.0},
        equal=[["1->3: rate", "2->3: rate"]],
        priors={"1->2: z": (0, 1)},
        **Z,
    ),
    "unbounded": lambda: piecewise(LOOP, "fast"),
    "normal_draws": lambda: jaxmsm.bootstrap(piecewise(**Z), 3, method="normal"),
    "sampler": lambda: sampled(piecewise()),
    "frequencies": lambda: piecewise(roles={"weights": "count", "weight_type": "frequency"}, **Z),
    "survey": lambda: piecewise(roles={"weights": "weight", "cluster": "clinic"}, **Z),
    "misclassification": lambda: piecewise(MISREAD, "misread", covariates={"error 1->2": "z"}),
    "first_state": lambda: piecewise(
        MISREAD, "misread", first_state="estimate", covariates={"first state": "z"}
    ),
    "outcomes": lambda: piecewise(measured("normal"), covariates={"score": "z"}),
    "own_distribution": lambda: piecewise(measured(SavedHeavy)),
    "weibull_stay": lambda: piecewise(roles={"entered": "first"}, sojourn={2: "weibull"}),
    "gamma_stay": lambda: piecewise(roles={"entered": "entered"}, sojourn={"2->3": "gamma"}, **Z),
    "free_phases": lambda: piecewise(roles={"entered": "entered"}, sojourn={2: 2}),
    "visit_rates": lambda: piecewise(roles={"scheduled": "planned"}, informative_visits=True),
    "subject_frailty": lambda: piecewise(frailty="id", fixed={"frailty: sd": 0.5}),
    "centre_frailty": lambda: piecewise(frailty="centre", fixed={"frailty: sd": 0.5}, **Z),
    "patient_frailty": lambda: jaxmsm.fit_piecewise(
        table("visits").assign(patient=lambda t: "MARK" + t["id"].astype(str)),
        PLAIN,
        frailty="patient",
        fixed={"frailty: sd": 0.5},
    ),
    "stayers": lambda: piecewise(stayers=["1->2"], fixed={"stayers: share": 0.2}),
}
# That release could also follow a spline's last tangent past the follow-up.
SAVED = [*FITS, "smooth_tangent"]


def load(path):
    return jaxmsm.load(path, **{"log_intensities": gompertz} if "custom" in path.name else {})


def numbers(fit):
    """Stack a fit's tables, within its follow-up and past it."""
    subject = fit.predict({"z": 1} if "z" in fit.summary().split() else None)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxmsm.DataWarning)
        tables = {
            "coefficients": fit.coefficients(),
            "probabilities": subject.state_probabilities([4]),
            "time": subject.expected_time(9, from_state=1),
        }
    if hasattr(fit, "aic"):
        tables["estimates"] = fit.estimates()
        tables["intensities"] = subject.intensities([2, 12])
        tables["aic"] = pd.DataFrame({"estimate": [fit.aic, fit.edf]})
    stacked = pd.concat({name: t.reindex(columns=VALUES) for name, t in tables.items() if len(t)})
    return stacked.reset_index(level=0, names="table").reset_index(drop=True)
