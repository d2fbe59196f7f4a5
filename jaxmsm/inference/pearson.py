"""Pearson's test for panel data, with a p-value by simulating and refitting."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxmsm.arrays import Bools, Unchecked
from jaxmsm.data.panel import Panel
from jaxmsm.design.rows import measured
from jaxmsm.errors import ConvergenceWarning, ModelError, warn
from jaxmsm.estimators.table import ESTIMATORS
from jaxmsm.fitting.runtime import progress_bar
from jaxmsm.inference.alike import simulated_like
from jaxmsm.inference.expected import counts_at, expected_of, timed_states
from jaxmsm.model.arguments import is_living, whole_number
from jaxmsm.prediction.tabulating import labels
from jaxmsm.results.at_maximum import maximum_of
from jaxmsm.results.fit import Fit
from jaxmsm.results.maximum import Maximum, as_vector
from jaxmsm.results.subjects import Subjects, data_of


class PearsonTest(NamedTuple):
    """Pearson's statistic, its p-value, its table, and the statistics of the simulated studies."""

    statistic: float
    p_value: float
    table: pd.DataFrame
    simulated: np.ndarray

    def __repr__(self) -> str:
        return f"PearsonTest(statistic={self.statistic:.4g}, p_value={self.p_value:.3g})"


def pearson_test(
    fit: Fit, replicates: int = 199, *, periods: int = 3, gaps: int = 3, visits: Unchecked = None,
    seed: int | None = 0, progress: bool | None = None,
) -> PearsonTest:  # fmt: skip
    """Test a fit in continuous time, by the moves between consecutive records.

    Pairs of visits are grouped by the time of the later one, and within that by the gap between
    them (Aguirre-Hernández and Farewell 2002). The statistic sums (observed - expected)^2 /
    expected over each group's pairs of records. A dated entry sets its own gap, so it is grouped by
    time alone, and expected as in `goodness_of_fit`. The statistic is not chi-squared: its p-value
    is from studies that are simulated from the fit, and each refitted. A scheduled row with no
    state and no outcome is not a record.

    Parameters
    ----------
    fit : Fit
    replicates : int
        How many studies to simulate. The least p-value is 1 / (replicates + 1).
    periods, gaps : int
        How many groups of times to make, and of gaps within each, with about as many pairs in each.
    visits : Visits or DataFrame, optional
        The fitted data, if the fit was loaded from a file.
    seed, progress
        As in `bootstrap`.

    Returns
    -------
    PearsonTest
        `statistic`, `p_value`, the `simulated` statistics, and a `table` with `period`, `gap`,
        `from_state`, `to_state`, `observed` and `expected`. Groups count from 1, and a dated entry
        has the `gap` 0. A `from_state` that was a set is missing.

    Examples
    --------
    >>> import jaxmsm
    >>> fit = jaxmsm.fit_piecewise(jaxmsm.simulation.scenario(3, 300, seed=1), "1->2, 1->3, 2->3")
    >>> jaxmsm.pearson_test(fit, 19).p_value
    0.05
    """
    maximum = maximum_of(fit, "Pearson's test")
    count = whole_number("replicates", replicates, 1)
    if fit._sample.robust:
        raise ModelError(
            "Pearson's test simulates independent subjects of equal weight, so with sampling "
            "weights or clusters its p-value would be wrong. Use prevalence, or test a further "
            "term by wald_test."
        )
    groups = whole_number("periods", periods, 1), whole_number("gaps", gaps, 1)
    panel, design = data_of(fit, visits)
    dated, rng = timed_states(panel), np.random.default_rng(seed)
    table = _pearson_table(maximum, Subjects(panel, design, True), dated, *groups)
    simulated, failed = np.empty(count), 0
    with progress_bar(progress, "Simulating", total=count, unit="study") as bar:
        for k in range(count):
            drawn = simulated_like(fit, panel, 1, rng)
            refit = ESTIMATORS[fit._kind].refitter(fit, *drawn[:2])
            estimate, converged = refit(drawn.panel.weights, np.zeros(0))
            its_table = _pearson_table(maximum.at(as_vector(estimate)), drawn, dated, *groups)
            simulated[k] = _statistic(its_table, panel)
            failed = failed + (not converged)
            bar.update()
    if failed > count / 10:
        warn(
            f"{failed} of the {count} refits did not converge, so the p-value is unreliable.",
            ConvergenceWarning,
        )
    statistic = _statistic(table, panel)
    return PearsonTest(
        statistic, float((1 + (~(simulated < statistic)).sum()) / (1 + count)), table, simulated
    )


def _statistic(table: pd.DataFrame, panel: Panel) -> float:
    return float(
        ((table["observed"] - table["expected"]) ** 2 / table["expected"]).sum() / panel.unit_weight
    )


def _blank(panel: Panel) -> Bools:
    """Mark the scheduled rows that record nothing.

    A simulated study has more of them than the real one, for the covariates that changed at chosen
    visits. If they split its pairs of records, its statistic would not be comparable.
    """
    blank = (panel.recorded == is_living(panel.model)).all(axis=1)
    blank &= (panel.recorded.sum(axis=1) > 1) & ~panel.first & panel.scheduled
    for outcome in panel.measured:
        blank &= ~measured(panel, outcome)
    return blank


def _pearson_table(
    maximum: Maximum, subjects: Subjects, dated: np.ndarray, periods: int, gaps: int
) -> pd.DataFrame:
    panel, size = subjects.panel, len(dated)
    is_record = ~_blank(panel)
    latest = np.maximum.accumulate(np.arange(len(is_record)) * is_record)
    later = np.flatnonzero(~panel.first & is_record)
    time = panel.time[later]
    length = time - panel.time[latest[later - 1]]
    timed = panel.exact[later]
    cuts = np.quantile(time, np.arange(1, periods) / periods)
    period = np.searchsorted(cuts, time, side="right")
    gap = np.zeros(len(later), dtype=int)
    for k in np.unique(period[~timed]):
        among = (period == k) & ~timed
        limits = np.quantile(length[among], np.arange(1, gaps) / gaps)
        gap[among] = 1 + np.searchsorted(limits, length[among], "right")
    source = np.where(panel.recorded.sum(axis=1) == 1, panel.recorded.argmax(axis=1), size)[latest]
    expected = expected_of(maximum, subjects, cuts, dated)
    counts = np.zeros((2, periods, gaps + 1, size + 1, size))
    at_visits = counts_at(panel, later, expected.chances[later], dated)[1:]
    for total, values in zip(counts, at_visits, strict=True):
        np.add.at(total, (period, gap, source[later - 1]), values)
    np.add.at(
        counts[1, :, 0],
        (np.searchsorted(cuts, expected.time), source[expected.visit]),
        expected.entries,
    )
    cells = np.nonzero(counts[1] > 1e-12)
    names = pd.Series(panel.model.states).convert_dtypes().array
    return pd.DataFrame(
        {
            "period": cells[0] + 1,
            "gap": cells[1],
            "from_state": names.take(np.where(cells[2] < size, cells[2], -1), allow_fill=True),
            "to_state": labels(panel.model, cells[3]),
            "observed": counts[0][cells],
            "expected": counts[1][cells],
        }
    )
