"""`raysolve predict` and `raysolve evaluate`"""

import re
from collections.abc import Callable, Iterable
from typing import Annotated, Any

import numpy as np
import typer

from raysolve import data
from raysolve.cli.commands.inputs import load_held_out, report_repairs
from raysolve.cli.display.summaries import metric_rows
from raysolve.cli.display.terminal import emit, emit_json, emit_table, printable, say, shown
from raysolve.cli.options.flags import Json, flag_values, with_flags
from raysolve.cli.options.panels import (
    COLUMNS,
    FILES,
)
from raysolve.jit.compiler import Array
from raysolve.losses import LOSSES
from raysolve.model.result import Result, load

Model = Annotated[str, typer.Argument(metavar="MODEL", help="A file that `train` wrote.")]
Data = Annotated[list[str], typer.Argument(metavar="DATA...", help="Files, folders or globs.")]
Proba = Annotated[
    bool,
    typer.Option(
        "--proba",
        help="Print the probability of the greater label; with more than two labels, of each.",
    ),
]

_ROWS_AT_ONCE = 2**16


@with_flags(COLUMNS, FILES, without=["weight"])
def predict(model: Model, paths: Data, proba: Proba = False, **flags: Any) -> None:
    """Print a prediction for each row, one to a line."""
    result, source = load(model), _source(paths, flags)
    dataset = data.load(source, result._reader, need_target=False)
    values, spell = _probabilities(result, dataset.X) if proba else _answers(result, dataset.X)
    report_repairs(dataset, source)
    for start in range(0, len(values), _ROWS_AT_ONCE):
        emit(map(spell, values[start : start + _ROWS_AT_ONCE].tolist()))


@with_flags(COLUMNS, FILES)
def evaluate(model: Model, paths: Data, json: Json = False, **flags: Any) -> None:
    """Score a model on labelled data."""
    result = load(model)
    rows = load_held_out(_source(paths, flags), result._reader, LOSSES[result.loss])
    metrics = result.evaluate(rows.X, rows.y, rows.sample_weight)
    if json:
        emit_json({"n_samples": len(rows.y), **metrics})
    else:
        emit_table([("Rows", shown(len(rows.y))), *metric_rows(metrics)])


def label_text(label: Any) -> str:
    """A label as one CSV cell, on one line."""
    if isinstance(label, float):
        return repr(label).removesuffix(".0")
    text = data.spreadsheet_safe(printable(str(label)))
    return '"' + text.replace('"', '""') + '"' if re.search('[,;"]', text) else text


def _source(paths: list[str], flags: dict[str, Any]) -> data.Source:
    given = {name: value for name, value in flag_values(flags).items() if value is not None}
    return data.read(paths, **given)


def _answers(result: Result, X: Any) -> tuple[Array, Callable[[Any], str]]:
    if result.classes is None:
        return result.predict(X), repr
    texts = {label: label_text(label) for label in result.classes.tolist()}
    return result.predict(X), texts.__getitem__


def _probabilities(result: Result, X: Any) -> tuple[Array, Callable[[Any], str]]:
    probabilities = result.predict_proba(X)
    labels = list(map(label_text, np.asarray(result.classes).tolist()))
    if len(labels) == 2:
        probabilities, labels = probabilities[:, 1:], labels[1:]
    say(f"Each line is the probability of: {', '.join(labels)}")
    return probabilities, _joined


def _joined(numbers: Iterable[float]) -> str:
    return ",".join(map(repr, numbers))
