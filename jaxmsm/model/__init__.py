"""States, the transitions between them, and what can be reached from where."""

from jaxmsm.model.graph import MAX_STATES, Model, as_model
from jaxmsm.model.labels import Label

__all__ = ["MAX_STATES", "Label", "Model", "as_model"]
