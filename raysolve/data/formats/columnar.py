"""Typed tables: Parquet, Arrow files and frames."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyarrow as pa

from raysolve.data.formats.column_names import match_names
from raysolve.data.formats.part import Part
from raysolve.data.source import is_ray_dataset
from raysolve.data.storage.files import File
from raysolve.errors import InputError

_PANDAS_INDEX = re.compile(r"__index_level_\d+__")


def to_arrow(frame: Any) -> pa.Table:
    if isinstance(frame, pa.RecordBatch):
        return pa.Table.from_batches([frame])
    if isinstance(frame, pa.Table):
        return frame
    if is_ray_dataset(frame):
        blocks = list(frame.iter_batches(batch_size=None, batch_format="pyarrow"))
        return pa.concat_tables(blocks or [pa.table({})], promote_options="permissive")
    if hasattr(type(frame), "lazy"):  # polars
        return frame.lazy().collect().to_arrow()
    columns = [_from_pandas(series) for _, series in frame.items()]
    return pa.Table.from_arrays(columns, [str(name) for name in frame.columns])


def read_columnar(part: Part, wanted: Sequence[str] | None, n_threads: int) -> pa.Table:
    """The part's rows. Parquet reads the `wanted` columns only, if they are given."""
    table = part.table
    if part.file and part.layout.format == "parquet":
        import pyarrow.parquet as pq

        with _opened(part.file, part.layout.compressed) as stream:
            parquet = pq.ParquetFile(stream, page_checksum_verification=True)
            found = match_names(wanted or (), parquet.schema_arrow.names)
            # Where much is amiss, all columns are read so that the message can list them.
            names = list(found.values()) if wanted and 2 * len(found) > len(wanted) else None
            groups = range(parquet.num_row_groups)[part.start : part.stop]
            table = parquet.read_row_groups(groups, names, use_threads=n_threads > 1)
            table.validate(full=True)
    elif part.file:
        with _opened(part.file, part.layout.compressed) as stream:
            is_file = stream.read(6) == b"ARROW1"
            stream.seek(0)
            table = (pa.ipc.open_file if is_file else pa.ipc.open_stream)(stream).read_all()
            table.validate(full=True)  # Arrow takes a file's offsets on trust
    kept = [i for i, name in enumerate(table.column_names) if not _PANDAS_INDEX.fullmatch(name)]
    return table.select(kept)


def row_group_sizes(file: File) -> list[int]:
    import pyarrow.parquet as pq

    with _opened(file, compressed=False) as stream:
        metadata = pq.read_metadata(stream)
    return [metadata.row_group(group).num_rows for group in range(metadata.num_row_groups)]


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
