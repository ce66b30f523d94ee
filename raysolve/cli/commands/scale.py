"""`raysolve scale` and `raysolve report`"""

from typing import Annotated, Any

import typer

from raysolve.cli.commands import inputs
from raysolve.cli.commands.outputs import (
    check_plot,
    check_writable,
    files_read,
    tensorboard_command,
)
from raysolve.cli.commands.train import Inputs
from raysolve.cli.display.terminal import emit, emit_json, emit_table, say, stdout_reserved
from raysolve.cli.options.flags import Json, Quiet, flag_name, gather, with_flags
from raysolve.cli.options.panels import (
    CLUSTER,
    COLUMNS,
    FEATURES,
    FILES,
    METHOD,
    OBJECTIVE,
    OUTPUTS,
)
from raysolve.cli.options.syntax import comma_separated
from raysolve.cli.options.values import checked
from raysolve.studies.report.report import report as write_report
from raysolve.studies.scaling.study import scale as study_scaling
from raysolve.uris import redacted


def _text(metavar: str, help: str) -> Any:
    return typer.Option(metavar=metavar, help=help)


@with_flags(
    OUTPUTS,
    COLUMNS,
    FEATURES,
    OBJECTIVE,
    METHOD,
    CLUSTER,
    FILES,
    without=["solver", "tol", "simulated_delay", "simulated_threads", "model", "checkpoint_dir"],
)
def scale(
    paths: Inputs,
    threads: Annotated[str | None, _text("N,N", "The thread counts to compare.")] = None,
    workers: Annotated[str | None, _text("N,N", "The counts of Ray workers to compare.")] = None,
    solver: Annotated[str | None, _text("A,B", "The methods to compare.")] = None,
    suboptimality: Annotated[float, _text("NUMBER", "The relative accuracy to reach.")] = 1e-6,
    repeats: Annotated[int, _text("N", "How many times to run each fit.")] = 3,
    delays: Annotated[str | None, _text("N,N", "Overlaps to simulate; auto is 0 to 1000.")] = None,
    simulated_threads: Annotated[
        str | None, _text("N,N", "Threads to simulate and project for; auto is 1 to 64.")
    ] = None,
    plot: Annotated[str | None, _text("PATH", "Draw the study: .png, .svg or .pdf.")] = None,
    save: Annotated[str | None, _text("PATH", "Keep the study as JSON, for `report`.")] = None,
    json: Json = False,
    quiet: Quiet = False,
    **flags: Any,
) -> None:
    """Time a fit on several numbers of cores, and recommend one."""
    options = gather(paths, flags)
    study: dict[str, Any] = {
        "threads": _counts("threads", threads),
        "workers": _counts("workers", workers),
        "solver": comma_separated(solver or options.solver or "auto"),
        "delays": True if delays == "auto" else _counts("delays", delays),
        "simulated_threads": simulated_threads == "auto"
        or _counts("simulated_threads", simulated_threads),
    }
    if plot:
        check_plot(plot, files_read(paths, options))
    if save:
        check_writable(save, "the study", files_read(paths, options))

    with stdout_reserved():
        rows = inputs.load_rows(options)
        arguments = inputs.fit_arguments(options, rows) | study
        for name in ("tol", "simulated_delay"):  # a config may have them for `train`
            arguments.pop(name, None)
        scaling = study_scaling(
            rows.named,
            rows.y,
            target=suboptimality,
            repeats=repeats,
            optimum=options.optimum,
            log_dir=options.log_dir,
            progress=None if quiet else say,
            **arguments,
        )
    written = []
    if save:
        scaling.save(save)
        written.append(("Study", redacted(save)))
    if plot:
        scaling.plot(plot)
        written.append(("Plot", redacted(plot)))
    if options.log_dir:
        written.append(("TensorBoard", tensorboard_command(options.log_dir)))
    if json:
        emit_json(scaling.to_dict())
    else:
        emit([str(scaling), ""] if written else [str(scaling)])
        emit_table(written)


def report(
    runs: Annotated[
        list[str], typer.Argument(metavar="RUN...", help="Log folders, models or saved studies.")
    ],
    output: Annotated[
        str, typer.Option("--output", "-o", metavar="PATH", help="Where to write the page.")
    ] = "report.html",
) -> None:
    """Compare runs on one self-contained HTML page."""
    check_writable(output, "the report", runs)
    write_report(runs, output)
    emit_table([("Report", redacted(output))])


def _counts(name: str, text: str | None) -> list[int] | None:
    if text is None:
        return None
    return [checked("n_threads", item, f"each of {flag_name(name)}") for item in text.split(",")]
