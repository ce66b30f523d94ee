import numpy as np
import pytest
import scipy.sparse as sp
from problems import small, solve_in_shards
from reference import Reference

import raysolve

VARIANCE_REDUCED = ["asaga", "qsaga", "kromagnon", "s2gd", "ahsvrg"]
PRIMAL = [*VARIANCE_REDUCED, "asyspcd", "fista", "newton"]


def planted(rows=400, features=150, support=6):
    rng = np.random.default_rng(0)
    X = sp.random_array((rows, features), density=0.25, rng=rng, data_sampler=rng.standard_normal)
    truth = np.zeros(features)
    truth[rng.choice(features, support, replace=False)] = rng.choice([-2, -1, 1, 2], support)
    return X.tocsr(), X @ truth + 0.5 + 0.05 * rng.standard_normal(rows), truth


def check_recovery(result, X, y, truth):
    support = np.flatnonzero(truth)
    np.testing.assert_array_equal(np.flatnonzero(result.coef), support)
    design = np.c_[X[:, support].toarray(), np.ones(len(y))]
    best = np.linalg.lstsq(design, y)[0]
    np.testing.assert_allclose(np.r_[result.coef[support], result.intercept], best, atol=1e-5)


@pytest.mark.parametrize("n_threads", [1, 2])
@pytest.mark.parametrize(
    ("solver", "thresholding"),
    [(name, "epoch") for name in PRIMAL] + [(name, "update") for name in VARIANCE_REDUCED],
)
def test_hard_thresholding_recovers_a_planted_support(solver, thresholding, n_threads):
    X, y, truth = planted()
    method = {"solver": solver, "thresholding": thresholding, "n_threads": n_threads, "seed": 0}
    result = raysolve.solve(X, y, loss="squared", max_nonzero=6, **method)
    check_recovery(result, X, y, truth)
    assert all(record.nonzeros <= 6 for record in result.history)


@pytest.mark.parametrize("solver", ["kromagnon", "ahsvrg", "fista", "newton"])
def test_hard_thresholding_across_shards(solver):
    X, y, truth = planted()
    result = solve_in_shards(X, y, loss="squared", max_nonzero=6, solver=solver, n_shards=3)
    check_recovery(result, X, y, truth)


def test_hogwild_finds_the_support_too():
    X, y, truth = planted()
    with pytest.warns(raysolve.ConvergenceWarning):
        result = raysolve.solve(
            X, y, loss="squared", max_nonzero=6, solver="hogwild", max_epochs=20, seed=0
        )
    np.testing.assert_array_equal(result.coef != 0, truth != 0)


def test_the_units_of_a_column_do_not_decide_its_place():
    X, y, truth = planted()
    X = X.multiply(10 ** np.random.default_rng(1).uniform(-3, 3, X.shape[1])).tocsr()
    result = raysolve.solve(X, y, loss="squared", max_nonzero=6)
    np.testing.assert_array_equal(result.coef != 0, truth != 0)


@pytest.mark.parametrize("solver", ["auto", "kromagnon"])
@pytest.mark.parametrize(
    "problem", [{"loss": "multinomial"}, {"bounds": (0, None)}, {"l1": 0.003}, {"loss": "poisson"}]
)
def test_the_cap_holds_and_the_support_is_fitted(problem, solver):
    X, y = small(problem.get("loss", "logistic"))
    result = raysolve.solve(X, y, max_nonzero=5, l2=0.01, solver=solver, seed=0, **problem)
    assert np.count_nonzero(result.coef) == 5
    reference = Reference(X, y, l2=0.01, **problem)
    moved = reference.prox(result.coef - reference.gradient(result.coef, result.intercept)[0], 1.0)
    assert np.abs(moved - result.coef)[result.coef != 0].max() < 1e-5


def with_outliers():
    rng = np.random.default_rng(0)
    X, truth = rng.standard_normal((1000, 12)), rng.standard_normal(12)
    y = X @ truth + 2 + 0.1 * rng.standard_normal(1000)
    y[:150] = 20 - 5 * X[:150] @ truth + 10 * rng.standard_normal(150)
    return X, y, truth


@pytest.mark.parametrize("solver", ["auto", *PRIMAL])
def test_correntropy_shrugs_off_gross_outliers(solver):
    X, y, truth = with_outliers()
    assert np.abs(raysolve.solve(X, y, loss="squared").coef - truth).max() > 0.5
    result = raysolve.solve(X, y, loss="correntropy", solver=solver, n_threads=2, seed=0)
    assert np.abs(result.coef - truth).max() < 0.03
    assert result.intercept == pytest.approx(2, abs=0.03)


def test_the_width_follows_the_scale_of_the_data():
    X, y, _ = with_outliers()
    plain, scaled = (raysolve.solve(X, k * y, loss="correntropy", seed=0) for k in (1, 1000))
    assert scaled.settings["loss_width"] == pytest.approx(1000 * plain.settings["loss_width"], 1e-3)
    np.testing.assert_allclose(scaled.coef, 1000 * plain.coef, rtol=1e-3)


@pytest.mark.parametrize("loss", ["sigmoid", "correntropy"])
@pytest.mark.parametrize("solver", PRIMAL)
def test_reaches_a_stationary_point(solver, loss):
    X, y = small(loss)
    # Under a stronger penalty the sigmoid loss has no minimum: its intercept runs off.
    problem = {"loss": loss, "l1": 0.0003, "l2": 0.001}
    if loss == "correntropy":
        problem["loss_width"] = 2.0
    result = raysolve.solve(X, y, solver=solver, tol=1e-8, seed=0, **problem)
    reference = Reference(X, y, **problem)
    assert result.objective == pytest.approx(reference.value(result.coef, result.intercept))
    assert reference.violation(result.coef, result.intercept) < 1e-8
