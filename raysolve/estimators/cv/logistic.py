"""`raysolve.LogisticRegressionCV`"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike
from sklearn import metrics
from sklearn.utils.validation import check_is_fitted

from raysolve import checks
from raysolve.errors import InputError
from raysolve.estimators import arguments
from raysolve.estimators.base import Start
from raysolve.estimators.classification import Labels, weighted_labels
from raysolve.estimators.cv import scoring
from raysolve.estimators.cv.folds import (
    CrossValidatedModel,
    Fold,
    FoldPath,
    by_fold,
    fit_fold_paths,
    training_rows,
)
from raysolve.estimators.cv.scoring import Scorer
from raysolve.estimators.logistic import LogisticModel, LogisticRegression, l1_ratio_under, loss_for
from raysolve.estimators.runner import Runner, complaints, warn
from raysolve.jit import Array

# The margin of a class that a training fold lacks. Its optimum is minus infinity.
_NEVER = -100.0


@dataclass(eq=False, repr=False, kw_only=True)
class LogisticRegressionCV(LogisticModel, CrossValidatedModel):
    """`LogisticRegression`, with `C` and `l1_ratio` chosen by cross-validation.

    Parameters
    ----------
    Cs : int or array
        A count means that many values, spaced geometrically from 1e-4 to 1e4.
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
        How many paths to fit at once, through joblib. With `n_workers` they take turns.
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
    scoring: str | Scorer | None = None
    refit: bool = True
    use_legacy_attributes: bool = False

    def fit(
        self,
        X: Any,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        groups: ArrayLike | None = None,
        **params: Any,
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
        folds = self._folds(X, y, weights * labels.kept, groups, params)
        score_weights = None if sample_weight is None else weights
        scorer = scoring.told_classes(self._scorer(), labels.classes)
        trial = partial(_logistic_trial, runner, X, labels, score_weights, scorer, Cs)
        with runner.loaded(X) as rows:
            trials = fit_fold_paths(trial, rows, folds, ratios, self.n_jobs)
            fit_at = partial(self._fit_at, runner, rows, labels) if refit else None
            messages = self._choose(trials, len(folds), (Cs, ratios), labels, fit_at)
        warn(messages)
        return self

    def _choose(
        self,
        trials: list[FoldPath],
        n_folds: int,
        grid: tuple[Array, Array],
        labels: Labels,
        refit: Callable[[float, float, Start | None], list[str]] | None,
    ) -> list[str]:
        """Set the fitted attributes, and return a message for each fit that did not converge."""
        Cs, ratios = grid
        scores = by_fold([trial.scores for trial in trials], n_folds)
        paths = by_fold([trial.params for trial in trials], n_folds)

        scored = scoring.scored_folds(scores)
        # A stand-in for an infinite intercept would swamp the mean of the folds' models.
        finite = scored & ~by_fold([trial.stands_in for trial in trials], n_folds)[:, 0]
        voters = np.flatnonzero(finite if finite.any() and not refit else scored)
        at_ratio, at_c = scoring.winners(scores[voters], together=bool(refit))
        mean = paths[voters, at_ratio, at_c].mean(axis=0)
        model = mean[:, :-1], mean[:, -1]
        messages = [message for trial in trials for message in trial.complaints]
        if refit:
            start = model if finite[voters].all() else None
            self.C_, self.l1_ratio_ = float(Cs[at_c[0]]), float(ratios[at_ratio[0]])
            messages = refit(self.C_, self.l1_ratio_, start) + messages
        else:
            self.C_, self.l1_ratio_ = float(Cs[at_c].mean()), float(ratios[at_ratio].mean())
            self.classes_, (self.coef_, self.intercept_) = labels.classes, model
            self.dual_gap_ = np.nan
        self.Cs_, self.l1_ratios_, self.scores_ = Cs, ratios, scores
        self.coefs_paths_ = paths if self.fit_intercept else paths[..., :-1]
        self.n_iter_ = by_fold([trial.epochs for trial in trials], n_folds)
        return messages

    def score(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """The score by `scoring`."""
        check_is_fitted(self)
        scorer = self._scorer()
        if not scoring.scores_labels(scorer):
            scorer = scoring.told_classes(scorer, self.classes_)
        return scoring.score(scorer, self, X, y, sample_weight)

    def _grid(self) -> tuple[Array, Array]:
        if isinstance(self.Cs, Integral):
            Cs = np.logspace(-4, 4, checks.count("Cs", self.Cs))
        else:
            Cs = np.array([arguments.checked_c("Cs", C) for C in arguments.listed("Cs", self.Cs)])
        given = arguments.listed("l1_ratios", self.l1_ratios)
        ratios = [l1_ratio_under(self.penalty, "l1_ratios", ratio) for ratio in given]
        return Cs, np.array(ratios if self.penalty == "elasticnet" else ratios[:1])

    def _scorer(self) -> Scorer:
        if callable(self.scoring):
            return self.scoring
        with arguments.as_input_errors():
            return metrics.get_scorer("accuracy" if self.scoring is None else self.scoring)


def _logistic_trial(
    runner: Runner,
    X: Any,
    labels: Labels,
    score_weights: Array | None,
    scorer: Scorer,
    Cs: Array,
    rows: Any,
    fold: Fold,
    l1_ratio: float,
) -> FoldPath:
    path = _fold_models(runner, rows, labels, fold.train, Cs, l1_ratio)
    assert path.params is not None
    test = fold.test[labels.kept[fold.test]]
    held_out = X[test], labels.classes[labels.codes[test]]
    test_weights = None if score_weights is None else score_weights[test]
    lacks_a_class = not _class_totals(labels, test).all()
    for index, (C, own) in enumerate(zip(Cs, path.params, strict=True)):
        model = LogisticRegression(C=C, l1_ratio=l1_ratio)
        model.classes_, model.coef_, model.intercept_ = labels.classes, own[:, :-1], own[:, -1]
        try:
            path.scores[index] = scoring.score(scorer, model, *held_out, test_weights)
        except ValueError:  # how some metrics say that they have no value
            if not lacks_a_class:
                raise
    return path


def _fold_models(
    runner: Runner, X: Any, labels: Labels, train: Array, Cs: Array, l1_ratio: float
) -> FoldPath:
    """A model of all the classes for each C, with scores of NaN."""
    n_classes, present = len(labels.classes), _class_totals(labels, train) > 0
    # Only an intercept can run off to infinity. Without one, a missing class has an optimum.
    fitted = present if runner.settings["fit_intercept"] else np.ones(n_classes, bool)
    params = np.zeros((len(Cs), n_classes, X.shape[1] + 1))
    params[:, ~fitted, -1] = _NEVER
    results = []
    if fitted.sum() > 1:
        rows, codes, weights = training_rows(X, labels.codes, labels.weights, train)
        codes[~fitted[codes]] = fitted.argmax()  # these have no weight
        if (missing := np.flatnonzero(fitted & ~present)).size and rows is not X:
            # `path` learns of each class from a row of zeros, whose loss is a constant.
            zeros = np.zeros((len(missing), X.shape[1]), X.dtype)
            rows = sp.vstack([rows, zeros], format="csr") if sp.issparse(X) else np.r_[rows, zeros]
            codes, weights = np.r_[codes, missing], np.r_[weights, [weights.mean()] * len(missing)]
        strengths, loss = 1 / (Cs * weights.sum()), loss_for(n_classes)
        results = runner.path(rows, codes, strengths, l1_ratio, loss=loss, sample_weight=weights)
        models = np.array([np.c_[np.atleast_2d(r.coef.T), np.ravel(r.intercept)] for r in results])
        if n_classes == 2:
            params[:, 1:] = models
        else:
            models[..., -1] -= models[..., -1].mean(axis=1, keepdims=True)
            params[:, fitted] = models
    if n_classes == 2:
        params = params[:, 1:] - params[:, :1]
    epochs = np.array([result.n_epochs for result in results] or [0] * len(Cs))
    return FoldPath(np.full(len(Cs), np.nan), complaints(results), epochs, params, not fitted.all())


def _class_totals(labels: Labels, rows: Array) -> Array:
    return np.bincount(labels.codes[rows], labels.weights[rows], len(labels.classes))
