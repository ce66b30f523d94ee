"""Awkward but legal problems, each drawn from its number."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.special import expit

LOSSES = {
    "logistic": 22,
    "squared": 20,
    "poisson": 17,
    "huber": 12,
    "multinomial": 11,
    "squared_hinge": 8,
    "correntropy": 5,
    "sigmoid": 5,
}
# From this number on, problems have these losses, and some have an offset. A number keeps its draw.
WITH_OFFSETS = 2000
MORE_LOSSES = {"binomial": 14, "tweedie": 18, "gamma": 14, "hinge": 18, "quantile": 18}
MORE_LOSSES |= {"logistic": 5, "poisson": 6, "squared": 2, "huber": 2, "squared_hinge": 3}
LOG_LINK = ("poisson", "tweedie", "gamma")
PENALTIES = {
    "none": 24,
    "l2": 12,
    "tiny l2": 5,
    "auto": 6,
    "l1": 11,
    "elastic net": 6,
    "weighted": 11,
    "groups": 9,
    "bounds": 9,
    "max_nonzero": 7,
}
SOLVERS = ["asaga", "kromagnon", "ahsvrg", "s2gd", "qsaga", "hogwild", "fista", "newton"]
CLASSIFIERS = ("logistic", "hinge", "squared_hinge", "sigmoid", "multinomial")


@dataclass
class Problem:
    X: Any
    y: Any
    arguments: dict  # of `solve`
    description: str = ""
    wild_targets: list = field(default_factory=list)  # rows


def draw(number):
    return _Draw(number).problem()


class _Draw:
    def __init__(self, number):
        self.rng = np.random.default_rng([2000, number])
        self.traits, self.wild_targets = [], []
        self.may_have_offset = number >= WITH_OFFSETS
        self.loss = self.pick(MORE_LOSSES if self.may_have_offset else LOSSES)
        self.penalty = self.pick(PENALTIES)
        self.large = self.rng.random() < 0.03
        self.outputs = self.pick([3, 3, 4]) if self.loss == "multinomial" else 1
        self.arguments = {"loss": self.loss, "seed": number}

    def problem(self):
        self.draw_features()
        self.draw_targets()
        self.spoil_columns()
        self.draw_sample_weights()
        self.add_outliers()
        if self.has("no intercept", 0.25):
            self.arguments["fit_intercept"] = False
        self.draw_penalty()
        self.draw_start()
        self.draw_method()
        X = self.X.astype(np.float32) if self.has("float32", 0.15) else self.X
        if self.has("sparse", 1 if self.large else 0.4):
            X = self.pick([sp.csr_array, sp.csr_array, sp.csc_matrix])(X)
        settings = [f"{k}={v:.3g}" for k, v in self.arguments.items() if isinstance(v, float)]
        words = [f"{self.loss} {self.n}x{self.p}", f"penalty {self.penalty}", *self.traits]
        return Problem(X, self.y, self.arguments, ", ".join(words + settings), self.wild_targets)

    def pick(self, options):
        """From a list, or from a dict by its weights."""
        odds = np.array([*options.values()] if isinstance(options, dict) else [1] * len(options))
        return list(options)[self.rng.choice(len(options), p=odds / odds.sum())]

    def has(self, trait, chance):
        if happens := self.rng.random() < chance:
            self.traits.append(trait)
        return happens

    def between(self, low, high, size=None):
        """Evenly on a log scale."""
        values = np.exp(self.rng.uniform(np.log(low), np.log(high), size))
        return float(values) if size is None else values

    def some_columns(self, at_most):
        return self.rng.permutation(self.p)[: self.rng.integers(1, at_most + 1)]

    def draw_features(self):
        rng = self.rng
        if self.large:
            self.n, self.p = int(self.between(300, 4000)), rng.integers(1050, 1300) // self.outputs
            frequencies = 1 / (np.arange(self.p) + self.between(3, 300))
            frequencies *= self.between(5, 20) / frequencies.sum()
            self.X = 1.0 * (rng.random((self.n, self.p)) < frequencies)
            if not self.has("binary", 0.4):
                self.X[self.X != 0] = rng.normal(0.5, 1, np.count_nonzero(self.X))
            return
        if self.has("wide", 0.12):
            self.n = int(self.between(5, 50 if self.outputs == 1 else 15))
            self.p = int(self.n * rng.uniform(1, 2.5))
        else:
            self.n = int(self.between(*self.pick([(5, 301), (40, 301)])))
            self.p = int(self.between(1, min(61 // self.outputs, self.n / 1.5)))
        self.X = rng.standard_normal((self.n, self.p))
        if self.has("correlated", 0.2):
            self.X = self.between(0.01, 1) * self.X + rng.standard_normal((self.n, 1))
        elif self.has("small integers", 0.15):
            self.X = self.X.round()
        if self.has("mostly zeros", 0.25):
            self.X *= rng.random(self.X.shape) < self.between(0.1, 0.6, self.p)
        if self.p > 2 and self.has("one-hot", 0.1):
            levels = rng.integers(2, min(self.p, 8) + 1)
            self.X[:, :levels] = np.eye(levels)[rng.integers(levels, size=self.n)]

    def draw_targets(self):
        rng, n = self.rng, self.n
        truth = rng.standard_normal((self.p, self.outputs)) * (rng.random((self.p, 1)) < 0.7)
        signal = self.X @ truth
        signal *= self.between(0.3, 3) / (signal.std() or 1)
        if self.may_have_offset and self.has("offset", 0.3 if self.loss not in LOSSES else 1):
            varying = self.between(0.1, 3) * rng.standard_normal(n)
            self.arguments["offset"] = varying + self.pick([0, 0, -5, 12])
            signal += varying[:, None]
        if self.loss in CLASSIFIERS:
            scores = signal if self.outputs > 1 else np.c_[np.zeros(n), signal]
            self.y = (scores + rng.gumbel(size=scores.shape)).argmax(axis=1)
            classes = scores.shape[1]
            if self.has("rare class", 0.15):
                self.y[np.flatnonzero(self.y == classes - 1)[rng.integers(3) :]] = 0
            # These rows keep their weight, so that every class is present.
            self.anchors = rng.permutation(n)[:classes]
            self.y[self.anchors] = np.arange(classes)
        elif self.loss == "poisson":
            level = (
                self.between(100, 1e6) if self.has("large counts", 0.3) else self.between(0.2, 5)
            )
            self.y = 1.0 * rng.poisson(level * np.exp(signal[:, 0].clip(-6, 6) / 2))
            self.anchors = rng.permutation(n)[:1]
            self.y[self.anchors] += 1
            if self.has("rare category of large counts", 0.15):
                rows, column = rng.permutation(n)[: rng.integers(1, 4)], rng.integers(self.p)
                self.X[:, column] = np.isin(np.arange(n), rows)
                self.y[rows] = np.round(level * self.between(300, 1e4))
        elif self.loss == "binomial":
            trials = np.ceil(self.between(0.5, self.pick([1, 5, 1e4]), n)).astype(int)
            rarity = self.between(2, 8) if self.has("rare successes", 0.25) else 0
            self.y = rng.binomial(trials, expit(signal[:, 0] - rarity)) / trials
            self.anchors = rng.permutation(n)[:2]
            self.y[self.anchors] = 0, 1
        elif self.loss in LOG_LINK:
            self.draw_amounts(np.exp(signal[:, 0].clip(-6, 6)))
        else:
            noise = 0 if self.has("no noise", 0.06) else self.between(0.01, 1)
            unit = self.between(1e-4, 1e6) if self.has("scaled y", 0.15) else 1.0
            self.y = unit * (signal[:, 0] + rng.normal() + noise * rng.standard_normal(n))
            self.anchors = rng.permutation(n)[:2]
            if self.has("offset y", 0.1):
                self.y += unit * self.between(100, 1e7)
            if self.loss == "quantile":
                self.arguments["quantile"] = self.pick([0.5, 0.5, 0.1, 0.9, 0.99, 0.3])
                if self.has("tied targets", 0.2):
                    self.y = unit * np.round(self.y / unit)
            elif self.loss != "squared" and (unit != 1 or rng.random() < 0.5):
                self.arguments["loss_width"] = unit * self.between(0.1, 3)

    def draw_amounts(self, means):
        rng, shape = self.rng, self.between(0.3, 1e6 if self.has("little noise", 0.1) else 10)
        unit = self.between(1e-6, 1e9) if self.has("scaled y", 0.3) else 1.0
        self.y = unit * means * rng.gamma(shape, 1 / shape, self.n)
        self.anchors = rng.permutation(self.n)[:1]
        if self.loss == "tweedie":
            self.arguments["loss_power"] = self.pick([1.5, 1.5, 1.0, 1.01, 1.2, 1.8, 1.99])
            zeros = rng.random(self.n) < self.pick([0, 0.3, 0.9])
            self.y[np.setdiff1d(np.flatnonzero(zeros), self.anchors)] = 0

    def spoil_columns(self):
        rng, X = self.rng, self.X
        if self.has("scaled columns", 0.22):
            reach = self.pick([1e2, 1e4, 1e8])
            X *= self.between(1 / reach, reach, self.pick([1, self.p, self.p]))
        if self.has("offset columns", 0.14):
            for column in self.some_columns(3):
                X[:, column] += self.between(10, 1e7) * (X[:, column].std() or 1)
        if self.has("timestamps", 0.05):
            column = rng.integers(self.p)
            X[:, column] = 1.7e12 + 1000 * X[:, column].argsort().argsort()
        chance = 0.12 if self.penalty == "none" else 0.04  # a penalty hides their dependence
        if self.p > 1 and not self.large and self.has("powers of years", chance):
            years = 1950 + np.round(70 * X[:, 0].argsort().argsort() / self.n)
            degree = min(self.p, rng.integers(2, 6))
            X[:, :degree] = years[:, None] ** np.arange(1, degree + 1)
        if self.has("constant column", 0.12):
            X[:, rng.integers(self.p)] = self.pick([0, 1, 0.3, -7.1, 1e6 / 3])
        if self.p > 1 and self.has("duplicated column", 0.12):
            copy, original = rng.permutation(self.p)[:2]
            X[:, copy] = self.pick([1, 1, -1, 4]) * X[:, original]

    def draw_sample_weights(self):
        if not self.has("sample weights", 0.25):
            return
        weights = self.between(1 / (reach := self.pick([1, 3, 1e3])), reach, self.n)
        if self.has("some of them zero", 0.65):
            absent = np.setdiff1d(np.flatnonzero(self.rng.random(self.n) < 0.3), self.anchors)
            weights[absent] = 0
            if self.has("junk in those rows", 0.3):
                self.X[absent[:2]] *= 1e6
        self.arguments["sample_weight"] = weights

    def add_outliers(self):
        rng = self.rng
        if self.has("outlier in X", 0.12):
            for column in self.some_columns(2):
                size = self.pick([1e3, 1e6, 999999999]) * (self.X[:, column].std() or 1)
                self.X[rng.integers(self.n), column] += self.pick([-1, 1]) * size
        chance = {"huber": 0.4, "correntropy": 0.4, "squared": 0.1, "quantile": 0.3}
        chance |= dict.fromkeys(LOG_LINK, 0.1)
        if self.has("outlier in y", chance.get(self.loss, 0)):
            self.wild_targets = [rng.integers(self.n)]
            sign = 1 if self.loss in LOG_LINK else self.pick([-1, 1])
            size = self.pick([1e3, 1e6, 999999999]) * self.arguments.get("loss_width", 1)
            self.y[self.wild_targets] += sign * size

    def draw_penalty(self):
        rng, arguments, p = self.rng, self.arguments, self.p
        # Strengths are relative to the pull on a typical column, so that some features survive.
        y = np.delete(self.y, self.wild_targets)
        slope = 0.5 if self.loss in CLASSIFIERS else y.std() or 1
        if self.loss in ("tweedie", "gamma"):
            slope = y.mean() ** (2 - arguments.get("loss_power", 2)) or 1
        if self.loss == "quantile":
            slope = 0.3
        if self.loss in ("huber", "correntropy"):
            slope = min(slope, arguments.get("loss_width", 1))
        pull = slope * (np.median(self.X.std(axis=0)) or 1) * (0.2 if self.large else 1)
        l1, l2 = float(pull * self.between(1e-3, 0.5)), self.between(1e-5, 1)
        arguments["l2"] = 0.0
        match self.penalty:
            case "auto":
                del arguments["l2"]
            case "l2":
                arguments["l2"] = l2
            case "tiny l2":
                arguments["l2"] = self.between(1e-12, 1e-6)
            case "l1":
                arguments["l1"] = l1
            case "elastic net":
                arguments.update(l1=l1, l2=l2)
            case "weighted":
                arguments.update(self.pick([{"l1": l1}, {"l2": l2}, {"l1": l1, "l2": l2}]))
                arguments["penalty_weights"] = weights = self.between(0.1, 10, p)
                if self.has("some features free", 0.8):
                    weights[self.some_columns(min(p // 2 + 1, 20))] = 0
            case "groups":
                arguments.update(groups=rng.integers(p // 3 + 1, size=p), group_penalty=l1)
                arguments.update(self.pick([{}, {}, {"l1": l1 / 3}, {"l2": l2}]))
                if "l1" in arguments and self.has("penalty weights", 0.5):
                    arguments["penalty_weights"] = 1.0 * rng.integers(3, size=p)
            case "bounds":
                arguments.update(self.pick([{}, {}, {}, {"l1": l1}, {"l2": l2}]))
                arguments["bounds"] = self.draw_bounds()
            case "max_nonzero":
                arguments.update(self.pick([{}, {}, {"l2": l2}, {"l1": l1}]))
                arguments["max_nonzero"] = int(rng.integers(1, min(p, 12) + 1))
                self.traits.append(f"at most {arguments['max_nonzero']}")
        if self.penalty in ("groups", "max_nonzero") and self.has("non-negative", 0.2):
            arguments["bounds"] = (0, None)

    def draw_bounds(self):
        kind = self.pick(["non-negative", "box", "roomy box", "mixed bounds"])
        self.traits.append(kind)
        if kind != "mixed bounds":
            return {"non-negative": (0, None), "box": (-0.3, 0.5), "roomy box": (-1e3, 1e3)}[kind]
        # Some exclude zero, though not by so much that exp() must overflow.
        unit = 1 / np.maximum(np.abs(self.X).max(axis=0), 1e-8)
        low = unit * self.rng.uniform(-2, 0.3, self.p)
        high = low + unit * self.rng.choice([0, 1, 3, 3, np.inf, np.inf], self.p)
        return np.where(self.rng.random(self.p) < 0.4, -np.inf, low), high

    def draw_start(self):
        if self.rng.random() > 0.25:
            return
        size = self.pick([0.1, 1, 10, 1e3, 1e6])
        shape = (self.p, self.outputs) if self.outputs > 1 else (self.p,)
        coef = size * self.rng.standard_normal(shape)
        if "max_nonzero" in self.arguments:
            coef.flat[self.rng.permutation(coef.size)[self.arguments["max_nonzero"] :]] = 0
        intercept = size * self.rng.standard_normal(shape[1:])
        self.traits.append(f"start of size {size:g}")
        convex = self.loss not in ("sigmoid", "correntropy")
        alone = convex and self.has("without its intercept", 0.3)
        self.arguments["init"] = coef if alone else (coef, intercept)

    def draw_method(self):
        arguments = self.arguments
        arguments["n_threads"] = 2 if self.has("two threads", 0.25) else 1
        if self.loss not in ("sigmoid", "correntropy") and self.rng.random() < 0.15:
            arguments["tol"] = self.pick([1e-3, 1e-4, 1e-8])
        if self.rng.random() < 0.25:
            solvers = SOLVERS + ["asyspcd"] * (self.loss not in LOG_LINK)
            dual_loss = self.loss not in ("multinomial", "sigmoid", "correntropy")
            if dual_loss and self.penalty in ("l2", "tiny l2", "auto", "elastic net"):
                solvers += ["sdca"] * 6
            arguments.update(solver=self.pick(solvers), max_epochs=self.pick([1, 3, 20, 50, 100]))
            self.traits.append(f"{arguments['solver']} for {arguments['max_epochs']} epochs")
            if self.rng.random() < 0.15:
                arguments["tol"] = 0.0
        elif self.has("30 epochs", 0.2 if self.large else 0.02):
            arguments.update(tol=0.0, max_epochs=30)
