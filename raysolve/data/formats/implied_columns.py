"""Columns that are not plainly a table's own: its pandas index, and the folders that it lies in."""

from collections.abc import Iterable

import pyarrow as pa

from raysolve.data.formats.column_names import match_names
from raysolve.data.formats.columnar.pandas_types import pandas_notes
from raysolve.data.formats.part import Part


def with_implied_columns(
    table: pa.Table, part: Part, named: Iterable[str], by_position: bool
) -> tuple[pa.Table, list[set[str]]]:
    """An index, or a folder above the data's own, is a column only if it is `named`.

    A model that goes `by_position` may have been fitted with or without such columns, so it is
    shown a stored index. Also gives the sets of columns that it may do without, in that order.
    """
    own, file = set(table.column_names), part.file
    partition, outer = (
        {name: value for name, value in pairs if name not in own}
        for pairs in ((file.partition, file.outer_partition) if file else ((), ()))
    )
    index = {name for name in pandas_notes(table.schema, "index_columns") if isinstance(name, str)}
    if not (partition or outer or index):
        return table, []
    shown = set(match_names(named, [*own, *partition, *outer]).values())
    hidden = (set(pandas_notes(table.schema, "added_columns")) if by_position else index) - shown
    table = table.select([k for k, name in enumerate(table.column_names) if name not in hidden])
    folders = {name: value for name, value in outer.items() if name in shown} | partition
    for name, value in folders.items():
        table = table.append_column(name, pa.repeat(value, len(table)).dictionary_encode())
    return table, [set(folders), index, {*folders, *index}]
