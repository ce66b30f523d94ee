"""Frames in memory, as Arrow tables."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from raysolve.data.formats.columnar.lists import SPARK_VECTOR
from raysolve.data.formats.columnar.pandas_types import index_notes, printed, with_counted_index
from raysolve.data.source import in_order, is_ray_dataset


def to_arrow(frame: Any) -> pa.Table:
    if isinstance(frame, pa.RecordBatch):
        frame = pa.Table.from_batches([frame])
    if isinstance(frame, pa.Table):
        return with_counted_index(frame, 0, len(frame))
    if is_ray_dataset(frame):
        blocks = list(dataset_blocks(frame))
        return pa.concat_tables(blocks or [pa.table({})], promote_options="permissive")
    if hasattr(type(frame), "lazy"):  # polars
        return frame.lazy().collect().to_arrow()
    names = [str(name) for name in frame.columns]
    columns = [_from_pandas(series) for _, series in frame.items()]
    index = {
        str(name): _from_pandas(frame.index.get_level_values(level).to_series())
        for level, name in enumerate(frame.index.names)
        if name is not None and str(name) not in names
    }
    notes = index_notes(list(index))
    return pa.Table.from_arrays([*columns, *index.values()], [*names, *index], metadata=notes)


def dataset_blocks(dataset: Any) -> Iterator[pa.Table]:
    with in_order(dataset):
        yield from dataset.iter_batches(batch_size=None, batch_format="pyarrow")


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
    if any(hasattr(cell, "toArray") for cell in series.dropna()[:1]):
        return pa.array(map(_spark_vector, series), SPARK_VECTOR)
    # Mixed objects, periods and intervals: whatever they print as.
    texts = printed(series, np.asarray(series.isna()))
    return texts.dictionary_encode() if series.dtype == "category" else texts


def _spark_vector(cell: Any) -> dict[str, Any] | None:
    """One of the objects that `toPandas` leaves in a frame."""
    if hasattr(cell, "indices"):
        return {"type": 0, "size": cell.size, "indices": cell.indices, "values": cell.values}
    return {"type": 1, "values": cell.toArray()} if hasattr(cell, "toArray") else None
