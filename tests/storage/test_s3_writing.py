"""Models, checkpoints, logs, studies and reports in a bucket."""

import io
import logging
import os
import signal
import sys
import time
import traceback
import zipfile
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest
from problems import small
from sklearn.datasets import dump_svmlight_file
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import raysolve
from raysolve.cli.app import run
from raysolve.cli.commands.outputs import tensorboard_command
from raysolve.data.storage import locate
from raysolve.tracking.journal import read_journal

X, y = small()
SLOW = {"solver": "kromagnon", "l2": 0.01, "n_threads": 1, "seed": 0}
CHECKPOINT = "run/checkpoint.raysolve"
LEAST_RIGHTS = "GetObject", "PutObject"


@pytest.fixture(autouse=True)
def nothing_is_written_here(tmp_path, monkeypatch):
    (here := tmp_path / "here").mkdir()
    monkeypatch.chdir(here)
    yield
    assert not list(here.iterdir())


@pytest.fixture(scope="module")
def model():
    return raysolve.solve(X, y, **SLOW)


def stop_at(epoch):
    def stop(record):
        if record.epoch == epoch:
            raise StopIteration

    return stop


def epochs_run(**options):
    seen = []
    raysolve.solve(X, y, **SLOW, **options, callback=lambda record: seen.append(record.epoch))
    return seen


def logged_epochs(folder):
    events = EventAccumulator(str(folder), purge_orphaned_data=False).Reload()
    return [event.step for event in events.Scalars("convergence/objective")]


def test_a_model_goes_to_a_bucket_and_back(bucket, model, tmp_path):
    model.save(f"{bucket.uri}/my models/m[1]?.model")
    on_disk = bucket.download("my models", tmp_path) / "m[1]?.model"
    for place in on_disk, on_disk.as_uri(), f"{bucket.uri}/my%20models/m[1]?.model":
        assert np.array_equal(raysolve.load(place).coef, model.coef)


def test_each_failure_of_a_model_has_its_own_error(bucket, model, impatient):
    with pytest.raises(FileNotFoundError, match="No such bucket"):
        model.save("s3://no-such-bucket/m.model")
    with pytest.raises(raysolve.InputError, match="No such file"):
        raysolve.load(f"{bucket.uri}/m.model")
    uri = bucket.put("m.model", b"PK" * 20)
    with pytest.raises(raysolve.InputError, match="damaged"):
        raysolve.load(uri)
    bucket.server.fault = lambda request: request.method == "GET" and 503
    with pytest.raises(raysolve.StorageError, match="kept failing"):
        raysolve.load(uri)
    bucket.server.fault = lambda _: 403
    with pytest.raises(raysolve.InputError, match="Permission denied"):
        raysolve.load(uri)
    with pytest.raises(PermissionError, match=r"m\.model"):
        model.save(uri)


def test_an_object_is_replaced_wholly_or_not_at_all(bucket):
    place, server = locate(bucket.put("a", "old")), bucket.server
    content = np.random.default_rng(0).bytes(11 * 2**20)  # in two parts

    def give_up_halfway():
        with place.replacing() as file:
            file.write(content)
            raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        give_up_halfway()
    server.fault = lambda _: len(server.requests) == 3 and 403
    with pytest.raises(PermissionError):
        place.write(content)
    assert bucket.get("a") == b"old"

    server.requests.clear()
    server.fault = lambda _: len(server.requests) == 1 and os.kill(os.getpid(), signal.SIGINT)
    with pytest.raises(KeyboardInterrupt):
        place.write(content)
    assert bucket.get("a") == content


@pytest.mark.parametrize("rights", [LEAST_RIGHTS, (*LEAST_RIGHTS, "ListBucket")], ids="+".join)
def test_checkpoints_need_only_reading_and_writing_under_their_prefix(bucket, rights, caplog):
    bucket.allow_only("run/", *rights)
    folder = f"{bucket.uri}/run"
    raysolve.solve(X, y, **SLOW, checkpoint_dir=folder, callback=stop_at(3))
    assert epochs_run(checkpoint_dir=folder)[0] == 4
    assert bucket.files() == [CHECKPOINT]
    assert not caplog.text
    with pytest.raises(raysolve.InputError, match=r"cannot create .*Permission denied"):
        raysolve.solve(X, y, checkpoint_dir=f"{bucket.uri}/theirs")


