"""On one thread, each method follows a naive version of its published algorithm exactly."""

import itertools
from collections import deque

import numba
import numpy as np
import pytest
import scipy.optimize
from problems import GROUPS, PENALTIES, planned, small
from reference import Reference, loss_and_slopes

from raysolve.jit.random import uniform
from raysolve.shards.sharing.order import shuffled
from raysolve.solvers.settings import derived_seed
from raysolve.threads import Threads

ROWS, STEP = 120, 0.05


def iterates(X, y, epochs, **arguments):
    with planned(X, y, tol=0, **arguments) as (executor, columns, task):
        engine = executor.launch(columns, task, None)
        for _ in range(epochs):
            params = engine.step().state.params
            yield columns.to_coef(params).squeeze(), params[0].squeeze()


def drawn(size, count, *keys):
    """The items that an epoch visits, each with the seed and position of its draw."""
    with Threads(1) as threads:
        seeds = (derived_seed(*keys, done) for done in itertools.count())
        draws = ((i, s, at) for s in seeds for at, i in enumerate(shuffled(size, s, threads)))
        return list(itertools.islice(draws, count))


class Naive:
    """The q-memorization update with dense vectors, and the mean recomputed every time."""

    def __init__(self, X, y, **problem):
        self.problem = Reference(X, y, **problem)
        self.X, self.y = X.toarray(), y
        self.support = self.X != 0
        for group in self.problem.groups:
            self.support[:, group] = self.support[:, group].any(axis=1, keepdims=True)
        self.support[:, ~self.X.any(axis=0)] = False
        self.rarity = len(y) / np.maximum(self.support.sum(axis=0), 1)
        self.weights = self.problem.weights * len(y)
        self.w = self.problem.prox(np.zeros(self.problem.shape), 0.0)
        self.b = np.zeros(self.problem.shape[1:])
        self.intercept_square = 0.1 * self.problem.weights @ (self.X**2).sum(axis=1)
        self.memory = 0 * self.slopes()

    def slopes(self):
        slopes = loss_and_slopes(self.problem.loss, self.y, self.X @ self.w + self.b)[1]
        return (slopes.T * self.weights).T

    def best_intercept(self):
        if self.problem.fit_intercept:
            slope = lambda b: self.problem.gradient(self.w, b)[1]  # noqa: E731
            self.b = scipy.optimize.brentq(slope, -9, 9, xtol=1e-15)

    def direction(self, row, rarity):
        slope_change = self.slopes()[row] - self.memory[row]
        mean = self.X.T @ self.memory / len(self.y)
        return np.multiply.outer(self.X[row], slope_change) + (rarity * mean.T).T, slope_change

    def update(self, row, refresh):
        slope, touched = self.slopes()[row], self.support[row]
        direction, slope_change = self.direction(row, self.rarity)
        self.w[touched] = self.problem.prox(self.w - STEP * direction, STEP * self.rarity)[touched]
        if self.problem.fit_intercept:
            self.b = self.b - STEP * self.intercept_square * (
                slope_change + self.memory.mean(axis=0)
            )
        if refresh:
            self.memory[row] = slope


CASES = {
    "l2": {"l2": 0.02, "fit_intercept": False},
    "intercept": {"loss": "squared", "l1": 0.01, "l2": 0.01},
    "weights": {"l2": 0.02, "sample_weight": np.linspace(0.2, 2, ROWS), "loss": "huber"},
    "box": {**PENALTIES["box"], "fit_intercept": False},
    "weighted": {**PENALTIES["weighted"], "loss": "squared_hinge", "fit_intercept": False},
    "groups": {"groups": GROUPS, "group_penalty": 0.02, "l1": 0.003, "l2": 0.01},
    "classes": {**PENALTIES["group lasso"], "loss": "multinomial", "fit_intercept": False},
}


@pytest.mark.parametrize("updates", [1, 300])
@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("solver", ["asaga", "qsaga", "kromagnon", "hogwild"])
def test_the_memory_family(solver, case, updates):
    X, y = small(CASES[case].get("loss", "logistic"), ROWS)
    naive, q = Naive(X, y, **CASES[case]), {"asaga": 1, "qsaga": 4}.get(solver, 0)
    settings = {"solver": solver, "step_size": STEP, "epoch_length": updates / ROWS}
    naive.best_intercept()
    for epoch, (w, b) in enumerate(iterates(X, y, 3, **settings, **CASES[case]), 1):
        if solver == "kromagnon" or (q and epoch == 1 and naive.w.any()):
            naive.memory = naive.slopes()
        for row, seed, position in drawn(ROWS, updates, derived_seed(0, epoch), 0):
            naive.update(row, refresh=q > 0)
            for extra in range(1, q):
                other = int(draw_uniform(seed + extra, position) * ROWS)
                naive.memory[other] = naive.slopes()[other]
        naive.best_intercept()
        np.testing.assert_allclose(w, naive.w, atol=1e-12)
        np.testing.assert_allclose(b, naive.b, atol=1e-12)


