"""Each library behind one signature: `fit(problem, X, y, tol, threads)`.

It gives the coefficients and the intercept, and for cross-validation the chosen strength too.
`threads` is for libraries that take a count of their own; the caller limits BLAS.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.sparse as sp
from problems import CrossValidation, LassoPath

THREADS = 2
MANY = 1_000_000  # iterations, so that only the tolerance ends a fit


@dataclass(frozen=True)
class Contestant:
    module: str
    fit: Callable
    start: float | None = None  # a tolerance on the loose side of what it needs; None if unused
    threading: str | None = "blas"  # "blas", "own", or None if there is no count to choose
    compiles: bool = False  # anew in each process


def _model(problem, fitted):
    if isinstance(problem, CrossValidation):
        strength = fitted.alpha_ if problem.loss == "squared" else 1 / np.ravel(fitted.C_)[0]
        return fitted.coef_, fitted.intercept_, float(strength)
    return fitted.coef_, fitted.intercept_ if problem.intercept else 0.0


def _elastic_net(problem, y):
    """The total strength against the mean loss, and the share of L1."""
    l1, l2 = problem.penalties(len(y))
    return l1 + l2, l1 / (l1 + l2)


def _cost(problem, y):
    return 1 / (sum(problem.penalties(len(y))) * len(y))


def _centred_path(path, X, y):
    """The peers' path functions fit no intercept, and give a column for each strength."""
    means = X.mean(axis=0)
    coefs = path(np.subtract(X, means, order="F"), y - y.mean()).T
    return coefs, y.mean() - coefs @ means


def ours_by_default(problem, X, y, tol, threads):
    import raysolve

    if isinstance(problem, LassoPath):
        path = raysolve.path(X, y, loss=problem.loss, strengths=problem.strengths)
        return path.coefs, path.intercepts
    return _model(problem, getattr(raysolve, problem.estimator)(**problem.settings).fit(X, y))


def ours(n_threads, problem, X, y, tol, threads):
    import raysolve

    result = raysolve.solve(X, y, tol=tol, n_threads=n_threads, **problem.arguments(len(y)))
    return result.coef, result.intercept


def scikit_learn(solver, problem, X, y, tol, threads, **options):
    from sklearn import linear_model, svm

    alpha, ratio = _elastic_net(problem, y)
    options |= {"fit_intercept": problem.intercept, "tol": tol or 0.0, "max_iter": MANY}
    if problem.loss == "squared":
        model = linear_model.Ridge(alpha * len(y), solver=solver, **options)
    elif problem.loss == "poisson":
        model = linear_model.PoissonRegressor(alpha=alpha, solver=solver, **options)
    elif problem.loss == "tweedie":
        model = linear_model.TweedieRegressor(power=1.5, alpha=alpha, solver=solver, **options)
    elif problem.loss in ("hinge", "squared_hinge"):
        model = svm.LinearSVC(loss=problem.loss, C=_cost(problem, y), **options)
    else:
        options |= {"C": _cost(problem, y), "l1_ratio": ratio, "solver": solver}
        model = linear_model.LogisticRegression(**options)
    return _model(problem, model.fit(X, y))


def scikit_learn_descent(gram, problem, X, y, tol, threads):
    from sklearn.linear_model import Lasso, lasso_path

    options = {"precompute": gram, "tol": tol, "max_iter": MANY}
    if isinstance(problem, LassoPath):
        options |= {"alphas": problem.strengths, "copy_X": False}
        return _centred_path(lambda X, y: lasso_path(X, y, **options)[1], X, y)
    return _model(problem, Lasso(problem.l1, **options).fit(X, y))


def scikit_learn_lars(problem, X, y, tol, threads):
    from scipy.interpolate import interp1d
    from sklearn.linear_model import LassoLars, lars_path

    def path(X, y):
        """The path is linear between its knots."""
        options = {"alpha_min": problem.strengths[-1], "max_iter": 5000}
        gram = "auto" if X.shape[0] > X.shape[1] else None
        knots, _, coefs = lars_path(X, y, Gram=gram, method="lasso", **options)
        return interp1d(knots, coefs)(problem.strengths.clip(knots.min(), knots.max()))

    if isinstance(problem, LassoPath):
        return _centred_path(path, X, y)
    return _model(problem, LassoLars(problem.l1, max_iter=MANY, fit_path=False).fit(X, y))


