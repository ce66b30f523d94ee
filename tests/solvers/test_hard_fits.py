"""The kinds of problem on which stochastic solvers go wrong, with default settings."""

import numpy as np
import pytest
import scipy.sparse as sp
from problems import small, solve_in_shards, targets
from reference import Reference, loss_and_slopes
from sklearn.linear_model import Lasso

import raysolve

KINDS = ["weights", "rows", "columns", "correlated", "far target", "strong penalty"]


def hard(kind, loss, rows, features, density):
    rng = np.random.default_rng(0)
    X = sp.random_array((rows, features), density=density, rng=rng, data_sampler=rng.normal).tocsr()
    margins = X @ rng.standard_normal(features)
    y, problem = targets(loss, 2 * margins / margins.std() + 1, rng), {"l2": 1 / rows}
    if kind == "weights":
        problem["sample_weight"] = 10 ** rng.uniform(-4, 4, rows)
    elif kind == "rows":
        X = X.multiply(10 ** rng.uniform(-2, 2, (rows, 1))).tocsr()
    elif kind == "columns":
        X = X.multiply(10 ** rng.uniform(-4, 5, features)).tocsr()
    elif kind == "correlated":
        shared = rng.standard_normal((rows, 1)) + 0.01 * rng.standard_normal((rows, 6))
        X = sp.hstack([X, (shared + 50) * [1, 10, 100, 1e3, 1e4, 3]], format="csr")
    elif kind == "far target" and loss == "squared":
        y = y + 1e8
    elif kind == "strong penalty":
        problem["l2"] = 1e8
    return X if density < 1 else X.toarray(), y, {"loss": loss, **problem}


def newton_optimum(X, y, loss, l2, sample_weight=None):
    """Textbook damped Newton on a dense Hessian, for the logistic and the squared loss."""
    y = y - y.mean() if loss == "squared" else y
    reference = Reference(X, y, loss=loss, l2=l2, sample_weight=sample_weight)
    design = sp.hstack([sp.csr_array(X), np.ones((len(y), 1))], format="csr")
    x, ridge = np.zeros(design.shape[1]), np.r_[np.full(X.shape[1], l2), 0]
    for _ in range(100):
        slopes = loss_and_slopes(loss, y, design @ x)[1]
        bend = 1.0 if loss == "squared" else np.abs(slopes) * (1 - np.abs(slopes))
        hessian = (design.T * (reference.weights * bend) @ design).toarray() + np.diag(ridge)
        gradient = design.T @ (reference.weights * slopes) + ridge * x
        scale = hessian.diagonal() ** -0.5
        step = scale * np.linalg.solve(hessian * scale * scale[:, None], scale * gradient)
        value = reference.value(x[:-1], x[-1])
        if step @ gradient < 1e-12 * value:
            return value
        while reference.value((x - step)[:-1], (x - step)[-1]) > value:
            step /= 2
        x = x - step
    raise AssertionError("the reference solver did not converge")


@pytest.mark.parametrize("shape", [(500, 20, 1), (4000, 1200, 0.004)], ids=["dense", "sparse"])
@pytest.mark.parametrize("loss", ["logistic", "squared"])
@pytest.mark.parametrize("kind", KINDS)
def test_reaches_the_optimum(kind, loss, shape):
    X, y, problem = hard(kind, loss, *shape)
    result = raysolve.solve(X, y, seed=0, **problem)
    optimum = newton_optimum(X, y, **problem)
    assert Reference(X, y, **problem).value(result.coef, result.intercept) <= optimum * (1 + 1e-6)
    assert result.objective == pytest.approx(optimum, rel=1e-6)


@pytest.mark.parametrize("kind", ["weights", "columns", "correlated"])
def test_reaches_it_across_shards(kind):
    X, y, problem = hard(kind, "logistic", 3000, 1100, 0.004)
    result = solve_in_shards(X, y, n_shards=3, **problem)
    assert result.objective == pytest.approx(newton_optimum(X, y, **problem), rel=1e-6)


