import copy
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from problems import categorical, small
from reference import Reference
from sklearn import metrics
from threadpoolctl import threadpool_info, threadpool_limits

import raysolve
from raysolve.solvers import SOLVERS

X, Y = small()
X = X.astype(np.float32).astype(np.float64)  # so that every form holds the same numbers


def scrambled():
    """Each entry split in two, in a random order within its row."""
    coo, rng = X.tocoo(), np.random.default_rng(0)
    rows = np.tile(coo.row, 2)
    order = np.lexsort((rng.random(rows.size), rows))
    arrays = np.tile(coo.data / 2, 2)[order], np.tile(coo.col, 2)[order], 2 * X.indptr
    return sp.csr_matrix(arrays, X.shape)


def read_only(matrix):
    for array in (matrix.data, matrix.indices, matrix.indptr):
        array.flags.writeable = False
    return matrix


FORMS = {
    "csr matrix": sp.csr_matrix(X),
    "csc": X.tocsc(),
    "coo with duplicates": scrambled().tocoo(),
    "lil": X.tolil(),
    "scrambled and read-only": read_only(scrambled()),
    "64-bit indices": sp.csr_array((X.data, np.int64(X.indices), np.int64(X.indptr)), X.shape),
    "float32": X.astype(np.float32),
    "dense": X.toarray(),
    "dense float32": X.toarray().astype(np.float32),
    "fortran": np.asfortranarray(X.toarray()),
    "strided": np.repeat(X.toarray(), 2, axis=1)[:, ::2],
    "lists": X.toarray().tolist(),
    "frame": pd.DataFrame(X.toarray()),
}


def contents(matrix):
    if sp.issparse(matrix) and matrix.format == "csr":
        return matrix.data, matrix.indices, matrix.indptr
    return [matrix.toarray() if sp.issparse(matrix) else matrix]


@pytest.mark.parametrize("solver", ["auto", "asaga"])
@pytest.mark.parametrize("form", FORMS)
def test_any_form_of_matrix_gives_the_same_fit_and_is_left_alone(form, solver):
    matrix, weights = FORMS[form], np.linspace(0, 2, len(Y))
    before = copy.deepcopy([*contents(matrix), Y, weights])
    problem = {"l1": 0.003, "l2": 0.02, "sample_weight": weights}
    result = raysolve.solve(matrix, Y, solver=solver, tol=1e-13, **problem)
    assert Reference(X, Y, **problem).violation(result.coef, result.intercept) < 1e-7
    np.testing.assert_allclose(result.decision_function(matrix), X @ result.coef + result.intercept)
    for old, new in zip(before, [*contents(matrix), Y, weights], strict=True):
        np.testing.assert_array_equal(old, new)


def test_integer_duplicates_are_summed_without_touching_the_matrix():
    matrix = sp.csr_array((np.ones(5, int), [1, 0, 1, 0, 0], [0, 3, 5]), (2, 2))
    result = raysolve.solve(matrix, [1.0, 4.0], loss="squared", l2=0, fit_intercept=False)
    np.testing.assert_allclose(result.coef, [2, -0.5])
    assert matrix.nnz == 5


@pytest.mark.parametrize("solver", [name for name in SOLVERS if name != "hogwild"])
def test_a_matrix_of_zeros_fits_the_intercept(solver):
    result = raysolve.solve(sp.csr_array(X.shape), Y, solver=solver)
    assert not result.coef.any()
    assert result.predict_proba(X)[0, 1] == pytest.approx(Y.mean(), abs=1e-3)


@pytest.mark.parametrize("dense", [False, True])
def test_float32_is_not_copied_to_float64(dense):
    rng = np.random.default_rng(0)
    matrix = rng.standard_normal((20_000, 100), np.float32) / 10
    labels = rng.random(len(matrix)) < 0.5
    matrix = matrix if dense else sp.csr_array(matrix)
    for solver in ("asaga", "newton"):
        raysolve.solve(matrix[:300], labels[:300], solver=solver)  # compiles
        tracemalloc.start()
        raysolve.solve(matrix, labels, solver=solver, tol=1e-2)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 8 * 20_000 * 100


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_seeded_fit_on_one_thread_repeats_exactly(solver):
    def fit(seed):
        with pytest.warns(raysolve.ConvergenceWarning, match="max_epochs=2"):
            return raysolve.solve(X, Y, solver=solver, seed=seed, max_epochs=2, tol=0, n_threads=1)

    np.testing.assert_array_equal(fit(1).coef, fit(1).coef)
    assert solver in ("fista", "newton") or (fit(1).coef != fit(2).coef).any()


def test_l2_auto():
    assert raysolve.solve(X, Y).settings["l2"] == 1 / len(Y)
    assert raysolve.solve(X, Y, l1=0.01).settings["l2"] == 0
    assert raysolve.solve(X, Y, bounds=(0, None)).settings["l2"] == 0


def test_whole_weights_are_repeated_rows():
    counts = np.arange(len(Y)) % 4
    rows = np.repeat(np.arange(len(Y)), counts)
    weighted = raysolve.solve(X, Y, l2=0.01, sample_weight=counts)
    np.testing.assert_allclose(weighted.coef, raysolve.solve(X[rows], Y[rows], l2=0.01).coef)


