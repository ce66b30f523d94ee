"""Typed tables: Parquet, Arrow files and frames."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyarrow as pa

from raysolve.data.formats.column_names import match_names
from raysolve.data.formats.part import Part
from raysolve.data.source import in_order, is_ray_dataset
from raysolve.data.storage.files import File
from raysolve.errors import InputError

_PANDAS_INDEX = re.compile(r"__index_level_\d+__")
_PARQUET_BUFFER_BYTES = 2**20  # for each column; without it a row group is read whole


def to_arrow(frame: Any) -> pa.Table:
    if isinstance(frame, pa.RecordBatch):
        return pa.Table.from_batches([frame])
    if isinstance(frame, pa.Table):
        return frame
    if is_ray_dataset(frame):
        blocks = list(dataset_blocks(frame))
        return pa.concat_tables(blocks or [pa.table({})], promote_options="permissive")
    if hasattr(type(frame), "lazy"):  # polars
        return frame.lazy().collect().to_arrow()
    columns = [_from_pandas(series) for _, series in frame.items()]
    return pa.Table.from_arrays(columns, [str(name) for name in frame.columns])


def dataset_blocks(dataset: Any) -> Iterator[pa.Table]:
    with in_order(dataset):
        yield from dataset.iter_batches(batch_size=None, batch_format="pyarrow")


def read_columnar(part: Part, wanted: Sequence[str] | None, n_threads: int) -> pa.Table:
    """The part's rows. Parquet reads the `wanted` columns only, if they are given."""
    if part.file is None:
        return _without_index(part.table)
    with _opened(part.file, part.layout.compressed) as stream:
        if part.layout.format == "parquet":
            parquet, groups, names = _parquet(stream, part, wanted)
            return _checked(parquet.read_row_groups(groups, names, use_threads=n_threads > 1))
        return _checked(_arrow_reader(stream).read_all())


def columnar_batches(
    part: Part, wanted: Sequence[str] | None, n_threads: int
) -> Iterator[pa.Table]:
    """`read_columnar`, a little at a time."""
    if part.file is None:
        yield _without_index(part.table)
        return
    with _opened(part.file, part.layout.compressed) as stream:
        if part.layout.format == "parquet":
            buffered = {"pre_buffer": False, "buffer_size": _PARQUET_BUFFER_BYTES}
            parquet, groups, names = _parquet(stream, part, wanted, **buffered)
            width = len(names or parquet.schema_arrow)
            rows = max(1, part.batch_size(width) // _row_bytes(parquet.metadata, width))
            found = parquet.iter_batches(rows, groups, names, n_threads > 1) if groups else ()
        elif isinstance(found := _arrow_reader(stream), pa.ipc.RecordBatchFileReader):
            found = map(found.get_batch, range(found.num_record_batches))
        pending, size = [], 0
        for batch in found:
            pending.append(batch)
            size += batch.get_total_buffer_size()
            if 2 * size >= part.batch_size(batch.num_columns):
                yield _checked(pa.Table.from_batches(pending))
                pending, size = [], 0
        if pending:
            yield _checked(pa.Table.from_batches(pending))


def row_group_sizes(file: File) -> list[int]:
    import pyarrow.parquet as pq

    with _opened(file, compressed=False) as stream:
        metadata = pq.read_metadata(stream)
    return [metadata.row_group(group).num_rows for group in range(metadata.num_row_groups)]


def _parquet(
    stream: pa.NativeFile, part: Part, wanted: Sequence[str] | None, **options: Any
) -> tuple[Any, range, list[str] | None]:
    """A reader, and the row groups and columns to read."""
    import pyarrow.parquet as pq

    parquet = pq.ParquetFile(stream, page_checksum_verification=True, **options)
    found = match_names(wanted or (), parquet.schema_arrow.names)
    # Where much is amiss, all columns are read so that the message can list them.
    names = list(found.values()) if wanted and 2 * len(found) > len(wanted) else None
    return parquet, range(parquet.num_row_groups)[part.start : part.stop], names


def _row_bytes(metadata: Any, n_columns: int) -> int:
    """About how large a row of so many of the file's columns is, once it is decoded."""
    first = metadata.row_group(0) if metadata.num_row_groups else None
    cell = first.total_byte_size // max(1, first.num_rows * first.num_columns) if first else 0
    return max(8, cell) * max(1, n_columns)


def _arrow_reader(stream: pa.NativeFile) -> Any:
    is_file = stream.read(6) == b"ARROW1"
    stream.seek(0)
    return (pa.ipc.open_file if is_file else pa.ipc.open_stream)(stream)


def _checked(table: pa.Table) -> pa.Table:
    table.validate(full=True)  # Arrow takes a file's offsets on trust
    return _without_index(table)


def _without_index(table: pa.Table) -> pa.Table:
    kept = [i for i, name in enumerate(table.column_names) if not _PANDAS_INDEX.fullmatch(name)]
    return table.select(kept)


@contextmanager
def _opened(file: File, compressed: bool) -> Iterator[pa.NativeFile]:
    with file.open() as stream:
        try:
            if compressed:
                yield pa.BufferReader(stream.read())
            elif file.filesystem:
                yield stream
            else:
                with pa.OSFile(file.path) as native:
                    yield native
        except (pa.ArrowException, UnicodeError) as error:
            raise InputError(f"{file.name} is damaged or cut short ({error})") from error


def _from_pandas(series: Any) -> pa.Array:
    if hasattr(series.array, "to_dense"):
        series = series.sparse.to_dense()
    if series.dtype.kind == "c":
        return pa.nulls(len(series), pa.struct({"real": pa.float64(), "imag": pa.float64()}))
    try:
        values = pa.array(series, from_pandas=True)
        if not isinstance(getattr(values.type, "value_type", values.type), pa.BaseExtensionType):
            return values
    except (pa.ArrowException, OverflowError, TypeError):
        pass
    # Mixed objects, periods and intervals: whatever they print as.
    texts = pa.array([str(value) for value in series], pa.large_string(), np.asarray(series.isna()))
    return texts.dictionary_encode() if series.dtype == "category" else texts
