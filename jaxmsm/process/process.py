"""A model in continuous time, as the list of its parts.

The parts' values lie end to end in one *vector*, and only this file knows where each part's are.
"""

import pkgutil
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property, reduce
from importlib import import_module
from pathlib import Path
from typing import Any, Self, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from jaxmsm.arrays import Numeric, PyTree, end_to_end
from jaxmsm.core.continuous.forward import Chances
from jaxmsm.core.continuous.states import StateSpace
from jaxmsm.data.panel import Beginning, Panel
from jaxmsm.design.matrix import Design, build_design
from jaxmsm.design.terms import Terms
from jaxmsm.errors import ModelError
from jaxmsm.model import Model
from jaxmsm.model.arguments import is_living
from jaxmsm.process.part import Parameter, Part, Saved, is_zero
from jaxmsm.process.penalties import Ridge, Shifted
from jaxmsm.process.predictors import Predicted, Predictor
from jaxmsm.process.roles import (
    Contributor,
    FirstStates,
    Given,
    Latent,
    RandomEffect,
    Rates,
    Records,
    Split,
    Steps,
)

Role = TypeVar("Role", bound=Part)
# The kind of the part that holds the covariates' effects, which every fit shows in one table.
EFFECTS = "effects"
_ANY_STAY = np.ones(2)


@cache
def _kinds() -> dict[str, type[Part]]:
    """A part enrols itself when its class is made, so import every file of this folder."""
    for module in pkgutil.iter_modules([str(Path(__file__).parent)]):
        import_module(f"{__package__}.{module.name}")
    return Part.kinds


def _is_set(value: object) -> bool:
    """Tell whether an option's value calls for its part, as anything but None and False does."""
    return not any(value is nothing for nothing in (None, False, np.False_))


def _called_for(options: Mapping[str, object]) -> list[tuple[type[Part], object]]:
    """Give each kind of part that has no option or whose option is set, with that setting."""
    kinds = sorted(_kinds().values(), key=lambda kind: (kind.place, kind.kind))
    return [
        (kind, options.get(kind.option))
        for kind in kinds
        if not kind.option or _is_set(options.get(kind.option))
    ]


def formulas_of_parts(panel: Panel, options: Mapping[str, object]) -> dict[str, str]:
    """Give the keys of `covariates` that a study's parts take, beside the transitions."""
    each = (kind.formulas(panel) for kind, _ in _called_for(options))
    return {key: rows for formulas in each for key, rows in formulas.items()}


def first_state_for(options: Mapping[str, object], first_state: str | None) -> str | None:
    """Give an estimator's `first_state`. An option for first states puts them in the likelihood."""
    for kind, _ in _called_for(options):
        if issubclass(kind, FirstStates) and kind.option:
            if first_state == "known":
                raise ModelError(
                    f"`{kind.option}` gives the chances of the first states, so leave out "
                    f'first_state="known". Mark any records that are free of error with '
                    f"`true_state`."
                )
            return first_state or "estimate"
    return first_state


def design_for_parts(
    panel: Panel, options: Mapping[str, object], covariates: object, missing: str, **settings: Any
) -> tuple[Panel, Design]:
    """`build_design`, with the columns that the parts read too."""
    for kind, asked in _called_for(options):
        if issubclass(kind, Contributor):
            panel = kind.prepared(panel, asked, missing)
    others = formulas_of_parts(panel, options)
    return build_design(panel, covariates, missing=missing, others=others, **settings)


