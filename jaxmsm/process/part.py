"""What a part of the model is: a few named parameters, and what they add to the likelihood.

A model in continuous time is a list of parts, such as a family of intensities, the effects of
covariates and misclassification. To add one, put a subclass of `Part` with a ``kind`` in a file in
this folder. Estimates, intervals, constraints, saving, the bootstrap and the report then have it.

A part acts on the likelihood in any of these ways:

- it adds to the log intensities, most easily as a `LinearRates`;
- it has linear `predictors` of its own, which its `contribution` turns into log chances;
- it splits states into hidden ones, as `expanded` says;
- it has a random effect, which some `groups` of subjects share.

Design matrices stay outside the forward pass, so a change of formula does not compile it again.
"""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd
from jax.tree_util import Partial

from jaxmsm.core.continuous.forward import StateSpace
from jaxmsm.data.panel import Panel
from jaxmsm.design.matrix import Design
from jaxmsm.design.terms import Terms
from jaxmsm.model import Model
from jaxmsm.process.penalties import Penalty, Ridge
from jaxmsm.process.predictors import Linear, Predictor

# The value of a level whose rate is exactly zero. Unlike minus infinity, it can be multiplied by 0.
ZERO = -1e4


class Parameter(NamedTuple):
    """A row of a fit's `estimates`.

    Attributes
    ----------
    link : "identity", "log" or "logit"
        The scale of its intervals, of its priors and of the full covariance.
    coordinate
        Which of the part's values it mainly depends on. None if it only follows from the others.
    ceiling
        For a chance, the most that it can be.
    role
        What it is, such as "rate", "shape" or "effect". Names hold users' own words, so
        no code may read this out of a name.
    term
        For an effect, its column of the design.
    """

    name: str
    link: str = "identity"
    coordinate: int | None = None
    ceiling: float = 1.0
    role: str = ""
    term: str = ""


class Steps(NamedTuple):
    """Some steps in time, as a part may read them.

    Attributes
    ----------
    times : float [nodes, steps]
    columns : float [columns, nodes, steps]
        The scaled columns of the design at those times.
    visit, record : int [steps]
        The panel's latest visit before each step, and the visit whose record ends it, or -1.
    opens : bool [steps]
        Whether it is a subject's first step.

    In a prediction there is no panel and no design, and every step opens.
    """

    panel: Panel
    design: Design
    times: np.ndarray
    columns: np.ndarray
    visit: np.ndarray
    record: np.ndarray
    opens: np.ndarray

    @property
    def closes(self) -> np.ndarray:
        """Whether each step ends in a record."""
        return self.record >= 0


class Seen(NamedTuple):
    """Simulated visits or stays, with the true ``states`` and the design's ``columns`` at each.

    ``fallible`` marks the visits whose record of the state may be wrong.
    """

    states: np.ndarray
    columns: np.ndarray
    fallible: np.ndarray


