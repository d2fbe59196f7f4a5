"""A model in continuous time, as the list of its parts.

The parts' values lie end to end in one *vector*, and only this file knows where each part's are.
"""

import pkgutil
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property
from importlib import import_module
from pathlib import Path
from typing import Any, Self, TypeVar

import numpy as np
from jax.tree_util import Partial

from jaxmsm.core.continuous.forward import StateSpace
from jaxmsm.data.panel import Panel
from jaxmsm.design.matrix import Design
from jaxmsm.design.terms import Terms
from jaxmsm.model import Model
from jaxmsm.process.part import Parameter, Part, Steps
from jaxmsm.process.penalties import Penalty, Ridge, Shifted
from jaxmsm.process.predictors import Linear, Predictor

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

    @classmethod
    def of(cls, family: Part, panel: Panel, design: Design, options: Mapping[str, Any]) -> Self:
        """Join a family of intensities to the other parts that a study calls for."""
        kinds = sorted(_kinds().values(), key=lambda kind: (kind.place, kind.kind))
        others = (kind.of(panel, design, options) for kind in kinds)
        return cls(panel.model, (family, *(part for part in others if part is not None)))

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
        return [row.name for row in self.parameters]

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
        links = [part.on_links(vectors[..., own], at_zero) for part, own in self.placed]
        return np.concatenate(links, axis=-1)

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
        rates, contributions, others = [], [], []
        for part, own in self.placed:
            if (term := part.rates(steps)) is not None:
                rates.append(term.shifted(own.start))
            if (contribution := part.contribution(steps)) is not None:
                contributions.append(contribution)
                predictors = part.predictors(steps) or Linear.constant(0, len(steps.visit))
                others.append((predictors.shifted(own.start),))
        if linear := [term for term in rates if isinstance(term, Linear)]:
            rates = [Linear.sum_of(linear), *(term for term in rates if term not in linear)]
        return tuple(contributions), (tuple(rates), *others)

    def initial(self, vector: np.ndarray, seen: np.ndarray) -> np.ndarray:
        """Give the chances of the states from which curves start: estimated, or else as seen."""
        each = (part.initial(vector[own]) for part, own in self.placed)
        return next((chances for chances in each if chances is not None), seen)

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

    def limits(self, design: Design) -> np.ndarray:
        return np.concatenate([part.limits(design) for part in self.parts])

    @cached_property
    def space(self) -> StateSpace:
        """The hidden states: the model's own, but for the absorbing ones whose entry is dated.

        Nobody is in one of those between visits, so the vectors need no place for them.
        """
        model = self.model
        inside = np.array([not (x in model.exact and x in model.absorbing) for x in model.states])
        place = np.cumsum(inside) - 1
        sources = place[model.sources]
        targets = np.where(inside[model.targets], place[model.targets], sources)
        parts = np.flatnonzero(inside), sources, targets, np.arange(len(sources))
        dated = tuple(target in model.exact for _, target in model.transitions)
        reported, *moves = (tuple(each.tolist()) for each in parts)
        return StateSpace(reported, moves[0], moves[1], moves[2], dated)
