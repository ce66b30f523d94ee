"""Feature hashing. Stored models depend on these values, so they can never change."""

from typing import Any

import numpy as np

from raysolve.jit.compiler import Array, frozen
from raysolve.kernels.parsing.columns import fnv1a


def mix_bits(hashes: Array) -> Array:
    """The output function of SplitMix64, which lets every bit affect every other."""
    hashes = (hashes ^ (hashes >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    hashes = (hashes ^ (hashes >> 27)) * np.uint64(0x94D049BB133111EB)
    return hashes ^ (hashes >> 31)


def hash_texts(texts: Any) -> Array:
    """A uint64 for each value of an Arrow array of large strings."""
    hashes = np.empty(len(texts), np.uint64)
    if len(texts):
        _, offsets, content = texts.buffers()
        offsets = np.frombuffer(offsets, np.int64, len(texts) + 1, 8 * texts.offset)
        fnv1a(frozen(np.frombuffer(content or b"", np.uint8)), frozen(offsets), hashes)
    return hashes
