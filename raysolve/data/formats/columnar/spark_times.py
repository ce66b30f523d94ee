"""Times as Spark has stored them: in 96 bits, and by the Julian calendar before October 1582."""

import re
from typing import Any

import numpy as np
import pyarrow as pa

from raysolve.jit.compiler import Array

INT96, JULIAN = b"raysolve:int96", b"raysolve:julian"  # notes on a field

# In days from 1970: the first Gregorian date, and the Julian 1 March of the year 0.
_REFORM, _JULIAN_EPOCH = -141_427, -719_470
_CENTURY = 36_525
_DAY = {"ms": 86_400 * 10**3, "us": 86_400 * 10**6}


def time_notes(parquet: Any) -> dict[str, dict[bytes, bytes]]:
    """For each column of a Parquet file that needs them."""
    written, notes = parquet.metadata.metadata or {}, {}
    version = tuple(map(int, re.findall(rb"\d+", written.get(b"org.apache.spark.version", b""))))
    timed = {field.name for field in parquet.schema_arrow if _ticks_per_day(field.type)}
    for column in (column for column in (parquet.schema if timed else ()) if column.path in timed):
        is_int96 = column.physical_type == "INT96"
        flag, reformed = (b"legacyINT96", (3, 1)) if is_int96 else (b"legacyDateTime", (3, 0))
        is_julian = b"org.apache.spark." + flag in written or () < version < reformed
        if found := [note for note, fits in ((INT96, is_int96), (JULIAN, is_julian)) if fits]:
            notes[column.path] = dict.fromkeys(found, b"")
    return notes


def gregorian(values: pa.Array) -> pa.Array:
    """The same years, months and days, in the calendar that Arrow counts by."""
    ticks, day = _ticks(values), _ticks_per_day(values.type)
    centuries = (ticks // day - _JULIAN_EPOCH) // _CENTURY
    drift = np.where(ticks // day < _REFORM, centuries - centuries // 4 - 2, 0)
    return _like(values, ticks - drift * day)


def wrapped(values: pa.Array) -> pa.Array:
    """What 64 bits of nanoseconds make of these microseconds. They last from 1677 to 2262."""
    return _like(values, _ticks(values) * 1000 // 1000)


def is_far(values: pa.Array) -> bool:
    return not wrapped(values).equals(values)


def without_overflow(micros: pa.Array, nanos: pa.Array) -> pa.Array:
    """INT96 times that an older Arrow wrote, from its readings of them in both units.

    Before 1970 it stored a negative time of day, which in microseconds reads as 2**64 ns more.
    Those times show digits below a microsecond, which no other far time of Arrow's has.
    """
    ticks = _ticks(micros)
    overflowed = (ticks * 1000 // 1000 != ticks) & (ticks * 1000 != _ticks(nanos))
    return _like(micros, ticks - overflowed * (2**64 // 1000))


def _ticks_per_day(dtype: pa.DataType) -> int:
    return _DAY.get(dtype.unit, 0) if pa.types.is_timestamp(dtype) else pa.types.is_date32(dtype)


def _ticks(values: pa.Array) -> Array:
    whole = values.view(pa.int32() if pa.types.is_date32(values.type) else pa.int64())
    return whole.fill_null(0).to_numpy().astype(np.int64)


def _like(values: pa.Array, ticks: Array) -> pa.Array:
    missing = values.is_null().to_numpy(zero_copy_only=False)
    return pa.array(ticks.astype(f"int{values.type.bit_width}"), mask=missing).view(values.type)
