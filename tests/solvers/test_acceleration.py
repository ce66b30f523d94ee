"""What `auto` adds to the published methods: a step for each feature, centres, and kept work."""

import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from problems import CONVEX_LOSSES, GROUPS, PENALTIES, categorical, small
from reference import Reference
from sklearn import linear_model

import raysolve
from raysolve.solvers import auto


def passes_or_more(X, y, max_epochs, **arguments):
    with warnings.catch_warnings(action="ignore", category=raysolve.ConvergenceWarning):
        result = raysolve.solve(X, y, seed=0, max_epochs=max_epochs, **arguments)
    return result, result.history[-1].updates / len(y)


def with_raw_columns(rows=8000):
    """Plain one-hot fields, and two numbers in their own units."""
    X, y = categorical(rows)
    numbers = np.random.default_rng(0).uniform(0, [3000, 50], (rows, 2))
    return sp.hstack([X != 0, numbers], format="csr", dtype=float), y


@pytest.mark.parametrize("n_threads", [1, 2])
@pytest.mark.parametrize("loss", CONVEX_LOSSES)
@pytest.mark.parametrize(
    "penalty", ["l1", "weighted", "partly free", "box", "non-negative", "none"]
)
def test_accelerated_dual_ascent_needs_no_l2(penalty, loss, n_threads):
    problem = {"loss": loss, **PENALTIES[penalty]}
    method = {"solver": "sdca", "accelerate": True, "n_threads": n_threads, "tol": 1e-8, "seed": 0}
    result = raysolve.solve(*small(loss), **problem, **method)
    reference = Reference(*small(loss), **problem)
    optimum = reference.optimum()
    assert reference.value(result.coef, result.intercept) == pytest.approx(optimum, rel=1e-8)
    assert all(r.objective - optimum <= r.gap + 1e-14 for r in result.history if r.gap is not None)


@pytest.mark.parametrize("solver", ["sdca", "kromagnon"])
def test_large_columns_get_steps_of_their_own(solver):
    X, y = with_raw_columns()
    optimum = raysolve.solve(X, y, l2=1e-3, solver="newton", tol=1e-10).objective
    scaled, passes = passes_or_more(X, y, 40, l2=1e-3, solver=solver, accelerate=True)
    published, more = passes_or_more(X, y, 60, l2=1e-3, solver=solver)
    assert scaled.objective == pytest.approx(optimum, rel=1e-6)
    assert passes <= more
    assert published.objective > 1.001 * optimum


def test_groups_share_a_step():
    X, y = small()
    X = X.multiply(np.where(np.arange(24) == 5, 30, 1)).tocsr()
    problem = {"groups": GROUPS, "group_penalty": 0.02, "l2": 0.01}
    result = raysolve.solve(X, y, solver="asaga", accelerate=True, tol=1e-10, seed=0, **problem)
    assert Reference(X, y, **problem).violation(result.coef, result.intercept) < 1e-5


@pytest.mark.parametrize(
    "method", [{"n_threads": 1}, {"n_threads": 2}, {"n_threads": 2, "sharing": "atomic"}]
)
@pytest.mark.parametrize("form", [sp.csr_array, sp.csr_array.toarray])
def test_many_classes_and_some_rare(form, method):
    rng = np.random.default_rng(0)
    X = sp.random_array((3000, 40), density=0.2, rng=rng, format="csr")
    scores = X @ rng.standard_normal((40, 13)) + rng.gumbel(size=(3000, 13)) - np.arange(13) / 3
    y = scores.argmax(axis=1)
    peer = linear_model.LogisticRegression(solver="newton-cg", tol=1e-10).fit(X, y)
    optimum = Reference(X, y, "multinomial", l2=1 / 3000).value(peer.coef_.T, peer.intercept_)
    result, passes = passes_or_more(
        form(X), y, 30, loss="multinomial", solver="sdca", accelerate=True, **method
    )
    assert result.converged
    assert -1e-14 <= result.objective - optimum <= result.gap
    assert passes < 60


@pytest.mark.parametrize("l1", [0.0, 1e-3])
@pytest.mark.parametrize("loss", ["logistic", "squared", "poisson"])
def test_a_sampled_hessian_reaches_the_optimum(loss, l1, monkeypatch):
    monkeypatch.setattr(raysolve.solvers.costs, "NEGLIGIBLE", 0)
    monkeypatch.setattr(raysolve.solvers.costs, "evaluation", lambda stats: 1.0)
    X, y = small(loss, rows=5000)
    X = X.toarray()
    X[3:, 0] = 0  # a column that a sample will miss
    result = raysolve.solve(X, y, loss=loss, l1=l1, l2=1e-6, solver="newton", tol=1e-12)
    assert Reference(X, y, loss, l1=l1, l2=1e-6).violation(result.coef, result.intercept) < 1e-8
    assert 2 < result.n_epochs < 25


def test_a_wrong_guess_is_revised(monkeypatch):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((3000, 1)) + 0.02 * rng.standard_normal((3000, 400))
    y = X @ rng.standard_normal(400) + rng.standard_normal(3000)
    monkeypatch.setattr(auto, "_dual_passes", lambda objective: 0.0)
    result = raysolve.solve(X, y, loss="squared", l2=1e-8, seed=0)
    assert (result.history[0].solver, result.solver) == ("sdca", "newton")
    assert result.n_epochs < 8


@pytest.mark.parametrize("fit_intercept", [False, True])
@pytest.mark.parametrize("l1_ratio", [0.0, 0.5, 1.0])
@pytest.mark.parametrize("form", [sp.csr_array, sp.csr_array.toarray])
def test_a_least_squares_path_reads_the_rows_once(form, l1_ratio, fit_intercept):
    X, y = small("squared")
    problem = {
        "loss": "squared",
        "fit_intercept": fit_intercept,
        "sample_weight": np.arange(400) % 3,
    }
    path = raysolve.path(form(X), y + 5, l1_ratio=l1_ratio, n_strengths=12, **problem)
    for result in path:
        reference = Reference(
            X, y + 5, l1=result.settings["l1"], l2=result.settings["l2"], **problem
        )
        assert reference.violation(result.coef, result.intercept) < 1e-9
        assert result.objective == pytest.approx(
            reference.value(result.coef, result.intercept), rel=1e-11
        )
        assert result.gap <= 1e-6 * result.objective
    assert [result.history[-1].passes for result in path[1:]] == [0] * 11


def test_such_a_path_returns_to_the_rows_where_rounding_would_show():
    X = np.random.default_rng(0).standard_normal((100, 5))
    y = X @ np.arange(5)
    path = raysolve.path(X, y, loss="squared", strengths=np.geomspace(1, 1e-9, 10))
    for result in path:
        reference = Reference(X, y, "squared", l1=result.settings["l1"])
        assert result.objective == pytest.approx(
            reference.value(result.coef, result.intercept), rel=1e-10
        )
    assert {result.history[-1].passes > 0 for result in path[1:]} == {False, True}
