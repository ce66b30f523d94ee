"""Inputs on which a gradient, a step or a tolerance misleads, each with its right answer."""

import pickle
import warnings
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from problems import CONVEX_LOSSES, categorical, small, solve_in_shards
from reference import Reference
from scipy.optimize import brentq
from scipy.special import expit
from sklearn import linear_model
from sklearn.datasets import load_iris

import raysolve

NAMED = ["asaga", "kromagnon", "fista", "asyspcd", "hogwild"]
forms = pytest.mark.parametrize("form", [np.array, sp.csr_array], ids=["dense", "sparse"])


def quietly(*data, **arguments):
    with warnings.catch_warnings(action="ignore", category=raysolve.ConvergenceWarning):
        return raysolve.solve(*data, seed=0, **arguments)


# Exponentials


@pytest.mark.parametrize("count", [300, 1e6, 1e12])
def test_poisson_reaches_a_large_count(count):
    model = raysolve.PoissonRegressor(fit_intercept=False).fit([[1]], [count])
    assert model.coef_[0] == pytest.approx(brentq(lambda w: np.exp(w) - count + w, 0, 40))


@forms
@pytest.mark.parametrize("count", [1e3, 1e9])
def test_poisson_fits_a_rare_category_of_large_counts(form, count):
    X, y = np.zeros((2000, 2)), np.ones(2000)
    X[:2, 0], y[:2], X[2:500, 1], y[2:500] = 1, count, 1, 2
    result = raysolve.solve(form(X), y, loss="poisson", l2=0)
    np.testing.assert_allclose(result.coef, np.log([count, 2]), rtol=1e-6)


@pytest.mark.parametrize("accelerate", [False, True])
def test_dual_ascent_takes_a_large_count(accelerate):
    problem = {"X": [[1], [2]], "y": [1000, 0], "loss": "poisson", "l2": 1e-3}
    result = raysolve.solve(**problem, solver="sdca", accelerate=accelerate, seed=0)
    assert result.objective == pytest.approx(raysolve.solve(**problem).objective, rel=1e-6)
    reference = Reference(np.array(problem["X"]), np.array(problem["y"]), "poisson", l2=1e-3)
    assert result.objective == pytest.approx(reference.value(result.coef, result.intercept))


@pytest.mark.parametrize("solver", ["sdca", "auto"])
def test_a_tolerance_of_zero_runs_every_epoch(solver):
    size = 10 if solver == "sdca" else 3000
    result = quietly(sp.eye_array(size), np.arange(size) % 2, solver=solver, tol=0, max_epochs=50)
    assert result.n_epochs == 50


# Starts


def test_a_warm_refit_on_rescaled_data_is_the_cold_fit():
    X, y = load_iris(return_X_y=True)
    warm = raysolve.LogisticRegression(warm_start=True).fit(X, y).fit(1000 * X, y)
    cold = raysolve.LogisticRegression().fit(1000 * X, y)
    assert warm.score(1000 * X, y) == pytest.approx(148 / 150)
    np.testing.assert_allclose(
        warm.predict_proba(1000 * X), cold.predict_proba(1000 * X), atol=1e-5
    )


@pytest.mark.parametrize("factor", [10, 1000])
def test_a_warm_poisson_refit_is_the_cold_fit(factor):
    X, y = np.arange(4.0)[:, None], [1, 2, 4, 9]
    warm = raysolve.PoissonRegressor(warm_start=True).fit(X, y).fit(factor * X, y)
    peer = linear_model.PoissonRegressor(solver="newton-cholesky", tol=1e-10).fit(factor * X, y)
    np.testing.assert_allclose(warm.coef_, peer.coef_, rtol=1e-6)


@pytest.mark.parametrize("solver", ["newton", "asaga", "sdca", "fista"])
@pytest.mark.parametrize("loss", CONVEX_LOSSES)
def test_a_start_worse_than_the_empty_model_is_dropped(loss, solver):
    X, y = small(loss)
    problem = {"loss": loss, "l2": 0.02, "solver": solver, "seed": 0}
    cold = raysolve.solve(X, y, **problem)
    far = raysolve.solve(X, y, init=(1e6 * cold.coef, 1e6 + cold.intercept), **problem)
    np.testing.assert_array_equal(far.coef, cold.coef)


@pytest.mark.parametrize("how", ["callback", "max_epochs", "early_stopping"])
def test_a_stopped_fit_is_never_worse_than_its_start(how):
    def stop(record):
        raise StopIteration

    X, y = small()
    best = raysolve.solve(X, y, l2=0.02)
    ending = {
        "callback": {"callback": stop},
        "max_epochs": {"max_epochs": 1},
        "early_stopping": {"validation": (X, y), "early_stopping": 1},
    }[how]
    noisy = {"solver": "hogwild", "step_size": 0.02, "tol": 0}
    result = quietly(X, y, l2=0.02, init=best, **noisy, **ending)
    assert result.history[0].objective > best.objective * (1 + 1e-6)
    assert result.objective == pytest.approx(best.objective, rel=1e-12)
    np.testing.assert_allclose(result.coef, best.coef, atol=1e-9)


