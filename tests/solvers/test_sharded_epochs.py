"""Epochs across shards: what they cost in rounds, and who keeps the vectors."""

from functools import cache

import numpy as np
import pytest
import scipy.sparse as sp
from problems import CONVEX_LOSSES, PENALTIES, categorical, planned, small, solve_in_shards
from reference import Reference

import raysolve
from raysolve.engine import engine
from raysolve.shards import owners, routes
from raysolve.shards.routes import Routes
from raysolve.solvers.memory.outer.slots import Iterate

WITH_GAP = [name for name in PENALTIES if name not in ("none", "partly free")]


@pytest.fixture
def spread(monkeypatch):
    """Every model counts as long."""
    monkeypatch.setattr(owners, "_SHORT", 0)
    monkeypatch.setattr(routes, "_RANGE", 2)
    monkeypatch.setattr(engine, "_FEW_CELLS", 0)


@cache
def with_ids(rows=6000):
    """Most features are in one row."""
    X, y = categorical(rows)
    ids = np.random.default_rng(0).integers(3 * rows, size=rows)
    X = sp.hstack([X, sp.csr_array((np.ones(rows), (np.arange(rows), ids)))], format="csr")
    return X, y


@pytest.mark.parametrize("penalty", WITH_GAP)
@pytest.mark.parametrize("loss", CONVEX_LOSSES)
def test_spread_vectors_reach_the_optimum_and_never_understate_the_gap(spread, loss, penalty):
    X, y = small(loss)
    problem = {"loss": loss, **PENALTIES[penalty]}
    result = solve_in_shards(X, y, n_shards=3, solver="kromagnon", tol=1e-9, **problem)
    reference = Reference(X, y, **problem)
    optimum = reference.optimum()
    assert result.converged
    assert reference.value(result.coef, result.intercept) == pytest.approx(optimum, rel=1e-8)
    assert all(record.objective - record.gap <= optimum * (1 + 1e-12) for record in result.history)


@pytest.mark.parametrize("method", [{}, {"l1": 1e-4}, {"solver": "asaga", "accelerate": False}])
@pytest.mark.parametrize("shards", [2, 5])
def test_who_keeps_the_vectors_changes_nothing(request, shards, method):
    arguments = {"n_shards": shards, "solver": "kromagnon", "l2": 1e-3, "tol": 1e-10, **method}
    central = solve_in_shards(*with_ids(), **arguments)
    request.getfixturevalue("spread")
    apart = solve_in_shards(*with_ids(), **arguments)
    np.testing.assert_allclose(apart.coef, central.coef, atol=1e-4)
    assert apart.objective == pytest.approx(central.objective, rel=1e-10)
    assert apart.history[2].objective == pytest.approx(central.history[2].objective, rel=1e-6)
    np.testing.assert_array_equal(apart.coef == 0, central.coef == 0)


@pytest.mark.parametrize("solver", ["auto", "kromagnon", "asaga", "hogwild"])
@pytest.mark.parametrize("shards", [2, 16])
def test_an_epoch_takes_three_rounds(shards, solver):
    problem = {"solver": solver, "max_epochs": 6, "tol": 0}
    with pytest.warns(raysolve.ConvergenceWarning):
        history = solve_in_shards(*categorical(), n_shards=shards, **problem).history
    assert np.diff([record.rounds for record in history[:-1]]).tolist() == [3] * 4
    assert history[0].rounds <= 12


def test_shards_take_few_more_epochs_with_common_and_large_columns():
    X, y = categorical()
    X = sp.hstack([X * 8**0.5, np.random.default_rng(0).normal(size=(len(y), 1)) * 30], "csr")
    result = solve_in_shards(X, y, n_shards=8, solver="kromagnon")
    assert result.objective == pytest.approx(raysolve.solve(X, y).objective, rel=1e-6)
    assert result.n_epochs <= 25


def test_a_feature_of_one_shard_stays_on_its_worker(spread):
    with planned(*with_ids(), n_shards=4, solver="kromagnon") as (executor, features, task):
        workers = executor.launch(features, task, None)._team.workers
    touched = [np.r_[0, w.shard.slots[1:][np.unique(w.rows.columns)]] for w in workers]
    touchers = np.bincount(np.concatenate(touched))
    owned = [Routes.of(worker).owned[1:] for worker in workers]
    np.testing.assert_array_equal(np.sort(np.concatenate(owned)), np.arange(1, features.n_slots))
    for worker, slots in zip(workers, touched, strict=True):
        letters = Routes.of(worker).to_owners(worker.shard.slots)
        np.testing.assert_array_equal(np.sort(np.concatenate(letters)), slots)
        del letters[worker.index]
        assert touchers[np.concatenate(letters)].min() > 1
    assert (touchers == 1).mean() > 0.5


def test_long_parameters_are_collected_only_at_the_end(spread, monkeypatch):
    asked, held = [], Iterate.held
    monkeypatch.setattr(Iterate, "held", lambda *a: asked.append(a[-1]) or held(*a))
    result = solve_in_shards(*with_ids(), n_shards=8, solver="kromagnon", l2=1e-3)
    assert asked == [result.n_epochs] * 8


def test_a_fit_that_is_stopped_collects_its_last_point(spread):
    def stop(record):
        if record.epoch == 2:
            raise StopIteration

    X, y = with_ids()
    result = solve_in_shards(X, y, stop, n_shards=4, solver="kromagnon", l2=1e-3)
    found = Reference(X, y, l2=1e-3).value(result.coef, result.intercept)
    assert found == pytest.approx(result.history[1].objective, rel=1e-12)
    assert result.objective == result.history[1].objective


@pytest.mark.filterwarnings("ignore:overflow")
def test_a_step_that_diverges_goes_back_to_a_point_that_the_workers_hold(spread):
    X, y = small("squared")
    problem = {"loss": "squared", "l2": 0.02}
    result = solve_in_shards(X, y, n_shards=3, solver="kromagnon", step_size=500.0, **problem)
    assert result.objective == pytest.approx(Reference(X, y, **problem).optimum(), rel=1e-6)


@pytest.mark.parametrize("scale", [1e-60, 1e60])
def test_moves_beyond_single_precision_travel_in_double(spread, scale):
    X, y = small("squared")
    result = solve_in_shards(X, y * scale, n_shards=3, solver="kromagnon", loss="squared", l2=0.02)
    optimum = Reference(X, y, loss="squared", l2=0.02).optimum()
    assert result.objective == pytest.approx(optimum * scale**2, rel=1e-6, abs=0)