def test_a_sound_checkpoint_is_never_called_damaged_or_overwritten(bucket):
    folder, server = f"{bucket.uri}/run", bucket.server
    raysolve.solve(X, y, **SLOW, checkpoint_dir=folder, callback=stop_at(3))
    before = bucket.get(CHECKPOINT)
    for rights in ["PutObject"], ["PutObject", "ListBucket"]:
        bucket.allow_only("run/", *rights)
        with pytest.raises(raysolve.InputError, match="Permission denied") as refusal:
            epochs_run(checkpoint_dir=folder)
        assert "Delete" not in str(refusal.value)
    assert bucket.get(CHECKPOINT) == before
    server.faults = 0
    server.fault = lambda request: request.method == "GET" and server.faults < 2 and 503
    assert epochs_run(checkpoint_dir=folder)[0] == 4
    server.fault = None
    bucket.put(CHECKPOINT, before[:-30])
    with pytest.raises(raysolve.InputError, match=r"damaged.*Delete it"):
        epochs_run(checkpoint_dir=folder)


@pytest.mark.sweep
def test_an_outage_neither_ends_a_fit_nor_stalls_each_epoch(bucket, impatient, caplog):
    folder, server = f"{bucket.uri}/run", bucket.server

    def cut_off(record):
        server.fault = (lambda _: 503) if 2 <= record.epoch < 6 else None

    result = raysolve.solve(X, y, **SLOW, checkpoint_dir=folder, callback=cut_off)
    assert result.n_epochs > 6
    assert caplog.text.count("Cannot write") == 1
    assert server.faults < 60  # Arrow makes about 30 requests of one attempt
    assert epochs_run(checkpoint_dir=folder) == []
    server.fault = lambda request: request.method == "GET" and 503
    with pytest.raises(raysolve.StorageError) as outage:
        epochs_run(checkpoint_dir=folder)
    assert "Delete" not in str(outage.value)


@pytest.mark.parametrize("more", [["ListBucket"], ["ListBucket", "DeleteObject"]], ids="+".join)
def test_logs_resume_and_are_set_aside_as_on_a_disk(bucket, tmp_path, more):
    bucket.allow_only("run/", *LEAST_RIGHTS, *more)
    places = {"log_dir": f"{bucket.uri}/run/logs", "checkpoint_dir": tmp_path / "checkpoint"}
    raysolve.solve(X, y, **SLOW, **places, callback=stop_at(3))
    first = raysolve.solve(X, y, **SLOW, **places)
    second = raysolve.solve(X, y, **SLOW, log_dir=places["log_dir"], callback=stop_at(2))
    logs = bucket.download("run/logs", tmp_path)
    for folder, result in (logs / "earlier-1", first), (logs, second):
        assert logged_epochs(folder) == list(range(1, result.n_epochs + 1))
        assert read_journal(folder / "raysolve-run.jsonl").history == tuple(result.history)
    assert len(bucket.files()) == 4


def test_a_log_shows_during_its_fit_and_is_not_sent_for_each_epoch(bucket):
    bucket.allow_only("logs/", *LEAST_RIGHTS)

    def wait_for_the_log(record):
        deadline = time.monotonic() + 20
        while record.epoch == 1 and len(bucket.files()) < 2:
            assert time.monotonic() < deadline
            time.sleep(0.02)
        stop_at(100)(record)

    options = SLOW | {"solver": "hogwild", "tol": 0, "max_epochs": 200}
    raysolve.solve(X, y, **options, log_dir=f"{bucket.uri}/logs", callback=wait_for_the_log)
    assert len(read_journal(f"{bucket.uri}/logs/raysolve-run.jsonl").history) == 100
    assert sum(request.method == "PUT" for request in bucket.server.requests) < 20


def test_a_log_that_is_denied_gives_one_warning(bucket):
    bucket.allow_only("elsewhere/")
    with pytest.warns(RuntimeWarning, match="Cannot log to s3://.*Permission denied") as caught:
        assert raysolve.solve(X, y, **SLOW, log_dir=f"{bucket.uri}/logs").converged
    assert len(caught) == 1


def test_an_estimator_logs_each_class_below_a_uri(bucket):
    raysolve.LinearSVC(log_dir=f"{bucket.uri}/logs?region=us-east-1").fit(X, np.arange(len(y)) % 3)
    assert len({key.split("/")[1] for key in bucket.files("logs/")}) == 3