class Part:
    """Some of a model's parameters. It is immutable, and holds no subject's data.

    The search moves the part's *values*, which should start near the answer and be of a size near
    1. Users see its `parameters`, which `on_links` computes from those.
    """

    # Its name in a saved file, and its place among the parts. A family of intensities is first.
    kind: ClassVar[str]
    place: ClassVar[int] = 9
    kinds: ClassVar[dict[str, type["Part"]]] = {}
    # Whether it is linear in its values, and whether what it adds to a log intensity is constant
    # in time between its `breaks`.
    linear: ClassVar[bool] = True
    constant = True
    # Whether every record says much of its values, as a measurement does. A subject's score then
    # sums many correlated ones, and is a poor guide to the curvature.
    many_records: ClassVar[bool] = False
    # The arguments of `predict` that it gives a meaning to.
    conditions: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            Part.kinds[cls.kind] = cls

    @classmethod
    def formulas(cls, panel: Panel, options: Mapping[str, Any]) -> dict[str, str]:
        """Give the keys of `covariates` that it takes, each with its `design.rows.ROWS`."""
        return {}

    @classmethod
    def of(cls, panel: Panel, design: Design, options: Mapping[str, Any]) -> Self | None:
        """Give the part if this study, or the estimator's options, call for it."""
        return None

    def to_dict(self) -> dict[str, Any]:
        """Describe the part as plain JSON."""
        return {}

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any], model: Model, terms: Terms) -> Self:
        """Invert `to_dict`."""
        return cls()

    @property
    def start(self) -> np.ndarray:
        """The values from which to search."""
        raise NotImplementedError

    def parameters(self, model: Model) -> list[Parameter]:
        raise NotImplementedError

    def on_links(self, values: np.ndarray, at_zero: np.ndarray) -> np.ndarray:
        """Give the `parameters` on their link scales, for ``values`` with any leading axes.

        ``at_zero`` [..., transitions] has the log hazard ratios of a subject whose terms are zero,
        against one at the mean covariates.
        """
        return values

    def from_links(self, links: Any, at_zero: Any) -> Any:
        """Invert `on_links` for one vector, in JAX. Only `log_density` needs it."""
        return links

    def rescaling(self, values: Any, count: int) -> tuple[Any, Any]:
        """Give a and b for each transition, if users are to see its log rate r as a r + b."""
        return 1.0, 0.0

    def log_ratios_at_zero(self, values: np.ndarray) -> np.ndarray | float:
        """Give this part's share of ``at_zero``."""
        return 0.0

    @property
    def breaks(self) -> np.ndarray:
        """The times at which steps must end, as where it makes an intensity jump."""
        return np.zeros(0)

    def rates(self, steps: Steps) -> Predictor | None:
        """Give what it adds to the log intensities at these steps."""
        return None

    def log_intensities(
        self, values: np.ndarray, times: np.ndarray, columns: np.ndarray
    ) -> np.ndarray | float:
        """Give what it adds in a prediction, [times, transitions], for columns [times, columns]."""
        return 0.0

    def predictors(self, steps: Steps) -> Linear | None:
        """Give its own linear predictors at these steps."""
        return None

    def contribution(self, steps: Steps) -> Partial | None:
        """Give a JAX function from `Chances` and its predictors, [count, steps], to new chances.

        Bind the steps' data as arguments of the ``Partial``, so that one kernel serves all blocks.
        """
        return None

    def on(self, space: StateSpace) -> Self:
        """Give a copy that knows the hidden states that earlier parts made, if it needs them."""
        return self

    def given(
        self, conditions: Mapping[str, Any], values: np.ndarray, predictors: np.ndarray
    ) -> Any:
        """Give its predictors in a prediction that is given some of its `conditions`."""
        return predictors

    def expanded(self, space: StateSpace) -> StateSpace:
        """Give the hidden states, after it has split any. Its `contribution` must do likewise.

        Such a contribution also runs in NumPy, for predictions.
        """
        return space

    @property
    def shared(self) -> bool:
        """Whether its `groups` are those of a column, and not each person's own."""
        return False

    def groups(self, panel: Panel) -> np.ndarray | None:
        """Number the groups of subjects who share a standard normal effect, if it has one.

        The last of its `predictors` is then that effect, which the likelihood integrates over.
        """
        return None

    def signature(self, panel: Panel, design: Design) -> list[np.ndarray]:
        """Give what it reads of each visit's record, beyond its time and its states.

        Histories that agree in all of that are computed once.
        """
        return []

    def initial(self, values: np.ndarray, columns: np.ndarray) -> np.ndarray | None:
        """Give some subjects' chances of each first state, if it estimates them."""
        return None

    def recorded(
        self, values: np.ndarray, chances: np.ndarray, panel: Panel, design: Design
    ) -> np.ndarray:
        """Take each visit's chances of the true states to those of what is recorded there."""
        return chances

    def visit_rates(self, values: np.ndarray, columns: np.ndarray) -> np.ndarray | None:
        """Give some subjects' rates of visits of their own choosing, [subjects, states], if any."""
        return None

    def draw_records(
        self, values: np.ndarray, seen: Seen, rng: np.random.Generator
    ) -> dict[str, Any]:
        """Simulate what is recorded at visits, by column. A "state" holds positions."""
        return {}

    @property
    def other_starts(self) -> list[np.ndarray]:
        """More values to search from, where the likelihood may have several maxima."""
        return []

    def revised(self, values: np.ndarray) -> Self | None:
        """Give a part that suits these values better, for the search to go on with."""
        return None

    def relabelled(self, values: np.ndarray) -> np.ndarray | None:
        """Give values that are to be preferred to these, if a search from them does as well."""
        return None

    def settled(
        self, values: np.ndarray, at_risk: Callable[[np.ndarray], np.ndarray], moves: np.ndarray
    ) -> Self:
        """Give the part as the fit is to keep it, once the search is done. Only predictions differ.

        ``at_risk`` takes times to the numbers at risk, [times, transitions], and ``moves`` has each
        transition's expected number.
        """
        return self

    @property
    def penalty(self) -> Penalty | None:
        """What to take from the log-likelihood, as a function of its values."""
        return None

    @property
    def ridge(self) -> Ridge | None:
        """A penalty whose strength the data choose, as the search starts."""
        return None

    def transitions(self, count: int) -> np.ndarray:
        """Mark the transitions that each value belongs to, [values, transitions]."""
        return np.zeros((len(self.start), count), dtype=bool)

    @property
    def levels(self) -> np.ndarray:
        """The period of each log baseline rate, which may be `ZERO`. Other values have -1."""
        return np.full(len(self.start), -1)

    @property
    def floors(self) -> np.ndarray:
        """The least that each value may be. The search holds one that it would take lower."""
        return np.full(len(self.start), -np.inf)

    @property
    def ceilings(self) -> np.ndarray:
        """Likewise the most."""
        return np.full(len(self.start), np.inf)

    def within(self, larger: Any) -> bool:
        """Say whether a part of the same kind, which has all of its names, contains it."""
        return True

    def degenerate(self, values: np.ndarray) -> np.ndarray:
        """Mark the values at which the likelihood grows without end, and so has no maximum."""
        return np.zeros(len(values), dtype=bool)

    def statuses(self, values: np.ndarray, status: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """Amend the statuses of its parameters, given their standard errors on the link scales."""
        return status

    def facts(self, model: Model) -> dict[str, str]:
        """Give its lines of the summary, which are sentences of the report too."""
        return {}

    def limits(self, design: Design) -> np.ndarray:
        """Give the size above which each value, if poorly determined, is treated as diverging."""
        return np.full(len(self.start), np.inf)

    def tables(self, model: Model, estimates: pd.DataFrame) -> dict[str, pd.DataFrame]:
        """Give its tables for the summary and the report, from its own rows of `estimates`."""
        return {self.kind: estimates}

    def cautions(self, model: Model, estimates: pd.DataFrame) -> tuple[list[str], list[str]]:
        """Give its notes and its warnings, from its own rows of `estimates`."""
        return [], []


class LinearRates(Part):
    """A part that adds functions of time and covariates, times its values, to the log rates."""

    @property
    def places(self) -> np.ndarray:
        """Each function's value on each transition, or -1: [functions, transitions]."""
        raise NotImplementedError

    @property
    def offset(self) -> np.ndarray | float:
        """What it adds to each transition when its values are zero."""
        return 0.0

    def functions(self, times: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Give [times, functions], for columns of the design [times, columns]."""
        raise NotImplementedError

    @property
    def start(self) -> np.ndarray:
        return np.zeros(self.places.max(initial=-1) + 1)

    def rates(self, steps: Steps) -> Linear:
        columns = steps.columns.reshape(len(steps.columns), steps.times.size).T
        return Linear(self.functions(steps.times.ravel(), columns), self.places, self.offset)

    def log_intensities(
        self, values: np.ndarray, times: np.ndarray, columns: np.ndarray
    ) -> np.ndarray:
        functions = self.functions(times, columns)
        if np.isfinite(functions).all():
            return self.offset + functions @ np.append(values, 0.0)[self.places]
        # A function may be infinite at time 0, which must not touch the transitions without it.
        with np.errstate(invalid="ignore"):
            sums = [functions[:, own >= 0] @ values[own[own >= 0]] for own in self.places.T]
        return self.offset + np.transpose(sums)

    def transitions(self, count: int) -> np.ndarray:
        return (self.places == np.arange(len(self.start))[:, None, None]).any(axis=1)


def is_zero(log_rates: np.ndarray) -> np.ndarray:
    """Mark the log rates that are `ZERO`, give or take an offset."""
    return log_rates < ZERO / 2
