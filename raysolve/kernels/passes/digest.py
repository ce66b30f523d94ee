"""A hash of labelled rows that depends on neither their order nor how they are stored.

Checkpoints hold these hashes, so they may never change.
"""

import numpy as np

from raysolve.jit import Array, inline, kernel
from raysolve.kernels.rows import Rows, entry_at, span


@inline
def _hashed(key: np.uint64, value: float) -> np.uint64:
    """SplitMix64's output function, over a key and a number's bits. -0 counts as 0."""
    bits = np.float64(value).view(np.uint64) if value != 0 else np.uint64(0)
    bits += key * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@kernel
def sum_row_hashes(rows: Rows, targets: Array, weights: Array, first: int, last: int) -> np.uint64:
    """`weights` has one entry for each row, or one for all."""
    total = np.uint64(0)
    for row in range(first, last):
        start, stop = span(rows, row)
        features = np.uint64(0)
        for entry in range(start, stop):
            slot, value = entry_at(rows, start, entry)
            if value != 0:
                features += _hashed(np.uint64(slot), value)
        total += _hashed(_hashed(features, targets[row]), weights[min(row, weights.size - 1)])
    return total
