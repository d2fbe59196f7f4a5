"""What all parts of a model share: named parameters, a start, a saved form, and what they show.

A model in continuous time is a list of parts, such as a family of intensities, the effects of
covariates and errors in the records. What a part does to the likelihood is its *role*. To add one,
subclass one of the `roles` in a file of this folder.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self, TypeAlias

import numpy as np
import pandas as pd
from jax import Array

from jaxmsm.data.panel import Panel
from jaxmsm.design.matrix import Design
from jaxmsm.design.terms import Terms
from jaxmsm.errors import ModelError
from jaxmsm.model import Model
from jaxmsm.model.labels import listed
from jaxmsm.process.links import LinkName
from jaxmsm.process.penalties import Ridge

# The value of a level whose rate is exactly zero. Unlike minus infinity, it can be multiplied by 0.
ZERO = -1e4

Saved: TypeAlias = dict[str, Any]
"""Plain JSON: dicts, lists, text and numbers. NumPy's arrays are saved as lists."""


class Parameter(NamedTuple):
    """A row of a fit's `estimates`.

    Attributes
    ----------
    name
        It holds users' own words, so no code may read anything out of it.
    link
        The scale of its intervals, of its priors and of the full covariance.
    coordinate
        The position of the part's value that it mainly depends on, or -1 if it only follows from
        the other parameters. Every value needs a parameter.
    role
        What it is, such as "rate", "shape" or "effect".
    transition, term
        The position of its one transition, if it has one, and an effect's column of the design.
    period
        For a *level*, its period of time, and else -1. A level is the log of a rate, a variance or
        odds in which the likelihood is linear near zero. The search may put it at `ZERO`.
        If a `Latent` part's first parameter is a level, a likelihood-ratio test of that part allows
        for the boundary.
    bounds, at_bounds
        The least and the most that its value may be, and any status that it has there.
    most
        For a chance, the most that it can be.
    vague
        The standard error on its link scale above which it counts as undetermined.
    """

    name: str
    link: LinkName
    coordinate: int
    role: str = ""
    transition: int = -1
    term: str = ""
    period: int = -1
    bounds: tuple[float, float] = (-np.inf, np.inf)
    at_bounds: tuple[str, str] = ("", "")
    most: float = 1.0
    vague: float = np.inf


class Fitted(NamedTuple):
    """A finished fit, as one of its parts sees it.

    Attributes
    ----------
    fit : ContinuousFit
        For its public tables and plots. Its class is in a layer above this one.
    values, estimates
        The part's own values, and its own rows of the fit's `estimates`.
    covariance
        Gives that of those rows, on their link scales. It has ``df`` degrees of freedom.
    has_visits
        Whether the fit still has its data, as a loaded one does not.
    """

    fit: Any
    model: Model
    values: np.ndarray
    estimates: pd.DataFrame
    covariance: Callable[[], np.ndarray]
    df: float
    has_visits: bool


class Part(ABC):
    """Some of a model's parameters. It is immutable, and holds no subject's data.

    The search moves the part's *values*, which should start near the answer and be of a size near
    1. Users see its `parameters`, which `on_links` computes from the values.

    Attributes
    ----------
    kind
        Its name in a saved file. A class that has one is enrolled in ``kinds``.
    place
        Parts act in the order of their places, and their values are in that order too.
    option
        The name in `options.PART_OPTIONS` that calls for it. A part with none is offered every
        study, and `of` decides.
    """

    kind: ClassVar[str] = ""
    place: ClassVar[int] = 9
    option: ClassVar[str] = ""
    kinds: ClassVar[dict[str, type["Part"]]] = {}

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            Part.kinds[cls.kind] = cls

    @classmethod
    def formulas(cls, panel: Panel) -> dict[str, str]:
        """Give the keys of `covariates` that it takes, each with its `design.rows.ROWS`."""
        return {}

    @classmethod
    def of(cls, panel: Panel, design: Design, asked: object) -> Self | None:
        """Give the part, if the study calls for it. ``asked`` is the user's `option`, unchecked."""
        return None

    def to_dict(self) -> Saved:
        """Give what a saved fit must hold of the part, apart from its values."""
        return {}

    @classmethod
    @abstractmethod
    def from_dict(cls, saved: Saved, model: Model, terms: Terms) -> Self:
        """Invert `to_dict`."""

    @property
    @abstractmethod
    def start(self) -> np.ndarray:
        """The values from which to search."""

    @abstractmethod
    def parameters(self, model: Model) -> list[Parameter]:
        """Name its parameters."""

    def on_links(self, values: np.ndarray) -> np.ndarray:
        """Give the `parameters` on their link scales, for ``values`` with any leading axes."""
        return values

    def from_links(self, links: Array) -> Array:
        """Invert `on_links` for one vector, in JAX. Only samplers need it."""
        return links

    @property
    def ridge(self) -> Ridge | None:
        """A penalty whose strength the data may choose, as the search starts."""
        return None

    def require_contains(self, smaller: Self | None) -> None:  # noqa: B027
        """Refuse a likelihood-ratio test against a model with this part of its kind, or none.

        That its parameters are among this part's is checked elsewhere.
        """

    def tables(self, fitted: Fitted) -> dict[str, pd.DataFrame]:
        """Give its tables for the summary and the report, by name."""
        return {self.kind: fitted.estimates}

    def facts(self, fitted: Fitted) -> dict[str, str]:
        """Say what it assumes, by heading, for the summary and the report."""
        return {}

    def cautions(self, fitted: Fitted) -> tuple[list[str], list[str]]:
        """Give its notes and its warnings."""
        return [], without_errors(fitted.estimates)

    def figures(self, fitted: Fitted) -> dict[str, Callable[..., object]]:
        """Give its plots for the report, by caption. Each is a function that draws on ``ax``."""
        return {}

    def files(self, fitted: Fitted, with_ids: bool) -> dict[str, pd.DataFrame]:
        """Give its tables for the command to write. Only ``with_ids`` may they name subjects."""
        return {}


def is_zero(log_rates: np.ndarray) -> np.ndarray:
    """Mark the log rates that are `ZERO`, give or take an offset."""
    return log_rates < ZERO / 2


def not_nested(part: Part) -> ModelError:
    """Give the error for a likelihood-ratio test whose larger model lacks the smaller's part."""
    return ModelError(
        f"The fits are not nested: the second does not contain the first's {part.kind}. "
        "Compare their aic."
    )


def without_errors(estimates: pd.DataFrame) -> list[str]:
    """Warn of the parameters that run off, or that the data leave open."""
    names = estimates["name"][estimates["status"].isin(["infinite", "undetermined"])]
    if not len(names):
        return []
    return [
        f"The data do not determine {listed(names, 5)}: other values fit about as well, or it runs "
        "to infinity. It has no standard error. Use fewer terms, or `equal` or `priors`."
    ]
