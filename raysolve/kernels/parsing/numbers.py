"""Decimal text to the nearest float64.

Short numbers take one exact multiplication or division (Clinger, 1990). The rest are multiplied
by a 128-bit power of ten (Eisel and Lemire, 2021), which settles all but exact ties.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from raysolve.jit import Array, inline

# A quiet NaN: the number is well formed, but the caller has to round it.
UNDECIDED = np.uint64(0x7FF8 << 48)

_ZERO, _ONE, _TEN = np.uint64(0), np.uint64(1), np.uint64(10)
_ALL_ONES = np.uint64(2**64 - 1)
_SIGN = np.uint64(2**63)
_EXACT_INTEGERS = np.uint64(2**53)
_NINETEEN_DIGITS = np.uint64(10**18)
_EXACT_POWERS = np.array([float(10**power) for power in range(23)])
_LOWEST_POWER, _HIGHEST_POWER = -326, 308


def _wide_powers() -> tuple[Array, Array, Array]:
    """Each power of ten as (high * 2**64 + low) * 2**scale, rounded down, its top bit set."""
    highs, lows, scales = [], [], []
    for power in range(_LOWEST_POWER, _HIGHEST_POWER + 1):
        fixed_point = (10 ** max(power, 0) << 1280) // 10 ** max(-power, 0)
        surplus = fixed_point.bit_length() - 128
        high, low = divmod(fixed_point >> surplus, 2**64)
        highs.append(high)
        lows.append(low)
        scales.append(surplus - 1280)
    return np.array(highs, np.uint64), np.array(lows, np.uint64), np.array(scales, np.int64)


_HIGHS, _LOWS, _SCALES = _wide_powers()


@intrinsic
def _multiply_high(typing: Any, a: Any, b: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        wide = ir.IntType(128)
        product = builder.mul(*(builder.zext(argument, wide) for argument in arguments))
        return builder.trunc(builder.lshr(product, wide(64)), ir.IntType(64))

    return types.uint64(types.uint64, types.uint64), emit


@intrinsic
def _leading_zeros(typing: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ctlz(arguments[0], ir.IntType(1)(0))

    return types.int64(types.uint64), emit


@intrinsic
def _bits_of(typing: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], ir.IntType(64))

    return types.uint64(types.float64), emit


@inline
def byte_at(text: Array, position: int) -> Any:
    return text[np.uint64(position)]  # unsigned, so that numba adds no test for negative indices


@inline
def digit_at(text: Array, position: int) -> Any:
    """The digit's value, or ten and more for any other byte."""
    return np.uint64(byte_at(text, position)) - np.uint64(ord("0"))


@inline
def _round(digits: Any, power: int) -> Any:
    """The bits of the float nearest to digits * 10**power, or UNDECIDED."""
    if not _LOWEST_POWER <= power <= _HIGHEST_POWER:
        return UNDECIDED
    entry = np.uint64(power - _LOWEST_POWER)
    shift = _leading_zeros(digits)
    digits <<= np.uint64(shift)
    carried = _multiply_high(digits, _LOWS[entry])
    low = digits * _HIGHS[entry] + carried
    high = _multiply_high(digits, _HIGHS[entry]) + np.uint64(low < carried)

    # The true product is less than two units of `low` above (high, low).
    spare = 11 - _leading_zeros(high)
    half = _ONE << np.uint64(spare - 1)
    rest = high & (half + half - _ONE)
    if (rest == half and low == _ZERO) or (rest == half - _ONE and low == _ALL_ONES):
        return UNDECIDED
    exponent = _SCALES[entry] + 128 - shift + spare + 52 + 1023
    if not 0 < exponent < 2046:  # subnormal, or about to overflow
        return UNDECIDED
    mantissa = (high >> np.uint64(spare)) + np.uint64(rest >= half)
    return (np.uint64(exponent - 1) << np.uint64(52)) + mantissa  # its top bit adds the 1 back


@inline
def parse_float(text: Array, position: int) -> tuple[Any, int]:
    """The bits of the number at `position`, and where it ends: at -1 if there is none."""
    sign = _SIGN if byte_at(text, position) == ord("-") else _ZERO
    if sign or byte_at(text, position) == ord("+"):
        position += 1

    digits, power, cut_short = _ZERO, 0, False
    start = position
    while digit_at(text, position) < _TEN:
        if digits < _NINETEEN_DIGITS:
            digits = digits * _TEN + digit_at(text, position)
        else:
            power += 1
            cut_short = True
        position += 1
    if byte_at(text, position) == ord("."):
        start += 1
        position += 1
        while digit_at(text, position) < _TEN:
            if digits < _NINETEEN_DIGITS:
                digits = digits * _TEN + digit_at(text, position)
                power -= 1
            else:
                cut_short = True
            position += 1
    if position == start:
        return _ZERO, -1

    if byte_at(text, position) | 32 == ord("e"):
        position += 1
        negative = byte_at(text, position) == ord("-")
        if negative or byte_at(text, position) == ord("+"):
            position += 1
        start, written = position, 0
        while digit_at(text, position) < _TEN:
            written = min(written * 10 + int(np.int64(digit_at(text, position))), 10**15)
            position += 1
        if position == start:
            return _ZERO, -1
        power += -written if negative else written

    if digits == _ZERO:
        return sign, position
    if digits <= _EXACT_INTEGERS and -22 <= power <= 22:
        whole, scale = np.float64(np.int64(digits)), _EXACT_POWERS[np.uint64(abs(power))]
        return sign | _bits_of(whole / scale if power < 0 else whole * scale), position
    bits = _round(digits, power)
    if bits == UNDECIDED or (cut_short and bits != _round(digits + _ONE, power)):
        return UNDECIDED, position
    return sign | bits, position
