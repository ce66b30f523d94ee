"""`RidgeCV` and `RidgeClassifier` against scikit-learn, and against leaving rows out one by one."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import linear_model
from sklearn.model_selection import GroupKFold, KFold
from test_estimator_optima import REAL, TARGETS, THREE, TWO, WEIGHTS, X, assert_same_model

import raysolve
from raysolve.estimators.cv import leave_one_out, ridge

ALPHAS = [0.01, 3.0, 30.0, 1000.0]
WIDE = np.c_[X, np.random.default_rng(1).normal(size=(120, 150)) * 0.1]
LABELS = np.column_stack([TWO == "yes", THREE == 10, THREE > 0]).astype(int)
forms = pytest.mark.parametrize("form", [np.asarray, sp.csr_array], ids=["dense", "sparse"])


@forms
@pytest.mark.parametrize("data", [X[:40], WIDE[:40, :50]], ids=["tall", "wide"])
@pytest.mark.parametrize(
    ("y", "weights", "given"),
    [
        (REAL, None, {}),
        (REAL[:, None], WEIGHTS, {"fit_intercept": False}),
        (TARGETS, WEIGHTS, {}),
        (TARGETS, None, {"alpha_per_target": True}),
        (REAL, WEIGHTS + 0.1, {"scoring": "neg_mean_absolute_error"}),
        (TARGETS, WEIGHTS + 0.1, {"scoring": "r2", "alpha_per_target": True}),
    ],
    ids=["plain", "column", "two", "apart", "scored", "scored apart"],
)
def test_leave_one_out(form, data, y, weights, given):
    y, weights = y[:40], None if weights is None else weights[:40]
    given = given | {"alphas": ALPHAS, "store_cv_results": True}
    theirs = linear_model.RidgeCV(**given).fit(data, y, weights)
    ours = raysolve.RidgeCV(**given).fit(form(data), y, weights)
    assert_array_equal(ours.alpha_, theirs.alpha_, strict=True)
    assert_allclose(ours.best_score_, theirs.best_score_, rtol=1e-9)
    assert_allclose(ours.cv_results_, theirs.cv_results_, atol=1e-8, strict=True)
    assert_same_model(ours, theirs)


@forms
@pytest.mark.parametrize("rows", [5, 30], ids=["wide", "tall"])
def test_leave_one_out_with_free_and_scaled_columns(form, rows, monkeypatch):
    monkeypatch.setattr(leave_one_out, "_BLOCK_CELLS", 1)
    data, y, weights = (
        (WIDE[:rows, -6:] + X[:rows] + 1) * [1, 100, 0.01, 1, 1, 1],
        REAL[:rows],
        WEIGHTS[:rows] + 0.1,
    )
    factors = np.array([0, 1, 2, 0.5, 1, 3])
    model = raysolve.RidgeCV(
        [2.0], penalty_weights=factors, standardize=True, store_cv_results=True
    )
    model.fit(form(data), y, weights)
    design = np.c_[np.ones(rows), data]
    penalty = np.diag(np.r_[0, 2.0 * factors * np.cov(data.T, aweights=weights, ddof=0).diagonal()])
    for row in range(rows):
        weighted = design.T * weights * (np.arange(rows) != row)
        error = y[row] - design[row] @ np.linalg.solve(weighted @ design + penalty, weighted @ y)
        assert model.cv_results_[row, 0] == pytest.approx(weights[row] * error**2, rel=1e-7)


def test_leave_one_out_ignores_a_shift_of_the_columns():
    data = np.round(X * 64) / 64
    plain, shifted = (raysolve.RidgeCV(ALPHAS).fit(data + shift, REAL) for shift in (0, 1e9))
    assert shifted.best_score_ == pytest.approx(plain.best_score_, rel=1e-10)


def test_leave_one_out_beside_a_column_of_huge_units():
    """Such a column is as good as unpenalised."""
    huge = raysolve.RidgeCV(ALPHAS).fit(X * [1, 1, 1e10, 1, 1, 1], REAL)
    free = raysolve.RidgeCV(ALPHAS, penalty_weights=[1, 1, 0, 1, 1, 1]).fit(X, REAL)
    assert huge.best_score_ == pytest.approx(free.best_score_, rel=1e-10)


@forms
def test_leave_one_out_with_repeated_columns_and_next_to_no_penalty(form):
    twice = raysolve.RidgeCV([1e-16, 1e9]).fit(form(np.c_[X, X, np.full(120, 0.7)]), REAL)
    assert twice.best_score_ == pytest.approx(linear_model.RidgeCV([1e-9]).fit(X, REAL).best_score_)


def test_folds_stand_in_where_leave_one_out_is_too_costly(monkeypatch, caplog):
    monkeypatch.setattr(ridge, "_LARGEST_EXACT", 3)
    model = raysolve.RidgeCV(ALPHAS, store_cv_results=True).fit(X, REAL)
    assert "10 folds" in caplog.text
    held = np.random.default_rng(0).permutation(120) % 10 == 4
    theirs = linear_model.Ridge(ALPHAS[2]).fit(X[~held], REAL[~held])
    assert_allclose(model.cv_results_[held, 2], (theirs.predict(X[held]) - REAL[held]) ** 2)
    assert model.alpha_ == ALPHAS[model.cv_results_.mean(axis=0).argmin()]
    insistent = raysolve.RidgeCV(ALPHAS, gcv_mode="eigen").fit(X, REAL)
    assert insistent.best_score_ == pytest.approx(
        linear_model.RidgeCV(ALPHAS).fit(X, REAL).best_score_
    )


@forms
@pytest.mark.parametrize("y", [REAL, TARGETS], ids=["one", "two"])
@pytest.mark.parametrize("scoring", [None, "neg_mean_squared_error"])
def test_ridge_cv_with_folds(form, y, scoring):
    given = {"alphas": [*ALPHAS, 0.0], "cv": KFold(3), "scoring": scoring}
    theirs = linear_model.RidgeCV(**given).fit(X, y, WEIGHTS)
    ours = raysolve.RidgeCV(**given).fit(form(X), y, WEIGHTS)
    assert (ours.alpha_, ours.best_score_) == pytest.approx((theirs.alpha_, theirs.best_score_))
    assert_same_model(ours, theirs)


def test_ridge_cv_gives_groups_to_its_splitter():
    groups = np.arange(120) % 7
    folds = list(GroupKFold(3).split(X, REAL, groups))
    ours = raysolve.RidgeCV(cv=GroupKFold(3)).fit(X, REAL, groups=groups)
    assert ours.best_score_ == pytest.approx(
        linear_model.RidgeCV(cv=folds).fit(X, REAL).best_score_
    )
    with pytest.raises(raysolve.InputError, match="groups, but there is no cv"):
        raysolve.RidgeCV().fit(X, REAL, groups=groups)


@forms
@pytest.mark.parametrize("y", [TWO, THREE, LABELS], ids=["two", "three", "labels"])
@pytest.mark.parametrize(
    "given", [{}, {"alpha": 20, "class_weight": "balanced"}, {"fit_intercept": False}], ids=str
)
def test_ridge_classifier(form, y, given):
    theirs = linear_model.RidgeClassifier(**given).fit(X, y, WEIGHTS)
    ours = raysolve.RidgeClassifier(**given).fit(form(X), y, WEIGHTS)
    assert_same_model(ours, theirs, atol=1e-9)
    assert_array_equal(ours.classes_, theirs.classes_)
    assert_array_equal(ours.predict(form(X)), theirs.predict(X), strict=True)
