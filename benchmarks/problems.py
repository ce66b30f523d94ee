"""The problems that the speed targets refer to, and their objectives in plain numpy.

Coefficients are laid out as in scikit-learn, with a row for each class or for each strength.
"""

from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import numpy as np
import workloads
from scipy.special import logsumexp, xlogy

TARGET = 1e-6  # relative suboptimality

# Of margins with a column for each class or strength, and of a column of targets.
LOSSES = {
    "logistic": lambda z, y: np.logaddexp(0, np.where(y > 0, -z, z)),
    "squared_hinge": lambda z, y: np.maximum(0, 1 - np.where(y > 0, z, -z)) ** 2,
    "hinge": lambda z, y: np.maximum(0, 1 - np.where(y > 0, z, -z)),
    "tweedie": lambda z, y: 2 * (np.exp(z / 2) + y * np.exp(-z / 2)) - 4 * y**0.5,  # power 1.5
    "squared": lambda z, y: (z - y) ** 2 / 2,
    "poisson": lambda z, y: np.exp(z) - y * z - y + xlogy(y, y),
    "multinomial": lambda z, y: logsumexp(z, axis=1, keepdims=True) - np.take_along_axis(z, y, 1),
}

_load = lru_cache(maxsize=1)(workloads.load)


@dataclass(frozen=True)
class Problem:
    """The mean loss, plus ``l1 * |w|_1 + l2 / 2 * |w|^2``. The intercept is not penalised."""

    title: str
    workload: str
    l1: float = 0.0
    l2: float = 0.0
    loss: str = "logistic"
    intercept: bool = False
    over_n: bool = True  # whether l1 and l2 are yet to be divided by the number of rows
    estimator: str | None = None
    settings: dict = field(default_factory=dict)  # the estimator's

    @property
    def data(self):
        return _load(self.workload)

    def penalties(self, rows):
        return (self.l1 / rows, self.l2 / rows) if self.over_n else (self.l1, self.l2)

    def arguments(self, rows):
        """For `raysolve.solve`."""
        l1, l2 = self.penalties(rows)
        return {"loss": self.loss, "l1": l1, "l2": l2, "fit_intercept": self.intercept}

    def mean_losses(self, coef, intercept):
        X, y = self.data
        return LOSSES[self.loss](X @ coef.T + np.ravel(intercept), y[:, None]).mean(axis=0)

    def objective(self, coef, intercept):
        X, y = self.data
        coef = np.asarray(coef, np.float64).reshape(-1, X.shape[1])
        l1, l2 = self.penalties(len(y))
        penalty = l1 * np.abs(coef).sum() + l2 / 2 * (coef**2).sum()
        return float(self.mean_losses(coef, intercept).item() + penalty)

    @cached_property
    def optimum(self):
        """From a fit whose gap is far below the target."""
        import raysolve

        X, y = self.data
        best = raysolve.solve(X, y, tol=TARGET / 100, **self.arguments(len(y)))
        assert best.converged
        return self.objective(best.coef.T, best.intercept)


@dataclass(frozen=True)
class LassoPath(Problem):
    """100 strengths, from the least that zeroes everything down to 1% of it."""

    loss: str = "squared"
    intercept: bool = True

    @cached_property
    def strengths(self):
        X, y = self.data
        return np.abs(X.T @ (y - y.mean())).max() / len(y) * np.geomspace(1, 0.01, 100)

    def objective(self, coef, intercept):
        """One for each strength."""
        return self.mean_losses(coef, intercept) + self.strengths * np.abs(coef).sum(axis=1)

    @cached_property
    def optimum(self):
        import raysolve

        best = raysolve.path(*self.data, loss=self.loss, strengths=self.strengths, tol=TARGET / 100)
        assert all(result.converged for result in best)
        return self.objective(best.coefs, best.intercepts).tolist()


@dataclass(frozen=True)
class CrossValidation(Problem):
    """Each library chooses a strength, which multiplies `l1` and `l2`, and has its own optimum."""

    intercept: bool = True

    def at(self, strength):
        l1, l2 = self.l1 * strength, self.l2 * strength
        return Problem(self.title, self.workload, l1, l2, self.loss, self.intercept, self.over_n)


