"""`raysolve.LinearSVC`"""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from raysolve import checks
from raysolve.errors import InputError
from raysolve.estimators.arguments import checked_c, elastic_net
from raysolve.estimators.base import FixedPenaltyModel
from raysolve.estimators.classification import ClassWeight, LinearClassifier, weighted_labels
from raysolve.estimators.runner import Runner, complaints
from raysolve.jit import Array


@dataclass(eq=False, repr=False)
class LinearSVC(LinearClassifier, FixedPenaltyModel):
    """A linear support vector classifier, one against the rest for more than two classes.

    It minimises ``C * sum_i s_i * max(0, 1 - y_i * z_i)^2``, plus ``|w|^2 / 2`` or ``|w|_1``.
    The intercept is not penalised, as it is in scikit-learn.

    Parameters
    ----------
    penalty : "l2" or "l1"
    loss : "squared_hinge" or "hinge"
        "hinge" leaves out the square, and needs ``penalty="l2"``.
    C : float
    class_weight : dict or "balanced", optional
        With more than two classes, a class's weight counts only in its own fit, as in LIBLINEAR.
    multi_class : "ovr"
    dual, intercept_scaling
        Accepted for scikit-learn's sake, with no effect.

    The other arguments are those of `LogisticRegression`.
    """

    penalty: str = "l2"
    loss: str = "squared_hinge"
    _: KW_ONLY
    C: float = 1.0
    class_weight: ClassWeight = None
    multi_class: str = "ovr"
    dual: bool | str = "auto"
    intercept_scaling: float = 1.0

    def _fit(self, runner: Runner, X: Any, y: Array, weights: Array) -> list[str]:
        loss = checks.choice("loss", self.loss, ["squared_hinge", "hinge"])
        if self.multi_class != "ovr":
            raise InputError(
                f"multi_class={self.multi_class!r} is not supported. Use 'ovr', or "
                "LogisticRegression to fit all classes jointly."
            )
        l1_ratio = float(checks.choice("penalty", self.penalty, ["l1", "l2"]) == "l1")
        C = checked_c("C", self.C)
        if loss == "hinge" and (l1_ratio or np.inf == C):
            raise InputError("loss='hinge' needs penalty='l2' and a finite C")
        labels = weighted_labels(y, weights, self.class_weight)
        binary = len(labels.classes) == 2
        positives = [1] if binary else range(len(labels.classes))
        as_rest = labels.weights if binary else weights * labels.kept
        same_for_all = self.class_weight is None  # then no class needs weights of its own
        problems = {}
        for code, init in zip(positives, self._starts(len(positives)), strict=True):
            positive = labels.codes == code
            own_weights = weights if same_for_all else np.where(positive, labels.weights, as_rest)
            problems[f"class-{code}"] = {
                "y": positive,
                "loss": loss,
                "sample_weight": own_weights,
                "init": init,
                **elastic_net(1 / (C * own_weights.sum()), l1_ratio),
            }
        results = runner.solve_each(X, problems)
        self.classes_ = labels.classes
        self._keep(results)
        return complaints(results)
