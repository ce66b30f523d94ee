"""Real sweeps on two CPUs."""

import os
from pathlib import Path

import pytest
import ray
from ray import tune
from ray.tune.schedulers import ASHAScheduler
from sklearn.datasets import dump_svmlight_file
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import raysolve
import raysolve.tune
from raysolve.threads import available_cores, machine_cores

SLOW = {"solver": "kromagnon", "tol": 1e-9, "seed": 0}


@pytest.fixture(scope="module")
def nodes(start_nodes):
    with start_nodes(2) as started:
        yield started


def sweep(trainable, space, folder, max_failures=0, **tuning):
    failures = tune.FailureConfig(max_failures=max_failures)
    grid = tune.Tuner(
        trainable,
        param_space=space,
        tune_config=tune.TuneConfig(reuse_actors=True, **tuning),
        run_config=tune.RunConfig(storage_path=str(folder), failure_config=failures, verbose=0),
    ).fit()
    assert not grid.errors
    return grid


def test_asha_stops_poor_trials_and_the_best_model_comes_back(nodes, rows, tmp_path):
    X, y = rows[0], rows[1] > 0
    for name, part in (("train", slice(1000)), ("test", slice(1000, None))):
        dump_svmlight_file(X[part], y[part], str(tmp_path / name))
    train, test = (raysolve.read(tmp_path / name) for name in ("train", "test"))
    trainable = raysolve.tune.trainable(train, validation=test, log_dir="logs", **SLOW)
    (tmp_path / "train").unlink()  # trials use the one shared copy
    (tmp_path / "test").unlink()
    grid = sweep(
        trainable,
        {"l2": tune.grid_search([1e-3, 0.03, 0.1])},
        tmp_path,
        metric="validation_log_loss",
        mode="min",
        scheduler=ASHAScheduler(time_attr="epoch", grace_period=2, reduction_factor=2),
        max_concurrent_trials=1,
    )
    best, *stopped = map(raysolve.tune.load, grid)
    assert [(model.n_epochs, model.converged) for model in stopped] == [(2, False)] * 2
    assert grid.get_best_result().config == {"l2": 1e-3}
    assert best.converged
    optimum = raysolve.solve(X[:1000], y[:1000], l2=1e-3, tol=1e-10)
    assert best.objective == pytest.approx(optimum.objective, rel=1e-9)
    log_loss = best.evaluate(X[1000:], y[1000:].astype(int))["log_loss"]
    assert grid[0].metrics["validation_log_loss"] == pytest.approx(log_loss)
    events = EventAccumulator(os.path.join(grid[0].path, "logs")).Reload()
    assert len(events.Scalars("convergence/objective")) == best.n_epochs


@pytest.mark.sweep
def test_two_worker_trials_run_on_two_cpus_and_resume(nodes, rows, tmp_path):
    X, y = rows[0], rows[1] > 0
    crashed = tmp_path / "crashed"

    def crash_once(record):
        if record.epoch == 3 and not crashed.exists():
            crashed.touch()
            os._exit(1)

    trainable = raysolve.tune.trainable(X, y, n_workers=2, callback=crash_once, **SLOW)
    grid = sweep(trainable, {"l2": tune.grid_search([0.01, 0.1])}, tmp_path, max_failures=1)
    assert crashed.exists()
    for trial in grid:
        model = raysolve.tune.load(trial)
        assert model.settings["n_workers"] == 2
        assert list(trial.metrics_dataframe["epoch"]) == list(range(1, model.n_epochs + 1))
        optimum = raysolve.solve(X, y, tol=1e-10, **trial.config)
        assert model.objective == pytest.approx(optimum.objective, rel=1e-9)
    nodes.assert_idle()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"l3": 1}, "unknown option 'l3'"),
        ({"checkpoint_dir": Path("x")}, "unknown option"),
        ({"n_workers": "auto"}, "n_workers must be a whole number"),
    ],
)
def test_bad_options_are_refused_before_the_sweep(rows, options, message):
    with pytest.raises(raysolve.InputError, match=message):
        raysolve.tune.trainable(*rows, **options)


def test_a_task_or_an_actor_takes_only_its_own_cpus(nodes):
    def cores():
        os.environ["OMP_NUM_THREADS"] = "64"  # Ray's own value yields to one that a user sets
        return available_cores()

    class Holder:
        def cores(self):
            return cores()

    task, actor = ray.remote(cores), ray.remote(Holder).options(num_cpus=1).remote()
    assert ray.get(actor.cores.remote()) == 1
    ray.kill(actor)
    for cpus, expected in ((0.5, 1), (1, 1), (2, min(2, machine_cores()))):
        assert ray.get(task.options(num_cpus=cpus).remote()) == expected
