"""Typed tables: Parquet, Arrow files and frames."""

from raysolve.data.formats.columnar.files import columnar_batches, read_columnar, row_group_sizes
from raysolve.data.formats.columnar.frames import dataset_blocks, to_arrow

__all__ = ["columnar_batches", "dataset_blocks", "read_columnar", "row_group_sizes", "to_arrow"]
