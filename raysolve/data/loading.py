"""Loading: parse each part, agree on an encoder, encode each part.

One machine and a cluster take the same steps. The readers are imported on first use, so that
a fit on arrays never waits for pyarrow.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from raysolve.data.dataset import Dataset, concatenate
from raysolve.data.encoder import Encoder, TableEncoder
from raysolve.data.files import find_file
from raysolve.data.matrices import as_vector, matrix_of, npz_entry, vector_of
from raysolve.data.names import listed, require_names
from raysolve.data.parts import Part, split
from raysolve.data.source import Source
from raysolve.data.surveys import Summary, Survey
from raysolve.errors import InputError
from raysolve.threads import available_cores

if TYPE_CHECKING:
    from raysolve.data.cells import Cells
    from raysolve.data.indexed import IndexedRows
    from raysolve.data.tables import TableRows


@dataclass(frozen=True, eq=False)
class Parsed:
    """A part in memory. Keeping it from `survey` to `encode` saves reading it twice."""

    rows: "IndexedRows | TableRows"

    def survey(self) -> Survey:
        from raysolve.data.labels import survey_labels

        rows = self.rows
        rows.check_declared()
        labels = survey_labels(rows.target) if rows.target else None
        return Survey(rows.name, rows.n_rows, labels, rows.survey())

    def encode(self, encoder: Encoder, *, need_target: bool = True) -> Dataset:
        """Without `need_target`, labels and weights that are absent or unfit come as None."""
        from raysolve.data.labels import read_labels, read_weights

        rows = self.rows
        if need_target:
            self.require_target(encoder)
        dataset = rows.encode(encoder)
        try:
            if rows.weight:
                dataset = replace(dataset, sample_weight=read_weights(rows.weight))
            if rows.target:
                y, stray = read_labels(rows.target, encoder.label_type)
                dataset = replace(dataset, y=y, stray_label=stray)
        except InputError:
            # Rows that await a prediction often have an empty target, or a placeholder.
            if need_target or rows.source.target or rows.source.weight:
                raise
        return dataset

    def require_target(self, encoder: Encoder | None) -> None:
        rows = self.rows
        columns = getattr(rows, "columns", None)
        if columns is not None:
            stored = encoder.target if isinstance(encoder, TableEncoder) else None
            target = rows.source.target or stored
            if target is None:
                raise InputError(f"{rows.name}: name the target, one of {listed(columns)}")
            if not rows.target:
                require_names([target], set(columns) - {target}, rows.name)
        if not rows.target:
            advice = "Start each row with its label, or for a matrix give their file as target."
            raise InputError(f"{rows.name} has no labels. {advice}")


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
            parts[0].require_target(None)
        encoder = merge_surveys(source, [part.survey() for part in parts]).encoder
    datasets = []
    while parts:
        datasets.append(parts.pop(0).encode(encoder, need_target=need_target))
    return concatenate(datasets)


def parse(part: Part, encoder: Encoder | None = None, *, n_threads: int | None = None) -> Parsed:
    """Read a part. An encoder that is already known says which columns and limits apply."""
    n_threads = n_threads or available_cores()
    if part.layout.format == "svmlight":
        from raysolve.data.svmlight import parse_svmlight

        return Parsed(parse_svmlight(part, encoder, n_threads))
    if part.layout.format in ("npz", "npy", "mtx"):
        return Parsed(_parse_matrix(part, encoder))
    from raysolve.data.tables import parse_table

    return Parsed(parse_table(part, encoder, n_threads))


def survey(part: Part, *, n_threads: int | None = None) -> Survey:
    return parse(part, n_threads=n_threads).survey()


def merge_surveys(source: Source, surveys: Sequence[Survey]) -> Summary:
    """What all parts must agree on, from their surveys in the order of `split`."""
    from raysolve.data.indexed import IndexSurvey, fit_index_encoder
    from raysolve.data.labels import merge_labels
    from raysolve.data.table_fitting import fit_table_encoder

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


def _parse_matrix(part: Part, encoder: Encoder | None) -> "IndexedRows":
    from raysolve.data.indexed import IndexedRows

    assert part.file
    source = part.source
    X = matrix_of(
        part.file, part.layout, max(source.max_features, encoder.n_features if encoder else 0)
    )
    target = _beside_matrix(part, source.target, "y", "the target", X.shape[0])
    weight = _beside_matrix(part, source.weight, "sample_weight", "the weights", X.shape[0])
    return IndexedRows(source, part.name, X, target, weight)


def _beside_matrix(
    part: Part, given: str | None, default: str, what: str, n_rows: int
) -> "Cells | None":
    """A value for each row: an entry of the matrix's .npz file, or a file of its own."""
    from raysolve.data.labels import label_cells

    assert part.file
    entry = npz_entry(part.file, given or default) if part.layout.format == "npz" else None
    if entry is not None:
        name, vector = part.name, as_vector(entry, f"{part.name}: {what}")
    elif given is None:
        return None
    else:
        name, vector = given, vector_of(find_file(given, part.source.folder))
    if len(vector) != n_rows:
        raise InputError(f"{part.name} has {n_rows} rows, but there are {len(vector)} in {what}")
    return label_cells(vector, name, what)
