"""Constant, Weibull and Gompertz intensities, chosen for each transition.

    constant    q(t) = rate
    Weibull     q(t) = shape rate (rate t)^(shape - 1)
    Gompertz    q(t) = rate exp(slope t)

Their logs are constant, linear in log t and linear in t, and that is how they are fitted.
"""

from dataclasses import dataclass
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxmsm.design.terms import Terms
from jaxmsm.errors import NoValueError
from jaxmsm.model import Model
from jaxmsm.model.arguments import transition_name
from jaxmsm.process.family import Family
from jaxmsm.process.part import Parameter, Saved

# Each shape's parameters, and the function of time that its log is linear in.
PARAMETERS = {"constant": ("rate",), "weibull": ("rate", "shape"), "gompertz": ("rate", "slope")}
LEAST_SHAPE = 0.1
TRENDS = {"weibull": "log(time)", "gompertz": "time"}


@dataclass(frozen=True, eq=False)
class Parametric(Family):
    """The basis is 1, a standardised time, and the log of time over the middle of follow-up."""

    kind = "parametric"

    shapes: tuple[str, ...]
    origin: float
    end: float

    @property
    def constant(self) -> bool:
        return set(self.shapes) == {"constant"}

    @property
    def used(self) -> np.ndarray:
        return np.array(
            [[True, shape == "gompertz", shape == "weibull"] for shape in self.shapes]
        ).T

    @property
    def _scales(self) -> tuple[float, float]:
        return (self.origin + self.end) / 2, (self.end - self.origin) / 2

    def basis(self, times: np.ndarray) -> np.ndarray:
        (middle, half), logs = self._scales, np.zeros(len(times))
        if "weibull" in self.shapes:
            if (times < 0).any():
                raise NoValueError(
                    f"A Weibull intensity starts at time 0, and has no value at {times.min():g}. "
                    "Ask for later times."
                )
            with np.errstate(divide="ignore"):
                logs = np.log(times / middle) * (middle / half)
        return np.column_stack([np.ones(len(times)), (times - middle) / half, logs])

    def parameters(self, model: Model) -> list[Parameter]:
        middle, half = self._scales
        # As a shape nears 0, the hazard gathers at time 0, and then its integral diverges.
        least = (LEAST_SHAPE - 1) * half / middle if self.origin <= 0 < middle else -np.inf
        names = [(k, name) for k, shape in enumerate(self.shapes) for name in PARAMETERS[shape]]
        return [
            Parameter(
                f"{transition_name(model, k)}: {name}",
                "identity" if name == "slope" else "log",
                place,
                role=name,
                transition=k,
                period=0 if name == "rate" else -1,
                bounds=(least if name == "shape" else -np.inf, np.inf),
            )
            for place, (k, name) in enumerate(names)
        ]

    def on_links(self, values: np.ndarray) -> np.ndarray:
        """A log intensity that falls faster than -log t has no Weibull's shape, and gives NaN."""
        (middle, half), links = self._scales, []
        levels = values[..., self.places[0]] + self.offsets
        for k, name in enumerate(self.shapes):
            level = levels[..., k]
            slope = values[..., self.places[:, k].max()] / half
            if name == "constant":
                links += [level]
            elif name == "gompertz":
                links += [level - slope * middle, slope]
            else:
                with np.errstate(all="ignore"):
                    log_shape = np.log1p(slope * middle)
                    total = (level + np.log(middle) - log_shape) / np.exp(log_shape)
                links += [total - np.log(middle), log_shape]
        return np.stack(links, axis=-1)

    def from_links(self, links: Array) -> Array:
        (middle, half), values = self._scales, []
        for k, name in enumerate(self.shapes):
            level = links[self.places[0, k]]
            second = links[self.places[:, k].max()]
            slopes = []
            if name == "gompertz":
                level, slopes = level + second * middle, [second]
            elif name == "weibull":
                level = (level + np.log(middle)) * jnp.exp(second) + second - np.log(middle)
                slopes = [jnp.expm1(second) / middle]
            values += [level - self.offsets[k], *(slope * half for slope in slopes)]
        return jnp.stack(values)

    def weibull_shapes(self, values: np.ndarray) -> np.ndarray:
        """Give each transition's shape, also where it is not positive. The others have 1."""
        middle, half = self._scales
        return 1 + np.append(values, 0.0)[self.places[2]] * middle / half

    def to_dict(self) -> Saved:
        return super().to_dict() | {"shapes": self.shapes, "origin": self.origin, "end": self.end}

    @classmethod
    def from_dict(cls, saved: Saved, model: Model, terms: Terms) -> Self:
        shapes = tuple(map(str, saved["shapes"]))
        ends = (saved["origin"], saved["end"])
        return cls(cls.read_offsets(saved, model), shapes, *map(float, ends))
