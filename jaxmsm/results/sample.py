"""What a fit remembers about its data once the rows are gone."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxmsm.data.panel import Panel
from jaxmsm.design.covariates import variable
from jaxmsm.design.matrix import Design
from jaxmsm.design.rows import measured
from jaxmsm.model import Model
from jaxmsm.prediction.curves import ENOUGH_SUBJECTS, RiskSets
from jaxmsm.problems import counted
from jaxmsm.process.part import Saved
from jaxmsm.storage.archive import require

_ENOUGH_CLUSTERS = 30


@dataclass(frozen=True, eq=False)
class Sample:
    """Counts that describe the fitted data, and fingerprints that identify them."""

    n_subjects: int
    n_visits: int
    total_weight: float
    origin: float
    end: float
    initial: tuple[float, ...]
    seen: tuple[int, ...]
    notes: tuple[str, ...]
    counts: dict[str, int]
    fingerprint: str
    covariate_fingerprint: str | None = None
    unit: str | None = None
    mixed_entry: bool = False
    # None if there are no weights, or if the fit is from a file that does not say.
    weight_type: str | None = None
    unit_weight: float = 1.0
    n_clusters: int | None = None
    # The follow-up without any stray times, and what the table called its id and its time.
    usual_range: tuple[float, float] | None = None
    column_names: dict[str, str] = field(default_factory=dict)
    # Where curves from the earliest time collapse, the time to start them from.
    sound_start: float | None = None
    delayed_entry: bool = False
    # Under `mixed_entry`, the effective number of subjects behind `initial`.
    initial_size: float | None = None
    # Whether the errors allow for the number of clusters. They do not in files up to 0.3.0.
    small_sample: bool = False
    # For a pooled fit, the number of tables, and the degrees of freedom that they leave.
    imputations: int = 0
    pooled_df: float | None = None

    @property
    def df(self) -> float:
        """The degrees of freedom of the t distribution in intervals and tests."""
        if self.pooled_df is not None:
            return self.pooled_df
        return self.n_clusters - 1 if self.n_clusters and self.small_sample else np.inf

    @property
    def span(self) -> tuple[float, float]:
        return self.usual_range or (self.origin, self.end)

    @property
    def common_start(self) -> tuple[int, float] | None:
        """The state and the time of every subject's first visit, if all had the same."""
        if self.delayed_entry or np.count_nonzero(self.initial) > 1:
            return None
        return int(np.argmax(self.initial)), self.origin

    @property
    def initial_errors(self) -> np.ndarray:
        """A root of the multinomial covariance of `initial`, [states, errors], if it has one."""
        shares = np.array(self.initial)
        if self.initial_size is None or np.count_nonzero(shares) < 2:
            return np.zeros((len(shares), 0))
        errors = (np.eye(len(shares)) - shares[:, None]) * np.sqrt(shares / self.initial_size)
        return errors[:, shares > 0]

    @property
    def robust(self) -> bool:
        """Whether the errors must be robust: with sampling weights, or with clusters."""
        return self.weight_type == "sampling" or self.n_clusters is not None

    def facts(self) -> dict[str, str]:
        """Give the summary's lines on how the subjects were sampled."""
        facts = {}
        if self.weight_type == "frequency":
            facts["Weights"] = "frequencies"
        if self.weight_type == "sampling":
            size = self.total_weight / self.unit_weight
            facts["Weights"] = f"sampling weights, with an effective sample size of {size:,.0f}"
        if self.robust:
            within = f", over {self.n_clusters:,} clusters" if self.n_clusters else ""
            with_t = f", with t on {self.df:,.0f} degrees of freedom" * (self.df < np.inf)
            facts["Errors"] = f"robust{within}{with_t}"
        if self.imputations:
            facts["Pooled"] = (
                f"{self.imputations} imputed tables, by Rubin's rules. The log-likelihood is their "
                f"mean."
            )
        return facts

    def cautions(self) -> tuple[str, ...]:
        """Point out an earlier release's errors from few clusters."""
        if self.small_sample or self.n_clusters is None or self.n_clusters >= _ENOUGH_CLUSTERS:
            return ()
        return (
            f"There are only {self.n_clusters} clusters, and the release that saved this fit did "
            "not allow for that, so its intervals are too narrow. Fit it again.",
        )


