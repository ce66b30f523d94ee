"""The model file. docs/reference.md describes its format."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from raysolve.data import Encoder
from raysolve.errors import InputError
from raysolve.kernels.jit import Array
from raysolve.model.archive import read_archive, replacing, write_archive
from raysolve.model.result import Result
from raysolve.problem.losses import LOSSES
from raysolve.tracking.records import EpochRecord

# Every released version must stay readable: add a fixture to tests/fixtures with each new one.
_VERSION = 1
_PLAIN_FIELDS = "objective", "gap", "converged", "message", "n_samples", "settings"


def save(result: Result, path: str | os.PathLike[str]) -> None:
    with replacing(path) as file:
        write_archive(file, "model", _VERSION, *to_parts(result))


def to_parts(result: Result) -> tuple[dict[str, Any], dict[str, Array]]:
    """The header and the arrays. A checkpoint holds them too."""
    header = {name: getattr(result, name) for name in _PLAIN_FIELDS}
    header["n_features"] = result.n_features
    header["history"] = [vars(record) for record in result.history]
    header["encoder"] = result._encoder.to_dict() if result._encoder else None
    arrays = {"coef": result.coef, "intercept": np.asarray(result.intercept)}
    used = np.flatnonzero(result.coef.reshape(result.n_features, -1).any(axis=1))
    if 2 * used.size < result.n_features:
        arrays |= {"coef": result.coef[used], "features": used}
    if result.classes is not None:
        arrays["classes"] = result.classes
    return header, arrays


def load(path: str | os.PathLike[str]) -> Result:
    """Read a model that `Result.save` or `raysolve train` wrote. Nothing in the file is run."""
    try:
        file = Path(path).expanduser().open("rb")
    except OSError as error:
        raise InputError(f"cannot read the model {path}: {error.strerror}") from None
    with file, read_archive(file, str(path), "model", _VERSION) as (header, arrays):
        return from_parts(header, arrays)


def from_parts(header: dict[str, Any], arrays: dict[str, Array]) -> Result:
    coef, intercept, classes = arrays["coef"], arrays["intercept"], arrays.get("classes")
    if "features" in arrays:
        coef = np.zeros((header["n_features"], *coef.shape[1:]))
        coef[arrays["features"]] = arrays["coef"]
    encoder = Encoder.from_dict(header["encoder"]) if header["encoder"] else None
    loss = LOSSES[header["settings"]["loss"]]
    n_classes = 0 if classes is None else len(classes)
    outputs = (n_classes,) if loss.targets == "classes" else ()
    consistent = (
        coef.shape == (header["n_features"], *outputs)
        and intercept.shape == outputs
        and (n_classes == 2 if loss.targets == "binary" else (n_classes > 1) == loss.classifies)
        and (encoder is None or encoder.n_features == len(coef))
        and np.isfinite(coef).all()
        and np.isfinite(intercept).all()
    )
    if not consistent:
        raise ValueError("its parts do not fit together")
    return Result(
        coef=coef,
        intercept=intercept if outputs else float(intercept),
        classes=classes,
        history=[EpochRecord._from_json(record) for record in header["history"]],
        _encoder=encoder,
        **{name: header[name] for name in _PLAIN_FIELDS},
    )
