"""`raysolve.LogisticRegressionCV`"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn import metrics

from raysolve import checks
from raysolve.errors import InputError
from raysolve.estimators import arguments
from raysolve.estimators.classification import Labels, living_classes, weighted_labels
from raysolve.estimators.folds import Fold, FoldPath, by_fold, checked_folds, fit_fold_paths
from raysolve.estimators.logistic import LogisticModel, LogisticRegression, l1_ratio_under, loss_for
from raysolve.estimators.runner import Runner, complaints, warn
from raysolve.jit import Array

# These have to be told the classes, since a test fold may lack some.
_PROBABILITY_LOSSES = {
    "neg_log_loss": metrics.log_loss,
    "neg_brier_score": metrics.brier_score_loss,
}
# The margin of a class that a training fold lacks. Its optimum is minus infinity.
_NEVER = -100.0


@dataclass(eq=False, repr=False, kw_only=True)
class LogisticRegressionCV(LogisticModel):
    """`LogisticRegression`, with `C` and `l1_ratio` chosen by cross-validation.

    Parameters
    ----------
    Cs : int or array
        A count means so many values, spaced geometrically from 1e-4 to 1e4.
    l1_ratios : array
    penalty : "elasticnet", "l1" or "l2"
        The last two override `l1_ratios`.
    cv : int, splitter or list of (train, test), optional
        By default five stratified folds.
    scoring : str or callable, optional
        By default accuracy. `score` uses it too.
    refit : bool
        Fit all the data at the best settings. Otherwise average each fold's best model.
    n_jobs : int, optional
        How many paths to fit at once, through joblib.
    log_dir : path, optional
        Where the refit is logged.
    use_legacy_attributes : False

    The other arguments are those of `LogisticRegression`, except `warm_start`.

    Attributes
    ----------
    C_, l1_ratio_ : float
    Cs_, l1_ratios_ : ndarray
    scores_, n_iter_ : ndarray of shape (n_folds, n_l1_ratios, n_Cs)
    coefs_paths_ : ndarray of shape (n_folds, n_l1_ratios, n_Cs, len(coef_), n_features + 1)
        The last column is the intercept, and is left out if none is fitted.
    """

    Cs: int | ArrayLike = 10
    l1_ratios: ArrayLike | None = (0.0,)
    penalty: str = "elasticnet"
    cv: Any = None
    scoring: str | Callable[..., float] | None = None
    refit: bool = True
    use_legacy_attributes: bool = False

    def fit(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        groups: ArrayLike | None = None,
    ) -> Self:
        """Choose the penalty, and fit. `groups` goes to the splitter, such as `GroupKFold`."""
        runner, (Cs, ratios) = self._runner(), self._grid()
        refit = checks.flag("refit", self.refit)
        if checks.flag("use_legacy_attributes", self.use_legacy_attributes):
            raise InputError(
                "use_legacy_attributes=True is not supported: scores_ and coefs_paths_ are "
                "arrays, and C_ is a number, as scikit-learn gives them with False"
            )
        X, y, weights = self._training_data(X, y, sample_weight)
        labels = weighted_labels(y, weights, self.class_weight)
        folds = checked_folds(self, X, y, weights * labels.kept, groups)
        score_weights = None if sample_weight is None else weights
        scorer = self._scorer(labels.classes)
        trial = partial(_logistic_trial, runner, X, labels, score_weights, scorer, Cs)
        trials = fit_fold_paths(trial, folds, ratios, self.n_jobs)
        scores = by_fold([trial.scores for trial in trials], len(folds))
        params = by_fold([trial.params for trial in trials], len(folds))

        at_ratio, at_c = _winners(scores, together=refit)
        mean = params[np.arange(len(folds)), at_ratio, at_c].mean(axis=0)
        start = mean[:, :-1], mean[:, -1]
        messages = [message for trial in trials for message in trial.complaints]
        if refit:
            self.C_, self.l1_ratio_ = float(Cs[at_c[0]]), float(ratios[at_ratio[0]])
            messages = self._fit_at(runner, X, labels, self.C_, self.l1_ratio_, start) + messages
        else:
            self.C_, self.l1_ratio_ = float(Cs[at_c].mean()), float(ratios[at_ratio].mean())
            self.classes_, (self.coef_, self.intercept_) = labels.classes, start
            self.dual_gap_ = np.nan
        self.Cs_, self.l1_ratios_, self.scores_ = Cs, ratios, scores
        self.coefs_paths_ = params if self.fit_intercept else params[..., :-1]
        self.n_iter_ = by_fold([trial.epochs for trial in trials], len(folds))
        warn(messages)
        return self

    def score(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """The score by `scoring`."""
        return _score(self._scorer(getattr(self, "classes_", None)), self, X, y, sample_weight)

    def _grid(self) -> tuple[Array, Array]:
        if isinstance(self.Cs, Integral):
            Cs = np.logspace(-4, 4, checks.count("Cs", self.Cs))
        else:
            Cs = np.array([arguments.checked_c("Cs", C) for C in arguments.listed("Cs", self.Cs)])
        given = arguments.listed("l1_ratios", self.l1_ratios)
        ratios = [l1_ratio_under(self.penalty, "l1_ratios", ratio) for ratio in given]
        return Cs, np.array(ratios if self.penalty == "elasticnet" else ratios[:1])

    def _scorer(self, classes: Array | None) -> Callable[..., float]:
        scoring = "accuracy" if self.scoring is None else self.scoring
        if callable(scoring):
            return scoring
        if isinstance(scoring, str) and scoring in _PROBABILITY_LOSSES:
            told = {"labels": classes}
            if scoring == "neg_brier_score" and classes is not None and len(classes) == 2:
                told["pos_label"] = classes[1]
            return metrics.make_scorer(
                _PROBABILITY_LOSSES[scoring],
                greater_is_better=False,
                response_method="predict_proba",
                **told,
            )
        with arguments.as_input_errors():
            return metrics.get_scorer(scoring)


def _score(scorer: Callable[..., float], model: Any, X: Any, y: Any, weights: Any) -> float:
    # A user's own scorer need not take weights.
    return scorer(model, X, y) if weights is None else scorer(model, X, y, sample_weight=weights)


def _winners(scores: Array, *, together: bool) -> tuple[Array, Array]:
    """For each fold, the positions of the best ratio and C. A tie goes to the earlier C."""
    if together:
        scores = np.broadcast_to(scores.sum(axis=0), scores.shape)
    if np.isnan(scores).all(axis=(1, 2)).any():
        raise InputError("scoring gave NaN at every C; a test fold may lack a class that it needs")
    best = np.nanargmax(scores.swapaxes(1, 2).reshape(len(scores), -1), axis=1)
    at_c, at_ratio = np.divmod(best, scores.shape[1])
    return at_ratio, at_c


def _logistic_trial(
    runner: Runner,
    X: Any,
    labels: Labels,
    score_weights: Array | None,
    scorer: Callable[..., float],
    Cs: Array,
    fold: Fold,
    l1_ratio: float,
) -> FoldPath:
    n_classes, weights = len(labels.classes), labels.weights[fold.train]
    totals = np.bincount(labels.codes[fold.train], weights, n_classes)
    alive, codes = living_classes(labels.codes[fold.train], totals, "a training fold")
    strengths = 1 / (Cs * weights.sum())
    results = runner.path(
        X[fold.train], codes, strengths, l1_ratio, loss=loss_for(n_classes), sample_weight=weights
    )
    params = np.array([np.column_stack([np.atleast_2d(r.coef.T), r.intercept]) for r in results])
    if n_classes > 2:
        params[..., -1] -= params[..., -1].mean(axis=1, keepdims=True)
        fitted, params = params, np.zeros((len(Cs), n_classes, X.shape[1] + 1))
        params[:, alive], params[:, ~alive, -1] = fitted, _NEVER

    test = fold.test[labels.kept[fold.test]]
    held_out = X[test], labels.classes[labels.codes[test]]
    test_weights = None if score_weights is None else score_weights[test]
    scores = []
    for C, rows in zip(Cs, params, strict=True):
        model = LogisticRegression(C=C, l1_ratio=l1_ratio)
        model.classes_, model.coef_, model.intercept_ = labels.classes, rows[:, :-1], rows[:, -1]
        scores.append(_score(scorer, model, *held_out, test_weights))
    epochs = np.array([result.n_epochs for result in results])
    return FoldPath(np.array(scores), complaints(results), epochs, params)
