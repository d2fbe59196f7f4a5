"""The five things that a part can do to the likelihood. Each is a small interface.

    Rates           adds a term to the log intensities, at any time
    Records         gives the log chance of a visit's record in each true state
    FirstStates     gives the log chance of each true state at the first visit
    Split           splits states into hidden ones
    RandomEffect    offsets the log intensities by an effect that is integrated over

A `Rates` part is computed outside the forward pass. The other four are *contributors*: each has a
few linear predictors, and a JAX function that takes those to new `Chances` inside the pass. Design
matrices stay outside it, so a change of formula does not compile it again.
"""

from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import ClassVar, NamedTuple, Self

import numpy as np
from jax.tree_util import Partial

from jaxmsm.arrays import Bools, Numeric
from jaxmsm.core.continuous.states import StateSpace
from jaxmsm.data.panel import Beginning, Panel
from jaxmsm.design.matrix import Design
from jaxmsm.errors import ModelError
from jaxmsm.process.part import Part
from jaxmsm.process.penalties import Penalty
from jaxmsm.process.predictors import Linear, Predictor

Normals = tuple[np.ndarray, np.ndarray]
"""The means and the standard deviations of some groups' random effects."""

Given = Mapping[str, Numeric]
"""What is known of the subjects of a prediction, by each `Latent.condition`."""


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
    edges : float [2, steps]
        The times at which it begins and ends.
    spans : float [nodes, steps]
        The weights of its quadrature, in units of time.

    In a prediction there are no panel, design or spans, and every step opens. Its ``edges`` are
    then times in the state, [2, times, steps].
    """

    panel: Panel
    design: Design
    times: np.ndarray
    columns: np.ndarray
    visit: np.ndarray
    record: np.ndarray
    opens: np.ndarray
    edges: np.ndarray
    spans: np.ndarray | None = None

    @property
    def closes(self) -> np.ndarray:
        """Whether each step ends in a record."""
        return self.record >= 0

    @property
    def shown(self) -> np.ndarray:
        """The record that ends each step, [states, steps]. With none that can be wrong, all are."""
        fallible = self.panel.fallible[self.record] & self.closes
        return (self.panel.recorded[self.record] | ~fallible[:, None]).T


class Seen(NamedTuple):
    """Simulated visits or stays, with the true ``states`` and the design's ``columns`` at each.

    ``fallible`` marks the visits whose record of the state may be wrong.
    """

    states: np.ndarray
    columns: np.ndarray
    fallible: np.ndarray


class Rates(Part):
    """A term of the log intensities. The first part of every model is one: its *family*.

    Attributes
    ----------
    linear
        Whether the term is linear in the values.
    """

    linear: ClassVar[bool] = True

    @property
    def constant(self) -> bool:
        """Whether the term is constant in time between its `breaks`."""
        return False

    @property
    def breaks(self) -> np.ndarray:
        """The times at which steps must end, as where it makes an intensity jump."""
        return np.zeros(0)

    @abstractmethod
    def term(self, steps: Steps) -> Predictor:
        """Give the term as the likelihood takes it."""

    @abstractmethod
    def log_intensities(
        self, values: np.ndarray, times: np.ndarray, columns: np.ndarray
    ) -> np.ndarray:
        """Give the term in a prediction, [times, transitions], for columns [times, columns]."""

    def acts_on(self, n_transitions: int) -> np.ndarray:
        """Mark the transitions that each value belongs to, [values, transitions]."""
        return np.zeros((len(self.start), n_transitions), dtype=bool)

    def log_ratios_at_zero(self, values: Numeric) -> Numeric:
        """Give the log hazard ratios of a subject whose terms are zero, against the mean subject.

        Levels are fitted for the mean subject, and shown for the other.
        """
        return 0.0

    def limits(self, design: Design) -> np.ndarray | float:
        """Give the size above which each value, if poorly determined, is treated as diverging."""
        return np.inf

    @property
    def penalty(self) -> Penalty | None:
        """What to take from the log-likelihood, as a function of its values."""
        return None

    def settled(
        self, values: np.ndarray, at_risk: Callable[[np.ndarray], np.ndarray], moves: np.ndarray
    ) -> Self:
        """Give the part as the fit is to keep it, once the search is done. Only predictions differ.

        ``at_risk`` takes times to the numbers at risk, [times, transitions], and ``moves`` has each
        transition's expected number.
        """
        return self


class LinearRates(Rates):
    """A term that is a sum of functions of time and covariates, each times one of the values."""

    @property
    @abstractmethod
    def places(self) -> np.ndarray:
        """Which value multiplies each function on each transition, or -1.

        It is [functions, transitions].
        """

    @abstractmethod
    def functions(self, times: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Give [times, functions], for columns of the design [times, columns]."""

    @property
    def offset(self) -> np.ndarray | float:
        """What it adds to each transition when its values are zero."""
        return 0.0

    @property
    def start(self) -> np.ndarray:
        return np.zeros(self.places.max(initial=-1) + 1)

    def term(self, steps: Steps) -> Linear:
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
            sums = [
                functions[:, places >= 0] @ values[places[places >= 0]] for places in self.places.T
            ]
        return self.offset + np.transpose(sums)

    def acts_on(self, n_transitions: int) -> np.ndarray:
        return (self.places == np.arange(len(self.start))[:, None, None]).any(axis=1)


