"""Targets, sample weights and offsets, from any format."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from raysolve.checks import too_long_for_a_label
from raysolve.data.encoder import LABEL_DTYPES, LabelType
from raysolve.data.encoding.missing_labels import (
    NA_IS_MISSING,
    NEEDS_LABEL,
    NaSurvey,
    missing_na,
    na_classes,
)
from raysolve.data.formats.number_syntax import MISSING, NUMBERS, CellType
from raysolve.data.formats.raw_column import MAX_DISTINCT, Profile, RawColumn
from raysolve.data.messages import BadCell
from raysolve.data.source import Source
from raysolve.errors import InputError
from raysolve.jit.compiler import Array

_EXACT_DIGITS = 15


@dataclass(frozen=True)
class LabelSurvey:
    profile: Profile
    # The distinct labels both ways, as the other parts have a say. None if there are many.
    numbers: Array | None
    texts: Array | None
    na: NaSurvey
    keeps_na: bool


def survey_labels(cells: RawColumn, source: Source) -> LabelSurvey:
    numbers = _integers(cells) if pa.types.is_integer(cells.values.type) else cells.lenient_numbers
    distinct = pc.unique(numbers[: 4 * MAX_DISTINCT])
    if len(distinct) <= MAX_DISTINCT < len(numbers):
        distinct = pc.unique(numbers)
    few = len(distinct) <= MAX_DISTINCT
    has_texts = few if cells.has_numeric_type else cells.has_few_texts
    return LabelSurvey(
        cells.profile,
        distinct.to_numpy() if few else None,
        _texts(cells, source) if has_texts else None,
        NaSurvey.of(cells),
        source.missing_labels == "keep",
    )


def join_label_surveys(surveys: Sequence[LabelSurvey]) -> LabelSurvey:
    return LabelSurvey(
        Profile.merged([survey.profile for survey in surveys]),
        _union([survey.numbers for survey in surveys]),
        _union([survey.texts for survey in surveys]),
        NaSurvey.joined([survey.na for survey in surveys]),
        surveys[0].keeps_na,
    )


def merge_labels(surveys: Sequence[LabelSurvey]) -> tuple[LabelType, Array | None]:
    """The type of the labels, and the distinct ones in order unless there are many."""
    whole = join_label_surveys(surveys)
    label_type = type_of_labels(whole.profile, whole.keeps_na)
    distinct = whole.texts if label_type == "text" else whole.numbers
    if distinct is None:
        return label_type, None
    if label_type == "text":
        return label_type, distinct[distinct != ""]
    return label_type, distinct[np.isfinite(distinct)].astype(LABEL_DTYPES[label_type])


def classes_like_na(surveys: Sequence[LabelSurvey]) -> tuple[str, ...] | None:
    """Of labels that are text. A bare NA that is no class is refused here."""
    whole = join_label_surveys(surveys)
    labels = [] if whole.texts is None else list(filter(None, whole.texts.tolist()))
    classes = na_classes(whole.na, labels, whole.keeps_na)
    return None if whole.texts is None else classes


def type_of_labels(profile: Profile, keeps_na: bool) -> LabelType:
    if profile.typed_text or profile.is_padded_code or (keeps_na and profile.absent):
        return "text"
    if profile.only(CellType.INTEGER, CellType.PADDED, *MISSING):
        return "integer" if max(profile.widths, default=0) <= _EXACT_DIGITS else "text"
    if profile.only(*NUMBERS, *MISSING):
        return "float"
    return "boolean" if profile.only(CellType.BOOLEAN, *MISSING) else "text"


def read_labels(
    cells: RawColumn,
    source: Source,
    label_type: LabelType | None,
    na_classes: Collection[str] | None = None,
) -> tuple[Array, BadCell | None]:
    """The labels as the type that the model knows, and the first that is not a number."""
    keeps_na = source.missing_labels == "keep"
    label_type = label_type or type_of_labels(cells.profile, keeps_na)
    if label_type == "text":
        labels = _texts(cells, source)[cells.codes]
        cells.refuse(labels == "", NEEDS_LABEL)
        if na_classes is not None and not keeps_na:
            cells.refuse(missing_na(cells, na_classes), NA_IS_MISSING)
        return labels, cells.profile.non_number or cells.profile.absent
    numbers = cells.numbers()
    cells.refuse(np.isnan(numbers), NEEDS_LABEL)
    if label_type == "boolean":
        cells.refuse((numbers != 0) & (numbers != 1), "is neither true nor false")
        return numbers.astype(bool), None
    if label_type == "integer":
        if pa.types.is_integer(cells.values.type):
            return _integers(cells), None
        if ((numbers == np.rint(numbers)) & (abs(numbers) <= 2**53)).all():
            return numbers.astype(np.int64), None
    return numbers, None


def read_weights(cells: RawColumn) -> Array:
    weights = cells.numbers()
    cells.refuse(~(weights >= 0), "is not a weight, which is a number from 0 up")
    return weights


def read_offsets(cells: RawColumn) -> Array:
    offsets = cells.numbers()
    cells.refuse(np.isnan(offsets), "is missing. Every row needs an offset.")
    cells.refuse(np.abs(offsets) > 1e150, "is too large for an offset")
    return offsets


def _union(sets: Sequence[Array | None]) -> Array | None:
    known = [labels for labels in sets if labels is not None]
    if len(known) < len(sets):
        return None
    distinct = np.unique(np.concatenate(known))
    return distinct if len(distinct) <= MAX_DISTINCT else None


def _integers(cells: RawColumn) -> Array:
    try:
        return cells.values.cast(pa.int64()).drop_null().to_numpy()
    except pa.ArrowInvalid:
        raise InputError(f"{cells.name} holds integers past 2**63. Store them as text.") from None


def _texts(cells: RawColumn, source: Source) -> Array:
    """The distinct labels. In numpy, every one takes the room of the longest."""
    lengths = pc.utf8_length(cells.texts).to_numpy()
    if not cells.has_numeric_type and (too_long := lengths > source.max_label_length).any():
        rows = too_long[cells.codes]
        length = int(lengths[cells.codes[rows.argmax()]])
        cells.refuse(rows, too_long_for_a_label(length, source.max_label_length))
    return np.array(cells.texts.to_pylist(), dtype=str)
