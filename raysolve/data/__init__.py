"""Readers and encoders: from files and frames to matrices. Private, apart from `read`."""

from raysolve.data.dataset import Dataset, concatenate
from raysolve.data.encoder import Encoder, IndexEncoder, TableEncoder
from raysolve.data.encoding.part_statistics import Summary, Survey
from raysolve.data.export import spreadsheet_safe
from raysolve.data.formats.matrix_files import read_matrix, read_vector
from raysolve.data.formats.part import Part
from raysolve.data.holdout import load_split
from raysolve.data.loading import (
    Parsed,
    load,
    load_part,
    merge_surveys,
    numeric_target,
    parse,
    survey,
)
from raysolve.data.source import Source, is_frame, is_ray_dataset, read
from raysolve.data.splitting import split, table_part

__all__ = [
    "Dataset",
    "Encoder",
    "IndexEncoder",
    "Parsed",
    "Part",
    "Source",
    "Summary",
    "Survey",
    "TableEncoder",
    "concatenate",
    "is_frame",
    "is_ray_dataset",
    "load",
    "load_part",
    "load_split",
    "merge_surveys",
    "numeric_target",
    "parse",
    "read",
    "read_matrix",
    "read_vector",
    "split",
    "spreadsheet_safe",
    "survey",
    "table_part",
]
