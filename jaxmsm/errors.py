"""The exceptions and warnings that jaxmsm raises."""

import sys
import warnings
from types import FrameType

NO_MEMORY = "There is not enough memory."
# A non-parametric fit's memory grows with the distinct times, and any other's with the visits.
FEWER_TIMES = "Round the times, so that fewer are distinct."
MORE_ROOM = "Take fewer subjects at once, or use more `devices`, or the CPU if this was a GPU."


class DataError(ValueError):
    """The visits cannot be read, or contradict the model."""


class ModelError(ValueError):
    """The model is malformed, or does not suit the estimator."""


class NoValueError(DataError, ModelError):
    """The intensities have no value at the times or for the covariates that were asked for."""


class DataWarning(UserWarning):
    """Something in the data was left out, or makes an estimate fragile."""


class ConvergenceWarning(UserWarning):
    """A fit stopped before it met its criterion."""


def is_out_of_memory(error: Exception) -> bool:
    """Tell whether an error is a failure to allocate, which XLA marks only by its text."""
    text = str(error)
    if isinstance(error, RuntimeError) and "Out of memory" in text:
        return True
    return isinstance(error, MemoryError) or text.startswith("RESOURCE_EXHAUSTED")


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the user's own line, however deep in the package the cause was found."""
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] == "jaxmsm":
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)
