"""Which peers meet which problem, with the likely fastest first.

A peer is left out if its objective differs, as that of the dual methods and Snap ML does with an
intercept, or if its method does not suit the problem: a whole Hessian over tens of thousands of
coefficients, or working sets without L1.
"""


def _sklearn(*solvers):
    return tuple(f"scikit-learn {solver}" for solver in solvers)


_LIBLINEAR = "LIBLINEAR dual", "LIBLINEAR primal"
_SNAP_ML = "Snap ML dual", "Snap ML primal"
_SVC = *_LIBLINEAR, "Snap ML dual", *_sklearn("liblinear dual", "liblinear")
_HINGE = "LIBLINEAR dual", *_sklearn("liblinear dual")
_SMOOTH = *_sklearn("newton-cg", "lbfgs"), "glum lbfgs"
_NARROW = *_sklearn("newton-cholesky", "newton-cg", "lbfgs"), "glum"
_SPARSE_RIDGE = *_sklearn("sparse_cg", "lsqr"), "LIBLINEAR primal", "glum lbfgs"
_SPARSE_LASSO = "skglm", "celer", *_sklearn("cd"), "glum"
_WIDE_LASSO = "celer", "skglm", *_sklearn("cd", "lars")
_TALL_LASSO = *_sklearn("cd, Gram", "cd", "lars"), "celer", "skglm", "glum"
_UNIT_ROWS = "Snap ML dual", *_LIBLINEAR, "Cyanure", "Snap ML primal", *_sklearn("saga")

LINEUPS = {
    "fashion-multi": _sklearn("newton-cg", "lbfgs"),
    "destination-multi": _sklearn("newton-cg", "lbfgs"),
    "digits-multi": _sklearn("newton-cg", "lbfgs", "newton-cholesky", "saga"),
    "counts-l2": (*reversed(_LIBLINEAR), *_SNAP_ML, *_sklearn("liblinear dual"), *_SMOOTH),
    "counts-l1": ("LIBLINEAR primal", *_sklearn("liblinear"), "skglm", "celer", "Snap ML primal"),
    "counts-svc": _SVC,
    "tfidf-svc": _SVC,
    "late-l2": (*_LIBLINEAR, *_SNAP_ML, *_sklearn("liblinear dual", "saga"), *_SMOOTH),
    "mixed-l2": ("LIBLINEAR primal", *_sklearn("newton-cg", "newton-cholesky"), "glum"),
    "delay-ridge": _SPARSE_RIDGE,
    "delay-lasso": _SPARSE_LASSO,
    "ratings-ridge": _SPARSE_RIDGE,
    "ratings-lasso": _SPARSE_LASSO,
    "births-poisson": (*_sklearn("newton-cholesky", "lbfgs"), "glum", "glum lbfgs"),
    "shirts-l2": (*_NARROW, "LIBLINEAR primal"),
    "shirts-l1": ("glum", "LIBLINEAR primal", "skglm", *_sklearn("saga")),
    "pixel-lasso": _WIDE_LASSO,
    "genes-lasso": _WIDE_LASSO,
    "houses-lasso": _TALL_LASSO,
    "houses-ridge": (*_sklearn("cholesky", "sparse_cg", "lsqr"), "glum", "LIBLINEAR primal"),
    "cancer-l2": (*_NARROW, "LIBLINEAR primal"),
    "lateness-tweedie": ("glum lbfgs", *_sklearn("lbfgs"), "glum"),
    "spending-tweedie": ("glum", "glum lbfgs", *_sklearn("newton-cholesky", "lbfgs")),
    **dict.fromkeys(("tfidf-hinge", "reviews-hinge", "flights-hinge"), _HINGE),
    "genes-path": _WIDE_LASSO,
    "houses-path": _TALL_LASSO,
    "houses-cv": ("scikit-learn CV", "glum CV"),  # celer 0.7's fails with scikit-learn 1.9
    "tfidf-cv": ("scikit-learn CV",),
    **dict.fromkeys(("flights", "reviews", "clicks"), _UNIT_ROWS),
    "reviews-weak": (*_LIBLINEAR, *_SNAP_ML, "Cyanure"),
    **dict.fromkeys(("reviews-l1", "flights-l1"), ("LIBLINEAR primal", "skglm", "celer")),
    "clicks-net": ("scikit-learn saga", "Cyanure"),
    "dense": _NARROW,
}

# Seconds for one fit of a peer.
LIMITS = dict.fromkeys(LINEUPS, 25.0) | {"destination-multi": 70.0}

# Here one rung of the ladder changes the peer's time enough to matter to the ratio.
FINE_LADDER = {("reviews", "Snap ML dual"), ("reviews-weak", "Snap ML dual")}
