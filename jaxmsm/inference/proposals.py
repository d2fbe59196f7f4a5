"""What a missing covariate may be, by a regression on what else is known of subjects at entry."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from jaxmsm.arrays import Bools, Floats
from jaxmsm.fitting.logit import Logit, log_shares

_CANDIDATES = 12


class Candidates(NamedTuple):
    """Some ``values`` for each subject who lacks one, and their ``log_priors``."""

    values: Floats
    log_priors: Floats


def among_levels(
    values: Floats, lacking: Bools, predictors: Floats, rng: np.random.Generator
) -> Candidates:
    """Give every value that occurs, with its chance by a draw of a multinomial logit."""
    levels, category = np.unique(values, return_inverse=True)
    coefficients = Logit.of(predictors, np.eye(len(levels))[category]).draw(rng)
    return Candidates(
        np.tile(levels, (lacking.sum(), 1)), log_shares(predictors[lacking], coefficients)
    )


def among_numbers(
    values: Floats, lacking: Bools, predictors: Floats, rng: np.random.Generator
) -> Candidates:
    """Give the present value and some draws from a normal regression, within the seen range.

    With the present value among them, choosing one by its likelihood is exact for any number of
    draws. A positive covariate is regressed on the log scale, if that fits the known values better.
    """
    seen = values[~lacking]
    in_logs = bool(seen.min() > 0) and (
        _least_squares(np.log(seen), predictors[~lacking])[1] * np.exp(2 * np.log(seen).mean())
        < _least_squares(seen, predictors[~lacking])[1]
    )
    scaled = np.log(values) if in_logs else values
    coefficients, squares = _least_squares(scaled, predictors)
    deviation = np.sqrt(squares / rng.chisquare(max(len(values) - predictors.shape[1], 1))) + 1e-12
    # The fit to pure noise has the distribution of the coefficients' errors.
    coefficients += _least_squares(deviation * rng.normal(size=len(values)), predictors)[0]
    means = (predictors[lacking] @ coefficients)[:, None]
    low, high = (
        ndtr((end - means) / deviation) for end in (scaled[~lacking].min(), scaled[~lacking].max())
    )
    drawn = means + deviation * ndtri(
        low + (high - low) * rng.random((len(means), _CANDIDATES - 1))
    )
    # Rounding may take a draw just past the range, which a spline would refuse.
    drawn = np.clip(np.exp(drawn) if in_logs else drawn, seen.min(), seen.max())
    return Candidates(
        np.column_stack([values[lacking], drawn]), np.zeros((len(means), _CANDIDATES))
    )


def _least_squares(values: Floats, predictors: Floats) -> tuple[np.ndarray, float]:
    coefficients = np.linalg.lstsq(predictors, values)[0]
    return coefficients, float(np.sum((values - predictors @ coefficients) ** 2))