@numba.njit
def draw_uniform(seed, position):
    return uniform(seed, position)


def test_ahsvrg_stops_at_the_first_coin_that_comes_up():
    X, y = small(rows=ROWS)
    naive = Naive(X, y, **CASES["l2"])
    for epoch, (w, _) in enumerate(
        iterates(X, y, 4, solver="ahsvrg", step_size=STEP, **CASES["l2"]), 1
    ):
        naive.memory = naive.slopes()
        for row, seed, position in drawn(ROWS, 20 * ROWS, derived_seed(0, epoch), 0):
            if draw_uniform(seed, position) < 1 / ROWS:
                break
            naive.update(row, refresh=False)
        np.testing.assert_allclose(w, naive.w, atol=1e-12)


@pytest.mark.parametrize("solver", ["asaga", "kromagnon", "hogwild"])
def test_the_published_hard_thresholding(solver):
    X, y = small("squared", ROWS)
    problem = {"loss": "squared", "l2": 0.0, "fit_intercept": False}
    naive = Naive(X, y, **problem)
    settings = {"solver": solver, "step_size": STEP, "thresholding": "update", "max_nonzero": 5}
    for epoch, (w, _) in enumerate(iterates(X, y, 2, **settings, **problem), 1):
        if solver == "kromagnon" or (solver == "asaga" and epoch == 1):
            naive.memory = naive.slopes()
        for row, _, _ in drawn(ROWS, ROWS, derived_seed(0, epoch), 0):
            direction, _ = naive.direction(row, rarity=1.0)
            if solver == "asaga":
                naive.memory[row] = naive.slopes()[row]
            naive.w = naive.w - STEP * direction
            naive.w[np.argsort(np.abs(naive.w))[:-5]] = 0
        np.testing.assert_allclose(w, naive.w, atol=1e-12)


@pytest.mark.parametrize("delay", [0, 7])
def test_simulated_writes_land_late(delay):
    X, y = small(rows=ROWS)
    naive, pending = Naive(X, y, **CASES["l2"]), deque()
    naive.memory = naive.slopes()
    for row, _, _ in drawn(ROWS, ROWS, derived_seed(0, 1), 0):
        before = naive.w.copy()
        naive.update(row, refresh=False)
        pending.append(naive.w - before)
        naive.w = before + (pending.popleft() if len(pending) > delay else 0)
    settings = {"solver": "kromagnon", "step_size": STEP, "simulated_delay": delay}
    ((w, _),) = iterates(X, y, 1, **settings, **CASES["l2"])
    np.testing.assert_allclose(w, naive.w + sum(pending), atol=1e-12)


def test_dual_ascent_on_ridge():
    X, y = small("squared", ROWS)
    A, l2, duals = X.toarray(), 0.05, np.zeros(ROWS)
    problem = {"loss": "squared", "l2": l2, "fit_intercept": False}
    for epoch, (w, _) in enumerate(iterates(X, y, 3, solver="sdca", epoch_length=1, **problem), 1):
        for row, _, _ in drawn(ROWS, ROWS, derived_seed(0, epoch)):
            residual = y[row] - A[row] @ A.T @ duals / (l2 * ROWS) - duals[row]
            duals[row] += residual / (1 + A[row] @ A[row] / (l2 * ROWS))
        np.testing.assert_allclose(w, A.T @ duals / (l2 * ROWS), atol=1e-12)


def test_coordinate_descent():
    X, y = small(rows=ROWS)
    A, problem = X.toarray()[:, 2:], {"l1": 0.005, "l2": 0.01, "fit_intercept": False}
    reference, expected = Reference(A, y, **problem), np.zeros(A.shape[1])
    steps = 4 / (A**2).mean(axis=0)
    for epoch, (w, _) in enumerate(iterates(A, y, 3, solver="asyspcd", **problem), 1):
        for slot, _, _ in drawn(A.shape[1] + 1, A.shape[1] + 1, derived_seed(0, epoch)):
            if slot > 0:
                trial = expected - steps * reference.gradient(expected, 0.0)[0]
                expected[slot - 1] = reference.prox(trial, steps)[slot - 1]
        np.testing.assert_allclose(w, expected, atol=1e-12)
