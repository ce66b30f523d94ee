"""Fast, certified training of large sparse linear models.

The names here and in `raysolve.tune` are the public interface. All other modules are private.
"""

from typing import TYPE_CHECKING

from raysolve import old_names
from raysolve.collector import collection_paused as _collection_paused

with _collection_paused():
    from raysolve.api import scoring as _scoring
    from raysolve.api.inspect import Inspection, inspect
    from raysolve.api.kaczmarz import KaczmarzResult, kaczmarz
    from raysolve.api.path import path
    from raysolve.api.solve import solve
    from raysolve.cluster.options import ClusterOptions
    from raysolve.data import read
    from raysolve.errors import (
        ClusterError,
        ConvergenceWarning,
        DataWarning,
        InputError,
        StorageError,
    )
    from raysolve.model.path.result import RegularizationPath
    from raysolve.model.result import Result, load
    from raysolve.studies.report.report import report
    from raysolve.studies.scaling.result import Scaling
    from raysolve.studies.scaling.study import scale
    from raysolve.tracking.records import EpochRecord

if TYPE_CHECKING:
    from raysolve.estimators import (
        ElasticNet,
        ElasticNetCV,
        GammaRegressor,
        GroupLasso,
        HuberRegressor,
        Lasso,
        LassoCV,
        LinearSVC,
        LogisticRegression,
        LogisticRegressionCV,
        PoissonRegressor,
        Ridge,
        RidgeClassifier,
        RidgeCV,
        TweedieRegressor,
    )

__version__ = "0.1.0"

__all__ = [
    "ClusterError",
    "ClusterOptions",
    "ConvergenceWarning",
    "DataWarning",
    "ElasticNet",
    "ElasticNetCV",
    "EpochRecord",
    "GammaRegressor",
    "GroupLasso",
    "HuberRegressor",
    "InputError",
    "Inspection",
    "KaczmarzResult",
    "Lasso",
    "LassoCV",
    "LinearSVC",
    "LogisticRegression",
    "LogisticRegressionCV",
    "PoissonRegressor",
    "RegularizationPath",
    "Result",
    "Ridge",
    "RidgeCV",
    "RidgeClassifier",
    "Scaling",
    "StorageError",
    "TweedieRegressor",
    "inspect",
    "kaczmarz",
    "load",
    "path",
    "read",
    "report",
    "scale",
    "solve",
]

old_names.register()
_scoring.register()


def __getattr__(name: str) -> object:
    """Load the estimators on first use, because scikit-learn is slow to import."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    import raysolve.estimators

    return getattr(raysolve.estimators, name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
