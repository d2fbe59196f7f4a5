"""What the subjects' weights stand for."""

import numpy as np


def are_frequencies(weights: np.ndarray) -> bool:
    """Whole numbers count equal subjects. Any other weights do not."""
    return bool((weights == np.round(weights)).all())
