"""Fits of data in memory, on one node with one core and one with two."""

import json
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from threading import Barrier

import numpy as np
import pytest
import ray
import scipy.sparse as sp
from problems import small
from reference import Reference
from sklearn.datasets import dump_svmlight_file

import raysolve
from raysolve.api.inputs import open_executor
from raysolve.api.options import checked_fit_options
from raysolve.api.planning import plan_fit
from raysolve.api.session import Monitoring, Session
from raysolve.cluster import pool
from raysolve.cluster.options import Request
from raysolve.cluster.placement import place, plan
from raysolve.cluster.team import RayTeam
from raysolve.engine.executor import LocalExecutor, TrainingSet
from raysolve.engine.task import finish
from raysolve.losses import LOSSES
from raysolve.shards.routes import Routes
from raysolve.shards.worker import Worker
from raysolve.solvers.memory.outer.slots import Iterate

GROUPS = {"groups": np.arange(60) // 4, "group_penalty": 0.01}


@pytest.fixture(scope="module")
def nodes(start_nodes):
    with start_nodes(1, 2) as started:
        yield started


def fit_on(opened, loss, penalty, **settings):
    """What `solve` does once it has an executor, so that one set of actors serves many fits."""
    options = checked_fit_options({"loss": loss, "seed": 0, **penalty, **settings})
    return Session(*plan_fit(*opened, options), Monitoring(time.perf_counter())).fit()


@pytest.mark.parametrize(
    ("target", "cases"),
    [
        (
            lambda margins: margins > 0,
            [
                ("kromagnon", "logistic", {}),
                ("asaga", "logistic", {"l1": 2e-3}),
                ("s2gd", "squared_hinge", {"l2": 0.01, "bounds": (0, np.linspace(0.1, 1, 60))}),
                ("newton", "logistic", {"l1": 1e-3, "penalty_weights": np.arange(1, 61) / 30}),
                ("kromagnon", "sigmoid", {"l2": 0.01}),
                ("hogwild", "logistic", {"l2": 0.01}),
            ],
        ),
        (
            lambda margins: np.floor(np.exp(margins / 3)),
            [
                ("ahsvrg", "squared", GROUPS),
                ("qsaga", "poisson", {"l2": 0.01}),
                ("fista", "huber", {"l1": 3e-3, "l2": 0.01}),
                ("kromagnon", "squared", {"max_nonzero": 3}),
            ],
        ),
        (
            lambda margins: np.digitize(margins, [-1, 1]),
            [("kromagnon", "multinomial", {"l2": 0.01}), ("newton", "multinomial", GROUPS)],
        ),
    ],
    ids=["binary", "real", "classes"],
)
def test_every_solver_reaches_the_in_process_optimum(nodes, rows, target, cases):
    X, y = rows[0], target(rows[1])
    with open_executor(X, y, None, LOSSES[cases[0][1]], 1, 2) as opened:
        for solver, loss, penalty in cases:
            tol = 1e-3 if solver == "hogwild" else 1e-7  # its steps never stop being noisy
            result = fit_on(opened, loss, penalty, solver=solver, tol=tol)
            best = raysolve.solve(X, y, loss=loss, tol=1e-9, **penalty)
            assert (result.solver, result.settings["n_workers"]) == (solver, 2)
            assert result.objective == pytest.approx(best.objective, rel=tol), (solver, loss)
            assert np.array_equal(result.coef != 0, best.coef != 0), (solver, loss)
        assert len(nodes.actors("ShardWorker")) == 2
    nodes.assert_idle()


@pytest.mark.parametrize(
    "problem",
    [
        {"loss": "binomial", "sample_weight": np.arange(400) % 4, "l1": 0.005},
        {"loss": "tweedie", "loss_power": 1.3, "l2": 0.02},
        {"loss": "gamma", "l2": 0.02},
        {"loss": "hinge", "l1": 0.01},
        {"loss": "quantile", "quantile": 0.8, "l2": 0.0},
    ],
    ids=lambda problem: problem["loss"],
)
def test_two_workers_reach_an_independent_optimum_with_an_offset(nodes, problem):
    X, y = small(problem["loss"])
    problem = {"offset": np.sin(np.arange(400)) / 2, **problem}
    reference, kinked = Reference(X, y, **problem), LOSSES[problem["loss"]].has_kink
    optimum, tol = (reference.linear_program(), 1e-6) if kinked else (reference.optimum(), 1e-8)
    result = raysolve.solve(X, y, n_workers=2, n_threads=1, tol=tol, **problem)
    assert result.settings["n_workers"] == 2
    assert reference.value(result.coef, result.intercept) == pytest.approx(optimum, rel=tol)


def test_three_workers_repeat_what_three_shards_do_in_process(nodes):
    """Wide enough that the shards are compact, and that sums are split by range."""
    random = np.random.default_rng(1)
    X = sp.random_array((3000, 2_000_000), density=4e-5, format="csr", rng=random)
    y, weights = random.random(3000) < 0.3, random.random(3000)
    case = "logistic", {"l2": 0.01}

    def compiled(worker):
        from numba.core.dispatcher import Dispatcher

        modules = [m for name, m in sys.modules.items() if name.startswith("raysolve.kernels.")]
        kernels = [k for m in modules for k in vars(m).values() if isinstance(k, Dispatcher)]
        return {(k.__name__, str(s)) for k in kernels for s in k.signatures}

    def facts(worker):
        shard = worker.shard
        return shard.slots is not None, shard.rows.columns.flags.writeable, compiled(worker)

    nodes.end_idle_actors()  # they have the kernels of other fits
    with open_executor(X, y, weights, LOSSES["logistic"], 1, 3) as opened:
        executor, threads = opened
        local = fit_on((LocalExecutor(executor._data, threads, 3), threads), *case, solver="s2gd")
        remote = fit_on(opened, *case, solver="s2gd")
        workers = executor.supervisor.group.workers
        team = RayTeam(workers, threads, n_nodes=4)
        slots = executor._stored.features.n_slots
        team.total(slots, Worker.gradient)
        assert team.drain_traffic().rounds == 1
        long = random.normal(size=(2_100_001, 1))  # so that the workers relay it to one another
        for shard, seen in zip(executor._stored.shards, team.each(Worker.local, long), strict=True):
            assert np.array_equal(seen, long[ray.get(shard).slots])
        assert team.drain_traffic().bytes_moved > 4 * long.nbytes
        calls = [worker.__ray_call__.remote(lambda self: facts(self._worker)) for worker in workers]
        for compact, copied, kernels in ray.get(calls):
            assert compact
            assert not copied
            assert kernels <= compiled(None), "read-only arrays needed kernels of their own"
    assert remote.n_epochs == local.n_epochs
    np.testing.assert_allclose(remote.coef, local.coef, atol=1e-12)
    last = remote.history[-1]
    assert last.bytes_moved > remote.n_epochs * 3 * 8 * slots
    assert len(last.compute_seconds) == 3
    assert min(last.compute_seconds) > 0


@pytest.fixture(scope="module")
def long_model(rows):
    """Each row has 400 features of its own, beside the 60 that all share."""
    own = sp.kron(sp.eye_array(len(rows[1])), np.full((1, 400), 0.02))
    X, y = sp.hstack([rows[0], own], format="csr"), rows[1] > 0
    return X, y, raysolve.solve(X, y, tol=1e-9)


LONG = {"solver": "kromagnon", "n_workers": 2, "n_threads": 1, "tol": 1e-9, "seed": 0}


def test_what_one_shard_touches_travels_only_at_the_end(nodes, long_model):
    X, y, expected = long_model
    found = raysolve.solve(X, y, **LONG)
    assert found.objective == pytest.approx(expected.objective, rel=1e-9)
    np.testing.assert_allclose(found.coef, expected.coef, atol=1e-3)
    *epochs, last = np.diff([record.bytes_moved for record in found.history])
    assert max(epochs) < X.shape[1] / 10 < 8 * X.shape[1] < last


@pytest.mark.parametrize(
    ("owner", "stage", "call"),
    [
        (Iterate, "merge", 3),
        *(
            pytest.param(*case, marks=pytest.mark.sweep)
            for case in [(Routes, "answer", 1), (Iterate, "price", 2), (Iterate, "held", 1)]
        ),
    ],
)
def test_a_fit_outlives_a_worker_that_owned_part_of_it(nodes, long_model, owner, stage, call):
    X, y, expected = long_model
    nodes.kill_at(owner, stage, call)
    found = raysolve.solve(X, y, **LONG)
    assert found.history[-1].restarts == 1
    assert [record.epoch for record in found.history] == list(range(1, found.n_epochs + 1))
    assert found.objective == pytest.approx(expected.objective, rel=1e-9)
    nodes.assert_idle()


@pytest.mark.parametrize("solver", ["auto", "newton"])
def test_a_lone_worker_repeats_the_fit_in_process_with_a_round_an_epoch(nodes, rows, solver):
    problem = {"loss": "huber", "solver": solver, "seed": 0, "n_threads": 1}
    local, remote = (raysolve.solve(*rows, **problem, n_workers=count) for count in (None, 1))
    np.testing.assert_array_equal(remote.coef, local.coef)
    assert remote.history[-1].rounds == remote.n_epochs


def test_auto_gives_each_node_a_shard_that_follows_its_cores(nodes, rows):
    X, margins = rows
    with open_executor(X, margins, None, LOSSES["squared"], None, "auto") as opened:
        fit_on(opened, "squared", {})
        deal = opened[0]._stored
        assert len(set(deal.nodes)) == 2
        assert deal.sizes == [2, 1]
        assert [ray.get(shard).n_rows for shard in deal.shards] == pytest.approx([1000, 500], abs=1)


def test_two_fits_share_the_cluster_and_one_worker_runs_any_solver(nodes, rows):
    X, y = rows[0], rows[1] > 0
    both_running = Barrier(2, timeout=120)

    def meet(record):
        if record.epoch == 1:
            both_running.wait()

    with ThreadPoolExecutor() as threads:
        common = {"n_threads": 1, "callback": meet, "tol": 1e-8}
        lone = threads.submit(raysolve.solve, X, y, solver="sdca", n_workers=1, **common)
        strengths = {"strengths": [0.01, 1 / 1500], "l1_ratio": 0.0}
        path = raysolve.path(X, y, n_workers=2, **strengths | common | {"callback": once(meet)})
    assert lone.result().objective == pytest.approx(path.results[-1].objective, rel=1e-8)
    nodes.assert_idle()


def once(callback):
    pending = [callback]
    return lambda record: pending.pop()(record) if pending else None


@pytest.fixture
def shards_made(monkeypatch):
    """An entry for each time that the caller lays out shards for several workers."""
    made, original = [], TrainingSet.shards

    def counted(self, features, task, sizes, threads):
        made.extend(sizes[1:2])
        return original(self, features, task, sizes, threads)

    monkeypatch.setattr(TrainingSet, "shards", counted)
    return made


def test_a_path_keeps_its_shards_and_its_engine(nodes, rows, shards_made):
    X, y = rows[0], rows[1] > 0
    options = {"n_strengths": 4, "tol": 1e-9}
    found = raysolve.path(X, y, n_workers=2, n_threads=1, **options)
    expected = raysolve.path(X, y, **options)
    np.testing.assert_allclose(found.coefs, expected.coefs, atol=1e-3)
    assert len(shards_made) == 1

    with open_executor(X, y, None, LOSSES["logistic"], 1, 2) as opened:
        executor, features, task = plan_fit(*opened, checked_fit_options({"l2": 0.1}))
        state, _ = finish(executor.launch(features, task, None))
        on_engine = executor.supervisor.group.coordinator.__ray_call__.remote
        ray.get(on_engine(lambda actor: setattr(actor._engine, "marked", True)))
        weaker = replace(task.penalty, l2=0.01)
        task = replace(task, penalty=weaker, init=state.params, continues=True)
        _, verdict = finish(executor.launch(features, task, None))
        assert ray.get(on_engine(lambda actor: actor._engine.marked))
    assert verdict.objective == pytest.approx(raysolve.solve(X, y, l2=0.01).objective)


@pytest.mark.sweep
def test_cross_validation_loads_its_shards_once(nodes, rows, shards_made):
    X, margins = rows
    remote = {"n_workers": 2, "n_threads": 1, "n_jobs": 2}
    resampled = [(np.r_[0:1000, 0:300], np.r_[1000:1500]), (np.r_[500:1500], np.r_[0:500])]
    options = {"alphas": 3, "l1_ratio": [0.5, 1], "cv": resampled, "tol": 1e-10}
    found = raysolve.ElasticNetCV(**options, **remote).fit(X, margins)
    expected = raysolve.ElasticNetCV(**options).fit(X, margins)
    np.testing.assert_allclose(found.mse_path_, expected.mse_path_, rtol=1e-4)
    np.testing.assert_allclose(found.coef_, expected.coef_, atol=1e-4)
    assert len(shards_made) == 1

    y = np.where(np.arange(1500) < 1400, margins > 0, 2)  # the first fold never sees a 2
    options = {"Cs": [0.1, 1], "cv": resampled, "tol": 1e-10}
    found = raysolve.LogisticRegressionCV(**options, **remote).fit(X, y)
    expected = raysolve.LogisticRegressionCV(**options).fit(X, y)
    np.testing.assert_allclose(found.coefs_paths_, expected.coefs_paths_, atol=1e-3)
    np.testing.assert_allclose(found.coef_, expected.coef_, atol=1e-3)
    assert len(shards_made) == 2
    nodes.assert_idle()


def test_a_later_fit_takes_over_idle_actors_that_then_expire(nodes, rows, monkeypatch):
    def at_work(record):
        found = nodes.actors("ShardWorker") + nodes.actors("Coordinator")
        seen.append({actor["Pid"] for actor in found})

    def fit(**options):
        return raysolve.solve(*rows, loss="squared", n_workers=2, callback=at_work, **options)

    seen = []
    first = fit(seed=0, n_threads=1)
    nodes.assert_idle()
    assert np.array_equal(fit(seed=0, n_threads=1).coef, first.coef)
    assert seen[0] == seen[-1]

    [victim] = {a["Pid"] for a in nodes.all_actors("Coordinator")} & seen[0]
    os.kill(victim, 9)
    monkeypatch.setattr(pool, "IDLE_SECONDS", 0.1)
    assert fit().history[-1].restarts == 0
    assert seen[0] - seen[-1] == {victim}
    time.sleep(0.5)
    nodes.assert_idle()  # they have left the pool, so they have to end
    assert not seen[-1] & {actor["Pid"] for actor in nodes.all_actors("ShardWorker")}


def test_a_request_that_cannot_be_placed_lists_what_is_free(nodes, rows):
    nodes.assert_idle()
    hurry = raysolve.ClusterOptions(placement_timeout=0.5)
    wanted = r"Wanted: 2 workers with 2 CPU each\. Free CPUs on each node: .*2 of 2"
    with pytest.raises(raysolve.ClusterError, match=wanted):
        raysolve.solve(*rows, loss="squared", n_workers=2, n_threads=2, cluster=hurry)
    three = raysolve.ClusterOptions(min_nodes=3, placement_timeout=0.5)
    with pytest.raises(raysolve.ClusterError, match="wanted 3 nodes, but found 2"):
        raysolve.solve(*rows, loss="squared", n_workers="auto", cluster=three)
    elsewhere = raysolve.ClusterOptions(address="127.0.0.1:1")
    with pytest.raises(raysolve.InputError, match="is connected to the Ray at"):
        raysolve.solve(*rows, loss="squared", n_workers=1, cluster=elsewhere)
    nodes.assert_idle()


def test_auto_takes_the_cores_that_others_leave(nodes):
    taken = place(Request(1, 2), raysolve.ClusterOptions())
    left = place(Request(None, None), raysolve.ClusterOptions())
    assert [bundle.threads for bundle in left.bundles] == [1]
    taken.release()
    left.release()
    nodes.assert_idle()


@pytest.mark.sweep
def test_the_command_line_joins_by_address(nodes, rows, tmp_path):
    X, y = rows[0], rows[1] > 0
    dump_svmlight_file(X, y, str(tmp_path / "rows.svm"))
    command = [sys.executable, "-c", "from raysolve.cli import main; main()", "train", "rows.svm"]
    flags = ["--address", nodes.cluster.address, "--workers", "auto", "--model", "model", "--json"]
    output = subprocess.check_output([*command, *flags], cwd=tmp_path, timeout=300)
    assert json.loads(output)["objective"] == pytest.approx(raysolve.solve(X, y).objective)
    assert raysolve.load(tmp_path / "model").settings["n_workers"] == 2
    nodes.assert_idle()


@pytest.mark.sweep
def test_fits_inside_tasks_that_hold_every_cpu_do_not_starve(nodes, rows):
    """Last of those with nodes, since the tasks' actors go on idling."""

    @ray.remote(num_cpus=1)
    def fit(X, y):
        while ray.available_resources().get("CPU") and time.time() < start_by:
            time.sleep(0.05)
        return raysolve.solve(X, y, loss="squared", n_workers=2, n_threads=1).objective

    start_by = time.time() + 10
    expected = raysolve.solve(*rows, loss="squared").objective
    assert ray.get([fit.remote(*rows) for _ in range(3)]) == pytest.approx([expected] * 3)


@pytest.mark.parametrize(
    ("wish", "cores", "seats"),
    [
        (Request(None, None), {"a": 4, "b": 0, "c": 8}, ["c8", "a4"]),
        (Request(None, 6), {"a": 4, "c": 8}, ["c6"]),
        (Request(None, None, at_most=1), {"a": 4, "c": 8}, ["c8"]),
        (Request(2, None), {"a": 2, "c": 16}, ["c16", "a2"]),
        (Request(4, None), {"a": 2, "c": 7}, ["c2", "c2", "c3", "a2"]),
        (Request(3, 2), {"a": 3, "c": 5}, ["c2", "c2", "a2"]),
        (Request(3, 2), {"a": 3, "c": 3}, []),
        (Request(3, 2, may_shrink=True), {"a": 3, "c": 3}, ["a2", "c2"]),
        (Request(None, None), {}, []),
    ],
)
def test_workers_spread_over_the_nodes(wish, cores, seats):
    assert [f"{node}{threads}" for node, threads in plan(wish, cores)] == seats
