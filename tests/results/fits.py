"""A few small fits that many tests share, since each new shape costs a compilation."""

from functools import cache

import numpy as np
import pandas as pd

import jaxmsm
from jaxmsm.design.terms import Profile, Terms
from jaxmsm.prediction.continuous import ContinuousCurves
from jaxmsm.prediction.curves import RiskSets
from jaxmsm.process.part import ZERO
from jaxmsm.process.piecewise import Piecewise
from jaxmsm.process.process import Process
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


def piecewise_curves(model, end, cuts, rates, initial):
    """Give the curves of rates [periods, transitions] from time 0, with no fit behind them."""
    count = len(model.transitions)
    terms = Terms({}, (), (), np.zeros((0, count), int), np.zeros(0), np.zeros(0))
    process = Process(model, (Piecewise(np.zeros(count), np.array(cuts, float)),))
    with np.errstate(divide="ignore"):
        vector = np.maximum(np.log(rates), ZERO).T.ravel()
    nobody = RiskSets(np.array([0.0, end]), np.zeros((1, len(model.states))))
    return ContinuousCurves(
        model, 0, end, initial, process, vector, Profile.of(terms, None), nobody, False
    )
