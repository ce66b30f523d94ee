"""Held-out rows, whose metrics follow each epoch. They are scored wherever they are read."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from raysolve import data
from raysolve.api.inputs import in_memory, stays_remote, with_label_limit
from raysolve.api.options import FitOptions, ValidationOptions
from raysolve.api.planning import PlannedFit, open_fit
from raysolve.data.matrix import as_matrix
from raysolve.engine.executor import DataSummary
from raysolve.errors import InputError
from raysolve.jit import Array
from raysolve.losses import Loss
from raysolve.model.metrics import Evaluation, checked_targets, evaluation
from raysolve.model.offsets import check_offset, offset_reader
from raysolve.model.prediction import margins_of
from raysolve.model.predictor import row_values

_log = logging.getLogger("raysolve")


class Validation(Protocol):
    metric: str  # the one that early stopping follows
    repairs: data.Repairs

    def evaluate(self, coef: Array, intercept: Any) -> Evaluation: ...


class LocalValidation:
    def __init__(self, X: Any, values: data.RowValues, loss: Loss, summary: DataSummary) -> None:
        self.metric, self.repairs = loss.metric, data.Repairs()
        source = data.as_source(X)
        reader = _reader(source, values.offsets, loss, summary)
        if source:
            dataset = data.load(source, reader, need_target=values.targets is None)
            self.repairs = dataset.repairs
            X, values = dataset.X, row_values(loss, dataset, values)
        if values.targets is None:
            raise InputError("validation has no labels; pass (X, y)")
        self._X, self._loss = as_matrix(X, "the validation X"), loss
        with _in_the_validation_set():
            n_rows = len(margins_of(self._X, np.zeros(summary.shape[1]), 0.0))
            y, self._weights, self._offsets = values.checked(n_rows)
            self._targets = checked_targets(loss, y, summary.classes)

    def evaluate(self, coef: Array, intercept: Any) -> Evaluation:
        margins = margins_of(self._X, coef, intercept, self._offsets)
        return evaluation(self._loss, margins, self._targets, self._weights)


@contextmanager
def open_validated_fit(
    X: Any, y: Any, options: FitOptions, asked: ValidationOptions, seed: int | None
) -> Iterator[tuple[PlannedFit, Validation | None]]:
    """`open_fit`, and the rows that are held out of it. `seed` is as the caller gave it."""
    X = with_label_limit(X, y, options.model.max_label_length)
    held_out, holdout = asked.validation, None
    if fraction := asked.validation_fraction:
        # Without a seed the split is still always the same, so that a checkpoint can resume.
        holdout = data.Holdout(fraction, seed or 0, options.loss.classifies)
        if not (options.cores.n_workers and stays_remote(X, options.model.row_values(y))):
            (X, y, weights, offsets), held_out = _split(X, y, options, holdout)
            model = replace(options.model, sample_weight=weights, offset=offsets)
            options = options._replace(model=model)
            holdout = None
    with open_fit(X, y, options, holdout=holdout) as fit:
        if holdout:
            yield fit, _on_workers(fit, None)
        else:
            yield fit, None if held_out is None else _validation(fit, held_out, options)


def _validation(fit: PlannedFit, held_out: Any, options: FitOptions) -> Validation:
    parts = list(held_out) if isinstance(held_out, tuple | list) else [held_out]
    if not 1 <= len(parts) <= 4:
        raise InputError(
            "validation must be (X, y), (X, y, sample_weight), (X, y, sample_weight, offset) or "
            "read(...)"
        )
    X, values = parts[0], data.RowValues(*parts[1:])
    validation = _scored_where_read(fit, X, values, options)
    if source := data.as_source(X):
        validation.repairs.warn(source.name)
    return validation


def _scored_where_read(
    fit: PlannedFit, X: Any, values: data.RowValues, options: FitOptions
) -> Validation:
    if options.cores.n_workers and stays_remote(X, values):
        from raysolve.cluster.calls import NotOnNode

        _reader(data.as_source(X), None, options.loss, fit.executor.summary)
        try:
            with _in_the_validation_set():
                return _on_workers(fit, data.as_source(X))
        except NotOnNode as absence:
            _log.warning("Validating in this process. Otherwise, %s", absence)
    return LocalValidation(X, values, options.loss, fit.executor.summary)


def _reader(
    source: data.Source | None, offset: Any, loss: Loss, summary: DataSummary
) -> data.Encoder:
    """The encoder of the held-out rows, which must have offsets if the training rows do."""
    with _in_the_validation_set():
        check_offset(loss, source, offset)
        advice = "Pass (X, y, sample_weight, offset), or name their column in read"
        return offset_reader(summary.reader, source, offset, summary.has_offsets, advice)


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
) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
    """`X`, `y`, the weights and the offsets of the training rows, and of those held out."""
    held, n_threads = None, options.cores.n_threads
    check_offset(options.loss, X, options.model.offset)
    if source := data.as_source(X):
        if y is not None and source.target:
            raise InputError("give either y or a target column, not both")
        X, held = data.load_split(source, *holdout, y=y, n_threads=n_threads)
        data.warn_of_training(source, X.encoder, X.repairs, int(np.count_nonzero(~held)))
    X, values, encoder = in_memory(X, options.model.row_values(y), options.loss, n_threads)
    values = values.checked(X.shape[0])
    if held is None:
        held = holdout.draw([data.Strata.of_targets(values.targets, holdout.stratify)], "X")
    training, held_out = ((X[rows], *values.take(rows)) for rows in (~held, held))
    if encoder:
        return (data.Dataset(training[0], None, None, encoder), *training[1:]), held_out
    return training, held_out


@contextmanager
def _in_the_validation_set() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise type(error)(f"in the validation set, {error}") from None
