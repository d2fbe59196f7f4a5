"""One step of the Kolmogorov forward equation P' = P Q(t), to fourth order.

It is the commutator-free Magnus method (Blanes and Moan 2006). With H the intensities integrated
over the step, and K their first moment about its middle,

    P = exp(H / 2 - 2 K) exp(H / 2 + 2 K)

Both factors are transition matrices, so no probability is ever negative. The step is exact for
constant intensities, and the chance of staying in a state is exp(-H) however Q varies.

The integrals are by Radau's rule of three nodes, of order five. Its last node is the end of the
step, which is where the density of a dated entry needs the intensities.

The likelihood runs `halves` in JAX, and the curves run it in NumPy.
"""

import numpy as np

from jaxmsm.arrays import Numeric, spread_out

_ROOT = np.sqrt(6)
_NODES = np.array([(4 - _ROOT) / 10, (4 + _ROOT) / 10, 1.0])[:, None]
_WEIGHTS = np.array([(16 - _ROOT) / 36, (16 + _ROOT) / 36, 1 / 9])[:, None]


def halves(hazards: Numeric) -> tuple[Numeric, Numeric]:
    """Give the two exponents' hazards, from intensities times weights: [..., nodes, steps]."""
    xp, total = hazards.__array_namespace__(), hazards.sum(axis=-2)
    # Adding 1e-100 lets an intensity be zero, and changes no hazard that matters.
    tilt = 4 * (hazards * (_NODES - 0.5)).sum(axis=-2) / (total + 1e-100)
    # A very steep intensity would make one half negative. This changes the others at fifth order.
    tilt = tilt / xp.sqrt(xp.sqrt(1 + xp.square(tilt * tilt)))
    return total * (1 - tilt) / 2, total * (1 + tilt) / 2


def nodes(
    left: np.ndarray, right: np.ndarray, steps: np.ndarray, graded: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Cut each (left, right] into so many steps. Give their nodes and weights, [nodes, steps].

    A *graded* clock serves intensities that are infinite at time 0, such as a Weibull's with a
    shape below 1. Its steps are even in s, where t = right exp(2 - 2 / s), since every power of t
    is smooth in s all the way to 0.
    """
    piece, position = spread_out(steps)
    remaining = 1 - (position + _NODES) / steps[piece]
    end, duration = right[piece], (right - left)[piece]
    if graded:
        clock = 1 - remaining * graded_length(left, right)[piece]
        share = np.exp(2 - 2 / clock)
        times = end * np.maximum(share, 1e-100)
        weights = _WEIGHTS * share / clock**2
        weights *= duration / np.bincount(piece, weights.sum(axis=0))[piece]
    else:
        times = end - remaining * duration
        weights = _WEIGHTS * duration / steps[piece]
    # Where an intensity jumps at the end of a piece, the last node must see the earlier value.
    return np.minimum(times, np.nextafter(end - 1e-11 * duration, -np.inf)), weights


def graded_length(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Give the length of (left, right] on its graded clock, which is 1 if it starts at time 0."""
    with np.errstate(divide="ignore"):
        return 1 - 1 / (1 + np.log(right / np.abs(left)) / 2)
