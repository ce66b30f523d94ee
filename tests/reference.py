"""Plain numpy versions of the objective and of a solver, sharing no code with raysolve."""

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog, minimize
from scipy.special import expit, logsumexp, softmax, xlogy


def loss_and_slopes(loss, y, z, width=1.0, power=1.5, quantile=0.5):
    """Binary labels are 0 and 1, and classes are 0, 1, 2 and so on."""
    if loss == "multinomial":
        own = z[np.arange(len(y)), y]
        return logsumexp(z, axis=1) - own, softmax(z, axis=1) - np.eye(z.shape[1])[y]
    sign, residual = 2 * y - 1, z - y
    if loss == "logistic":
        return np.logaddexp(0, -sign * z), expit(z) - y
    if loss == "binomial":
        return np.logaddexp(0, z) - y * z, expit(z) - y
    if loss == "hinge":
        return np.maximum(0, 1 - sign * z), -sign * (sign * z < 1)
    if loss == "quantile":
        slopes = (residual > 0) - quantile
        return slopes * residual, slopes
    if loss == "gamma":
        return z - np.log(y) + y * np.exp(-z) - 1, 1 - y * np.exp(-z)
    if loss == "tweedie":
        up, down, mean = 2 - power, 1 - power, np.exp(z)
        half_deviance = y**up / (up * down) - y * mean**down / down + mean**up / up
        return half_deviance, mean**up - y * mean**down
    if loss == "sigmoid":
        return expit(-sign * z), -sign * expit(z) * expit(-z)
    if loss == "squared_hinge":
        short = np.maximum(0, 1 - sign * z)
        return short**2, -2 * sign * short
    if loss == "huber":
        clipped = np.clip(residual, -width, width)
        return clipped * (residual - clipped / 2), clipped
    if loss == "poisson":
        return np.exp(z) - y * z + xlogy(y, y) - y, np.exp(z) - y
    if loss == "correntropy":
        scaled = -((residual / width) ** 2)
        return -(width**2) / 2 * np.expm1(scaled), residual * np.exp(scaled)
    assert loss == "squared"
    return residual**2 / 2, residual


