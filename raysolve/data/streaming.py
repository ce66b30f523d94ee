"""Reading a source a batch at a time, so that memory does not grow with its rows."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any

from raysolve.data.encoder import Encoder, IndexEncoder
from raysolve.data.formats.detection import Layout
from raysolve.data.formats.part import BATCH_BYTES, Part
from raysolve.data.loading import Parsed, parse
from raysolve.data.source import Source, is_ray_dataset
from raysolve.data.splitting import split, table_part
from raysolve.errors import InputError
from raysolve.threads import available_cores

# Calls a function on each part, wherever the parts are to be read.
Mapper = Callable[[Callable[[Part], Any], list[Part]], list[Any]]


def stream(
    source: Source, encoder: Encoder, keep: Sequence[str] = (), n_threads: int | None = None
) -> Iterator[Parsed]:
    """All the batches of a source, in this process."""
    empty = True
    for part in local_parts(source, encoder):
        for batch in batches(part, encoder, keep, n_threads):
            empty = empty and not batch.rows.n_rows
            yield batch
    if empty:
        raise source.no_rows()


def share(
    source: Source, count: int, encoder: Encoder | None = None, mapper: Mapper | None = None
) -> list[Part]:
    """Parts for `count` readers, whose `batches` agree with a read of whole files."""
    mapper = mapper or (lambda function, parts: list(map(function, parts)))
    parts = [replace(part, batch_bytes=BATCH_BYTES) for part in split(source, count)]
    if parts[0].layout.format == "svmlight":
        return _with_index_bases(parts, encoder, mapper)
    return _with_csv_ranges(parts, count, encoder, mapper) if count > 1 and source.paths else parts


def batches(
    part: Part, encoder: Encoder | None, keep: Sequence[str] = (), n_threads: int | None = None
) -> Iterator[Parsed]:
    """The part's rows, in batches. A matrix file or a frame is one batch.

    A batch is empty only if all its rows were dropped for want of a label.
    """
    from raysolve.data.encoding.positional_rows import PositionalRows
    from raysolve.data.encoding.table_rows import table_batches
    from raysolve.data.formats.svmlight import svmlight_batches

    n_threads = n_threads or available_cores()
    found: Iterator[Parsed]
    if part.layout.is_table:
        found = (Parsed.of(rows, encoder) for rows in table_batches(part, encoder, keep, n_threads))
    elif keep:
        raise InputError(f"{part.name} is {part.layout.format} data, which has no columns to keep")
    elif part.layout.format == "svmlight":
        matrices = svmlight_batches(part, encoder, n_threads)
        found = (
            Parsed.of(PositionalRows(part.source, part.name, *each), encoder) for each in matrices
        )
    else:
        found = iter([parse(part, encoder, n_threads=n_threads)])
    return (batch for batch in found if batch.had_rows)


def local_parts(source: Source, encoder: Encoder) -> Iterator[Part]:
    """The parts for one reader. Those of a Ray dataset are fetched as they are needed."""
    from raysolve.data.formats.columnar import dataset_blocks

    if not is_ray_dataset(source.frame):
        yield from share(source, 1, encoder)
        return
    first_row = 0
    for block in dataset_blocks(source.frame):
        yield replace(table_part(source, block), first_row=first_row)
        first_row += len(block)


def _with_csv_ranges(
    wholes: list[Part], count: int, encoder: Encoder | None, mapper: Mapper
) -> list[Part]:
    from raysolve.data.encoding.table_rows import expected_names
    from raysolve.data.formats.csv_batches import csv_ranges, scan_range, settled_ranges

    total, ranges = sum(whole.size for whole in wholes), {}
    for whole in wholes:
        pieces = min(math.ceil(count * whole.size / total), whole.size // whole.batch_bytes)
        if pieces > 1 and whole.layout == Layout("csv"):
            ranges[whole] = csv_ranges(whole, pieces, expected_names(whole.source, encoder))
    scans = iter(mapper(scan_range, [part for parts in ranges.values() for part in parts]))
    for whole, parts in ranges.items():
        ranges[whole] = settled_ranges(parts, [next(scans) for _ in parts])
    return [part for whole in wholes for part in ranges.get(whole, [whole])]


def _with_index_bases(parts: list[Part], encoder: Encoder | None, mapper: Mapper) -> list[Part]:
    """A model that has not seen svmlight takes a file's index base from all of its rows."""
    from raysolve.data.encoding.positional_rows import evident_base

    source = parts[0].source
    if not isinstance(encoder, IndexEncoder) or encoder.hashed:
        return parts
    if source.index_base is not None or encoder.index_base is not None:
        return parts
    limit = max(source.max_features, encoder.width)
    lenient = [replace(part, source=replace(source, max_features=limit)) for part in parts]
    settled = []
    pairs = zip(parts, mapper(_index_range, lenient), strict=True)
    for name, group in groupby(pairs, lambda pair: pair[0].name):
        own, ranges = zip(*group, strict=True)
        lowest, highest = min(low for low, _ in ranges), max(high for _, high in ranges)
        based = replace(source, index_base=evident_base(name, lowest, highest, encoder))
        settled += [replace(part, source=based) for part in own]
    return settled


def _index_range(part: Part) -> tuple[float, float]:
    from raysolve.data.encoding.positional_rows import index_range
    from raysolve.data.formats.svmlight import svmlight_batches

    ranges = [index_range(batch.X) for batch in svmlight_batches(part, None, 1)]
    return min(low for low, _ in ranges), max(high for _, high in ranges)
