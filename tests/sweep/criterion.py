"""The objective of docs/methods.md, in extended precision, sharing no code with raysolve.

Parameters are an array of (1 + features, outputs), whose first row is the intercept.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.special import expit

EPSILON = np.finfo(float).eps
# How many roundings a float64 margin, or a term of a loss, may be off by.
ROUNDINGS = 4
NOT_CONVEX = ("sigmoid", "correntropy")
KINKED, LOG_LINK = ("hinge", "quantile"), ("poisson", "tweedie", "gamma")
# Above so many parameters, matrices stay sparse.
LARGE = 500


class Value(NamedTuple):
    exact: float
    rounding: float  # how far float64 arithmetic could be from it

    @property
    def at_most(self):
        total = self.exact + self.rounding
        return total if np.isfinite(total) else np.inf


class Criterion:
    """Takes the arguments of `solve`. Classes are 0, 1, 2 and so on."""

    softness = 0.0  # above zero, a kink is replaced by a softplus so wide

    def __init__(self, X, y, arguments):
        option = arguments.get
        self.loss, self.width = option("loss", "logistic"), option("loss_width") or 1.0
        self.fit_intercept, self.max_nonzero = option("fit_intercept", True), option("max_nonzero")
        weights = np.asarray(option("sample_weight", np.ones(len(y))), float)
        self.kept = weights > 0
        self.weights, self.y = weights[self.kept] / weights.sum(), np.asarray(y, float)[self.kept]
        self.offsets = np.broadcast_to(option("offset", 0.0), len(y))[self.kept, None]
        self.power = {"poisson": 1, "gamma": 2}.get(self.loss, option("loss_power", 1.5))
        if self.loss == "tweedie":
            self.loss = {1: "poisson", 2: "gamma"}.get(self.power, "tweedie")
        self.quantile = option("quantile", 0.5)
        self.outputs = int(self.y.max()) + 1 if self.loss == "multinomial" else 1
        self.shape = (1 + np.shape(X)[1], self.outputs)
        self.large = np.prod(self.shape) > LARGE
        X = sp.csr_array(X, dtype=float)[np.flatnonzero(self.kept)]
        design = sp.hstack([np.ones((len(self.y), 1)), X], format="csr")
        self.design = design if self.large else design.toarray()
        self._read_penalty(option)

    def _read_penalty(self, option):
        l1, l2, self.group_penalty = option("l1", 0), option("l2", "auto"), option("group_penalty")
        if l2 == "auto":
            other = l1 or self.group_penalty or self.max_nonzero or option("bounds")
            trials = np.maximum(option("sample_weight", self.kept), self.kept).sum()
            l2 = 0 if other else 1 / (trials if self.loss == "binomial" else len(self.y))
        factors = self._each(option("penalty_weights", 1.0), intercept=0)
        self.l1, self.l2 = l1 * factors, l2 * factors
        low, high = option("bounds", (None, None))
        reach = np.inf if self.fit_intercept else 0
        self.low = self._each(-np.inf if low is None else low, intercept=-reach)
        self.high = self._each(np.inf if high is None else high, intercept=reach)
        self.penalised = (self.l1 > 0) | (self.l2 > 0)
        self.group_of = None
        if self.group_penalty:
            self.group_of = np.r_[0, 1 + np.unique(option("groups"), return_inverse=True)[1]]
            self.penalised[1:] = True

    def _each(self, values, intercept):
        full = np.full(self.shape, float(intercept))
        full[1:] = np.reshape(values, (-1, 1))
        return full

    @property
    def convex(self):
        return self.loss not in NOT_CONVEX and not self.max_nonzero

    @property
    def own_class(self):
        return self.y[:, None] == np.arange(self.outputs)

    def parameters(self, coef, intercept):
        rows = np.reshape(intercept, (1, -1)), np.reshape(coef, (-1, self.outputs))
        return np.vstack(rows).astype(np.longdouble)

    def feasible(self, params):
        few = not self.max_nonzero or np.count_nonzero(params[1:]) <= self.max_nonzero
        return few and (self.low <= params).all() and (params <= self.high).all()

    def losses(self, margins):
        """Each row's loss, in the precision of the margins, which come without the offsets."""
        margins = margins + self.offsets
        if self.loss == "multinomial":
            leads = margins - margins[self.own_class][:, None]
            return np.logaddexp.reduce(leads, axis=1)
        z, y = margins[:, 0], self.y.astype(margins.dtype)
        match self.loss:
            case "logistic":
                return np.logaddexp(0, (1 - 2 * y) * z)
            case "sigmoid":
                return 1 / (1 + np.exp((2 * y - 1) * z))
            case "squared_hinge":
                return np.maximum(0, 1 - (2 * y - 1) * z) ** 2
            case "squared":
                return (z - y) ** 2 / 2
            case "huber":
                inner = np.minimum(np.abs(z - y), self.width)
                return inner * (np.abs(z - y) - inner / 2)
            case "correntropy":
                return -(self.width**2) / 2 * np.expm1(-(((z - y) / self.width) ** 2))
            case "poisson":
                excess = z - np.log(np.where(y > 0, y, 1))
                return np.where(y > 0, y * (np.expm1(excess) - excess), np.exp(z))
            case "binomial":
                return y * np.logaddexp(0, -z) + (1 - y) * np.logaddexp(0, z)
            case "gamma":
                return np.expm1(np.log(y) - z) - (np.log(y) - z)
            case "tweedie":
                up, down, excess = 2 - self.power, 1 - self.power, z - np.log(np.where(y > 0, y, 1))
                positive = y**up * (np.expm1(up * excess) / up - np.expm1(down * excess) / down)
                return np.where(y > 0, positive, np.exp(up * z) / up)
            case "hinge" | "quantile":
                beyond, _, lean = self._kink(z, y)
                if self.softness:
                    return self.softness * np.logaddexp(0, beyond / self.softness) - lean * beyond
                return np.maximum(beyond, 0) - lean * beyond
        raise ValueError(self.loss)

    def _kink(self, z, y):
        """The loss is `max(beyond, 0) - lean * beyond`. Also, how `beyond` moves with `z`."""
        if self.loss == "hinge":
            return 1 - (2 * y - 1) * z, 1 - 2 * y, 0
        return z - y, 1, self.quantile

    def derivatives(self, margins):
        """Each row's slopes and curvature. For multinomial, probabilities stand for the latter."""
        z, y = margins + self.offsets, self.y[:, None]
        sign, residual = 2 * y - 1, z - y
        match self.loss:
            case "multinomial":
                shares = np.exp(z - np.logaddexp.reduce(z, axis=1, keepdims=True))
                others = np.where(self.own_class, 0, shares)
                return others - self.own_class * others.sum(axis=1, keepdims=True), shares
            case "logistic":
                return -sign * expit(-sign * z), expit(z) * expit(-z)
            case "sigmoid":
                bell = expit(z) * expit(-z)
                return -sign * bell, bell * np.tanh(sign * z / 2)
            case "squared_hinge":
                return -2 * sign * np.maximum(0, 1 - sign * z), 2.0 * (sign * z < 1)
            case "squared":
                return residual, np.ones_like(z)
            case "huber":
                return residual.clip(-self.width, self.width), 1.0 * (abs(residual) <= self.width)
            case "correntropy":
                square = (residual / self.width) ** 2
                return residual * np.exp(-square), (1 - 2 * square) * np.exp(-square)
            case "poisson":
                return np.exp(z) - y, np.exp(z)
            case "binomial":
                return (1 - y) * expit(z) - y * expit(-z), expit(z) * expit(-z)
            case "tweedie" | "gamma":
                up, down = np.exp((2 - self.power) * z), y * np.exp((1 - self.power) * z)
                return up - down, (2 - self.power) * up + (self.power - 1) * down
            case "hinge" | "quantile":
                beyond, way, lean = self._kink(z, y)
                share, rest = expit(beyond / self.softness), expit(-beyond / self.softness)
                return way * (share - lean), share * rest / self.softness
        raise ValueError(self.loss)

    def group_sums(self, values):
        """For each row of parameters, the sum over its group."""
        return np.bincount(self.group_of, values.sum(axis=1))[self.group_of, None]

    def penalty(self, params):
        total = (self.l1 * np.abs(params) + self.l2 / 2 * params**2).sum()
        if self.group_penalty:
            squares = np.bincount(self.group_of, (params**2).sum(axis=1).astype(float))
            total += self.group_penalty * np.sqrt(squares[1:]).sum()
        return total

    def margins(self, params):
        return self.design @ params.astype(np.longdouble)

    def value(self, params):
        margins = self.margins(params)
        losses = self.losses(margins)
        exact = self.weights @ losses + self.penalty(params)
        blur = ROUNDINGS * EPSILON * (abs(self.design) @ np.abs(params) + np.abs(self.offsets))
        if self.loss == "multinomial":
            blur = np.where(self.own_class, -blur, blur)
        moved = np.maximum(*(abs(self.losses(margins + side * blur) - losses) for side in (-1, 1)))
        if self.loss in LOG_LINK:  # its terms cancel
            terms = 1 + np.abs(margins[:, 0]) + np.abs(np.log(np.where(self.y > 0, self.y, 1)))
            moved += ROUNDINGS * EPSILON * self.y ** (2 - self.power) * terms
        summing = ROUNDINGS * EPSILON * np.sqrt(len(losses) + params.size) * exact
        return Value(exact, self.weights @ moved + summing)

    def centred(self):
        """The design with each column's median taken off, if an intercept can make up for it."""
        centres = np.zeros(self.shape[0])
        if not self.fit_intercept:
            return self.design, centres
        common = np.flatnonzero((self.design != 0).sum(axis=0) > len(self.y) / 2)[1:]
        columns = self.design[:, common].toarray() if self.large else self.design[:, common]
        centres[common] = np.sort(columns, axis=0)[len(self.y) // 2]
        if self.large:
            ones = sp.csr_array(np.ones((len(self.y), 1)))
            return self.design - ones @ sp.csr_array(centres[None]), centres
        return self.design - centres, centres