# One steep row


def with_outlier(size):
    return np.array([-2, -1, -1, 0, 1, 1, 2, size])[:, None], np.array([0, 0, 1, 0, 0, 1, 1, 1])


FREE = [{}, {"bounds": (0, None)}, {"max_nonzero": 1}, {"l2": 1.0, "penalty_weights": [0]}]


@forms
@pytest.mark.parametrize("size", [999_999_999, 1e15, 1e40])
@pytest.mark.parametrize("free", FREE)
def test_one_steep_row_hides_nothing(form, size, free):
    X, y = with_outlier(size)
    result = raysolve.solve(form(X), y, **{"l2": 0, **free})
    assert result.coef[0] == pytest.approx(0.778044, abs=1e-6)


@pytest.mark.parametrize("loss", ["multinomial", "squared_hinge"])
def test_nor_under_another_loss(loss):
    X, y = with_outlier(999_999_999)
    result = raysolve.solve(X, y, loss=loss, l2=1e-2)
    rest = raysolve.solve(X[:-1], y[:-1], loss=loss, l2=1e-2 * 8 / 7)
    np.testing.assert_allclose(result.coef, rest.coef, rtol=1e-4)


@pytest.mark.parametrize("solver", NAMED)
def test_a_method_that_cannot_get_past_it_names_the_column(solver):
    X, y = with_outlier(999_999_999)
    table = pd.DataFrame({"age": np.arange(8) % 3, "income": X[:, 0]})
    with pytest.warns(raysolve.ConvergenceWarning, match="feature 'income' are"):
        result = raysolve.solve(table, y, l2=0, solver=solver, max_epochs=100)
    assert not result.converged


# Columns that nearly repeat one another, or exactly


@forms
def test_powers_of_years(form):
    years = np.arange(1950, 2021)
    X, y = years[:, None] ** np.arange(1.0, 6), np.sin((years - 1950) / 10)
    fit = np.polynomial.Polynomial.fit(years, y, 5)
    result = raysolve.solve(form(X), y, loss="squared", l2=0)
    exact = [sum(map(lambda a, b: Fraction(a) * Fraction(b), row, result.coef)) for row in X]
    residuals = [float(margin + Fraction(result.intercept)) for margin in exact] - y
    assert np.mean(residuals**2) == pytest.approx(np.mean((fit(years) - y) ** 2), rel=1e-4)


@forms
@pytest.mark.parametrize("constant", [0.3, 1.0, 7e8])
def test_a_constant_column_gets_nothing(form, constant):
    X = np.array([[0, constant], [1, constant], [2, constant]])
    np.testing.assert_allclose(
        raysolve.Ridge(alpha=0).fit(form(X), [1, 0, 3]).coef_, [1, 0], atol=1e-12
    )


@forms
@pytest.mark.parametrize("alpha", [0, 1e-16, 1e-13, 1e-10])
@pytest.mark.parametrize("shape", [(1, 2), (50, 100), (40, 6)])
@pytest.mark.parametrize("fit_intercept", [False, True])
def test_of_many_optima_the_shortest(form, alpha, shape, fit_intercept):
    rng = np.random.default_rng(0)
    X, y = rng.standard_normal(shape) * np.geomspace(1, 10, shape[1]), rng.standard_normal(shape[0])
    X[:, 1] = 10 * X[:, 0]
    model = raysolve.Ridge(alpha=alpha, fit_intercept=fit_intercept).fit(form(X), y)
    shortest = np.linalg.pinv(X - fit_intercept * X.mean(axis=0)) @ (y - fit_intercept * y.mean())
    np.testing.assert_allclose(model.coef_, shortest, atol=1e-7)
    assert model.n_iter_ < 10


def test_the_shortest_without_a_matrix():
    X, y = categorical(rows=20_000, fields=3)
    X = sp.hstack([X] * 3, format="csr")
    thirds = raysolve.solve(X, y, loss="squared", l2=0).coef.reshape(3, -1)
    assert X.shape[1] > 5000
    np.testing.assert_allclose(thirds, thirds[[1, 2, 0]], atol=1e-7)


@forms
@pytest.mark.parametrize("n_shards", [1, 3])
@pytest.mark.parametrize("loss", CONVEX_LOSSES)
def test_timestamps_fit_as_the_shifted_column_does(form, loss, n_shards):
    X, y = small(loss)
    shifted, offsets = np.c_[X.toarray(), 1000.0 * np.arange(len(y))], np.r_[np.zeros(24), 1.7e12]
    plain = raysolve.solve(shifted, y, loss=loss, tol=1e-12)
    result = solve_in_shards(form(shifted + offsets), y, loss=loss, tol=1e-12, n_shards=n_shards)
    np.testing.assert_allclose(result.coef, plain.coef, rtol=1e-4, atol=1e-12)
    np.testing.assert_allclose(
        result.decision_function(shifted + offsets), plain.decision_function(shifted), atol=1e-4
    )


