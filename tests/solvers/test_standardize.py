"""`standardize=True` reaches the optimum of the columns over their standard deviations."""

import tracemalloc
from functools import cache

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from problems import CONVEX_LOSSES, FEATURES, PENALTIES, categorical, small, solve_in_shards
from reference import Reference
from test_optima import EXACT, supported

import raysolve

UNITS = np.random.default_rng(0).permutation(np.geomspace(1e-4, 1e4, FEATURES))
WEIGHTS = np.random.default_rng(1).uniform(0.2, 2, 400) * (np.arange(400) % 7 > 0)


def mostly_swept(name, values, *usual):
    """Only the `usual` values are in the ordinary run."""
    marks = [() if value in usual else pytest.mark.sweep for value in values]
    cases = [pytest.param(v, marks=m, id=str(v)) for v, m in zip(values, marks, strict=True)]
    return pytest.mark.parametrize(name, cases)


def scaled(X, weights=None):
    """The standardised matrix, and what its columns were divided by."""
    X = X.toarray() if sp.issparse(X) else X
    scales = np.sqrt(np.average((X - np.average(X, 0, weights)) ** 2, 0, weights))
    scales[scales == 0] = 1
    return X / scales, scales


def in_units(loss):
    X, y = small(loss)
    return sp.csr_array(X * UNITS), y


@cache
def known(loss, penalty, fit_intercept=True):
    """The arguments for the raw columns, a reference for the scaled ones, and its optimum."""
    (X, y), terms = in_units(loss), dict(PENALTIES[penalty])
    terms |= {"loss": loss, "fit_intercept": fit_intercept, "sample_weight": WEIGHTS}
    Z, scales = scaled(X, WEIGHTS)
    if penalty == "box":  # a bound that excludes zero would charge for the empty column
        terms["bounds"] = np.minimum(terms["bounds"][0], np.arange(FEATURES) != 1), 0.4
    reference = Reference(Z, y, **terms)
    if penalty == "box":
        terms["bounds"] = [side / scales for side in terms["bounds"]]
    return terms, reference, scales, reference.optimum()


def check(fit, loss, penalty, fit_intercept=True, **settings):
    terms, reference, scales, optimum = known(loss, penalty, fit_intercept)
    result = fit(*in_units(loss), standardize=True, tol=1e-9, seed=0, **terms, **settings)
    coef = np.clip((result.coef.T * scales).T, reference.low, reference.high)
    assert reference.value(coef, result.intercept) == pytest.approx(optimum, rel=1e-8)
    assert result.objective == pytest.approx(optimum, rel=1e-8)
    assert result.objective - result.gap <= optimum * (1 + 1e-12)


@mostly_swept("penalty", PENALTIES, "weighted", "sparse group")
@mostly_swept("solver", EXACT, "asaga", "asyspcd", "sdca", "newton")
def test_every_solver_and_penalty(solver, penalty):
    if supported(solver, "logistic", penalty):
        for n_threads in (1, 2):
            check(raysolve.solve, "logistic", penalty, solver=solver, n_threads=n_threads)
    else:
        with pytest.raises(raysolve.InputError, match="use 'asaga'"):
            check(raysolve.solve, "logistic", penalty, solver=solver)


@mostly_swept("penalty", ["elastic net", "sparse group"], "elastic net")
@mostly_swept("loss", CONVEX_LOSSES, "squared")
def test_every_loss_on_two_shards_and_without_an_intercept(loss, penalty):
    check(solve_in_shards, loss, penalty, n_shards=2)
    check(solve_in_shards, loss, penalty, n_shards=2, solver="kromagnon")
    check(raysolve.solve, loss, penalty, fit_intercept=False)


@mostly_swept(
    "settings",
    [
        {},
        {"l1": 1e-3},
        {"solver": "sdca", "accelerate": True, "l1": 1e-3, "l2": 1e-4},
        {"solver": "asaga", "l2": 0.01},
        {"solver": "kromagnon", "n_shards": 3, "l2": 0.01},
        {"solver": "newton", "loss": "squared", "l1": 2e-3},
    ],
    {},
)
@pytest.mark.parametrize("one_hot", [True, False])
def test_it_takes_the_work_of_a_matrix_that_was_scaled_beforehand(settings, one_hot):
    X, y = categorical(4000)
    X = X if one_hot else sp.csr_array(X * np.resize(UNITS, X.shape[1]))
    Z, _ = scaled(X)
    ours = solve_in_shards(X, y, standardize=True, **settings)
    theirs = solve_in_shards(sp.csr_array(Z), y, **settings)
    assert ours.objective == pytest.approx(theirs.objective, rel=2e-6)
    assert ours.solver == theirs.solver
    assert ours.history[-1].passes <= 1.25 * theirs.history[-1].passes


def test_wide_dense_data_is_solved_in_the_span_of_its_rows():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(30, 2000)) * np.resize(UNITS, 2000), rng.normal(size=30)
    result = raysolve.solve(X, y, loss="squared", l2=5.0, standardize=True)
    Z, scales = scaled(X - X.mean(axis=0))
    coef = Z.T @ np.linalg.solve(Z @ Z.T + 30 * 5.0 * np.eye(30), y - y.mean())
    assert_allclose(result.coef * scales, coef, atol=1e-12)
    assert result.history[-1].passes < 5


@pytest.mark.parametrize("n_shards", [1, 2])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_a_column_far_from_zero_keeps_its_deviation(form, n_shards):
    X, y = small("squared")
    X = np.round(X.toarray() * 64) / 64  # so that the shifts are exact
    terms = {"loss": "squared", "l1": 0.02, "l2": 0.5, "sample_weight": WEIGHTS}
    Z, scales = scaled(X, WEIGHTS)
    coef, _ = Reference(Z, y, **terms).solve()
    shifted = form(X + np.resize([1e12, 0, -3e7, 50], FEATURES))
    result = solve_in_shards(shifted, y, standardize=True, tol=1e-13, n_shards=n_shards, **terms)
    assert_allclose(result.coef * scales, coef, atol=1e-8)


