"""A short name for a problem: the same for any solver, sharding or order of the rows.

Checkpoints hold these names, so a given problem's may never change.
"""

import hashlib
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from raysolve.engine.executor import Executor
from raysolve.engine.task import Task
from raysolve.shards.feature_order import FeatureOrder


def problem_fingerprint(executor: Executor, features: FeatureOrder, task: Task) -> str:
    """A hash of the data and a hash of the objective, joined by a hyphen."""
    n_rows, n_features = executor.summary.shape
    data = _hash(f"{n_rows} {n_features} {executor.digest():x}", ())
    return f"{data}-{_hash(task.loss.name, _objective_terms(features, task))}"


def _objective_terms(features: FeatureOrder, task: Task) -> Iterable[ArrayLike]:
    penalty, width = task.penalty, task.loss.width if task.loss.has_width else None
    yield [width or 0, task.fit_intercept, penalty.max_nonzero or 0]
    if task.loss.shape_option:
        yield [task.loss.shape]
    yield [penalty.l1, penalty.l2, penalty.group_strength]
    for array in (penalty.weights, penalty.low, penalty.high):
        yield array if array.size == 1 else array[1 + np.argsort(features.order)]
    if penalty.scales.size > 1:  # they follow from the data, but for their rounding
        yield []
    if penalty.group_of is not None:  # each group is named by its first feature
        names = np.minimum.reduceat(np.r_[0, features.order], penalty.group_starts[:-1])
        yield names[penalty.group_of[1 + np.argsort(features.order)]]


def _hash(text: str, arrays: Iterable[ArrayLike]) -> str:
    digest = hashlib.sha256(text.encode())
    for array in arrays:
        numbers = np.asarray(array, "<f8") + 0.0  # makes -0 into 0
        digest.update(b"%d:" % numbers.size + numbers.tobytes())
    return digest.hexdigest()[:16]