@pytest.mark.parametrize("kind", ["weights", "rows", "columns"])
def test_lasso_reaches_the_optimum(kind):
    X, y, problem = hard(kind, "squared", 2000, 1100, 0.01)
    problem |= {"l1": 0.003, "l2": 0.0}
    peer = Lasso(0.003, tol=1e-12, max_iter=100_000, precompute=True)
    peer.fit(X.toarray(), y, sample_weight=problem.get("sample_weight"))
    optimum = Reference(X, y, **problem).value(peer.coef_, peer.intercept_)
    assert raysolve.solve(X, y, seed=0, **problem).objective == pytest.approx(optimum, rel=1e-6)


@pytest.mark.parametrize("solver", ["asaga", "kromagnon", "sdca"])
def test_a_few_heavy_rows_do_not_slow_a_stochastic_method(solver):
    X, y = small()
    weights = np.where(np.arange(len(y)) % 100 == 0, 300.0, 1.0)
    result = raysolve.solve(X, y, l2=0.02, sample_weight=weights, solver=solver, n_threads=2)
    optimum = newton_optimum(X, y, "logistic", 0.02, weights)
    assert result.objective == pytest.approx(optimum, rel=1e-6)
    assert result.n_epochs < 40


@pytest.mark.parametrize("solver", ["auto", "asaga", "kromagnon", "sdca", "asyspcd", "fista"])
@pytest.mark.parametrize("scale", [1.0, 1e-6])
def test_a_tiny_problem_does_not_stop_at_zero(solver, scale):
    X, y = np.array([[1.0], [2.0], [4.0]]), scale * np.array([1.0, 2.5, 3.0])
    result = raysolve.solve(X, y, loss="squared", l2=0.1, solver=solver, tol=1e-12, seed=0)
    slope = np.cov(X[:, 0], y, bias=True)[0, 1] / (X.var() + 0.1)
    assert result.coef[0] == pytest.approx(slope, rel=1e-5, abs=0)


@pytest.mark.parametrize("l2", [0.0, 1e-12])
def test_an_exact_fit_converges(l2):
    X = np.random.default_rng(0).standard_normal((100, 5))
    result = raysolve.solve(X, X @ np.arange(5) + 3, loss="squared", l2=l2)
    np.testing.assert_allclose(result.coef, np.arange(5), atol=1e-9)


@pytest.mark.parametrize("loss", ["squared", "huber", "poisson", "correntropy"])
def test_a_constant_target_is_all_intercept(loss):
    X, _ = small()
    result = raysolve.solve(X, np.full(X.shape[0], 0.3), loss=loss)
    np.testing.assert_allclose(result.predict(X), 0.3, rtol=1e-9)


@pytest.mark.parametrize("solver", ["auto", "asaga"])
@pytest.mark.parametrize("loss", ["logistic", "multinomial"])
def test_separable_data_without_a_penalty_says_so(loss, solver):
    X = np.random.default_rng(0).standard_normal((60, 3))
    X[:, 0] += np.sign(X[:, 0])
    with pytest.warns(raysolve.ConvergenceWarning, match="separable"):
        result = raysolve.solve(X, X[:, 0] > 0, loss=loss, l2=0, solver=solver)
    assert not result.converged
    np.testing.assert_array_equal(result.predict(X), X[:, 0] > 0)


@pytest.mark.parametrize("solver", ["asaga", "kromagnon", "asyspcd", "fista"])
@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_a_step_that_diverges_is_shortened(solver, loss):
    X, y = small(loss)
    result = raysolve.solve(X, y, loss=loss, l2=0.02, solver=solver, step_size=1e6, seed=0)
    assert result.objective == pytest.approx(newton_optimum(X, y, loss, 0.02), rel=1e-6)
    assert all(np.isfinite(record.objective) for record in result.history)
    assert result.history[-1].step_size < 100
