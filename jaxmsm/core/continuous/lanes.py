"""Pack chains of any lengths into lanes of one depth, so that cost follows the number of steps.

It is first-fit decreasing (Johnson 1974) on the histogram of the lengths: fill one lane, longest
chains first, and repeat that pattern while the chains for it last.
"""

import numpy as np


def pack(lengths: np.ndarray, depth: int) -> np.ndarray:
    """Give each chain's first place, counting down each lane and then down the next."""
    sizes, counts = np.unique(lengths, return_counts=True)
    left = dict(zip(sizes[::-1].tolist(), counts[::-1].tolist(), strict=True))
    places: dict[int, list[np.ndarray]] = {size: [] for size in sizes.tolist()}
    filled = 0
    while left:
        pattern, row = [], 0
        for size, count in left.items():
            if taken := min(count, (depth - row) // size):
                pattern.append((size, row + size * np.arange(taken)))
                row += size * taken
        repeats = min(left[size] // len(rows) for size, rows in pattern)
        tops = depth * np.arange(filled, filled + repeats)
        for size, rows in pattern:
            places[size].append((tops[:, None] + rows).ravel())
            left[size] -= repeats * len(rows)
        left = {size: count for size, count in left.items() if count}
        filled += repeats
    first = np.empty(len(lengths), dtype=np.int64)
    first[np.argsort(lengths, kind="stable")] = np.concatenate(
        [part for parts in places.values() for part in parts]
    )
    return first
