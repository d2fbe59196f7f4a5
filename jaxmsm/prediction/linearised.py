"""Delta-method intervals for step curves, whose errors have too many directions to step along.

A table reads a few arrays off its curves, and does a little arithmetic on them. `jump_errors` gives
those arrays' slopes in all directions at once. The arithmetic is differentiated by running it
again, with one cell of one array changed at all times together.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from jaxmsm.arrays import chunks
from jaxmsm.confidence import Interval, symmetric_interval, wald_interval
from jaxmsm.prediction.jump_errors import JumpErrors, Slopes, cumulative_slopes, walk_slopes
from jaxmsm.prediction.mixed_curves import MixedCurves
from jaxmsm.prediction.step_curves import StepCurves
from jaxmsm.prediction.stepwise import Ask
from jaxmsm.prediction.uncertainty import SIGNED, Ceiling, Quantity

_CHANGE = 1e-6
# With a thousand directions, this bounds the memory of the slopes.
_CELLS_AT_ONCE = 2**13


@dataclass
class _Tape:
    """The arrays that a quantity has read, each with a row for every time or one for all."""

    values: list[np.ndarray] = field(default_factory=list)
    slopes: list[Slopes] = field(default_factory=list)
    position: int = 0

    def read(self, compute: Callable[[], tuple[np.ndarray, Slopes]]) -> np.ndarray:
        """Compute the next array on the first run, and on later ones give it as it now stands."""
        if self.position == len(self.values):
            value, slopes = compute()
            self.values.append(value)
            self.slopes.append(slopes)
        self.position += 1
        return self.values[self.position - 1].copy()


@dataclass(frozen=True, eq=False)
class _Taped(StepCurves):
    tape: _Tape = field(default_factory=_Tape)

    @property
    def _errors(self) -> JumpErrors:
        assert self.errors is not None
        return self.errors()

    def cumulative(self, times: np.ndarray) -> np.ndarray:
        plain = super().cumulative
        return self.tape.read(lambda: (plain(times), cumulative_slopes(self, self._errors, times)))

    def initial_at(self, start: float) -> np.ndarray:
        shares = super().initial_at(start)
        if shares is not self.initial:  # Those of a later risk set are taken as given.
            return shares
        errors = self._errors
        return self.tape.read(lambda: (shares[None], errors.padded(errors.of_initial)[None]))[0]

    def _walk(self, start: float, times: np.ndarray, ask: Ask) -> tuple[np.ndarray, np.ndarray]:
        """Give the sums if any are asked for, and else the probabilities, in both places."""
        plain, which = super()._walk, int(ask.discount is not None)
        found = self.tape.read(
            lambda: (
                plain(start, times, ask)[which],
                walk_slopes(self, self._errors, start, times, ask),
            )
        )
        return found, found


def _taped(curves: Any, tape: _Tape) -> Any:
    if isinstance(curves, tuple):
        return tuple(_taped(part, tape) for part in curves)
    if isinstance(curves, MixedCurves):
        return replace(curves, parts=_taped(curves.parts, tape))
    return _Taped(**{x.name: getattr(curves, x.name) for x in fields(curves)}, tape=tape)


@dataclass(frozen=True, eq=False)
class Linearised:
    """The errors of step curves that have their `JumpErrors`, or of a mean or a pair of such."""

    curves: Any
    level: float
    df: float = np.inf
    signed: bool = False

    def at_level(self, level: float) -> "Linearised":
        return replace(self, level=level)

    def paired(self, other: "Linearised", signed: bool) -> "Linearised":
        return replace(self, curves=(self.curves, other.curves), signed=signed)

    def interval(
        self, quantity: Quantity, times: np.ndarray, estimate: np.ndarray, ceiling: Ceiling
    ) -> Interval:
        std_error = np.empty_like(estimate)
        one = self.curves[0] if isinstance(self.curves, tuple) else self.curves
        for some in chunks(len(times), _CELLS_AT_ONCE // len(one.model.states) ** 2):
            std_error[some] = self._std_errors(quantity, times[some])
        std_error[~np.isfinite(estimate)] = np.nan
        if self.signed or ceiling is SIGNED:
            return symmetric_interval(estimate, std_error, self.level, self.df)
        return wald_interval(estimate, std_error, ceiling, self.level, self.df)

    # A ratio may be infinite, and then has no standard error.
    @np.errstate(invalid="ignore", over="ignore")
    def _std_errors(self, quantity: Quantity, times: np.ndarray) -> np.ndarray:
        tape = _Tape()
        curves = _taped(self.curves, tape)

        def run() -> np.ndarray:
            tape.position = 0
            return quantity(curves, times)

        estimate = run()
        total = np.zeros((len(times), 1, estimate.shape[1]))
        for number, slopes in enumerate(tape.slopes):
            value = tape.values[number]
            cells = value.reshape(len(value), -1)
            changing = np.flatnonzero(slopes.any(axis=(0, 1)))
            response = np.zeros((len(times), changing.size, estimate.shape[1]))
            for k, cell in enumerate(changing):
                change = np.zeros_like(cells)
                change[:, cell] = _CHANGE * np.where(cells[:, cell] > 0, cells[:, cell], 1.0)
                tape.values[number] = value + change.reshape(value.shape)
                response[:, k] = np.nan_to_num(run() - estimate) / change[:, cell, None]
            tape.values[number] = value
            total = total + slopes[..., changing] @ response
        return np.asarray(np.sqrt(np.einsum("tdc,tdc->tc", total, total)))
