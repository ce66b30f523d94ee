"""What several commands print of a model: as JSON fields, and as rows for people."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from raysolve.cli.display.terminal import counted, printable, shown
from raysolve.data import Encoder
from raysolve.model.result import Result

_MOST_COLUMNS = 60
_NAME_ROOM = 40
_METRIC_NAMES = {"auc": "AUC", "rmse": "RMSE", "mae": "MAE", "r2": "R2"}


def fit_fields(result: Result) -> dict[str, Any]:
    return {
        "objective": result.objective,
        "gap": result.gap,
        "converged": result.converged,
        "message": result.message,
        "n_samples": result.n_samples,
        "n_features": result.n_features,
        "n_nonzero": int(np.count_nonzero(result.coef)),
        "n_epochs": result.n_epochs,
        "loss": result.loss,
        "solver": result.solver,
        "classes": None if result.classes is None else result.classes.tolist(),
        "settings": result.settings,
        "columns": column_fields(result._reader),
    }


def column_fields(encoder: Encoder) -> list[dict[str, Any]]:
    return [column._asdict() for column in encoder.column_widths()]


def column_rows(encoder: Encoder) -> list[tuple[str, str]]:
    """Each column's kind and width. Of very many, those of the widest."""
    columns = encoder.column_widths()
    by_width = sorted(range(len(columns)), key=lambda k: -columns[k].width)
    listed = [columns[k] for k in sorted(by_width[:_MOST_COLUMNS])]
    names = [printable(column.name) for column in listed]
    room = min(_NAME_ROOM, max(map(len, names), default=0))
    lines = [
        f"{name:{room}}  {kind:10}  {counted(width, 'feature')}"
        for name, (_, kind, width) in zip(names, listed, strict=True)
    ]
    if rest := [columns[k].width for k in by_width[_MOST_COLUMNS:]]:
        lines.append(f"and {len(rest):,} more, of {counted(sum(rest), 'feature')}; see --json")
    return [("" if number else "Columns", line) for number, line in enumerate(lines)]


def fit_rows(result: Result) -> list[tuple[str, str]]:
    settings = result.settings
    cores = counted(settings["n_threads"], "thread")
    if any(record.bytes_moved for record in result.history):
        cores = f"{counted(settings['n_workers'], 'Ray worker')} of {cores}"
    penalties = ("l1", "l2", "group_penalty", "max_nonzero")
    terms = [f"{name} = {shown(settings[name])}" for name in penalties if settings[name]]
    terms += ["with an offset"] if settings.get("offset") else []
    return [
        ("Data", f"{counted(result.n_samples, 'row')}, {counted(result.n_features, 'feature')}"),
        *column_rows(result._reader),
        ("Problem", ", ".join([f"{result.loss} loss", *terms])),
        ("Method", f"{result.solver}, {counted(result.n_epochs, 'epoch')} on {cores}"),
        ("Converged", "yes" if result.converged else f"no. {result.message}"),
        ("Objective", f"{result.objective:.12g}"),
        ("Duality gap", "none for this problem" if result.gap is None else f"{result.gap:.2g}"),
        ("Nonzeros", shown(int(np.count_nonzero(result.coef)))),
    ]


def metric_rows(metrics: Mapping[str, float], prefix: str = "") -> list[tuple[str, str]]:
    rows = []
    for name, value in metrics.items():
        if name != "error_rate":  # accuracy says the same
            label = prefix + _METRIC_NAMES.get(name, name.replace("_", " "))
            rows.append((label[0].upper() + label[1:], shown(value)))
    return rows
