"""Cutting a source into parts that can be read on different machines."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from raysolve.data.formats.detection import (
    Layout,
    Lookalike,
    format_by_extension,
    layout_of,
    require_one_kind,
)
from raysolve.data.formats.part import Part
from raysolve.data.source import Source
from raysolve.data.storage.finding import find_files
from raysolve.data.storage.location import SMALL_FILE_BYTES


def split(source: Source, count: int) -> list[Part]:
    """Parts of similar size, in the order of the rows: about `count`, or one for each file.

    Plain svmlight, Parquet and frames can be cut. Other files stay whole, so there may be fewer.
    """
    if source.frame is not None:
        return list(_table_slices(table_part(source, source.frame), count))
    wholes = list(_whole_files(source))
    _check_formats(source, [whole for whole in wholes if isinstance(whole.known_layout, Layout)])
    total = sum(whole.size for whole in wholes)
    parts: list[Part] = []
    for whole in wholes:
        pieces = math.ceil(count * whole.size / total)
        if whole.file and whole.file.filesystem:
            pieces = min(pieces, whole.size // SMALL_FILE_BYTES)
        if pieces > 1 and whole.layout == Layout("svmlight"):
            parts += _byte_ranges(whole, pieces)
        elif pieces > 1 and whole.layout == Layout("parquet"):
            parts += _row_groups(whole, pieces)
        else:
            parts.append(whole)
    return parts


def table_part(source: Source, frame: Any) -> Part:
    """One frame or Arrow table, such as a block of `ray.data`, under the options of `source`."""
    from raysolve.data.formats.columnar import to_arrow

    source.check_options("arrow", source.name)
    table = to_arrow(frame)
    size = table.get_total_buffer_size()  # in Arrow 21, `nbytes` fails on views of strings
    return Part(replace(source, frame=None), Layout("arrow"), size, table=table)


def _whole_files(source: Source) -> Iterator[Part]:
    """Of remote files, only the first with each extension is opened here."""
    files = find_files(source.paths, source.folder)
    opened: dict[str | None, Lookalike] = {}
    for file in files:
        extension = format_by_extension(file)
        if file.filesystem and extension in opened:
            yield Part(source, opened[extension], file.size, file)
        else:
            layout = layout_of(file, source.format, source.encoding)
            opened.setdefault(extension, Lookalike(file.name, layout.format))
            yield Part(source, layout, file.size, file, is_only_file=len(files) == 1)


def _check_formats(source: Source, parts: list[Part]) -> None:
    first = parts[0]
    for part in parts:
        require_one_kind(first.name, first.layout.format, part.name, part.layout.format)
    # Where CSV and Parquet are mixed, the options for text are meant for the CSV.
    part = next((part for part in parts if part.layout.format == "csv"), first)
    source.check_options(part.layout.format, part.name)


def _table_slices(whole: Part, count: int) -> Iterator[Part]:
    rows = whole.table.num_rows
    count = min(count, rows)
    if count <= 1:
        yield whole
        return
    for start, stop in pairwise(rows * piece // count for piece in range(count + 1)):
        table = whole.table.take(np.arange(start, stop))  # a slice would pickle every row
        yield replace(whole, table=table, size=table.get_total_buffer_size(), first_row=start)


def _byte_ranges(whole: Part, count: int) -> Iterator[Part]:
    assert whole.file
    cuts = {0, whole.size}
    with whole.file.open_raw() as stream:
        for piece in range(1, count):
            position, limit = (whole.size * k // count for k in (piece, piece + 1))
            stream.seek(position)
            while position < limit and (window := stream.read(2**16)):
                if (found := window.find(b"\n")) >= 0:
                    cuts.add(position + found + 1)
                    break
                position += len(window)
    for start, stop in pairwise(sorted(cuts)):
        yield replace(whole, start=start, stop=stop, size=stop - start)


def _row_groups(whole: Part, count: int) -> Iterator[Part]:
    from raysolve.data.formats.columnar import row_group_sizes

    assert whole.file
    edges = np.cumsum([0, *row_group_sizes(whole.file)])
    if edges[-1] == 0:
        yield whole
        return
    nearest = (int(abs(edges - edges[-1] * piece / count).argmin()) for piece in range(1, count))
    for start, stop in pairwise(sorted({0, *nearest, len(edges) - 1})):
        size = int(whole.size * (edges[stop] - edges[start]) / edges[-1])
        yield replace(whole, start=start, stop=stop, size=size, first_row=int(edges[start]))
