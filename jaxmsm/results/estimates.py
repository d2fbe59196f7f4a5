"""The table of a fit's named parameters, and their covariance."""

import numpy as np
import pandas as pd

from jaxmsm.confidence import (
    INTERVAL_COLUMNS,
    percentile_interval,
    symmetric_interval,
    wald_interval,
)
from jaxmsm.process.constraints import natural
from jaxmsm.process.process import Process
from jaxmsm.results.maximum import Maximum
from jaxmsm.results.status import decide, of_parameters


def table_of_estimates(
    maximum: Maximum, level: float, df: float, draws: np.ndarray | None, few_clusters: np.ndarray
) -> pd.DataFrame:
    """Give the rows of a fit's `estimates`, with intervals from any ``draws`` of the vector.

    ``few_clusters`` marks the values that too few clusters carry.
    """
    process = maximum.process
    constraints = maximum.constraints
    errors = maximum.link_errors
    if draws is not None and not maximum.has_errors:
        with np.errstate(invalid="ignore"):
            errors = process.on_links(draws).std(axis=0, ddof=1)
    few = process.coefficient_rows & few_clusters[process.coordinates]
    status = decide(of_parameters(maximum, errors) | {"few clusters": few})
    estimate = natural(process, maximum.links)
    for name, value in constraints.fixed.items():  # As typed, and not as the search met it.
        estimate[constraints.groups == constraints.groups[process.names.index(name)]] = value

    with np.errstate(invalid="ignore", over="ignore"):
        if draws is None:
            interval = _wald_intervals(process, estimate, errors, level, df)
        else:
            interval = np.array(
                percentile_interval(natural(process, process.on_links(draws)), level, df)
            )
    # Replicates can leave the boundary, so their intervals mean something there.
    shown = np.isin(status, ["ok", "unbounded"]) | ((status == "boundary") & (draws is not None))
    interval = _opened(maximum, np.where(shown, interval, np.nan), status, level)
    estimate = np.where(status == "infinite", np.copysign(np.inf, estimate), estimate)
    estimate[(status == "boundary") & (process.links == "log")] = 0.0
    ends = dict(zip(INTERVAL_COLUMNS, interval, strict=True))
    return pd.DataFrame(
        {"name": process.names, "estimate": estimate, **ends, "status": status.tolist()}
    )


def _wald_intervals(
    process: Process, estimate: np.ndarray, errors: np.ndarray, level: float, df: float
) -> np.ndarray:
    """Take standard errors on the link scales to those of the estimates, and their intervals."""
    is_plain = process.links == "identity"
    is_chance = process.links == "logit"
    std_error = errors * np.where(is_plain, 1.0, estimate * (1 - estimate * is_chance))
    ceilings = np.where(is_chance, process.field("most"), np.inf)
    bounded = wald_interval(estimate, std_error, ceilings, level, df)
    return np.where(is_plain, symmetric_interval(estimate, std_error, level, df), bounded)


def _opened(maximum: Maximum, interval: np.ndarray, status: np.ndarray, level: float) -> np.ndarray:
    """Open the ends that the visits do not bound, and let a rate of zero rise as the data allow."""
    process = maximum.process
    below, above = maximum.open_ends & (status == "unbounded")
    interval[0, below | above], interval[2, above] = np.nan, np.inf
    interval[1, below] = np.where(process.links == "identity", -np.inf, 0.0)[below]
    for k, vector in maximum.upper_limits_of_zeros(level).items():
        rows = (process.coordinates == k) & (status == "boundary")
        highest = natural(process, process.on_links(vector))
        interval[1, rows], interval[2, rows] = 0.0, np.fmax(interval[2], highest)[rows]
    return interval


def link_covariance(maximum: Maximum, draws: np.ndarray | None, status: np.ndarray) -> pd.DataFrame:
    """Give the named parameters' covariance on their link scales. A fixed one has zeros."""
    slopes = maximum.slopes[maximum.covariance.determined]
    if draws is not None:
        with np.errstate(invalid="ignore"):
            links = maximum.process.on_links(draws)
            slopes = (links - links.mean(axis=0)) / np.sqrt(len(links) - 1)
    slopes = np.where(status == "fixed", 0.0, slopes)
    known = np.where(np.isin(status, ["ok", "fixed"]), 1.0, np.nan)
    names = maximum.process.names
    return pd.DataFrame(slopes.T @ slopes * np.outer(known, known), index=names, columns=names)
