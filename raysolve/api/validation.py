"""Held-out metrics after each epoch, and stopping when they no longer improve."""

from typing import Any

import numpy as np

from raysolve import checks, data
from raysolve.data.matrix import as_matrix
from raysolve.engine.executor import DataSummary
from raysolve.errors import InputError
from raysolve.jit import Array
from raysolve.losses import Loss
from raysolve.model.metrics import checked_targets, encoded_metrics
from raysolve.model.prediction import margins_of
from raysolve.model.result import load_like_training


class Validation:
    def __init__(self, held_out: Any, loss: Loss, summary: DataSummary) -> None:
        parts = list(held_out) if isinstance(held_out, tuple | list) else [held_out]
        if not 1 <= len(parts) <= 3:
            raise InputError("validation must be (X, y), (X, y, sample_weight) or read(...)")
        X, y, weights = parts + [None] * (3 - len(parts))
        if isinstance(X, data.Source) or data.is_frame(X):
            encoder = summary.encoder or data.IndexEncoder(summary.shape[1])
            dataset = load_like_training(X, encoder, need_target=y is None)
            if y is None:
                y = dataset.y if loss.classifies else data.numeric_target(dataset)
            X, weights = dataset.X, dataset.sample_weight if weights is None else weights
        if y is None:
            raise InputError("validation has no labels; pass (X, y)")
        self._X, self._loss = as_matrix(X, "the validation X"), loss
        try:
            rows = len(margins_of(self._X, np.zeros(summary.shape[1]), 0.0))
            y = checks.one_for_each("y", y, rows, "rows")
            self._targets = checked_targets(loss, y, summary.classes)
            if weights is not None:
                weights = checks.weights("sample_weight", weights, rows, "rows")
        except InputError as error:
            raise InputError(f"in the validation set, {error}") from None
        self._weights = weights
        self.metric = loss.metric

    def measure(self, coef: Array, intercept: Any) -> dict[str, float]:
        margins = margins_of(self._X, coef, intercept)
        return encoded_metrics(self._loss, margins, self._targets, self._weights)
