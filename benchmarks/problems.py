"""The logistic problems that the speed targets refer to, and their objective in plain numpy."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import workloads

TARGET = 1e-6  # relative suboptimality


@dataclass(frozen=True)
class Problem:
    title: str
    workload: str
    l1_times_n: float = 0.0
    l2_times_n: float = 1.0
    intercept: bool = False

    @cached_property
    def data(self):
        return workloads.load(self.workload)

    def arguments(self, rows):
        """For `raysolve.solve`."""
        l1, l2 = self.l1_times_n / rows, self.l2_times_n / rows
        return {"l1": l1, "l2": l2, "fit_intercept": self.intercept}

    def objective(self, coef, intercept):
        X, y = self.data
        coef = np.ravel(coef).astype(np.float64)
        penalty = self.l1_times_n * np.abs(coef).sum() + self.l2_times_n / 2 * (coef**2).sum()
        return float(np.logaddexp(0, -y * (X @ coef + intercept)).mean() + penalty / len(y))

    @cached_property
    def optimum(self):
        """From a fit whose gap is far below the target."""
        import raysolve

        X, y = self.data
        best = raysolve.solve(X, y, tol=TARGET / 100, **self.arguments(len(y)))
        assert best.converged
        return self.objective(best.coef, best.intercept)


PROBLEMS = {
    "flights": Problem("flights, l2 = 1/n", "flights"),
    "reviews": Problem("reviews, l2 = 1/n", "reviews"),
    "clicks": Problem("clicks, l2 = 1/n", "clicks"),
    "reviews-weak": Problem("reviews, l2 = 0.01/n", "reviews", l2_times_n=0.01),
    "reviews-l1": Problem("reviews, l1 = 1/n", "reviews", 1.0, 0.0),
    "flights-l1": Problem("flights, l1 = 1/n", "flights", 1.0, 0.0),
    "clicks-net": Problem("clicks, l1 = 0.23/n, l2 = 1/n", "clicks", 0.23),
    "dense": Problem("dense, l2 = 1/n, intercept", "dense", intercept=True),
}
