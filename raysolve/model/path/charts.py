"""A path's charts, against the strength."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from raysolve.jit import Array
from raysolve.model.predictor import spelled
from raysolve.model.result import Result
from raysolve.tracking.charts import FAINT, Chart, Line, LineStyle, Mark

_NAMED, _DRAWN = 7, 100  # as many as there are colours; and with the faint ones
_LONGEST_NAME = 32


class Trace(NamedTuple):
    """One coefficient along the path."""

    name: str
    values: list[float]


def largest_traces(results: Sequence[Result], count: int) -> list[Trace]:
    """Those of the greatest mean size, which favours the ones that enter early."""
    sizes = reduce(np.add, (np.abs(result.coef).ravel() for result in results))
    used = np.flatnonzero(sizes)
    places = used[np.argsort(-sizes[used], kind="stable")[:count]]
    model = results[0]
    features, outputs = np.divmod(places, model.coef.size // model.n_features)
    names = [
        f"feature {name}" if name.isdigit() else name for name in model.feature_names(features)
    ]
    if model.classes is not None and model.coef.ndim == 2:
        labels = map(spelled, model.classes[outputs].tolist())
        names = [f"{name} for {label}" for name, label in zip(names, labels, strict=True)]
    values = np.array([result.coef.ravel()[places] for result in results])
    return list(map(Trace, names, values.T.tolist()))


def coefficient_chart(x: list[float], results: Sequence[Result], marks: Sequence[Mark]) -> Chart:
    traces = largest_traces(results, _DRAWN)
    lines = [Line(x, values, FAINT) for _, values in traces[_NAMED:]]
    for rank, (name, values) in enumerate(traces[:_NAMED]):
        lines.append(Line(x, values, LineStyle.numbered(rank), _shortened(name)))
    title = "Coefficients" if len(traces) < _DRAWN else f"The {_DRAWN} largest coefficients"
    return Chart(title, "strength", "coefficient", lines, "log", marks=marks, legend_beside=True)


def score_chart(
    x: list[float], metric: str, scores: Array, errors: Array, marks: Sequence[Mark]
) -> Chart:
    ranges = list(zip(scores - errors, scores + errors, strict=True))
    line = Line(x, scores.tolist(), LineStyle.numbered(0), ranges=ranges)
    label = f"{metric.replace('_', ' ')} ± standard error"
    return Chart("Held-out score", "strength", label, [line], "log", marks=marks)


def nonzero_chart(x: list[float], results: Sequence[Result], marks: Sequence[Mark]) -> Chart:
    line = Line(x, [int(np.count_nonzero(each.coef)) for each in results], LineStyle.numbered(0))
    return Chart("Nonzeros", "strength", "coefficients", [line], "log", "counts", marks)


def _shortened(name: str) -> str:
    """Both ends are kept, since a category's name differs from its neighbours' at the end."""
    half = _LONGEST_NAME // 2
    return name if len(name) <= _LONGEST_NAME else f"{name[: half - 1]}…{name[-half:]}"
