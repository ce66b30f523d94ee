"""Scoring a path by cross-validation."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from raysolve.api.path import open_path
from raysolve.data import RowValues, Strata
from raysolve.errors import InputError
from raysolve.jit import Array
from raysolve.model.path.result import RegularizationPath
from raysolve.model.result import Result

_NEVER_HELD = -1


def draw_folds(values: RowValues, n_folds: int, stratify: bool, seed: int) -> Array:
    """Each row's fold. Each class is dealt out evenly, so that every fold trains on all of them.

    Rows that weigh nothing are in no fold, and neither is the only row of a class.
    """
    codes = Strata.of_targets(values.targets, stratify).codes
    rows = np.arange(len(codes)) if values.weights is None else np.flatnonzero(values.weights)
    rows = rows[np.bincount(codes[rows])[codes[rows]] > 1]
    if len(rows) < n_folds:
        raise InputError(f"folds is {n_folds}, but only {len(rows)} rows can be held out")
    rows = np.random.default_rng(seed).permutation(rows)
    folds = np.full(len(codes), _NEVER_HELD)
    folds[rows[np.argsort(codes[rows], kind="stable")]] = np.arange(len(rows)) % n_folds
    return folds


def cross_validated(
    whole: RegularizationPath,
    X: Any,
    values: RowValues,
    folds: Array,
    arguments: Mapping[str, Any],
    on_result: Callable[[int, int, Result], object],
) -> RegularizationPath:
    """The path of all the rows, with the scores of its strengths over the folds, as in glmnet.

    `on_result` is called with the numbers of the fold and of the strength, and the fit.
    """
    scores, sizes = [], []
    for fold in range(folds.max() + 1):
        held = folds == fold
        (y, weights, offsets), held_out = values.take(~held), values.take(held)
        own = {"strengths": whole.strengths, "sample_weight": weights, "offset": offsets}
        own["validation"] = X[held], *held_out
        with open_path(X[~held], y, {**arguments, **own}) as session:
            scores.append(session.fit(partial(on_result, fold), internal=True).scores or {})
        sizes.append(held.sum() if weights is None else held_out.weights.sum())

    def mean(by_fold: Any) -> Array:
        return np.average(by_fold, axis=0, weights=sizes)

    names = [name for name in scores[0] if all(name in each for each in scores)]
    means = {name: mean([each[name] for each in scores]) for name in names}
    variance = mean([(each[whole.metric] - means[whole.metric]) ** 2 for each in scores])
    return replace(whole, scores=means, standard_errors=np.sqrt(variance / (len(scores) - 1)))
