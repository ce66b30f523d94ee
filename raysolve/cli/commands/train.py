"""`raysolve train`"""

import time
from typing import Annotated, Any

import typer

from raysolve.api.solve import open_session
from raysolve.api.validation import Validation
from raysolve.cli.commands import inputs
from raysolve.cli.commands.features import names_columns
from raysolve.cli.commands.inputs import LabelledData
from raysolve.cli.commands.outputs import checked_model_path, tensorboard_command
from raysolve.cli.display.choice import showing_progress
from raysolve.cli.display.progress import ProgressDisplay
from raysolve.cli.display.summaries import fit_fields, fit_rows, metric_rows
from raysolve.cli.display.terminal import counted, emit_json, emit_table, say, stdout_reserved
from raysolve.cli.options.flags import DEFAULTS, Json, Quiet, gather, with_flags
from raysolve.cli.options.panels import (
    CLUSTER,
    COLUMNS,
    CORES,
    FEATURES,
    FILES,
    METHOD,
    OBJECTIVE,
    OUTPUTS,
    VALIDATION,
)
from raysolve.cli.options.values import Options
from raysolve.errors import ClusterError, InputError
from raysolve.model.result import Result
from raysolve.uris import redacted

Inputs = Annotated[
    list[str],
    typer.Argument(metavar="DATA...|CONFIG.yaml", help="Files, folders or globs, or a config."),
]


@with_flags(
    OUTPUTS,
    COLUMNS,
    FEATURES,
    OBJECTIVE,
    METHOD,
    VALIDATION,
    CORES,
    CLUSTER,
    FILES,
)
def train(paths: Inputs, json: Json = False, quiet: Quiet = False, **flags: Any) -> None:
    """Fit a model and save it.

    Each flag below is also a key of the config, which it overrides.
    """
    started = time.perf_counter()
    options = inputs.with_workers(gather(paths, flags))
    inputs.check_before_reading(options)
    _check_validation(options)
    model = checked_model_path(paths, options)

    loss = inputs.loss_of(options)
    tol = DEFAULTS["tol"] if options.tol is None else options.tol
    with showing_progress(tol, loss.metric, quiet) as progress, stdout_reserved():
        rows, held_out = _rows(options, progress)
        result, validation, scores = _fit(options, rows, held_out, progress)
    result.save(model)
    model = redacted(model)

    if validation and not rows.encoder:
        source = held_out.X if held_out else rows.X
        inputs.report_repairs(validation.repairs, source.name, result._reader)
    seconds = time.perf_counter() - started
    if json:
        log_dir = options.log_dir and redacted(options.log_dir)
        run = {"validation": scores, "seconds": seconds, "model": model, "log_dir": log_dir}
        emit_json(fit_fields(result) | run)
        return
    lines = [*fit_rows(result), ("Time", f"{seconds:.1f} s")]
    lines += [*metric_rows(scores or {}, "held-out "), ("Model", model)]
    if options.log_dir:
        lines.append(("TensorBoard", tensorboard_command(options.log_dir)))
    emit_table(lines)


def _check_validation(options: Options) -> None:
    if options.validation and options.validation_fraction:
        raise InputError("give validation or validation_fraction, and set the other to none")
    for name in ("validation_target", "validation_offset"):
        if getattr(options, name) and not options.validation:
            raise InputError(f"{name} needs validation")
    if options.early_stopping and not (options.validation or options.validation_fraction):
        raise InputError("early_stopping needs validation or validation_fraction")


def _rows(options: Options, progress: ProgressDisplay) -> tuple[LabelledData, LabelledData | None]:
    """The rows to fit, and those held out. Workers read the files themselves where they can."""
    validation = inputs.unread_validation(options) if options.validation else None
    from_files = options.sample_weight or inputs.is_vector_file(options.offset)
    split_here = options.validation_fraction and from_files
    if options.n_workers and not split_here and not names_columns(options):
        return inputs.unread_rows(options), validation
    progress.stage(f"Reading {inputs.source_of(options).name}")
    if options.validation_fraction:
        return inputs.load_split_rows(options, options.validation_fraction)
    rows = inputs.load_rows(options)
    if validation and rows.encoder:
        return rows, inputs.load_held_out(validation, rows.encoder, inputs.loss_of(options))
    return rows, None


def _fit(
    options: Options, rows: LabelledData, held_out: LabelledData | None, progress: ProgressDisplay
) -> tuple[Result, Validation | None, dict[str, float] | None]:
    """The model, and the rows that were held out with its scores on them."""
    given = options.given(CORES, VALIDATION, OUTPUTS)
    arguments = inputs.fit_arguments(options, rows)
    arguments |= {name: value for name, value in given.items() if name in DEFAULTS}
    arguments["validation"] = (held_out.X, *held_out.values) if held_out else None
    if rows.encoder:
        arguments["validation_fraction"] = None  # they have been split already
        shape = f"{counted(len(rows.y), 'row')} of {counted(rows.X.shape[1], 'feature')}"
        stage = f"Starting Ray workers on {shape}" if options.n_workers else f"Fitting {shape}"
    else:
        stage = f"Starting Ray workers, which read {rows.X.name}"
    progress.stage(f"{stage} (a first fit compiles)")
    with open_session(rows.named, rows.y, callback=progress.epoch, **arguments) as session:
        result, validation = session.fit(), session.validation
        try:
            scores = validation.measure(result.coef, result.intercept) if validation else None
        except ClusterError as error:  # the model is worth more than its scores
            say(f"The held-out rows could not be scored: {error}")
            scores = None
    return result, validation, scores
