"""From the caller's arguments to checked data, on the executor that they ask for."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp

from raysolve import checks, data
from raysolve.blas import serial_blas
from raysolve.cluster.options import ClusterOptions, Request
from raysolve.data.matrix import Matrix, as_matrix, checked_matrix
from raysolve.data.source import MAX_LABEL_LENGTH
from raysolve.engine.executor import (
    Executor,
    LocalExecutor,
    TrainingSet,
    default_threads,
    weight_unit,
)
from raysolve.errors import InputError
from raysolve.losses import Loss
from raysolve.losses.targets import LabelCounts, checked_classes, encoded_targets
from raysolve.model.offsets import check_offset
from raysolve.model.predictor import row_values
from raysolve.threads import Threads, available_cores

if TYPE_CHECKING:
    from raysolve.cluster.executor import ResidentExecutor


def checked_cluster(cluster: Any, n_workers: Any) -> ClusterOptions:
    if cluster is None:
        return ClusterOptions()
    if not isinstance(cluster, ClusterOptions):
        raise InputError(f"cluster must be a raysolve.ClusterOptions, not {cluster!r}")
    if cluster.address and n_workers is None:
        raise InputError("a cluster address needs n_workers: a count, or 'auto' for every node")
    return cluster


@contextmanager
def open_executor(
    X: Any,
    y: Any,
    sample_weight: Any,
    loss: Loss,
    n_threads: int | None,
    n_workers: int | str | None,
    cluster: Any = None,
    n_shards: int = 1,
    holdout: data.Holdout | None = None,
    offset: Any = None,
) -> Iterator[tuple[Executor, Threads]]:
    """Yield the executor, and this process's threads. Nothing of either outlives the block.

    A `holdout` is for data that the workers read.
    """
    values = data.RowValues(y, sample_weight, offset)
    check_offset(loss, X, offset)
    if isinstance(X, ResidentRows):
        yield X.labelled(values, loss)
        return
    cluster, request = checked_cluster(cluster, n_workers), Request.of(n_workers, n_threads)
    with ExitStack() as stack:
        executor: Executor
        stack.enter_context(serial_blas())
        # The cluster's modules are imported late, since they import Ray.
        if n_workers and stays_remote(X, values):
            from raysolve.cluster.sources.training import SourceExecutor

            threads = stack.enter_context(Threads(n_threads or available_cores()))
            source = X if isinstance(X, data.Source) else data.read(X)
            executor = SourceExecutor(source, loss, holdout, request, cluster)
            stack.callback(executor.close)
            executor.load()
            encoder, n_rows = executor.summary.encoder, executor.summary.shape[0]
            data.warn_of_training(source, encoder, executor.rows.repairs, n_rows)
        else:
            X, values, encoder = in_memory(X, values, loss, n_threads)
            threads = stack.enter_context(_threads_for(X, n_threads))
            training = labelled(checked_matrix(X, threads), values, loss, encoder)
            executor = LocalExecutor(training, threads, n_shards)
            if n_workers:
                from raysolve.cluster.executor import MemoryExecutor

                executor = MemoryExecutor(training, threads, request, cluster)
            stack.callback(executor.close)
        yield executor, threads


class ResidentRows:
    """A matrix that is sent to the workers once. It stands for `X` in any number of fits."""

    def __init__(self, X: Any, n_threads: int | None, n_workers: int | str) -> None:
        self.shape, self._request = X.shape, Request.of(n_workers, n_threads)
        self._executor: ResidentExecutor | None = None
        with ExitStack() as stack:
            stack.enter_context(serial_blas())
            self._threads = stack.enter_context(_threads_for(X, n_threads))
            self._matrix = checked_matrix(X, self._threads)
            self._stack = stack.pop_all()

    def labelled(self, values: data.RowValues, loss: Loss) -> tuple[Executor, Threads]:
        from raysolve.cluster.executor import ResidentExecutor

        rows, threads = labelled(self._matrix, values, loss), self._threads
        if self._executor is None:
            self._executor = ResidentExecutor(rows, threads, self._request, ClusterOptions())
            self._stack.callback(self._executor.close)
        self._executor.relabel(rows)
        return self._executor, threads

    def close(self) -> None:
        self._stack.close()


def _threads_for(X: Any, n_threads: int | None) -> Threads:
    return Threads(n_threads or default_threads(X.size, available_cores(), not sp.issparse(X)))


def with_label_limit(X: Any, y: Any, limit: int) -> Any:
    """Refuse a label in `y` that is too long, and have a source do so for its own."""
    if isinstance(X, data.Source) and limit != MAX_LABEL_LENGTH:
        X = replace(X, max_label_length=limit)
    if y is not None:
        checks.label_lengths("y", y, X.max_label_length if isinstance(X, data.Source) else limit)
    return X


def stays_remote(X: Any, given: data.RowValues) -> bool:
    """Whether workers can read this data for themselves: none of it is in the caller's memory."""
    lazy = isinstance(X, data.Source) and not data.is_frame(X.frame)
    return (lazy or data.is_ray_dataset(X)) and given.is_empty


