"""Readers and encoders: from files and frames to matrices. Private, apart from `read`."""

from raysolve.data.dataset import Dataset, RowValues, concatenate
from raysolve.data.encoder import Encoder, IndexEncoder, TableEncoder
from raysolve.data.encoding.part_statistics import Summary, Survey
from raysolve.data.export import spreadsheet_safe
from raysolve.data.formats.matrix_files import read_matrix, read_vector
from raysolve.data.formats.part import Part
from raysolve.data.holdout import Holdout, Strata, load_split, strata_of
from raysolve.data.in_memory import load
from raysolve.data.loading import (
    Parsed,
    is_table,
    join_surveys,
    label_type_of,
    load_part,
    merge_surveys,
    numeric_target,
    overlooked_categories,
    parse,
    survey,
    survey_of_batches,
    warn_of_training,
)
from raysolve.data.repairs import Repairs
from raysolve.data.source import (
    Source,
    as_source,
    column_list,
    in_order,
    is_frame,
    is_ray_dataset,
    read,
)
from raysolve.data.splitting import split, table_part
from raysolve.data.streaming import batches, local_parts, share, stream

__all__ = [
    "Dataset",
    "Encoder",
    "Holdout",
    "IndexEncoder",
    "Parsed",
    "Part",
    "Repairs",
    "RowValues",
    "Source",
    "Strata",
    "Summary",
    "Survey",
    "TableEncoder",
    "as_source",
    "batches",
    "column_list",
    "concatenate",
    "in_order",
    "is_frame",
    "is_ray_dataset",
    "is_table",
    "join_surveys",
    "label_type_of",
    "load",
    "load_part",
    "load_split",
    "local_parts",
    "merge_surveys",
    "numeric_target",
    "overlooked_categories",
    "parse",
    "read",
    "read_matrix",
    "read_vector",
    "share",
    "split",
    "spreadsheet_safe",
    "strata_of",
    "stream",
    "survey",
    "survey_of_batches",
    "table_part",
    "warn_of_training",
]
