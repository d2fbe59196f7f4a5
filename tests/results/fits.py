"""A few small fits that many tests share, since each new shape costs a compilation."""

from functools import cache

import numpy as np
import pandas as pd

import jaxmsm
from tests.reference import FILES

ILLNESS_DEATH = "1->2, 1->3, 2->3"


def frame(*subjects, **columns):
    """Make visits from one list of (time, state) for each subject, and a value of each column."""
    rows = [(k, *visit) for k, visits in enumerate(subjects) for visit in visits]
    table = pd.DataFrame(rows, columns=["id", "time", "state"])
    return table.assign(**{name: np.asarray(v)[table["id"]] for name, v in columns.items()})


def visits():
    table = pd.read_csv(FILES / "scenario1_n100.csv")
    return table.assign(age=40 + table["id"] * 7 % 31, sex=np.where(table["id"] % 3, "F", "M"))


@cache
def fitted(kind):
    if kind == "nonparametric":
        return jaxmsm.fit(visits(), ILLNESS_DEATH, starts=1)
    if kind == "cox":
        return jaxmsm.fit_cox(visits(), ILLNESS_DEATH, "age + sex", starts=1)
    if kind == "piecewise":
        return jaxmsm.fit_piecewise(visits(), ILLNESS_DEATH, cuts=[4])
    assert kind == "piecewise_covariates"
    return jaxmsm.fit_piecewise(visits(), ILLNESS_DEATH, cuts=[4], covariates="age + sex")


@cache
def bootstrapped(kind):
    return jaxmsm.bootstrap(fitted(kind), 5, seed=1)


KINDS = ["nonparametric", "cox", "piecewise", "piecewise_covariates"]
SUBJECT = {"age": 60, "sex": "M"}


def curves_of(fit):
    """Give the fit, or for a fit with covariates one subject's prediction."""
    return fit.predict(SUBJECT) if len(fit.coefficients()) else fit
