"""`raysolve.RidgeClassifier`"""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from sklearn.utils import Tags
from sklearn.utils.class_weight import compute_sample_weight
from sklearn.utils.multiclass import is_multilabel
from sklearn.utils.validation import column_or_1d

from raysolve.estimators.arguments import as_input_errors, checked_weights
from raysolve.estimators.base import FixedPenaltyModel
from raysolve.estimators.classification import ClassWeight, LinearClassifier, weighted_labels
from raysolve.estimators.regression import ridge_penalties
from raysolve.estimators.runner import Runner, complaints
from raysolve.jit import Array
from raysolve.model.prediction import labels_from


@dataclass(eq=False, repr=False)
class RidgeClassifier(LinearClassifier, FixedPenaltyModel):
    """`Ridge` on targets of 1 and -1, one against the rest for more than two classes.

    `y` may also be a matrix of zeros and ones, with a column for each label that a row can have.

    Parameters
    ----------
    alpha : float
    class_weight : dict or "balanced", optional
        "balanced" goes by the classes' counts of rows, whatever their sample weights.

    The other arguments are those of `Ridge`.
    """

    alpha: ArrayLike = 1.0
    _: KW_ONLY
    class_weight: ClassWeight = None
    positive: bool = False
    copy_X: bool = True

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_label = True
        return tags

    def predict(self, X: Any) -> Array:
        """The class with the largest margin, or with several labels a 1 for each that applies."""
        margins = self._margins(X)
        if self._label_type:
            return (margins > 0).astype(self._label_type)
        return labels_from(margins, self.classes_)

    def _training_data(self, X: Any, y: Any, sample_weight: Any) -> tuple[Any, Array, Array]:
        return super()._training_data(X, y.toarray() if sp.issparse(y) else y, sample_weight)

    def _fit(self, runner: Runner, X: Any, y: Array, weights: Array) -> list[str]:
        if several := y.ndim == 2 and is_multilabel(y):
            classes, members = np.arange(y.shape[1]), y.T > 0
            if self.class_weight is not None:
                with as_input_errors():
                    factors = compute_sample_weight(self.class_weight, y)
                weights = checked_weights(weights * factors, len(y))
        else:
            with as_input_errors():
                y = column_or_1d(y, warn=True)
            factors = weighted_labels(y, np.ones(len(y)), self.class_weight).weights
            classes, codes, _, weights = weighted_labels(y, weights * factors, None)
            members = codes == np.arange(len(classes) == 2, len(classes))[:, None]
        penalties = ridge_penalties(self.alpha, len(members), weights.sum())
        targets, starts = np.where(members, 1.0, -1.0).T, self._starts(len(members))
        results = self._fit_targets(runner, X, targets, weights, penalties, starts, self.positive)
        self.classes_, self._label_type = classes, y.dtype.name if several else None
        self.n_iter_ = np.array([result.n_epochs for result in results])
        return complaints(results)
