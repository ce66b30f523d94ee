"""A matrix file as data to fit, with the labels, weights and offsets that go with it."""

from collections.abc import Callable
from typing import Any, NamedTuple

from raysolve.data.encoder import Encoder
from raysolve.data.formats.matrix_files import as_vector, matrix_of, npz_entry, vector_cells
from raysolve.data.formats.part import Part
from raysolve.data.formats.raw_column import RawColumn, label_cells
from raysolve.data.messages import Place
from raysolve.data.storage.finding import find_file
from raysolve.errors import InputError


class LabelledMatrix(NamedTuple):
    X: Any
    target: RawColumn | None
    weight: RawColumn | None = None
    locate: Callable[[int], Place] | None = None  # from a row; of svmlight only
    offset: RawColumn | None = None


def parse_matrix(part: Part, encoder: Encoder | None) -> LabelledMatrix:
    assert part.file
    source = part.source
    max_features = max(source.max_features, encoder.n_features if encoder else 0)
    X = matrix_of(part.file, part.layout, max_features)
    target = _per_row(part, source.target, "y", "the target", X.shape[0])
    weight = _per_row(part, source.weight, "sample_weight", "the weights", X.shape[0])
    offset = _per_row(part, source.offset, None, "the offsets", X.shape[0])
    return LabelledMatrix(X, target, weight, offset=offset)


def _per_row(
    part: Part, given: str | None, default: str | None, what: str, n_rows: int
) -> RawColumn | None:
    """A value for each row: an entry of the matrix's .npz file, or a file of its own."""
    assert part.file
    name = given or default
    entry = npz_entry(part.file, name) if name and part.layout.format == "npz" else None
    if entry is not None:
        cells = label_cells(as_vector(entry, f"{part.name}: {what}"), part.name, what)
    elif given is None:
        return None
    elif not part.is_only_file:
        raise InputError(f"{part.name} has no entry {given!r}, as each of several matrices must")
    else:
        cells = vector_cells(find_file(given, part.source.folder), what)
    if len(cells.raw) != n_rows:
        raise InputError(f"{part.name} has {n_rows} rows, but {len(cells.raw)} are in {what}")
    return cells
