"""A column's cells as the keys that a model knows them by."""

from collections.abc import Callable

import numpy as np
import pyarrow as pa

from raysolve.data.encoder import DateColumn, TableEncoder
from raysolve.data.encoding.spelling.date_columns import (
    DateOrders,
    OrderInFile,
    fit_date_column,
    iso_keys,
    survey_dates,
)
from raysolve.data.encoding.spelling.dates import written_date
from raysolve.data.encoding.spelling.numbers import by_rounded_value, plain_numbers
from raysolve.data.formats.categories import by_value, differ_in_dates, level_codes
from raysolve.data.formats.number_syntax import matches
from raysolve.data.formats.raw_column import RawColumn
from raysolve.data.messages import quoted
from raysolve.jit.compiler import Array

_GIVE_ORDER = "date_order='dmy' or date_order='mdy'"


def hashed_keys(
    encoder: TableEncoder, column: str, cells: RawColumn, order: OrderInFile
) -> pa.Array:
    return _value_rule(encoder)(_keys(encoder, column, cells, order))


def key_levels(
    encoder: TableEncoder, column: str, levels: pa.Array, cells: RawColumn, order: OrderInFile
) -> Array:
    """For each of the cells' keys, its place among the column's `levels`, or -1."""
    keys = _keys(encoder, column, cells, order)
    found = level_codes(keys, levels, _value_rule(encoder))
    if (found >= 0).all() or column in encoder.date_columns or not differ_in_dates(keys, levels):
        return found
    # The model does not list its dates, so its levels have to show them.
    in_levels = DateOrders(None, lambda: [{column: levels}]).of(column)
    dates = fit_date_column(column, [survey_dates(levels, np.arange(len(levels)), in_levels)])
    if dates is None or dates.as_text:
        problem = f"is not written as in training, which had {quoted(levels[-1].as_py())}"
        cells.refuse(matches(keys, r".*\d.*")[cells.codes], problem)
    assert dates
    return level_codes(_iso(cells, keys, dates, order), iso_keys(levels, dates, in_levels).keys)


def _value_rule(encoder: TableEncoder) -> Callable[[pa.Array], pa.Array]:
    return by_value if encoder.spelling == 1 else by_rounded_value


def _keys(encoder: TableEncoder, column: str, cells: RawColumn, order: OrderInFile) -> pa.Array:
    if encoder.spelling == 1:
        return cells.keys
    keys = plain_numbers(cells.keys, cells.notation.decimal)
    if (dates := encoder.date_columns.get(column)) is None:
        return keys
    if not dates.as_text:
        return _iso(cells, keys, dates, order)
    written = [written_date(key) for key in keys.to_pylist()]
    if not dates.has_others and not any(d and d.separator == dates.separator for d in written):
        problem = (
            "is not written as in training, whose dates were kept as text, since they did not "
            f"show whether day or month comes first. Train again with {_GIVE_ORDER}."
        )
        cells.refuse(matches(keys, r".*\d.*")[cells.codes], problem)
    return keys


def _iso(cells: RawColumn, keys: pa.Array, dates: DateColumn, order: OrderInFile) -> pa.Array:
    found = iso_keys(keys, dates, order)
    cells.refuse(
        found.ambiguous[cells.codes],
        "is ambiguous: no date in the file shows whether day or month comes first. "
        f"Give {_GIVE_ORDER}.",
    )
    cells.refuse(
        found.contrary[cells.codes],
        "has day and month in another order than the file's other dates, or than date_order says",
    )
    if not dates.has_others and not found.dates.any():
        cells.refuse(
            found.others[cells.codes],
            "is not a date, though training had dates there. If it is a spreadsheet's number for "
            "one, format the column as dates and save it again.",
        )
    return found.keys
