"""Intervals for any fit, by resampling subjects."""

from collections.abc import Generator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from jaxmsm.arrays import Unchecked, chunks
from jaxmsm.core.compiling import on_accelerator
from jaxmsm.data.panel import Panel
from jaxmsm.errors import ConvergenceWarning, DataError, warn
from jaxmsm.estimators.table import ESTIMATORS, Refit
from jaxmsm.fitting.runtime import numerics, progress_bar
from jaxmsm.inference.resampling import Weights
from jaxmsm.model.arguments import as_level, one_of, whole_number
from jaxmsm.nonparametric.side_by_side import side_by_side
from jaxmsm.results.fit import Fit, require_fit
from jaxmsm.results.replicates import Draws, Estimate, unconverged_replicates
from jaxmsm.results.sample import FirstVisits
from jaxmsm.results.subjects import data_of

AnyFit = TypeVar("AnyFit", bound=Fit)
_LEAST_CLUSTERS = 6


def bootstrap(
    fit: AnyFit,
    replicates: int = 200,
    *,
    level: float = 0.95,
    seed: int | None = 0,
    n_jobs: int | None = None,
    visits: Unchecked = None,
    progress: bool | None = None,
    method: str = "resample",
) -> AnyFit:
    """Give the same fit with percentile intervals in its tables and plots.

    Each replicate draws subjects with replacement and refits them with the fit's method, stopping
    rule, grid, knots and cuts. It takes one start, whatever `init` and `starts` were: the uniform
    jumps or the crude rates, since from the fit itself it would vary too little. Parametric, smooth
    and custom fits have no zeros to inherit, so they start from the fit, and choose any automatic
    smoothing anew.
    With frequencies, it draws as many subjects as they sum to. With sampling weights or clusters,
    it draws subjects or whole clusters, each with its weights. With a frailty for centres, it draws
    whole centres. Of n clusters or centres it draws n - 1, and widens the intervals as the t
    distribution does. With strata it draws within each, unless some cluster spans several.

    Parameters
    ----------
    fit : Fit
        From any estimator.
    replicates : int
        At least 2. Use 200 to explore, and 1,000 or more to publish.
    level : float
        The confidence level, between 0 and 1.
    seed : int or None
        One seed gives the same intervals for any number of workers. None draws a fresh one.
    n_jobs : int, optional
        Workers of joblib's active backend, such as local processes or Dask. -1 uses every core.
        On a GPU, replicates are batched on the card instead of going to local processes.
    visits : Visits or DataFrame, optional
        The fitted data, if the fit was loaded from a file.
    progress : bool, optional
        Show a progress bar. By default a terminal or a notebook gets one.
    method : "resample" or "normal"
        `"normal"` refits nothing, and needs no data. It draws the parameters of a fit in continuous
        time from their covariance, as for a probabilistic sensitivity analysis.

    Returns
    -------
    Fit
        Its tables have `std_error`, `ci_lower` and `ci_upper`, and its `replicates` has each
        replicate's own tables. Replicates that do not converge are kept, counted and warned of.

    Examples
    --------
    >>> import jaxmsm
    >>> fit = jaxmsm.fit_piecewise(jaxmsm.simulation.scenario(1, 100, seed=1), "1->2, 1->3, 2->3")
    >>> fit = jaxmsm.bootstrap(fit, 20)
    >>> fit.replicates
    <20 bootstrap replicates, 20 converged>
    >>> list(fit.replicates.state_probabilities([5]).columns)
    ['replicate', 'time', 'state', 'estimate']
    """
    count = whole_number("replicates", replicates, 2)
    level = as_level(level)
    entropy = None if seed is None else whole_number("seed", seed, 0)
    if one_of("method", method, ("resample", "normal")) == "normal":
        require_fit(fit)
        drawn = fit._normal_draws(count, np.random.default_rng(entropy))
        draws = Draws(tuple(drawn), np.ones(count, bool), level, method, fit._sample.df)
        return replace(fit, _draws=draws)
    panel, design = data_of(fit, visits)
    refit = ESTIMATORS[fit._kind].refitter(fit, panel, design)
    seeds = np.random.SeedSequence(entropy).spawn(count)
    units = panel.independent_units
    units = fit._process.centres(panel) if units is None else units
    of_subject = (
        np.zeros(len(panel.ids), int) if fit._strata is None else fit._strata.of_subjects(panel)
    )
    clustered = units is not None and (panel.cluster is not None or not panel.sampling)
    df = float(units.max()) if units is not None and clustered else np.inf
    if df + 1 < _LEAST_CLUSTERS:
        raise DataError(
            f"{df + 1:g} clusters or centres can be drawn in too few ways for a percentile "
            f"interval, which needs {_LEAST_CLUSTERS}. Use the intervals of a fit in continuous "
            "time as they are, or make the column a covariate."
        )
    draw = Weights.of(panel.weights, units, clustered, of_subject)
    resampler = _Resampler(refit, draw, FirstVisits.of(panel))

    results = []
    batches = _run(resampler, seeds, n_jobs, panel)
    with (
        closing(batches),
        progress_bar(progress, "Bootstrap", total=count, unit="replicate") as bar,
    ):
        for batch in batches:
            results += batch
            bar.update(len(batch))
    estimates, converged = zip(*results, strict=True)
    if not all(converged):
        warn(unconverged_replicates(converged.count(False), count), ConvergenceWarning)
    draws = Draws(estimates, np.array(converged), level, df=df)
    return replace(fit, _draws=draws, _panel=panel, _design=design)


@dataclass(frozen=True, eq=False)
class _Resampler:
    """Draws weights and refits. The kernels keep their shapes, so nothing is compiled again."""

    refit: Refit
    weights: Weights
    first: FirstVisits

    def __call__(self, seeds: Sequence[np.random.SeedSequence]) -> list[tuple[Estimate, bool]]:
        drawn = (self.weights.draw(np.random.default_rng(seed)) for seed in seeds)
        return [self.refit(weights, self.first.initial(weights)) for weights in drawn]


def _run(
    resampler: _Resampler,
    seeds: Sequence[np.random.SeedSequence],
    n_jobs: int | None,
    panel: Panel,
) -> Generator[list[tuple[Estimate, bool]], None, None]:
    """Yield batches of replicates, in the order of their seeds."""
    from joblib import Parallel, delayed, effective_n_jobs
    from joblib.parallel import LokyBackend, MultiprocessingBackend, get_active_backend

    workers = effective_n_jobs(n_jobs)
    backend = get_active_backend()[0]
    # Each local worker would claim three quarters of the card's memory.
    local = workers == 1 or isinstance(backend, LokyBackend | MultiprocessingBackend)
    if local and on_accelerator():
        size = panel.time.size * getattr(resampler.refit, "memory_per_visit", 1)
        with numerics():
            yield from side_by_side(resampler, ([seed] for seed in seeds), size)
        return
    # Each batch carries the data to a worker. Several for each keep the load even.
    size = 1 if workers == 1 else int(np.clip(len(seeds) // (4 * workers), 1, 10))
    streams = backend.supports_return_generator
    parallel = Parallel(n_jobs, return_as="generator" if streams else "list")
    yield from parallel(delayed(resampler)(seeds[some]) for some in chunks(len(seeds), size))
