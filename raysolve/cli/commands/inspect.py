"""`raysolve inspect`"""

import zipfile
from dataclasses import asdict
from typing import Annotated, Any

import numpy as np
import typer

from raysolve.api.inspect import inspect as inspect_problem
from raysolve.cli.commands import inputs
from raysolve.cli.commands.features import feature_arguments
from raysolve.cli.commands.predict import label_text
from raysolve.cli.display.summaries import column_fields, column_rows, fit_fields, fit_rows
from raysolve.cli.display.terminal import counted, emit, emit_json, emit_table, shown
from raysolve.cli.options.flags import Json, flag_name, flag_values, gather, with_flags
from raysolve.cli.options.panels import (
    COLUMNS,
    CORES,
    FEATURES,
    FILES,
    OBJECTIVE,
)
from raysolve.cli.options.values import Options
from raysolve.data.storage import locate
from raysolve.errors import InputError, StorageError
from raysolve.model.result import Result, load

Inputs = Annotated[
    list[str], typer.Argument(metavar="DATA...|CONFIG.yaml|MODEL", help="What to describe.")
]
Top = Annotated[int, typer.Option(min=0, metavar="N", help="How many coefficients to list.")]


@with_flags(COLUMNS, FEATURES, OBJECTIVE, CORES, FILES, without=["loss_width", "n_workers"])
def inspect(paths: Inputs, top: Top = 20, json: Json = False, **flags: Any) -> None:
    """Describe a problem before fitting it, or a model's settings and largest coefficients."""
    if not _is_model(paths[0]):
        _inspect_data(gather(paths, flags), json)
    elif extra := [*paths[1:], *map(flag_name, flag_values(flags))]:
        raise InputError(f"{paths[0]} is a model, so {extra[0]} does not apply")
    else:
        _inspect_model(load(paths[0]), top, json)


def _is_model(path: str) -> bool:
    place = locate(path)
    try:
        with place.open() as file, zipfile.ZipFile(file) as archive:
            return "header.json" in archive.namelist()
    except StorageError:
        raise
    except (OSError, ValueError, NotImplementedError, zipfile.BadZipFile):
        return place.name.endswith(".model")  # `load` will say what is wrong with it


def _inspect_data(options: Options, json: bool) -> None:
    rows = inputs.load_rows(options)
    arguments = options.given(OBJECTIVE) | feature_arguments(options, rows.encoder)
    arguments |= rows.arguments | inputs.label_limit(options) | {"n_threads": options.n_threads}
    arguments.pop("loss_width", None)
    found = inspect_problem(rows.X, rows.y, **arguments)
    assert rows.encoder
    if json:
        emit_json(asdict(found) | {"columns": column_fields(rows.encoder)})
        return
    lengths = f"{found.shortest_row:,} to {found.longest_row:,}, mean {found.mean_row:,.1f}"
    condition = shown(found.condition_number) if found.condition_number else "none without L2"
    steps = ", ".join(f"{name} {step:.3g}" for name, step in found.theory_steps.items())
    emit_table(
        [
            ("Rows (n)", shown(found.n_samples)),
            ("Features (p)", shown(found.n_features)),
            *column_rows(rows.encoder),
            ("Entries", shown(found.n_entries)),
            ("Density", f"{found.density:.3g}"),
            ("Row length", lengths),
            ("Smoothness (L)", shown(found.smoothness)),
            ("Condition number", condition),
            ("Sparsity (Delta)", shown(found.sparsity)),
            ("Overlap limit", f"{found.overlap_limit:.3g} (theory promises linear speedup below)"),
            ("Theory's steps", steps),
            ("Auto chooses", f"{found.solver} on {counted(found.n_threads, 'thread')}"),
            ("Because", found.reason),
        ]
    )


def _inspect_model(result: Result, top: int, json: bool) -> None:
    coef = result.coef.reshape(result.n_features, -1)
    sizes = np.abs(coef).max(axis=1)
    used = np.flatnonzero(sizes)
    largest = used[np.argsort(-sizes[used], kind="stable")[:top]]
    names = result.feature_names(largest)
    if json:
        listed = [
            {"index": int(index), "feature": name, "coef": result.coef[index].tolist()}
            for index, name in zip(largest, names, strict=True)
        ]
        intercept = np.asarray(result.intercept).tolist()
        emit_json(fit_fields(result) | {"intercept": intercept, "coefficients": listed})
        return

    labels = [] if result.classes is None else list(map(label_text, result.classes.tolist()))
    rows = fit_rows(result)
    if labels:
        hint = f" (a positive coefficient favours {labels[1]})" if result.coef.ndim == 1 else ""
        rows.append(("Labels", ", ".join(labels) + hint))
    emit_table(rows)
    emit(["", "Settings"])
    settings = result.settings.items()
    emit_table(("", name, _setting(value)) for name, value in settings if value is not None)
    emit(["", "Largest coefficients"])
    values = [np.atleast_1d(result.intercept), *coef[largest]]
    table = [
        ["", *(f"{value:+.6g}" for value in row), name]
        for row, name in zip(values, ["(intercept)", *names], strict=True)
    ]
    emit_table([["", *labels, ""], *table] if result.coef.ndim == 2 else table)


def _setting(value: Any) -> str:
    """As a flag would take it."""
    return str(value).lower()
