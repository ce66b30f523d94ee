"""Many threads, simulated in lockstep.

On few cores the system lets one real thread run for milliseconds, which hides what staleness does.
"""

import numpy as np
import pytest
from problems import CONVEX_LOSSES, PENALTIES, categorical, small, targets
from reference import Reference

import raysolve
from raysolve.engine.executor import default_threads


@pytest.mark.parametrize("threads", [4, 8, 32])
@pytest.mark.parametrize(
    "method",
    [
        {"solver": "sdca"},
        {"solver": "sdca", "l1": 2e-5, "accelerate": True},
        {"solver": "asaga"},
        {"solver": "kromagnon", "l1": 2e-5, "accelerate": True},
    ],
)
def test_private_copies_stay_stable(method, threads):
    X, y = categorical()
    problem = {"l2": 1 / len(y), "seed": 0, **method}
    serial = raysolve.solve(X, y, n_threads=1, **problem)
    parallel = raysolve.solve(X, y, simulated_threads=threads, **problem)
    assert parallel.objective == pytest.approx(serial.objective, rel=1e-6)
    assert parallel.history[-1].updates < threads / 2 * serial.history[-1].updates
    assert parallel.history[0].overlap_mean > threads - 1


@pytest.mark.parametrize("solver", ["auto", "asaga"])
def test_eight_threads_cost_few_updates(solver):
    one, many = (
        raysolve.solve(*categorical(), solver=solver, simulated_threads=threads, seed=0).history[-1]
        for threads in (1, 8)
    )
    assert many.updates <= 1.5 * one.updates


@pytest.mark.parametrize("solver", ["sdca", "asaga"])
@pytest.mark.parametrize("loss", ["squared", "squared_hinge", "poisson"])
def test_so_do_twelve_on_stiff_losses_with_uneven_rows(loss, solver):
    rng, X = np.random.default_rng(0), categorical(rows=16_000)[0].copy()
    y = targets(loss, 2 * X @ rng.standard_normal(X.shape[1]), rng)
    X.data *= rng.uniform(0.2, 2, X.nnz)
    problem = {"loss": loss, "l1": 1e-4, "l2": 3e-4, "sample_weight": rng.exponential(size=len(y))}
    method = {"solver": solver, "accelerate": solver == "sdca", "seed": 0}
    one, many = (raysolve.solve(X, y, **problem, **method, simulated_threads=t) for t in (1, 12))
    assert many.objective == pytest.approx(one.objective, rel=1e-6)
    assert many.history[-1].updates <= 1.5 * one.history[-1].updates


@pytest.mark.parametrize("solver", ["auto", "asaga"])
@pytest.mark.parametrize("penalty", ["l2", "elastic net", "box"])
@pytest.mark.parametrize("loss", CONVEX_LOSSES)
def test_a_crowd_reaches_the_optimum(loss, penalty, solver):
    problem = {"loss": loss, **PENALTIES[penalty]}
    method = {"solver": solver, "sharing": "private", "simulated_threads": 12, "seed": 0}
    result = raysolve.solve(*small(loss), **problem, **method)
    assert result.objective == pytest.approx(Reference(*small(loss), **problem).optimum(), rel=1e-6)


@pytest.mark.parametrize("solver", ["auto", "asaga"])
def test_so_do_real_threads(solver):
    serial, real = (raysolve.solve(*categorical(), solver=solver, n_threads=n) for n in (1, 8))
    assert real.objective == pytest.approx(serial.objective, rel=1e-6)


@pytest.mark.parametrize("threads", [2, 5])
def test_threads_of_equal_speed_overlap_by_their_number_less_one(threads):
    method = {"solver": "asaga", "sharing": "atomic", "simulated_threads": threads}
    result = raysolve.solve(*categorical(), **method)
    assert result.history[0].overlap_mean == pytest.approx(threads - 1, rel=0.03)


def test_a_simulation_repeats_and_one_thread_is_the_serial_fit():
    def coef(**threads):
        return raysolve.solve(*categorical(), solver="asaga", seed=3, **threads).coef

    np.testing.assert_array_equal(coef(simulated_threads=16), coef(simulated_threads=16))
    np.testing.assert_allclose(coef(simulated_threads=1), coef(n_threads=1), atol=1e-12)


def test_atomic_writes_are_counted_and_land_late():
    X, y = categorical()
    method = {"solver": "asaga", "sharing": "atomic", "seed": 0, "fit_intercept": False}
    few, many = (raysolve.solve(X, y, simulated_threads=t, **method).history[-1] for t in (2, 200))
    # Each of a row's eight cells is in one line, and two cells may share it.
    assert 7.5 < few.shared_writes / few.updates <= 8
    assert many.updates > few.updates
    private = raysolve.solve(X, y, solver="asaga", simulated_threads=32).history[-1]
    assert private.shared_writes / private.updates < 6


def test_the_count_is_saved_only_where_there_is_one(tmp_path):
    for threads in (None, 3):
        result = raysolve.solve(*small(), solver="asaga", simulated_threads=threads)
        result.save(tmp_path / "model")
        assert raysolve.load(tmp_path / "model").history == result.history
        assert (result.history[-1].shared_writes is None) == (threads is None)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"simulated_threads": 0}, "simulated_threads"),
        ({"simulated_delay": 3}, "not both"),
        ({"sharing": "racy"}, "racy"),
        ({"solver": "newton"}, "no setting simulated_threads"),
    ],
)
def test_what_cannot_be_simulated(arguments, cause):
    with pytest.raises(raysolve.InputError, match=cause):
        raysolve.solve(*small(), **{"simulated_threads": 4, **arguments})


def test_the_default_count_stops_growing_with_the_machine():
    counts = [[default_threads(10**power, cores) for cores in (8, 64)] for power in (5, 6, 7, 9)]
    assert counts == [[1, 1], [4, 4], [8, 15], [8, 64]]
    assert default_threads(10**6, 64, dense=True) == 2