def everyday(name, estimator, several_classes=False, **settings):
    """The problem that an estimator solves with these arguments, by scikit-learn's definitions."""
    alpha, inverse_c = settings.get("alpha", 1.0), 1 / settings.get("C", 1.0)
    ratio = settings.get("l1_ratio", 0)
    usual_loss, l1, l2, over_n = {
        "LogisticRegression": ("logistic", ratio * inverse_c, (1 - ratio) * inverse_c, True),
        "LinearSVC": ("squared_hinge", 0.0, inverse_c, True),
        "Ridge": ("squared", 0.0, alpha, True),
        "Lasso": ("squared", alpha, 0.0, False),
        "PoissonRegressor": ("poisson", 0.0, alpha, False),
        "TweedieRegressor": ("tweedie", 0.0, alpha, False),
    }[estimator]
    workload, intercept = name.partition("-")[0], settings.get("fit_intercept", True)
    loss = "multinomial" if several_classes else settings.get("loss", usual_loss)
    return Problem(name, workload, l1, l2, loss, intercept, over_n, estimator, settings)


def _by_title(*problems):
    return {problem.title: problem for problem in problems}


_PLAIN = {"fit_intercept": False}  # so that the dual methods of the peers have the same objective

EVERYDAY = _by_title(
    everyday("fashion-multi", "LogisticRegression", several_classes=True, C=0.1),
    everyday("destination-multi", "LogisticRegression", several_classes=True),
    everyday("digits-multi", "LogisticRegression", several_classes=True),
    everyday("counts-l2", "LogisticRegression", **_PLAIN),
    everyday("counts-l1", "LogisticRegression", l1_ratio=1, **_PLAIN),
    everyday("counts-svc", "LinearSVC", C=0.1, **_PLAIN),
    everyday("tfidf-svc", "LinearSVC", **_PLAIN),
    everyday("late-l2", "LogisticRegression", **_PLAIN),
    everyday("mixed-l2", "LogisticRegression"),
    everyday("delay-ridge", "Ridge"),
    everyday("delay-lasso", "Lasso", alpha=0.003),
    everyday("ratings-ridge", "Ridge"),
    everyday("ratings-lasso", "Lasso", alpha=3e-5),
    everyday("births-poisson", "PoissonRegressor", alpha=1e-4),
    everyday("shirts-l2", "LogisticRegression"),
    everyday("shirts-l1", "LogisticRegression", C=0.1, l1_ratio=1),
    everyday("pixel-lasso", "Lasso", alpha=3e-4),
    everyday("genes-lasso", "Lasso", alpha=0.02),
    everyday("houses-lasso", "Lasso", alpha=1e-3),
    everyday("houses-ridge", "Ridge"),
    everyday("cancer-l2", "LogisticRegression"),
)
OTHER_LOSSES = _by_title(
    everyday("lateness-tweedie", "TweedieRegressor", power=1.5, alpha=1e-4),
    everyday("spending-tweedie", "TweedieRegressor", power=1.5, alpha=1e-2),
    everyday("tfidf-hinge", "LinearSVC", loss="hinge", **_PLAIN),
    everyday("reviews-hinge", "LinearSVC", loss="hinge", **_PLAIN),
    everyday("flights-hinge", "LinearSVC", loss="hinge", **_PLAIN),
)
PATHS = _by_title(LassoPath("genes-path", "genes"), LassoPath("houses-path", "houses"))
CROSS_VALIDATIONS = _by_title(
    CrossValidation(
        "houses-cv", "houses", 0.5, 0.5, "squared", over_n=False, estimator="ElasticNetCV"
    ),
    CrossValidation(
        "tfidf-cv", "tfidf", l2=1.0, estimator="LogisticRegressionCV", settings={"cv": 3}
    ),
)
LOGISTIC = {
    "flights": Problem("flights, l2 = 1/n", "flights", l2=1.0),
    "reviews": Problem("reviews, l2 = 1/n", "reviews", l2=1.0),
    "clicks": Problem("clicks, l2 = 1/n", "clicks", l2=1.0),
    "reviews-weak": Problem("reviews, l2 = 0.01/n", "reviews", l2=0.01),
    "reviews-l1": Problem("reviews, l1 = 1/n", "reviews", l1=1.0),
    "flights-l1": Problem("flights, l1 = 1/n", "flights", l1=1.0),
    "clicks-net": Problem("clicks, l1 = 0.23/n, l2 = 1/n", "clicks", l1=0.23, l2=1.0),
    "dense": Problem("dense, l2 = 1/n, intercept", "dense", l2=1.0, intercept=True),
}
GROUPS = {
    "everyday": EVERYDAY,
    "losses": OTHER_LOSSES,
    "paths": PATHS,
    "cv": CROSS_VALIDATIONS,
    "logistic": LOGISTIC,
}
PROBLEMS = {name: problem for group in GROUPS.values() for name, problem in group.items()}
