"""scikit-learn estimators over `solve` and `path`. `raysolve` exports them on first use."""

from raysolve.estimators.elastic_net_cv import ElasticNetCV
from raysolve.estimators.huber import HuberRegressor
from raysolve.estimators.logistic import LogisticRegression
from raysolve.estimators.logistic_cv import LogisticRegressionCV
from raysolve.estimators.regression import ElasticNet, GroupLasso, Lasso, PoissonRegressor, Ridge
from raysolve.estimators.svm import LinearSVC

__all__ = [
    "ElasticNet",
    "ElasticNetCV",
    "GroupLasso",
    "HuberRegressor",
    "Lasso",
    "LinearSVC",
    "LogisticRegression",
    "LogisticRegressionCV",
    "PoissonRegressor",
    "Ridge",
]

# Pickles name a class by its module, and only the public one is sure to stay.
for _name in __all__:
    globals()[_name].__module__ = "raysolve"
