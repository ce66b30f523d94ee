import logging
import shutil
import signal
import subprocess
import sys
import zipfile
from pathlib import Path

import fsspec
import numpy as np
import pytest
import scipy.sparse as sp

import raysolve
from raysolve.engine.checkpoint import FILE_NAME, CheckpointFolder

FIXTURES = Path(__file__).parent / "fixtures"
SLOW = {"solver": "kromagnon", "l2": 1e-4, "tol": 1e-9, "n_threads": 1, "seed": 1}


def problem():
    """Made by arithmetic, so that the stored fixture's data is the same with any numpy."""
    row, column = np.ogrid[:300, :30]
    code = (row * row * 7 + column * column * 13 + row * column * 5) % 101
    X = np.where(code < 25, (code - 12) / 8, 0.0)
    y = X @ (np.arange(30) % 5 - 2.0) + (np.arange(300) % 7 - 3) > 0
    return sp.csr_array(X), y


X, y = problem()


def stop_at(epoch):
    def callback(record):
        if record.epoch == epoch:
            raise StopIteration

    return callback


def epochs_run(*data, **options):
    seen = []
    result = raysolve.solve(*data, callback=lambda record: seen.append(record.epoch), **options)
    return result, seen


@pytest.fixture
def begun(tmp_path):
    raysolve.solve(X, y, checkpoint_dir=tmp_path, callback=stop_at(3), **SLOW)
    return tmp_path


def test_a_fit_resumes_after_kill_9(tmp_path):
    script = (
        "import os, sys, raysolve\n"
        "from test_checkpoint import SLOW, X, y\n"
        "def die(record):\n"
        "    if record.epoch == 3: os.kill(os.getpid(), 9)\n"
        "raysolve.solve(X, y, checkpoint_dir=sys.argv[1], callback=die, **SLOW)"
    )
    killed = subprocess.run([sys.executable, "-c", script, tmp_path], cwd=FIXTURES.parent)
    assert killed.returncode == -signal.SIGKILL
    (tmp_path / f".{FILE_NAME}.0a1b.tmp").write_bytes(b"half a checkpoint")

    resumed, seen = epochs_run(X, y, checkpoint_dir=tmp_path, **SLOW | {"seed": None})
    unbroken = raysolve.solve(X, y, **SLOW)
    assert seen[0] == 4
    assert resumed.settings["seed"] == 1
    assert [record.epoch for record in resumed.history] == list(range(1, seen[-1] + 1))
    assert resumed.history[3].objective == pytest.approx(unbroken.history[3].objective, rel=1e-10)
    assert resumed.objective == pytest.approx(unbroken.objective, rel=1e-9)
    assert (np.diff([record.seconds for record in resumed.history]) > 0).all()
    assert [path.name for path in tmp_path.iterdir()] == [FILE_NAME]


def test_a_finished_checkpoint_gives_the_same_answer_without_an_epoch(tmp_path):
    first = raysolve.solve(X, y, checkpoint_dir=tmp_path, **SLOW)
    for options in (SLOW, SLOW | {"tol": 1e-3, "solver": "fista"}):
        again, seen = epochs_run(X, y, checkpoint_dir=tmp_path, **options)
        assert not seen
        assert again.converged
        assert np.array_equal(again.coef, first.coef)
        assert (again.objective, again.gap) == (first.objective, first.gap)
        assert again.history == first.history


def test_a_tighter_tolerance_or_more_epochs_go_on(tmp_path):
    options = SLOW | {"checkpoint_dir": tmp_path}
    for limit in (2, 2, 1):
        with pytest.warns(raysolve.ConvergenceWarning, match="max_epochs"):
            assert raysolve.solve(X, y, max_epochs=limit, **options).n_epochs == 2
    rough, seen = epochs_run(X, y, **options | {"tol": 1e-4})
    assert seen[0] == 3
    exact, seen = epochs_run(X, y, **options | {"solver": "newton"})
    assert seen[0] == rough.n_epochs + 1
    assert exact.gap <= 1e-9 * exact.objective


