"""A model in continuous time, as the list of its parts.

The parts' values lie end to end in one *vector*, and only this file knows where each part's are.
"""

import pkgutil
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property
from importlib import import_module
from pathlib import Path
from typing import Any, Self, TypeVar, cast

import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxmsm.core.continuous.forward import Chances, StateSpace
from jaxmsm.data.panel import Panel
from jaxmsm.design.matrix import Design
from jaxmsm.design.terms import Terms
from jaxmsm.model import Model
from jaxmsm.process.part import Parameter, Part, Steps, is_zero
from jaxmsm.process.penalties import Penalty, Ridge, Shifted
from jaxmsm.process.predictors import Linear, Predicted, Predictor

AnyPart = TypeVar("AnyPart", bound=Part)


@cache
def _kinds() -> dict[str, type[Part]]:
    """A part enrols itself when its class is made, so import every file of this folder."""
    for module in pkgutil.iter_modules([str(Path(__file__).parent)]):
        import_module(f"{__package__}.{module.name}")
    return Part.kinds


@dataclass(frozen=True, eq=False)
class Process:
    """A model and its parts, of which the first is the family of intensities."""

    model: Model
    parts: tuple[Part, ...]
    # If so, the rates come from `log_intensities`, which extrapolates, and their gradient is 0.
    predicting: bool = False

    def __post_init__(self) -> None:
        parts, space = [], plain_space(self.model)
        for part in self.parts:
            parts.append(part.on(space))
            space = parts[-1].expanded(space)
        object.__setattr__(self, "parts", tuple(parts))

    @classmethod
    def of(cls, family: Part, panel: Panel, design: Design, options: Mapping[str, Any]) -> Self:
        """Join a family of intensities to the other parts that a study calls for."""
        kinds = sorted(_kinds().values(), key=lambda kind: (kind.place, kind.kind))
        others = (kind.of(panel, design, options) for kind in kinds)
        return cls(panel.model, (family, *(part for part in others if part is not None)))

    @staticmethod
    def formulas(panel: Panel, options: Mapping[str, Any]) -> dict[str, str]:
        """Give the keys of `covariates` that this study's parts take, beside the transitions."""
        each = (kind.formulas(panel, options) for kind in _kinds().values())
        return {key: rows for formulas in each for key, rows in formulas.items()}

    def to_list(self) -> list[dict[str, Any]]:
        return [{"kind": part.kind, **part.to_dict()} for part in self.parts]

    @classmethod
    def from_list(cls, saved: list[dict[str, Any]], model: Model, terms: Terms) -> Self:
        return cls(
            model, tuple(_kinds()[one["kind"]].from_dict(one, model, terms) for one in saved)
        )

    @property
    def family(self) -> Any:
        return self.parts[0]

    def with_family(self, family: Part) -> Self:
        return replace(self, parts=(family, *self.parts[1:]))

    def settled(self, vector: np.ndarray, at_risk: Any, moves: np.ndarray) -> Self:
        """Give the model with each part as `Part.settled` leaves it."""
        parts = (part.settled(vector[own], at_risk, moves) for part, own in self.placed)
        return replace(self, parts=tuple(parts))

    def find(self, kind: type[AnyPart]) -> tuple[AnyPart | None, slice]:
        """Give the part of some class, if there is one, and where its values are."""
        found = ((part, own) for part, own in self.placed if isinstance(part, kind))
        return next(found, (None, slice(0, 0)))

    @cached_property
    def placed(self) -> list[tuple[Part, slice]]:
        """Each part, and where its values are in the vector."""
        ends = np.cumsum([len(part.start) for part in self.parts]).tolist()
        return list(zip(self.parts, map(slice, [0, *ends], ends), strict=False))

    @cached_property
    def start(self) -> np.ndarray:
        return np.concatenate([part.start for part in self.parts])

    @cached_property
    def parameters(self) -> list[Parameter]:
        """Every part's named parameters, with their coordinates in the whole vector."""
        return [
            row if row.coordinate is None else row._replace(coordinate=own.start + row.coordinate)
            for part, own in self.placed
            for row in part.parameters(self.model)
        ]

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

    def rows(self) -> Iterator[tuple[Part, slice]]:
        """Yield each part, and where its named parameters are among all."""
        first = 0
        for part in self.parts:
            yield part, slice(first, first := first + len(part.parameters(self.model)))

    def on_links(self, vectors: np.ndarray) -> np.ndarray:
        """Give the named parameters on their link scales, for vectors with any leading axes."""
        at_zero = np.zeros((*vectors.shape[:-1], len(self.model.transitions)))
        for part, own in self.placed:
            at_zero += part.log_ratios_at_zero(vectors[..., own])
        each = [part.on_links(vectors[..., own], at_zero) for part, own in self.placed]
        links = np.concatenate(each, axis=-1)
        if not self.markov:
            rows, which = self._rates
            factors, shifts = self.rescaling(vectors)
            shown = links[..., rows] * factors[..., which] + shifts[..., which]
            links[..., rows] = np.where(is_zero(links[..., rows]), links[..., rows], shown)
        return links

    def from_links(self, links: Any) -> Any:
        """Invert `on_links` for one vector, in JAX.

        The family comes last, as it rests on the others.
        """
        (family, own), *others = self.rows()
        values = [part.from_links(links[rows], None) for part, rows in others]
        each = zip(self.parts[1:], values, strict=True)
        at_zero = sum(
            (part.log_ratios_at_zero(x) for part, x in each), jnp.zeros(len(self.model.sources))
        )
        (rows, which), links = self._rates, links[own]
        factors, shifts = self.rescaling(jnp.concatenate([self.family.start, *values]))
        links = links.at[rows].set((links[rows] - shifts[which]) / factors[which])
        return jnp.concatenate([family.from_links(links, at_zero), *values])

    def rescaling(self, vectors: Any) -> tuple[Any, Any]:
        """Join every `Part.rescaling`, for vectors with any leading axes."""
        factors: Any = np.ones((*vectors.shape[:-1], len(self.model.transitions)))
        shifts = 0 * factors
        for part, own in self.placed:
            factor, shift = part.rescaling(vectors[..., own], len(self.model.transitions))
            factors, shifts = factors * factor, shifts * factor + shift
        return factors, shifts

    @cached_property
    def _rates(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows of the family's baseline rates, but a Weibull's, and the transition of each."""
        own = self.family.parameters(self.model)
        acts_on = [self.transitions[row.coordinate].argmax() for row in own]
        weibulls = {acts_on[k] for k, row in enumerate(own) if row.role == "shape"}
        found = [
            (k, acts_on[k])
            for k, row in enumerate(own)
            if row.role == "rate" and acts_on[k] not in weibulls
        ]
        rows, which = np.array(found, dtype=int).reshape(-1, 2).T
        return rows, which

    @property
    def linear(self) -> bool:
        return all(part.linear for part in self.parts)

    @property
    def nonlinear(self) -> list[int]:
        """The values of the parts that are not linear."""
        return [
            k for part, own in self.placed if not part.linear for k in range(own.start, own.stop)
        ]

    @property
    def constant(self) -> bool:
        """Whether the intensities are constant between the `breaks`."""
        return all(part.constant for part in self.parts)

    @cached_property
    def breaks(self) -> np.ndarray:
        return np.unique(np.concatenate([part.breaks for part in self.parts]))

    def log_intensities(
        self, vector: np.ndarray, times: np.ndarray, columns: np.ndarray
    ) -> np.ndarray:
        """Give [times, transitions], for the design's scaled columns [times, columns]."""
        each = (part.log_intensities(vector[own], times, columns) for part, own in self.placed)
        with np.errstate(invalid="ignore"):
            return np.asarray(sum(each))

    def at(self, steps: Steps) -> tuple[tuple[Partial, ...], tuple[tuple[Predictor, ...], ...]]:
        """Give the parts' contributions at some steps, and the kernel's inputs as sums of terms.

        The first input is the log rates. Each of the others is one contribution's predictors.
        """
        rates: list[Any] = []
        contributions, others = [], []
        for part, own in self.placed:
            if not self.predicting and (term := part.rates(steps)) is not None:
                rates.append(term.shifted(own.start))
            if (contribution := part.contribution(steps)) is not None:
                contributions.append(contribution)
                predictors = part.predictors(steps) or Linear.constant(0, len(steps.visit))
                others.append((predictors.shifted(own.start),))
        if self.predicting:
            rates = [Predicted(self.log_intensities, steps.times, steps.columns)]
        return tuple(contributions), (tuple(rates), *others)

    @cached_property
    def estimates_first(self) -> bool:
        return any(type(part).initial is not Part.initial for part in self.parts)

    def initial(self, vector: np.ndarray, columns: np.ndarray) -> np.ndarray | None:
        """Give some subjects' chances of each first state, if those are estimated."""
        each = (part.initial(vector[own], columns) for part, own in self.placed)
        return next((chances for chances in each if chances is not None), None)

    def with_part(self, part: Part) -> Self:
        """Give the same model, with this part in the place of the one of its kind."""
        return replace(self, parts=tuple(part if x.kind == part.kind else x for x in self.parts))

    def shared(self, panel: Panel) -> bool:
        """Tell whether the people whom a weight counts share their subject's random effect."""
        return any(part.shared for part in self.parts) and not panel.sampling

    def centres(self, panel: Panel) -> np.ndarray | None:
        """Give the `groups`, unless each is one person."""
        if not self.shared(panel) or (groups := self.groups(panel)) is None:
            return None
        return groups if (np.bincount(groups, panel.weights) != 1).any() else None

    def groups(self, panel: Panel) -> np.ndarray | None:
        """Number the groups of subjects who share a random effect, if there is one."""
        each = (part.groups(panel) for part in self.parts)
        return next((groups for groups in each if groups is not None), None)

    @cached_property
    def _inputs(self) -> list[tuple[int, Part, slice]]:
        """Each part that has one of the kernel's inputs, and which. See `at`."""
        own = (x for x in self.placed if type(x[0]).contribution is not Part.contribution)
        return [(which, *placed) for which, placed in enumerate(own, 1)]

    @property
    def input_of_effect(self) -> int:
        """Which of the kernel's inputs ends in the random effect."""
        return next(k for k, part, _ in self._inputs if type(part).groups is not Part.groups)

    @property
    def many_records(self) -> list[tuple[int, slice]]:
        """The input and the values of each part that has `Part.many_records`."""
        return [(which, own) for which, part, own in self._inputs if part.many_records]

    @property
    def only_rates(self) -> bool:
        """Whether the log rates are the kernel's only input."""
        return not self._inputs

    def revised(self, vector: np.ndarray) -> Self:
        """Give the model with each part that asks for it `Part.revised`, or else this one."""
        parts = tuple(part.revised(vector[own]) or part for part, own in self.placed)
        same = all(new is old for new, old in zip(parts, self.parts, strict=True))
        return self if same else replace(self, parts=parts)

    @property
    def penalties(self) -> list[Penalty]:
        found = ((part.penalty, own) for part, own in self.placed)
        return [Shifted(penalty, own) for penalty, own in found if penalty is not None]

    @property
    def ridge(self) -> Ridge:
        found = ((part.ridge, own) for part, own in self.placed)
        return Ridge.joined([(x, own) for x, own in found if x is not None], len(self.start))

    @cached_property
    def transitions(self) -> np.ndarray:
        """Mark the transitions that each value belongs to, [values, transitions]."""
        return np.vstack([part.transitions(len(self.model.transitions)) for part in self.parts])

    @cached_property
    def levels(self) -> np.ndarray:
        """For each value that is the log of a rate, its period. Else -1."""
        return np.concatenate([part.levels for part in self.parts])

    @cached_property
    def floors(self) -> np.ndarray:
        return np.concatenate([part.floors for part in self.parts])

    @cached_property
    def ceilings(self) -> np.ndarray:
        return np.concatenate([part.ceilings for part in self.parts])

    def limits(self, design: Design) -> np.ndarray:
        return np.concatenate([part.limits(design) for part in self.parts])

    @cached_property
    def space(self) -> StateSpace:
        """The hidden states.

        Nobody is in an absorbing state between visits if its entry is dated.
        """
        space, model = plain_space(self.model), self.model
        for part in self.parts:
            space = part.expanded(space)
        ends = [model.index(state) for state in model.exact if state in model.absorbing]
        return replace(space, ends=tuple(np.flatnonzero(np.isin(space.reported, ends)).tolist()))

    @property
    def hidden(self) -> bool:
        """Whether some state is split into hidden ones."""
        return len(self.space.reported) > len(self.model.states)

    @property
    def markov(self) -> bool:
        """Whether the state and the covariates are all that a subject's future depends on."""
        return not any(part.conditions for part in self.parts)

    def in_hidden_states(
        self,
        vector: np.ndarray,
        log_rates: np.ndarray,
        columns: np.ndarray,
        given: Mapping[str, Any],
    ) -> tuple[np.ndarray, np.ndarray]:
        """Take some subjects' log intensities, [transitions, times, subjects], to the hidden moves.

        Give also their log chances of each hidden state on entering its state, [hidden, subjects].
        ``columns`` is [subjects, columns], and ``given`` is for `Part.given`.
        """
        count, nothing = len(columns), np.zeros((len(self.model.states), len(columns)))
        chances, none = Chances(log_rates, nothing, nothing), np.full(count, -1)  # type: ignore[arg-type]
        at = np.zeros((1, count)), columns.T[:, None], none, none, none < 0
        steps = Steps(None, None, *at)  # type: ignore[arg-type]
        for part, own in (placed for placed in self.placed if placed[0].conditions):
            predictors = cast(Linear, part.predictors(steps)).at(vector[own])
            predictors = part.given(given, vector[own], predictors)
            with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
                chances = cast(Partial, part.contribution(steps))(chances, predictors)
        return np.asarray(chances.log_rates), np.asarray(chances.log_first)


@cache
def plain_space(model: Model) -> StateSpace:
    """Give the model's own states and transitions, with none hidden."""
    states, moves = range(len(model.states)), range(len(model.transitions))
    dated = np.isin(model.targets, model.dated)
    return StateSpace.of(states, model.sources, model.targets, moves, dated, states)
