"""How good some risks were, where some subjects were lost before the outcome was known.

Each subject whose outcome is known stands for those like them who were lost, by the inverse of the
Kaplan-Meier chance of being followed so long (Graf and others 1999).
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from jaxmsm.arrays import Bools, Floats, Ints
from jaxmsm.attached import Attached
from jaxmsm.confidence import INTERVAL_COLUMNS, percentile_interval
from jaxmsm.data.panel import Panel
from jaxmsm.inference.landmarks import Outcomes
from jaxmsm.inference.resampling import Weights

MEASURES = ("brier", "auc", "observed", "expected", "calibration slope")
# A risk of 0 or 1 has no logit, and counts in the slope as this far from it.
_SURE = 1e-6
_RESAMPLES = 400
# A point of the calibration plot has about so many events, and there are at most ten.
_EVENTS_IN_A_GROUP, _MOST_GROUPS = 15, 10


class Forecasts(NamedTuple):
    """The subjects at the landmark, any ``units`` that they come in, and what is scored.

    Subjects who are ``alike`` would have the same risk in any fold.
    """

    panel: Panel
    units: Ints | None
    outcomes: Outcomes
    risks: Floats
    fold: Ints
    alike: Ints


def standing_for_the_lost(weights: Floats, seen: Bools, rank: Ints) -> Floats:
    """Weight the outcomes that were ``seen``. At one ``rank`` of follow-up, they precede a loss."""
    lost, leaving = np.bincount(rank, weights * ~seen), np.bincount(rank, weights)
    later = np.append(np.cumsum(leaving[::-1])[::-1][1:], 0.0)
    kept = np.divide(later, later + lost, np.ones(len(lost)), where=later > 0)
    return np.asarray(weights * seen / np.cumprod(np.append(1.0, kept))[rank])


def scores(forecasts: Forecasts, rank: Ints, known: Floats, everyone: Floats) -> Floats:
    """Give the `MEASURES`, from the weights of ``known`` outcomes and those of ``everyone``."""
    risks, happened, known = forecasts.risks, forecasts.outcomes.happened, known / known.sum()
    return np.array([
        known @ (happened - risks) ** 2,
        _auc(rank, forecasts.fold, known * happened, known * ~happened),
        known @ happened,
        np.average(risks, weights=everyone),
        _slope(logit(np.clip(risks, _SURE, 1 - _SURE)), happened, known),
    ])  # fmt: skip


def _auc(rank: Ints, fold: Ints, cases: Floats, others: Floats) -> float:
    """Give the share of concordant pairs within the folds. The ``rank`` is by fold, then by risk.

    Pairs from two folds would count against a model: a fold with more events leaves fewer to its
    refit, and so gets lower risks.
    """
    cases_at, others_at = np.bincount(rank, cases), np.bincount(rank, others)
    cases_in, others_in = np.bincount(fold, cases), np.bincount(fold, others)
    concordant = cases_at @ (np.cumsum(others_at) - others_at / 2)
    across = cases_in @ (np.cumsum(others_in) - others_in)
    return float((concordant - across) / pairs) if (pairs := cases_in @ others_in) else np.nan


def _slope(logits: Floats, happened: Bools, weights: Floats) -> float:
    """Regress the outcome on the risks' logits. Those that separate it leave no slope."""
    used = weights > 0
    cases, others = logits[used & happened], logits[used & ~happened]
    if (
        not (len(cases) and len(others))
        or cases.min() >= others.max()
        or cases.max() <= others.min()
    ):
        return np.nan
    columns = np.array([np.ones(len(logits)), logits - weights @ logits])
    coefficients = np.array([logit(weights @ happened), 0.0])
    for _ in range(50):
        chances = expit(coefficients @ columns)
        information = columns * (weights * chances * (1 - chances)) @ columns.T
        step = np.linalg.lstsq(information, columns @ (weights * (happened - chances)))[0]
        # No step changes a typical logit by more than 1, so that none overshoots.
        coefficients += step / max(1.0, np.sqrt(weights @ (step @ columns) ** 2))
        if np.abs(step).max() < 1e-8:
            return float(coefficients[1])
    return np.nan