def test_every_command_takes_uris_and_shows_no_secret(bucket, capfd, caplog, tmp_path):
    dump_svmlight_file(X.toarray(), y, str(tmp_path / "rows.svm"))
    bucket.put("data/rows.svm", (tmp_path / "rows.svm").read_bytes())
    bucket.put("data/bad.txt", "1 1:x")
    root = f"s3://KEYID:hush/hush+1@{bucket.name}"
    fit = f"{root}/data/*.svm --solver kromagnon --l2 0.01 --threads 1"
    commands = {
        f"train {fit} --model {root}/m --log-dir {root}/logs --checkpoint-dir {root}/run": 0,
        f"train {fit} --model {root}/m2 --log-dir {root}/logs --init {root}/m --json": 0,
        f"inspect {root}/m": 0,
        f"evaluate {root}/m {root}/data/rows.svm": 0,
        f"scale {fit} --repeats 1 --save {root}/s.json --plot {root}/s.svg --log-dir {root}/s": 0,
        f"report {root}/logs {root}/m {root}/s.json {root}/s -o {root}/report.html": 0,
        f"train {fit} --model {root}/data/rows.svm": 2,
        f"train {fit} --model {root}/data": 2,
        f"train {fit} --model {root.replace(bucket.name, 'absent')}/m": 2,
        f"train {root}/data/bad.txt --model {root}/m": 2,
        f"train {root}/absent --model {root}/m": 2,
        f"train {fit} --model {root}/m --checkpoint-dir {root}/run?sig=hush": 2,
        f"predict {root}/data/bad.txt {root}/data/rows.svm": 2,
        f"compile {root}": 2,
        f"train {root}/config.yaml": 2,
    }
    with caplog.at_level(logging.DEBUG, "raysolve"):
        statuses = {command: run(command.split()) for command in commands}
    shown = "".join(capfd.readouterr()) + caplog.text
    assert statuses == commands, shown
    assert f"--logdir={bucket.uri}/logs" in shown
    assert f"the config {bucket.uri}/config.yaml must be a local file" in shown
    assert all("Credential=KEYID/" in each.authorization for each in bucket.server.requests)
    assert b"earlier-1" in bucket.get("report.html")
    assert bucket.get("s.svg").startswith(b"<?xml")
    written = [path for path in bucket.download("", tmp_path).rglob("*") if path.is_file()]
    headers = [zipfile.ZipFile(p).read("header.json") for p in written if zipfile.is_zipfile(p)]
    assert len(headers) == 3
    for content in shown.encode(), *headers, *map(Path.read_bytes, written):
        assert b"hush" not in content
        assert b"KEYID" not in content


def test_a_model_holds_no_secret_of_its_files(bucket):
    for name, array in ("X", X.toarray()), ("y", y), ("w", np.ones(len(y))):
        np.save(file := io.BytesIO(), array)
        bucket.put(f"{name}.npy", file.getvalue())
    rows, target, weight = (f"s3://KEYID:hush@{bucket.name}/{name}.npy" for name in "Xyw")
    result = raysolve.solve(raysolve.read(rows, target=target, weight=weight), **SLOW)
    result.save(f"{bucket.uri}/m")
    assert result.n_samples == len(y)
    assert b"hush" not in zipfile.ZipFile(io.BytesIO(bucket.get("m"))).read("header.json")


def test_the_command_for_tensorboard_installs_what_it_needs_for_s3(monkeypatch):
    monkeypatch.setitem(sys.modules, "boto3", None)
    assert "boto3 && " in tensorboard_command("s3://bucket/logs")
    assert "boto3" not in tensorboard_command("logs")


def test_a_traceback_holds_no_secret(bucket, model):
    uri = f"s3://KEYID:hush@{bucket.name}/a"
    assert "hush" not in repr(raysolve.read([uri, uri], target=uri))
    bucket.server.fault = lambda _: 403
    calls = raysolve.load, model.save, lambda uri: raysolve.solve(raysolve.read(uri))
    for given in uri, uri.replace("s3", "nowhere"), uri.replace("/a", "^/a?sig=hush"):
        for call in calls:
            with pytest.raises((raysolve.InputError, OSError)) as failure:
                call(given)
            assert "hush" not in "".join(traceback.format_exception(failure.value))


def test_predictions_go_to_a_bucket_that_fails_now_and_then(bucket, model, tmp_path):
    server = bucket.server
    dump_svmlight_file(X, y, str(tmp_path / "rows.svm"))
    source = raysolve.read(tmp_path / "rows.svm", index_base=0)
    server.fault = lambda _: len(server.requests) % 4 == 0 and 503
    output = f"s3://KEYID:hush@{bucket.name}/my scores"
    files = model.decision_function(source, output=output)
    assert files == [f"{bucket.uri}/my scores/part-000000.parquet"]
    found = pq.read_table(bucket.download("my scores", tmp_path))["margin"]
    np.testing.assert_allclose(found, X @ model.coef + model.intercept, atol=1e-12)
    with pytest.raises(raysolve.InputError, match=f"to {bucket.uri}/my scores: it exists"):
        model.predict(source, output=output)
    bucket.allow_only("other", "GetObject", "ListBucket")
    with pytest.raises(raysolve.InputError, match=f"cannot write predictions to {bucket.uri}/oth"):
        model.predict(source, output=f"{bucket.uri}/other")
