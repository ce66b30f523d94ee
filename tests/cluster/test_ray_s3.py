"""A fit on Ray that keeps everything in an unreliable bucket."""

import gzip
import io
import signal
from collections import Counter

import numpy as np
import pyarrow.parquet as pq
import pytest
from scripts import session, start, wait_until
from sklearn.datasets import dump_svmlight_file
from sklearn.linear_model import LogisticRegression
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import raysolve
from raysolve.tracking.journal import read_journal

pytestmark = pytest.mark.sweep  # each starts a Ray of its own

FIT = """
import ray, psutil
def kill(record):
    print(record.epoch, flush=True)
    if record.epoch == 2:
        below = psutil.Process().children(recursive=True)
        next(each for each in below if "ray::ShardWorker" in "".join(each.cmdline())).kill()
    if record.epoch == 4:
        os.kill(os.getpid(), 9)
result = raysolve.solve(
    raysolve.read("{uri}/data/*.svm.gz"), solver="kromagnon", l2=1e-3, tol=1e-9, n_workers=2,
    n_threads=1, checkpoint_dir="{uri}/run", log_dir="{uri}/run/logs", callback=kill,
)
result.save("{uri}/run/final.model")
"""


@pytest.fixture
def problem(bucket, rows):
    X, y = rows[0].toarray(), rows[1] > 0
    for number, chosen in enumerate(np.array_split(np.arange(len(y)), 12)):
        dump_svmlight_file(X[chosen], y[chosen], text := io.BytesIO())
        bucket.put(f"data/part {number:02}.svm.gz", gzip.compress(text.getvalue()))
    return X, y


def test_a_fit_survives_kills_and_one_request_in_twenty_failing(bucket, problem, tmp_path):
    server = bucket.server

    def fault(request):
        if request.action == "DeleteObject" or not request.key.startswith(("data/", "run/")):
            return 403
        return 503 if len(server.requests) % 20 == 0 else None

    server.fault, epochs = fault, []
    for status in -signal.SIGKILL, 0:
        with start(FIT.format(uri=bucket.uri), tmp_path) as process:
            output, errors = process.communicate(timeout=300)
            assert process.returncode == status, errors
        wait_until(lambda process=process: not session(process))
        epochs.append(list(map(int, output.split())))
    assert (epochs[0], epochs[1][0]) == ([1, 2, 3, 4], 5)
    assert len(server.requests) > 100

    run = bucket.download("run", tmp_path)
    assert sorted(path.name for path in run.glob("*.*")) == ["checkpoint.raysolve", "final.model"]
    model = raysolve.load(run / "final.model")
    assert (model.converged, model.history[-1].restarts) == (True, 1)
    peer = LogisticRegression(C=1e3 / 1500, solver="newton-cholesky", tol=1e-12).fit(*problem)
    np.testing.assert_allclose(model.coef, peer.coef_[0], atol=1e-3)
    logged = EventAccumulator(str(run / "logs")).Reload().Scalars("convergence/objective")
    assert [event.step for event in logged] == list(range(1, model.n_epochs + 1))


def test_workers_make_two_requests_for_a_file_and_report_its_failures(bucket, problem, start_nodes):
    source, server = raysolve.read(f"s3://KEYID:hush@{bucket.name}/data"), bucket.server
    with start_nodes(2):
        assert raysolve.solve(source, n_workers=2).n_samples == 1500
        counts = Counter(request.key for request in server.requests)
        assert [counts[f"data/part {number:02}.svm.gz"] for number in range(1, 12)] == [2] * 11
        for status, error in (403, raysolve.InputError), (503, raysolve.StorageError):
            server.fault = lambda request, status=status: "07" in request.key and status
            with pytest.raises(error, match=f"^{bucket.uri}/data/part 07"):
                raysolve.solve(source, n_workers=2)


def test_workers_write_their_predictions_to_the_bucket(bucket, problem, start_nodes, tmp_path):
    source, server = raysolve.read(f"{bucket.uri}/data"), bucket.server
    model = raysolve.solve(source)
    server.fault = lambda _: len(server.requests) % 20 == 0 and 503
    with start_nodes(2):
        files = model.decision_function(source, output=f"{bucket.uri}/scores", n_workers=2)
    assert files == [f"{bucket.uri}/{key}" for key in bucket.files("scores")]
    found = pq.read_table(bucket.download("scores", tmp_path))["margin"]
    np.testing.assert_allclose(found, problem[0] @ model.coef + model.intercept, atol=1e-12)


def test_each_trial_logs_below_a_uri(bucket, rows, start_nodes, tmp_path):
    from ray import tune

    from raysolve.tune import trainable

    with start_nodes(2):
        grid = tune.Tuner(
            trainable(rows[0], rows[1] > 0, log_dir=f"{bucket.uri}/logs"),
            param_space={"l2": tune.grid_search([0.01, 0.1])},
            run_config=tune.RunConfig(storage_path=str(tmp_path), verbose=0),
        ).fit()
    assert not grid.errors
    journals = [key for key in bucket.files("logs/") if key.endswith(".jsonl")]
    logged = [read_journal(f"{bucket.uri}/{key}").settings["l2"] for key in journals]
    assert sorted(logged) == [0.01, 0.1]