def tabulated(each: dict[Any, Forecasts], level: float, rng: np.random.Generator) -> pd.DataFrame:
    """Give each fit's measures, then their differences from the first's."""
    panel, units, outcomes, *_ = next(iter(each.values()))
    followed = _ranks(outcomes.followed)
    ranks = [_ranks(x.fold * len(x.fold) + _ranks(x.risks)) for x in each.values()]
    groups = [*map(_groups, each.values())]

    def measured(weights: Floats) -> tuple[Floats, Floats]:
        """Give the measures and their differences, and each group's observed share."""
        known = standing_for_the_lost(weights, outcomes.seen, followed)
        found = [scores(*x, known, weights) for x in zip(each.values(), ranks, strict=True)]
        shares = [_means(group, outcomes.happened, known) for group in groups]
        return np.hstack([*found, *(x - found[0] for x in found[1:])]), np.hstack(shares)

    df = np.inf if units is None else float(len(np.unique(units)) - 1)
    drawing = panel.independent_units if units is None else units
    draw = Weights.of(panel.weights, drawing, units is not None, np.zeros(len(panel.ids), int))
    drawn = zip(*(measured(draw.draw(rng)) for _ in range(_RESAMPLES)), strict=True)
    of_measures, of_groups = (
        _with_intervals(estimate, np.array(draws), level, df)
        for estimate, draws in zip(measured(panel.weights), drawn, strict=True)
    )
    first, *others = each
    names = pd.Series([*each, *(f"{name} less {first}" for name in others)], dtype=object)
    keys = {"fit": names.repeat(len(MEASURES)).array, "measure": MEASURES * len(names)}
    table = pd.DataFrame(keys | of_measures).assign(
        subjects=len(panel.ids), events=outcomes.happened.sum(), lost=(~outcomes.seen).sum()
    )
    # Every fit has the same observed share.
    empty = (table.index >= len(each) * len(MEASURES)) & (table["measure"] == "observed")
    table = table[~empty].reset_index(drop=True)
    expected = {
        name: pd.DataFrame({"expected": _means(group, x.risks, panel.weights)})
        for (name, x), group in zip(each.items(), groups, strict=True)
    }
    table.attrs["calibration"] = Attached(_by_fit(expected).assign(**of_groups))
    table.attrs["forecasts"] = Attached(_by_fit({name: _listed(x) for name, x in each.items()}))
    return table


def _listed(forecasts: Forecasts) -> pd.DataFrame:
    panel, _, outcomes, risks, fold, _ = forecasts
    table = pd.DataFrame({"id": panel.ids, "time": outcomes.time, "fold": fold, "risk": risks})
    return table.assign(outcome=np.where(outcomes.seen, outcomes.happened, np.nan))


def _by_fit(tables: dict[Any, pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(tables, names=["fit"]).reset_index(level=0).reset_index(drop=True)


def _ranks(values: np.ndarray) -> Ints:
    return np.unique(values.round(12), return_inverse=True)[1]


@np.errstate(invalid="ignore")
def _means(group: Ints, values: np.ndarray, weights: Floats) -> Floats:
    return np.asarray(np.bincount(group, weights * values) / np.bincount(group, weights))


def _groups(forecasts: Forecasts) -> Ints:
    """Part the subjects by their risks into groups of about one size. The alike stay together."""
    panel, _, outcomes, risks, _, alike = forecasts
    count = np.clip(outcomes.fewer // _EVENTS_IN_A_GROUP, 2, _MOST_GROUPS)
    rank = _ranks(_means(alike, risks, panel.weights))[alike]
    sizes = np.bincount(rank)
    middles = (np.cumsum(sizes) - sizes / 2) / len(rank)
    return _ranks((middles * count).astype(int))[rank]


def _with_intervals(estimate: Floats, draws: Floats, level: float, df: float) -> dict[str, Floats]:
    """A resample may have no value, as with no events. Only a few such leave an interval."""
    ends = np.full((3, len(estimate)), np.nan)
    for k in np.flatnonzero(np.isnan(draws).mean(axis=0) <= (1 - level) / 2):
        ends[:, k] = percentile_interval(draws[~np.isnan(draws[:, k]), k], level, df)
    return {"estimate": estimate, **dict(zip(INTERVAL_COLUMNS, ends, strict=True))}
