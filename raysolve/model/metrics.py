"""How well margins fit held-out targets."""

import numpy as np

from raysolve.errors import InputError
from raysolve.jit import Array
from raysolve.losses import Loss
from raysolve.losses.targets import distinct_labels, encoded_targets


def checked_targets(loss: Loss, y: Array, classes: Array | None) -> Array:
    if not y.size:
        raise InputError("there are no rows to evaluate")
    if classes is not None:
        unknown = set(distinct_labels(y).tolist()) - set(classes.tolist())
        if unknown:
            known = ", ".join(map(repr, classes[:10].tolist()))
            raise InputError(f"the label {min(unknown)!r} is not one of the model's: {known}")
    return encoded_targets(loss, y, classes)


def metrics(
    loss: Loss, margins: Array, y: Array, weights: Array | None, classes: Array | None
) -> dict[str, float]:
    return encoded_metrics(loss, margins, checked_targets(loss, y, classes), weights)


def encoded_metrics(
    loss: Loss, margins: Array, targets: Array, weights: Array | None
) -> dict[str, float]:
    from scipy.special import log_softmax, xlogy  # slow to import, and a fit may not need it

    if weights is not None and not weights.any():
        raise InputError("sample_weight is zero for every row")

    def mean(values: Array) -> float:
        return float(np.average(values, weights=weights))

    if loss.targets == "classes":
        accuracy = mean(margins.argmax(axis=1) == targets)
        own = log_softmax(margins, axis=1)[np.arange(len(targets)), targets.astype(np.intp)]
        return {"accuracy": accuracy, "error_rate": 1 - accuracy, "log_loss": mean(-own)}
    if loss.targets == "binary":
        accuracy = mean((margins > 0) == (targets > 0))
        found = {"accuracy": accuracy, "error_rate": 1 - accuracy}
        if loss.gives_probabilities:
            found["log_loss"] = mean(np.logaddexp(0, -targets * margins))
        return found | _area_under_roc(margins, targets > 0, weights)
    predicted = np.exp(np.minimum(margins, 300)) if loss.targets == "counts" else margins
    error, variance = mean((predicted - targets) ** 2), mean((targets - mean(targets)) ** 2)
    found = {"rmse": error**0.5, "mae": mean(np.abs(predicted - targets))}
    if variance:
        found["r2"] = 1 - error / variance
    if loss.targets == "counts":
        halves = xlogy(targets, targets) - targets * margins - targets + predicted
        found["deviance"] = 2 * mean(halves)
    return found


def _area_under_roc(margins: Array, positive: Array, weights: Array | None) -> dict[str, float]:
    """Nothing if only one class is present. Ties count half."""
    level = np.unique(margins, return_inverse=True)[1]
    weights = np.ones(len(margins)) if weights is None else weights
    hits, misses = np.bincount(level, weights * positive), np.bincount(level, weights * ~positive)
    pairs = hits.sum() * misses.sum()
    return {"auc": float((hits * (misses.cumsum() - misses / 2)).sum() / pairs)} if pairs else {}