def scikit_learn_cv(problem, X, y, tol, threads):
    from sklearn import linear_model

    return _model(problem, getattr(linear_model, problem.estimator)(**problem.settings).fit(X, y))


def snap_ml(dual, problem, X, y, tol, threads):
    import snapml

    options = {"regularizer": 1 / _cost(problem, y), "n_jobs": threads, "max_iter": MANY}
    if problem.loss == "squared_hinge":
        model = snapml.SupportVectorMachine(loss="squared_hinge", tol=tol, **options)
    else:
        penalty = "l1" if problem.l1 else "l2"
        model = snapml.LogisticRegression(penalty=penalty, dual=dual, tol=tol, **options)
    model.fit(X, y)
    return model.coef_, 0.0


def liblinear(dual, problem, X, y, tol, threads):
    from liblinear import liblinearutil

    primal_method, dual_method = {
        "logistic": (6, None) if problem.l1 else (0, 7),
        "squared_hinge": (2, 1),
        "hinge": (None, 3),
        "squared": (11, 12),
    }[problem.loss]
    method, regression = dual_method if dual else primal_method, problem.loss == "squared"
    cost = _cost(problem, y) / (2 if regression else 1)  # it does not halve squared errors
    flags = f"-s {method} -c {cost} -e {tol} -p 0 -q"
    if threads > 1 and method not in (7, 12):  # those two are serial
        flags += f" -m {threads}"
    if problem.intercept:
        flags += " -B 1 -R"  # unpenalised, which only the primal methods offer
    model = liblinearutil.train(y, sp.csr_matrix(X), flags)
    sign = 1 if regression or model.get_labels()[0] > 0 else -1
    weights = sign * np.ctypeslib.as_array(model.w, (X.shape[1] + problem.intercept,))
    return (weights[:-1], weights[-1]) if problem.intercept else (weights, 0.0)


def skglm(problem, X, y, tol, threads):
    from skglm import Lasso, SparseLogisticRegression

    options = {"tol": tol, "max_iter": 1000}
    if isinstance(problem, LassoPath):
        model = Lasso(fit_intercept=False, **options)
        return _centred_path(lambda X, y: model.path(X, y, problem.strengths)[1], X, y)
    estimator = Lasso if problem.loss == "squared" else SparseLogisticRegression
    model = estimator(problem.penalties(len(y))[0], fit_intercept=problem.intercept, **options)
    return _model(problem, model.fit(X, y))


def celer(problem, X, y, tol, threads):
    from celer import Lasso, LogisticRegression, celer_path

    options = {"tol": tol, "max_iter": 1000}
    if isinstance(problem, LassoPath):
        options |= {"alphas": problem.strengths, "prune": True}
        return _centred_path(lambda X, y: celer_path(X, y, "lasso", **options)[1], X, y)
    if problem.loss == "squared":
        return _model(problem, Lasso(problem.l1, **options).fit(X, y))
    return _model(problem, LogisticRegression(_cost(problem, y), **options).fit(X, y))


def glum(solver, problem, X, y, tol, threads):
    from glum import GeneralizedLinearRegressor

    families = {"logistic": "binomial", "squared": "normal", "tweedie": "tweedie(1.5)"}
    family = families.get(problem.loss, problem.loss)
    options = {"family": family, "solver": solver, "fit_intercept": problem.intercept}
    estimator = partial(GeneralizedLinearRegressor, gradient_tol=tol, max_iter=10_000, **options)
    if isinstance(problem, LassoPath):
        model = estimator(alpha=problem.strengths.tolist(), alpha_search=True, l1_ratio=1).fit(X, y)
        return model.coef_path_, model.intercept_path_
    alpha, ratio = _elastic_net(problem, y)
    targets = (y > 0).astype(float) if problem.loss == "logistic" else y
    return _model(problem, estimator(alpha=alpha, l1_ratio=ratio).fit(X, targets))


