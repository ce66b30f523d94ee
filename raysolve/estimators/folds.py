"""Cross-validation, with one warm-started `path` for each fold and L1 ratio."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import is_classifier
from sklearn.model_selection import check_cv
from sklearn.utils.parallel import Parallel, delayed

from raysolve.errors import InputError
from raysolve.estimators import arguments
from raysolve.estimators.base import LinearModel
from raysolve.jit import Array


class Fold(NamedTuple):
    train: Array
    test: Array


class FoldPath(NamedTuple):
    """One path on one fold. The arrays have an entry for each strength."""

    scores: Array
    complaints: list[str]
    epochs: Array | None = None
    params: Array | None = None


def checked_folds(model: LinearModel, X: Any, y: Array, weights: Array, groups: Any) -> list[Fold]:
    rows = np.arange(len(y))
    with arguments.as_input_errors():
        splits = list(check_cv(model.cv, y, classifier=is_classifier(model)).split(X, y, groups))
    folds = [Fold(rows[train], rows[test]) for train, test in splits]
    if not folds:
        raise InputError("cv gave no folds. A generator is used up by one fit; pass a list.")
    if not all(weights[part].any() for fold in folds for part in fold):
        raise InputError("cv gave a fold whose training or test rows have a total weight of zero")
    return folds


def fit_fold_paths(
    trial: Callable[[Fold, float], FoldPath], folds: list[Fold], ratios: Array, n_jobs: int | None
) -> list[FoldPath]:
    return Parallel(n_jobs)(delayed(trial)(fold, ratio) for fold in folds for ratio in ratios)


def by_fold(entries: Sequence[Any], n_folds: int) -> Array:
    """One entry for each trial, arranged by fold and then by ratio."""
    return np.reshape(entries, (n_folds, -1, *np.shape(entries[0])))
