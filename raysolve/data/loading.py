"""Loading: parse each part, agree on an encoder, encode each part.

One machine and a cluster take the same steps. The readers are imported on first use, so that
a fit on arrays never waits for pyarrow.
"""

from collections.abc import Collection, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from raysolve.data.dataset import Dataset, concatenate, empty_dataset
from raysolve.data.encoder import Encoder, LabelType
from raysolve.data.encoding.part_statistics import Summary, Survey
from raysolve.data.formats.part import Part
from raysolve.data.source import Source
from raysolve.data.splitting import split
from raysolve.errors import InputError
from raysolve.jit.compiler import Array
from raysolve.threads import available_cores

if TYPE_CHECKING:
    from raysolve.data.encoding.positional_rows import PositionalRows
    from raysolve.data.encoding.table_rows import TableRows


@dataclass(frozen=True, eq=False)
class Parsed:
    """A part in memory. Keeping it from `survey` to `encode` saves reading it twice."""

    rows: "PositionalRows | TableRows"
    offsets: Array | None = None  # given by the caller, for rows that have none of their own

    def survey(self, held: Array | None = None, categories: Collection[str] = ()) -> Survey:
        """Rows that are `held` out count for nothing in a table's categories and means."""
        from raysolve.data.encoding.labels import survey_labels
        from raysolve.data.encoding.positional_rows import PositionalRows

        rows = self.rows
        labels = survey_labels(rows.target) if rows.target else None
        if isinstance(rows, PositionalRows):  # a width and an index base give nothing away
            return Survey(rows.name, rows.n_rows, labels, rows.survey())
        training = rows if held is None else rows.only(np.flatnonzero(~held))
        return Survey(rows.name, rows.n_rows, labels, training.survey(categories))

    def kept(self, names: Sequence[str]) -> dict[str, Any]:
        """These columns of a table, as they are stored. Those of CSV are text."""
        from raysolve.data.encoding.table_rows import TableRows

        return self.rows.kept(names) if isinstance(self.rows, TableRows) else {}

    def encode(self, encoder: Encoder, *, need_target: bool = True) -> Dataset:
        """Without `need_target`, labels and weights that are absent or unfit come as None."""
        from raysolve.data.encoding.labels import read_labels, read_offsets, read_weights

        rows = self.rows
        if not rows.n_rows:  # a stretch of comments, or an empty block
            return empty_dataset(encoder)
        if need_target:
            rows.require_target()
        dataset = rows.encode(encoder)
        # Rows that await a prediction often have an empty target, or a placeholder.
        if rows.target:
            with nullcontext() if need_target else suppress(InputError):
                y, bad_cell = read_labels(rows.target, encoder.label_type)
                dataset = replace(dataset, y=y, non_numeric_label=bad_cell)
        if rows.weight:
            with nullcontext() if need_target or rows.source.weight else suppress(InputError):
                dataset = replace(dataset, sample_weight=read_weights(rows.weight))
        return replace(dataset, offset=read_offsets(rows.offset) if rows.offset else self.offsets)


def load(
    source: Source,
    encoder: Encoder | None = None,
    *,
    need_target: bool = True,
    n_threads: int | None = None,
) -> Dataset:
    """Read a source into memory, with `encoder` or else with one that is fitted to it."""
    parts = [parse(part, encoder, n_threads=n_threads) for part in split(source, 1)]
    parts = [part for part in parts if part.rows.n_rows]
    if not parts:
        raise InputError(f"{source.name} has no rows")
    if encoder is None:
        if need_target:
            parts[0].rows.require_target()
        encoder = merge_surveys(source, [part.survey() for part in parts]).encoder
    datasets = []
    while parts:
        datasets.append(parts.pop(0).encode(encoder, need_target=need_target))
    return concatenate(datasets)


