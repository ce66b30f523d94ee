"""`raysolve path`"""

import time
import warnings
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np

from raysolve import checks
from raysolve.api.options import checked
from raysolve.api.path import PathOptions, open_path, path_log
from raysolve.cli.commands import fitting, inputs
from raysolve.cli.commands.outputs import checked_model_path, checked_plot_path, tensorboard_command
from raysolve.cli.commands.train import Inputs
from raysolve.cli.display.choice import showing_progress
from raysolve.cli.display.progress import ProgressDisplay
from raysolve.cli.display.summaries import fit_fields, fit_rows, metric_rows
from raysolve.cli.display.terminal import emit, emit_json, emit_table, say, shown, stdout_reserved
from raysolve.cli.options.flags import Json, Quiet, gather, with_flags
from raysolve.cli.options.panels import (
    CLUSTER,
    COLUMNS,
    CORES,
    FEATURES,
    FILES,
    METHOD,
    OBJECTIVE,
    OUTPUTS,
    PATH,
    VALIDATION,
)
from raysolve.cli.options.values import Options
from raysolve.errors import ConvergenceWarning, InputError
from raysolve.model.path.result import RULES, RegularizationPath
from raysolve.model.result import Result
from raysolve.studies.folds import cross_validated, draw_folds
from raysolve.uris import redacted

_FOLDS = 5
# A config may have them for `train`.
_IGNORED = (
    *("l1", "group_penalty", "max_nonzero", "init"),
    *("early_stopping", "optimum", "checkpoint_dir"),
)


@with_flags(
    PATH,
    OUTPUTS,
    COLUMNS,
    FEATURES,
    OBJECTIVE,
    METHOD,
    VALIDATION,
    CORES,
    CLUSTER,
    FILES,
    without=_IGNORED,
)
def path(paths: Inputs, json: Json = False, quiet: Quiet = False, **flags: Any) -> None:
    """Choose the penalty's strength on held-out rows or folds, and save that model.

    Each flag below is also a key of the config, which it overrides.
    """
    started = time.perf_counter()
    options = _checked(gather(paths, flags))
    model = checked_model_path(paths, options)
    plot = checked_plot_path(paths, options, model)

    with showing_progress(0.0, "", quiet) as progress, stdout_reserved():
        found = _scored_path(options, progress)
    chosen = found.choose(options.rule)
    found[chosen].save(model)
    if plot:
        found.plot(plot)
    if len(found) > 1 and found.choose("best") == len(found) - 1:
        lower = "add lower strengths" if options.strengths else "lower min_ratio"
        say(f"The weakest penalty scored best. To try weaker ones, {lower}.")

    written = {"model": model, "plot": plot, "log_dir": options.log_dir}
    written = {name: place and redacted(place) for name, place in written.items()}
    seconds = time.perf_counter() - started
    if json:
        emit_json(_fields(found, chosen, options) | {"seconds": seconds} | written)
        return
    emit_table(_strength_rows(found, chosen))
    emit([""])
    lines = [*_choice_rows(found, chosen, options), ("Time", f"{seconds:.1f} s")]
    lines += [(name.title(), place) for name in ("model", "plot") if (place := written[name])]
    if options.log_dir:
        lines.append(("TensorBoard", tensorboard_command(options.log_dir)))
    emit_table(lines)


def _checked(options: Options) -> Options:
    """With the defaults of `folds`, `rule` and `l2`, and without what only `train` takes."""
    settled: dict[str, Any] = dict.fromkeys(_IGNORED)
    settled["rule"] = checks.choice("rule", options.rule or "best", RULES)
    settled["l2"] = None if options.l2 == "auto" else options.l2
    if not (options.validation or options.validation_fraction):
        folds = _FOLDS if options.folds is None else options.folds
        settled["folds"] = checks.count("folds", folds, least=2)
    elif options.folds is not None:
        held_out = "validation" if options.validation else "validation_fraction"
        raise InputError(f"give folds or {held_out}, and set the other to none")
    options = inputs.with_workers(options.model_copy(update=settled))
    inputs.check_before_reading(options)
    fitting.check_validation(options)
    checked(PathOptions, options.given(PATH))
    return options


