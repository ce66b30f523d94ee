"""What the classifiers share: labels, class weights and predictions."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse as sp
from sklearn.base import ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted

from raysolve import checks
from raysolve.errors import InputError
from raysolve.estimators.arguments import as_input_errors
from raysolve.estimators.base import LinearModel
from raysolve.jit import Array
from raysolve.model.prediction import labels_from

_FEW_CLASSES = 10  # of which scikit-learn's check would say nothing

ClassWeight = Mapping[Any, float] | str | None


class Labels(NamedTuple):
    """The classes that carry weight. Rows of any other stay, weightless, so `X` needs no copy."""

    classes: Array
    codes: Array  # each row's position in `classes`
    kept: Array  # whether the row's own class is among them
    weights: Array  # sample weight times class weight


def weighted_labels(y: Array, sample_weights: Array, class_weight: Any) -> Labels:
    classes, codes = _classes_and_codes(y)
    totals = np.bincount(codes, sample_weights)
    factors = _class_factors(class_weight, classes.tolist(), totals)
    alive, codes_alive = _living_classes(codes, totals * factors)
    return Labels(classes[alive], codes_alive, alive[codes], sample_weights * factors[codes])


def _classes_and_codes(y: Array) -> tuple[Array, Array]:
    """Small integers and text are spared a sort of all the rows."""
    if y.dtype.kind in "biu" and y.min() >= 0 and y.max() < min(len(y), _FEW_CLASSES):
        present = np.bincount(numbers := y.astype(np.intp, copy=False)) > 0
        return np.flatnonzero(present).astype(y.dtype), (present.cumsum() - 1)[numbers]
    if y.dtype.kind == "O":
        kinds = {issubclass(kind, str) for kind in set(map(type, y))}
        if len(kinds) > 1:
            raise InputError("y mixes text with missing values or numbers")
        if True in kinds and len(labels := sorted(set(y))) <= _FEW_CLASSES:
            code_of = {label: code for code, label in enumerate(labels)}
            return np.array(labels, object), np.fromiter(map(code_of.get, y), np.intp, len(y))
    with as_input_errors():
        check_classification_targets(y)
    return np.unique(y, return_inverse=True)


def _living_classes(codes: Array, totals: Array) -> tuple[Array, Array]:
    """Which classes have weight, and each row's position among those; 0 if its own has none."""
    alive = totals > 0
    if alive.sum() < 2:
        found = "only one class" if alive.any() else "no class"
        raise InputError(f"y has {found} with a weight above zero; a classifier needs two")
    return alive, np.where(alive, np.cumsum(alive) - 1, 0)[codes]


def _class_factors(class_weight: Any, classes: list[Any], totals: Array) -> Array:
    if class_weight is None:
        return np.ones(len(classes))
    if isinstance(class_weight, str) and class_weight == "balanced":
        share = totals.sum() / np.count_nonzero(totals)
        return np.divide(share, totals, out=np.zeros_like(totals), where=totals > 0)
    if not isinstance(class_weight, Mapping):
        raise InputError(f"class_weight must be a dict, 'balanced' or None, not {class_weight!r}")
    # A fold may lack a class, so an unknown key is a mistake only if some class has gone without.
    unknown, missed = set(class_weight) - set(classes), set(classes) - set(class_weight)
    if unknown and missed:
        raise InputError(
            f"class_weight has the key {unknown.pop()!r}, but y's classes are {classes}"
        )
    return np.array(
        [checks.number(f"class_weight[{label!r}]", class_weight.get(label, 1)) for label in classes]
    )


class LinearClassifier(ClassifierMixin, LinearModel):
    classes_: Array
    _least_max_iter = 0

    def decision_function(self, X: Any) -> Array:
        """The margin of each class, or with two classes that of the second."""
        return self._margins(X)

    def predict(self, X: Any) -> Array:
        """The class with the largest margin."""
        return labels_from(self._margins(X), self.classes_)

    def sparsify(self) -> Self:
        """Store `coef_` as a CSR array, which is smaller if most of it is zero."""
        check_is_fitted(self)
        self.coef_ = sp.csr_array(self.coef_)
        return self

    def densify(self) -> Self:
        """Undo `sparsify`."""
        check_is_fitted(self)
        self.coef_, _ = self._weights()
        return self
