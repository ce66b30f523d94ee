"""Types that pandas stores in its own way, read back as a frame would give them."""

import json
import uuid
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa

from raysolve.data.formats.categories import TEXT

PERIOD, INTERVAL = "pandas.period", "pandas.interval"


def pandas_notes(schema: pa.Schema, key: str) -> list[Any]:
    """What pandas wrote down about a table's `columns` or `index_columns`."""
    with suppress(AttributeError, LookupError, TypeError, ValueError):
        return list(json.loads(schema.metadata[b"pandas"])[key])
    return []


def index_notes(names: list[str]) -> dict[str, str]:
    """Those for an index that was no column until we made it one."""
    return {"pandas": json.dumps({"index_columns": names, "added_columns": names})}


def with_counted_index(table: pa.Table, first_row: int, n_rows: int | None) -> pa.Table:
    """Of a named index that just counts `n_rows` rows, pandas stores only the ends and the step."""
    match pandas_notes(table.schema, "index_columns"):
        case [{"name": str(name), "start": int(start), "stop": int(stop), "step": int(step)}]:
            whole = range(start, stop, step or 1)
            own = whole[first_row : first_row + len(table)]
            fits = len(own) == len(table) and n_rows in (None, len(whole))
            if fits and name not in table.column_names:
                table = table.append_column(name, [np.arange(own.start, own.stop, own.step)])
                return table.replace_schema_metadata(index_notes([name]))
    return table


def with_categories(table: pa.Table) -> pa.Table:
    """Parquet keeps the categorical type of text alone."""
    notes = (note for note in pandas_notes(table.schema, "columns") if isinstance(note, dict))
    names = {note.get("field_name") for note in notes if note.get("pandas_type") == "categorical"}
    for position, field in enumerate(table.schema if names else ()):
        if field.name in names and pa.types.is_primitive(field.type) and not extension_of(field)[0]:
            table = table.set_column(position, field.name, table[position].dictionary_encode())
    return table


def extension_of(field: pa.Field) -> tuple[str | None, bytes]:
    """The name and the parameters of an extension type, whether or not Arrow has been taught it."""
    dtype = field.type.value_type if pa.types.is_dictionary(field.type) else field.type
    if isinstance(dtype, pa.BaseExtensionType):
        is_pythons = isinstance(dtype, pa.ExtensionType)
        return dtype.extension_name, dtype.__arrow_ext_serialize__() if is_pythons else b""
    notes = field.metadata or {}
    name = notes.get(b"ARROW:extension:name")
    return name and name.decode(), notes.get(b"ARROW:extension:metadata", b"")


def storage_of(values: pa.Array) -> pa.Array:
    if isinstance(values, pa.ExtensionArray):
        return storage_of(values.storage)
    if isinstance(values, pa.DictionaryArray):
        return storage_of(values.dictionary).take(values.indices)
    return values


def extension_values(field: pa.Field, values: pa.Array) -> pa.Array:
    """An extension type's values in a plain type, if they have one. It may need pandas."""
    name, parameters = extension_of(field)
    if name == "arrow.bool8":
        return storage_of(values).cast(pa.bool_())
    if name in ("arrow.json", "arrow.fixed_shape_tensor") or "ray.data.arrow_tensor" in str(name):
        return storage_of(values)
    if name not in ("arrow.uuid", PERIOD, INTERVAL):
        return values
    stored = storage_of(values)
    missing = stored.is_null().to_numpy(zero_copy_only=False)
    if name == "arrow.uuid":
        return printed((cell and uuid.UUID(bytes=cell) for cell in stored.to_pylist()), missing)
    import pandas as pd

    options = json.loads(parameters)
    if name == PERIOD:
        codes = stored.dictionary_encode()
        periods = [pd.Period(ordinal=k, freq=options["freq"]) for k in codes.dictionary.to_pylist()]
        return printed(periods).take(codes.indices)
    ends = (side.to_pandas() for side in stored.flatten())
    return printed(pd.IntervalIndex.from_arrays(*ends, options["closed"]), missing)


def printed(values: Iterable[Any], missing: np.ndarray | None = None) -> pa.Array:
    return pa.array([str(value) for value in values], TEXT, missing)
