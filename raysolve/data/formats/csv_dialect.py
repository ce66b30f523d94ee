"""Finding the delimiter and the header of a CSV file."""

import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from itertools import islice, pairwise
from typing import NamedTuple

from raysolve.data.formats.column_names import folded
from raysolve.data.source import Source
from raysolve.data.storage.text import NOT_UTF8
from raysolve.errors import InputError

_DELIMITERS = "\t;,|"  # in a tie, the one less likely inside a value wins
_SAMPLE_RECORDS = 100
_SAMPLE_BYTES = 2**18
_NUMBER = re.compile(r"[+-]?[\d.,]*\d([eE][+-]?\d+)?")


class Record(NamedTuple):
    first_line: int
    last_line: int
    cells: list[str]


class Dialect(NamedTuple):
    delimiter: str
    names: list[str]  # "" where a column has none
    skipped_lines: int  # the header, and what is above it


def lines_of(content: bytes) -> Iterator[str]:
    return io.TextIOWrapper(io.BytesIO(content), "utf-8", "surrogateescape", newline="")


def records(lines: Iterable[str], delimiter: str, skipped_lines: int = 0) -> Iterator[Record]:
    """The records that are not empty."""
    csv.field_size_limit(2**31 - 1)  # lines have a limit of their own
    reader = csv.reader(
        islice(lines, skipped_lines, None), delimiter=delimiter, skipinitialspace=True
    )
    line = skipped_lines
    for cells in reader:
        first, line = line + 1, skipped_lines + reader.line_num
        if any(cell.strip(" \t") for cell in cells):
            yield Record(first, line, cells)


def find_dialect(content: bytes, name: str, source: Source, expected: Collection[str]) -> Dialect:
    """`expected` are names that the header may have, which tell it from a title."""
    delimiter, skipped = source.delimiter, 0
    if hint := re.match(rb'"?sep=([\t -~])"?[\r\n]', content):  # a line that Excel obeys
        delimiter, skipped = delimiter or hint[1].decode(), 1
    if source.header:
        skipped = source.header - 1
    samples = {
        candidate: _sample(content, candidate, skipped) for candidate in delimiter or _DELIMITERS
    }
    delimiter = max(samples, key=lambda candidate: _regularity(samples[candidate]))
    if not _regularity(samples[delimiter]) and len(samples) > 1:
        delimiter = ","  # one column
    sample = samples[delimiter]
    if not sample:
        raise InputError(f"{name} has no rows" + (" from that header on" if source.header else ""))
    if source.header == 0:
        return Dialect(delimiter, column_names(len(sample[0].cells)), skipped)

    header = sample[0] if source.header else _find_header(sample, expected, name)
    names = [cell.strip() for cell in header.cells]
    if re.search("[\udc80-\udcff]", "".join(names)):
        raise InputError(f"{name}, line {header.first_line}: the header {NOT_UTF8}")
    return Dialect(delimiter, names, header.last_line)


def body_start(content: bytes, dialect: Dialect) -> int:
    above = islice(lines_of(content), dialect.skipped_lines)
    return sum(len(line.encode(errors="surrogateescape")) for line in above)


def column_names(count: int) -> list[str]:
    return [f"column_{number}" for number in range(1, count + 1)]


def _sample(content: bytes, delimiter: str, skipped: int) -> list[Record]:
    sample, size = [], 0
    for record in islice(records(lines_of(content), delimiter, skipped), _SAMPLE_RECORDS):
        sample.append(record)
        size += sum(map(len, record.cells))
        if size > _SAMPLE_BYTES and len(sample) >= 10:
            break
    return sample


def _regularity(sample: list[Record]) -> int:
    """How many records have the usual width, of two cells or more."""
    widths = Counter(len(record.cells) for record in sample if len(record.cells) > 1)
    return max(widths.values(), default=0)


def _find_header(sample: list[Record], expected: Collection[str], name: str) -> Record:
    known = {folded(column) for column in expected}
    widths = Counter(len(record.cells) for record in sample)
    usual = max(widths, key=lambda width: (widths[width], width))

    def recognised(record: Record) -> int:
        return len(known.intersection(folded("\0".join(record.cells)).split("\0")))

    def named(record: Record) -> int:
        return sum(map(bool, map(str.strip, record.cells)))

    # Titles and group names fill fewer cells than the header, which may leave out its corner.
    most = max(scores := list(map(recognised, sample[:30])))
    candidates = [record for record, score in zip(sample, scores, strict=False) if score == most]
    fullest = min(usual, max(map(named, candidates)))
    header = next(
        record
        for record in candidates
        if named(record) + (named(record) > 1 and not record.cells[0].strip()) >= fullest
    )
    if not most and _is_data(header.cells):
        raise InputError(
            f"{name}, line {header.first_line}: expected column names but found numbers. Give "
            "header=0 if there are no names (they become column_1, column_2, ...), or their line."
        )
    return header


def _is_data(cells: list[str]) -> bool:
    numbers = [cell.strip() for cell in cells if _NUMBER.fullmatch(cell.strip())]
    # 0, 1, 2, ... and runs of years are names.
    counting = len(numbers) > 2 and all(
        a.isdecimal() and b == str(int(a) + 1) for a, b in pairwise(numbers)
    )
    return not counting and 2 * len(numbers) >= len(cells)
