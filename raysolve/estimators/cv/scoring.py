"""Scoring a classifier on rows that may lack some of its classes."""

import copy
import inspect
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn import get_config
from sklearn.exceptions import UndefinedMetricWarning
from sklearn.utils.metadata_routing import get_routing_for_object

from raysolve.errors import InputError
from raysolve.jit import Array

Scorer = Callable[..., float]

_NO_SCORE = (
    "scoring gave NaN at every C. If each test fold lacks a class that it needs, use "
    "stratified folds, or scoring='neg_log_loss'."
)


def scores_labels(scorer: Scorer) -> bool:
    """As opposed to probabilities or margins, which have a column for each class."""
    return getattr(scorer, "_response_method", None) == "predict"


def told_classes(scorer: Any, classes: Array) -> Scorer:
    """A scorer from `make_scorer`, with the classes filled in where its metric takes them."""
    if not hasattr(scorer, "_score_func"):
        return scorer
    parameters = inspect.signature(scorer._score_func).parameters
    if "labels" not in parameters:
        return scorer
    told = {"labels": classes}
    if len(classes) == 2 and "pos_label" in parameters and not scores_labels(scorer):
        told["pos_label"] = classes[1]
    scorer = copy.copy(scorer)
    scorer._kwargs = told | scorer._kwargs
    return scorer


def score(scorer: Scorer, model: Any, X: Any, y: Any, weights: Any) -> float:
    # A user's own scorer need not take weights.
    if weights is None or _declines_weights(scorer):
        return scorer(model, X, y)
    return scorer(model, X, y, sample_weight=weights)


def _declines_weights(scorer: Scorer) -> bool:
    if not (get_config()["enable_metadata_routing"] and hasattr(scorer, "set_score_request")):
        return False
    return get_routing_for_object(scorer).score.requests.get("sample_weight") is False


def scored_folds(scores: Array) -> Array:
    """Which folds have any score. A metric such as AUC has none where a class is missing."""
    scored: Any = ~np.isnan(scores).all(axis=(1, 2))
    if not scored.any():
        raise InputError(_NO_SCORE)
    if not scored.all():
        message = (
            f"scoring has no value on {np.sum(~scored)} of the {len(scored)} folds, whose test "
            "rows may lack a class that it needs. The other folds choose C."
        )
        warnings.warn(message, UndefinedMetricWarning, stacklevel=3)
    return scored


def winners(scores: Array, *, together: bool) -> tuple[Array, Array]:
    """For each fold, the positions of the best ratio and C. A tie goes to the earlier C."""
    if together:
        scores = np.broadcast_to(scores.sum(axis=0), scores.shape)
    if np.isnan(scores).all(axis=(1, 2)).any():
        raise InputError(_NO_SCORE)
    best = np.nanargmax(scores.swapaxes(1, 2).reshape(len(scores), -1), axis=1)
    at_c, at_ratio = np.divmod(best, scores.shape[1])
    return at_ratio, at_c
