"""The hinge and quantile losses, against linear programs and libsvm."""

import warnings
from functools import cache

import numpy as np
import pytest
import scipy.sparse as sp
from problems import FEATURES, PENALTIES, categorical, small, solve_in_shards
from reference import Reference
from sklearn.svm import SVC, LinearSVC

import raysolve
from raysolve.solvers import SOLVERS

LAYOUTS = [{}, {"n_threads": 2}, {"n_shards": 2}]
SHAPES = [{"loss": "hinge"}, {"loss": "quantile"}, {"loss": "quantile", "quantile": 0.9}]


def check(result, reference, optimum, tol=1e-6):
    value = reference.value(result.coef, result.intercept)
    assert result.converged
    assert result.objective == pytest.approx(value, rel=1e-12)
    assert value == pytest.approx(optimum, rel=tol)
    for record in [*result.history, result]:
        assert record.objective - optimum <= record.gap + 1e-9 * optimum


@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize(
    "penalty",
    [
        PENALTIES["none"],
        PENALTIES["l1"],
        PENALTIES["non-negative"],
        {"l1": 0.01, "l2": 0.0, "penalty_weights": np.arange(FEATURES) % 3 * 1.0},
        {"l1": 0.004, "l2": 0.0, "fit_intercept": False, "sample_weight": np.arange(400) % 4},
        {"l2": 0.0, "offset": np.sin(np.arange(400)) + 3},
    ],
    ids=["none", "l1", "non-negative", "partly free", "weighted", "offset"],
)
def test_matches_a_linear_program(shape, penalty):
    X, y = small(shape["loss"])
    reference = Reference(X, y, **shape, **penalty)
    optimum = reference.linear_program()
    for layout in LAYOUTS:
        check(solve_in_shards(X, y, **shape, **penalty, **layout), reference, optimum)


@cache
def libsvm_optimum():
    X, y = small("hinge")
    peer = SVC(kernel="linear", C=1 / (0.01 * len(y)), tol=1e-10).fit(X.toarray(), y)
    reference = Reference(X, y, loss="hinge", l2=0.01)
    return reference, reference.value(peer.coef_[0], peer.intercept_[0])


@pytest.mark.parametrize("layout", [*LAYOUTS, {"solver": "sdca", "n_threads": 2}], ids=str)
def test_the_hinge_matches_libsvm(layout):
    check(solve_in_shards(*small("hinge"), loss="hinge", l2=0.01, **layout), *libsvm_optimum())


@pytest.mark.parametrize("solver", SOLVERS)
def test_every_solver_bounds_the_true_objective(solver):
    tol = 1e-2 if solver == "hogwild" else 1e-4
    result = solve_in_shards(*small("hinge"), loss="hinge", l2=0.01, solver=solver, tol=tol)
    assert result.solver == solver
    check(result, *libsvm_optimum(), tol)


@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize("method", [*LAYOUTS, {"solver": "sdca"}], ids=str)
def test_with_l2_and_an_offset_it_matches_the_dual(shape, method):
    X, y = small(shape["loss"], 120)
    problem = {"l2": 0.01, "fit_intercept": False, "offset": np.cos(np.arange(120)), **shape}
    reference = Reference(X, y, **problem)
    check(solve_in_shards(X, y, **problem, **method), reference, reference.dual_optimum())


@pytest.mark.parametrize("layout", [{}, {"n_threads": 2}, {"simulated_threads": 8}], ids=str)
def test_dual_ascent_with_shrinking_matches_liblinear(layout):
    X, y = categorical(rows=8000)
    X = sp.csr_matrix((X.data, X.indices.astype(np.int32), X.indptr.astype(np.int32)), X.shape)
    peer = LinearSVC(loss="hinge", fit_intercept=False, tol=1e-7, max_iter=10**6, random_state=0)
    problem = {"loss": "hinge", "l2": 1 / len(y), "fit_intercept": False}
    reference = Reference(X, y, **problem)
    result = solve_in_shards(X, y, **problem, **layout)
    assert result.solver == "sdca"
    check(result, reference, reference.value(peer.fit(X, y).coef_[0], 0.0))


@pytest.mark.parametrize("unit", [1e-6, 1e12])
def test_quantiles_come_out_in_any_unit(unit):
    X, y = small("quantile")
    fits = [raysolve.solve(X, y * each, loss="quantile", quantile=0.2, l2=0) for each in (1, unit)]
    assert fits[1].objective == pytest.approx(unit * fits[0].objective, rel=2e-6)
    below = np.mean(y * unit < fits[1].predict(X))
    assert abs(below - 0.2) <= (FEATURES + 1) / len(y)  # so many rows lie on the plane


@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_a_path_starts_from_zero_and_meets_each_optimum(shape):
    X, y = small(shape["loss"])
    path = raysolve.path(X, y, n_strengths=5, min_ratio=0.02, **shape)
    assert not path[0].coef.any()
    assert path[2].coef.any()
    for strength, result in zip(path.strengths, path, strict=True):
        reference = Reference(X, y, l1=strength, **shape)
        check(result, reference, reference.linear_program())


def test_a_fit_that_is_cut_short_returns_its_best_point_with_a_true_gap():
    reference, optimum = libsvm_optimum()
    with pytest.warns(raysolve.ConvergenceWarning, match="max_epochs=4"):
        result = raysolve.solve(*small("hinge"), loss="hinge", l2=0.01, max_epochs=4)
    assert result.objective == pytest.approx(reference.value(result.coef, result.intercept))
    assert result.objective == min(record.objective for record in result.history)
    assert 1e-6 < result.objective - optimum <= result.gap


def test_it_resumes_from_a_checkpoint_of_the_same_quantile_only(tmp_path):
    X, y = small("quantile")
    problem = {"loss": "quantile", "quantile": 0.3, "l2": 0.0}
    with warnings.catch_warnings(action="ignore"):
        raysolve.solve(X, y, max_epochs=5, checkpoint_dir=tmp_path, **problem)
    result = raysolve.solve(X, y, checkpoint_dir=tmp_path, **problem)
    reference = Reference(X, y, **problem)
    check(result, reference, reference.linear_program())
    with pytest.raises(raysolve.InputError, match="another objective"):
        raysolve.solve(X, y, checkpoint_dir=tmp_path, **problem | {"quantile": 0.4})


def test_dual_ascent_needs_l2_at_a_kink():
    with pytest.raises(raysolve.InputError, match="needs l2 > 0 on every feature for the hinge"):
        raysolve.solve(*small("hinge"), loss="hinge", l1=0.01, solver="sdca", accelerate=True)
