"""scikit-learn's own conformance suite, with no expected failures."""

import pytest
from sklearn.utils.estimator_checks import (
    check_dataframe_column_names_consistency,
    parametrize_with_checks,
)

import raysolve

# The suite's targets are small, and a penalty that zeroes everything would make it vacuous.
ESTIMATORS = [
    raysolve.LogisticRegression(),
    raysolve.LinearSVC(),
    raysolve.Ridge(),
    raysolve.RidgeClassifier(),
    raysolve.Lasso(alpha=0.01),
    raysolve.ElasticNet(alpha=0.01),
    raysolve.GroupLasso(alpha=0.01),
    raysolve.HuberRegressor(),
    raysolve.PoissonRegressor(),
    raysolve.GammaRegressor(),
    raysolve.TweedieRegressor(power=1.5),
    raysolve.LogisticRegressionCV(Cs=[0.1, 10], cv=2),
    raysolve.ElasticNetCV(alphas=3, cv=2),
    raysolve.LassoCV(alphas=3, cv=2),
    raysolve.RidgeCV(),
]


@parametrize_with_checks(ESTIMATORS)
def test_conforms(estimator, check):
    check(estimator)


@pytest.mark.sweep
@parametrize_with_checks(
    [
        raysolve.LinearSVC(loss="hinge"),
        raysolve.TweedieRegressor(),
        raysolve.RidgeCV(cv=2),
        raysolve.Ridge(standardize=True),
        raysolve.LogisticRegression(standardize=True),
    ]
)
def test_conforms_with_other_settings(estimator, check):
    check(estimator)


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=repr)
def test_column_names_are_kept_and_checked(estimator):
    check_dataframe_column_names_consistency(type(estimator).__name__, estimator)
