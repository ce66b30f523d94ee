"""The ways in which Newton's method saves work. None may change the answer."""

import numpy as np
import pytest
import scipy.sparse as sp
from problems import CONVEX_LOSSES, PENALTIES, categorical, planned, small, targets
from reference import Reference
from sklearn import linear_model, svm

import raysolve
from raysolve.shards.worker import Worker
from raysolve.solvers.hessians.hessian import Hessian
from raysolve.solvers.hessians.linear import preconditioner


def wide(loss, rows=30, features=1500):
    """Correlated and uncentred, with a repeated row, an empty one and a tiny one."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((rows, 4)) @ rng.standard_normal((4, features)) + 1
    X += 0.3 * rng.standard_normal(X.shape)
    X[1], X[2], X[3] = X[0], 0, 1e-6 * X[3]
    return X, targets(loss, X[:, :3].sum(axis=1) - 3, rng)


@pytest.mark.parametrize("n_threads", [1, 2])
@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("loss", CONVEX_LOSSES)
def test_wide_data_is_solved_in_one_epoch(loss, fit_intercept, n_threads):
    X, y = wide(loss)
    weights = np.random.default_rng(1).integers(0, 3, len(y))
    problem = {"loss": loss, "l2": 0.1, "fit_intercept": fit_intercept, "sample_weight": weights}
    result = raysolve.solve(X, y, n_threads=n_threads, **problem)
    as_sparse = raysolve.solve(sp.csr_array(X), y, tol=1e-9, **problem)
    assert result.n_epochs == 1
    assert result.objective == pytest.approx(as_sparse.objective, rel=1e-6)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_wide_ridge_matches_the_closed_form_for_several_targets(dtype):
    X = wide("squared")[0].astype(dtype)
    Y = np.random.default_rng(1).standard_normal((len(X), 3)) + 100
    ours = raysolve.Ridge(0.5, n_threads=2).fit(X, Y)
    theirs = linear_model.Ridge(0.5, solver="svd").fit(X.astype(float), Y)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-9)
    np.testing.assert_allclose(ours.intercept_, theirs.intercept_, atol=1e-8)


def test_a_wide_path_and_a_start_outside_the_row_space():
    X, y = wide("logistic")
    fits = raysolve.path(X, y, strengths=[10, 1, 0.1], l1_ratio=0)
    start = fits[-1].coef + 1e-3 * np.random.default_rng(1).standard_normal(X.shape[1])
    for strength, fit in [*zip(fits.strengths, fits, strict=True), (0.1, None)]:
        fit = fit or raysolve.solve(X, y, l2=strength, init=start)
        peer = linear_model.LogisticRegression(
            C=1 / (strength * len(y)), solver="newton-cg", tol=1e-12
        )
        np.testing.assert_allclose(fit.coef, peer.fit(X, y).coef_[0], atol=1e-7)


def test_a_wide_matrix_of_zeros_gives_the_empty_model():
    result = raysolve.solve(np.zeros((4, 3000)), [0, 1, 1, 1])
    assert not result.coef.any()
    assert result.intercept == pytest.approx(np.log(3))


@pytest.mark.parametrize("loss", ["logistic", "squared_hinge", "poisson", "multinomial"])
@pytest.mark.parametrize("penalty", ["l2", "l1", "weighted", "box", "non-negative"])
def test_a_small_dense_fit_takes_its_steps_together(penalty, loss):
    X, y = small(loss, rows=150)
    problem = {"loss": loss, **PENALTIES[penalty]}
    result, reference = raysolve.solve(X.toarray(), y, **problem), Reference(X, y, **problem)
    assert result.n_epochs == 1
    value = reference.value(result.coef, result.intercept)
    assert value == pytest.approx(reference.optimum(), rel=1e-9)


def test_large_counts_start_from_their_logarithms():
    X, rng = categorical(4000, fields=3)[0] != 0, np.random.default_rng(0)
    y = rng.poisson(np.exp(5 + X @ rng.standard_normal(X.shape[1])))
    result = raysolve.solve(X, y, loss="poisson", solver="newton", l2=1e-3)
    peer = linear_model.PoissonRegressor(alpha=1e-3, solver="newton-cholesky", tol=1e-10).fit(X, y)
    assert result.history[0].objective < 1.05 * result.objective
    np.testing.assert_allclose(result.predict(X), peer.predict(X), rtol=1e-3)


@pytest.mark.parametrize("l2", [1e-3, 1e-9])
def test_rows_at_the_hinge_do_not_stall_it(l2):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((400, 230))
    y = X[:, 0] + rng.standard_normal(400) > 0
    problem = {"loss": "squared_hinge", "l2": l2, "fit_intercept": False}
    result = raysolve.solve(X, y, solver="newton", max_epochs=200, **problem)
    peer = svm.LinearSVC(C=1 / (l2 * 400), fit_intercept=False, dual=False, tol=1e-8).fit(X, y)
    assert result.objective <= Reference(X, y, **problem).value(peer.coef_[0], 0.0) * (1 + 1e-6)


@pytest.mark.parametrize("n_threads", [1, 2])
@pytest.mark.parametrize("density", [0.03, 0.5])
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_the_border_is_the_hessians_first_columns(fit_intercept, density, n_threads):
    rng = np.random.default_rng(0)
    X, y = sp.random_array((7000, 90), density=density, rng=rng), rng.integers(0, 2, 7000)
    with planned(X, y, fit_intercept=fit_intercept, n_threads=n_threads) as fit:
        objective = fit.executor.launch(fit.features, fit.task, None).objective
        objective.evaluate(rng.standard_normal((91, 1)))
        whole = Hessian(objective, None, Worker.curvatures, explicit=True).matrix
        hessian = Hessian(objective, None, Worker.curvatures, explicit=False)
        np.testing.assert_allclose(hessian.border, whole[:, :64], atol=1e-13)
        # With just one slot beyond the border, the diagonal that is left is all there is.
        free = (np.arange(91) < 65)[:, None]
        step = rng.standard_normal((91, 1)) * free
        solve = preconditioner(hessian, np.zeros((91, 1)), free)
        np.testing.assert_allclose(solve(whole @ step * free), step, atol=1e-5)


def test_sparse_ridge_takes_one_run_of_conjugate_gradients():
    X, y = categorical()
    result = raysolve.solve(X != 0, y, loss="squared", solver="newton")
    peer = linear_model.Ridge(solver="sparse_cg", tol=1e-9).fit((X != 0).astype(float), y)
    optimum = Reference(X != 0, y, loss="squared", l2=1 / len(y)).value(peer.coef_, peer.intercept_)
    assert result.n_epochs == 1
    assert 0 <= result.objective - optimum <= result.gap


@pytest.mark.parametrize("l1_ratio", [1, 0.5])
@pytest.mark.parametrize("form", [np.array, sp.csr_array])
@pytest.mark.parametrize("n_strengths", [6, 60])
def test_a_wide_lasso_path_is_solved_in_batches(n_strengths, form, l1_ratio):
    X, y = wide("squared")
    fits = raysolve.path(form(X), y, loss="squared", l1_ratio=l1_ratio, n_strengths=n_strengths)
    peer = linear_model.ElasticNet(l1_ratio=l1_ratio, tol=1e-8, max_iter=10**5, warm_start=True)
    for strength, fit in zip(fits.strengths, fits, strict=True):
        penalty = {"l1": strength * l1_ratio, "l2": strength * (1 - l1_ratio)}
        reference = Reference(X, y, loss="squared", **penalty)
        assert fit.objective == pytest.approx(reference.value(fit.coef, fit.intercept), rel=1e-9)
        peer.set_params(alpha=strength).fit(X, y)
        assert fit.objective <= reference.value(peer.coef_, peer.intercept_) * (1 + 1e-6)
    without_a_pass_of_their_own = sum(fit.history[-1].passes == 0 for fit in fits)
    assert n_strengths < 10 or without_a_pass_of_their_own > n_strengths / 2