def loaded(X: Any, y: Any, n_threads: int | None) -> Any:
    """A matrix, or the `Dataset` of a source or a frame."""
    if isinstance(X, str | os.PathLike):
        raise InputError(f"X is text. To fit a file, pass raysolve.read({os.fspath(X)!r}).")
    if data.is_frame(X) or data.is_ray_dataset(X):
        X = data.read(X)
    if not isinstance(X, data.Source):
        return X if isinstance(X, data.Dataset) else as_matrix(X)
    if y is not None and X.target:
        raise InputError("give either y or a target column, not both")
    dataset = data.load(X, need_target=y is None, n_threads=n_threads)
    data.warn_of_training(X, dataset.encoder, dataset.repairs, dataset.X.shape[0])
    return dataset


def in_memory(
    X: Any, given: data.RowValues, loss: Loss, n_threads: int | None
) -> tuple[Any, data.RowValues, data.Encoder | None]:
    check_offset(loss, X, given.offsets)
    dataset = loaded(X, given.targets, n_threads)
    if not isinstance(dataset, data.Dataset):
        return dataset, given, None
    if given.weights is not None and dataset.sample_weight is not None:
        raise InputError("give either sample_weight or a weight column, not both")
    return as_matrix(dataset.X), row_values(loss, dataset, given), dataset.encoder


def labelled(
    matrix: Matrix, given: data.RowValues, loss: Loss, encoder: data.Encoder | None = None
) -> TrainingSet:
    y, weights, offsets = given.checked(matrix.shape[0])
    n_observations = loss.count_observations(len(y), weights)
    if weights is not None:
        unit = weight_unit(weights.min(), weights.max())
        weights = None if unit is None else weights / unit
    classes = checked_classes(loss, LabelCounts.of(y)) if loss.classifies else None
    values = data.RowValues(encoded_targets(loss, y, classes), weights, offsets)
    return TrainingSet(matrix, values, classes, encoder, n_observations)


def checked_init(init: Any, n_features: int, outputs: int) -> tuple[np.ndarray, np.ndarray]:
    """Coefficients and intercepts. An intercept of NaN means that none was given."""
    intercept = None
    if hasattr(init, "coef"):
        init, intercept = init.coef, init.intercept
    elif isinstance(init, tuple) and len(init) == 2 and np.ndim(init[0]) > 0:
        init, intercept = init
    coef = checks.finite("init", checks.floats("init", init))
    expected = (n_features,) if outputs == 1 else (n_features, outputs)
    if coef.shape != expected:
        raise InputError(f"init has shape {coef.shape}, but the coefficients have {expected}")
    if intercept is None:
        return coef.reshape(n_features, outputs), np.full(outputs, np.nan)
    intercept = checks.finite("init's intercept", checks.floats("init's intercept", intercept))
    if intercept.size != outputs:
        raise InputError(f"init has {intercept.size} intercepts, but the model has {outputs}")
    return coef.reshape(n_features, outputs), intercept.reshape(outputs)
