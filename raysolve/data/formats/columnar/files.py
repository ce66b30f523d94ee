"""Parquet and Arrow files, whole or a batch at a time."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import pyarrow as pa

from raysolve.data.formats.column_names import match_names
from raysolve.data.formats.columnar import spark_times
from raysolve.data.formats.columnar.pandas_types import with_categories, with_counted_index
from raysolve.data.formats.part import Part
from raysolve.data.storage.files import File
from raysolve.data.storage.lakehouse import Column
from raysolve.errors import InputError

_PANDAS_INDEX = re.compile(r"__index_level_\d+__")
# For each column; without one a row group is read whole. Small reads suit only a disk.
_DISK_BUFFER_BYTES, _STORE_BUFFER_BYTES = 2**16, 2**20
_SAMPLED_ROWS = 256
_ROWS_WORTH_A_CALL = 4096  # for each column; a wide table has larger batches for that
_PAGES_BYTES, _COLUMNS_AT_ONCE = 3 * 2**20, 16


def read_columnar(part: Part, wanted: Sequence[str] | None, n_threads: int) -> pa.Table:
    """The part's rows. Parquet reads the `wanted` columns only, if they are given."""
    if part.file is None:
        return _without_row_labels(part.table)
    with _opened(part.file, part.layout.compressed) as stream:
        if part.layout.format == "parquet":
            parquet = _Parquet(stream, part, wanted)
            return _finished(parquet.read(n_threads), part.first_row, parquet.n_rows)
        return _finished(_arrow_reader(stream).read_all(), 0, None)


def columnar_batches(
    part: Part, wanted: Sequence[str] | None, n_threads: int
) -> Iterator[pa.Table]:
    """`read_columnar`, a little at a time."""
    if part.file is None:
        yield _without_row_labels(part.table)
        return
    with _opened(part.file, part.layout.compressed) as stream:
        if part.layout.format == "parquet":
            size = _STORE_BUFFER_BYTES if part.file.filesystem else _DISK_BUFFER_BYTES
            parquet = _Parquet(stream, part, wanted, pre_buffer=False, buffer_size=size)
            tables, n_rows = parquet.batches(n_threads), parquet.n_rows
        else:
            if isinstance(found := _arrow_reader(stream), pa.ipc.RecordBatchFileReader):
                found = map(found.get_batch, range(found.num_record_batches))
            tables, n_rows = _gathered(found, part), None
        first_row = part.first_row
        for table in tables:
            yield _finished(table, first_row, n_rows)
            first_row += table.num_rows


def row_group_sizes(file: File) -> list[int]:
    import pyarrow.parquet as pq

    with _opened(file, compressed=False) as stream:
        metadata = pq.read_metadata(stream)
    return [metadata.row_group(group).num_rows for group in range(metadata.num_row_groups)]


