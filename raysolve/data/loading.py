"""Loading: parse each part, agree on an encoder, encode each part.

One machine and a cluster take the same steps. The readers are imported on first use, so that
a fit on arrays never waits for pyarrow.
"""

from collections.abc import Collection, Iterable, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from raysolve.data.dataset import Dataset, empty_dataset
from raysolve.data.encoder import Encoder, LabelType, TableEncoder
from raysolve.data.encoding.part_statistics import Summary, Survey
from raysolve.data.formats.part import Part
from raysolve.data.repairs import Repairs
from raysolve.data.source import Source
from raysolve.errors import InputError, warn_of_data
from raysolve.jit.compiler import Array
from raysolve.threads import available_cores

if TYPE_CHECKING:
    from raysolve.data.encoding.positional_rows import PositionalRows
    from raysolve.data.encoding.table_rows import TableRows

_SURVEYS_AT_ONCE = 8


@dataclass(frozen=True, eq=False)
class Parsed:
    """A part in memory. Keeping it from `survey` to `encode` saves reading it twice."""

    rows: "PositionalRows | TableRows"
    offsets: Array | None = None  # given by the caller, for rows that have none of their own
    n_unlabelled: int = 0  # rows that were dropped for it

    @classmethod
    def of(cls, rows: "PositionalRows | TableRows", encoder: Encoder | None) -> "Parsed":
        """Without the rows that lack a label, if the source says so."""
        from raysolve.data.encoding.missing_labels import unlabelled_rows

        if rows.source.missing_labels != "drop" or not rows.target:
            return cls(rows)
        kept = np.flatnonzero(~unlabelled_rows(rows.target, encoder))
        dropped = rows.n_rows - len(kept)
        return cls(rows.only(kept) if dropped else rows, n_unlabelled=dropped)

    @property
    def had_rows(self) -> bool:
        return bool(self.rows.n_rows or self.n_unlabelled)

    def survey(self, held: Array | None = None, categories: Collection[str] = ()) -> Survey:
        """Rows that are `held` out count for nothing in a table's categories and means."""
        from raysolve.data.encoding.labels import survey_labels
        from raysolve.data.encoding.positional_rows import PositionalRows

        rows = self.rows
        labels = survey_labels(rows.target, rows.source) if rows.target else None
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
        from raysolve.data.encoding.missing_labels import has_bare_na

        rows, repairs = self.rows, Repairs(self.rows.n_rows, n_unlabelled=self.n_unlabelled)
        if not rows.n_rows:  # a stretch of comments, or an empty block
            return replace(empty_dataset(encoder), repairs=repairs)
        if need_target:
            rows.require_target()
        dataset = rows.encode(encoder)
        if need_target and rows.target and encoder.na_classes:
            repairs.na_as_class = rows.source.missing_labels != "keep" and has_bare_na(rows.target)
        dataset.repairs.add(repairs)
        # Rows that await a prediction often have an empty target, or a placeholder.
        if rows.target:
            with nullcontext() if need_target else suppress(InputError):
                y, bad_cell = read_labels(
                    rows.target, rows.source, encoder.label_type, encoder.na_classes
                )
                dataset = replace(dataset, y=y, non_numeric_label=bad_cell)
        if rows.weight:
            with nullcontext() if need_target or rows.source.weight else suppress(InputError):
                dataset = replace(dataset, sample_weight=read_weights(rows.weight))
        return replace(dataset, offset=read_offsets(rows.offset) if rows.offset else self.offsets)


def parse(part: Part, encoder: Encoder | None = None, *, n_threads: int | None = None) -> Parsed:
    """Read a part. An encoder that is already known says which columns and limits apply."""
    from raysolve.data.encoding.positional_rows import PositionalRows

    n_threads = n_threads or available_cores()
    if part.layout.format == "svmlight":
        from raysolve.data.formats.svmlight import parse_svmlight

        matrix = parse_svmlight(part, encoder, n_threads)
        return Parsed.of(PositionalRows(part.source, part.name, *matrix), encoder)
    if part.layout.format in ("npz", "npy", "mtx"):
        from raysolve.data.formats.labelled_matrix import parse_matrix

        return Parsed.of(
            PositionalRows(part.source, part.name, *parse_matrix(part, encoder)), encoder
        )
    from raysolve.data.encoding.table_rows import parse_table

    return Parsed.of(parse_table(part, encoder, n_threads), encoder)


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


def survey_of_batches(surveys: Iterable[Survey]) -> Survey | None:
    """`join_surveys`, holding only a few at a time. Those that it joins are of similar size."""
    found: list[Survey] = []
    for count, survey in enumerate(surveys, 1):
        found.append(survey)
        while count % _SURVEYS_AT_ONCE == 0:
            found[-_SURVEYS_AT_ONCE:] = [join_surveys(found[-_SURVEYS_AT_ONCE:])]
            count //= _SURVEYS_AT_ONCE
    return join_surveys(found) if found[1:] else next(iter(found), None)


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
    from raysolve.data.encoding.labels import classes_like_na, merge_labels
    from raysolve.data.encoding.positional_rows import IndexSurvey, fit_index_encoder

    surveys = [survey for survey in surveys if survey.n_rows]
    if not surveys:
        raise source.no_rows()
    labelled = [survey.labels for survey in surveys if survey.labels]
    label_type, labels = merge_labels(labelled) if labelled else (None, None)
    features = [survey.features for survey in surveys]
    fit = fit_index_encoder if isinstance(features[0], IndexSurvey) else fit_table_encoder
    na_classes = classes_like_na(labelled) if label_type == "text" else None
    encoder = replace(fit(source, features, label_type), na_classes=na_classes)
    return Summary(encoder, labels, sum(survey.n_rows for survey in surveys))


def warn_of_training(
    source: Source, encoder: Encoder | None, repairs: Repairs, n_rows: int
) -> None:
    """Tell what reading assumed, and which columns hardly gave the features that were meant."""
    replace(repairs, n_with_unseen=0).warn(source.name)  # any such rows were held out at random
    if isinstance(encoder, TableEncoder):
        from raysolve.data.encoding.cautions import cautions

        for caution in cautions(source, encoder, n_rows):
            warn_of_data(f"{source.name}: {caution}")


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
