"""An illness-death study with any distribution of the stay, and its likelihood by integration."""

import numpy as np
import pandas as pd
from scipy import optimize, stats

ONSET, DEATH = 0.2, 0.03


def distribution(law, rate, shape):
    return (stats.weibull_min if law == "weibull" else stats.gamma)(shape, scale=1 / rate)


def study(law, rate, shape, n, seed):
    rng = np.random.default_rng(seed)
    ill, dies = rng.exponential(1 / ONSET, n), rng.exponential(1 / DEATH, n)
    dead = np.where(ill < dies, ill + distribution(law, rate, shape).rvs(n, random_state=rng), dies)
    times = np.pad(rng.uniform(1, 3, (n, 6)).cumsum(axis=1), ((0, 0), (1, 0)))
    who, k = np.nonzero(times < dead[:, None])
    died = np.flatnonzero(dead < times[:, -1])
    rows = {"id": [*who, *died], "time": [*times[who, k], *dead[died]]}
    state = [*(1 + (times[who, k] > ill[who])), *[3] * len(died)]
    return pd.DataFrame(rows | {"state": state}).sort_values(["id", "time"], ignore_index=True)


def exact_log_likelihood(table, law):
    """Give the function of the logs of the two constant rates, the stay's rate and its shape."""
    by = table.groupby("id")
    well, end, last = (
        table[table["state"] == 1].groupby("id")["time"].max(),
        by["time"].max(),
        by["state"].last(),
    )
    seen = table[table["state"] == 2].groupby("id")["time"].min().reindex(end.index)
    well, end, last, seen = (x.to_numpy() for x in (well, end, last, seen))
    roots, weights = np.polynomial.legendre.leggauss(30)
    # The nodes crowd towards the end, where a falling hazard has a pole.
    width, share = (np.fmin(seen, end) - well)[:, None], ((roots + 1) / 2) ** 4
    stay = (end - np.fmin(seen, end))[:, None] + width * share
    weights = width * weights * 2 * ((roots + 1) / 2) ** 3

    def value(logs):
        onset, death, *own = np.exp(logs)
        stays, free = distribution(law, *own), lambda t: np.exp(-(onset + death) * t)
        after = np.where(last[:, None] == 3, stays.pdf(stay + 1e-300), stays.sf(stay))
        through = (weights * free(end[:, None] - stay) * onset * after).sum(axis=1)
        return np.log(through + np.isnan(seen) * free(end) * np.where(last == 3, death, 1)).sum()

    return value


def exact_maximum(table, law, start):
    value = exact_log_likelihood(table, law)
    found = optimize.minimize(lambda logs: -value(logs), np.log(start), method="BFGS", tol=1e-2)
    return found.x, -found.fun