class _Parquet:
    """A part of a Parquet file, under the columns that its table's log gives it, if it has one."""

    def __init__(
        self, stream: pa.NativeFile, part: Part, wanted: Sequence[str] | None, **options: Any
    ) -> None:
        import pyarrow.parquet as pq

        assert part.file
        options |= {"page_checksum_verification": True, "coerce_int96_timestamp_unit": "us"}
        self._part, self._stream, self._file = part, stream, pq.ParquetFile(stream, **options)
        self._rows_read, self._nanoseconds = 0, dict[str, pa.ChunkedArray]()
        self.n_rows = self._file.metadata.num_rows  # of the whole file
        self._groups = range(self._file.num_row_groups)[part.start : part.stop]
        self._notes, schema = spark_times.time_notes(self._file), self._file.schema_arrow
        self._logged = part.file.columns and _stored_names(part.file.columns, schema)
        found = list(match_names(wanted or (), self._logged or schema.names).values())
        # Where much is amiss, all columns are read so that the message can list them.
        self._names = found if wanted and 2 * len(found) > len(wanted) else None
        if self._logged:
            self._logged = {name: self._logged[name] for name in self._names or self._logged}
            self._names = [stored for _, stored in self._logged.values() if stored] or None

    def read(self, n_threads: int) -> pa.Table:
        table = self._file.read_row_groups(self._groups, self._names, use_threads=n_threads > 1)
        return self._arranged(table)

    def batches(self, n_threads: int) -> Iterator[pa.Table]:
        if self._groups:
            yield from map(
                self._arranged, _gathered(self._record_batches(n_threads > 1), self._part)
            )

    def _record_batches(self, use_threads: bool) -> Iterator[pa.RecordBatch]:
        names = self._names or self._file.schema_arrow.names
        rows = max(1, self._part.batch_size(len(names)) // self._row_bytes(len(names)))
        rows = max(rows, min(4 * rows, _ROWS_WORTH_A_CALL))
        for group in self._groups:
            if not self._is_mostly_pages(group) or len(set(names)) < len(names):
                yield from self._file.iter_batches(rows, [group], self._names, use_threads)
                continue
            starts = range(0, len(names), _COLUMNS_AT_ONCE)
            read = partial(self._file.read_row_group, group, use_threads=use_threads)
            tables = [read(names[start : start + _COLUMNS_AT_ONCE]) for start in starts]
            fields = {field.name: (field, t[field.name]) for t in tables for field in t.schema}
            schema = pa.schema(
                (fields[name][0] for name in names), self._file.schema_arrow.metadata
            )
            yield from pa.table([fields[name][1] for name in names], schema=schema).to_batches(rows)

    def _is_mostly_pages(self, group: int) -> bool:
        """Reading in batches holds a dictionary and a page of each column, several times over."""
        stored = self._file.metadata.row_group(group)
        size = stored.total_byte_size // stored.num_columns
        return stored.num_columns > _COLUMNS_AT_ONCE and 4 * stored.num_rows <= size <= _PAGES_BYTES

    def _row_bytes(self, width: int) -> int:
        """Once it is decoded, which the stored sizes do not tell of repeated texts or of lists."""
        names = set(self._names or self._file.schema_arrow.names)
        fields = (field for field in self._file.schema_arrow if field.name in names)
        varying = [field.name for field in fields if not pa.types.is_primitive(field.type)]
        sample = None
        if varying and self.n_rows > _SAMPLED_ROWS:
            sample = next(
                self._file.iter_batches(_SAMPLED_ROWS, self._groups, varying, False), None
            )
        return 8 * max(1, width) + (sample.get_total_buffer_size() // len(sample) if sample else 0)

    def _arranged(self, table: pa.Table) -> pa.Table:
        for position, field in enumerate(table.schema if self._notes else ()):
            if notes := self._notes.get(field.name):
                times = self._times(field.name, table[position].combine_chunks())
                table = table.set_column(position, field.with_metadata(notes), times)
        self._rows_read += len(table)
        if not self._logged:
            return with_categories(table)
        fields, columns = [], []
        for name, (column, stored) in self._logged.items():
            columns.append(table[stored] if stored else pa.repeat(column.default, len(table)))
            field = table.field(stored) if stored else pa.field(name, columns[-1].type)
            fields.append(field.with_name(name))
        return pa.Table.from_arrays(columns, schema=pa.schema(fields))

    def _times(self, name: str, times: pa.Array) -> pa.Array:
        import pyarrow.parquet as pq

        by_arrow = (self._file.metadata.created_by or "").startswith("parquet-cpp")
        if not (by_arrow and spark_times.INT96 in self._notes[name] and spark_times.is_far(times)):
            return times
        if name not in self._nanoseconds:
            again = pq.ParquetFile(self._stream, metadata=self._file.metadata)
            self._nanoseconds[name] = again.read_row_groups(self._groups, [name])[0]
        nanos = self._nanoseconds[name].slice(self._rows_read, len(times)).combine_chunks()
        return spark_times.without_overflow(times, nanos)


def _stored_names(
    columns: Sequence[Column], schema: pa.Schema
) -> dict[str, tuple[Column, str | None]]:
    """Each column by its name, with its name in this file if it is there."""
    ids = {(field.metadata or {}).get(b"PARQUET:field_id"): field.name for field in schema}
    ids.pop(None, None)
    names = {name.lower(): name for name in schema.names} | {name: name for name in schema.names}

    def stored(column: Column) -> str | None:
        if ids and column.field_id is not None:
            return ids.get(b"%d" % column.field_id)
        spellings = *column.stored_names, *map(str.lower, column.stored_names)
        return next((names[name] for name in spellings if name in names), None)

    return {column.name: (column, stored(column)) for column in columns}


def _gathered(batches: Iterator[pa.RecordBatch], part: Part) -> Iterator[pa.Table]:
    pending, size = [], 0
    for batch in batches:
        pending.append(batch)
        size += batch.get_total_buffer_size()
        if 2 * size >= part.batch_size(batch.num_columns):
            yield pa.Table.from_batches(pending)
            pending, size = [], 0
    if pending:
        yield pa.Table.from_batches(pending)


def _arrow_reader(stream: pa.NativeFile) -> Any:
    is_file = stream.read(6) == b"ARROW1"
    stream.seek(0)
    return (pa.ipc.open_file if is_file else pa.ipc.open_stream)(stream)


def _finished(table: pa.Table, first_row: int, n_rows: int | None) -> pa.Table:
    table.validate(full=True)  # Arrow takes a file's offsets on trust
    return _without_row_labels(with_counted_index(table, first_row, n_rows))


def _without_row_labels(table: pa.Table) -> pa.Table:
    """An index with no name."""
    kept = [i for i, name in enumerate(table.column_names) if not _PANDAS_INDEX.fullmatch(name)]
    return table.select(kept) if len(kept) < table.num_columns else table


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
        except (pa.ArrowException, OSError, TypeError, UnicodeError) as error:
            if re.search(r"\b(de|en)crypt", str(error).replace(file.path, ""), re.IGNORECASE):
                raise InputError(
                    f"{file.name} is encrypted Parquet, in whole or in part, and raysolve takes no "
                    "keys. Read it with pyarrow and its keys, and pass the table."
                ) from error
            if isinstance(error, OSError):
                raise
            raise InputError(f"{file.name} is damaged or cut short ({error})") from error
