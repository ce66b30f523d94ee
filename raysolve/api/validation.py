"""Held-out rows, whose metrics follow each epoch. They are scored wherever they are read."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from raysolve import checks, data
from raysolve.api.inputs import in_memory, stays_remote
from raysolve.api.options import FitOptions, ValidationOptions
from raysolve.api.planning import PlannedFit, open_fit
from raysolve.data.matrix import as_matrix
from raysolve.engine.executor import DataSummary
from raysolve.errors import InputError
from raysolve.jit import Array
from raysolve.losses import Loss
from raysolve.model.metrics import checked_targets, metrics
from raysolve.model.prediction import margins_of
from raysolve.model.predictor import labels_for

_log = logging.getLogger("raysolve")


class Validation(Protocol):
    metric: str  # the one that early stopping follows
    repairs: data.Repairs

    def measure(self, coef: Array, intercept: Any) -> dict[str, float]: ...


class LocalValidation:
    def __init__(self, X: Any, y: Any, weights: Any, loss: Loss, summary: DataSummary) -> None:
        self.metric, self.repairs = loss.metric, data.Repairs()
        if source := data.as_source(X):
            dataset = data.load(source, summary.reader, need_target=y is None)
            self.repairs.add(dataset)
            X, y = dataset.X, labels_for(loss, dataset) if y is None else y
            weights = dataset.sample_weight if weights is None else weights
        if y is None:
            raise InputError("validation has no labels; pass (X, y)")
        self._X, self._loss = as_matrix(X, "the validation X"), loss
        with _in_the_validation_set():
            rows = len(margins_of(self._X, np.zeros(summary.shape[1]), 0.0))
            y = checks.one_for_each("y", y, rows, "rows")
            self._targets = checked_targets(loss, y, summary.classes)
            if weights is not None:
                weights = checks.weights("sample_weight", weights, rows, "rows")
        self._weights = weights

    def measure(self, coef: Array, intercept: Any) -> dict[str, float]:
        margins = margins_of(self._X, coef, intercept)
        return metrics(self._loss, margins, self._targets, self._weights)


@contextmanager
def open_validated_fit(
    X: Any, y: Any, options: FitOptions, asked: ValidationOptions, seed: int | None
) -> Iterator[tuple[PlannedFit, Validation | None]]:
    """`open_fit`, and the rows that are held out of it. `seed` is as the caller gave it."""
    held_out, holdout = asked.validation, None
    if fraction := asked.validation_fraction:
        # Without a seed the split is still always the same, so that a checkpoint can resume.
        holdout = data.Holdout(fraction, seed or 0, options.loss.classifies)
        if not (options.cores.n_workers and stays_remote(X, y, options.model.sample_weight)):
            (X, y, weights), held_out = _split(X, y, options, holdout)
            options = options._replace(model=replace(options.model, sample_weight=weights))
            holdout = None
    with open_fit(X, y, options, holdout=holdout) as fit:
        if holdout:
            yield fit, _on_workers(fit, None)
        else:
            yield fit, None if held_out is None else _validation(fit, held_out, options)


def _validation(fit: PlannedFit, held_out: Any, options: FitOptions) -> Validation:
    parts = list(held_out) if isinstance(held_out, tuple | list) else [held_out]
    if not 1 <= len(parts) <= 3:
        raise InputError("validation must be (X, y), (X, y, sample_weight) or read(...)")
    X, y, weights = parts + [None] * (3 - len(parts))
    if options.cores.n_workers and stays_remote(X, y, weights):
        from raysolve.cluster.calls import NotOnNode

        try:
            with _in_the_validation_set():
                return _on_workers(fit, data.as_source(X))
        except NotOnNode as absence:
            _log.warning("Validating in this process. Otherwise, %s", absence)
    return LocalValidation(X, y, weights, options.loss, fit.executor.summary)


def _on_workers(fit: PlannedFit, source: data.Source | None) -> Validation:
    """For a source of its own, or else for the rows that the workers have held out."""
    from raysolve.cluster.executor import RayExecutor
    from raysolve.cluster.sources.encoded import EncodedSource
    from raysolve.cluster.sources.scoring import RemoteValidation
    from raysolve.cluster.sources.shared import SharedSource
    from raysolve.cluster.sources.training import SourceExecutor

    executor, summary = fit.executor, fit.executor.summary
    if source is None:
        assert isinstance(executor, SourceExecutor)
        return RemoteValidation(executor.rows)
    assert isinstance(executor, RayExecutor)
    shared = SharedSource(executor.supervisor, source, summary.reader)
    return RemoteValidation(EncodedSource(shared, fit.task.loss, like=summary))


def _split(
    X: Any, y: Any, options: FitOptions, holdout: data.Holdout
) -> tuple[tuple[Any, Any, Any], tuple[Any, Any, Any]]:
    """`X`, `y` and the weights of the training rows, and of those held out."""
    held, n_threads = None, options.cores.n_threads
    if source := data.as_source(X):
        if y is not None and source.target:
            raise InputError("give either y or a target column, not both")
        X, held = data.load_split(source, *holdout, y=y, n_threads=n_threads)
    X, y, weights, encoder = in_memory(X, y, options.model.sample_weight, options.loss, n_threads)
    if y is None:
        raise InputError("y is missing")
    y = checks.one_for_each("y", y, X.shape[0], "rows")
    if weights is not None:
        weights = checks.weights("sample_weight", weights, len(y), "rows")
    if held is None:
        held = holdout.draw([data.Strata.of_targets(y, holdout.stratify)], "X")
    training, held_out = (
        (X[rows], y[rows], None if weights is None else weights[rows]) for rows in (~held, held)
    )
    if encoder:
        return (data.Dataset(training[0], None, None, encoder), *training[1:]), held_out
    return training, held_out


@contextmanager
def _in_the_validation_set() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise type(error)(f"in the validation set, {error}") from None
