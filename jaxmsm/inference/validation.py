"""Score forecasts from a landmark, for subjects whom the fit has not seen."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxmsm.arrays import Bools, Floats, Ints, Unchecked
from jaxmsm.confidence import DEFAULT_LEVEL
from jaxmsm.data.panel import Panel
from jaxmsm.design.matrix import rebuild_design
from jaxmsm.errors import ConvergenceWarning, DataError, DataWarning, ModelError, warn
from jaxmsm.estimators.table import ESTIMATORS
from jaxmsm.fitting.runtime import numerics, progress_bar
from jaxmsm.inference.forecasts import forecaster
from jaxmsm.inference.landmarks import Outcomes, at_landmark, known_by
from jaxmsm.inference.scores import Forecasts, tabulated
from jaxmsm.model.arguments import as_level, as_start, as_states, whole_number
from jaxmsm.model.labels import listed
from jaxmsm.results.centres import priors_of_centres
from jaxmsm.results.fit import Fit, require_fit
from jaxmsm.results.replicates import Estimate
from jaxmsm.results.sample import FirstVisits
from jaxmsm.results.subjects import Subjects, by_stratum, subjects_of

# Forecasts for the times of visits are interpolated between so many.
_TIMES = 17
_ENOUGH = 10


def validate(
    fit: Fit | Mapping[Any, Fit] | list[Fit],
    *,
    landmark: float,
    horizon: float,
    state: Unchecked,
    folds: int = 10,
    seed: int | None = 0,
    visits: Unchecked = None,
    level: float = DEFAULT_LEVEL,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Score a fit's forecasts of being in a state at a horizon, from what was known at a landmark.

    The subjects are those under observation at the landmark, and last seen outside the state. Their
    covariates are held at the last values known. Those who are lost later are allowed for, as if
    they were lost at random. A state that only visits show is scored at each subject's first visit
    from the horizon on.

    Parameters
    ----------
    fit : Fit, or a dict or a list of them
        Several fits of the same subjects are each compared with the first.
    landmark, horizon : number
        Times on the study's clock.
    state : label or list of labels
    folds : int
        Each fold is forecast by a refit to the others. They take subjects, or whole clusters or
        centres.
    seed : int or None
    visits : Visits or DataFrame, optional
        An outside cohort, which is scored under the fit as it is. If they are the fitted data, as
        for a loaded fit, they are cross-validated.
    level : float
    progress : bool, optional

    Returns
    -------
    DataFrame
        A `measure` a row: `brier`, `auc`, `observed`, `expected` and `calibration slope`, with its
        `estimate` and an interval from resampling the subjects with their forecasts. It counts the
        `subjects`, the `events` and the `lost`. With several fits,
        `fit` names each and each difference. ``attrs["forecasts"].table`` has each subject's
        `risk` and `outcome`, and `plots.calibration` draws them.

    Examples
    --------
    >>> import jaxmsm
    >>> model = jaxmsm.Model("healthy->ill, healthy->dead, ill->dead", exact=["dead"])
    >>> fit = jaxmsm.fit_piecewise(jaxmsm.datasets.example(), model, covariates="age")
    >>> jaxmsm.validate(fit, landmark=2, horizon=6, state="dead", folds=3)["measure"].tolist()
    ['brier', 'auc', 'observed', 'expected', 'calibration slope']
    """
    several = isinstance(fit, Mapping | list | tuple)
    fits = dict(enumerate(fit, 1)) if isinstance(fit, list | tuple) else fit
    fits = fits if isinstance(fits, Mapping) else {"fit": fits}
    question = _Question(
        as_start(landmark, "landmark"), as_start(horizon, "horizon"), state,
        whole_number("folds", folds, 2),
        np.random.SeedSequence(None if seed is None else whole_number("seed", seed, 0)), progress,
    )  # fmt: skip
    if not (fits and state is not None and question.landmark < question.horizon):
        raise ValueError("validate needs a fit, a state, and a horizon that is after the landmark.")
    each = {name: _forecasts(own, visits, question) for name, own in fits.items()}
    first = next(iter(each.values()))
    for other in each.values():
        if not all(
            map(
                np.array_equal,
                (first.panel.ids, *first.outcomes),
                (other.panel.ids, *other.outcomes),
            )
        ):
            raise DataError(
                "These fits have different subjects or outcomes at the landmark, as when one left "
                "out those who lack a covariate. Fit them all to the same subjects."
            )
    table = tabulated(each, as_level(level), np.random.default_rng(question.seeds))
    return table if several else table.drop(columns="fit")


class _Question(NamedTuple):
    landmark: float
    horizon: float
    state: Unchecked
    folds: int
    seeds: np.random.SeedSequence
    progress: bool | None


def _forecasts(fit: Fit, visits: Unchecked, question: _Question) -> Forecasts:
    require_fit(fit)
    subjects = subjects_of(fit, visits, new=True)
    target = np.isin(range(len(fit.model.states)), as_states(fit.model, question.state))
    rng = np.random.default_rng(question.seeds)
    panel = at_landmark(subjects.panel, question.landmark, target)
    outcomes = Outcomes.of(panel, question.landmark, question.horizon, target, rng)
    _require_enough(panel, outcomes, question.horizon)
    if not subjects.fitted:
        _require_new(fit, subjects.panel)
    estimates, fold = [fit._estimate], np.zeros(len(panel.ids), int)
    if subjects.fitted:
        place = pd.Index(subjects.panel.ids).get_indexer(pd.Index(panel.ids))
        kind = np.zeros(len(subjects.panel.ids), int)
        kind[place] = 1 + outcomes.seen * 1 + outcomes.happened
        of_everyone = _folds(fit, subjects.panel, kind, question.folds, rng)
        estimates, fold = (
            [*_refits(fit, subjects, of_everyone, question.progress)],
            of_everyone[place],
        )
    risks = _risks(
        fit, known_by(panel, question.landmark), subjects.fitted, target, outcomes.time, estimates
    )
    # Where every subject has the same forecast, only the folds' refits would tell them apart.
    if np.ptp(risks, axis=1).max() < 1e-9:
        risks = np.full_like(risks, risks.mean())
    alike = np.unique(risks.mean(axis=0).round(12), return_inverse=True)[1]
    return Forecasts(
        panel, _units(fit, panel), outcomes, risks[fold, range(len(fold))], fold, alike
    )


