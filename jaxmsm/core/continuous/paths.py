"""The true states behind the records: their probabilities, and the likeliest path.

A chain has a matrix for each interval between visits: from each true state at the earlier visit,
the chance of each at the later one, jointly with its record. The forward-backward algorithm sums
over all paths through those matrices, and Viterbi's takes the best (Rabiner 1989).

Chains lie end to end, and each round takes one position in all chains that are long enough. So the
work follows the number of visits.
"""

from typing import NamedTuple

import numpy as np


class Decoded(NamedTuple):
    """At the start and at the end of each interval: [2, intervals, states], and [2, intervals]."""

    probabilities: np.ndarray
    likeliest: np.ndarray


def _rounds(heads: np.ndarray) -> list[np.ndarray]:
    """Give the first item of every run, then the second of every run that has one, and so on."""
    rounds, follows = [np.flatnonzero(heads)], np.append(~heads, False)
    while len(later := rounds[-1][follows[rounds[-1] + 1]] + 1):
        rounds.append(later)
    return rounds


def products(matrices: np.ndarray, heads: np.ndarray) -> np.ndarray:
    """Multiply each run of matrices, up to a factor."""
    run, results = np.cumsum(heads) - 1, matrices[heads]
    for at in _rounds(heads)[1:]:
        product = results[run[at]] @ matrices[at]
        results[run[at]] = product / product.max(axis=(1, 2), keepdims=True)
    return results


def decode(matrices: np.ndarray, heads: np.ndarray, start: np.ndarray) -> Decoded:
    """Decode chains that begin at the ``heads``, in the states that ``start`` marks for each."""
    rounds = _rounds(heads)
    return Decoded(_forward_backward(matrices, rounds, start), _viterbi(matrices, rounds, start))


def _scaled(vectors: np.ndarray) -> np.ndarray:
    return vectors / vectors.sum(axis=-1, keepdims=True)


def _forward_backward(
    matrices: np.ndarray, rounds: list[np.ndarray], start: np.ndarray
) -> np.ndarray:
    """Filter forwards, and then smooth backwards in probabilities, which cannot overflow."""
    before, after = both = np.empty((2, *matrices.shape[:2]))
    for position, at in enumerate(rounds):
        before[at] = after[at - 1] if position else start
        after[at] = _scaled(np.einsum("ia,iab->ib", before[at], matrices[at]))
    for position, at in reversed(list(enumerate(rounds))):
        joint = before[at, :, None] * matrices[at]
        totals = joint.sum(axis=1, keepdims=True)
        origins = joint / np.where(totals > 0, totals, 1.0)
        before[at] = _scaled(np.einsum("iab,ib->ia", origins, after[at]))
        if position:
            after[at - 1] = before[at]
    return both


def _viterbi(matrices: np.ndarray, rounds: list[np.ndarray], start: np.ndarray) -> np.ndarray:
    best, origins = np.empty(matrices.shape[:2]), np.empty(matrices.shape[:2], dtype=np.int8)
    with np.errstate(divide="ignore"):
        for position, at in enumerate(rounds):
            paths = (best[at - 1] if position else np.log(start, dtype=float))[:, :, None]
            paths = paths + np.log(matrices[at])
            best[at], origins[at] = paths.max(axis=1), paths.argmax(axis=1)
    before, after = both = np.tile(best.argmax(axis=1), (2, 1))
    for position, at in reversed(list(enumerate(rounds))):
        before[at] = origins[at, after[at]]
        if position:
            after[at - 1] = before[at]
    return both
