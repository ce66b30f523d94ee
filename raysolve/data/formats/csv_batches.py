"""Large CSV files, read a batch of records at a time, and by several readers.

A first pass scans the text for what only the whole file shows. It also proves the cuts: the first
range starts between two records, and so does each one after a range that ends outside quotes.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice, pairwise
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from raysolve.data.formats import csv_files
from raysolve.data.formats.csv_dialect import Dialect, body_start, find_dialect, lines_of, records
from raysolve.data.formats.csv_files import Cells
from raysolve.data.formats.number_syntax import Notation
from raysolve.data.formats.part import CsvRange, Part
from raysolve.data.storage.code_page import CODE_PAGE, Accents, from_code_page, is_utf8
from raysolve.data.storage.text import NOT_UTF8
from raysolve.errors import InputError
from raysolve.kernels.parsing.quotes import last_record_end

_CELL_BYTES = 4  # that count for each cell of a batch besides its text, since short ones cost most
_HEADER_LINES = 100  # that `find_dialect` may look at
_WINDOW_BYTES = 2**18  # in which a cut is looked for
_TRIED_LINES, _TRIED_RECORDS = 100, 5


class Scan(NamedTuple):
    n_lines: int  # below the header
    sample: list[list[str]]
    filled: frozenset[int]  # the nameless columns that are not empty
    last_batch: int | None  # that has a record
    accents: Accents


def csv_batches(part: Part, expected: Collection[str], n_threads: int) -> Iterator[Cells]:
    """The cells of a file, or of one of its `settled_ranges`."""
    if part.csv is None:
        head, is_all = _head(part)
        if is_all:
            yield csv_files.cells_of(head, part, expected, n_threads)
            return
        part = replace(part, csv=_unscanned(part, head, expected))
        del head
    if _range(part).notation is None:
        [part] = settled_ranges([part], [scan_range(part)])
    own = _range(part)
    assert own.notation
    assumed_word = own.accents.example if part.assumes_code_page(own.accents) else ""
    for index, (table, lines_before, content) in enumerate(_tables(part, n_threads)):
        locate = partial(csv_files.row_line, part.text, own.dialect.delimiter, lines_before)
        if index == own.last_batch:
            whole = (table for table, *_ in _tables(part.whole_file, n_threads))
            csv_files.refuse_totals(table, locate, whole)
        in_quotes = partial(csv_files.rows_in_quotes, content, own.dialect, own.filled, len(table))
        yield Cells(table, own.notation, locate, in_quotes, assumed_word)


def csv_ranges(whole: Part, count: int, expected: Collection[str]) -> list[Part]:
    """Up to `count` stretches of a plain UTF-8 file, cut where records seem to end."""
    assert whole.file
    unscanned = _unscanned(whole, _head(whole)[0], expected)
    dialect = unscanned.dialect
    cuts = {0, whole.size}
    with whole.file.open_raw() as stream:
        for piece in range(1, count):
            stream.seek(position := whole.size * piece // count)
            if (found := _likely_record_start(stream.read(_WINDOW_BYTES), dialect)) is not None:
                cuts.add(position + found)
    return [
        replace(whole, start=start, stop=stop, size=stop - start, csv=unscanned)
        for start, stop in pairwise(sorted(cuts))
    ]


def scan_range(part: Part) -> Scan | None:
    """None if the part was cut within a record, or has a fault that only a whole read can place."""
    try:
        return _scan(part)
    except InputError:
        if part.stop is None:
            raise
        return None


def settled_ranges(parts: Sequence[Part], scans: Sequence[Scan | None]) -> list[Part]:
    """One file's ranges, ready to be read apart. Where that is not safe, the whole file."""
    sound = [scan for scan in scans if scan]
    if len(sound) < len(parts):
        return [parts[0].whole_file]
    dialect, decimal = _range(parts[0]).dialect, parts[0].source.decimal
    accents = sum((scan.accents for scan in sound), _range(parts[0]).accents)
    if not (_range(parts[0]).accents.is_utf8 or accents.fit_code_page or _is_ascii(dialect)):
        raise InputError(f"{parts[0].name}, line {dialect.skipped_lines}: the header {NOT_UTF8}")
    filled = frozenset[int]().union(*(scan.filled for scan in sound))
    rows = [row for scan in sound for row in scan.sample]
    columns = [[row[k] for row in rows] for k in csv_files.kept_columns(dialect.names, filled)]
    notation = Notation.declared(decimal)
    if rows and not decimal:
        notation = csv_files.notation_of(columns, dialect.delimiter)
    last = max((k for k, scan in enumerate(sound) if scan.last_batch is not None), default=None)
    lines_before, settled = 0, []
    for index, (part, scan) in enumerate(zip(parts, sound, strict=True)):
        last_batch = scan.last_batch if index == last else None
        own = CsvRange(dialect, accents, notation, filled, lines_before, last_batch)
        settled.append(replace(part, csv=own))
        lines_before += scan.n_lines
    return settled


