"""The exceptions and warnings that jaxmsm raises."""

import sys
import warnings
from types import FrameType


class DataError(ValueError):
    """The visits cannot be read, or contradict the model."""


class ModelError(ValueError):
    """The model is malformed, or does not suit the estimator."""


class DataWarning(UserWarning):
    """Something in the data was left out, or makes an estimate fragile."""


class ConvergenceWarning(UserWarning):
    """A fit stopped before it met its criterion."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the user's own line, however deep in the package the cause was found."""
    level = 1
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] == "jaxmsm":
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)
