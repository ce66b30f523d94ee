"""Columns as their writer meant them, or as a stored model has learnt them."""

import re

import pyarrow as pa
import pyarrow.compute as pc

from raysolve.data.encoder import Encoder, Numeric, TableEncoder
from raysolve.data.formats.categories import TEXT, as_text, category_keys, positions
from raysolve.data.formats.column_names import match_names
from raysolve.data.formats.columnar import pandas_types, spark_times
from raysolve.data.formats.part import Part
from raysolve.data.messages import quoted
from raysolve.errors import InputError
from raysolve.jit.compiler import Array

_NOTED = re.compile(b"|".join([b"ARROW:extension", spark_times.INT96, spark_times.JULIAN]))


def restored(table: pa.Table, part: Part, encoder: Encoder | None) -> pa.Table:
    """Release 0.1.0 took some of these columns as they are stored, and its models still do."""
    if not _NOTED.search(table.schema.serialize()):  # far quicker than a look at each field
        return table
    special = {
        position: field
        for position, field in enumerate(table.schema)
        if _is_old_time(field) or pandas_types.extension_of(field)[0]
    }
    names, numeric, levels = table.column_names, list(part.source.numeric), {}
    if isinstance(encoder, TableEncoder):
        numeric += (term.column for term in encoder.terms if isinstance(term, Numeric))
        levels = {own: encoder.levels[k] for k, own in match_names(encoder.levels, names).items()}
    numbers = names if encoder and not isinstance(encoder, TableEncoder) else numeric
    numbers = list(match_names(numbers, names).values())
    for position, field in special.items():
        values, known = table[position].combine_chunks(), levels.get(field.name, ())
        if _is_old_time(field):
            values = _times(field, values, known)
        elif _are_ordinals(field, values, known, field.name in numbers):
            values = pandas_types.storage_of(values)
        else:
            values = _extension(field, values, part)
        table = table.set_column(position, field.name, values)
    return table


def _is_old_time(field: pa.Field) -> bool:
    return any(note in (field.metadata or ()) for note in (spark_times.INT96, spark_times.JULIAN))


def _times(field: pa.Field, stored: pa.Array, levels: tuple[str, ...]) -> pa.Array:
    values = spark_times.gregorian(stored) if spark_times.JULIAN in field.metadata else stored
    misread = spark_times.wrapped(stored) if spark_times.INT96 in field.metadata else stored
    if not levels or misread.equals(values):
        return values
    return pc.if_else(_among(misread, levels) & ~_among(values, levels), misread, values)


def _are_ordinals(
    field: pa.Field, values: pa.Array, levels: tuple[str, ...], numeric: bool
) -> bool:
    """Whether periods are to stay the numbers that count them from 1970."""
    if pandas_types.extension_of(field)[0] != pandas_types.PERIOD:
        return False
    return numeric or bool(
        levels and _among(pandas_types.storage_of(values).drop_null(), levels).any()
    )


def _extension(field: pa.Field, values: pa.Array, part: Part) -> pa.Array:
    try:
        return pandas_types.extension_values(field, values)
    except ImportError:
        if match_names(part.source.drop, [field.name]):
            return values
        problem = "which only pandas can read. Install pandas, or name it in drop."
    except (LookupError, TypeError, ValueError) as error:
        problem = f"which is damaged ({error})"
    kind = pandas_types.extension_of(field)[0]
    raise InputError(f"{part.name}: column {quoted(field.name)} holds {kind}, {problem}")


def _among(values: pa.Array, levels: tuple[str, ...]) -> Array:
    coded = pc.dictionary_encode(values, null_encoding="encode")
    found = positions(category_keys(as_text(coded.dictionary)), pa.array(levels, TEXT)) >= 0
    return found[coded.indices.to_numpy()]