@dataclass(frozen=True, eq=False)
class Process:
    """A model and its parts, of which the first is the family of intensities.

    If it is ``predicting``, the likelihood takes its rates from `log_intensities`, which
    extrapolates. Their gradient is then 0.
    """

    model: Model
    parts: tuple[Part, ...]
    predicting: bool = False

    def __post_init__(self) -> None:
        parts, space = [], plain_space(self.model)
        for part in self.parts:
            if isinstance(part, Split):
                part = part.on(space)
                space = part.expanded(space)
            parts.append(part)
        object.__setattr__(self, "parts", tuple(parts))

    @classmethod
    def of(cls, family: Rates, panel: Panel, design: Design, options: Mapping[str, object]) -> Self:
        """Join a family of intensities to the other parts that the study and options call for."""
        others = (kind.of(panel, design, asked) for kind, asked in _called_for(options))
        return cls(panel.model, (family, *filter(None, others)))

    def to_list(self) -> list[Saved]:
        return [{"kind": part.kind, **part.to_dict()} for part in self.parts]

    @classmethod
    def from_list(cls, saved: list[Saved], model: Model, terms: Terms) -> Self:
        return cls(model, tuple(_kinds()[x["kind"]].from_dict(x, model, terms) for x in saved))

    def with_part(self, part: Part) -> Self:
        """Give the same model, with this part in the place of the one of its kind."""
        return replace(self, parts=tuple(part if x.kind == part.kind else x for x in self.parts))

    # The parts, and where their values are.

    @property
    def family(self) -> Any:
        """The first part. Each kind of fit knows the class of its own."""
        return self.parts[0]

    @cached_property
    def placed(self) -> list[tuple[Part, slice]]:
        """Each part, and where its values are in the vector."""
        return list(zip(self.parts, end_to_end(len(x.start) for x in self.parts), strict=True))

    def having(self, role: type[Role]) -> list[tuple[Role, slice]]:
        """Give the parts that have a role, each with where its values are."""
        return [(part, positions) for part, positions in self.placed if isinstance(part, role)]

    @cached_property
    def rows(self) -> list[slice]:
        """Where each part's named parameters are among all."""
        return end_to_end(len(part.parameters(self.model)) for part in self.parts)

    @cached_property
    def start(self) -> np.ndarray:
        return np.concatenate([part.start for part in self.parts])

    @cached_property
    def coefficients(self) -> slice:
        """Where the proportional effects' values are. They follow the family's, and may be none."""
        first = len(self.family.start)
        return next((at for x, at in self.placed if x.kind == EFFECTS), slice(first, first))

    @cached_property
    def coefficient_rows(self) -> np.ndarray:
        """Mark the effects' named parameters, which are the rows of a fit's `coefficients`."""
        return np.isin(self.coordinates, range(len(self.start))[self.coefficients])

    @property
    def further(self) -> list[tuple[Part, slice, slice]]:
        """The parts after the family and the effects, each with its values' place and its rows."""
        each = zip(self.placed, self.rows, strict=True)
        return [(part, at, rows) for (part, at), rows in each if at.start >= self.coefficients.stop]

    # The named parameters.

    @cached_property
    def parameters(self) -> list[Parameter]:
        """Every part's named parameters, with their coordinates in the whole vector."""
        return [
            row._replace(coordinate=positions.start + row.coordinate)
            if row.coordinate >= 0
            else row
            for part, positions in self.placed
            for row in part.parameters(self.model)
        ]

    def field(self, name: str) -> np.ndarray:
        """Give one field of all the `parameters`."""
        return np.array([getattr(row, name) for row in self.parameters])

    @cached_property
    def coordinates(self) -> np.ndarray:
        return self.field("coordinate")

    @cached_property
    def links(self) -> np.ndarray:
        return self.field("link")

    def _by_value(self, name: str) -> np.ndarray:
        """Give one field of each value's first parameter."""
        coordinates, rows = np.unique(self.coordinates, return_index=True)
        return self.field(name)[rows[coordinates >= 0]]

    @cached_property
    def periods(self) -> np.ndarray:
        """Each value's `Parameter.period`."""
        return self._by_value("period")

    @cached_property
    def is_level(self) -> np.ndarray:
        """Mark the values that may be `ZERO`."""
        return self.periods >= 0

    @cached_property
    def floors(self) -> np.ndarray:
        """The least that each value may be. The search holds one that it would take lower."""
        return self._by_value("bounds")[:, 0]

    @cached_property
    def ceilings(self) -> np.ndarray:
        return self._by_value("bounds")[:, 1]

    def within_bounds(self, vector: np.ndarray) -> bool:
        return bool(((vector >= self.floors - 1e-6) & (vector <= self.ceilings + 1e-6)).all())

    def at_bounds(self, vector: np.ndarray) -> np.ndarray:
        """Give each value's `Parameter.at_bounds` if it is at one, and else an empty text."""
        reached = [vector <= self.floors + 1e-9, vector >= self.ceilings - 1e-9]
        return np.select(reached, [*self._by_value("at_bounds").T], "")

    @cached_property
    def names(self) -> list[str]:
        """The parameters' names, told apart where a covariate is called "rate" or "shape"."""
        counts = Counter(row.name for row in self.parameters)
        return [
            row.name
            if counts[row.name] == 1
            else f"{row.name} ({'covariate' if row.role == 'effect' else 'baseline'})"
            for row in self.parameters
        ]

    @cached_property
    def keys(self) -> list[tuple[str, str]]:
        """What identifies each parameter in another model too."""
        return [(row.role, row.name) for row in self.parameters]

    def on_links(self, vectors: np.ndarray) -> np.ndarray:
        """Give the named parameters on their link scales, for vectors with any leading axes."""
        vectors = vectors + self._shifts_to_zero(vectors)
        links = np.concatenate([x.on_links(vectors[..., at]) for x, at in self.placed], axis=-1)
        if self.hidden:
            rows, transitions = self._rescaled_rates
            factors, shifts = self.rescaling(vectors)
            shown = links[..., rows] * factors[..., transitions] + shifts[..., transitions]
            links[..., rows] = np.where(is_zero(links[..., rows]), links[..., rows], shown)
        return links

    def from_links(self, links: Array) -> Array:
        """Invert `on_links` for one vector, in JAX."""

        def values(links: Array) -> Array:
            each = zip(self.parts, self.rows, strict=True)
            return jnp.concatenate([part.from_links(links[rows]) for part, rows in each])

        # Neither the rescaling nor the shifts depend on the values that they change.
        rows, transitions = self._rescaled_rates
        factors, shifts = self.rescaling(values(links))
        vector = values(
            links.at[rows].set((links[rows] - shifts[transitions]) / factors[transitions])
        )
        return vector - self._shifts_to_zero(vector)

    def _shifts_to_zero(self, vectors: Numeric) -> Numeric:
        """Give what takes the levels from the mean subject's to those where every term is zero."""
        each = (part.log_ratios_at_zero(vectors[..., at]) for part, at in self.having(Rates))
        log_ratios = sum(each, np.zeros(len(self.model.transitions)))
        return log_ratios @ (self.transitions.T & self.is_level)

    def rescaling(self, vectors: Numeric) -> tuple[Numeric, Numeric]:
        """Give a and b for each transition, such that its log rate r is shown as a r + b.

        A Weibull or a gamma stay is fitted in other terms than users know it by.
        """
        count = len(self.model.transitions)
        factors: Numeric = np.ones((*vectors.shape[:-1], count))
        shifts = 0 * factors
        for part, positions in self.having(Split):
            factor, shift = part.rescaling(vectors[..., positions], count)
            factors, shifts = factors * factor, shifts * factor + shift
        return factors, shifts

    @cached_property
    def _rescaled_rates(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows of the baseline rates, but for a Weibull's, and the transition of each."""
        roles, transitions = self.field("role"), self.field("transition")
        plain = (transitions >= 0) & ~np.isin(transitions, transitions[roles == "shape"])
        rows = np.flatnonzero((roles == "rate") & plain)
        return rows, transitions[rows]

    # What the `Rates` parts give together.

    @property
    def linear(self) -> bool:
        return not self.nonlinear

    @cached_property
    def nonlinear(self) -> list[int]:
        """The values of the parts that are not linear."""
        every = range(len(self.start))
        return [k for part, at in self.having(Rates) if not part.linear for k in every[at]]

    @cached_property
    def constant(self) -> bool:
        """Whether the intensities are constant between the `breaks`."""
        return all(part.constant for part, _ in self.having(Rates))

    @cached_property
    def breaks(self) -> np.ndarray:
        return np.unique(np.concatenate([part.breaks for part, _ in self.having(Rates)]))

    def log_intensities(
        self, vector: np.ndarray, times: np.ndarray, columns: np.ndarray
    ) -> np.ndarray:
        """Give [times, transitions], for the design's scaled columns [times, columns]."""
        each = (x.log_intensities(vector[at], times, columns) for x, at in self.having(Rates))
        with np.errstate(invalid="ignore"):
            return np.asarray(sum(each))

    @cached_property
    def transitions(self) -> np.ndarray:
        """Mark the transitions that each value belongs to, [values, transitions]."""
        marks = np.zeros((len(self.start), len(self.model.transitions)), dtype=bool)
        for part, positions in self.having(Rates):
            marks[positions] = part.acts_on(marks.shape[1])
        return marks

    def only_of(self, chosen: np.ndarray) -> np.ndarray:
        """Mark the shapes and effects that belong to some chosen transitions, and to no other."""
        return self.transitions.any(axis=1) & ~(self.transitions @ ~chosen) & ~self.is_level

    def limits(self, design: Design) -> np.ndarray:
        """Give every value's `Rates.limits`. A level has none."""
        limits = np.full(len(self.start), np.inf)
        for part, positions in self.having(Rates):
            limits[positions] = part.limits(design)
        return np.where(self.is_level, np.inf, limits)

    @property
    def penalties(self) -> list[Shifted]:
        return [Shifted(x.penalty, at) for x, at in self.having(Rates) if x.penalty is not None]

    @property
    def ridge(self) -> Ridge:
        ridges = [(ridge, at) for x, at in self.placed if (ridge := x.ridge) is not None]
        return Ridge.joined(ridges, len(self.start))

    def settled(
        self, vector: np.ndarray, at_risk: Callable[[np.ndarray], np.ndarray], moves: np.ndarray
    ) -> Self:
        """Give the model with each part as `Rates.settled` leaves it."""
        each = (x.settled(vector[at], at_risk, moves) for x, at in self.having(Rates))
        return reduce(type(self).with_part, each, self)

    # What the kernel takes.

    def at(self, steps: Steps) -> tuple[tuple[Partial, ...], tuple[tuple[Predictor, ...], ...]]:
        """Give the parts' contributions at some steps, and the kernel's inputs as sums of terms.

        The first input is the log rates. Each of the others is one contributor's predictors.
        """
        rates: tuple[PyTree, ...] = (Predicted(self.log_intensities, steps.times, steps.columns),)
        if not self.predicting:
            rates = tuple(x.term(steps).shifted(at.start) for x, at in self.having(Rates))
        contributors = self.having(Contributor)
        others = ((part.predictors(steps).shifted(at.start),) for part, at in contributors)
        return tuple(part.contribution(steps) for part, _ in contributors), (rates, *others)

    def input_of(self, part: Contributor) -> int:
        """Give the position of a part's predictors among the kernel's inputs."""
        return 1 + [other for other, _ in self.having(Contributor)].index(part)

    # What the other roles give.

    @property
    def explains_times(self) -> bool:
        """Whether the times of the visits are in the likelihood."""
        return any(part.explains_times for part, _ in self.having(Records))

    @property
    def measured(self) -> list[str]:
        """The columns that its parts record at a visit, beside the state."""
        return [column for part, _ in self.having(Records) for column in part.measured]

    def initial(self, vector: np.ndarray, columns: np.ndarray) -> np.ndarray | None:
        """Give some subjects' chances of each first state, if those are estimated."""
        return next((x.initial(vector[at], columns) for x, at in self.having(FirstStates)), None)

    @property
    def shaped(self) -> list[int]:
        """The states in which the time since entry matters."""
        space = self.space
        phased = np.array(space.reported)[np.array(space.sources)[np.less(space.transitions, 0)]]
        return sorted({*phased.tolist(), *self.clocked})

    @cached_property
    def estimates_first(self) -> bool:
        return bool(self.having(FirstStates))

    @cached_property
    def beginning(self) -> Beginning | None:
        """Where and when everyone began, if that was before the study."""
        return next((part.beginning for part, _ in self.having(FirstStates)), None)

    def starts_earlier(self, panel: Panel) -> bool:
        """Whether anything is known of the time before some first visit."""
        return self.beginning is not None or bool((panel.entered < panel.time)[panel.first].any())

    def selects_effects(self, panel: Panel) -> bool:
        """Whether what came before the first visits changes the distribution of a random effect.

        The frail are less likely to live to enter a study. No centre is left out for that.
        """
        own = self.random_effect is not None and self.random_effect.personal
        return own and self.starts_earlier(panel)

    @cached_property
    def random_effect(self) -> RandomEffect | None:
        """The part of that role. A model has at most one."""
        return next((part for part, _ in self.having(RandomEffect)), None)

    @property
    def centre_column(self) -> str | None:
        """The column whose values share a random effect, if there is one."""
        return None if self.random_effect is None else self.random_effect.column

    def centres(self, panel: Panel) -> np.ndarray | None:
        """Number the groups of subjects who share a random effect, unless each is one person."""
        if self.random_effect is None or self.centre_column is None or panel.sampling:
            return None
        groups = self.random_effect.groups(panel)[0]
        return groups if (np.bincount(groups, panel.weights) != 1).any() else None

    def revised(self, vector: np.ndarray, if_needed: bool = False) -> Self:
        """Give the model with each split `Split.revised` until it suits, or else this model."""
        for part, positions in self.having(Split):
            if (better := part.revised(vector[positions], if_needed)) is not part:
                return self.with_part(better).revised(vector, if_needed)
        return self

    @cached_property
    def space(self) -> StateSpace:
        """The hidden states. Nobody is in an absorbing one between visits if its entry is dated."""
        space = plain_space(self.model)
        for part, _ in self.having(Split):
            space = part.expanded(space)
        ends = ~is_living(self.model)[list(space.reported)]
        return replace(space, ends=tuple(np.flatnonzero(ends).tolist()))

    @cached_property
    def hidden(self) -> bool:
        """Whether some state is split into hidden ones."""
        return bool(self.having(Split))

    @cached_property
    def clocked(self) -> list[int]:
        """Every `Split.clocked` state."""
        return sorted({state for part, _ in self.having(Split) for state in part.clocked})

    @cached_property
    def markov(self) -> bool:
        """Whether the state and the covariates are all that a subject's future depends on."""
        return not self.having(Latent)

    def in_hidden_states(
        self,
        vector: np.ndarray,
        log_rates: np.ndarray,
        columns: np.ndarray,
        given: Given,
        stayed: np.ndarray = _ANY_STAY,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Take some subjects' log intensities, [transitions, times, subjects], to the hidden moves.

        Give also their log chances of each hidden state on entering its state, [hidden, subjects].
        ``columns`` is [subjects, columns]. The rates out of `clocked` states are their means
        between two times in the state, ``stayed`` [2, times, subjects].
        """
        count = len(columns)
        nothing = np.zeros((len(self.model.states), len(columns)))
        chances, none = Chances(log_rates, nothing, nothing), np.full(count, -1)  # type: ignore[arg-type]
        places = np.zeros((1, count)), columns.T[:, None], none, none, none < 0
        steps = Steps(None, None, *places, stayed)  # type: ignore[arg-type]
        for part, positions in self.having(Latent):
            predictors = part.given(given, part.predictors(steps).at(vector[positions]))
            with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
                chances = part.contribution(steps)(chances, predictors)
        return np.asarray(chances.log_rates), np.asarray(chances.log_first)


@cache
def plain_space(model: Model) -> StateSpace:
    """Give the model's own states and transitions, with none hidden."""
    states = range(len(model.states))
    moves = range(len(model.transitions))
    dated = np.isin(model.targets, model.dated)
    return StateSpace.of(states, model.sources, model.targets, moves, dated, states)
