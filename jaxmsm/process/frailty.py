"""A normal random effect on the log intensities, for each subject or for each centre.

    log q = log q without it + loading sd z,      z standard normal

The first group of transitions has a loading of 1. The values are the log of the variance, over its
value at the start of the search, and the other groups' loadings. `fitting/mixture.py` integrates
over z. Under delayed entry, z is standard normal among the subjects as they enter the study.
"""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd
from jax import Array
from jax.tree_util import Partial
from scipy.special import softmax

from jaxmsm.arrays import Numeric
from jaxmsm.confidence import symmetric_interval
from jaxmsm.core.continuous.forward import Chances
from jaxmsm.data.panel import Panel
from jaxmsm.design.covariates import groups_by, with_a_group
from jaxmsm.design.matrix import Design
from jaxmsm.design.terms import Terms
from jaxmsm.errors import DataError, ModelError
from jaxmsm.model import Model
from jaxmsm.model.arguments import transition_name, transition_names
from jaxmsm.model.forms import ARROW
from jaxmsm.model.labels import find, quoted, text_of, typed
from jaxmsm.process.part import Fitted, Parameter, Saved, not_nested
from jaxmsm.process.predictors import Linear
from jaxmsm.process.roles import Given, Normals, RandomEffect, Steps
from jaxmsm.storage.archive import require

_FIRST_SD, _LARGEST_SD = 0.5, 8.0
# With this standard error in its log, the interval of a standard deviation spans a factor of 50.
_VAGUE = 1.0
# If hardly any group moves twice, the limit is stricter. The likelihood is then far from quadratic,
# and rests on the baseline's shape.
_VAGUE_FOR_ONE_MOVE, _HARDLY_ANY = 0.25, 0.02
# A group this small may be one person, as a copy of the id or a pair of eyes is.
_MOST_OF_ONE_PERSON = 2
# The spacing of a prediction's grid, in the log intensities or in z, and its reach in z.
_SPACING, _REACH = 0.7, 5.5


