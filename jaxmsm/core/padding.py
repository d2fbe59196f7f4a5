"""Pad arrays to one of few shapes, since JAX compiles a kernel anew for each shape."""

import numpy as np


def bucket(size: int, least: int) -> int:
    """Round a size up to one of few values, so that similar problems share compiled code.

    There is one such size for each doubling while compiling is the larger cost, and up to four
    once computing is.
    """
    if size <= least:
        return least
    steps = 1 if size <= 1 << 9 else 2 if size <= 1 << 15 else 4
    step = (1 << (size - 1).bit_length()) // (2 * steps)
    return -(-size // step) * step


def padded(array: np.ndarray, size: int, fill: float = 0) -> np.ndarray:
    """Extend the last axis to the given size."""
    out = np.full((*array.shape[:-1], size), fill, array.dtype)
    out[..., : array.shape[-1]] = array
    return out


def in_chunks(array: np.ndarray, count: int) -> np.ndarray:
    """Cut the last axis into so many equal chunks, which become a new first axis."""
    return np.stack(np.split(array, count, axis=-1))


def coarse_bucket(size: int, least: int) -> int:
    """Round up to ``least`` times a power of four, where padding costs little beside compiling."""
    while least < size and least < 1 << 14:
        least *= 4
    return bucket(size, least)
