"""One study with dated deaths, and its fits, for the tests of intensities in continuous time."""

from functools import cache

import jax.numpy as jnp
import numpy as np

import jaxmsm
from jaxmsm.simulation import RandomVisits, Weibull

MODEL = jaxmsm.Model("1->2, 1->3, 2->3", exact=[3])
HAZARDS = [Weibull(2, 8), 0.05, Weibull(1.5, 6)]
START = {"level": np.full(3, -2.0), "slope": np.zeros(3), "effect": np.zeros(3)}


@cache
def study(n=300, seed=1):
    covariates = {"z": np.random.default_rng(seed).integers(0, 2, n)}
    options = {"covariates": covariates, "effects": {"1->2": {"z": 0.7}}, "seed": seed}
    return jaxmsm.simulate(MODEL, HAZARDS, n, visits=RandomVisits(6, 4, end=12), **options)


def gompertz(params, time, x):
    return params["level"] + params["slope"] * time + params["effect"] * jnp.sum(x)


def fit_of(kind, visits, covariates="z", **options):
    if kind == "smooth":
        return jaxmsm.fit_smooth(visits, MODEL, covariates=covariates, **options)
    if kind == "custom":
        return jaxmsm.fit_custom(visits, MODEL, gompertz, START, covariates=covariates, **options)
    return jaxmsm.fit_parametric(visits, MODEL, kind, covariates=covariates, **options)


@cache
def fitted(kind):
    return fit_of(kind, study())
