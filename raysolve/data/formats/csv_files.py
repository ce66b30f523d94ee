"""CSV and TSV files, as tables of cells that have no type yet."""

import csv
import io
import re
from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import suppress
from functools import partial
from itertools import chain, islice
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from raysolve.data.formats.categories import TEXT, trimmed
from raysolve.data.formats.column_stack import end_to_end
from raysolve.data.formats.csv_dialect import (
    Dialect,
    body_start,
    column_names,
    find_dialect,
    lines_of,
    records,
)
from raysolve.data.formats.number_syntax import Notation, infer_notation
from raysolve.data.formats.part import Part
from raysolve.data.messages import Place, quoted
from raysolve.data.storage.code_page import Accents, from_code_page
from raysolve.data.storage.text import Text
from raysolve.errors import InputError
from raysolve.jit.compiler import Array

_BLOCK_BYTES = 2**22
_COLUMN_BYTES = 2**11  # of a block, at the least, since each block makes an array of each column
_NOTATION_SAMPLE_CELLS = 100_000
_QUOTE_MARK = "\x1f"
_TOTAL = re.compile(rb"(?i)\s*((grand |sub)?totals?|sum|summe|gesamt|totale|totaal):?\s*")


# From a column and some texts, the rows in which one of those stands between quotes.
InQuotes = Callable[[str, Collection[str]], Array]


class Cells(NamedTuple):
    table: pa.Table  # of bytes
    notation: Notation  # how they write numbers
    locate: Callable[[int], Place]  # the way from a row to its line
    in_quotes: InQuotes | None = None  # of CSV
    assumed_word: str = ""  # one that was read as code page 1252, if that was assumed


def read_delimited(part: Part, expected: Collection[str], n_threads: int) -> Cells:
    return cells_of(b"".join(chunk for _, chunk in part.text.chunks()), part, expected, n_threads)


def cells_of(content: bytes, part: Part, expected: Collection[str], n_threads: int) -> Cells:
    """The cells of a whole file."""
    if assumed := part.assumes_code_page(accents := Accents.of(content)):
        content = from_code_page(content)
    dialect = find_dialect(content, part.name, part.source, expected)
    skipped, start = dialect.skipped_lines, body_start(content, dialect)
    table = parse_records(content, dialect, part.name, skipped, n_threads, start)
    table = named(table, dialect.names, filled := filled_nameless(table, dialect.names))
    locate = partial(row_line, part.text, dialect.delimiter, skipped)
    refuse_totals(table, locate, [table])
    notation = Notation.declared(part.source.decimal)
    if table.num_rows and not part.source.decimal:
        notation = _notation_in(table, dialect.delimiter)
    in_quotes = partial(rows_in_quotes, memoryview(content)[start:], dialect, filled, len(table))
    return Cells(table, notation, locate, in_quotes, accents.example if assumed else "")


def rows_in_quotes(
    body: bytes | memoryview,
    dialect: Dialect,
    filled: Collection[int],
    n_rows: int,
    column: str,
    texts: Collection[str],
) -> Array:
    """No parser tells which cells had quotes, so these texts are marked and parsed again."""
    marked = bytes(body)
    for text in texts:
        marked = marked.replace(f'"{text}"'.encode(), f'"{text}{_QUOTE_MARK}"'.encode())
    if len(marked) == len(body):
        return np.zeros(n_rows, bool)
    table = named(parse_records(marked, dialect, column, 0, 1), dialect.names, filled)
    return np.asarray(pc.ends_with(table[column], _QUOTE_MARK).fill_null(False))


def parse_records(
    content: bytes, dialect: Dialect, name: str, lines_before: int, n_threads: int, start: int = 0
) -> pa.Table:
    """The records from `start` on, which follow so many lines of their file.

    Arrow reads regular ones. Python's reader tidies any others, or finds their fault.
    """
    with suppress(pa.ArrowInvalid):
        block_size = min(max(_BLOCK_BYTES, _COLUMN_BYTES * len(dialect.names)), 2**30)
        table = _arrow_table(pa.py_buffer(content)[start:], dialect, block_size, n_threads)
        if content.find(b'"', start) < 0 or not _has_doubtful_quotes(table):
            return _without_empty_rows(table)
    tidy = _rewritten_csv(content[start:], dialect, name, lines_before)
    table = _arrow_table(pa.py_buffer(tidy), dialect, min(len(tidy), 2**31 - 2), n_threads)
    return _without_empty_rows(table)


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


