import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import raysolve


def system(rows, columns, rank=None):
    rng = np.random.default_rng(0)
    A = sp.random_array((rank or rows, columns), density=0.15, rng=rng, data_sampler=rng.normal)
    A = A.tocsr()[np.arange(rows) % (rank or rows)].multiply(10 ** rng.uniform(-1, 1, (rows, 1)))
    return A.tocsr(), A @ rng.standard_normal(columns)


@pytest.mark.parametrize("n_threads", [1, 2])
@pytest.mark.parametrize("form", ["row", "component"])
@pytest.mark.parametrize("shape", [(200, 60), (60, 200), (150, 120, 40)])
def test_gives_the_solution_of_least_norm(shape, form, n_threads):
    A, b = system(*shape)
    result = raysolve.kaczmarz(A, b, form=form, n_threads=n_threads, rtol=1e-11)
    assert result.converged
    assert result.consistent
    assert result.residual_norm == pytest.approx(np.linalg.norm(A @ result.x - b), rel=1e-2)
    np.testing.assert_allclose(result.x, np.linalg.pinv(A.toarray()) @ b, atol=1e-8)


def test_from_a_start_it_gives_the_nearest_solution():
    A, b = system(30, 100)
    start, seen = np.linspace(-1, 1, 100), []
    result = raysolve.kaczmarz(A.toarray(), b, start, callback=seen.append, seed=0)
    nearest = start + np.linalg.pinv(A.toarray()) @ (b - A @ start)
    np.testing.assert_allclose(result.x, nearest, atol=1e-6)
    assert len(seen) == result.n_epochs
    np.testing.assert_array_equal(seen[-1], result.x)


@pytest.mark.parametrize("form", ["row", "component"])
@pytest.mark.parametrize("flaw", ["noise", "empty row"])
def test_an_inconsistent_system_is_called_that(flaw, form):
    A, b = system(200, 60)
    if flaw == "noise":
        b = b + 0.01 * np.random.default_rng(1).standard_normal(200)
    else:
        A, b = sp.vstack([A, sp.csr_array((1, 60))]), np.r_[b, 1.0]
    with pytest.warns(raysolve.ConvergenceWarning, match="inconsistent"):
        result = raysolve.kaczmarz(A, b, form=form, seed=0)
    assert result.consistent is False
    assert not result.success
    assert result.n_epochs < 500
    np.testing.assert_allclose(result.x, np.linalg.lstsq(A.toarray(), b)[0], atol=1e-8)


def test_a_slow_system_is_not_called_inconsistent():
    A = np.array([[1.0, 1.0], [1.0, 1.0001]])
    with pytest.warns(raysolve.ConvergenceWarning, match="maxiter=50"):
        result = raysolve.kaczmarz(A, [1.0, 2.0], maxiter=50)
    assert result.consistent is not False


def test_a_step_that_diverges_is_shortened():
    A, b = system(200, 60)
    assert raysolve.kaczmarz(A, b, step_size=7.0, seed=0).history[-1].step_size < 2


def test_reads_matrix_market(tmp_path):
    A, b = system(40, 20)
    scipy.io.mmwrite(tmp_path / "A.mtx", A)
    scipy.io.mmwrite(tmp_path / "b.mtx", b[:, None])
    result = raysolve.kaczmarz(tmp_path / "A.mtx", tmp_path / "b.mtx")
    np.testing.assert_allclose(A @ result.x, b, atol=1e-6)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"b": np.ones(3)}, "b has shape"),
        ({"b": [1.0, np.nan]}, "b contains NaN"),
        ({"A": [[1.0, np.inf], [0, 1]]}, "A contains infinity"),
        ({"form": "column"}, "unknown form"),
        ({"rtol": -1}, "rtol"),
    ],
)
def test_bad_input(change, cause):
    with pytest.raises(raysolve.InputError, match=cause):
        raysolve.kaczmarz(**{"A": np.eye(2), "b": np.ones(2), **change})


@pytest.mark.parametrize("n_threads", [1, 2, 6])
def test_momentum_saves_passes_on_a_nearly_square_system(n_threads):
    A, b = system(500, 430)
    plain, fast = (
        raysolve.kaczmarz(A, b, accelerate=accelerate, n_threads=threads, seed=0)
        for accelerate, threads in ((False, 1), (None, n_threads))
    )
    np.testing.assert_allclose(fast.x, np.linalg.lstsq(A.toarray(), b)[0], atol=1e-4)
    assert fast.history[-1].updates < plain.history[-1].updates / 3


def test_momentum_needs_whole_rows():
    with pytest.raises(raysolve.InputError, match="accelerate"):
        raysolve.kaczmarz(np.eye(2), np.ones(2), form="component", accelerate=True)