class Reference:
    """Takes the arguments of `solve` that describe the problem. `l2` must be a number."""

    def __init__(
        self,
        X,
        y,
        loss="logistic",
        loss_width=1.0,
        loss_power=1.5,
        quantile=0.5,
        l1=0.0,
        l2=0.0,
        penalty_weights=None,
        groups=None,
        group_penalty=0.0,
        bounds=(None, None),
        fit_intercept=True,
        sample_weight=None,
        offset=0.0,
    ):
        self.X = X.astype(float) if sp.issparse(X) else np.asarray(X, float)
        self.y, self.loss, self.fit_intercept, self.offset = y, loss, fit_intercept, offset
        self.parameters = loss_width, loss_power, quantile
        n, p = X.shape
        self.shape = (p, y.max() + 1) if loss == "multinomial" else (p,)
        weights = np.ones(n) if sample_weight is None else np.asarray(sample_weight, float)
        self.weights = weights / weights.sum()
        factors = self._per_feature(1.0 if penalty_weights is None else penalty_weights)
        self.l1, self.l2, self.group_penalty = l1 * factors, l2 * factors, group_penalty
        self.groups = [] if groups is None else [groups == g for g in np.unique(groups)]
        self.low = self._per_feature(-np.inf if bounds[0] is None else bounds[0])
        self.high = self._per_feature(np.inf if bounds[1] is None else bounds[1])

    def _per_feature(self, values):
        return np.broadcast_to(values, self.shape[::-1]).T

    def _terms(self, w, b):
        return loss_and_slopes(self.loss, self.y, self.X @ w + b + self.offset, *self.parameters)

    def value(self, w, b):
        assert (self.low <= w).all()
        assert (w <= self.high).all()
        losses, _ = self._terms(w, b)
        penalty = (self.l1 * np.abs(w) + self.l2 / 2 * w**2).sum()
        penalty += self.group_penalty * sum(np.linalg.norm(w[group]) for group in self.groups)
        return self.weights @ losses + penalty

    def gradient(self, w, b):
        _, slopes = self._terms(w, b)
        weighted = (slopes.T * self.weights).T
        return self.X.T @ weighted, weighted.sum(axis=0) * self.fit_intercept

    def prox(self, w, step):
        """`step` is one number, or one for each feature that is the same within a group."""
        step = self._per_feature(step)
        w = np.sign(w) * np.maximum(np.abs(w) - step * self.l1, 0)
        if not self.groups:
            return np.clip(w / (1 + step * self.l2), self.low, self.high)
        w = np.clip(w, self.low, self.high)
        for group in self.groups:
            norm = np.linalg.norm(w[group])
            w[group] *= np.maximum(0, 1 - step[group] * self.group_penalty / norm) if norm else 0
        return w / (1 + step * self.l2)

    def violation(self, w, b):
        """Zero exactly where the first-order optimality conditions hold."""
        slope, intercept_slope = self.gradient(w, b)
        return max(np.abs(self.prox(w - slope, 1.0) - w).max(), np.abs(intercept_slope).max())

    def solve(self):
        """Proximal gradient with momentum, for small and well-scaled problems."""
        X = self.X.toarray() if sp.issparse(self.X) else self.X
        design = np.c_[X, np.ones(len(X))] * np.sqrt(self.weights)[:, None]
        curvature = {"logistic": 0.25, "binomial": 0.25, "squared_hinge": 2}
        curvature |= dict.fromkeys(["poisson", "tweedie", "gamma"], 1 + self.y.max())
        step = 1 / (curvature.get(self.loss, 1) * np.linalg.norm(design, 2) ** 2)
        w, b = self.prox(np.zeros(self.shape), step), np.zeros(self.shape[1:])
        ahead_w, ahead_b, age = w, b, 0
        for iteration in range(100_000):
            slope, intercept_slope = self.gradient(ahead_w, ahead_b)
            new_w, new_b = self.prox(ahead_w - step * slope, step), ahead_b - step * intercept_slope
            uphill = np.vdot(ahead_w - new_w, new_w - w) + np.vdot(ahead_b - new_b, new_b - b) > 0
            age = 0 if uphill else age + 1
            ahead_w = new_w + age / (age + 3) * (new_w - w)
            ahead_b = new_b + age / (age + 3) * (new_b - b)
            w, b = new_w, new_b
            if iteration % 20 == 0 and self.violation(w, b) < 1e-12:
                return w, b
        raise AssertionError("the reference solver did not converge")

    def optimum(self):
        return self.value(*self.solve())

    # For the hinge and quantile losses

    def _slopes_and_kinks(self):
        """Each row's weighted slope below and above its kink, and where its margin meets that."""
        y, quantile = self.y, self.parameters[-1]
        if self.loss == "hinge":
            low, kinks = -1.0 * y, 2.0 * y - 1
        else:
            low, kinks = np.full(len(y), -quantile), y
        return self.weights * low, self.weights * (low + 1), kinks - self.offset

    def linear_program(self):
        """The optimum without L2. Its variables are b, then two parts of w and of the residuals."""
        (low, high, kinks), X = self._slopes_and_kinks(), self.X
        n, box = len(kinks), np.c_[self.low, self.high]
        ones, parts = np.full((n, 1), float(self.fit_intercept)), sp.eye_array(n)
        answer = linprog(
            np.r_[0, self.l1, self.l1, high, -low],
            A_eq=sp.hstack([sp.csr_array(ones), X, -X, -parts, parts]),
            b_eq=kinks,
            bounds=[(None, None), *box.clip(0), *(-box[:, ::-1]).clip(0), *[(0, None)] * 2 * n],
        )
        assert answer.success
        return answer.fun

    def dual_optimum(self):
        """Under L2 alone and with no intercept, the dual is a quadratic over a box."""
        (low, high, kinks), X, n = self._slopes_and_kinks(), self.X, len(self.y)

        def negated(slopes):
            w = -(X.T @ slopes) / (n * self.l2)
            return slopes @ kinks + n * w @ (self.l2 * w) / 2, kinks - X @ w

        options = {"ftol": 0, "gtol": 1e-12, "maxiter": 50_000, "maxfun": 50_000}
        box = n * np.c_[low, high]
        return -minimize(negated, np.zeros(n), jac=True, bounds=box, options=options).fun / n
