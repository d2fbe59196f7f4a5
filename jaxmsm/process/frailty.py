"""A normal random effect on the log intensities, for each subject or for each centre.

    log q = log q without it + loading sd z,      z standard normal

The first group of transitions has a loading of 1. The values are the log of the variance, over its
value at the start of the search, and the other groups' loadings. `fitting/mixture.py` integrates
over z. Under delayed entry, z is standard normal among the subjects as they enter the study.
"""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from jax.tree_util import Partial

from jaxmsm.core.continuous.forward import Chances
from jaxmsm.data.panel import Panel
from jaxmsm.design.covariates import column_of, without_missing
from jaxmsm.design.matrix import Design
from jaxmsm.design.terms import Terms
from jaxmsm.errors import DataError, ModelError
from jaxmsm.files import cells
from jaxmsm.model import Model
from jaxmsm.model.arguments import transition_name
from jaxmsm.model.forms import ARROW
from jaxmsm.model.labels import find, listed, quoted, text_of
from jaxmsm.problems import counted
from jaxmsm.process.part import Parameter, Part, Steps
from jaxmsm.process.predictors import Linear
from jaxmsm.storage.archive import require

_FIRST_SD, _LARGEST_SD = 0.5, 8.0
# With this standard error in its log, the interval of a standard deviation spans a factor of 50.
_VAGUE = 1.0
# If hardly any group moves twice, the limit is stricter. The likelihood is then far from quadratic,
# and rests on the baseline's shape.
_VAGUE_FOR_ONE_MOVE, _HARDLY_ANY = 0.25, 0.02
# A group this small may be one person, as a copy of the id or a pair of eyes is.
_MOST_OF_ONE_PERSON = 2


