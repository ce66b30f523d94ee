"""The targets that each kind of loss takes, and the form in which kernels take them."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from raysolve import checks
from raysolve.errors import InputError
from raysolve.jit import Array
from raysolve.losses.base import Loss

MAX_CLASSES = 10_000
_LISTED_LABELS = 10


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
        plain = np.array(list(set(y)) if kinds == {str} else y.tolist())
        if plain.dtype.kind == "O":
            raise InputError("y has missing labels, or labels that are neither numbers nor text")
        return distinct_labels(plain)
    if y.dtype.kind not in "biufUT":
        raise InputError(f"labels must be numbers or text, not {y.dtype}")
    return np.array(np.unique(y).tolist()) if y.dtype.kind == "T" else np.unique(y)


class LabelCounts(NamedTuple):
    labels: Array  # distinct and sorted
    counts: Array  # of their rows

    @classmethod
    def of(cls, y: Array) -> "LabelCounts":
        labels = distinct_labels(y)
        if len(labels) == 2:
            first = np.count_nonzero(y == labels[0])
            return cls(labels, np.array([first, y.size - first]))
        if y.dtype.kind in "OT":
            counts = Counter(y.tolist())
            return cls(labels, np.array([counts[label] for label in labels.tolist()]))
        return cls(labels, np.bincount(np.searchsorted(labels, y)))

    @classmethod
    def joined(cls, parts: Sequence["LabelCounts"]) -> "LabelCounts":
        labels, counts = map(np.concatenate, zip(*parts, strict=True))
        distinct, places = np.unique(labels, return_inverse=True)
        return cls(distinct, np.bincount(places, counts).astype(np.int64))


def checked_classes(loss: Loss, found: LabelCounts) -> Array:
    labels = found.labels
    if len(labels) < 2:
        raise InputError(f"y has only one class, {labels[0].item()!r}; a classifier needs two")
    if labels.dtype.kind == "f" and len(labels) > 2 and (labels != labels.round()).any():
        raise InputError(
            f"y has {len(labels)} distinct values that look continuous, but the {loss.name} loss "
            "takes classes. For a regression use loss='squared'."
        )
    if loss.targets == "binary" and len(labels) > 2:
        raise InputError(
            f"y has {len(labels):,} classes, but the {loss.name} loss takes two. Its rows have "
            f"{_with_counts(*found)}. {_advice(labels)}"
        )
    return labels


def check_class_count(count: int, limit: int) -> None:
    if count > limit:
        raise InputError(
            f"y has {count:,} classes, over the limit of {limit:,}. Each takes memory for every "
            "row and feature. Is it an id, or a number for loss='squared'? Otherwise raise "
            "max_classes."
        )


def shown_label(label: Any) -> str:
    return repr(label[:47] + "..." if isinstance(label, str) and len(label) > 50 else label)


def _with_counts(labels: Array, counts: Array) -> str:
    commonest = np.argsort(-counts, kind="stable")[:_LISTED_LABELS]
    listed = ", ".join(f"{shown_label(labels[k].item())} ({counts[k]:,})" for k in commonest)
    rest = len(labels) - len(commonest)
    return f"{listed} and {rest:,} more" if rest else listed


def _advice(labels: Array) -> str:
    first_spelling: dict[str, str] = {}
    for label in labels.tolist() if labels.dtype.kind == "U" else ():
        other = first_spelling.setdefault(label.strip().casefold(), label)
        if other != label:
            return f"If {shown_label(other)} and {shown_label(label)} are one, spell them alike."
    return "Correct any stray label, or use loss='multinomial', or loss='squared' for a regression."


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