def test_a_column_that_few_rows_lack_counts_their_zeros():
    X, y = small("squared")
    X = np.c_[X.toarray(), np.where(np.arange(400) % 100 == 1, 0, 40 + y)]
    terms = {"loss": "squared", "l2": 0.5, "sample_weight": WEIGHTS}
    result = raysolve.solve(sp.csr_array(X), y, standardize=True, **terms)
    optimum = Reference(scaled(X, WEIGHTS)[0], y, **terms).optimum()
    assert result.objective == pytest.approx(optimum, rel=1e-10)


@pytest.mark.parametrize("penalty", ["l2", "l1"])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_columns_with_no_spread(form, penalty):
    terms, _, _, optimum = known("squared", penalty)
    X, y = in_units("squared")
    rounded = np.where(y > 0, 0.1 + 0.2, 0.3)
    flat = np.c_[np.full(400, -7.1), rounded, np.where(WEIGHTS > 0, 0, y), 1e-200 * y]
    result = raysolve.solve(form(np.c_[X.toarray(), flat]), y, standardize=True, **terms)
    assert result.objective == pytest.approx(optimum, rel=1e-8)
    assert_allclose(result.coef[FEATURES:], 0, atol=1e-9)

    # With no intercept, a constant column has no penalty, and so takes its place.
    terms = terms | {"fit_intercept": False}
    own = raysolve.solve(form(np.c_[X.toarray(), flat[:, 0]]), y, standardize=True, **terms)
    assert own.objective == pytest.approx(optimum, rel=1e-8)
    assert -7.1 * own.coef[-1] == pytest.approx(result.intercept)


@pytest.mark.parametrize("settings", [{}, {"solver": "asaga", "thresholding": "update"}], ids=str)
def test_max_nonzero_picks_features_whatever_their_units(settings):
    X, y = in_units("squared")
    terms = {"loss": "squared", "max_nonzero": 4, "l2": 0.1, "seed": 0, "n_threads": 1, **settings}
    Z, scales = scaled(X)
    ours = raysolve.solve(X, y, standardize=True, **terms)
    theirs = raysolve.solve(sp.csr_array(Z), y, **terms)
    assert np.count_nonzero(ours.coef) == 4
    assert_allclose(ours.coef * scales, theirs.coef, atol=1e-5)


@mostly_swept("loss", ["squared", "logistic"], "squared")
@pytest.mark.parametrize(
    "given",
    [
        {},
        {"l1_ratio": 0.4},
        {"groups": np.arange(FEATURES) // 3},
        {"penalty_weights": np.arange(FEATURES) % 3},
    ],
    ids=["lasso", "elastic net", "groups", "partly free"],
)
def test_a_path_starts_where_the_scaled_one_does_and_follows_it(loss, given):
    X, y = in_units(loss)
    Z, scales = scaled(X, WEIGHTS)
    terms = {"loss": loss, "n_strengths": 6, "tol": 1e-10, "sample_weight": WEIGHTS, **given}
    ours, theirs = raysolve.path(X, y, standardize=True, **terms), raysolve.path(Z, y, **terms)
    assert_allclose(ours.strengths, theirs.strengths, rtol=1e-8)
    assert_allclose([r.objective for r in ours], [r.objective for r in theirs], rtol=1e-9)
    assert_allclose(ours.coefs * scales, theirs.coefs, atol=1e-5)


def test_a_checkpoint_knows_whether_it_was_standardised(tmp_path):
    terms, _, _, optimum = known("logistic", "l2")
    terms = terms | {"solver": "asaga", "tol": 1e-9, "checkpoint_dir": tmp_path}

    def stop(record):
        if record.epoch == 2:
            raise StopIteration

    X, y = in_units("logistic")
    begun = raysolve.solve(X, y, standardize=True, n_threads=1, callback=stop, **terms)
    with pytest.raises(raysolve.InputError, match="checkpoint"):
        raysolve.solve(X, y, **terms)
    result = raysolve.solve(X, y, standardize=True, n_threads=2, **terms)
    assert result.history[1].objective == begun.objective
    assert result.objective == pytest.approx(optimum, rel=1e-8)
    assert result.settings["standardize"] is True


@pytest.mark.sweep
@pytest.mark.parametrize("loss", ["hinge", "quantile"])
def test_a_loss_with_a_kink(loss):
    X, y = in_units("logistic" if loss == "hinge" else "squared")
    theirs = raysolve.solve(scaled(X)[0], y, loss=loss, l2=0.05, tol=1e-8)
    for n_shards in (1, 2):
        ours = solve_in_shards(X, y, loss=loss, l2=0.05, standardize=True, n_shards=n_shards)
        assert ours.objective == pytest.approx(theirs.objective, rel=1e-6)


def test_inspect_describes_the_scaled_matrix():
    X, y = in_units("logistic")
    ours, theirs = raysolve.inspect(X, y, standardize=True), raysolve.inspect(scaled(X)[0], y)
    assert ours.condition_number == pytest.approx(theirs.condition_number)


@pytest.mark.sweep
def test_the_matrix_is_not_copied():
    rng = np.random.default_rng(0)
    X = rng.normal(5, 1, (20_000, 100))
    y, terms = X[:, 0] > 5, {"solver": "sdca", "l2": 1.0, "standardize": True, "tol": 0.1}
    raysolve.solve(X[:50], y[:50], **terms)  # compiles
    tracemalloc.start()
    raysolve.solve(X, y, **terms)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < X.nbytes / 3