# Outlying targets


@pytest.mark.parametrize("outlier", [999_999_999, -1e13])
def test_an_outlier_does_not_loosen_huber(outlier):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((200, 3))
    y = X.sum(axis=1) + 0.1 * rng.standard_normal(200)
    y[7] = outlier
    model = raysolve.HuberRegressor().fit(X, y)
    y[7] = 50 * np.sign(outlier)  # any further makes no difference
    peer = linear_model.HuberRegressor(tol=1e-10).fit(X, y)
    np.testing.assert_allclose(model.coef_, peer.coef_, atol=2e-3)
    np.testing.assert_allclose(model.coef_, 1, atol=0.02)


@pytest.mark.parametrize("solver", ["auto", "asaga", "kromagnon", "sdca", "fista"])
def test_nor_any_solver(solver):
    X, y = small("huber")
    near, far = (np.r_[outlier, y[1:]] for outlier in (50, 999_999_999))
    coef, _ = Reference(X, near, loss="huber", l2=0.02).solve()
    result = raysolve.solve(X, far, loss="huber", l2=0.02, solver=solver, seed=0)
    np.testing.assert_allclose(result.coef, coef, atol=2e-2)


# No optimum


@forms
@pytest.mark.parametrize("solver", ["auto", "asaga", "fista"])
@pytest.mark.parametrize("loss", ["logistic", "multinomial", "poisson"])
def test_partial_separation_names_the_feature(form, loss, solver):
    X = np.c_[[1, 2, 2, 1, 3, 1], [0, 0, 0, 0, 1, 1]]
    y = [0, 1, 0, 1, 0, 0] if loss == "poisson" else [0, 1, 0, 1, 1, 1]
    with pytest.warns(raysolve.ConvergenceWarning, match="by feature 1, .* no optimum exists"):
        result = raysolve.solve(form(X), y, loss=loss, l2=0, solver=solver, seed=0)
    assert not result.converged


def test_separation_by_a_difference_of_columns_names_both():
    rng = np.random.default_rng(0)
    X = rng.integers(0, 4, (300, 4)).astype(float)
    y = np.where(X[:, 1] == X[:, 3], rng.random(300) < expit(X[:, 0] - 1), X[:, 1] > X[:, 3])
    with pytest.warns(raysolve.ConvergenceWarning, match="features (1, 3|3, 1), "):
        raysolve.solve(X, y, l2=0)
    raysolve.solve(X, y, l2=0.01, penalty_weights=[0, 1, 0, 0])


# Certificates


@pytest.mark.parametrize("solver", ["newton", "asaga", "fista"])
@pytest.mark.parametrize("loss", CONVEX_LOSSES)
@pytest.mark.parametrize(
    "free", [{"l2": 0.0}, {"l1": 0.01, "l2": 0.0, "penalty_weights": np.arange(24) % 3}]
)
def test_free_features_get_a_true_gap(loss, solver, free):
    X, y = small(loss)
    result = raysolve.solve(X, y, loss=loss, solver=solver, tol=1e-3, seed=0, **free)
    excess = result.objective - Reference(X, y, loss=loss, **free).optimum()
    assert -1e-14 <= excess <= result.gap + 1e-14 <= 1e-3 * result.objective


def test_under_l1_the_proof_follows_soon_after_the_optimum():
    X, y = categorical(rows=4000)
    result = raysolve.solve(X, y, l1=1e-4, solver="fista", seed=0)
    near = [r.epoch for r in result.history if r.objective <= result.objective * (1 + 1e-6)]
    assert result.n_epochs <= 2.5 * near[0]


def test_an_unconverged_result_saves(tmp_path):
    result = quietly(*small(), l1=0.001, solver="asaga", max_epochs=1)
    result.save(tmp_path / "model")
    assert raysolve.load(tmp_path / "model").converged is False
    assert pickle.loads(pickle.dumps(result)).converged is False


@pytest.mark.parametrize("seed", range(3))
def test_a_vanishing_ridge_on_wide_data_is_certified_at_the_least_norm(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(50, 100))
    y = 10 + X[:, :10] @ rng.uniform(0, 100, 10)
    result = raysolve.solve(X, y, loss="squared", l2=2e-18, tol=1e-12, max_epochs=10)
    least_norm = np.linalg.pinv(X - X.mean(axis=0), rcond=1e-10) @ (y - y.mean())
    np.testing.assert_allclose(result.coef, least_norm, atol=1e-8)


@pytest.mark.parametrize("seed", range(2))
def test_it_is_certified_too_where_the_hessian_is_too_large_to_form(seed):
    X = sp.random_array((60, 9000), density=0.05, rng=seed, format="csr")
    y = 10 + 100 * np.random.default_rng(seed).normal(size=60)
    result = raysolve.solve(X, y, loss="squared", l2=2e-18, tol=1e-12, solver="newton")
    assert result.converged
    np.testing.assert_allclose(result.predict(X), y, atol=1e-6)
