"""The targets that each kind of loss takes, and the form in which kernels take them."""

from typing import Any

import numpy as np

from raysolve import checks
from raysolve.errors import InputError
from raysolve.jit import Array
from raysolve.losses.base import Loss


def distinct_labels(y: Array) -> Array:
    """The sorted labels in `y`."""
    if y.dtype.kind == "f":
        checks.finite("y", y)
    if y.dtype.kind in "biuf":
        ends = np.unique(np.array([y.min(), y.max()]))
        if sum(np.count_nonzero(y == end) for end in ends) == y.size:
            return ends  # spares two-class data a sort
    if y.dtype.kind == "O":
        kinds = set(map(type, y))
        if any(issubclass(kind, str) for kind in kinds) and len(kinds) > 1:
            raise InputError("y mixes text with missing values or numbers")
        plain = np.array(y.tolist())
        if plain.dtype.kind == "O":
            raise InputError("y has missing labels, or labels that are neither numbers nor text")
        return distinct_labels(plain)
    if y.dtype.kind not in "biufUT":
        raise InputError(f"labels must be numbers or text, not {y.dtype}")
    return np.array(np.unique(y).tolist()) if y.dtype.kind == "T" else np.unique(y)


def checked_classes(loss: Loss, labels: Array) -> Array:
    if len(labels) < 2:
        raise InputError(f"y has only one class, {labels[0].item()!r}; a classifier needs two")
    if labels.dtype.kind == "f" and len(labels) > 2 and (labels != labels.round()).any():
        raise InputError(
            f"y has {len(labels)} distinct values that look continuous, but the {loss.name} loss "
            "takes classes. For a regression use loss='squared'."
        )
    if loss.targets == "binary" and len(labels) > 2:
        raise InputError(
            f"y has {len(labels)} classes, but the {loss.name} loss takes two. "
            "Use loss='multinomial', or loss='squared' for a regression."
        )
    return labels


def encoded_targets(loss: Loss, y: Any, classes: Array | None) -> Array:
    """What the kernels take: -1 or +1, the position of the class, or the number itself."""
    if classes is None:
        targets = checks.finite("y", checks.floats(f"y, for the {loss.name} loss,", y))
        if targets.size:
            least, greatest = targets.min(), targets.max()
            loss.check_targets(least, greatest)
            if max(-least, greatest) > 1e150:
                raise InputError("y has values too large to square in float64; rescale it")
        return np.ascontiguousarray(targets)
    if y.dtype.kind in "OT":
        y = np.array(y.tolist())
    if loss.targets == "binary":
        targets = np.multiply(y == classes[1], 2.0)
        targets -= 1
        return targets
    return np.searchsorted(classes, y).astype(np.float64)
