"""Readers and encoders: from files and frames to matrices. Private, apart from `read`."""

from raysolve.data.dataset import Dataset, concatenate, numeric_target
from raysolve.data.encoder import Encoder, IndexEncoder, TableEncoder
from raysolve.data.export import spreadsheet_safe
from raysolve.data.holdout import load_split
from raysolve.data.loading import Parsed, load, load_part, merge_surveys, parse, survey
from raysolve.data.matrices import read_matrix, read_vector
from raysolve.data.parts import Part, split, table_part
from raysolve.data.source import Source, is_frame, is_ray_dataset, read
from raysolve.data.surveys import Summary, Survey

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
