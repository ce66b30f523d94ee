"""What `train` and `path` share: the rows to fit and to hold out, and the arguments for them."""

from typing import Any

from raysolve.api.validation import Validation
from raysolve.cli.commands import inputs
from raysolve.cli.commands.features import names_columns
from raysolve.cli.commands.inputs import LabelledData
from raysolve.cli.display.progress import ProgressDisplay
from raysolve.cli.display.terminal import counted
from raysolve.cli.options.panels import CORES
from raysolve.cli.options.values import Options
from raysolve.errors import InputError
from raysolve.model.result import Result


def check_validation(options: Options) -> None:
    if options.validation and options.validation_fraction:
        raise InputError("give validation or validation_fraction, and set the other to none")
    for name in ("validation_target", "validation_offset"):
        if getattr(options, name) and not options.validation:
            raise InputError(f"{name} needs validation")
    if options.early_stopping and not (options.validation or options.validation_fraction):
        raise InputError("early_stopping needs validation or validation_fraction")


def split_rows(
    options: Options, progress: ProgressDisplay, in_memory: bool = False
) -> tuple[LabelledData, LabelledData | None]:
    """The rows to fit, and those held out. Workers read the files themselves where they can."""
    validation = inputs.unread_validation(options) if options.validation else None
    from_files = options.sample_weight or inputs.is_vector_file(options.offset)
    split_here = options.validation_fraction and from_files
    if options.n_workers and not (in_memory or split_here or names_columns(options)):
        return inputs.unread_rows(options), validation
    progress.stage(f"Reading {inputs.source_of(options).name}")
    if options.validation_fraction:
        return inputs.load_split_rows(options, options.validation_fraction)
    rows = inputs.load_rows(options)
    if validation and rows.encoder:
        return rows, inputs.load_held_out(validation, rows.encoder, inputs.loss_of(options))
    return rows, None


def arguments_for(
    options: Options, rows: LabelledData, held_out: LabelledData | None
) -> dict[str, Any]:
    arguments = inputs.fit_arguments(options, rows) | options.given(CORES)
    arguments["validation"] = (held_out.X, *held_out.values) if held_out else None
    if not rows.encoder:  # otherwise they have been split already
        arguments["validation_fraction"] = options.validation_fraction
    return arguments


def first_stage(options: Options, rows: LabelledData) -> str:
    if rows.encoder:
        shape = f"{counted(len(rows.y), 'row')} of {counted(rows.X.shape[1], 'feature')}"
        stage = f"Starting Ray workers on {shape}" if options.n_workers else f"Fitting {shape}"
    else:
        stage = f"Starting Ray workers, which read {rows.X.name}"
    return f"{stage} (a first fit compiles)"


def report_late_repairs(
    rows: LabelledData, held_out: LabelledData | None, validation: Validation | None, model: Result
) -> None:
    """Those to held-out rows that were not read until the fit began."""
    if validation and not rows.encoder:
        inputs.report_repairs(validation.repairs, (held_out or rows).X.name, model._reader)
