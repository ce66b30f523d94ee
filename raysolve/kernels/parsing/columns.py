"""Passes over one column of a table."""

import numpy as np

from raysolve.jit import Array, kernel

N_LIMBS = 66
_LIMB = 2**32 - 1


@kernel
def fnv1a(text: Array, offsets: Array, hashes: Array) -> None:
    """The 64-bit FNV-1a hash of each string. Stored models depend on these values."""
    for string in range(len(hashes)):
        state = np.uint64(0xCBF29CE484222325)
        for position in range(offsets[string], offsets[string + 1]):
            state = (state ^ np.uint64(text[position])) * np.uint64(0x100000001B3)
        hashes[string] = state


@kernel
def add_exactly(bits: Array, groups: Array, limbs: Array) -> None:
    """Add finite floats, given as int64, to their groups' sums. One group may stand for all.

    `limbs[group, k]` counts units of 2**(32 k - 1075), and has room for 2**30 numbers' carries.
    """
    for position in range(len(bits)):
        value, group = bits[position], groups[position if len(groups) > 1 else 0]
        exponent = (value >> 52) & 0x7FF
        if exponent == 0x7FF:
            continue
        mantissa = (value & (2**52 - 1)) | ((exponent > 0) << 52)
        sign = (value >> 63) | 1
        limb, shift = max(exponent, 1) >> 5, max(exponent, 1) & 31
        low, high = (mantissa & _LIMB) << shift, (mantissa >> 32) << shift
        limbs[group, limb] += sign * (low & _LIMB)
        limbs[group, limb + 1] += sign * ((low >> 32) + (high & _LIMB))
        limbs[group, limb + 2] += sign * (high >> 32)