def _scored_path(options: Options, progress: ProgressDisplay) -> RegularizationPath:
    rows, held_out = fitting.split_rows(options, progress, in_memory=bool(options.folds))
    arguments = fitting.arguments_for(options, rows, held_out) | options.given(PATH)
    if options.folds:
        values, classifies = rows.values.checked(len(rows.y)), inputs.loss_of(options).classifies
        folds = draw_folds(values, options.folds, classifies, options.seed or 0)
    complaints = []

    def on_result(fold: int | None, index: int, result: Result) -> None:
        if not result.converged:
            complaints.append(result.message)
        if fold is None:
            strength, nonzeros = session.strengths[index], np.count_nonzero(result.coef)
            place = f"{index + 1} of {len(session.strengths)}"
            progress.stage(f"strength {strength:.3g} ({place})  nonzeros {nonzeros:,}")
        elif not index:
            progress.stage(f"fold {fold + 1} of {options.folds}")

    progress.stage(fitting.first_stage(options, rows))
    with ExitStack() as stack:
        with open_path(rows.named, rows.y, arguments) as session:
            log = stack.enter_context(path_log(options.log_dir, session.strengths))
            found = session.fit(partial(on_result, None), log, internal=True)
        fitting.report_late_repairs(rows, held_out, session.validation, found[0])
        if options.folds:
            found = cross_validated(found, rows.X, values, folds, arguments, on_result)
        if log:
            log.finish(found)
    if complaints:
        n_fits = len(found) * (1 + (options.folds or 0))
        message = f"{len(complaints)} of {n_fits} fits fell short. The first: {complaints[0]}"
        warnings.warn(message, ConvergenceWarning, stacklevel=1)
    return found


def _scores_at(found: RegularizationPath, index: int) -> dict[str, float]:
    return {name: float(scores[index]) for name, scores in (found.scores or {}).items()}


def _fields(found: RegularizationPath, chosen: int, options: Options) -> dict[str, Any]:
    assert found.standard_errors is not None
    along = [
        {
            "strength": float(found.strengths[index]),
            "n_nonzero": int(np.count_nonzero(result.coef)),
            "converged": result.converged,
            "validation": _scores_at(found, index),
            "standard_error": float(found.standard_errors[index]),
        }
        for index, result in enumerate(found)
    ]
    choice = {"metric": found.metric, "rule": options.rule, "folds": options.folds}
    return fit_fields(found[chosen]) | along[chosen] | choice | {"path": along}


def _strength_rows(found: RegularizationPath, chosen: int) -> list[list[str]]:
    assert found.standard_errors is not None
    notes = {found.choose(rule): label for rule, label in reversed(RULES.items())}
    notes[chosen] += ", saved"
    rows = [["strength", "nonzeros", found.metric.replace("_", " "), "standard error", ""]]
    for index, result in enumerate(found):
        score, error = _scores_at(found, index)[found.metric], found.standard_errors[index]
        cells = f"{found.strengths[index]:.4g}", f"{np.count_nonzero(result.coef):,}"
        rows.append([*cells, shown(score), f"{error:.2g}", notes.get(index, "")])
    return rows


def _choice_rows(found: RegularizationPath, chosen: int, options: Options) -> list[tuple[str, str]]:
    where = f"{options.folds} folds" if options.folds else "the held-out rows"
    reason = "the best" if options.rule == "best" else "within one standard error of the best"
    return [
        ("Strength", f"{found.strengths[chosen]:.6g}, {reason} on {where}"),
        *fit_rows(found[chosen]),
        *metric_rows(_scores_at(found, chosen), "held-out "),
    ]