@dataclass(frozen=True, eq=False)
class Frailty(RandomEffect):
    """``column`` is None for an effect of each subject. ``loads`` is 0 or 1, [transitions, groups].

    ``known`` has the posterior mean and standard deviation of z in each centre that was fitted.
    Those whose labels are ``private`` may be subjects' ids, so a saved fit leaves them out, and
    then is not ``whole``. ``grouping`` is a fingerprint of who shared a centre with whom.
    ``one_move`` says that hardly any group is seen to make more than one.
    """

    kind = option = condition = "frailty"
    place = 6

    column: str | None
    loads: np.ndarray
    known: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    one_move: bool = False
    private: frozenset[str] = frozenset()
    whole: bool = True
    grouping: str | None = None
    labels_subjects: bool = False

    @classmethod
    def of(cls, panel: Panel, design: Design, asked: object) -> Self:
        part = cls.asked_for(panel, asked)
        groups = part.groups(panel)[0]
        column = part.column or panel.column_names.get("id", "id")
        if groups.max() == 0:
            raise DataError(f"Everyone has one value of {quoted(column)}. A frailty needs several.")
        if panel.sampling and groups.max() + 1 < len(groups):
            raise ModelError(
                "A centre's frailty would need a sampling weight for the centre, and another for "
                "each subject within it. Leave out the weights, or use `cluster` for the centres."
            )
        if (
            panel.cluster is not None
            and pd.Series(panel.cluster).groupby(groups).nunique().max() > 1
        ):
            raise ModelError(
                f"Some subjects share a value of {quoted(column)} and not a cluster, so the "
                "clusters are not independent. Give clusters that hold whole groups, or no "
                "`cluster`."
            )
        twice = np.bincount(groups[panel.subject], panel.moved) > 1
        return replace(
            part,
            one_move=bool(twice.mean() < _HARDLY_ANY and not panel.measured),
            labels_subjects=panel.sampling or bool((np.bincount(groups, panel.weights) == 1).all()),
        )

    @property
    def personal(self) -> bool:
        return self.column is None or self.labels_subjects

    @classmethod
    def prepared(cls, panel: Panel, asked: object, missing: str) -> Panel:
        return cls.asked_for(panel, asked).complete_cases(panel, missing)

    @classmethod
    def asked_for(cls, panel: Panel, asked: object) -> Self:
        """Give the part from its option alone."""
        column, loads = _parse(asked, panel.model)
        is_id = "id" in panel.column_names and find(column, [panel.column_names["id"]])
        names = [text_of(name) for name in panel.covariates.columns]
        return cls(
            None if is_id or (find(column, ["id"]) and not find(column, names)) else column, loads
        )

    def complete_cases(self, panel: Panel, missing: str) -> Panel:
        if self.column is None:
            return panel
        return with_a_group(panel, self.column, "frailty", missing)

    def to_dict(self) -> Saved:
        return {
            "column": self.column,
            "labels_subjects": self.labels_subjects,
            "loads": self.loads,
            "known": {
                name: moments for name, moments in self.known.items() if name not in self.private
            },
            "whole": self.whole and not self.private,
            "one_move": self.one_move,
            "grouping": self.grouping,
        }

    @classmethod
    def from_dict(cls, saved: Saved, model: Model, terms: Terms) -> Self:
        loads = np.array(saved["loads"], dtype=float)
        require(loads.ndim == 2 and len(loads) == len(model.transitions), "frailty")
        known = {str(name): (float(a), float(b)) for name, (a, b) in saved["known"].items()}
        # Release 0.3.0 saved every label. The number of subjects shows whether they may be ids.
        may_be_ids = "whole" not in saved and saved["n_subjects"] <= _MOST_OF_ONE_PERSON * len(
            known
        )
        return cls(
            None if saved["column"] is None else str(saved["column"]),
            loads,
            known,
            bool(saved["one_move"]),
            frozenset(known if may_be_ids else ()),
            bool(saved.get("whole", True)),
            saved.get("grouping"),
            bool(saved.get("labels_subjects")),
        )

    def knowing(self, panel: Panel, means: np.ndarray, sds: np.ndarray) -> Self:
        groups, labels = self.groups(panel)
        names = [*map(text_of, labels)]
        small = np.bincount(groups) <= _MOST_OF_ONE_PERSON
        mostly_small = small.mean() >= 0.5
        private = frozenset(
            names[groups[k]]
            for k in np.flatnonzero(small[groups])
            if mostly_small or text_of(panel.ids[k]) in names[groups[k]]
        )
        known = dict(zip(names, zip(means.tolist(), sds.tolist(), strict=True), strict=True))
        return replace(self, known=known, private=private, grouping=_fingerprint(groups))

    def require_same_groups(self, panel: Panel) -> None:
        if self.column is None:
            return
        groups, labels = self.groups(panel)
        names = set(map(text_of, labels))
        renamed = names != set(self.known) if self.whole else not names >= set(self.known)
        if renamed or self.grouping not in (None, _fingerprint(groups)):
            raise DataError(
                f"These visits have other values of {quoted(self.column)} than the data that were "
                "fitted. Pass the same data."
            )

    @property
    def _names_centres(self) -> bool:
        """Whether it has the label of every group, and all may be written down."""
        return self.column is not None and self.whole and not self.private

    def groups(self, panel: Panel) -> tuple[np.ndarray, np.ndarray]:
        if self.column is None:
            return np.arange(len(panel.ids)), panel.ids
        return groups_by(panel, self.column, "frailty")

    def signature(self, panel: Panel, design: Design) -> list[np.ndarray]:
        return [self.groups(panel)[0][panel.subject]]

    @property
    def start(self) -> np.ndarray:
        return np.zeros(self.loads.shape[1])

    def parameters(self, model: Model) -> list[Parameter]:
        sd = Parameter(
            "frailty: sd",
            "log",
            0,
            period=0,
            bounds=(-np.inf, 2 * np.log(_LARGEST_SD / _FIRST_SD)),
            vague=_VAGUE_FOR_ONE_MOVE if self.one_move else _VAGUE,
        )
        groups = (
            " and ".join(transition_name(model, k) for k in np.flatnonzero(marks).tolist())
            for marks in self.loads.T[1:]
        )
        loadings = (
            Parameter(f"frailty on {group}: loading", "identity", k)
            for k, group in enumerate(groups, 1)
        )
        return [sd, *loadings]

    def on_links(self, values: np.ndarray) -> np.ndarray:
        return np.concatenate([values[..., :1] / 2 + np.log(_FIRST_SD), 1 + values[..., 1:]], -1)

    def from_links(self, links: Array) -> Array:
        return (links - 1).at[0].set(2 * (links[0] - np.log(_FIRST_SD)))

    def nodes(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The trapezoidal rule converges as fast as Gauss's does (Trefethen and Weideman 2014)."""
        log_sd, *loadings = self.on_links(values)
        largest = np.exp(log_sd) * np.abs([1.0, *loadings]).max()
        spacing = _SPACING / max(1.2 * largest, 1.0)
        count = np.ceil((_REACH + largest) / spacing)
        places = spacing * np.arange(-count, count + 1)
        return places, softmax(-(places**2) / 2)

    def given(self, given: Given, predictors: np.ndarray) -> np.ndarray:
        """The user's "frailty" is the effect on the log intensities, and "z" that over its sd."""
        if self.condition in given:
            predictors[0] = 0.0
            predictors[-1] = given[self.condition] / _FIRST_SD
        else:
            predictors[-1] = given["z"]
        return predictors

    def predictors(self, steps: Steps) -> Linear:
        return Linear(
            np.ones((len(steps.visit), 1)), np.append(np.arange(len(self.start)), -1)[None]
        )

    def contribution(self, steps: Steps) -> Partial:
        return Partial(_with_frailty, self.loads)

    def require_contains(self, smaller: Self | None) -> None:
        if smaller is None:
            return
        nearest = self.loads @ np.linalg.lstsq(self.loads, smaller.loads)[0]
        if smaller.column != self.column or not np.allclose(nearest, smaller.loads):
            raise not_nested(self)

    def hazard_ratios(
        self, values: np.ndarray, level: float, posterior: tuple[np.ndarray, Normals] | None
    ) -> pd.DataFrame:
        """Give a fit's `frailties`: those that are known, or some others from their ``posterior``.

        A posterior has the groups' labels, and the means and the standard deviations of their z.
        """
        labels, moments = posterior or (
            typed(list(self.known)),
            np.transpose([*self.known.values()]),
        )
        mean, sd = np.exp(self.on_links(values)[0]) * np.asarray(moments)
        lower, upper = np.exp(symmetric_interval(mean, sd, level)[1:])
        table = pd.DataFrame(
            {
                "mean": mean,
                "sd": sd,
                "hazard_ratio": np.exp(mean),
                "ci_lower": lower,
                "ci_upper": upper,
            }
        )
        table.insert(0, self.column or "id", labels, allow_duplicates=True)
        return table

    def figures(self, fitted: Fitted) -> dict[str, Callable[..., object]]:
        caption = "Each group's hazard ratio, in order"
        return {caption: fitted.fit.plot_frailties} if self._names_centres else {}

    def files(self, fitted: Fitted, with_ids: bool) -> dict[str, pd.DataFrame]:
        table = fitted.fit.frailties()
        named = with_ids or self._names_centres
        return {"frailties": table if named else table.iloc[:, 1:].sort_values("mean")}

    def facts(self, fitted: Fitted) -> dict[str, str]:
        whose = "subject" if self.column is None else f"value of {self.column}"
        within = "subject" if self.column is None else "group"
        acts = self.loads.any(axis=1)
        where = "every log intensity" if acts.all() else transition_names(fitted.model, acts)
        return {
            "Frailty": f"Each {whose} has a normal effect on {where}, whose distribution is that "
            f"among subjects at their first visit. Rates and hazard ratios are within a {within}, "
            "at an effect of 0. Predictions are for the population."
        }

    def cautions(self, fitted: Fitted) -> tuple[list[str], list[str]]:
        status = fitted.estimates["status"].iloc[0]
        if status == "boundary":
            return [
                "The frailty's variance is on the boundary, at zero: the fit is the one without it."
            ], []
        if status in ("ok", "fixed"):
            return [], []
        return [], [
            "The data barely determine the frailty's standard deviation, so it has no interval. It "
            "needs several moves for each subject or centre. With one, it is told from the shape "
            'of the baseline only by the covariates. See estimates("profile"), use a simpler '
            "baseline, or give it a prior."
        ]


def _fingerprint(groups: np.ndarray) -> str:
    return hashlib.sha256(pd.factorize(groups)[0].astype("<i8").data).hexdigest()


def _parse(asked: object, model: Model) -> tuple[str, np.ndarray]:
    """Give the column that `frailty` names, and the ``loads`` of its groups of transitions."""
    count = len(model.transitions)
    if isinstance(asked, str):
        return asked, np.ones((count, 1))
    if not (isinstance(asked, Mapping) and len(asked) == 1):
        raise ModelError(
            'frailty is one column, such as "centre", or a dict from one column to transitions, '
            f'such as {{"centre": ["{transition_name(model, 0)}"]}}, and not {asked!r:.80}.'
        )
    ((column, given),) = asked.items()
    given = [given] if isinstance(given, str) else list(given)
    nested = any(
        not isinstance(x, str)
        and any(isinstance(y, list | tuple) or ARROW.search(str(y)) for y in x)
        for x in given
    )
    groups = [[x] if isinstance(x, str) else x for x in given] if nested else [given]
    loads = np.zeros((count, len(groups)))
    for k, group in enumerate(groups):
        loads[[model.transition_index(name) for name in group], k] = 1.0
    if loads.sum(axis=1).max() > 1 or not loads.any(axis=0).all():
        raise ModelError("Each group in `frailty` needs a transition, and none may be in two.")
    return text_of(column), loads


def _with_frailty(loads: Numeric, chances: Chances, predictors: Numeric) -> Chances:
    xp = predictors.__array_namespace__()
    loadings = loads.sum(axis=1)[:, None] + loads[:, 1:] @ predictors[1:-1]
    effects = loadings * (_FIRST_SD * xp.exp(predictors[0] / 2) * predictors[-1])
    return chances._replace(log_rates=chances.log_rates + effects[:, None])
