"""The svmlight grammar: `[label] [qid:N] index:value ... [# comment]` on each line."""

from typing import Any

import numpy as np

from raysolve.jit import Array, inline, kernel
from raysolve.kernels.parsing.numbers import UNDECIDED, byte_at, digit_at, parse_float

OK, BAD_LABEL, BAD_PAIR, BAD_VALUE, LARGE_INDEX = range(5)

_TEN = np.uint64(10)
_SATURATED = np.uint64(10**18)


@inline
def _is_line_end(byte: Any) -> bool:
    return (byte == ord("\n")) | (byte == ord("\r"))


@inline
def _is_space(byte: Any) -> bool:
    return (byte == ord(" ")) | (byte == ord("\t"))


@inline
def _ends_row(byte: Any) -> bool:
    return _is_line_end(byte) | (byte == ord("#"))


@inline
def _ends_token(byte: Any) -> bool:
    return _is_space(byte) | _ends_row(byte)


@inline
def _skip_spaces(text: Array, position: int) -> int:
    while _is_space(byte_at(text, position)):
        position += 1
    return position


@inline
def _skip_qid(text: Array, position: int) -> int:
    for offset, byte in enumerate((ord("q"), ord("i"), ord("d"), ord(":"))):
        if byte_at(text, position + offset) != byte:
            return position
    while not _ends_token(byte_at(text, position)):
        position += 1
    return position


@inline
def _starts_pair(text: Array, position: int) -> bool:
    if byte_at(text, position) == ord("-") or byte_at(text, position) == ord("+"):
        position += 1
    while digit_at(text, position) < _TEN:
        position += 1
    return byte_at(text, position) == ord(":")


@kernel
def count_marks(text: Array) -> tuple[int, int]:
    """The colons and line ends in `text`, which bound its entries and rows."""
    colons = line_ends = 0
    for position in range(len(text)):
        colons += byte_at(text, position) == ord(":")
        line_ends += _is_line_end(byte_at(text, position))
    return colons, line_ends


@kernel
def parse_lines(
    text: Array,
    max_index: int,
    row_starts: Array,
    indptr: Array,
    indices: Array,
    value_bits: Array,
    label_offsets: Array,
    label_bytes: Array,
) -> tuple[int, int, int, bool, int]:
    """Parse `text`, which must end with a line end, into arrays sized by `count_marks`.

    Labels are copied out as text. A value left UNDECIDED holds its position in its low bits.
    Returns the status, the position of the faulty token, the count of rows, whether each row's
    indices rise, and the position of the first blank line or -1.
    """
    position = rows = entries = label_size = 0
    rising, first_blank = True, -1
    indptr[0] = label_offsets[0] = 0
    while position < len(text):
        position = _skip_spaces(text, position)
        if not _ends_row(byte_at(text, position)):
            row_starts[rows] = position
            if not _starts_pair(text, position) and _skip_qid(text, position) == position:
                while not _ends_token(byte_at(text, position)):
                    byte = byte_at(text, position)
                    if byte < ord(" "):
                        return BAD_LABEL, row_starts[rows], rows, rising, first_blank
                    label_bytes[label_size] = byte
                    label_size += 1
                    position += 1
            position = _skip_spaces(text, _skip_qid(text, _skip_spaces(text, position)))

            previous = -1
            while not _ends_row(byte_at(text, position)):
                token, unsigned = position, np.uint64(0)
                while digit_at(text, position) < _TEN:
                    unsigned = min(unsigned, _SATURATED) * _TEN + digit_at(text, position)
                    position += 1
                if position == token or byte_at(text, position) != ord(":"):
                    return BAD_PAIR, token, rows, rising, first_blank
                if unsigned > np.uint64(max_index):
                    return LARGE_INDEX, token, rows, rising, first_blank
                bits, position = parse_float(text, position + 1)
                if position < 0 or not _ends_token(byte_at(text, position)):
                    return BAD_VALUE, token, rows, rising, first_blank
                if bits == UNDECIDED:
                    bits |= np.uint64(token)
                index = int(np.int64(unsigned))
                rising &= index > previous
                indices[np.uint64(entries)] = previous = index
                value_bits[np.uint64(entries)] = bits
                entries += 1
                position = _skip_spaces(text, position)
            rows += 1
            indptr[rows] = entries
            label_offsets[rows] = label_size
        elif first_blank < 0 and byte_at(text, position) != ord("#"):
            first_blank = position

        while not _is_line_end(byte_at(text, position)):
            position += 1
        position += 1
        if position < len(text) and byte_at(text, position - 1) == ord("\r"):
            position += byte_at(text, position) == ord("\n")
    return OK, position, rows, rising, first_blank
