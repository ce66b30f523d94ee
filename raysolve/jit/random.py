"""Random numbers without state: each is a hash of a seed and a position.

Threads can then draw any part of a sequence, and a seed gives the same numbers everywhere.
"""

import numpy as np

from raysolve.jit import Array, inline, kernel


@inline
def _mix(seed: int, position: int) -> np.uint64:
    """The output function of SplitMix64 (Steele, Lea and Flood, 2014)."""
    bits = np.uint64(seed) + np.uint64(position) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@inline
def uniform(seed: int, position: int) -> float:
    return float(_mix(seed, position) >> np.uint64(11)) * 2.0**-53


@inline
def _permuted(seed: int, index: int, size: int, bits: int) -> int:
    """A Feistel network permutes `bits`-bit numbers; repeating it leads back into range."""
    low_bits = bits // 2
    low_mask, high_mask = (1 << low_bits) - 1, (1 << (bits - low_bits)) - 1
    while True:
        high, low = index >> low_bits, index & low_mask
        for turn in range(2):
            high ^= int(np.int64(_mix(seed + 2 * turn, low))) & high_mask
            low ^= int(np.int64(_mix(seed + 2 * turn + 1, high))) & low_mask
        index = (high << low_bits) | low
        if index < size:
            return index


@kernel
def shuffle_blocks(order: Array, block: int, seed: int, start: int, stop: int) -> None:
    """Fill blocks `start:stop` of a permutation that keeps runs of `block` numbers together."""
    blocks = order.size // block
    bits = 4
    while 1 << bits < blocks:
        bits += 1
    for place in range(start, stop):
        source = _permuted(seed, place, blocks, bits) if place < blocks else place
        for offset in range(min(block, order.size - place * block)):
            order[place * block + offset] = source * block + offset