class Contributor(Part):
    """What the four roles that act inside the forward pass have in common."""

    @classmethod
    def prepared(cls, panel: Panel, asked: object, missing: str) -> Panel:
        """Give the panel as it needs it, before any subjects with missing covariates are gone."""
        return panel

    @property
    def needs_steps(self) -> bool:
        """Whether the time between visits needs several steps, even at constant intensities."""
        return False

    def predictors(self, steps: Steps) -> Linear:
        """Give its linear predictors at these steps. By default they are its values."""
        return Linear.constant(len(self.start), len(steps.visit))

    @abstractmethod
    def contribution(self, steps: Steps) -> Partial:
        """Give, as a ``Partial``, a JAX function from `Chances` and its predictors to new chances.

        The predictors are [count, steps]. Bind the steps' data as arguments of the ``Partial``, so
        that one kernel serves all blocks. Bind indices in a class that is ``register_static``.
        """

    def signature(self, panel: Panel, design: Design) -> list[np.ndarray]:
        """Give what it reads of each visit's record, beyond its time and its states.

        Histories that agree in all of that are computed once.
        """
        return []

    @property
    def other_starts(self) -> list[np.ndarray]:
        """More values to search from, where the likelihood may have several maxima."""
        return []

    def require_subjects(
        self, panel: Panel, common_start: tuple[int, float] | None, remembered: Bools
    ) -> None:
        """Refuse new subjects of whom it needs to know more.

        ``common_start`` is the fitted study's `Panel.common_start`. ``remembered`` marks the
        subjects for whom what happened before their first visit still matters.
        """