def _require_enough(panel: Panel, outcomes: Outcomes, horizon: float) -> None:
    followed = len(panel.ids) if outcomes.seen.all() else (panel.time[panel.last] >= horizon).sum()
    counts = (
        f"Of the {len(panel.ids):,} subjects at the landmark, {outcomes.happened.sum():,} are seen "
        f"in that state at the horizon, and {followed:,} are followed so far."
    )
    if not min(outcomes.fewer, followed):
        raise DataError(f"{counts} That is nothing to score. Choose other times.")
    if min(outcomes.fewer, followed) < _ENOUGH:
        warn(f"{counts} Those are too few to trust the scores. Choose other times.", DataWarning)


def _require_new(fit: Fit, panel: Panel) -> None:
    """Refuse some of the fitted subjects as an outside cohort. Equal ids alone prove nothing."""

    def histories(panel: Panel) -> pd.Series:
        rows = pd.util.hash_pandas_object(pd.DataFrame(panel.recorded).assign(t=panel.time), False)
        moved = (panel.recorded[panel.first] != panel.recorded[panel.last]).any(axis=1)
        return rows.groupby(panel.subject).sum().set_axis(pd.Index(panel.ids))[moved]

    if fit._panel is not None:
        own, given = histories(fit._panel).align(histories(panel), join="inner")
        if len(own) >= _ENOUGH and (own == given).mean() > 0.9:
            raise DataError(
                f"Some of these subjects were fitted, such as "
                f"{listed(own.index[own == given], 3)}, so their scores would flatter the fit. "
                f"Leave them out, or leave out `visits`."
            )


def _units(fit: Fit, panel: Panel) -> Ints | None:
    return fit._process.centres(panel) if panel.cluster is None else panel.independent_units


def _folds(fit: Fit, panel: Panel, kind: Ints, count: int, rng: np.random.Generator) -> Ints:
    """Deal out the subjects, evenly for each ``kind`` of outcome, or else their clusters."""
    if (panel.people != 1).any():
        raise DataError(
            "A row with a frequency stands for several people, who would all fall in one fold. "
            "Repeat the rows with ids of their own."
        )
    if (units := _units(fit, panel)) is not None:
        return np.asarray(rng.permutation(units.max() + 1)[units] % count)
    return np.argsort(np.lexsort((rng.random(len(kind)), kind))) % count


def _refits(fit: Fit, subjects: Subjects, fold: Ints, progress: bool | None) -> Iterator[Estimate]:
    panel, count, failed = subjects.panel, int(fold.max()) + 1, 0
    refit, first = (
        ESTIMATORS[fit._kind].refitter(fit, panel, subjects.design),
        FirstVisits.of(panel),
    )
    with progress_bar(progress, "Validating", total=count, unit="fold") as bar:
        for number in range(count):
            weights = panel.weights * (fold != number)
            estimate, converged = refit(weights, first.initial(weights))
            failed += not converged
            bar.update()
            yield estimate
    if failed:
        warn(f"The refits of {failed} of the {count} folds did not converge.", ConvergenceWarning)


def _risks(
    fit: Fit, known: Panel, fitted: bool, target: Bools, times: Floats, estimates: list[Estimate]
) -> Floats:
    """Give each subject's chance of a record in the target at their time, under each estimate."""
    terms = fit._effects.terms
    design: Any = None if terms is None else rebuild_design(known, terms, "refuse")[1]
    # A fold's centres are new to its refit.
    centres = None if fitted else priors_of_centres(fit, known, design, True, False)
    grid = np.unique(np.quantile(times, np.linspace(0, 1, _TIMES)))
    between = np.transpose([np.interp(times, grid, row) for row in np.eye(len(grid))])
    risks = np.empty((len(estimates), len(times)))
    moved = [*map(fit._moved_to, estimates)]
    with numerics():
        for own, some, members in by_stratum(fit, Subjects(known, design, False, centres)):
            chances_under, number = forecaster(own, some, grid), list(fit._each).index(own)
            for row, other in zip(risks, moved, strict=True):
                chances = chances_under(other._each[number]._present) @ _recorded_in(other, target)
                row[members] = (chances * between[members]).sum(axis=1)
    if (unknown := np.isnan(risks).any(axis=0)).any():
        raise DataError(
            f"A fit without the subjects {listed(known.ids[unknown], 5)} gives their records no "
            "chance at all. Use a simpler model, or more folds."
        )
    return risks


def _recorded_in(fit: Any, target: Bools) -> Floats:
    """Give each true state's chance of a record in the target."""
    chances = target.astype(np.float64)
    if not fit.model._misreadings:
        return chances
    if any(key.startswith("error") for key in fit._effects.terms.others):
        raise ModelError("validate cannot yet score records whose errors depend on covariates.")
    for row in fit.misclassification().itertuples():
        true, recorded = map(fit.model.index, (row.true_state, row.recorded_state))
        chances[true] += row.estimate * (1.0 * target[recorded] - target[true])
    return chances
