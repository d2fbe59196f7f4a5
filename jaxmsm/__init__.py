"""Multi-state models for panel data."""

from jaxmsm.errors import ConvergenceWarning, DataError, DataWarning, ModelError

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "ModelError",
]
