"""Cross-validation, with one warm-started `path` for each fold and L1 ratio."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
from sklearn import get_config
from sklearn.base import is_classifier
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing
from sklearn.utils.parallel import Parallel, delayed

from raysolve.api.inputs import ResidentRows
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
    stands_in: bool = False  # whether an intercept stands in for an infinite one


class CrossValidatedModel(LinearModel):
    """Under metadata routing, it asks for whatever its splitter asks for."""

    cv: Any
    __metadata_request__fit: ClassVar = {"groups": False}

    def get_metadata_routing(self) -> MetadataRouter:
        """Route to the splitter, unless `set_fit_request` has named the groups itself."""
        router = MetadataRouter(owner=self).add_self_request(self)
        named = self._get_metadata_request().fit.requests.get("groups")
        splitting = MethodMapping().add(caller="fit", callee="split")
        return router.add(splitter=None if named else self.cv, method_mapping=splitting)

    def _folds(
        self, X: Any, y: Array, weights: Array, groups: Any, params: dict[str, Any]
    ) -> list[Fold]:
        if params and not get_config()["enable_metadata_routing"]:
            raise InputError(
                f"fit got {sorted(params)}. Passing other arguments on to the splitter is only "
                "supported if enable_metadata_routing=True."
            )
        routed = dict(process_routing(self, "fit", **params).splitter.split)
        with arguments.as_input_errors():
            splitter = check_cv(self.cv, y, classifier=is_classifier(self))
            splits = list(splitter.split(X, y, routed.pop("groups", groups), **routed))
        rows = np.arange(len(y))
        folds = [Fold(rows[train], rows[test]) for train, test in splits]
        if not folds:
            raise InputError("cv gave no folds. A generator is used up by one fit; pass a list.")
        if not all(weights[part].any() for fold in folds for part in fold):
            raise InputError(
                "cv gave a fold whose training or test rows have a total weight of zero"
            )
        return folds


def training_rows(rows: Any, y: Array, weights: Array, train: Array) -> tuple[Any, Array, Array]:
    """A fold's data. Rows that workers hold stay as they are, and the others lose their weight."""
    if isinstance(rows, ResidentRows):
        return rows, y.copy(), weights * np.bincount(train, minlength=len(y))
    return rows[train], y[train], weights[train]


def fit_fold_paths(
    trial: Callable[[Any, Fold, float], FoldPath],
    rows: Any,
    folds: list[Fold],
    ratios: Array,
    n_jobs: int | None,
) -> list[FoldPath]:
    """`rows` are from `Runner.loaded`. Paths on the same workers take turns."""
    cases = [(rows, fold, ratio) for fold in folds for ratio in ratios]
    if isinstance(rows, ResidentRows):
        return [trial(*case) for case in cases]
    return Parallel(n_jobs)(delayed(trial)(*case) for case in cases)


def by_fold(entries: Sequence[Any], n_folds: int) -> Array:
    """One entry for each trial, arranged by fold and then by ratio."""
    return np.reshape(entries, (n_folds, -1, *np.shape(entries[0])))
