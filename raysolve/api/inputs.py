"""From the caller's arguments to checked data, on the executor that they ask for."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from raysolve import checks, data
from raysolve.blas import serial_blas
from raysolve.cluster.options import ClusterOptions, Request
from raysolve.data.matrix import Matrix, as_matrix, checked_matrix
from raysolve.engine.executor import (
    Executor,
    LocalExecutor,
    TrainingSet,
    default_threads,
    weight_unit,
)
from raysolve.errors import InputError
from raysolve.losses import Loss
from raysolve.losses.targets import checked_classes, distinct_labels, encoded_targets
from raysolve.threads import Threads, available_cores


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
) -> Iterator[tuple[Executor, Threads]]:
    """Yield the executor, and this process's threads. Nothing of either outlives the block."""
    cluster = checked_cluster(cluster, n_workers)
    if data.is_ray_dataset(X):
        X = data.read(X)
    request = Request(None if isinstance(n_workers, str) else n_workers, n_threads)
    with ExitStack() as stack:
        executor: Executor
        stack.enter_context(serial_blas())
        # The cluster's modules are imported late, since they import Ray.
        if n_workers and stays_remote(X, y, sample_weight):
            from raysolve.cluster.reading import SourceExecutor

            threads = stack.enter_context(Threads(n_threads or available_cores()))
            executor = stack.enter_context(closing(SourceExecutor(X, loss, request, cluster)))
            executor.load()
        else:
            X, y, sample_weight, encoder = in_memory(X, y, sample_weight, loss, n_threads)
            usual = default_threads(X.nnz if sp.issparse(X) else X.size, available_cores())
            threads = stack.enter_context(Threads(n_threads or usual))
            training = training_set(X, y, sample_weight, loss, encoder, threads)
            executor = LocalExecutor(training, threads, n_shards)
            if n_workers:
                from raysolve.cluster.executor import MemoryExecutor

                executor = MemoryExecutor(training, threads, request, cluster)
            stack.callback(executor.close)
        yield executor, threads


def stays_remote(X: Any, y: Any, sample_weight: Any) -> bool:
    """Whether workers can read this data for themselves: none of it is in the caller's memory."""
    lazy = isinstance(X, data.Source) and not data.is_frame(X.frame)
    return lazy and y is None and sample_weight is None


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
    return data.load(X, need_target=y is None, n_threads=n_threads)


def in_memory(
    X: Any, y: Any, sample_weight: Any, loss: Loss, n_threads: int | None
) -> tuple[Any, Any, Any, data.Encoder | None]:
    dataset = loaded(X, y, n_threads)
    if not isinstance(dataset, data.Dataset):
        return dataset, y, sample_weight, None
    if y is None:
        y = dataset.y if loss.classifies else data.numeric_target(dataset)
    if sample_weight is None:
        sample_weight = dataset.sample_weight
    elif dataset.sample_weight is not None:
        raise InputError("give either sample_weight or a weight column, not both")
    return as_matrix(dataset.X), y, sample_weight, dataset.encoder


def training_set(
    X: Any, y: Any, weights: Any, loss: Loss, encoder: data.Encoder | None, threads: Threads
) -> TrainingSet:
    if y is None:
        raise InputError("y is missing")
    return replace(labelled(checked_matrix(X, threads), y, weights, loss), encoder=encoder)


def labelled(matrix: Matrix, y: Any, weights: Any, loss: Loss) -> TrainingSet:
    y = checks.one_for_each("y", y, matrix.shape[0], "rows")
    if weights is not None:
        weights = checks.weights("sample_weight", weights, len(y), "rows")
        unit = weight_unit(weights.min(), weights.max())
        weights = None if unit is None else weights / unit
    classes = checked_classes(loss, distinct_labels(y)) if loss.classifies else None
    return TrainingSet(matrix, encoded_targets(loss, y, classes), weights, classes, None)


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
