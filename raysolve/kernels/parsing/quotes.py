"""Telling the line ends of CSV text that end a record from those inside a quoted cell."""

from raysolve.jit import Array, kernel

_LF, _CR, _SPACE, _QUOTE = b'\n\r "'


@kernel
def last_record_end(text: Array, delimiter: int, quoted: bool) -> int:
    """The offset after the last line end outside quotes, or 0. `text` is whole lines.

    As in Python's `csv`, a quote opens a cell only at its start, after any spaces.
    """
    end, may_open = 0, not quoted
    for position in range(len(text)):
        character = text[position]
        if quoted:
            if character == _QUOTE:
                # A doubled quote closes the cell, and opens it again.
                quoted, may_open = False, text[position + 1] == _QUOTE
        elif character in (_LF, _CR):
            end, may_open = position + 1, True
        elif character == _QUOTE and may_open:
            quoted = True
        elif character == delimiter:
            may_open = True
        elif character != _SPACE:
            may_open = False
    return end
