"""The model file, to and from a result's fields. docs/reference.md describes its format."""

from collections.abc import Mapping
from typing import IO, Any

import numpy as np

from raysolve.data import Encoder
from raysolve.jit import Array
from raysolve.losses import LOSSES
from raysolve.model.archive import read_archive, write_archive
from raysolve.tracking.records import EpochRecord

# Every released version must stay readable: add a fixture to tests/fixtures with each new one.
NEWEST_VERSION = 2
_LOSSES_OF_VERSION_1 = {
    *("logistic", "squared", "squared_hinge", "huber"),
    *("poisson", "multinomial", "correntropy", "sigmoid"),
}
_PLAIN_FIELDS = "objective", "gap", "converged", "message", "n_samples", "settings"


def version_needed(fields: Mapping[str, Any]) -> int:
    """The first version whose readers predict correctly with this model. It is written as that."""
    settings, encoder = fields["settings"], fields["_encoder"]
    return max(
        1 if settings["loss"] in _LOSSES_OF_VERSION_1 else 2,
        2 if settings.get("offset") else 1,
        encoder.model_version if encoder else 1,
    )


def write_model(file: IO[bytes], fields: Mapping[str, Any]) -> None:
    write_archive(file, "model", version_needed(fields), *to_parts(fields))


def read_model(file: IO[bytes], name: str) -> dict[str, Any]:
    with read_archive(file, name, "model", NEWEST_VERSION) as (header, arrays):
        return from_parts(header, arrays)


def to_parts(fields: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Array]]:
    """The header and the arrays. A checkpoint holds them too."""
    coef, encoder = fields["coef"], fields["_encoder"]
    header = {name: fields[name] for name in _PLAIN_FIELDS}
    header["n_features"] = len(coef)
    header["history"] = [record._to_json() for record in fields["history"]]
    header["encoder"] = encoder.to_dict() if encoder else None
    arrays = {"coef": coef, "intercept": np.asarray(fields["intercept"])}
    used = np.flatnonzero(coef.reshape(len(coef), -1).any(axis=1))
    if 2 * used.size < len(coef):
        arrays |= {"coef": coef[used], "features": used}
    if fields["classes"] is not None:
        arrays["classes"] = fields["classes"]
    return header, arrays


def from_parts(header: dict[str, Any], arrays: dict[str, Array]) -> dict[str, Any]:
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
    return {
        "coef": coef,
        "intercept": intercept if outputs else float(intercept),
        "classes": classes,
        "history": [EpochRecord._from_json(record) for record in header["history"]],
        "_encoder": encoder,
        **{name: header[name] for name in _PLAIN_FIELDS},
    }