def glum_cv(problem, X, y, tol, threads):
    from glum import GeneralizedLinearRegressorCV

    ratio = _elastic_net(problem, y)[1]
    model = GeneralizedLinearRegressorCV(l1_ratio=ratio, min_alpha_ratio=1e-3)
    return _model(problem, model.fit(X, y))


def cyanure(problem, X, y, tol, threads):
    from cyanure.estimators import Classifier

    l1, l2 = problem.penalties(len(y))
    penalty = {"penalty": "l2", "lambda_1": l2}
    if l1:
        # Its MISO solvers, which it picks for this many rows, do not halve this term.
        penalty = {"penalty": "elasticnet", "lambda_1": l1, "lambda_2": l2 / 2}
    model = Classifier(
        loss="logistic",
        fit_intercept=False,
        tol=tol,
        max_iter=10_000,
        duality_gap_interval=2,
        n_threads=threads,
        verbose=False,
        **penalty,
    )
    model.fit(X, y)
    return model.coef_, 0.0


OURS_BY_DEFAULT = {"raysolve": Contestant("raysolve.estimators", ours_by_default, threading=None)}
OURS_ON_THE_LADDER = {
    "raysolve": Contestant("raysolve", partial(ours, THREADS), 1e-5, None),
    "raysolve, 1 thread": Contestant("raysolve", partial(ours, 1), 1e-5, None),
}

_sklearn = partial(Contestant, "sklearn.linear_model")
_liblinear = partial(Contestant, "liblinear.liblinearutil", threading="own", compiles=True)
PEERS = {
    "scikit-learn lbfgs": _sklearn(partial(scikit_learn, "lbfgs"), 1e-5),
    "scikit-learn newton-cg": _sklearn(partial(scikit_learn, "newton-cg"), 1e-5),
    "scikit-learn newton-cholesky": _sklearn(partial(scikit_learn, "newton-cholesky"), 1e-5),
    "scikit-learn saga": _sklearn(partial(scikit_learn, "saga"), 4e-3, None),
    "scikit-learn liblinear": _sklearn(partial(scikit_learn, "liblinear"), 1e-4, None),
    "scikit-learn liblinear dual": _sklearn(
        partial(scikit_learn, "liblinear", dual=True), 0.06, None
    ),
    "scikit-learn cholesky": _sklearn(partial(scikit_learn, "cholesky")),
    "scikit-learn sparse_cg": _sklearn(partial(scikit_learn, "sparse_cg"), 1e-4),
    "scikit-learn lsqr": _sklearn(partial(scikit_learn, "lsqr"), 1e-5),
    "scikit-learn cd": _sklearn(partial(scikit_learn_descent, False), 1e-4),
    "scikit-learn cd, Gram": _sklearn(partial(scikit_learn_descent, True), 1e-4),
    "scikit-learn lars": _sklearn(scikit_learn_lars),
    "scikit-learn CV": _sklearn(scikit_learn_cv),
    "LIBLINEAR dual": _liblinear(partial(liblinear, True), 0.06),
    "LIBLINEAR primal": _liblinear(partial(liblinear, False), 1e-4),
    "Snap ML dual": Contestant("snapml", partial(snap_ml, True), 1e-3, "own"),
    "Snap ML primal": Contestant("snapml", partial(snap_ml, False), 1e-3, "own"),
    "skglm": Contestant("skglm", skglm, 1e-5, compiles=True),
    "celer": Contestant("celer", celer, 1e-4),
    "glum": Contestant("glum", partial(glum, "auto"), 1e-3),
    "glum lbfgs": Contestant("glum", partial(glum, "lbfgs"), 1e-5),
    "glum CV": Contestant("glum", glum_cv),
    "Cyanure": Contestant("cyanure.estimators", cyanure, 1e-3, "own"),
}
