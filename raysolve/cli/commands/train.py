"""`raysolve train`"""

import time
from typing import Annotated, Any

import typer

from raysolve.api.solve import open_session
from raysolve.api.validation import Validation
from raysolve.cli.commands import fitting, inputs
from raysolve.cli.commands.inputs import LabelledData
from raysolve.cli.commands.outputs import checked_model_path, tensorboard_command
from raysolve.cli.display.choice import showing_progress
from raysolve.cli.display.progress import ProgressDisplay
from raysolve.cli.display.summaries import fit_fields, fit_rows, metric_rows
from raysolve.cli.display.terminal import emit_json, emit_table, say, stdout_reserved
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
from raysolve.errors import ClusterError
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
    fitting.check_validation(options)
    model = checked_model_path(paths, options)

    loss = inputs.loss_of(options)
    tol = DEFAULTS["tol"] if options.tol is None else options.tol
    with showing_progress(tol, loss.metric, quiet) as progress, stdout_reserved():
        rows, held_out = fitting.split_rows(options, progress)
        result, validation, scores = _fit(options, rows, held_out, progress)
    result.save(model)
    model = redacted(model)

    fitting.report_late_repairs(rows, held_out, validation, result)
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


def _fit(
    options: Options, rows: LabelledData, held_out: LabelledData | None, progress: ProgressDisplay
) -> tuple[Result, Validation | None, dict[str, float] | None]:
    """The model, and the rows that were held out with its scores on them."""
    arguments = fitting.arguments_for(options, rows, held_out)
    arguments |= {name: value for name, value in options.given(OUTPUTS).items() if name in DEFAULTS}
    arguments["early_stopping"] = options.early_stopping
    progress.stage(fitting.first_stage(options, rows))
    with open_session(rows.named, rows.y, callback=progress.epoch, **arguments) as session:
        result, validation = session.fit(), session.validation
        try:
            model = result.coef, result.intercept
            scores = validation.evaluate(*model).metrics if validation else None
        except ClusterError as error:  # the model is worth more than its scores
            say(f"The held-out rows could not be scored: {error}")
            scores = None
    return result, validation, scores
