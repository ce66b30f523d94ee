"""Each library behind one signature: `fit(problem, X, y, tol)` gives coefficients and intercept.

The libraries are imported on use, each in a process of its own.
"""

from functools import partial

import numpy as np

THREADS = 2
MANY = 1_000_000  # iterations, so that only the tolerance ends a fit


def ours(problem, X, y, tol, n_threads=THREADS):
    import raysolve

    result = raysolve.solve(X, y, tol=tol, n_threads=n_threads, **problem.arguments(len(y)))
    return result.coef, result.intercept


def scikit_learn(solver, problem, X, y, tol):
    from sklearn.linear_model import LogisticRegression

    strength = problem.l1_times_n + problem.l2_times_n
    model = LogisticRegression(
        C=1 / strength,
        l1_ratio=problem.l1_times_n / strength,
        fit_intercept=problem.intercept,
        solver=solver,
        tol=tol,
        max_iter=MANY,
    ).fit(X, y)
    return model.coef_, model.intercept_[0]


def snap_ml(dual, problem, X, y, tol):
    from snapml import LogisticRegression

    model = LogisticRegression(
        regularizer=problem.l2_times_n,
        fit_intercept=False,
        dual=dual,
        n_jobs=THREADS,
        tol=tol,
        max_iter=MANY,
    )
    model.fit(X, y)
    return model.coef_, 0.0


def liblinear(method, problem, X, y, tol):
    from liblinear import liblinearutil

    cost = 1 / (problem.l1_times_n or problem.l2_times_n)
    threads = "" if method == 7 else f"-m {THREADS}"  # its dual logistic solver is serial
    model = liblinearutil.train(y, X, f"-s {method} -c {cost} -e {tol} -q {threads}")
    return np.ctypeslib.as_array(model.w, X.shape[1:]) * model.get_labels()[0], 0.0


def skglm(problem, X, y, tol):
    from skglm import SparseLogisticRegression

    alpha = problem.l1_times_n / len(y)
    model = SparseLogisticRegression(alpha, tol=tol, fit_intercept=False, max_iter=1000).fit(X, y)
    return model.coef_, 0.0


def cyanure(problem, X, y, tol):
    from cyanure.estimators import Classifier

    l1, l2 = problem.l1_times_n / len(y), problem.l2_times_n / len(y)
    penalty = {"penalty": "l2", "lambda_1": l2}
    if l1:
        penalty = {"penalty": "elasticnet", "lambda_1": l1, "lambda_2": l2}
    model = Classifier(
        loss="logistic",
        fit_intercept=False,
        tol=tol,
        max_iter=10_000,
        duality_gap_interval=2,
        n_threads=THREADS,
        verbose=False,
        **penalty,
    )
    model.fit(X, y)
    return model.coef_, 0.0


CONTESTANTS = {
    "raysolve": ours,
    "raysolve, 1 thread": partial(ours, n_threads=1),
    "Snap ML dual": partial(snap_ml, True),
    "Snap ML primal": partial(snap_ml, False),
    "LIBLINEAR dual": partial(liblinear, 7),
    "LIBLINEAR primal": partial(liblinear, 0),
    "LIBLINEAR L1": partial(liblinear, 6),
    "skglm": skglm,
    "Cyanure": cyanure,
    **{
        f"scikit-learn {solver}": partial(scikit_learn, solver)
        for solver in ("saga", "lbfgs", "newton-cg", "newton-cholesky")
    },
}

_L2 = "Snap ML dual", "Snap ML primal", "LIBLINEAR dual", "LIBLINEAR primal", "Cyanure"
PEERS = {
    **dict.fromkeys(("flights", "reviews", "clicks"), (*_L2, "scikit-learn saga")),
    "reviews-weak": _L2,
    **dict.fromkeys(("reviews-l1", "flights-l1"), ("skglm", "LIBLINEAR L1")),
    "clicks-net": ("scikit-learn saga", "Cyanure"),
    "dense": ("scikit-learn newton-cholesky", "scikit-learn newton-cg", "scikit-learn lbfgs"),
}