def _unscanned(part: Part, head: bytes, expected: Collection[str]) -> CsvRange:
    legible = from_code_page(head) if part.assumes_code_page(Accents.of(head)) else head
    dialect = find_dialect(legible, part.name, part.source, expected)
    return CsvRange(dialect, Accents.of(head[: body_start(head, dialect)]))


def _is_ascii(dialect: Dialect) -> bool:
    return all(map(str.isascii, dialect.names))


def _scan(part: Part) -> Scan:
    assert part.file
    dialect = _range(part).dialect
    width = len(dialect.names)
    batches = max(1, part.file.size // part.batch_size(width))
    share = max(2, csv_files.sample_rows(width) // batches)
    n_lines, sample, filled, last_batch = 0, [], frozenset[int](), None
    accents = Accents()
    for index, content in enumerate(_whole_records(part)):
        if first := list(islice(records(lines_of(content), dialect.delimiter), share)):
            last_batch = index
        sample += [list(map(_legible, each.cells)) for each in first if len(each.cells) >= width]
        if any(not name and k not in filled for k, name in enumerate(dialect.names) if k):
            lines_before = dialect.skipped_lines + n_lines
            table = csv_files.parse_records(content, dialect, part.name, lines_before, 1)
            filled |= csv_files.filled_nameless(table, dialect.names)
        n_lines += _count_lines(content)
        accents += Accents.of(content)
    return Scan(n_lines, sample, filled, last_batch, accents)


def _tables(part: Part, n_threads: int) -> Iterator[tuple[pa.Table, int, bytes]]:
    """Each batch, the number of the file's lines above it, and its text."""
    own = _range(part)
    contents = _whole_records(part)
    lines_before = own.dialect.skipped_lines + own.lines_before
    for content in (
        map(from_code_page, contents) if part.assumes_code_page(own.accents) else contents
    ):
        table = csv_files.parse_records(content, own.dialect, part.name, lines_before, n_threads)
        yield csv_files.named(table, own.dialect.names, own.filled), lines_before, content
        lines_before += _count_lines(content)


def _whole_records(part: Part) -> Iterator[bytes]:
    """The part's text below the header, in batches that end between records."""
    assert part.file
    dialect, text = _range(part).dialect, part.text
    limit = part.batch_size(len(dialect.names))
    to_skip = 0 if part.start else dialect.skipped_lines
    closed, unclosed = bytearray(), bytearray()
    opened_at = n_cells = 0
    for offset, chunk in text.chunks(part.start, part.stop):
        stop = offset + len(chunk)
        if to_skip:
            lines = chunk.splitlines(keepends=True)
            chunk, to_skip = b"".join(lines[to_skip:]), max(0, to_skip - len(lines))
        if end := _record_end(chunk, dialect, quoted=bool(unclosed)):
            closed += unclosed + chunk[:end]
            unclosed.clear()
        if not unclosed:
            opened_at = stop - len(chunk) + end
        unclosed += chunk[end:]
        if len(unclosed) > text.max_line_bytes:
            raise InputError(
                f"{text.place(opened_at)}: a quote opens a cell but does not close it within "
                f"max_line_bytes={text.max_line_bytes}"
            )
        n_cells += chunk.count(b"\n") * len(dialect.names)
        if closed and len(closed) + _CELL_BYTES * n_cells >= limit:
            yield bytes(closed)
            closed, n_cells = bytearray(), 0
    if (unclosed or to_skip) and part.stop not in (None, part.file.size):
        raise InputError(f"{part.name} was cut within a record")
    if closed or unclosed:
        yield bytes(closed + unclosed)


def _record_end(lines: bytes, dialect: Dialect, quoted: bool) -> int:
    if b'"' not in lines:
        return 0 if quoted else len(lines)
    return last_record_end(np.frombuffer(lines, np.uint8), ord(dialect.delimiter), quoted)


def _likely_record_start(window: bytes, dialect: Dialect) -> int | None:
    """The first line from which a few records have the header's width."""
    position = 0
    for _ in range(_TRIED_LINES):
        if not (position := window.find(b"\n", position) + 1):
            return None
        found = records(lines_of(window[position : window.rfind(b"\n") + 1]), dialect.delimiter)
        widths = {len(record.cells) for record in islice(found, _TRIED_RECORDS)}
        if widths == {len(dialect.names)}:
            return position
    return None


def _head(part: Part) -> tuple[bytes, bool]:
    """Enough of the file to find its header in, and whether that is all of it."""
    head, missing_lines = bytearray(), (part.source.header or 0) + _HEADER_LINES
    for _, chunk in part.text.chunks():
        if len(head) >= part.batch_bytes and missing_lines <= 0:
            return bytes(head), False
        head += chunk
        missing_lines -= _count_lines(chunk)
    return bytes(head), True


def _range(part: Part) -> CsvRange:
    assert part.csv
    return part.csv


def _legible(cell: str) -> str:
    if cell.isascii():
        return cell
    stored = cell.encode(errors="surrogateescape")
    return cell if is_utf8(stored) else stored.decode(CODE_PAGE, "replace")


def _count_lines(text: bytes) -> int:
    lone_returns = text.count(b"\r") - text.count(b"\r\n") if b"\r" in text else 0
    return text.count(b"\n") + lone_returns
