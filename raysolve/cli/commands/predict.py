"""`raysolve predict` and `raysolve evaluate`"""

import re
from collections.abc import Iterator
from typing import Annotated, Any

import numpy as np
import typer

from raysolve import data
from raysolve.cli.commands.inputs import offset_of, report_repairs, with_workers
from raysolve.cli.display.summaries import metric_rows
from raysolve.cli.display.terminal import (
    counted,
    emit,
    emit_json,
    emit_table,
    printable,
    say,
    shown,
    stdout_reserved,
)
from raysolve.cli.options.flags import Json, flag_values, with_flags
from raysolve.cli.options.panels import CLUSTER, COLUMNS, CORES, FILES
from raysolve.cli.options.values import Options, checked
from raysolve.cluster.options import ClusterOptions
from raysolve.errors import InputError
from raysolve.model.predictor import Columns
from raysolve.model.result import Result, load
from raysolve.model.scoring import LocalScorer, Scorer

Model = Annotated[str, typer.Argument(metavar="MODEL", help="A file that `train` wrote.")]
Data = Annotated[list[str], typer.Argument(metavar="DATA...", help="Files, folders or globs.")]
Proba = Annotated[
    bool,
    typer.Option(
        "--proba",
        help="Print the probability of the greater label; with more than two labels, of each.",
    ),
]
Output = Annotated[
    str | None,
    typer.Option(
        "--output",
        "-o",
        metavar="FOLDER",
        help="Write Parquet files to this new folder or URI, instead of printing.",
    ),
]
Keep = Annotated[
    list[str] | None,
    typer.Option("--keep", metavar="NAMES", help="Columns to put before the predictions."),
]

_ROWS_AT_ONCE = 2**16


@with_flags(
    COLUMNS, CORES, CLUSTER, FILES, without=["weight", "missing_labels", "max_label_length"]
)
def predict(
    model: Model,
    paths: Data,
    proba: Proba = False,
    output: Output = None,
    keep: Keep = None,
    **flags: Any,
) -> None:
    """Print a prediction for each row, one to a line, or write them as Parquet."""
    result = load(model)
    names = [name for text in keep or () for name in checked("drop", text, "--keep")]
    columns = Columns("probability" if proba else "prediction", data.column_list(names))
    result._predictor.check(columns)
    scorer = _scorer(result, paths, flags)
    if output is not None:
        with stdout_reserved():
            files = scorer.write(columns, output)
        say(f"Wrote {counted(len(files), 'file')} in {files[0].rpartition('/')[0]}")
    elif isinstance(scorer, LocalScorer):
        _print(result, scorer.tables(columns), columns)
    else:
        raise InputError("workers write their predictions themselves, so give --output FOLDER")
    _report(scorer, result)


@with_flags(COLUMNS, CORES, CLUSTER, FILES)
def evaluate(model: Model, paths: Data, json: Json = False, **flags: Any) -> None:
    """Score a model on labelled data."""
    result = load(model)
    scorer = _scorer(result, paths, flags)
    with stdout_reserved():
        n_rows, metrics, _ = scorer.evaluate()
    _report(scorer, result)
    if json:
        emit_json({"n_samples": n_rows, **metrics})
    else:
        emit_table([("Rows", shown(n_rows)), *metric_rows(metrics)])


def label_text(label: Any) -> str:
    """A label as one CSV cell, on one line."""
    if isinstance(label, float):
        return repr(label).removesuffix(".0")
    text = data.spreadsheet_safe(printable(str(label)))
    return '"' + text.replace('"', '""') + '"' if re.search('[,;"]', text) else text


def _report(scorer: Scorer, result: Result) -> None:
    report_repairs(scorer.repairs, scorer.source.name, result._reader)
    scorer.repairs.warn(scorer.source.name)


def _scorer(result: Result, paths: list[str], flags: dict[str, Any]) -> Scorer:
    options = with_workers(Options.model_construct(**flag_values(flags)))
    column, offset = offset_of(options.offset, getattr(result._reader, "offset_column", None))
    reading: dict[str, Any] = options.given(FILES, COLUMNS) | {"offset": column}
    source = data.read(paths, **reading)
    cluster = ClusterOptions(**options.given(CLUSTER))
    return result._scorer(source, offset, cluster=cluster, **options.given(CORES))


def _print(result: Result, tables: Iterator[Any], columns: Columns) -> None:
    labels = {} if result.classes is None else {k: label_text(k) for k in result.classes.tolist()}
    n_kept, proba = len(columns.keep), columns.kind == "probability"
    outcomes = list(labels.values()) or ["failure", "success"]
    skipped = int(proba and len(outcomes) == 2)  # the other's probability says it all
    spell = repr if proba or not labels else labels.__getitem__
    for index, table in enumerate(tables):
        if proba and not index:
            say(f"Each line is the probability of: {', '.join(outcomes[skipped:])}")
        for batch in table.to_batches(_ROWS_AT_ONCE):
            kept = [map(_kept_text, each.to_pylist()) for each in batch.columns[:n_kept]]
            answers = batch.columns[n_kept + skipped :]
            cells = [map(spell, np.asarray(each).tolist()) for each in answers]
            emit(map(",".join, zip(*kept, *cells, strict=True)))


def _kept_text(value: Any) -> str:
    return "" if value is None else label_text(value)
