"""Options that hold a value for each feature: given as a list, as a file, or by column."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from raysolve import data
from raysolve.cli.options.values import Options
from raysolve.data.encoder import OneHot
from raysolve.data.formats.column_names import require_names
from raysolve.errors import InputError
from raysolve.jit.compiler import Array


def names_columns(options: Options) -> bool:
    """Whether these options mean nothing until the data's columns are known."""
    by_name = isinstance(options.bounds, dict) or isinstance(options.penalty_weights, dict)
    return by_name or options.groups == "columns"


def feature_arguments(options: Options, encoder: data.Encoder | None) -> dict[str, Any]:
    """`penalty_weights`, `bounds` and `groups` as `solve` takes them, where they are given."""
    arguments: dict[str, Any] = {}
    match options.penalty_weights:
        case dict(weights):
            arguments["penalty_weights"] = _spread(weights, 1.0, encoder, "penalty_weights")
        case str() | list() as weights:
            arguments["penalty_weights"] = _vector(weights)
    match options.bounds:
        case dict(pairs):
            arguments["bounds"] = tuple(
                _spread({name: pair[side] for name, pair in pairs.items()}, end, encoder, "bounds")
                for side, end in enumerate([-np.inf, np.inf])
            )
        case (low, high):
            arguments["bounds"] = _vector(low), _vector(high)
    match options.groups:
        case "columns":
            arguments["groups"] = _column_numbers(encoder)
        case str(path):
            labels = data.read_vector(path)
            if (labels != np.rint(labels)).any():
                raise InputError(f"{path} must hold a whole number for each feature")
            arguments["groups"] = np.unique(labels, return_inverse=True)[1]
        case list(labels):
            arguments["groups"] = labels
    return arguments


def _vector(value: Any) -> Any:
    return data.read_vector(value) if isinstance(value, str) else value


def _spread(
    values: Mapping[str, float | None], default: float, encoder: data.Encoder | None, option: str
) -> Array:
    """A vector in which the features of each named column or cross have its value."""
    table = _table(encoder, f"{option} by column")
    spans = {
        "*".join(term.columns) if isinstance(term, OneHot) else term.column: slice(start, stop)
        for term, start, stop in zip(table.terms, table.offsets, table.offsets[1:], strict=False)
    }
    vector = np.full(table.n_features, default)
    for name, own in require_names(values, spans, f"{option}: the unhashed data").items():
        vector[spans[own]] = default if values[name] is None else values[name]
    return vector


def _column_numbers(encoder: data.Encoder | None) -> Array:
    """A group for each column and each cross, and one for all hashed features."""
    table = _table(encoder, "groups by column")
    widths = np.diff([*table.offsets, table.n_features])
    return np.repeat(np.arange(len(widths)), widths)


def _table(encoder: data.Encoder | None, what: str) -> data.TableEncoder:
    if not isinstance(encoder, data.TableEncoder):
        raise InputError(f"{what} need a table. Give a list or a file, with a value per feature.")
    return encoder