@dataclass(frozen=True, eq=False)
class Frailty(Part):
    """``column`` is None for an effect of each subject. ``loads`` is 0 or 1, [transitions, groups].

    ``known`` has the posterior mean and standard deviation of z in each centre that was fitted.
    Those whose labels are ``private`` may be subjects' ids, so a saved fit leaves them out, and
    then is not ``whole``. ``grouping`` is a fingerprint of who shared a centre with whom.
    ``one_move`` says that hardly any group is seen to make more than one.
    """

    kind = "frailty"
    place = 6
    conditions = ("frailty",)

    column: str | None
    loads: np.ndarray
    known: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    one_move: bool = False
    private: frozenset[str] = frozenset()
    whole: bool = True
    grouping: str | None = None

    @classmethod
    def of(cls, panel: Panel, design: Design, options: Mapping[str, Any]) -> Self | None:
        if (asked := options.get("frailty")) is None:
            return None
        part, column = cls.asked_for(panel, asked), _parse(asked, panel.model)[0]
        groups = part.groups(panel)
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
        return replace(part, one_move=bool(twice.mean() < _HARDLY_ANY and not panel.model.outcomes))

    @classmethod
    def asked_for(cls, panel: Panel, asked: Any) -> Self:
        column, loads = _parse(asked, panel.model)
        is_id = find(column, [panel.column_names.get("id", "id")])
        names = [text_of(name) for name in panel.covariates.columns]
        return cls(None if is_id or (column == "id" and not find(column, names)) else column, loads)

    def complete_cases(self, panel: Panel, missing: str) -> Panel:
        """Treat the subjects who have no centre as those who lack a covariate are."""
        if self.column is None:
            return panel
        codes = cells.subjects(column_of(panel, self.column, "`frailty`"))[0]
        if not (drop := np.bincount(panel.subject, codes >= 0) == 0).any():
            return panel
        return without_missing(panel, drop, f"{quoted(self.column)}: {drop.sum():,}", missing)

    def to_dict(self) -> dict[str, Any]:
        return {
            "column": self.column,
            "loads": self.loads,
            "known": {name: own for name, own in self.known.items() if name not in self.private},
            "whole": self.whole and not self.private,
            "one_move": self.one_move,
            "grouping": self.grouping,
        }

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any], model: Model, terms: Terms) -> Self:
        loads = np.array(saved["loads"], dtype=float)
        require(loads.ndim == 2 and len(loads) == len(model.transitions), "frailty")
        known = {str(name): (float(a), float(b)) for name, (a, b) in saved["known"].items()}
        return cls(
            None if saved["column"] is None else str(saved["column"]),
            loads,
            known,
            bool(saved["one_move"]),
            whole=bool(saved.get("whole", True)),
            grouping=saved.get("grouping"),
        )

    def knowing(self, panel: Panel, means: np.ndarray, sds: np.ndarray) -> Self:
        """Keep what a fit has learnt of each centre's z, for new subjects."""
        if self.column is None:
            return self
        groups, labels = self.labelled(panel)
        names, small = [*map(text_of, labels)], np.bincount(groups) <= _MOST_OF_ONE_PERSON
        mostly_small = small.mean() >= 0.5
        private = frozenset(
            names[groups[k]]
            for k in np.flatnonzero(small[groups])
            if mostly_small or text_of(panel.ids[k]) in names[groups[k]]
        )
        known = dict(zip(names, zip(means.tolist(), sds.tolist(), strict=True), strict=True))
        return replace(self, known=known, private=private, grouping=_fingerprint(groups))

    def require_same_centres(self, panel: Panel) -> None:
        """Refuse the fitted subjects in other centres than they were fitted in."""
        if self.column is None:
            return
        groups, labels = self.labelled(panel)
        names = set(map(text_of, labels))
        renamed = names != set(self.known) if self.whole else not names >= set(self.known)
        if renamed or self.grouping not in (None, _fingerprint(groups)):
            raise DataError(
                f"These visits have other values of {quoted(self.column)} than the data that were "
                "fitted. Pass the same data."
            )

    def among(self, n_subjects: int) -> Self:
        """Mark the private labels of a file that does not, from the number of its subjects."""
        mostly_small = n_subjects <= _MOST_OF_ONE_PERSON * len(self.known)
        return replace(self, private=frozenset(self.known)) if mostly_small else self

    @property
    def names_centres(self) -> bool:
        """Whether it has the label of every group, and all may be written down."""
        return self.column is not None and self.whole and not self.private

    def labelled(self, panel: Panel) -> tuple[np.ndarray, np.ndarray]:
        """Give each subject's group, and each group's label."""
        if self.column is None:
            return np.arange(len(panel.ids)), panel.ids
        codes, labels = cells.subjects(column_of(panel, self.column, "`frailty`"))
        own = pd.Series(codes).where(codes >= 0).groupby(panel.subject).agg(["min", "max"])
        if (wrong := (own["min"] != own["max"]).to_numpy()).any():
            raise DataError(
                f"{quoted(self.column)} is missing, or changes between visits, for "
                f"{counted(int(wrong.sum()), 'subject')}: {listed(panel.ids[wrong], 5)}. A frailty "
                "needs one value for each subject."
            )
        used, groups = np.unique(own["min"].to_numpy(int), return_inverse=True)
        return groups, labels[used]

    def groups(self, panel: Panel) -> np.ndarray:
        return self.labelled(panel)[0]

    @property
    def shared(self) -> bool:
        return self.column is not None

    def signature(self, panel: Panel, design: Design) -> list[np.ndarray]:
        return [self.groups(panel)[panel.subject]]

    @property
    def start(self) -> np.ndarray:
        return np.zeros(self.loads.shape[1])

    @property
    def levels(self) -> np.ndarray:
        """Near zero the likelihood is linear in the variance, as it is in a rate."""
        return np.where(np.arange(len(self.start)), -1, 0)

    @property
    def ceilings(self) -> np.ndarray:
        return np.where(self.levels, np.inf, 2 * np.log(_LARGEST_SD / _FIRST_SD))

    def sd(self, values: np.ndarray) -> float:
        return _FIRST_SD * float(np.exp(values[0] / 2))

    def effects(self, values: np.ndarray) -> np.ndarray:
        """Give what one unit of z adds to each log intensity."""
        return self.sd(values) * self.loads @ np.append(1.0, 1 + values[1:])

    def parameters(self, model: Model) -> list[Parameter]:
        others = (
            " and ".join(transition_name(model, k) for k in np.flatnonzero(own).tolist())
            for own in self.loads.T[1:]
        )
        loadings = (
            Parameter(f"frailty on {x}: loading", "identity", k) for k, x in enumerate(others, 1)
        )
        return [Parameter("frailty: sd", "log", 0), *loadings]

    def on_links(self, values: np.ndarray, at_zero: np.ndarray) -> np.ndarray:
        return np.where(self.levels, 1 + values, values / 2 + np.log(_FIRST_SD))

    def from_links(self, links: Any, at_zero: Any) -> Any:
        return (links - 1).at[0].set(2 * (links[0] - np.log(_FIRST_SD)))

    def given(
        self, conditions: Mapping[str, Any], values: np.ndarray, predictors: np.ndarray
    ) -> Any:
        """Condition on "frailty", the effect on the log intensities, or "z", that over its sd."""
        if (effect := conditions.get("frailty")) is not None:
            predictors[0], predictors[-1] = 0.0, effect / _FIRST_SD
        else:
            predictors[-1] = conditions.get("z", 0.0)
        return predictors

    def predictors(self, steps: Steps) -> Linear:
        return Linear(
            np.ones((len(steps.visit), 1)), np.append(np.arange(len(self.start)), -1)[None]
        )

    def contribution(self, steps: Steps) -> Partial:
        return Partial(_with_frailty, self.loads)

    def within(self, larger: Self) -> bool:
        coefficients = np.linalg.lstsq(larger.loads, self.loads)[0]
        return self.column == larger.column and np.allclose(larger.loads @ coefficients, self.loads)

    def statuses(self, values: np.ndarray, status: np.ndarray, errors: np.ndarray) -> np.ndarray:
        return np.where(
            (self.levels == 0)
            & (status == "ok")
            & (errors > (_VAGUE_FOR_ONE_MOVE if self.one_move else _VAGUE)),
            "undetermined",
            status,
        )

    def facts(self, model: Model) -> dict[str, str]:
        whose, within = (
            ("subject",) * 2 if self.column is None else (f"value of {self.column}", "group")
        )
        acts = [transition_name(model, k) for k in np.flatnonzero(self.loads.any(axis=1)).tolist()]
        where = "every log intensity" if len(acts) == len(self.loads) else ", ".join(acts)
        return {
            "Frailty": f"Each {whose} has a normal effect on {where}, whose distribution is that "
            f"among subjects at their first visit. Rates and hazard ratios are within a {within}, "
            "at an effect of 0. Predictions are for the population."
        }

    def cautions(self, model: Model, estimates: pd.DataFrame) -> tuple[list[str], list[str]]:
        status = estimates["status"].iloc[0]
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


def _parse(asked: Any, model: Model) -> tuple[str, np.ndarray]:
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


def _with_frailty(loads: Any, chances: Chances, predictors: Any) -> Chances:
    xp = predictors.__array_namespace__()
    loadings = loads.sum(axis=1)[:, None] + loads[:, 1:] @ predictors[1:-1]
    effects = loadings * (_FIRST_SD * xp.exp(predictors[0] / 2) * predictors[-1])
    return chances._replace(log_rates=chances.log_rates + effects[:, None])
