"""Passes over one column of a table."""

import numpy as np

from raysolve.jit import Array, kernel


@kernel
def fnv1a(text: Array, offsets: Array, hashes: Array) -> None:
    """The 64-bit FNV-1a hash of each string. Stored models depend on these values."""
    for string in range(len(hashes)):
        state = np.uint64(0xCBF29CE484222325)
        for position in range(offsets[string], offsets[string + 1]):
            state = (state ^ np.uint64(text[position])) * np.uint64(0x100000001B3)
        hashes[string] = state


@kernel
def add_mantissas(bits: Array, sums: Array) -> None:
    """Add floats, given as int64, without rounding: their mantissas' halves, by exponent.

    `sums[e]` gains the upper 27 and lower 26 bits of the numbers with the exponent field `e`.
    """
    for position in range(len(bits)):
        value = bits[position]
        exponent = (value >> 52) & 0x7FF
        mantissa = (value & (2**52 - 1)) | ((exponent > 0) << 52)
        if value < 0:
            mantissa = -mantissa
        sums[exponent, 0] += mantissa >> 26
        sums[exponent, 1] += mantissa & (2**26 - 1)