def test_the_storage_and_order_of_the_rows_do_not_matter(begun):
    dense = X.toarray()[::-1].astype(np.float32)
    labels = np.where(y, "yes", "no")[::-1]
    result, seen = epochs_run(dense, labels, checkpoint_dir=begun, **SLOW)
    assert seen[0] == 4
    assert result.history[3].objective < result.history[2].objective


def one_changed(array):
    array = array.copy()
    array[7] = not array[7] if array.dtype == bool else 3
    return array


@pytest.mark.parametrize(
    "change",
    [
        {"X": sp.csr_array((one_changed(X.data), X.indices, X.indptr))},
        {"X": X[:, ::-1]},
        {"y": one_changed(y)},
        {"y": y[::-1]},
        {"X": X[1:], "y": y[1:]},
        {"sample_weight": one_changed(np.ones(300))},
    ],
)
def test_other_data_is_refused(begun, change):
    before = (begun / FILE_NAME).read_bytes()
    with pytest.raises(raysolve.InputError, match=r"for other data \(300 rows"):
        raysolve.solve(**{"X": X, "y": y} | change, checkpoint_dir=begun, **SLOW)
    assert (begun / FILE_NAME).read_bytes() == before


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({}, {"l2": 1e-3}),
        ({}, {"l1": 1e-3}),
        ({}, {"loss": "squared_hinge"}),
        ({}, {"fit_intercept": False}),
        ({}, {"max_nonzero": 5}),
        ({"loss": "huber"}, {"loss_width": 2.0}),
        ({"bounds": (np.zeros(30), None)}, {"bounds": (-one_changed(np.zeros(30)), None)}),
        ({}, {"penalty_weights": one_changed(np.ones(30))}),
        ({"groups": np.arange(30) // 3, "group_penalty": 0.01}, {"groups": np.arange(30) % 10}),
    ],
)
def test_another_objective_is_refused(tmp_path, first, second):
    options = {"l2": 1e-4, "checkpoint_dir": tmp_path, "callback": stop_at(1)} | first
    raysolve.solve(X, y, **options)
    assert raysolve.solve(X, y, **options | {"callback": None}).converged
    with pytest.raises(raysolve.InputError, match="for another objective"):
        raysolve.solve(X, y, **options | second)


