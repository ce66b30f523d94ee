"""CSV and TSV files, as tables of cells that have no type yet."""

import csv
import io
import re
from collections.abc import Callable, Collection
from contextlib import suppress
from functools import partial
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from raysolve.data.formats.categories import TEXT, trimmed
from raysolve.data.formats.csv_dialect import Dialect, column_names, find_dialect, lines_of, records
from raysolve.data.formats.number_syntax import Notation, infer_notation
from raysolve.data.formats.part import Part
from raysolve.data.messages import Place, quoted
from raysolve.data.storage.text import Text
from raysolve.errors import InputError

_BLOCK_BYTES = 2**22
_NOTATION_SAMPLE_CELLS = 100_000
_TOTAL = re.compile(rb"(?i)\s*((grand |sub)?totals?|sum|summe|gesamt|totale|totaal):?\s*")


def read_delimited(
    part: Part, expected: Collection[str], n_threads: int
) -> tuple[pa.Table, Notation, Callable[[int], Place]]:
    """The cells as bytes, how they write numbers, and the way from a row to its line."""
    assert part.file
    text = Text(part.file, part.layout.encoding, part.source.max_line_bytes)
    content = b"".join(chunk for _, chunk in text.chunks())
    dialect = find_dialect(content, part.name, part.source, expected)
    table = _without_empty_rows(_parse(content, dialect, part.name, n_threads))
    table = _named(table, dialect.names)

    def locate(row: int) -> Place:
        return partial(_place, text, dialect.delimiter, dialect.skipped_lines, row)

    _refuse_totals(table, locate)
    if part.source.decimal or not table.num_rows:
        return table, Notation.declared(part.source.decimal), locate
    return table, infer_notation(_samples(table), dialect.delimiter), locate


def _parse(content: bytes, dialect: Dialect, name: str, n_threads: int) -> pa.Table:
    """Arrow reads a regular file. Python's reader tidies any other, or finds its fault."""
    skipped = islice(lines_of(content), dialect.skipped_lines)
    start = sum(len(line.encode(errors="surrogateescape")) for line in skipped)
    with suppress(pa.ArrowInvalid):
        table = _arrow_table(pa.py_buffer(content)[start:], dialect, _BLOCK_BYTES, n_threads)
        if content.find(b'"', start) < 0 or not any(map(_has_doubtful_quotes, table.columns)):
            return table
    tidy = _rewritten_csv(content, dialect, name)
    return _arrow_table(pa.py_buffer(tidy), dialect, min(len(tidy), 2**31 - 2), n_threads)


def _arrow_table(body: pa.Buffer, dialect: Dialect, block_size: int, n_threads: int) -> pa.Table:
    names = column_names(len(dialect.names))
    return pyarrow.csv.read_csv(
        pa.BufferReader(body),
        pyarrow.csv.ReadOptions(
            column_names=names, block_size=block_size, use_threads=n_threads > 1
        ),
        pyarrow.csv.ParseOptions(delimiter=dialect.delimiter, newlines_in_values=True),
        pyarrow.csv.ConvertOptions(
            column_types=dict.fromkeys(names, pa.large_binary()),
            null_values=[""],
            strings_can_be_null=True,
        ),
    )


def _has_doubtful_quotes(column: pa.ChunkedArray) -> bool:
    """A line break may come from a quote left open, and Arrow misses a quote after a space."""
    return bool(pc.any(pc.match_substring_regex(column, r'[\r\n]|^ +"')).as_py())


def _rewritten_csv(content: bytes, dialect: Dialect, name: str) -> bytes:
    width = len(dialect.names)
    lines = list(lines_of(content))
    tidy = io.StringIO()
    tidy.write("\n")  # Arrow refuses input with no bytes
    writer = csv.writer(tidy, delimiter=dialect.delimiter)
    for first, last, cells in records(lines, dialect.delimiter, dialect.skipped_lines):
        if last > first or last == len(lines):
            _check_quotes(lines[first - 1 : last], dialect.delimiter, f"{name}, line {first}")
        if len(cells) < width or any(cell.strip() for cell in cells[width:]):
            raise InputError(
                f"{name}, line {first}: expected {width} cells parted by {dialect.delimiter!r} "
                f"but found {len(cells)}, in {quoted(lines[first - 1].strip())}"
            )
        writer.writerow(cells[:width])
    return tidy.getvalue().encode(errors="surrogateescape")


def _check_quotes(lines: list[str], delimiter: str, place: str) -> None:
    try:
        list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        raise InputError(f"{place}: a quote opens a cell but does not close it") from None


def _is_blank(column: pa.ChunkedArray) -> pa.ChunkedArray:
    return pc.match_substring_regex(column, r"^[ \t]*$").fill_null(True)


def _without_empty_rows(table: pa.Table) -> pa.Table:
    empty = np.flatnonzero(_is_blank(table.column(0)))
    for column in table.columns[1:]:
        if not len(empty):
            return table
        empty = empty[np.asarray(_is_blank(column.take(empty)))]
    kept = np.ones(table.num_rows, bool)
    kept[empty] = False
    return table.filter(kept) if len(empty) else table


def _named(table: pa.Table, names: list[str]) -> pa.Table:
    """Nameless columns go if they are empty or come first, as the row labels of pandas and R."""
    kept = [
        position
        for position, name in enumerate(names)
        if name or (position and not pc.all(_is_blank(table.column(position)), min_count=0).as_py())
    ]
    defaults = table.column_names
    return table.select(kept).rename_columns([names[k] or defaults[k] for k in kept])


def _refuse_totals(table: pa.Table, locate: Callable[[int], Place]) -> None:
    last = table.num_rows - 1
    column = next((c for c in table.columns if last > 0 and c[last].is_valid), None)
    if column is None or not _TOTAL.fullmatch(word := column[last].as_py()):
        return
    if pc.index(column, column[last]).as_py() == last:  # otherwise it is a category
        raise InputError(
            f"{locate(last)()}: the last row starts with {word.decode()!r}, so it seems to sum "
            "up the others. Delete it, or move it up if it is data."
        )


def _samples(table: pa.Table) -> list[pa.Array]:
    count = min(table.num_rows, max(100, _NOTATION_SAMPLE_CELLS // table.num_columns))
    sample = table.take(np.linspace(0, table.num_rows - 1, count).astype(np.int64))
    return [
        trimmed(pa.array([(cell or b"").decode(errors="replace") for cell in cells], TEXT))
        for cells in (column.to_pylist() for column in sample.columns)
    ]


def _place(text: Text, delimiter: str, skipped_lines: int, row: int) -> str:
    lines = (line for _, chunk in text.chunks() for line in lines_of(chunk))
    record = next(islice(records(lines, delimiter, skipped_lines), row, None), None)
    return f"{text.file.name}, " + (f"line {record.first_line}" if record else f"row {row + 1}")