class Records(Contributor):
    """The chance of what a visit records. Its contribution adds to `Chances.log_records`.

    Attributes
    ----------
    many_records
        Whether every record says much of its values, as a measurement does. A subject's score then
        sums many correlated ones, and is a poor guide to the curvature.
    explains_times
        Whether the times of the visits are in its likelihood. It then has `draw_visits` too.
    """

    many_records: ClassVar[bool] = False
    explains_times: ClassVar[bool] = False

    @property
    def measured(self) -> tuple[str, ...]:
        """The columns that it explains, beside the state."""
        return ()

    @property
    def other_data(self) -> dict[str, str]:
        """Name what it adds to the likelihood's data, each with why a comparison is then unfair."""
        return {}

    def recorded(
        self, values: np.ndarray, chances: np.ndarray, panel: Panel, design: Design
    ) -> np.ndarray:
        """Take each visit's chances of the true states to those of the state on its record."""
        return chances

    def draw_records(
        self, values: np.ndarray, visits: Seen, rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        """Simulate what is recorded at visits, by column. A "state" holds positions."""
        return {}

    def draw_visits(
        self, values: np.ndarray, stays: Seen, lengths: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Simulate visits in stays of some lengths. Give each one's stay, and its time in that."""
        return np.zeros(0, int), np.zeros(0)

    def relabelled(self, values: np.ndarray) -> np.ndarray | None:
        """Give values with the states in a better order, to be taken if they fit as well."""
        return None


class FirstStates(Contributor):
    """The chances of the states at a first visit. Its contribution sets `Chances.log_first`.

    Attributes
    ----------
    beginning
        If it has one, its chances are those at that time, and the process runs on from there.
    """

    beginning: Beginning | None

    @abstractmethod
    def initial(self, values: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Give those chances for some rows of the design, [rows, states]."""


class Latent(Contributor):
    """Something unseen about a subject, on which their future depends: a split or a random effect.

    Its contribution also runs in NumPy, for predictions and simulation.

    Attributes
    ----------
    condition
        The argument of a fit's `predict` that says what that something is, if there is one.
    """

    condition: ClassVar[str] = ""

    def given(self, given: Given, predictors: np.ndarray) -> np.ndarray:
        """Give its predictors for subjects of whom this much is known."""
        return predictors

    def require_contains(self, smaller: Self | None) -> None:
        """Refuse a test against no such part. A part for which that test holds overrides this."""
        if smaller is None:
            raise ModelError(
                f"Without {self.kind}, its parameters are on a boundary or have no meaning, so the "
                "likelihood ratio is not chi-squared. Compare the fits' aic."
            )


class Split(Latent):
    """Hidden states. Its contribution takes `Chances` to those states, by `Chances.split`."""

    place = 30

    @property
    def clocked(self) -> tuple[int, ...]:
        """The model's states whose exits depend on the time since a dated entry."""
        return ()

    def on(self, space: StateSpace) -> Self:
        """Give a copy that knows the hidden states that earlier parts made, if it needs them."""
        return self

    @abstractmethod
    def expanded(self, space: StateSpace) -> StateSpace:
        """Give the hidden states and their moves, after it has split some. Leave out ``ends``."""

    def rescaling(self, values: Numeric, n_transitions: int) -> tuple[Numeric, Numeric]:
        """Give a and b for each transition, if users are to see its log rate r as a r + b."""
        return 1.0, 0.0

    def revised(self, values: np.ndarray, if_needed: bool) -> Self:
        """Give a split that suits these values better, or itself.

        ``if_needed`` asks for another only where this one cannot take the values.
        """
        return self


class RandomEffect(Latent):
    """A standard normal z that a group of subjects share. The last of its predictors is z.

    `fitting/mixture.py` integrates over z. A prediction finds its values in ``given["z"]``.

    Attributes
    ----------
    column
        The column whose values are the groups, or None if each subject is one.
    known
        For each label in that column, the fit's posterior mean and standard deviation of z.
    """

    column: str | None
    known: Mapping[str, tuple[float, float]]

    @property
    def personal(self) -> bool:
        """Whether each subject has an effect of their own."""
        return self.column is None

    @abstractmethod
    def complete_cases(self, panel: Panel, missing: str) -> Panel:
        """Treat the subjects who have no group as those who lack a covariate are."""

    @abstractmethod
    def groups(self, panel: Panel) -> tuple[np.ndarray, np.ndarray]:
        """Give the number of each subject's group, and each group's label."""

    @abstractmethod
    def require_same_groups(self, panel: Panel) -> None:
        """Refuse the fitted subjects in other groups than they were fitted in."""

    @abstractmethod
    def knowing(self, panel: Panel, means: np.ndarray, sds: np.ndarray) -> Self:
        """Give the part with these posteriors of a panel's groups as ``known``."""

    @abstractmethod
    def nodes(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Give values of z and their weights, which stand for the population in a prediction."""