@pytest.mark.parametrize(
    "labels", [["no", "yes"], [False, True], [-1.0, 1.0], [2, 7], np.array(["a", "b"], object)]
)
def test_predictions_come_in_the_labels_own_terms(labels):
    labels = np.asarray(labels)
    result = raysolve.solve(X, labels[Y])
    np.testing.assert_array_equal(result.predict(X), labels[raysolve.solve(X, Y).predict(X)])


@pytest.mark.parametrize("solver", ["asaga", "sdca", "fista", "newton"])
def test_a_start_at_the_optimum_ends_at_once(solver):
    best = raysolve.solve(X, Y)
    for init in (best, best.coef, (best.coef, best.intercept)):
        assert raysolve.solve(X, Y, solver=solver, init=init).n_epochs == 1


def test_the_callback_sees_the_history_and_may_stop_the_fit():
    seen = []

    def watch(record):
        seen.append((record, threading.current_thread()))
        if record.epoch == 3:
            raise StopIteration

    result = raysolve.solve(X, Y, solver="asaga", callback=watch, optimum=0.5)
    assert seen == [(record, threading.current_thread()) for record in result.history]
    assert (result.n_epochs, result.converged) == (3, False)
    assert result.history[-1].suboptimality == result.objective - 0.5
    reference = Reference(X, Y, l2=1 / len(Y))
    assert result.objective == pytest.approx(reference.value(result.coef, result.intercept))


def test_an_error_in_the_callback_leaves_no_thread():
    before = set(threading.enumerate())
    with pytest.raises(ZeroDivisionError):
        raysolve.solve(*categorical(), n_threads=2, callback=lambda _: 1 / 0)
    assert set(threading.enumerate()) <= before


def test_fits_side_by_side_agree_and_leave_blas_as_it_was():
    with threadpool_limits(2, "blas"), ThreadPoolExecutor(4) as pool:
        before = threadpool_info()
        results = list(pool.map(lambda _: raysolve.solve(X, Y, l1=0.01), range(24)))
        assert threadpool_info() == before
    for result in results:
        np.testing.assert_allclose(result.coef, results[0].coef, atol=1e-10)


def test_the_optimum_is_computed_once_for_each_problem(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))

    def optimum(l2):
        record = raysolve.solve(X, Y, l2=l2, solver="asaga", optimum="auto").history[0]
        return record.objective - record.suboptimality

    assert optimum(0.02) == pytest.approx(Reference(X, Y, l2=0.02).optimum(), rel=1e-12)
    (cached,) = (tmp_path / "raysolve/optima").iterdir()
    cached.write_text("0.25")
    assert optimum(0.02) == pytest.approx(0.25)
    assert optimum(0.03) == pytest.approx(Reference(X, Y, l2=0.03).optimum(), rel=1e-12)


def test_early_stopping_returns_the_best_epoch():
    matrix, labels = categorical()
    train, held = np.arange(0, 4000, 2) * 10, np.arange(1, 4000, 2) * 10
    result = raysolve.solve(
        matrix[train],
        labels[train],
        l2=1e-7,
        solver="asaga",
        validation=(matrix[held], labels[held]),
        early_stopping=3,
        seed=0,
    )
    losses = [record.validation["log_loss"] for record in result.history]
    assert np.argmin(losses) == len(losses) - 4
    found = metrics.log_loss(labels[held], result.predict_proba(matrix[held]))
    assert found == pytest.approx(min(losses))


@pytest.mark.parametrize("loss", ["logistic", "multinomial", "squared", "poisson"])
def test_metrics_agree_with_scikit_learn(loss):
    matrix, y = small(loss)
    result, w = raysolve.solve(matrix, y, loss=loss, l1=0.02), np.linspace(0.1, 2, len(y))
    predicted = result.predict(matrix)
    if result.classes is None:
        expected = {
            "rmse": metrics.root_mean_squared_error(y, predicted, sample_weight=w),
            "mae": metrics.mean_absolute_error(y, predicted, sample_weight=w),
            "r2": metrics.r2_score(y, predicted, sample_weight=w),
        }
        if loss == "poisson":
            expected["deviance"] = metrics.mean_poisson_deviance(y, predicted, sample_weight=w)
    else:
        chances = result.predict_proba(matrix)
        expected = {
            "accuracy": metrics.accuracy_score(y, predicted, sample_weight=w),
            "error_rate": metrics.zero_one_loss(y, predicted, sample_weight=w),
            "log_loss": metrics.log_loss(y, chances, sample_weight=w),
        }
        if loss == "logistic":
            expected["auc"] = metrics.roc_auc_score(y, chances[:, 1], sample_weight=w)
    assert result.evaluate(matrix, y, w) == pytest.approx(expected)


def test_the_automatic_l2_does_not_count_weightless_rows():
    kept = np.arange(len(Y)) % 3 > 0
    weighted, absent = raysolve.solve(X, Y, sample_weight=kept), raysolve.solve(X[kept], Y[kept])
    assert weighted.settings["l2"] == 1 / kept.sum()
    assert weighted.objective == pytest.approx(absent.objective, rel=2e-6)