def _has_doubtful_quotes(table: pa.Table) -> bool:
    """A line break may come from a quote left open, and Arrow misses a quote after a space."""
    columns = table.columns if len(table) > table.num_columns else [end_to_end(table.columns)]
    return any(pc.any(pc.match_substring_regex(each, r'[\r\n]|^ +"')).as_py() for each in columns)


def _rewritten_csv(content: bytes, dialect: Dialect, name: str, lines_before: int) -> bytes:
    width = len(dialect.names)
    lines = list(lines_of(content))
    tidy = io.StringIO()
    tidy.write("\n")  # Arrow refuses input with no bytes
    writer = csv.writer(tidy, delimiter=dialect.delimiter)
    for first, last, cells in records(lines, dialect.delimiter):
        line = lines_before + first
        if last > first or last == len(lines):
            _check_quotes(lines[first - 1 : last], dialect.delimiter, f"{name}, line {line}")
        if len(cells) < width or any(cell.strip() for cell in cells[width:]):
            raise InputError(
                f"{name}, line {line}: expected {width} cells separated by {dialect.delimiter!r} "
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
    for start in range(1, table.num_columns, step := max(1, table.num_columns // 8)):
        if not len(empty):
            return table
        others = table.select(range(table.num_columns)[start : start + step]).take(empty)
        blank = np.asarray(_is_blank(end_to_end(others.columns)))
        empty = empty[blank.reshape(-1, len(empty)).all(axis=0)]
    kept = np.ones(table.num_rows, bool)
    kept[empty] = False
    return table.filter(kept) if len(empty) else table


def filled_nameless(table: pa.Table, names: list[str]) -> frozenset[int]:
    nameless = (position for position, name in enumerate(names) if position and not name)
    return frozenset(k for k in nameless if not pc.all(_is_blank(table[k]), min_count=0).as_py())


def kept_columns(names: list[str], filled: Collection[int]) -> list[int]:
    """Nameless columns go if they are empty or come first, as the row labels of pandas and R."""
    return [position for position, name in enumerate(names) if name or position in filled]


def named(table: pa.Table, names: list[str], filled: Collection[int]) -> pa.Table:
    kept, defaults = kept_columns(names, filled), table.column_names
    return table.select(kept).rename_columns([names[k] or defaults[k] for k in kept])


def refuse_totals(
    table: pa.Table, locate: Callable[[int], Place], whole_file: Iterable[pa.Table]
) -> None:
    """`table` ends the file."""
    last = table.num_rows - 1
    first = next((k for k, c in enumerate(table.columns) if last >= 0 and c[last].is_valid), None)
    if first is None or not _TOTAL.fullmatch(word := table[first][last].as_py()):
        return
    rows = repeats = 0
    for each in whole_file:
        rows += each.num_rows
        repeats += pc.sum(pc.equal(each[first], table[first][last]), min_count=0).as_py()
    if rows > 1 == repeats:  # otherwise it is a category
        raise InputError(
            f"{locate(last)()}: the last row starts with {word.decode()!r}, so it seems to sum "
            "up the others. Delete it, or move it up if it is data."
        )


def sample_rows(n_columns: int) -> int:
    """How many rows to infer the notation from."""
    return max(100, _NOTATION_SAMPLE_CELLS // n_columns)


def notation_of(columns: Sequence[Sequence[str]], delimiter: str) -> Notation:
    return infer_notation(trimmed(pa.array(chain(*columns), TEXT)), len(columns), delimiter)


def _notation_in(table: pa.Table, delimiter: str) -> Notation:
    if (count := sample_rows(table.num_columns)) < table.num_rows:
        table = table.take(np.linspace(0, table.num_rows - 1, count).astype(np.int64))
    cells = end_to_end(table.columns)
    try:
        texts = cells.cast(TEXT)
    except pa.ArrowInvalid:
        texts = pa.array(
            [(cell or b"").decode(errors="replace") for cell in cells.to_pylist()], TEXT
        )
    return infer_notation(trimmed(texts), table.num_columns, delimiter)


def row_line(text: Text, delimiter: str, skipped_lines: int, row: int) -> Place:
    return partial(_place, text, delimiter, skipped_lines, row)


def _place(text: Text, delimiter: str, skipped_lines: int, row: int) -> str:
    lines = (line for _, chunk in text.chunks() for line in lines_of(chunk))
    record = next(islice(records(lines, delimiter, skipped_lines), row, None), None)
    return f"{text.file.name}, " + (f"line {record.first_line}" if record else f"row {row + 1}")
