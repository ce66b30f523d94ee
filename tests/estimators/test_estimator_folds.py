"""Folds that lack a class, and splitters that need groups."""

import numpy as np
import pytest
import scipy.sparse as sp
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax
from sklearn import exceptions, linear_model, metrics
from sklearn.base import clone
from sklearn.model_selection import GroupKFold, KFold, cross_validate

import raysolve

rng = np.random.default_rng(2)
X = rng.normal(size=(60, 3))
TWO = (X[:, 0] + 0.5 * rng.normal(size=60) > 0).astype(int)
THREE = np.where(np.arange(60) < 4, 2, TWO)  # the last class is all in the first of three folds
GROUPS = np.arange(60) % 6


def search(y, X=X, **given):
    return raysolve.LogisticRegressionCV(**{"Cs": [0.1, 1], "cv": KFold(3)} | given).fit(X, y)


@pytest.mark.parametrize("rare", [0, 1])
@pytest.mark.parametrize("refit", [True, False])
def test_a_training_fold_may_hold_one_of_two_classes(rare, refit):
    y = np.where(np.arange(60) < 4, rare, 1 - rare)
    model = search(y, Cs=[1], refit=refit)
    assert model.scores_[0, 0, 0] == 16 / 20
    parts = [np.arange(60)] if refit else [train for train, _ in KFold(3).split(X)][1:]
    fits = [linear_model.LogisticRegression(tol=1e-10).fit(X[rows], y[rows]) for rows in parts]
    assert_allclose(model.intercept_, np.mean([fit.intercept_ for fit in fits]), atol=1e-4)
    assert_allclose(model.coef_, np.mean([fit.coef_ for fit in fits], axis=0), atol=1e-4)


def test_each_training_fold_may_hold_one_of_three_classes():
    y, thirds = np.arange(60) // 20, np.arange(60).reshape(3, 20)
    model = search(y, cv=[(rows, np.arange(30)) for rows in thirds])
    assert_allclose(model.scores_[:, 0, 0], [2 / 3, 1 / 3, 0])
    assert_allclose(model.coef_, raysolve.LogisticRegression(C=0.1).fit(X, y).coef_, atol=1e-4)


@pytest.mark.parametrize("y", [THREE, THREE == 2], ids=["three", "two"])
@pytest.mark.parametrize("form", [np.array, sp.csr_array])
def test_without_an_intercept_a_missing_class_is_fitted(y, form):
    model = search(y, form(X), Cs=[1], fit_intercept=False, refit=False, tol=1e-12)
    assert not model.intercept_.any()
    assert_allclose(model.coef_, model.coefs_paths_.mean(axis=0)[0, 0])

    def objective(w):
        z = X[20:] @ w.reshape(-1, 3).T
        z = z if z.shape[1] > 1 else np.c_[0 * z, z]
        return np.sum(logsumexp(z, axis=1) - z[np.arange(40), 1 * y[20:]]) + w @ w / 2

    optimum = minimize(objective, np.zeros(model.coef_.size)).x
    assert_allclose(model.coefs_paths_[0].ravel(), optimum, atol=1e-4)


@pytest.mark.parametrize(
    ("scoring", "metric"),
    [
        ("d2_log_loss_score", metrics.d2_log_loss_score),
        ("d2_brier_score", metrics.d2_brier_score),
        ("top_k_accuracy", metrics.top_k_accuracy_score),
        (metrics.make_scorer(metrics.log_loss, response_method="predict_proba"), metrics.log_loss),
    ],
)
def test_scorers_are_told_the_classes(scoring, metric):
    model = search(THREE, scoring=scoring)
    rows = model.coefs_paths_[2, 0, 1]
    chances = softmax(X[40:] @ rows[:, :-1].T + rows[:, -1], axis=1)
    assert model.scores_[2, 0, 1] == pytest.approx(metric(THREE[40:], chances, labels=[0, 1, 2]))
    assert np.isfinite(model.score(X[40:], THREE[40:]))


def own_log_loss(model, X, y):
    return -metrics.log_loss(y, model.predict_proba(X))


@pytest.mark.filterwarnings("ignore:Only one class")
@pytest.mark.parametrize("scoring", ["roc_auc_ovr", "average_precision", own_log_loss])
@pytest.mark.parametrize("refit", [True, False])
def test_a_fold_with_no_score_has_no_say(scoring, refit):
    y = np.where(np.arange(60) % 40 < 4, 2, TWO)
    given = {"Cs": [1e-4, 1], "scoring": scoring, "refit": refit}
    with pytest.warns(exceptions.UndefinedMetricWarning, match="1 of the 3 folds"):
        model = search(y, **given)
    assert np.isnan(model.scores_[1]).all()
    others = search(y, cv=list(KFold(3).split(X))[::2], **given)
    assert model.C_ == others.C_
    assert_allclose(model.coef_, others.coef_, atol=1e-6)


def test_a_scorers_own_error_is_not_hidden():
    with pytest.raises(ValueError, match="could not convert"):
        search(TWO, scoring=lambda *_: float("a mistake"))


@pytest.mark.parametrize(
    "model", [raysolve.LogisticRegressionCV(Cs=2), raysolve.ElasticNetCV(alphas=2)], ids=repr
)
@pytest.mark.parametrize("asker", ["default", "splitter", "estimator", "estimator by alias"])
def test_groups_reach_a_nested_splitter(model, asker):
    model, params = clone(model).set_params(cv=GroupKFold(2)), {"groups": GROUPS}
    plain, inner = clone(model), GROUPS
    with sklearn.config_context(enable_metadata_routing=True):
        if asker == "estimator":
            model.set_fit_request(groups=True)
        elif asker != "default":
            inner = params["inner"] = np.arange(60) // 7
            ask = model.cv.set_split_request if asker == "splitter" else model.set_fit_request
            ask(groups="inner")
        wanted = {"return_estimator": True, "return_indices": True}
        found = cross_validate(model, X, TWO, cv=GroupKFold(2), params=params, **wanted)
    train, nested = found["indices"]["train"][0], found["estimator"][0]
    plain.fit(X[train], TWO[train], groups=inner[train])
    name = "coefs_paths_" if hasattr(plain, "coefs_paths_") else "mse_path_"
    assert_allclose(getattr(nested, name), getattr(plain, name), atol=1e-6)


def test_a_scorer_may_decline_the_weights():
    weights = 1 + np.arange(60) % 5
    with sklearn.config_context(enable_metadata_routing=True):
        scorer = metrics.get_scorer("accuracy").set_score_request(sample_weight=False)
        model = raysolve.LogisticRegressionCV(Cs=1, scoring=scorer).fit(X, TWO, weights)
        assert_array_equal(model.score(X, TWO, weights), np.mean(model.predict(X) == TWO))