@pytest.mark.parametrize("damage", ["cut", "flipped", "empty", "a model"])
def test_damage_is_refused(begun, damage):
    path = begun / FILE_NAME
    content = bytearray(path.read_bytes())
    if damage == "a model":
        raysolve.solve(X, y).save(path)
    elif damage == "flipped":
        with zipfile.ZipFile(path) as archive:
            content[archive.getinfo("coef.npy").header_offset + 250] ^= 1
        path.write_bytes(content)
    else:
        path.write_bytes(content[: len(content) // 2 if damage == "cut" else 0])
    with pytest.raises(raysolve.InputError, match=r"not a raysolve checkpoint.*Delete it"):
        raysolve.solve(X, y, checkpoint_dir=begun, **SLOW)


def test_a_failed_write_does_not_lose_the_fit(tmp_path, caplog):
    folder = tmp_path / "checkpoints"

    def block_the_folder(record):
        if record.epoch == 1:
            shutil.rmtree(folder)
            folder.touch()

    with caplog.at_level(logging.WARNING, "raysolve"):
        result = raysolve.solve(X, y, checkpoint_dir=folder, callback=block_the_folder, **SLOW)
    assert result.converged
    assert caplog.text.count("Cannot write") == 1
    with pytest.raises(raysolve.InputError, match="cannot create"):
        raysolve.solve(X, y, checkpoint_dir=folder)


def test_early_stopping_remembers_its_best_epoch(tmp_path):
    options = SLOW | {"validation": (X[100:], y[100:]), "early_stopping": 4}
    unbroken = raysolve.solve(X[:100], y[:100], **options)
    assert "Stopped early" in unbroken.message
    options["checkpoint_dir"] = tmp_path
    raysolve.solve(X[:100], y[:100], callback=stop_at(unbroken.n_epochs - 2), **options)
    for new_epochs in (2, 0):
        resumed, seen = epochs_run(X[:100], y[:100], **options)
        assert (len(seen), resumed.message) == (new_epochs, unbroken.message)
        assert np.array_equal(resumed.coef, unbroken.coef)


@pytest.mark.parametrize("loss", ["multinomial", "correntropy"])
def test_classes_and_widths_come_back(tmp_path, loss):
    target = (X @ np.arange(30.0) / 20).round().clip(-1, 1)
    options = {"loss": loss, "solver": "kromagnon", "l2": 0.01, "checkpoint_dir": tmp_path}
    first = raysolve.solve(X, target, callback=stop_at(2), **options)
    second = raysolve.solve(X, target, **options)
    assert second.settings["loss_width"] == first.settings["loss_width"]
    assert second.history[2].objective < first.objective


def test_a_uri_is_a_checkpoint_dir(tmp_path):
    uri = (tmp_path / "with space").as_uri()
    raysolve.solve(X, y, checkpoint_dir=uri, callback=stop_at(2), **SLOW)
    assert epochs_run(X, y, checkpoint_dir=tmp_path / "with space", **SLOW)[1][0] == 3
    with pytest.raises(raysolve.InputError, match="checkpoint_dir cannot be opened") as refusal:
        raysolve.solve(X, y, checkpoint_dir="nowhere://user:secret@bucket/folder")
    assert "secret" not in str(refusal.value)


def test_a_file_system_that_renames_holds_checkpoints(begun):
    remote = CheckpointFolder("fsspec+memory:///renames/folder")
    remote.prepare()
    assert remote.read() is None
    checkpoint = CheckpointFolder(str(begun)).read()
    remote.write(checkpoint)
    remote.write(checkpoint)
    assert np.array_equal(remote.read().model.coef, checkpoint.model.coef)
    assert fsspec.filesystem("memory").find("/renames") == [f"/renames/folder/{FILE_NAME}"]


def test_version_1_still_resumes(tmp_path):
    shutil.copy(FIXTURES / "checkpoint-v1.raysolve", tmp_path / FILE_NAME)
    result, seen = epochs_run(X, y, checkpoint_dir=tmp_path, **SLOW)
    assert seen[0] == 4
    assert result.history[3].objective < result.history[2].objective
    assert result.objective == pytest.approx(raysolve.solve(X, y, **SLOW).objective, rel=1e-9)


def test_version_1_still_resumes_from_a_bucket(bucket):
    bucket.put("my run/", b"")  # the marker that it left for the folder
    bucket.put(f"my run/{FILE_NAME}", (FIXTURES / "checkpoint-v1.raysolve").read_bytes())
    folder = f"{bucket.uri}/my%20run/?region=us-east-1"
    assert epochs_run(X, y, checkpoint_dir=folder, **SLOW)[1][0] == 4


def test_a_fit_whose_automatic_l2_counted_weightless_rows_goes_on(tmp_path, caplog):
    options = SLOW | {"sample_weight": np.arange(300) % 3, "checkpoint_dir": tmp_path}
    raysolve.solve(X, y, callback=stop_at(3), **options | {"l2": 1 / 300})  # as 0.1.0 chose it
    result, seen = epochs_run(X, y, **options | {"l2": "auto"})
    assert (seen[0], result.settings["l2"], result.converged) == (4, 1 / 300, True)
    assert "has l2=1/300, which counts the rows of weight zero" in caplog.text
    with pytest.raises(raysolve.InputError, match="for another objective"):
        raysolve.solve(X, y, **options | {"l2": 1 / 200})
