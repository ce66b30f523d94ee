"""From the caller's description of a problem to the engine's."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from raysolve.api.inputs import checked_init, open_executor
from raysolve.api.options import FitOptions, PathName
from raysolve.api.penalty import checked_penalty, standardized
from raysolve.data import Holdout
from raysolve.data.encoder import Numeric, TableEncoder
from raysolve.engine.checkpoint import CheckpointFolder
from raysolve.engine.executor import DataSummary, Executor
from raysolve.engine.fingerprint import problem_fingerprint
from raysolve.engine.task import Task
from raysolve.errors import InputError
from raysolve.jit import Array
from raysolve.losses.targets import check_class_count
from raysolve.model.result import Result
from raysolve.model.retraining import carried_over
from raysolve.shards.columns.spreads import column_spreads
from raysolve.shards.feature_order import FeatureOrder, order_features
from raysolve.solvers.choice import usable_solvers
from raysolve.threads import Threads

_log = logging.getLogger("raysolve")


class PlannedFit(NamedTuple):
    executor: Executor
    features: FeatureOrder
    task: Task


@contextmanager
def open_fit(
    X: Any, y: Any, options: FitOptions, n_shards: int = 1, holdout: Holdout | None = None
) -> Iterator[PlannedFit]:
    """Yield a fit that is ready to launch. Its threads and workers end with the block.

    Without workers, `n_shards` shards take turns in this process, as workers would.
    """
    model, cores = options.model, options.cores
    rows, where = (X, y, model.sample_weight), (cores.n_threads, cores.n_workers, cores.cluster)
    opened = open_executor(*rows, options.loss, *where, n_shards, holdout, model.offset)
    with opened as (executor, threads):
        yield plan_fit(executor, threads, options, n_shards)


def plan_fit(
    executor: Executor,
    threads: Threads,
    options: FitOptions,
    n_shards: int = 1,
    features: FeatureOrder | None = None,
) -> PlannedFit:
    """Refuse what cannot work, and renumber the rest, in a new order unless one is given."""
    summary, loss, settings = executor.summary, options.loss, options.settings
    penalty = checked_penalty(options.penalty, summary.n_observations, summary.shape[1])
    n_workers = options.cores.n_workers
    usable_solvers(loss, penalty, settings, n_workers if isinstance(n_workers, int) else n_shards)
    classes = summary.classes
    outputs = len(classes) if classes is not None and loss.targets == "classes" else 1
    check_class_count(outputs, options.model.max_classes)
    features = features or order_features(summary.column_counts, summary.shape, penalty, threads)
    init, fit_intercept = options.start.init, options.model.fit_intercept
    if isinstance(init, Result):
        init = carried_over(init, summary.reader, classes, outputs)
    if init is not None:
        init = features.to_params(*checked_init(init, summary.shape[1], outputs))
    penalty = features.renumbered(penalty)
    task = Task(loss, penalty, fit_intercept, features.n_slots, outputs, settings, init)
    if options.penalty.standardize:
        spreads = executor.survey(features, task, partial(column_spreads, n_slots=task.n_slots))
        task = replace(task, penalty=standardized(penalty, spreads, fit_intercept))
    elif options.penalty.l2 == "auto" and penalty.l2 and loss.convex:
        task = replace(task, watched=_numeric_slots(summary, features))
    return PlannedFit(executor, features, task)


def _numeric_slots(summary: DataSummary, features: FeatureOrder) -> Array | None:
    """Those of a table's numbers. In a matrix, those of the columns that most rows hold."""
    if isinstance(encoder := summary.encoder, TableEncoder):
        terms = zip(encoder.terms, encoder.offsets, strict=False)
        numeric = [first for term, first in terms if isinstance(term, Numeric)]
        found = np.flatnonzero(np.isin(features.order, numeric))
    else:
        found = np.flatnonzero(features.counts >= summary.shape[0] // 2 + 1)
    # With more of them than rows, a penalty that holds them back is just what is needed.
    return found + 1 if 0 < found.size < summary.shape[0] else None


def with_checkpoints_l2(fit: PlannedFit, checkpoint_dir: PathName) -> PlannedFit:
    """Version 0.1.0 counted weightless rows in ``l2="auto"``. A fit that it began keeps that."""
    penalty, n_rows = fit.task.penalty, fit.executor.summary.shape[0]
    if penalty.l2 in (0, 1 / n_rows):
        return fit
    begun = fit._replace(task=replace(fit.task, penalty=replace(penalty, l2=1 / n_rows)))
    with suppress(InputError, OSError):  # the session refuses an unreadable checkpoint
        folder = CheckpointFolder(os.fspath(checkpoint_dir))
        if (checkpoint := folder.read()) and checkpoint.fingerprint == problem_fingerprint(*begun):
            _log.warning(
                "%s has l2=1/%d, which counts the rows of weight zero, and the fit keeps that. "
                "For l2=1/%d, which 'auto' gives a new fit, choose another checkpoint_dir.",
                folder.name,
                n_rows,
                fit.executor.summary.n_observations,
            )
            return begun
    return fit