@dataclass(frozen=True, eq=False)
class FirstVisits:
    """When each subject came under observation, and in which state: [subjects, states].

    ``people`` counts those who were seen, for each subject.
    """

    times: np.ndarray
    states: np.ndarray
    people: np.ndarray
    estimated: bool

    @classmethod
    def of(cls, panel: Panel) -> "FirstVisits":
        first = panel.first
        return cls(panel.time[first], panel.shown[first], panel.people, panel.estimates_first)

    @property
    def mixed(self) -> bool:
        """Whether subjects enter at different times, and in different states that are known."""
        several = self.states.any(axis=0).sum() > 1
        return bool(np.ptp(self.times) > 0 and several and not self.estimated)

    @cached_property
    def until(self) -> float:
        """The last time of entry of those whose states the curves start from.

        If few are there at the earliest time, later entrants join them. Their number grows as the
        study's to the power 2/3, which balances the noise of the shares against their drift.
        """
        order = np.argsort(self.times, kind="stable")
        total = self.people.sum()
        times, entered = self.times[order], np.cumsum(self.people[order])
        at_origin = self.people[self.times == times[0]].sum()
        if not self.mixed or at_origin >= min(ENOUGH_SUBJECTS, total / 2):
            return float(times[0])
        return float(times[np.searchsorted(entered, min(2 * total ** (2 / 3), total / 2))])

    def initial(self, weights: np.ndarray) -> np.ndarray:
        """Give the weighted shares of the states among the earliest subjects who have a weight."""
        early = self.times <= max(self.until, self.times[weights > 0].min())
        totals = (weights * early) @ self.states
        return totals / totals.sum()

    def influences(self, weights: np.ndarray) -> np.ndarray:
        """Give the derivatives of `initial` in each subject's weight."""
        early = self.times <= self.until
        return (self.states - self.initial(weights)) * early[:, None] / weights[early].sum()

    def initial_size(self, weights: np.ndarray) -> float | None:
        """Give the effective number behind those shares, if they are only some of the study's."""
        early = self.times <= self.until
        squares = (weights**2 / self.people)[early].sum()
        return float(weights[early].sum() ** 2 / squares) if self.mixed else None

    def notes(self) -> tuple[str, ...]:
        """Note whose states the curves start from, if not those of many at the earliest time."""
        count = round(self.people[self.times <= self.until].sum())
        origin = self.times.min()
        if not self.mixed or (self.until == origin and count >= ENOUGH_SUBJECTS):
            return ()
        when = f"under observation at the earliest time, {origin:.12g}"
        if self.until > origin:
            when = f"who entered first, by time {self.until:.6g}"
        return (
            "Subjects enter at different times and in different states. The probabilities of the "
            f"states start from the {counted(count, 'subject')} {when}. The transition "
            "probabilities do not depend on that.",
        )


def last_seen(panel: Panel) -> RiskSets:
    """Count the subjects between two visits by the earlier one's state, sharing a set evenly."""
    times, place = np.unique(panel.time, return_inverse=True)
    intervals = np.flatnonzero(~panel.last)
    states = panel.shown[intervals]
    shares = states.T * (panel.weights[panel.subject[intervals]] / states.sum(axis=1))
    changes = [
        np.bincount(place[intervals], share, len(times))
        - np.bincount(place[intervals + 1], share, len(times))
        for share in shares
    ]
    counts = np.cumsum(np.transpose(changes)[:-1], axis=0)
    return RiskSets(times, np.where(counts > 1e-9 * panel.weights.mean(), counts, 0.0))


def fingerprint_of(panel: Panel) -> str:
    """Give a SHA-256 of the visits and of any outcomes."""
    if not panel.measured:
        return panel.fingerprint()
    digest = hashlib.sha256(panel.fingerprint().encode())
    for name in panel.measured:
        values = variable(panel, name)
        numbers = values.codes if isinstance(values, pd.Categorical) else values
        # In single precision, so that a table which was written to a file is the same.
        digest.update((np.where(measured(panel, name), numbers, np.inf) + 0.0).astype("<f4").data)
    return digest.hexdigest()


def describe(panel: Panel, design: Design | None = None) -> Sample:
    """Describe a panel."""
    shown, first = panel.shown, FirstVisits.of(panel)
    weighted = (panel.weights != 1).any()
    return Sample(
        n_subjects=len(panel.weights),
        n_visits=int((~panel.added).sum()),
        total_weight=float(panel.weights.sum()),
        origin=float(panel.time.min()),
        end=float(panel.time.max()),
        unit=panel.unit,
        initial=tuple(first.initial(panel.weights).tolist()),
        seen=tuple(shown[shown.sum(axis=1) == 1].sum(axis=0).tolist()),
        notes=(*panel.notes, *first.notes()),
        counts={name: int(n) for name, n in panel.counts.items()},
        fingerprint=fingerprint_of(panel),
        covariate_fingerprint=None if design is None else design.fingerprint(),
        mixed_entry=first.mixed,
        weight_type="sampling" if panel.sampling else "frequency" if weighted else None,
        unit_weight=panel.unit_weight,
        n_clusters=panel.n_clusters,
        usual_range=panel.span,
        column_names=dict(panel.column_names),
        delayed_entry=bool(np.ptp(first.times) > panel.moment),
        initial_size=first.initial_size(panel.weights),
        small_sample=True,
    )


_READERS: dict[str, Callable[[Any], Any]] = {
    **dict.fromkeys(["n_subjects", "n_visits", "n_clusters", "imputations"], int),
    **dict.fromkeys(
        [
            "total_weight",
            "origin",
            "end",
            "unit_weight",
            "sound_start",
            "initial_size",
            "pooled_df",
        ],
        float,
    ),
    **dict.fromkeys(["unit", "fingerprint", "covariate_fingerprint", "weight_type"], str),
    **dict.fromkeys(["mixed_entry", "delayed_entry", "small_sample"], bool),
    **dict.fromkeys(["initial", "usual_range"], lambda saved: tuple(map(float, saved))),
    "seen": lambda saved: tuple(map(int, saved)),
    "notes": lambda saved: tuple(map(str, saved)),
    "counts": lambda saved: {name: int(count) for name, count in saved.items()},
    "column_names": lambda saved: {role: str(name) for role, name in saved.items()},
}


def read_sample(saved: Saved, model: Model) -> Sample:
    """Check and rebuild the sample in a saved fit's manifest. An older one lacks some fields."""
    given = {
        name: read(saved[name]) for name, read in _READERS.items() if saved.get(name) is not None
    }
    sample = Sample(**given)
    require(len(sample.initial) == len(sample.seen) == len(model.states), "sample")
    first, last = sample.span
    require(sample.origin <= first < last <= sample.end, "follow-up")
    require(sample.weight_type in (None, "frequency", "sampling"), "weights")
    return sample
