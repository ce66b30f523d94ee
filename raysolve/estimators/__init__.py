"""scikit-learn estimators over `solve` and `path`. `raysolve` exports them on first use."""

from raysolve.estimators.cv.elastic_net import ElasticNetCV, LassoCV
from raysolve.estimators.cv.logistic import LogisticRegressionCV
from raysolve.estimators.cv.ridge import RidgeCV
from raysolve.estimators.glm import GammaRegressor, PoissonRegressor, TweedieRegressor
from raysolve.estimators.huber import HuberRegressor
from raysolve.estimators.logistic import LogisticRegression
from raysolve.estimators.regression import ElasticNet, GroupLasso, Lasso, Ridge
from raysolve.estimators.ridge_classifier import RidgeClassifier
from raysolve.estimators.svm import LinearSVC

__all__ = [
    "ElasticNet",
    "ElasticNetCV",
    "GammaRegressor",
    "GroupLasso",
    "HuberRegressor",
    "Lasso",
    "LassoCV",
    "LinearSVC",
    "LogisticRegression",
    "LogisticRegressionCV",
    "PoissonRegressor",
    "Ridge",
    "RidgeCV",
    "RidgeClassifier",
    "TweedieRegressor",
]

# Pickles name a class by its module, and only the public one is sure to stay.
for _name in __all__:
    globals()[_name].__module__ = "raysolve"