def parse(part: Part, encoder: Encoder | None = None, *, n_threads: int | None = None) -> Parsed:
    """Read a part. An encoder that is already known says which columns and limits apply."""
    from raysolve.data.encoding.positional_rows import PositionalRows

    n_threads = n_threads or available_cores()
    if part.layout.format == "svmlight":
        from raysolve.data.formats.svmlight import parse_svmlight

        return Parsed(
            PositionalRows(part.source, part.name, *parse_svmlight(part, encoder, n_threads))
        )
    if part.layout.format in ("npz", "npy", "mtx"):
        from raysolve.data.formats.labelled_matrix import parse_matrix

        return Parsed(PositionalRows(part.source, part.name, *parse_matrix(part, encoder)))
    from raysolve.data.encoding.table_rows import parse_table

    return Parsed(parse_table(part, encoder, n_threads))


def survey(part: Part, *, n_threads: int | None = None) -> Survey:
    return parse(part, n_threads=n_threads).survey()


def join_surveys(surveys: Sequence[Survey]) -> Survey:
    """One survey for several batches of a file."""
    from raysolve.data.encoding.fit_table_encoder import join_table_surveys
    from raysolve.data.encoding.labels import join_label_surveys
    from raysolve.data.encoding.positional_rows import IndexSurvey, join_index_surveys

    labelled = [survey.labels for survey in surveys if survey.labels]
    features = [survey.features for survey in surveys]
    join = join_index_surveys if isinstance(features[0], IndexSurvey) else join_table_surveys
    labels, n_rows = join_label_surveys(labelled), sum(survey.n_rows for survey in surveys)
    return Survey(surveys[0].name, n_rows, labels, join(features))


def is_table(survey: Survey) -> bool:
    from raysolve.data.encoding.fit_table_encoder import TableSurvey

    return isinstance(survey.features, TableSurvey)


def overlooked_categories(surveys: Sequence[Survey]) -> list[str]:
    """Columns to survey again as `categories`, since they looked like numbers in some part."""
    from raysolve.data.encoding.fit_table_encoder import unlisted_categories

    tables = [survey.features for survey in surveys if is_table(survey)]
    return unlisted_categories(tables) if tables else []


def label_type_of(surveys: Sequence[Survey]) -> LabelType:
    from raysolve.data.encoding.labels import merge_labels

    return merge_labels([survey.labels for survey in surveys if survey.labels])[0]


def merge_surveys(source: Source, surveys: Sequence[Survey]) -> Summary:
    """What all parts must agree on, from their surveys in the order of `split`."""
    from raysolve.data.encoding.fit_table_encoder import fit_table_encoder
    from raysolve.data.encoding.labels import merge_labels
    from raysolve.data.encoding.positional_rows import IndexSurvey, fit_index_encoder

    surveys = [survey for survey in surveys if survey.n_rows]
    if not surveys:
        raise InputError(f"{source.name} has no rows")
    labelled = [survey.labels for survey in surveys if survey.labels]
    label_type, labels = merge_labels(labelled) if labelled else (None, None)
    features = [survey.features for survey in surveys]
    fit = fit_index_encoder if isinstance(features[0], IndexSurvey) else fit_table_encoder
    return Summary(fit(source, features, label_type), labels, sum(s.n_rows for s in surveys))


def load_part(
    part: Part, encoder: Encoder, *, need_target: bool = True, n_threads: int | None = None
) -> Dataset:
    return parse(part, encoder, n_threads=n_threads).encode(encoder, need_target=need_target)


def numeric_target(dataset: Dataset) -> Array:
    """The labels as float64, for a regression."""
    if dataset.y is None:
        raise InputError("the data has no target")
    if dataset.y.dtype.kind != "U":
        return dataset.y.astype(np.float64, copy=False)
    from raysolve.data.formats.raw_column import label_cells, not_a_number

    if dataset.non_numeric_label:
        raise InputError(not_a_number(dataset.non_numeric_label, "the target"))
    return label_cells(dataset.y, "the data").numbers()  # digits that were stored as text
