"""`raysolve.LogisticRegression`, and what it shares with its cross-validated form."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from scipy.special import expit, log_expit, log_softmax, softmax

from raysolve import checks
from raysolve.estimators.arguments import checked_c, checked_ratio, elastic_net
from raysolve.estimators.base import FixedPenaltyModel, Start
from raysolve.estimators.classification import (
    ClassWeight,
    Labels,
    LinearClassifier,
    weighted_labels,
)
from raysolve.estimators.runner import Runner, complaints
from raysolve.jit import Array


def l1_ratio_under(penalty: Any, name: str, l1_ratio: Any) -> float:
    """A `penalty` of "l1" or "l2" overrides the ratio."""
    ratio = 0.0 if l1_ratio is None else checked_ratio(name, l1_ratio)
    ratios = {"elasticnet": ratio, "l1": 1.0, "l2": 0.0}
    return ratios[checks.choice("penalty", penalty, ratios)]


def loss_for(n_classes: int) -> str:
    return "logistic" if n_classes == 2 else "multinomial"


@dataclass(eq=False, repr=False, kw_only=True)
class LogisticModel(LinearClassifier):
    class_weight: ClassWeight = None
    dual: bool = False
    intercept_scaling: float = 1.0
    n_jobs: int | None = None

    def predict_proba(self, X: Any) -> Array:
        """Probabilities, with a column for each of `classes_`."""
        margins = self._margins(X)
        if margins.ndim == 2:
            return softmax(margins, axis=1)
        return expit(np.column_stack([-margins, margins]))

    def predict_log_proba(self, X: Any) -> Array:
        """The logarithms of the probabilities, finite even where those round to zero."""
        margins = self._margins(X)
        if margins.ndim == 2:
            return log_softmax(margins, axis=1)
        return log_expit(np.column_stack([-margins, margins]))

    def _fit_at(
        self, runner: Runner, X: Any, labels: Labels, C: float, l1_ratio: float, start: Start | None
    ) -> list[str]:
        binary = len(labels.classes) == 2
        result = runner.solve(
            X,
            labels.codes,
            loss=loss_for(len(labels.classes)),
            sample_weight=labels.weights,
            init=start and (start[0][0] if binary else start[0].T, start[1]),
            **elastic_net(1 / (C * labels.weights.sum()), l1_ratio),
        )
        self.classes_ = labels.classes
        self._keep([result])
        # A shift common to all classes changes no probability, so report the model without one.
        if not binary:
            self.intercept_ -= self.intercept_.mean()
            if math.isinf(C):
                self.coef_ -= self.coef_.mean(axis=0)
        self.n_iter_ = np.array([result.n_epochs])
        return complaints([result])


@dataclass(eq=False, repr=False)
class LogisticRegression(LogisticModel, FixedPenaltyModel):
    """Logistic regression, multinomial for more than two classes.

    It minimises ``C * sum_i s_i * loss_i + l1_ratio * |w|_1 + (1 - l1_ratio) / 2 * |w|^2``,
    where ``s_i`` is a row's sample weight times its class weight.

    Parameters
    ----------
    penalty : "elasticnet", "l1", "l2" or None
        The older way to say it: "l1" and "l2" override `l1_ratio`, and None overrides `C`.
    C : float
        ``np.inf`` means no penalty.
    l1_ratio : float
    class_weight : dict or "balanced", optional
    fit_intercept : bool
    penalty_weights : array, optional
        For each feature, a factor on its L1 and L2 penalties. Zero leaves it unpenalised.
    standardize : bool
        Penalise each coefficient times its column's standard deviation. `coef_` stays in the
        columns' own units.
    tol : float
        The duality gap at which to stop, relative to the objective.
    max_iter : int, optional
        The most epochs for each call of `solve`.
    warm_start : bool
        Start from the last fit, if it has the same shape.
    random_state : int or RandomState, optional
    solver : str
        One of `solve`'s. The names of scikit-learn's solvers all mean "auto".
    verbose : int
        Print a line for each epoch to standard error.
    n_threads, n_workers, log_dir
        As in `solve`.
    dual, intercept_scaling, n_jobs
        Accepted for scikit-learn's sake, with no effect.

    Attributes
    ----------
    coef_, intercept_, classes_, n_iter_, n_features_in_, feature_names_in_
        As in scikit-learn.
    dual_gap_ : float
        `Result.gap`, or NaN where there is none.
    solver_ : str
        The method that finished the fit.
    """

    penalty: str | None = "elasticnet"
    _: KW_ONLY
    C: float = 1.0
    l1_ratio: float | None = 0.0

    def _fit(self, runner: Runner, X: Any, y: Array, weights: Array) -> list[str]:
        if self.penalty is None:
            C, l1_ratio = math.inf, 0.0
        else:
            C = checked_c("C", self.C)
            l1_ratio = l1_ratio_under(self.penalty, "l1_ratio", self.l1_ratio)
        labels = weighted_labels(y, weights, self.class_weight)
        outputs = 1 if len(labels.classes) == 2 else len(labels.classes)
        return self._fit_at(runner, X, labels, C, l1_ratio, self._start(outputs))
