"""The estimators on two workers."""

import numpy as np
import pytest
from sklearn import linear_model

import raysolve

pytestmark = pytest.mark.sweep

# A fold has deviations of its own, unless it holds all the rows.
ONE_FOLD = [(np.r_[:1500], np.r_[:500])]


@pytest.fixture(scope="module")
def nodes(start_nodes):
    with start_nodes(1, 1) as started:
        yield started


@pytest.mark.parametrize(
    ("name", "given", "target"),
    [
        ("LassoCV", {"alphas": [0.1, 0.01], "cv": ONE_FOLD}, np.asarray),
        ("RidgeCV", {}, lambda margins: np.c_[margins, margins**2]),
        ("RidgeCV", {"cv": ONE_FOLD}, np.asarray),
        ("RidgeClassifier", {}, lambda margins: np.digitize(margins, [-1, 1])),
        ("GammaRegressor", {"solver": "newton-cholesky"}, lambda margins: np.exp(margins / 3)),
        ("TweedieRegressor", {"power": 1.5, "solver": "newton-cholesky"}, lambda m: m.clip(0)),
    ],
)
def test_standardised_fits_agree_with_sklearn(nodes, rows, name, given, target):
    X, y, scales = rows[0], target(rows[1]), rows[0].toarray().std(axis=0)
    exact = {} if name == "RidgeCV" else {"tol": 1e-13}
    theirs = getattr(linear_model, name)(**given, **exact).fit(X.toarray() / scales, y)
    ours = getattr(raysolve, name)(**given, standardize=True, tol=1e-13, n_workers=2, n_threads=1)
    np.testing.assert_allclose(ours.fit(X, y).coef_ * scales, theirs.coef_, atol=1e-8)
    nodes.assert_idle()
